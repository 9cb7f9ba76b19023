// SPDX-License-Identifier: GPL-2.0
/*
 * What the supervisor does between tenures. A node requests the lease only while it is fit, so
 * nodes coordinate through the voters' queue alone. A rank in that queue implements 'prefer'. A
 * claim, which only a holder with a worse rank accepts, implements 'failback'.
 */
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "service.h"

#define RETRY (2 * NSEC_PER_SEC)
#define BACKOFF NSEC_PER_SEC
#define BACKOFF_MAX (30 * NSEC_PER_SEC)
#define HINT_POLL (100 * NSEC_PER_MSEC)
/* When nodes start waiting together, each delays this long for every node ranked before it. */
#define HEAD_START (500 * NSEC_PER_MSEC)
#define HEAD_STARTS_MAX 4
/* A tenure that lasts this long resets the count of consecutive failures. */
#define FAILURES_RESET_AFTER (60 * NSEC_PER_SEC)
/* A node that failed though it seemed fit queues behind all others for this long. */
#define DEMOTED_FOR (600 * NSEC_PER_SEC)
#define DOUBLINGS_MAX 10
/* klease-log notices a new epoch within a second. */
#define ORDER_TIMEOUT (5 * NSEC_PER_SEC)
#define ORDER_UNKNOWN \
	"this node may have missed a 'klease stop', and cannot read the orders; see 'klease-log status'"
#define CHECKING "checking whether this node can run the service"

struct supervisor {
	struct service *service;
	sd_event_source *lease_events;

	/* What is known of the node. */
	char node_problem[WHY_MAX]; /* empty once the node could get a lease */
	struct klease_conn *conn; /* subscribed, while there is a problem */
	sd_event_source *node_events;
	uint64_t node_due; /* when to check the node again */

	struct note clear_problem;
	uint64_t clear_due;

	bool under_way; /* at the last check, the node had no problem and no stop was in force */
	bool asking;
	bool granted;
	unsigned int rank;
	unsigned int failures; /* in a row */
	bool failed_while_fit; /* the last tenure failed, and the node has stayed fit */
	uint64_t fit_since;
	uint64_t backoff_until;
	uint64_t demoted_until;
	uint64_t claim_due;
	uint64_t asking_since;
	uint64_t order_due; /* while an order may have been missed, when that becomes a problem */
};

static uint64_t earlier(uint64_t a, uint64_t b)
{
	return a < b ? a : b;
}

static uint64_t if_ahead(uint64_t time, uint64_t now)
{
	return time > now ? time : NEVER;
}

static uint64_t doubled(uint64_t time, unsigned int failures)
{
	return time << earlier(failures ? failures - 1 : 0, DOUBLINGS_MAX);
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

	snprintf(s->service->node, sizeof(s->service->node), "%s",
		 klease_msg_string(msg, KLEASE_A_NODE));
	order_take_node(s->service, msg);
	free(s->service->standby_file);
	s->service->standby_file = node_file(msg, STANDBY_SUFFIX);
	s->service->standby = !access(s->service->standby_file, F_OK);

	s->service->max_ttl = max_ttl;
	if (s->service->ttl > max_ttl)
		die(s->service->path ? EX_CONFIG : EX_USAGE,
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
	/* The service's processes are always killed. The supervisor must survive to clean up. */
	if (service->on_loss != KLEASE_POLICY_KILL)
		klease_set_on_loss(service->lease, service->on_loss);
	if (service->ttl)
		klease_set_ttl(service->lease, service->ttl);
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
	s->node_events = loop_watch(fd, take_node_events, s);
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

/* While the node is not running, nothing here keeps the module loaded. */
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
	s->node_due = !*s->node_problem ? NEVER : time_after(s->conn ? BACKOFF_MAX : RETRY);
}

/* All nodes start waiting together when the cluster comes up, and after 'klease start'. */
static void give_head_start(struct supervisor *s)
{
	bool under_way = !*s->node_problem && !s->service->stopped;
	unsigned int rank = service_preference(s->service);

	if (under_way && !s->under_way && rank && s->backoff_until <= monotonic())
		s->backoff_until = time_after(earlier(rank - 1, HEAD_STARTS_MAX) * HEAD_START);
	s->under_way = under_way;
}

static void review_leftovers(struct supervisor *s)
{
	struct service *service = s->service;
	struct step *step;
	int status, err;

	if (monotonic() < s->clear_due)
		return;
	err = service_lock(service, 0);
	step = err ? NULL : service_clear(service, &status);
	service_unlock(service);
	/* If another process has the lock, what it has set up is not a leftover. */
	service->uncleared = step || (err && err != -EBUSY);
	if (service->uncleared)
		s->clear_problem = step ? step_note(step, "") :
					  plain_note(step_reject("cannot lock the service: %s",
								 strerror(-err)));
	s->clear_due = service->uncleared ? time_after(RETRY) : NEVER;
}

static void show_unfit(struct step *step)
{
	const struct note note = step_note(step, "");

	state_set_note(step->service, SERVICE_UNFIT, &note);
}

/* May this node request the lease now? If not, the service's state gives the reason. */
static bool may_ask(struct supervisor *s, uint64_t now)
{
	struct service *service = s->service;
	struct step *step;
	enum fitness fitness = service_fitness(service, &step);

	if (fitness == UNFIT || service->uncleared) {
		s->fit_since = 0;
		s->failed_while_fit = false;
	} else if (fitness == FIT && !s->fit_since) {
		s->fit_since = now;
	}

	s->order_due = order_is_known(service) ? 0 : s->order_due ?: now + ORDER_TIMEOUT;

	if (service->standby)
		state_set(service, SERVICE_STANDBY, "");
	else if (service->stopped && !service->uncleared)
		state_set(service, SERVICE_STOPPED, STOPPED_BY_ORDER);
	else if (fitness == UNFIT)
		show_unfit(step);
	else if (service->uncleared)
		state_set_note(service, SERVICE_UNFIT, &s->clear_problem);
	else if (*s->node_problem)
		state_set(service, SERVICE_UNFIT, s->node_problem);
	else if (s->order_due && now >= s->order_due)
		state_set(service, SERVICE_UNFIT, ORDER_UNKNOWN);
	else if (now < s->backoff_until)
		state_set(service, SERVICE_RESTING,
			  "giving other nodes the first chance to run the service");
	else if (fitness == FITNESS_UNKNOWN || s->order_due)
		state_set(service, SERVICE_RESTING, CHECKING);
	else
		return true;
	return false;
}

static int request(struct service *service)
{
	char *value = service->value ? compose("%s", service->value) : service_lease_value(service);

	service->held_on_loss = service->on_loss;
	klease_set_value(service->lease, value, strlen(value));
	free(value);
	return klease_request(service->lease, service->name,
			      service_needs_clean_stop(service) ? KLEASE_ACQUIRE_MUST_RELEASE : 0);
}

static void ask(struct supervisor *s)
{
	struct service *service = s->service;
	unsigned int rank = s->failed_while_fit && monotonic() < s->demoted_until ?
				    0 :
				    service_preference(s->service);
	int err = 0;

	if (!s->asking || rank != s->rank)
		klease_set_rank(service->lease, rank);
	s->rank = rank;
	if (!s->asking) {
		s->asking_since = monotonic();
		err = request(service);
	}
	if (err == -EPERM || err == -EACCES)
		die(EX_NOPERM, "%s: %s", service->name, klease_error());
	s->asking = !err;
	if (err)
		state_set(service, SERVICE_UNFIT, klease_error());
	else
		state_set(service, SERVICE_WAITING, "");
}

/* A claim may be lost, and the holder may change, so the claim is repeated. */
static uint64_t claim(struct supervisor *s)
{
	struct service *service = s->service;
	uint64_t from;

	if (service->failback == NEVER || !service->prefer[service_preference(s->service) - 1])
		return NEVER;
	from = s->fit_since + doubled(service->failback, s->failures + s->failed_while_fit);
	if (monotonic() < from)
		return from;
	if (monotonic() >= s->claim_due) {
		klease_claim(service->lease, service->name, service_preference(s->service));
		s->claim_due = time_after(RETRY);
	}
	return s->claim_due;
}

/* Requests the lease if allowed. Returns when to check again, unless an event comes first. */
static uint64_t review_request(struct supervisor *s)
{
	struct service *service = s->service;
	uint64_t now = monotonic();
	int state;

	if (!may_ask(s, now)) {
		withdraw(s);
		return earlier(if_ahead(s->backoff_until, now), if_ahead(s->order_due, now));
	}
	ask(s);
	/* The state keeps showing why the request failed, such as a missing guard. */
	if (!s->asking) {
		s->node_due = now + BACKOFF;
		return s->node_due;
	}
	state = service_lease_state(service);
	if (state == KLEASE_STATE_WAITING)
		return earlier(claim(s), if_ahead(s->demoted_until, now));
	s->granted = state == KLEASE_STATE_HELD || state == KLEASE_STATE_OVERDUE;
	if (s->granted)
		return now;

	/* The node has stopped, or there is no room for the lease. */
	withdraw(s);
	s->node_due = now;
	s->backoff_until = now + BACKOFF;
	return now;
}

/* The settings of the lease may change, so the request is made again. */
static void review_file(struct supervisor *s)
{
	struct service *service = s->service, *edited;

	if (!service->reload_digest)
		return;
	withdraw(s);
	close_lease(s);
	s->node_due = 0;
	s->clear_due = 0;
	if (service_lock(service, LOCK_TIMEOUT)) {
		reload_end(service, "another process is working on the service; try again");
		return;
	}
	edited = reload_begin(service);
	if (edited && reload_apply(service, edited))
		reload_end(service, NULL);
	service_unlock(service);
}

/* False if the supervisor is to exit instead. */
static bool await_lease(struct supervisor *s)
{
	struct service *service = s->service;
	uint64_t wake;

	for (;;) {
		review_file(s);
		review_leftovers(s);
		review_node(s);
		give_head_start(s);
		if (service->quitting)
			break;
		wake = review_request(s);
		if (s->granted)
			return true;
		service_wait(service, earlier(wake, earlier(s->node_due, s->clear_due)));
	}
	withdraw(s);
	return false;
}

static int has_other_owner(const struct klease_msg *msg, void *token)
{
	return klease_msg_uint(msg, KLEASE_A_HINT_TOKEN) > *(uint64_t *)token;
}

/*
 * Waits briefly for another owner, or this node's rank could win the lease straight back. The wait
 * is limited, because this node may be asked to take the lease back.
 */
static void await_successor(struct service *service)
{
	struct klease_conn *conn = klease_connect();
	uint64_t end = time_after(BACKOFF);

	while (conn && !service->quitting && monotonic() < end &&
	       !klease_get_leases(conn, service->name, has_other_owner, &service->token))
		loop_once(time_after(HINT_POLL));
	klease_disconnect(conn);
}

static int take_epoch(const struct klease_msg *msg, void *service)
{
	order_take_node(service, msg);
	return 0;
}

/* The votes for the lease have brought the epoch of every 'klease stop' that has succeeded. */
static bool may_start(struct service *service)
{
	struct klease_conn *conn = klease_connect();
	int err = conn ? klease_get_node(conn, take_epoch, service) : -errno;

	klease_disconnect(conn);
	return !err && order_is_known(service) && !service->stopped;
}

/* A node that was waiting gets the lease about 1.25 TTLs after the last renewal. */
static uint64_t estimate_loss(const struct supervisor *s)
{
	uint64_t ttl = s->service->ttl ?: earlier(KLEASE_TTL_DEFAULT, s->service->max_ttl);
	uint64_t exclusion = ttl + ttl / 4;

	return monotonic() > s->asking_since + exclusion ? kl_clock(CLOCK_REALTIME) - exclusion : 0;
}

static void one_tenure(struct supervisor *s)
{
	struct service *service = s->service;
	uint64_t began = monotonic();
	struct outcome outcome;

	s->granted = false;
	s->clear_due = 0;
	service->lost_at = estimate_loss(s);
	if (!may_start(service) || service_lock(service, LOCK_TIMEOUT)) {
		withdraw(s);
		return;
	}
	service->rank = service_preference(s->service);
	klease_set_rank(service->lease, service->rank);
	outcome = service_run(service);
	close_lease(s);

	if (monotonic() - began > FAILURES_RESET_AFTER || !outcome.failed)
		s->failures = 0;
	s->failures += outcome.failed;
	s->failed_while_fit = outcome.failed;
	s->demoted_until = time_after(DEMOTED_FOR);
	s->fit_since = 0;
	s->node_due = 0;
	if (outcome.cleared)
		s->clear_due = NEVER;
	if (outcome.failed)
		s->backoff_until = time_after(earlier(doubled(BACKOFF, s->failures), BACKOFF_MAX));
	else if (!service->stopped)
		await_successor(service);
}

static int take_orphaned_token(const struct klease_msg *msg, void *data)
{
	struct service *service = data;
	size_t len;
	const void *value = klease_msg_bytes(msg, KLEASE_A_VALUE, &len);

	if (stop_time_in_value(value, len, service->value))
		service->token = klease_msg_uint(msg, KLEASE_A_TOKEN);
	return 0;
}

/*
 * The processes of a supervisor that was killed keep its tenure going, with nobody watching them.
 * Such a lease is held on this node with the value of a supervisor.
 */
static void end_orphaned_tenure(struct service *service)
{
	uint64_t grace = service->stop_timeout == NEVER ? DEFAULT_STEP_TIMEOUT :
							  service->stop_timeout;
	struct klease *handle = klease_open();
	struct klease_conn *conn = handle ? klease_connect() : NULL;
	struct child child = {};
	struct step *step;

	if (conn)
		klease_get_leases(conn, service->name, take_orphaned_token, service);
	klease_disconnect(conn);
	if (service->token) {
		/* This begins the upkeep of the steps, without which a write could hang for ever. */
		service_fitness(service, &step);
		state_set(service, SERVICE_STOPPING,
			  "stopping the processes that a killed supervisor left running");
		if (!child_fork(&child)) {
			child_follow_parent();
			if (klease_handover(handle, service->name, NULL, grace))
				say("%s: %s", service->name, klease_error());
			_exit(0);
		}
	}
	while (child.pid)
		service_wait(service, NEVER);
	klease_close(handle);
}

/* Until SIGTERM, SIGINT or SIGHUP. */
int service_serve(struct service *service)
{
	struct supervisor s = { .service = service };
	struct step *step;

	report_without_blocking();
	loop_quit_on(SIGTERM, &service->quitting);
	loop_quit_on(SIGINT, &service->quitting);
	loop_quit_on(SIGHUP, &service->quitting);
	setenv("KLEASE_NAME", service->name, 1);
	control_open(service);
	order_open(service);
	sd_notify(false, "READY=1");
	end_orphaned_tenure(service);
	state_set(service, SERVICE_RESTING, CHECKING);

	while (await_lease(&s))
		one_tenure(&s);

	for_each_step(step, service) {
		probe_end(step);
		address_lease_drop(step);
	}
	units_release(service);
	order_close(service);
	history_flush(service);
	control_close(service);
	state_set(service, SERVICE_STOPPED, "");
	notifier_flush(service);
	return 0;
}
