// SPDX-License-Identifier: GPL-2.0
/*
 * One tenure of a service: start the steps from the top, watch them, stop them from the
 * bottom, let the lease go, and clear away what is left.
 *
 * While the lease is held and the disks work, each step stops in good order, so that
 * clients leave first and the last writes land. Otherwise the kernel has shut the gates
 * and killed the processes, and only cleanup is still to run.
 */
#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include "service.h"

#define LOCK_PAUSE (50 * NSEC_PER_MSEC)
/* A process with much memory takes its time to exit. */
#define EXIT_PATIENCE (10 * NSEC_PER_SEC)
#define STUCK_WRITES \
	"writes are stuck on a disk with no reservation; the lease stays until they end"

struct step *service_unfit_step(struct service *service)
{
	struct step *step, *unfit = NULL;
	const char *why;

	/* All are asked, for that sets their watches going. */
	for_each_step(step, service) {
		why = step->kind->fit ? step->kind->fit(step) : NULL;
		if (why && (!unfit || !strcmp(unfit->why, NOT_YET_KNOWN))) {
			unfit = step;
			step_fail(step, 0, "%s", why);
		}
	}
	return unfit;
}

static bool service_leaves_traces(const struct service *service)
{
	const struct step *step;

	for_each_step(step, service)
		if (step->kind->clear)
			return true;
	return false;
}

/* The names of gates are the machine's, which may have a node in each network namespace. */
static uintmax_t lock_scope(const struct service *service)
{
	const struct step *step;

	for_each_step(step, service)
		if (step->kind == &disk_kind)
			return 0;
	return node_number();
}

/* An earlier run on this node may have lost the lease and still be stopping. Returns -errno. */
int service_lock(struct service *service, uint64_t patience)
{
	uint64_t end = time_after(patience);
	char *plain, *path;
	int fd;

	if (!service_leaves_traces(service))
		return 0;
	plain = plain_name(service->name);
	path = compose(RUN_PARENT "/klease-%s.%ju.lock", plain, lock_scope(service));
	fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
	free(plain);
	free(path);
	if (fd < 0)
		return -errno;

	while (flock(fd, LOCK_EX | LOCK_NB)) {
		if (monotonic() >= end || service->quitting) {
			close(fd);
			return -EBUSY;
		}
		loop_once(time_after(LOCK_PAUSE));
	}
	service->lock = fd;
	return 0;
}

/* Also for a job that hangs: the steps know of that, and of what it has left. */
void service_unlock(struct service *service)
{
	if (service->lock < 0)
		return;
	flock(service->lock, LOCK_UN);
	close(service->lock);
	service->lock = -1;
}

/* Under the lock. It goes on after a failure, and returns the step nearest the top that had one. */
struct step *service_clear(struct service *service, int *status)
{
	struct step *step, *failed = NULL;
	int result;

	for_each_step_reverse(step, service) {
		result = step->kind->clear ? step->kind->clear(step) : 0;
		if (result) {
			failed = step;
			*status = result;
		}
	}
	return failed;
}

static void set_step_state(struct step *step, enum step_state state)
{
	step->state = state;
	state_publish(step->service);
}

static void record_failure(struct service *service, const char *failure)
{
	snprintf(service->failure, sizeof(service->failure), "%s", failure);
	service->failed_at = kl_clock(CLOCK_REALTIME);
	service->failure_count++;
}

/* The first is the cause, and the others are only told. */
static void blame(struct outcome *outcome, struct step *step, int status, const char *what)
{
	struct service *service = step->service;
	char *text = compose("%s %s %s: %s", step->kind->name, step->subject, what, step->why);

	say("%s: %s", service->name, text);
	if (!outcome->status) {
		outcome->status = status;
		record_failure(service, text);
	}
	free(text);
}

/* False if the tenure is over. What fails because it is over is not to blame. */
static bool goes_on(struct service *service, struct outcome *outcome)
{
	struct step *step = service_must_end(service) ? NULL : service_failed_step(service, false);

	if (service_must_end(service))
		return false;
	if (step) {
		outcome->failed = true;
		blame(outcome, step, EXIT_LOST, "has failed");
	}
	return !step;
}

static bool start_steps(struct service *service, struct outcome *outcome)
{
	struct step *step;
	int status;

	for_each_step(step, service) {
		set_step_state(step, STEP_STARTING);
		status = step->kind->start ? step->kind->start(step) : 0;
		if (!status)
			set_step_state(step, STEP_RUNNING);
		if (!goes_on(service, outcome))
			return false;
		if (status) {
			outcome->failed = true;
			blame(outcome, step, status, "did not start");
			return false;
		}
	}
	return true;
}

static void watch_steps(struct service *service, struct outcome *outcome)
{
	struct step *step;

	do {
		state_set(service, service->paused ? SERVICE_PAUSED : SERVICE_RUNNING, "%s", "");
		loop_once(NEVER);
		if (service->state != SERVICE_PAUSED || service->paused)
			continue;
		for_each_step(step, service) {
			sentry_renew(step);
			probe_forgive(step);
		}
	} while (goes_on(service, outcome));
}

static void note_lease(struct service *service, struct outcome *outcome)
{
	if (outcome->state)
		return;
	outcome->state = service_lease_state(service);
	outcome->reason = klease_last_reason(service->lease);
	outcome->flags = klease_last_flags(service->lease);
}

/* The kernel lets the lease go when no write can land any more. */
static void abandon(struct service *service, struct outcome *outcome)
{
	struct step *step;

	for_each_step(step, service)
		if (step->kind->cut_off)
			step->kind->cut_off(step);
	service_end_processes(service, SHORT_GRACE, SHORT_GRACE);
	note_lease(service, outcome);
	klease_abandon(service->lease);
}

static bool processes_at_or_above(const struct step *step)
{
	while (step && !step->kind->has_processes)
		step = step->before;
	return step;
}

static void stop_steps(struct service *service, struct outcome *outcome)
{
	bool processes = true;
	struct step *step;
	int status;

	/* One that is stopped would not hear that it is to end. */
	if (!service->done)
		klease_kill(service->lease, SIGCONT);
	for_each_step_reverse(step, service) {
		if (step->state == STEP_STOPPED)
			continue;
		if (service_held(service) && service_failed_step(service, true))
			abandon(service, outcome);
		if (processes && !processes_at_or_above(step)) {
			service_end_processes(service, SHORT_GRACE, EXIT_PATIENCE);
			processes = false;
		}

		set_step_state(step, STEP_STOPPING);
		sentry_recall(step);
		if (step->kind != &require_kind)
			probe_end(step);
		if (step->kind->stop && (service_held(service) || step->kind->has_processes)) {
			status = step->kind->stop(step);
			outcome->unstopped |= !!status;
			if (status)
				blame(outcome, step, EX_OSERR, "did not stop");
		}
		set_step_state(step, STEP_STOPPED);
	}
	if (processes)
		service_end_processes(service, SHORT_GRACE, EXIT_PATIENCE);
}

/* A supervisor that has to go leaves the rest of this to the kernel. */
static void await_drain(struct service *service)
{
	uint64_t end = time_after(SHORT_GRACE);

	while (service_lease_state(service) == KLEASE_STATE_RELEASING && monotonic() < end)
		loop_once(end);
	if (service_lease_state(service) != KLEASE_STATE_RELEASING) {
		klease_release(service->lease);
		return;
	}

	state_set(service, SERVICE_STOPPING, "%s", STUCK_WRITES);
	if (service->foreground)
		say("%s: %s", service->name, STUCK_WRITES);
	while (!service->foreground && !service->quitting &&
	       service_lease_state(service) == KLEASE_STATE_RELEASING)
		loop_once(NEVER);
}

static void let_go(struct service *service, struct outcome *outcome)
{
	/* Under a watchdog that is a reset, which a failure with a good stop does not call for. */
	bool unclean = service->on_loss == KLEASE_POLICY_WATCHDOG ? outcome->unstopped :
								    outcome->status;

	if (service_held(service) && (unclean || service_any_bound(service)))
		abandon(service, outcome);
	note_lease(service, outcome);
	if (service_held(service))
		klease_release(service->lease);
	else
		await_drain(service);
}

static void run_steps(struct service *service, struct outcome *outcome)
{
	const char *why;
	char token[24];

	snprintf(token, sizeof(token), "%" PRIu64, service->token);
	setenv("KLEASE_TOKEN", token, 1);
	state_set(service, SERVICE_STARTING, "token %s", token);
	if (start_steps(service, outcome) && goes_on(service, outcome))
		watch_steps(service, outcome);

	why = outcome->failed ? service->failure : service_must_end(service);
	if (!outcome->failed && service_lease_state(service) != KLEASE_STATE_HELD)
		why = step_reject("%s, as %s", why,
				  explain_reason(klease_last_reason(service->lease)));
	if (!outcome->failed && (service_lease_state(service) != KLEASE_STATE_HELD ||
				 (klease_last_flags(service->lease) & KLEASE_STATUS_SIGNALLED)))
		record_failure(service, why);
	service->paused = false;
	state_set(service, SERVICE_STOPPING, "%s", why);
	stop_steps(service, outcome);
}

/* With the lease held and the lock taken. It gives up both. */
struct outcome service_run(struct service *service)
{
	struct outcome outcome = {};
	struct step *step;
	int status;

	service->token = klease_last_token(service->lease);
	service->done = false;
	step = service_clear(service, &status);
	if (step) {
		outcome.failed = true;
		blame(&outcome, step, status, "cannot start");
	} else {
		run_steps(service, &outcome);
	}
	let_go(service, &outcome);

	if (!step) {
		step = service_clear(service, &status);
		outcome.cleared = !step;
		if (step && service->foreground)
			blame(&outcome, step, status, "is not cleared away");
	}
	service_unlock(service);
	return outcome;
}
