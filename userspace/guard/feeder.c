// SPDX-License-Identifier: GPL-2.0
/*
 * The guard itself. The kernel decides whether the watchdog may be fed; this process shows,
 * by asking, that the machine still runs programs. Any exit but the orderly one is a reset.
 */
#include <sched.h>
#include <sys/mman.h>
#include <sys/signalfd.h>
#include <sys/utsname.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "guard.h"

#define TIMEOUT_DEFAULT_MAX 5
/* Intel's TCO timer, the commonest, counts in steps of this. */
#define TIMER_STEP (600 * NSEC_PER_MSEC)
#define REACH_GRID (10 * NSEC_PER_MSEC)
#define FEEDINGS_PER_TIMEOUT 10
#define RETRY NSEC_PER_SEC

struct guard {
	const struct guard_options *options;
	struct node node;
	struct watchdog watchdog;
	struct klease *lease;
	char *name;
	struct child recorder;
	uint64_t retry_at;
	const char *state; /* as last told */
	bool recorded; /* this node is among the records */
	bool ready;
	bool quitting;
};

/* The longest that a device with that timeout takes to reset the machine. */
static uint64_t reach_of(const struct guard *guard, int timeout)
{
	uint64_t nominal = timeout * NSEC_PER_SEC, tolerance = guard->options->tolerance;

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

static int wanted_timeout(const struct guard *guard)
{
	int timeout = TIMEOUT_DEFAULT_MAX;

	while (timeout > 1 && least_ttl(guard, timeout) > longest_ttl(guard))
		timeout--;
	return guard->options->timeout ?: timeout;
}

/* Why the TTL will not do for a device with that timeout, or NULL. */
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
	sd_notifyf(false, "STATUS=%s", state);
}

static int take_signals(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct guard *guard = data;
	struct signalfd_siginfo info;

	while (read(fd, &info, sizeof(info)) > 0)
		guard->quitting = true;
	return 0;
}

/* False if it is told to stop first. */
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

	if (guard->options->ttl > guard->node.max_ttl)
		die(EX_USAGE, "--ttl is above the max-ttl of the cluster, %s",
		    format_duration(guard->node.max_ttl).s);
	problem = ttl_problem(guard, wanted_timeout(guard));
	if (problem)
		die(EX_CONFIG, "%s", problem);
	if (guard->node.armed)
		die(EXIT_NOT_HELD, "a guard is already running on this machine");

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
 * corosync takes the highest, and while it is busy nothing lower runs on its CPU. But under
 * PREEMPT_RT the highest is for klease_signal alone, which must kill in time.
 */
static int choose_priority(void)
{
	int highest = sched_get_priority_max(SCHED_FIFO);
	struct utsname kernel;

	return uname(&kernel) || strstr(kernel.version, "PREEMPT_RT") ? highest - 1 : highest;
}

static void arm(struct guard *guard)
{
	const struct sched_param priority = { .sched_priority = choose_priority() };
	struct watchdog *watchdog = &guard->watchdog;
	const char *problem;
	int err;

	if (mlockall(MCL_CURRENT | MCL_FUTURE) ||
	    sched_setscheduler(0, SCHED_FIFO | SCHED_RESET_ON_FORK, &priority))
		say("warning: no real-time priority (%m), so a busy machine may be reset");

	watchdog_open(watchdog, guard->options->device);
	problem = watchdog_set_up(watchdog, wanted_timeout(guard));
	if (!problem)
		problem = ttl_problem(guard, watchdog->timeout);
	if (problem)
		give_up(guard, EX_CONFIG, problem);
	err = klease_arm(guard->lease, watchdog->fd, reach_of(guard, watchdog->timeout));
	if (err)
		give_up(guard, exit_status(err), klease_error());
}

static void describe(const struct guard *guard)
{
	const struct watchdog *watchdog = &guard->watchdog;

	say("%s (%s) has a timeout of %ds; the TTL is %s", watchdog->path, watchdog->identity,
	    watchdog->timeout,
	    format_duration(guard->options->ttl ?: least_ttl(guard, watchdog->timeout)).s);
	if (watchdog_is_soft(watchdog->identity))
		say("warning: softdog is a timer of the kernel, and cannot reset one that hangs");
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

/* The lease is never lost while this runs, for that is a reset. */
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
		     "the TTL is above the max-ttl of other voters; raise that, or set --ttl");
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

	/* It can no longer vouch for the device, and its exit has the kernel reboot. */
	if (err && err != -ETIME)
		die(EX_OSERR, "%s: %s", guard->watchdog.path, klease_error());
}

/* Until SIGTERM, SIGINT or SIGHUP. */
int guard_run(const struct guard_options *options)
{
	struct guard guard = {
		.options = options,
		.recorder = { .exited = recorder_exited, .data = &guard },
	};
	sigset_t set;

	sigemptyset(&set);
	sigaddset(&set, SIGTERM);
	sigaddset(&set, SIGINT);
	if (signal(SIGHUP, SIG_IGN) != SIG_IGN)
		sigaddset(&set, SIGHUP);
	loop_add_signals(&set, take_signals, &guard);
	if (!await_node(&guard))
		return 0;
	prepare(&guard);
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
