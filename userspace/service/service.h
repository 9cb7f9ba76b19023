/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A service is a list of steps that runs under one lease. This process supervises one.
 * It is there for availability alone: the kernel's gates and bindings keep the guarantees,
 * whatever becomes of it. It never waits for a disk; its children do.
 *
 * An int is an exit status. From the bottom up:
 *
 *   explain.c, names.c, block.c, reservable.c, mapper.c, stack.c, loop.c, systemd.c, admission.c
 *                know nothing of services
 *   step.c       the list of steps, and waiting within one
 *   job.c        a function that may hang, in a child
 *   sentry.c     a child that looks at a step again and again
 *   probe.c      a program that is run again and again
 *   state.c      what other commands see of a supervisor
 *   step-*.c     the kinds of step
 *   file.c       reading a service file
 *   tenure.c     start, watch, stop, release
 *   serve.c      waiting for one tenure after another
 */
#ifndef SERVICE_SERVICE_H
#define SERVICE_SERVICE_H

#include <jansson.h>

#include "block.h"
#include "loop.h"
#include "names.h"

#define SERVICE_DIR "/etc/klease/services"
#define WHY_MAX 512
/* Why a step is not fit before its first look. It is no news. */
#define NOT_YET_KNOWN "it has not answered yet"
/* For what has nothing left to save, before it is killed. */
#define SHORT_GRACE (2 * NSEC_PER_SEC)
/* For what cannot be needed to end well. */
#define CLEAR_TIMEOUT (20 * NSEC_PER_SEC)
#define LOCK_PATIENCE (30 * NSEC_PER_SEC)

struct service;
struct step;

/* Each is optional. One that fails has called step_fail(). */
struct step_kind {
	const char *name;
	/* Its stop can wait for them, and is due even after the lease is lost. */
	bool has_processes;
	/* Its text is for a shell, which has its own quotes and comments. */
	bool takes_shell;
	/* Adds a step to the service, or returns what is wrong with @text, which it may keep. */
	const char *(*parse)(struct service *service, char *text);
	/* Why this node cannot run it now, or NULL. This and watch only recall what events told. */
	const char *(*fit)(struct step *step);
	int (*start)(struct step *step);
	/* Why it has failed, or NULL. */
	const char *(*watch)(struct step *step);
	/* In good order, also after a start that failed. */
	int (*stop)(struct step *step);
	/* Makes it harmless at once. A step that has this cannot be stopped once it has failed. */
	void (*cut_off)(struct step *step);
	/* Removes whatever a tenure has left, even that of a supervisor that was killed. */
	int (*clear)(struct step *step);
	/* When the supervisor exits. */
	void (*finish)(struct step *step);
};

enum step_state {
	STEP_STOPPED,
	STEP_STARTING,
	STEP_RUNNING,
	STEP_STOPPING,
};

/* A kind's own structure starts with this. */
struct step {
	const struct step_kind *kind;
	struct service *service;
	struct step *before, *after;
	const char *subject; /* what it is about, for people */
	const char *text; /* as the file has it, if a file does */
	unsigned int number; /* among those of its kind, from 1 */
	enum step_state state;
	struct child job;
	/* These two end when the step begins to stop. */
	struct sentry *sentry;
	struct probe *probe;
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

struct service {
	const char *name;
	struct step *first, *last;

	uint64_t ttl;
	uint64_t notice; /* 0 for the default */
	enum klease_policy on_loss;
	const char *value;
	char **prefer; /* ends with NULL */
	uint64_t failback; /* how long a node must have been fit to claim it; NEVER for no */
	uint64_t interval;
	uint64_t check_timeout;
	unsigned int failures;
	uint64_t start_timeout;
	uint64_t stop_timeout;
	const char *user;
	char *cwd; /* as a path, which a mount may give another meaning */
	bool mounts;
	/* Its last step ends the tenure, and the kernel tells that step when to. */
	bool foreground;

	struct klease *lease;
	uint64_t token;
	int lock; /* is held from a clearing to the end of the stop after it; else -1 */
	bool done; /* the foreground has ended */
	bool quitting;
	bool standby;
	bool paused;

	enum service_state state;
	char reason[2 * WHY_MAX]; /* for the state */
	char failure[2 * WHY_MAX]; /* the last */
	uint64_t failed_at; /* by the wall clock */
	uint64_t failure_count;
	struct published *published; /* NULL if it is not shown */
};

#define for_each_step(step, service) for (step = (service)->first; step; step = step->after)
#define for_each_step_reverse(step, service) for (step = (service)->last; step; step = step->before)

/* step.c */
void service_init(struct service *service, const char *name);
sd_event_source *service_follow_lease(struct service *service);
int service_lease_state(struct service *service);
bool service_held(struct service *service);
bool service_any_bound(struct service *service);
struct step *service_failed_step(struct service *service, bool to_cut_off);
const char *service_must_end(struct service *service);
bool service_end_processes(struct service *service, uint64_t grace, uint64_t patience);
void *step_add(struct service *service, const struct step_kind *kind, size_t size,
	       const char *subject);
__printf(3, 4) int step_fail(struct step *step, int status, const char *format, ...);
__printf(1, 2) const char *step_reject(const char *format, ...);
char *step_next_word(char **text);
int step_wait(struct step *step, uint64_t limit, uint64_t began, bool poll);
void step_bind_child(struct step *step);
void step_enter_directory(struct step *step);
__noreturn void step_exec_shell(struct step *step, const char *script, const char *user);

/* job.c */
int output_open(void);
void output_summarise(int fd, char *text, size_t size);
int job_run(struct step *step, int (*fn)(struct step *step), uint64_t limit);
int job_check_user(struct step *step);
int job_run_aloud(struct step *step, int (*fn)(struct step *step), uint64_t limit);

/* sentry.c */
struct sentry_ops {
	/* Returns 0 if all is well. */
	int (*look)(struct step *step);
	/* Optional: a descriptor whose events call for a look, and the test of one that has come. */
	int (*open_alarm)(void);
	bool (*alarmed)(int fd, bool well);
	short alarm_events;
};

uint64_t sentry_patience(const struct service *service);
void sentry_post(struct step *step, const struct sentry_ops *ops);
void sentry_renew(struct step *step);
void sentry_recall(struct step *step);
const char *sentry_verdict(struct step *step);

/* probe.c */
/* @exec runs in a child, and exits with 0 if all is well. */
void probe_begin(struct step *step, void (*exec)(struct step *step));
void probe_end(struct step *step);
const char *probe_pending(struct step *step);
void probe_forgive(struct step *step);
const char *probe_verdict(struct step *step);

/* state.c */
enum order {
	ORDER_PAUSE,
	ORDER_RESUME,
	ORDER_REVIEW_STANDBY,
};

#define ORDER_SIGNAL SIGRTMIN

typedef void state_fn(json_t *state, void *data);

char *standby_path(const struct klease_msg *node);
void state_open(struct service *service);
__printf(3, 4) void state_set(struct service *service, enum service_state state, const char *format,
			      ...);
void state_publish(struct service *service);
json_t *state_read(const char *name);
void state_each(state_fn *fn, void *data);
const char *state_text(json_t *state, const char *key);
bool state_is(json_t *state, enum service_state wanted);
bool state_is_supervised(json_t *state);
int state_order(json_t *state, enum order order);
int state_watch(void);
void state_changes(int fd, state_fn *fn, void *data);

/* step-*.c */
extern const struct step_kind disk_kind, volume_group_kind, mount_kind, ip_kind, unit_kind,
	ocf_kind, command_kind, check_kind, require_kind;

struct step *disk_add(struct service *service, const char *device,
		      const struct gate_options *options);
const char *disk_gate(const struct step *step);
dev_t disk_gate_under(const struct step *step, dev_t device);
bool disk_lies_under(const struct step *step, dev_t device);
int disk_check_users(struct step *step);
struct step *mount_add(struct service *service, const char *device, const char *dir,
		       const char *options);
struct step *ip_add(struct service *service, const char *address, const char *interface,
		    uint64_t guard);
struct step *unit_add(struct service *service, const char *name, bool may_restart);
int unit_inspect(struct step *step);

/* file.c */
const char *service_name_problem(const char *name);
void service_load(struct service *service, const char *path, const struct klease_config *cluster);
bool file_starts_with(const char *path, const char *one, const char *other);
void service_print(const struct service *service, const char *margin);

/* tenure.c */
struct outcome {
	int status; /* of the first step that failed, be it to start, to run or to stop */
	bool failed; /* to start or to run */
	bool unstopped; /* some step did not stop */
	bool cleared; /* nothing of it is left */
	unsigned int state, reason, flags; /* of the lease, before it was let go */
};

struct step *service_unfit_step(struct service *service);
int service_lock(struct service *service, uint64_t patience);
void service_unlock(struct service *service);
struct step *service_clear(struct service *service, int *status);
struct outcome service_run(struct service *service);

/* serve.c */
int service_serve(struct service *service);

#endif /* SERVICE_SERVICE_H */
