// SPDX-License-Identifier: GPL-2.0
/*
 * Between tenures. A node asks for the lease only while it is fit, so the voters' queue
 * is all that nodes need to know of each other: a rank in it gives the preference, and a
 * claim, which only a holder of a worse rank heeds, gives the failback.
 */
#include <fcntl.h>
#include <strings.h>
#include <sys/signalfd.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "service.h"

#define RETRY (2 * NSEC_PER_SEC)
#define REST NSEC_PER_SEC
#define REST_MAX (30 * NSEC_PER_SEC)
#define HINT_POLL (100 * NSEC_PER_MSEC)
/* When nodes begin to wait together, each gives those before it this long. */
#define HEAD_START (500 * NSEC_PER_MSEC)
#define HEAD_STARTS_MAX 4
/* A tenure this long ends a run of failures. */
#define FORGIVEN_AFTER (60 * NSEC_PER_SEC)
/* A node that failed though it seemed fit queues behind all others for this long. */
#define DEMOTED_FOR (600 * NSEC_PER_SEC)
#define DOUBLINGS_MAX 10
#define ORPHAN_GRACE (5 * NSEC_PER_SEC)

struct supervisor {
	struct service *service;
	sd_event_source *lease_events;

	/* What is known of the node. */
	char node_problem[WHY_MAX]; /* empty once it could get a lease */
	char node[KLEASE_NODE_NAME_MAX + 1];
	char *standby_file;
	struct klease_conn *conn; /* subscribed, while there is a problem */
	sd_event_source *node_events;
	bool under_way; /* it had no problem at the last look */
	uint64_t node_due; /* when to look at it again */

	char clear_problem[2 * WHY_MAX];
	uint64_t clear_due;

	bool asking;
	bool granted;
	unsigned int rank;
	unsigned int failures; /* in a row */
	bool doubted; /* it has failed, and has not been unfit since */
	uint64_t fit_since;
	uint64_t rest_until;
	uint64_t demoted_until;
	uint64_t claim_due;
};

static uint64_t earlier(uint64_t a, uint64_t b)
{
	return a < b ? a : b;
}

static uint64_t doubled(uint64_t time, unsigned int failures)
{
	return time << earlier(failures ? failures - 1 : 0, DOUBLINGS_MAX);
}

/* The rank of this node; 0 if the service has no preference. */
static unsigned int preference(const struct supervisor *s)
{
	char *const *prefer = s->service->prefer;
	unsigned int i;

	for (i = 0; prefer && prefer[i] && strcasecmp(prefer[i], s->node);)
		i++;
	return prefer ? i + 1 : 0;
}

static int take_signals(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct supervisor *s = data;
	struct service *service = s->service;
	struct signalfd_siginfo info;

	while (read(fd, &info, sizeof(info)) > 0) {
		if ((int)info.ssi_signo != ORDER_SIGNAL) {
			service->quitting = true;
		} else if (info.ssi_int == ORDER_REVIEW_STANDBY) {
			service->standby = s->standby_file && !access(s->standby_file, F_OK);
		} else if (service->state == SERVICE_RUNNING || service->state == SERVICE_PAUSED) {
			service->paused = info.ssi_int == ORDER_PAUSE;
			/* A holder with no rank heeds no claim. */
			klease_set_rank(service->lease, service->paused ? 0 : preference(s));
		}
	}
	return 0;
}

static int ignore_event(const struct klease_msg *msg, void *unused)
{
	return 0;
}

static int take_node_events(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct supervisor *s = data;

	klease_read_events(s->conn, ignore_event, NULL);
	s->node_due = earlier(s->node_due, time_after(HINT_POLL));
	return 0;
}

static int take_node(const struct klease_msg *msg, void *data)
{
	uint64_t max_ttl = klease_msg_uint(msg, KLEASE_A_MAX_TTL);
	struct supervisor *s = data;

	snprintf(s->node, sizeof(s->node), "%s", klease_msg_string(msg, KLEASE_A_NODE));
	free(s->standby_file);
	s->standby_file = standby_path(msg);
	s->service->standby = !access(s->standby_file, F_OK);

	if (s->service->ttl > max_ttl)
		die(s->service->last->text ? EX_CONFIG : EX_USAGE,
		    "%s: its TTL is above the max-ttl of the cluster, %s; lower it",
		    s->service->name, format_duration(max_ttl).s);
	snprintf(s->node_problem, sizeof(s->node_problem), "%s",
		 klease_msg_uint(msg, KLEASE_A_QUARANTINE) ? "this node is in quarantine" :
		 !klease_msg_uint(msg, KLEASE_A_QUORUM)	   ? "this node has no quorum" :
							     "");
	return 0;
}

static void withdraw(struct supervisor *s)
{
	if (s->asking)
		klease_release(s->service->lease);
	s->asking = false;
}

static void close_lease(struct supervisor *s)
{
	loop_remove(&s->lease_events);
	klease_close(s->service->lease);
	s->service->lease = NULL;
	s->asking = false;
}

static int open_lease(struct supervisor *s)
{
	struct service *service = s->service;

	if (service->lease)
		return 0;
	service->lease = klease_open();
	if (!service->lease)
		return -errno;
	s->lease_events = service_follow_lease(service);
	/* Its processes are always killed; this one is to survive and clean up. */
	if (service->on_loss != KLEASE_POLICY_KILL)
		klease_set_on_loss(service->lease, service->on_loss);
	if (service->ttl)
		klease_set_ttl(service->lease, service->ttl);
	if (service->value)
		klease_set_value(service->lease, service->value, strlen(service->value));
	return service->notice ? klease_set_notice(service->lease, service->notice) : 0;
}

static void unsubscribe(struct supervisor *s)
{
	loop_remove(&s->node_events);
	klease_disconnect(s->conn);
	s->conn = NULL;
}

static int subscribe(struct supervisor *s)
{
	int fd;

	if (s->conn)
		return 0;
	s->conn = klease_connect();
	if (!s->conn)
		return -errno;
	fd = klease_subscribe(s->conn);
	if (fd < 0)
		return fd;
	s->node_events = loop_add_input(fcntl(fd, F_DUPFD_CLOEXEC, 0), take_node_events, s);
	return 0;
}

static int ask_node(struct supervisor *s)
{
	int err;

	/* This comes first because it does not load the module. */
	err = open_lease(s);
	if (err)
		return err;
	err = subscribe(s);
	if (err)
		return err;
	return klease_get_node(s->conn, take_node, s);
}

/* While the node is not running, nothing here keeps its module loaded. */
static void review_node(struct supervisor *s)
{
	int err;

	if (monotonic() < s->node_due)
		return;
	err = ask_node(s);
	if (err == -EACCES)
		die(EX_NOPERM, "%s", klease_error());
	if (err) {
		snprintf(s->node_problem, sizeof(s->node_problem), "%s", klease_error());
		withdraw(s);
		close_lease(s);
	}
	if (!*s->node_problem || (err && err != -ENETDOWN))
		unsubscribe(s);
	s->node_due = !*s->node_problem ? NEVER : time_after(s->conn ? REST_MAX : RETRY);

	if (!*s->node_problem && !s->under_way && preference(s) && s->rest_until <= monotonic())
		s->rest_until =
			time_after(earlier(preference(s) - 1, HEAD_STARTS_MAX) * HEAD_START);
	s->under_way = !*s->node_problem;
}

static void review_leftovers(struct supervisor *s)
{
	struct service *service = s->service;
	struct step *step;
	int status, err;

	if (monotonic() < s->clear_due)
		return;
	*s->clear_problem = '\0';
	err = service_lock(service, 0);
	step = err ? NULL : service_clear(service, &status);
	service_unlock(service);
	/* What another process has set up is no leftover. */
	if (err && err != -EBUSY)
		snprintf(s->clear_problem, sizeof(s->clear_problem), "no lock: %s", strerror(-err));
	if (step)
		snprintf(s->clear_problem, sizeof(s->clear_problem), "%s %s: %s", step->kind->name,
			 step->subject, step->why);
	s->clear_due = *s->clear_problem ? time_after(RETRY) : NEVER;
}

/* Says why not, if it may not ask for the lease now. */
static bool may_ask(struct supervisor *s, uint64_t now)
{
	struct service *service = s->service;
	struct step *step = service_unfit_step(service);
	bool unknown = step && !strcmp(step->why, NOT_YET_KNOWN);

	if ((step && !unknown) || *s->clear_problem) {
		s->fit_since = 0;
		s->doubted = false;
	} else if (!step && !s->fit_since) {
		s->fit_since = now;
	}

	if (service->standby)
		state_set(service, SERVICE_STANDBY, "%s", "");
	else if (step && !unknown)
		state_set(service, SERVICE_UNFIT, "%s %s: %s", step->kind->name, step->subject,
			  step->why);
	else if (*s->clear_problem)
		state_set(service, SERVICE_UNFIT, "%s", s->clear_problem);
	else if (*s->node_problem)
		state_set(service, SERVICE_UNFIT, "%s", s->node_problem);
	else if (step || now < s->rest_until)
		state_set(service, SERVICE_RESTING, "%s",
			  now < s->rest_until ? "other nodes go first" :
						"it looks at what it needs");
	else
		return true;
	return false;
}

static void ask(struct supervisor *s)
{
	struct service *service = s->service;
	unsigned int rank = s->doubted && monotonic() < s->demoted_until ? 0 : preference(s);
	int err = 0;

	if (!s->asking || rank != s->rank)
		klease_set_rank(service->lease, rank);
	s->rank = rank;
	if (!s->asking)
		err = klease_request(service->lease, service->name, 0);
	if (err == -EPERM)
		die(EX_NOPERM, "%s: %s", service->name, klease_error());
	s->asking = !err;
	if (err)
		state_set(service, SERVICE_UNFIT, "%s", klease_error());
	else
		state_set(service, SERVICE_WAITING, "%s", "");
}

/* A claim may be lost, and the holder may change, so it is made again and again. */
static uint64_t claim(struct supervisor *s)
{
	struct service *service = s->service;
	uint64_t from;

	if (service->failback == NEVER || !service->prefer[preference(s) - 1])
		return NEVER;
	from = s->fit_since + doubled(service->failback, s->failures + s->doubted);
	if (monotonic() < from)
		return from;
	if (monotonic() >= s->claim_due) {
		klease_claim(service->lease, service->name, preference(s));
		s->claim_due = time_after(RETRY);
	}
	return s->claim_due;
}

/* Asks, if it may. Returns when to look again, if no event comes first. */
static uint64_t review_request(struct supervisor *s)
{
	struct service *service = s->service;
	uint64_t now = monotonic();
	int state;

	if (!may_ask(s, now)) {
		withdraw(s);
		return s->rest_until > now ? s->rest_until : NEVER;
	}
	ask(s);
	/* It goes on saying why, as when it lacks a guard. */
	if (!s->asking) {
		s->node_due = now + REST;
		return s->node_due;
	}
	state = service_lease_state(service);
	if (state == KLEASE_STATE_WAITING)
		return earlier(claim(s), s->demoted_until > now ? s->demoted_until : NEVER);
	s->granted = state == KLEASE_STATE_HELD || state == KLEASE_STATE_OVERDUE;
	if (s->granted)
		return now;

	/* The node has stopped, or there is no room for the lease. */
	withdraw(s);
	s->node_due = now;
	s->rest_until = now + REST;
	return now;
}

/* False if the supervisor is to exit instead. */
static bool await_lease(struct supervisor *s)
{
	struct service *service = s->service;
	uint64_t wake;

	for (;;) {
		review_leftovers(s);
		review_node(s);
		if (service->quitting)
			break;
		wake = review_request(s);
		if (s->granted)
			return true;
		loop_once(earlier(wake, earlier(s->node_due, s->clear_due)));
	}
	withdraw(s);
	return false;
}

static int has_other_owner(const struct klease_msg *msg, void *token)
{
	return klease_msg_uint(msg, KLEASE_A_HINT_TOKEN) > *(uint64_t *)token;
}

/* Else its rank could win the lease straight back. It may be asked to take it back, though. */
static void await_successor(struct service *service)
{
	struct klease_conn *conn = klease_connect();
	uint64_t end = time_after(REST);

	while (conn && !service->quitting && monotonic() < end &&
	       !klease_get_leases(conn, service->name, has_other_owner, &service->token))
		loop_once(time_after(HINT_POLL));
	klease_disconnect(conn);
}

static void one_tenure(struct supervisor *s)
{
	struct service *service = s->service;
	uint64_t began = monotonic();
	struct outcome outcome;

	s->granted = false;
	s->clear_due = 0;
	if (service_lock(service, LOCK_PATIENCE)) {
		withdraw(s);
		return;
	}
	klease_set_rank(service->lease, preference(s));
	outcome = service_run(service);
	close_lease(s);

	if (monotonic() - began > FORGIVEN_AFTER || !outcome.failed)
		s->failures = 0;
	s->failures += outcome.failed;
	s->doubted = outcome.failed;
	s->demoted_until = time_after(DEMOTED_FOR);
	s->fit_since = 0;
	s->node_due = 0;
	if (outcome.cleared)
		s->clear_due = NEVER;
	if (outcome.failed)
		s->rest_until = time_after(earlier(doubled(REST, s->failures), REST_MAX));
	else
		await_successor(service);
}

static int is_held_under(const struct klease_msg *msg, void *token)
{
	return klease_msg_uint(msg, KLEASE_A_TOKEN) == *(uint64_t *)token;
}

/* The processes of a supervisor that was killed keep its tenure going, with nobody watching. */
static void end_orphaned_tenure(struct service *service)
{
	json_t *state = state_read(service->name);
	uint64_t token = json_integer_value(json_object_get(state, "token"));
	struct klease *handle = token ? klease_open() : NULL;
	struct klease_conn *conn = handle ? klease_connect() : NULL;

	json_decref(state);
	if (conn && klease_get_leases(conn, service->name, is_held_under, &token) > 0) {
		say("%s: ending what a killed supervisor has left running", service->name);
		if (klease_handover(handle, service->name, NULL, ORPHAN_GRACE))
			say("%s: %s", service->name, klease_error());
	}
	klease_disconnect(conn);
	klease_close(handle);
}

/* Until SIGTERM, SIGINT or SIGHUP. */
int service_serve(struct service *service)
{
	struct supervisor s = { .service = service };
	struct step *step;
	sigset_t set;

	sigemptyset(&set);
	sigaddset(&set, SIGTERM);
	sigaddset(&set, SIGINT);
	if (signal(SIGHUP, SIG_IGN) != SIG_IGN) {
		signal(SIGHUP, SIG_DFL);
		sigaddset(&set, SIGHUP);
	}
	sigaddset(&set, ORDER_SIGNAL);
	loop_add_signals(&set, take_signals, &s);
	state_open(service);
	sd_notify(false, "READY=1");
	end_orphaned_tenure(service);

	while (await_lease(&s))
		one_tenure(&s);

	for_each_step(step, service) {
		probe_end(step);
		if (step->kind->finish)
			step->kind->finish(step);
	}
	state_set(service, SERVICE_STOPPED, "%s", "");
	return 0;
}
