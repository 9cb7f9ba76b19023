/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A service is a list of steps that runs under one lease, and each supervisor runs one service. The
 * supervisor provides only availability: the kernel's gates and bindings keep the guarantees even
 * if the supervisor fails. The supervisor waits only in its event loop, and runs anything that can
 * hang in a child.
 *
 * An int result is an exit status. The files are declared below, each after those that it calls.
 */
#ifndef SERVICE_SERVICE_H
#define SERVICE_SERVICE_H

#include <jansson.h>
#include <klease.h>

#include "common/child.h"
#include "common/ini.h"
#include "log-call.h"
#include "names.h"
#include "system/block.h"

#define SERVICE_DIR "/etc/klease/services"
#define WHY_MAX 512
#define DEFAULT_STEP_TIMEOUT (90 * NSEC_PER_SEC)
#define STEPS_MAX 500
/* The time before SIGKILL for a process that has nothing left to save. */
#define SHORT_GRACE (2 * NSEC_PER_SEC)
/* The timeout for work that a clean stop does not depend on. */
#define CLEAR_TIMEOUT (20 * NSEC_PER_SEC)
#define FORCED_FOR (60 * NSEC_PER_SEC)
#define LOCK_TIMEOUT (30 * NSEC_PER_SEC)

/* The fences, as klease config and klease services name them. */
#define FENCE_DISK "disk gate"
#define FENCE_PACKET "packet gate"
#define FENCE_KILL "kill"
#define FENCE_NOT_NEEDED "not needed"
#define FENCE_UNKNOWN "unknown"

#define USE_DRBD_STEP "only the step 'drbd = RESOURCE' keeps a stale copy from starting"
#define STOPPED_BY_ORDER "'klease stop' is in force"

struct service;
struct step;

/* Whether this node could run a step now. A service takes the highest value of its steps. */
enum fitness {
	FIT,
	FITNESS_UNKNOWN, /* the step's first test has not finished */
	UNFIT,
};

enum admission {
	ADMISSION_REFUSED,
	ADMISSION_GRANTED,
	ADMISSION_PENDING, /* the step is asked again after each event */
};

/* Every operation is optional. An operation that fails must call step_fail(). */
struct step_kind {
	const char *name;
	const char *fence; /* unless the step says otherwise */
	/* The step has processes, so its stop may wait for them, and runs even after a loss. */
	bool has_processes;
	/* The step's text goes to a shell, which has its own quotes and comments. */
	bool takes_shell;
	/* The failure message quotes a program's output, which only root may see. */
	bool quotes_output;
	/* A reload adds or removes the step without restarting those below it. */
	bool independent;
	/* Adds a step to the service, and may keep @text. Returns an error message, or NULL. */
	const char *(*parse)(struct service *service, char *text);
	/* Names the resource that no other service may use. The caller frees the name. */
	char *(*resource)(struct step *step);
	/* Checks the step against this machine, read-only. EX_CONFIG means the file is wrong. */
	int (*inspect)(struct step *step);
	/* Finds out what else belongs to the step, before each clear. It must not block. */
	int (*prepare)(struct step *step);
	/* Sets step->why if unfit. Like watch, this only reports what events have shown. */
	enum fitness (*fit)(struct step *step);
	int (*start)(struct step *step);
	/* Why the step has failed, or NULL. */
	const char *(*watch)(struct step *step);
	/* Stops the step cleanly. Also called after a failed start. */
	int (*stop)(struct step *step);
	/* Makes the step harmless at once. Once such a step has failed, stop cannot work. */
	void (*cut_off)(struct step *step);
	/* Removes whatever a tenure has left, even under a supervisor that was killed. */
	int (*clear)(struct step *step);
	/* Binds a systemd unit that is about to start, if this step owns and allows it. */
	enum admission (*admit)(struct step *step, const char *unit);
	/* Adds what is particular to the kind to the JSON of the step. */
	void (*describe)(const struct step *step, json_t *json);
	/* Lets go of what the step has, when a reload has removed it. */
	void (*discard)(struct step *step);
};

enum step_state {
	STEP_STOPPED,
	STEP_STARTING,
	STEP_RUNNING,
	STEP_STOPPING,
};

/* The structure of each kind of step starts with this. */
struct step {
	const struct step_kind *kind;
	struct service *service;
	struct step *before, *after;
	struct step *twin; /* during a reload, the same step in the other version of the file */
	const char *subject; /* the device, address, unit or command, for messages */
	const char *text; /* as written in the file; NULL if no line has this step */
	int line; /* of the file */
	unsigned int number; /* among those of its kind, from 1 */
	const char *fence; /* counts only while the next two are NULL */
	const char *unfenced; /* why the step has no fence */
	char *delegation; /* likewise, if one of its commands hands work to a daemon */
	char *commands; /* the start commands, one on each line; may be NULL */
	uint64_t stop_timeout; /* 0 for the service's stop timeout */
	enum step_state state;
	struct child job;
	/* These two end when the step begins to stop. */
	struct monitor *monitor;
	struct probe *probe;
	struct address_lease *address_lease;
	char why[WHY_MAX];
};

enum service_state {
	SERVICE_STOPPED,
	SERVICE_STANDBY,
	SERVICE_UNFIT,
	SERVICE_RESTING,
	SERVICE_WAITING,
	SERVICE_STARTING,
	SERVICE_RUNNING,
	SERVICE_PAUSED,
	SERVICE_STOPPING,
};

/* A message about a service, in two versions, as commands and their output can hold secrets. */
struct note {
	char for_root[2 * WHY_MAX];
	char for_all[2 * WHY_MAX];
};

struct service {
	const char *name;
	const char *path; /* of its file; NULL if it comes from the command line */
	struct step *first, *last;

	uint64_t ttl;
	uint64_t notice; /* 0 for the default */
	enum klease_policy on_loss;
	bool accepts_unfenced; /* on-loss is set, and not to kill, which would add nothing */
	const char *value;
	char **prefer; /* ends with NULL */
	uint64_t failback; /* how long a node must be fit before it claims; NEVER for no failback */
	uint64_t interval;
	uint64_t check_timeout;
	unsigned int failures;
	unsigned int successes;
	uint64_t start_timeout;
	uint64_t stop_timeout;
	/* Where the file sets none, an agent's meta-data may ask for more. */
	bool check_timeout_set, start_timeout_set, stop_timeout_set;
	const char *user;
	const char *notify;
	uint64_t digest[2]; /* of the file: of what all users may see, and of everything */
	char *cwd; /* kept as a path, because a mount may cover the directory */
	bool mounts;
	/* The last step is a command that ends the tenure, and the kernel signals it. */
	bool foreground;

	struct klease *lease;
	struct klease_conn *conn; /* shared by the steps of a tenure; NULL until one needs it */
	enum klease_policy held_on_loss; /* on_loss as it was when the lease was requested */
	uint64_t token;
	uint64_t lost_at; /* for history_add(), in this tenure */
	char node[KLEASE_NODE_NAME_MAX + 1]; /* empty until it is known */
	uint64_t epoch; /* as the node last reported it */
	uint64_t max_ttl; /* of the cluster; 0 until it is known */
	bool overdue; /* a renewal has been overdue in this tenure */
	int lock; /* held from a cleanup to the end of the following stop; otherwise -1 */
	bool done; /* the foreground command has ended */
	bool quitting;
	bool standby;
	char *standby_file; /* NULL until the node is known */
	bool paused;
	bool stopped; /* by 'klease stop' */
	uint64_t forced_until; /* after 'klease promote', a stale replica may start until then */
	bool uncleared; /* a tenure has left something that cannot be removed */
	unsigned int rank; /* of this node in prefer; 0 for none */

	enum service_state state;
	struct note reason; /* for the state */
	struct note failure; /* the most recent failure */
	uint64_t failed_at; /* by the wall clock */
	uint64_t failure_count;
	bool failing; /* the last tenure here ended in a failure */
	uint64_t changed_at; /* when the state last changed, by the wall clock */
	uint64_t reload_digest; /* of the file that is to be applied; 0 for none */
	char *reload_problem; /* of the last one */

	/* These are NULL without a control socket. */
	struct control *control;
	struct order *order;
	struct history *history;
	struct notifier *notifier;
};

#define for_each_step(step, service) for (step = (service)->first; step; step = step->after)
#define for_each_step_reverse(step, service) for (step = (service)->last; step; step = step->before)

/* explain.c */
const char *explain_reason(unsigned int reason);

/* step.c: the list of steps, and what they share. */
void service_init(struct service *service, const char *name);
void service_set_on_loss(struct service *service, enum klease_policy policy);
sd_event_source *service_follow_lease(struct service *service);
int service_lease_state(struct service *service);
char *service_lease_value(const struct service *service);
uint64_t stop_time_in_value(const void *value, size_t len, const char *own);
bool service_held(struct service *service);
bool service_any_bound(struct service *service);
struct step *service_failed_step(struct service *service, bool to_cut_off);
const char *service_must_end(struct service *service);
unsigned int service_preference(const struct service *service);
void step_move_after(struct step *last, struct step *before);
void step_append(struct service *service, struct step *step);
void *step_add(struct service *service, const struct step_kind *kind, size_t size,
	       const char *subject);
__printf(3, 4) int step_fail(struct step *step, int status, const char *format, ...);
const char *step_subject(const struct step *step, bool for_root);
struct note step_note(const struct step *step, const char *what);
struct note plain_note(const char *text);
__printf(1, 2) const char *step_reject(const char *format, ...);
enum fitness step_fitness(struct step *step, const char *problem);
void step_bind_child(struct step *step);
void step_enter_directory(struct step *step);
__noreturn void exec_shell(const char *script, const char *user);

/* state.c: the state of a service as JSON, as 'klease services --json' prints it. */
#define STATE_DEAD "dead"
#define STATE_UNKNOWN "unknown"

const char *state_name(enum service_state state);
json_t *json_text(const char *text);
json_t *state_of_steps(const struct service *service, bool for_root);
json_t *state_to_json(const struct service *service, bool for_root);
const char *state_text(json_t *state, const char *key);
json_int_t state_number(json_t *state, const char *key);
bool state_flag(json_t *state, const char *key);
bool has_supervisor(json_t *state);
bool state_is(json_t *state, enum service_state wanted);
bool state_is_named(json_t *state, const char *name);

/* order.c: 'klease stop'. */
char *order_key(const char *service);
void order_open(struct service *service);
void order_take_node(struct service *service, const struct klease_msg *node);
bool order_is_known(const struct service *service);
void order_overrule(struct service *service);
void order_close(struct service *service);

/* history.c */
char *history_prefix(const char *service);
void history_add(struct service *service, const char *event, const struct note *why,
		 uint64_t lost_at);
void history_flush(struct service *service);

/* notifier.c */
void notifier_add(struct service *service);
void notifier_flush(struct service *service);

/* control.c: the supervisor's socket, and the requests that it takes. */
#define REQUEST_STATE "state"
#define REQUEST_PAUSE "pause"
#define REQUEST_RESUME "resume"
#define REQUEST_STANDBY "standby"
#define REQUEST_START "start"
#define REQUEST_PROMOTE "promote"
#define REQUEST_RELOAD "reload "
#define REQUEST_ADMIT "admit "

void control_open(struct service *service);
void control_announce(struct service *service);
bool control_admit(struct service *service);
void control_close(struct service *service);

/* query.c: the other end of that socket, for commands. */
typedef void state_fn(json_t *state, void *data);

json_t *supervisors_ask(const char *name, const char *request);
json_t *supervisors_follow(const char *name, const char *request, state_fn *fn, void *data);

/* status.c: changing the state, and telling everyone. */
void state_set(struct service *service, enum service_state state, const char *reason);
void state_set_note(struct service *service, enum service_state state, const struct note *reason);

/* wait.c */
void service_wait(struct service *service, uint64_t until);
int step_wait(struct step *step, uint64_t limit, uint64_t began, bool poll);
bool service_end_processes(struct service *service, uint64_t grace, uint64_t timeout);

/* job.c: a function that may hang, run in a child. */
int job_run(struct step *step, int (*fn)(struct step *step), uint64_t limit);
int job_capture(struct step *step, int (*fn)(struct step *step), uint64_t limit, char **text);
int job_run_agent(struct step *step, int (*fn)(struct step *step), uint64_t limit);
int job_check_user(struct step *step);
int job_run_aloud(struct step *step, int (*fn)(struct step *step), uint64_t limit);

/* monitor.c: a child that tests a step repeatedly. */
struct monitor_ops {
	/* Returns 0 if all is well. */
	int (*test)(struct step *step);
	/* Optional: a descriptor whose events trigger a test, and a filter for the events. */
	int (*open_alarm)(void);
	bool (*alarmed)(int fd, bool well);
	short alarm_events;
};

uint64_t monitor_hang_timeout(const struct service *service);
void monitor_start(struct step *step, const struct monitor_ops *ops);
void monitor_restart(struct step *step);
void monitor_stop(struct step *step);
enum fitness monitor_fitness(struct step *step);
const char *monitor_problem(struct step *step);

/* probe.c: a program that is run repeatedly. */
/* @exec runs in a child, and exits with 0 if all is well. A @timeout of 0 is check-timeout. */
void probe_begin(struct step *step, void (*exec)(struct step *step), uint64_t timeout);
void probe_end(struct step *step);
enum fitness probe_fitness(struct step *step);
void probe_reset_failures(struct step *step);
const char *probe_problem(struct step *step);

/* fence.c: which steps have a fence. */
const char *step_unfenced(const struct step *step);
const char *step_fence(const struct step *step);
bool service_has_unfenced(const struct service *service);
bool service_needs_clean_stop(const struct service *service);
int step_refuse_unfenced(struct step *step, const char *cause);
int step_inspect(struct step *step);
struct step *service_inspect(struct service *service, bool strictly);
int step_find_delegation(struct step *step);
int step_check_commands(struct step *step);

/* address-lease.c: keeps two services from using one address. */
void address_lease_want(struct step *step, const char *user);
bool address_lease_usable(const struct step *step);
const char *address_lease_rival(const struct step *step);
void address_lease_drop(struct step *step);

/* steps/ has one file for each kind; admission.c and unit-*.c serve steps/unit.c. */
extern const struct step_kind disk_kind, volume_group_kind, mount_kind, ip_kind, unit_kind,
	ocf_kind, command_kind, check_kind, require_kind, start_kind, stop_kind, drbd_kind, vm_kind,
	container_kind;

struct step *disk_add(struct service *service, const char *device,
		      const struct gate_options *options);
struct step *disk_add_volume(struct step *before, unsigned int volume);
void disk_set_device(struct step *step, char *device);
const char *disk_gate(const struct step *step);
dev_t disk_gate_under(const struct step *step, dev_t device);
bool disk_lies_under(const struct step *step, dev_t device);
int disk_inspect(struct step *step);
int disk_check_users(struct step *step);
struct step *mount_add(struct service *service, const char *device, const char *dir,
		       const char *options);
struct step *ip_add(struct service *service, const char *address, const char *interface,
		    uint64_t margin);
struct step *unit_add(struct service *service, const char *name, bool may_restart);
struct step *units_prepare(struct service *service, int *status);
void units_release(struct service *service);

/* file.c reads a service file, and print.c writes one. */
#define FILE_VERSION "1"

const char *service_name_problem(const char *name);
bool service_read(struct service *service, const char *path);
void service_load(struct service *service, const char *path, const struct klease_config *cluster);
void file_each_word(const char *path, const char *key, void (*fn)(const char *word, void *data),
		    void *data);
void file_print_units(const char *path);
bool file_starts_with(const char *path, const char *one, const char *other);
void service_digest(struct service *service);
void service_print(const struct service *service, FILE *out, const char *indent);

/* folder.c: comparing the service files of a folder. */
void each_service_file(const char *dir, void (*fn)(const char *name, const char *path, void *data),
		       void *data);
json_t *folder_resources(const char *dir);
json_t *folder_resources_beside(const struct service *service);
const char *service_refusal(struct service *service, json_t *resources, bool strictly);

/* reload.c */
struct service *reload_begin(struct service *service);
bool reload_apply(struct service *service, struct service *edited);
void reload_end(struct service *service, const char *problem);

/* tenure.c: start, watch, stop and release. */
struct outcome {
	int status; /* of the first step that failed to start, run or stop */
	bool failed; /* to start or to run */
	bool unstopped; /* some step did not stop */
	bool cleared; /* the tenure has left nothing behind */
	unsigned int state, reason, flags; /* of the lease, before its release */
};

enum fitness service_fitness(struct service *service, struct step **worst);
int service_lock(struct service *service, uint64_t timeout);
void service_unlock(struct service *service);
struct step *service_clear(struct service *service, int *status);
struct outcome service_run(struct service *service);

/* serve.c: waiting for one tenure after another. */
int service_serve(struct service *service);

#endif /* SERVICE_SERVICE_H */
