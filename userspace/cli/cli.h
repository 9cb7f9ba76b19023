/* SPDX-License-Identifier: GPL-2.0 */
#ifndef KLEASE_CLI_H
#define KLEASE_CLI_H

#include <getopt.h>

#include "service/service.h"

/* Some changes come without an event, so commands poll for them. */
#define POLL_US 50000
/* How long a holder gets to stop its work. */
#define STOP_TIMEOUT (30 * NSEC_PER_SEC)

struct command {
	const char *name;
	const char *arguments;
	const char *summary;
	const char *details;
	int (*run)(int argc, char **argv);
};

extern const struct command cmd_keygen, cmd_config, cmd_up, cmd_down, cmd_run, cmd_acquire,
	cmd_release, cmd_check, cmd_status, cmd_list, cmd_watch, cmd_fence, cmd_reload, cmd_recover,
	cmd_handover, cmd_metrics, cmd_unit, cmd_admit, cmd_serve, cmd_services, cmd_standby,
	cmd_pause, cmd_resume, cmd_guard, cmd_revoke, cmd_history, cmd_stop, cmd_start, cmd_answer,
	cmd_promote, cmd_permit;

#define LOG_TIMEOUT (30 * NSEC_PER_SEC)
/* For a question to another node, which may itself wait 5 s for a supervisor. */
#define ANSWER_TIMEOUT (15 * NSEC_PER_SEC)

/* main.c */
__printf(1, 2) __noreturn void die_usage(const char *format, ...);
__noreturn void die_library(int err, const char *name);
int next_option(int argc, char **argv, const char *letters, const struct option *options);
const char *operand(int argc, char **argv, const char *what);
void check_lease_name(const char *name);
void no_more_operands(int argc, char **argv);
void no_options(int argc, char **argv);
bool json_option(int argc, char **argv);
uint64_t duration_option(const char *option);
struct klease_conn *connect_or_die(void);
struct klease *open_or_die(void);

/* output.c */
void print_inert(FILE *out, const char *bytes, size_t len);
struct text format_endpoint(const struct klease_msg *msg, unsigned int attr);
const char *explain_awaits(const struct klease_msg *node);
const char *explain_change(unsigned int change);
const char *explain_fault(unsigned int fault);
void print_lease(const struct klease_msg *msg);
void print_gate(const struct klease_msg *msg);
void print_hint(const struct klease_msg *msg);
void print_attr(const struct klease_msg *msg, unsigned int attr);

/* json.c */
json_t *json_node(const struct klease_msg *msg);
json_t *json_peer(const struct klease_msg *msg);
json_t *json_lease(const struct klease_msg *msg);
json_t *json_gate(const struct klease_msg *msg);
json_t *json_event(const struct klease_msg *msg);
void json_print(json_t *json, const char *after);

/* list.c */
struct listing {
	json_t *(*to_json)(const struct klease_msg *msg); /* NULL for text */
	void (*print)(const struct klease_msg *msg);
	size_t count;
};

int listing_add(const struct klease_msg *msg, void *listing);
int listing_end(const struct listing *listing, int err);

/* hook.c */
void hook_run(const char *command, json_t *event);

/* foreground.c */
void foreground_add(struct service *service, char **argv);
void foreground_hold_signals(struct service *service);
int foreground_status(struct service *service);

/* table.c */
struct text format_time(json_int_t microseconds);
void table_add(json_t *table, const char *const *cells);
void table_print(json_t *table);

/* serve.c */
char *services_beside(const char *config);

/* survey.c */
bool file_is_edited(json_t *state);
json_t *survey_services(struct klease_conn *conn, const char *only);

/* view.c */
struct view {
	json_t *services; /* as 'klease services --json' prints them */
	char self[KLEASE_NODE_NAME_MAX + 1];
	char problem[256]; /* why no other node was asked, or empty */
	/* These are used while the view is taken. */
	bool quorum;
	json_t *answers, *silent; /* by node: its services, or a state for all of them */
};

int node_is_named(const struct klease_msg *msg, void *name);
void view_take(struct view *view, struct klease_conn *conn, const char *only);
json_t *view_of_service(struct view *view, struct klease_conn *conn, const char *name);

/* answer.c */
extern bool answering; /* this command runs for another node */
int ask_node(const char *node, const char *const *arguments, uint64_t timeout, char **output);
int run_on_node(const char *node, const char *const *arguments, uint64_t timeout);
int check_ready(const char *name, const char **why);

/* reload-services.c */
json_t *edits_check(const char *only, const struct klease_config *cluster);
int edits_apply(json_t *requests);

/* handover.c */
uint64_t holder_stop_time(json_t *state, const void *value, size_t len);

/* flush.c */
void flush_detached(const char *lease, uint64_t writers);

/* request.c: the options that run and acquire share. */
struct request {
	const char *name;
	const char *value;
	uint64_t ttl;
	uint64_t timeout;
	enum klease_policy on_loss;
};

/* clang-format off */
#define REQUEST_INIT { .timeout = KLEASE_WAIT_FOREVER }
#define REQUEST_LETTERS "nw:"
#define WITH_VALUE(name, letter) { name, required_argument, NULL, letter }
#define WITHOUT_VALUE(name, letter) { name, no_argument, NULL, letter }
/* clang-format on */
#define REQUEST_OPTIONS                                                                  \
	WITH_VALUE("ttl", 't'), WITHOUT_VALUE("nonblock", 'n'), WITH_VALUE("wait", 'w'), \
		WITH_VALUE("value", 'v'), WITH_VALUE("on-loss", 'L')
#define REQUEST_HELP                                                         \
	"  --ttl T         length of each term (default 1s)\n"               \
	"  -n, --nonblock  do not wait if the lease is taken\n"              \
	"  -w, --wait T    wait no longer than T\n"                          \
	"  --value V       up to 128 bytes that other nodes see as a hint\n" \
	"  --on-loss P     none (the default), kill, reboot, panic or watchdog\n"

void request_option(struct request *request, int option);
struct klease *request_open(const struct request *request);
struct klease *request_acquire(const struct request *request);

#endif /* KLEASE_CLI_H */
