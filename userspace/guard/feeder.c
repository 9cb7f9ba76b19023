// SPDX-License-Identifier: GPL-2.0
/*
 * The guard itself. The kernel decides whether the watchdog may be fed; this process shows,
 * by asking, that the machine still runs programs. Any exit but the orderly one is a reset.
 */
#include <sched.h>
#include <sys/mman.h>
#include <sys/utsname.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "guard.h"
#include "system/notify.h"

/* In seconds. By default, a machine that stands still for less than this is not reset. */
#define TIMEOUT_DEFAULT 5
/* Intel's TCO timer, the commonest, counts in steps of this. */
#define TIMER_STEP (600 * NSEC_PER_MSEC)
#define REACH_GRID (10 * NSEC_PER_MSEC)
#define FEEDINGS_PER_TIMEOUT 10
#define RETRY NSEC_PER_SEC

struct guard {
	const struct guard_options *options;
	struct node node;
	struct watchdog watchdog;
	int stages;
	struct klease *lease;
	char *name;
	struct child recorder;
	uint64_t retry_at;
	const char *state; /* as last reported */
	bool recorded; /* this node is among the records */
	bool ready;
	bool quitting;
};

/* The longest that a device with that timeout takes to reset the machine. */
static uint64_t reach_of(const struct guard *guard, int timeout)
{
	uint64_t nominal = guard->stages * timeout * NSEC_PER_SEC,
		 tolerance = guard->options->tolerance;

	if (tolerance == NEVER)
		tolerance = nominal / 10 + TIMER_STEP;
	return (nominal + tolerance + REACH_GRID - 1) / REACH_GRID * REACH_GRID;
}

static uint64_t least_ttl(const struct guard *guard, int timeout)
{
	return KLEASE_WATCHDOG_TTL(reach_of(guard, timeout));
}

static uint64_t longest_ttl(const struct guard *guard)
{
	return guard->options->ttl ?: guard->node.max_ttl;
}

/* A device with two stages gets a shorter timeout, if the TTL allows no more. */
static int wanted_timeout(const struct guard *guard)
{
	int timeout = TIMEOUT_DEFAULT;

	while ((timeout - 1) * guard->stages >= TIMEOUT_DEFAULT &&
	       least_ttl(guard, timeout) > longest_ttl(guard))
		timeout--;
	return guard->options->timeout ?: timeout;
}

/* Why the TTL is too short for a device with that timeout, or NULL. */
static const char *ttl_problem(const struct guard *guard, int timeout)
{
	uint64_t least = least_ttl(guard, timeout);

	if (least <= longest_ttl(guard))
		return NULL;
	return compose("a watchdog timeout of %ds needs a TTL of at least %" PRIu64 "ms; raise %s",
		       timeout, (uint64_t)(least / NSEC_PER_MSEC),
		       least > guard->node.max_ttl ? "max-ttl in klease.conf to that" : "--ttl");
}

static void tell(struct guard *guard, const char *state)
{
	if (state == guard->state)
		return;
	guard->state = state;
	say("%s", state);
	notify_status(state);
}

/* Returns false if the guard is told to stop first. */
static bool await_node(struct guard *guard)
{
	while (!guard->quitting) {
		struct klease_conn *conn = klease_connect();
		int err = conn ? node_get(conn, &guard->node) : -errno;

		klease_disconnect(conn);
		if (!err)
			return true;
		tell(guard, "waiting for the node to start");
		loop_once(time_after(RETRY));
	}
	return false;
}

/* All that can be known before the device is started. */
static void prepare(struct guard *guard)
{
	const char *problem;

	guard->stages = guard->options->stages ?: 1;
	if (guard->options->ttl > guard->node.max_ttl)
		die(EX_USAGE, "--ttl is above the max-ttl of the cluster, %s",
		    format_duration(guard->node.max_ttl).s);
	problem = ttl_problem(guard, wanted_timeout(guard));
	if (problem)
		die(EX_CONFIG, "%s", problem);
	if (guard->node.armed)
		die(EXIT_NOT_HELD, "a guard is already running on this machine");
}

static void open_lease(struct guard *guard)
{
	guard->name = guard_lease(guard->node.name);
	guard->lease = klease_open();
	if (!guard->lease)
		die(exit_status(-errno), "%s", klease_error());
	klease_set_on_loss(guard->lease, KLEASE_POLICY_WATCHDOG);
	klease_set_value(guard->lease, GUARD_VALUE, strlen(GUARD_VALUE));
	if (guard->options->ttl)
		klease_set_ttl(guard->lease, guard->options->ttl);
}

static __noreturn void give_up(struct guard *guard, int status, const char *problem)
{
	watchdog_close(&guard->watchdog);
	die(status, "%s: %s", guard->watchdog.path, problem);
}

/*
 * corosync uses the highest priority, and while corosync is busy nothing lower runs on its CPU. But
 * under PREEMPT_RT the highest priority is reserved for klease_signal, which must kill in time.
 */
static int choose_priority(void)
{
	int highest = sched_get_priority_max(SCHED_FIFO);
	struct utsname kernel;

	return uname(&kernel) || strstr(kernel.version, "PREEMPT_RT") ? highest - 1 : highest;
}

/* Without these, a machine that is only busy would be reset. */
static void become_real_time(void)
{
	const struct sched_param priority = { .sched_priority = choose_priority() };

	if (sched_setscheduler(0, SCHED_FIFO | SCHED_RESET_ON_FORK, &priority))
		die(EX_NOPERM, "cannot get a real-time priority: %m; %s",
		    "the guard needs CAP_SYS_NICE, and real-time CPU time in its cgroup");
	if (mlockall(MCL_CURRENT | MCL_FUTURE))
		die(EX_NOPERM, "cannot lock its memory: %m; the guard needs CAP_IPC_LOCK");
}

static void start_device(struct guard *guard)
{
	struct watchdog *watchdog = &guard->watchdog;
	const char *problem;

	watchdog_open(watchdog, guard->options->device);
	guard->stages = guard->options->stages ?: watchdog_stages(watchdog);
	problem = watchdog_set_timeout(watchdog, wanted_timeout(guard));
	if (!problem)
		problem = ttl_problem(guard, watchdog->timeout);
	if (problem)
		give_up(guard, EX_CONFIG, problem);
}

static void arm(struct guard *guard)
{
	struct watchdog *watchdog = &guard->watchdog;
	uint64_t reach = reach_of(guard, watchdog->timeout);
	const char *problem = trial_problem(watchdog, reach);
	int err;

	if (problem)
		give_up(guard, EX_CONFIG, problem);
	err = klease_arm(guard->lease, watchdog->fd, reach);
	if (err)
		give_up(guard, exit_status(err), klease_error());
}

static void describe(const struct guard *guard)
{
	const struct watchdog *watchdog = &guard->watchdog;

	say("%s (%s) has a timeout of %ds; the TTL is %s", watchdog->path, watchdog->identity,
	    watchdog->timeout,
	    format_duration(guard->options->ttl ?: least_ttl(guard, watchdog->timeout)).s);
	if (guard->stages > 1)
		say("the watchdog is allowed %d timeouts to reset the machine", guard->stages);
}

/* Nobody may see this guard before its own record is safe; see dependant.c. */
static void recorder_exited(void *data)
{
	struct guard *guard = data;

	if (guard->recorder.status)
		return;
	guard->recorded = true;
	guard->retry_at = 0;
}

/* A child does the writing, since the feeding must never wait for a disk. */
static void start_recorder(struct guard *guard)
{
	if (guard->recorder.pid || child_fork(&guard->recorder))
		return;
	child_leave_session();
	child_follow_parent();
	child_keep_only(NULL, 0);
	if (guard->recorded)
		records_keep();
	_exit(records_add(guard->node.name) ? 0 : EX_OSERR);
}

/* The guard never sees its lease lost, because a loss resets the machine. */
static void review(struct guard *guard)
{
	int state = klease_update(guard->lease);

	if (state == KLEASE_STATE_HELD && !guard->quitting) {
		if (!guard->ready)
			sd_notify(false, "READY=1");
		guard->ready = true;
		tell(guard, "this node is guarded");
	} else if (state == KLEASE_STATE_OVERDUE) {
		tell(guard, klease_last_reason(guard->lease) == KLEASE_REASON_REVOKED ?
				    "the lease is revoked; the machine will be reset" :
				    "the lease is overdue; the machine is about to be reset");
	} else if (state == KLEASE_STATE_REFUSED &&
		   klease_last_reason(guard->lease) == KLEASE_REASON_TTL) {
		tell(guard,
		     "the TTL is above the max-ttl of other voters; raise their max-ttl, or set --ttl");
	} else if (guard->quitting) {
		tell(guard, "stopping when no other lease needs the watchdog; see 'klease list'");
	}

	if (monotonic() < guard->retry_at)
		return;
	guard->retry_at = time_after(RETRY);
	start_recorder(guard);
	if (state == KLEASE_STATE_WAITING && !guard->quitting)
		tell(guard, "waiting for a quorum, or for 'fence_klease --action on'");
	else if (guard->recorded && (state == KLEASE_STATE_IDLE || state == KLEASE_STATE_REFUSED))
		klease_request(guard->lease, guard->name, 0);
}

static void feed(struct guard *guard)
{
	int err = klease_feed(guard->lease);

	/* The guard can no longer rely on the device. Its exit makes the kernel reboot. */
	if (err && err != -ETIME)
		die(EX_OSERR, "%s: %s", guard->watchdog.path, klease_error());
}

static void hold_signals(struct guard *guard)
{
	loop_quit_on(SIGTERM, &guard->quitting);
	loop_quit_on(SIGINT, &guard->quitting);
	loop_quit_on(SIGHUP, &guard->quitting);
	signal(SIGPIPE, SIG_IGN);
}

/* With the settings that the guard would have. */
int guard_test(const struct guard_options *options)
{
	struct klease_conn *conn = klease_connect();
	struct guard guard = { .options = options };
	int last = trial_report(), err = conn ? node_get(conn, &guard.node) : -errno;

	if (last >= 0 && (err || guard.node.armed))
		return last;
	if (err)
		die(exit_status(err), "%s", klease_error());
	prepare(&guard);
	if (!trial_confirmed(guard.node.name))
		return last >= 0 ? last : EXIT_FAILURE;
	hold_signals(&guard);
	sync();
	become_real_time();
	start_device(&guard);
	return trial_run(&guard.watchdog, reach_of(&guard, guard.watchdog.timeout));
}

/* Until SIGTERM, SIGINT or SIGHUP. */
int guard_run(const struct guard_options *options)
{
	struct guard guard = {
		.options = options,
		.recorder = { .exited = recorder_exited, .data = &guard },
	};

	report_without_blocking();
	hold_signals(&guard);
	if (!await_node(&guard))
		return 0;
	prepare(&guard);
	open_lease(&guard);
	become_real_time();
	start_device(&guard);
	arm(&guard);
	describe(&guard);

	while (!guard.quitting || klease_disarm(guard.lease)) {
		feed(&guard);
		review(&guard);
		loop_once(time_after(guard.watchdog.timeout * NSEC_PER_SEC / FEEDINGS_PER_TIMEOUT));
	}
	klease_release(guard.lease);
	watchdog_close(&guard.watchdog);
	return 0;
}
