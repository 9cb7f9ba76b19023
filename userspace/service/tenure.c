// SPDX-License-Identifier: GPL-2.0
/*
 * One tenure of a service: start the steps from the top, watch them, stop them from the bottom,
 * release the lease, and remove what is left.
 *
 * While the lease is held and the disks work, each step stops cleanly, so that clients leave first
 * and the last writes land. Otherwise the kernel has shut the gates and killed the processes, and
 * only cleanup is still to run.
 */
#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include "service.h"

#define LOCK_PAUSE (50 * NSEC_PER_MSEC)
/* A process with a lot of memory takes a while to exit. */
#define EXIT_TIMEOUT (10 * NSEC_PER_SEC)
#define STUCK_WRITES \
	"writes are stuck on a disk with no reservation; the lease stays until they end"

/* *@worst becomes the first step that has the returned fitness, unless all are fit. */
enum fitness service_fitness(struct service *service, struct step **worst)
{
	enum fitness result = FIT, fitness;
	struct step *step;

	/* Every step is asked, because the question starts its monitoring. */
	for_each_step(step, service) {
		fitness = step->kind->fit ? step->kind->fit(step) : FIT;
		if (fitness > result) {
			result = fitness;
			*worst = step;
		}
	}
	return result;
}

static bool service_leaves_traces(const struct service *service)
{
	const struct step *step;

	for_each_step(step, service)
		if (step->kind->clear)
			return true;
	return false;
}

/* Disk gate names are machine-wide, and a machine may have a node in each network namespace. */
static uintmax_t lock_scope(const struct service *service)
{
	const struct step *step;

	for_each_step(step, service)
		if (step->kind == &disk_kind)
			return 0;
	return node_number();
}

/* An earlier run on this node may have lost the lease and still be stopping. Returns -errno. */
int service_lock(struct service *service, uint64_t timeout)
{
	uint64_t end = time_after(timeout);
	char *plain, *path;
	int fd;

	/* A reload may add any step to a service that has a file. */
	if (!service->path && !service_leaves_traces(service))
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

/* Unlocks even if a hanging job shares the lock: the steps track that job and its leftovers. */
void service_unlock(struct service *service)
{
	if (service->lock < 0)
		return;
	flock(service->lock, LOCK_UN);
	close(service->lock);
	service->lock = -1;
}

/*
 * Clears every stopped step, even after a failure; the caller holds the lock. Returns a step that cannot
 * run at all, or else the topmost step that could not be cleared.
 */
struct step *service_clear(struct service *service, int *status)
{
	struct step *step, *failed = NULL, *refused = units_prepare(service, status);
	char why[WHY_MAX];
	int result;

	if (refused)
		memcpy(why, refused->why, sizeof(why));
	for_each_step_reverse(step, service) {
		result = step->kind->clear && step->state == STEP_STOPPED ?
				 step->kind->clear(step) :
				 0;
		if (result) {
			failed = step;
			*status = result;
		}
	}
	if (refused)
		step_fail(refused, 0, "%s", why);
	return refused ?: failed;
}

static void record_failure(struct service *service, const struct note *failure)
{
	service->failure = *failure;
	service->failed_at = kl_clock(CLOCK_REALTIME);
	service->failure_count++;
}

/* Every failure is logged, but only the first is recorded as the cause. */
static void report_failure(struct outcome *outcome, struct step *step, int status, const char *what)
{
	struct service *service = step->service;
	const struct note note = step_note(step, what);

	say("%s: %s", service->name, note.for_root);
	if (!outcome->status) {
		outcome->status = status;
		record_failure(service, &note);
	}
}

/* Returns false if the tenure is over. A failure that the end itself causes does not count. */
static bool goes_on(struct service *service, struct outcome *outcome)
{
	struct step *step = service_must_end(service) ? NULL : service_failed_step(service, false);

	if (service_must_end(service))
		return false;
	if (step) {
		outcome->failed = true;
		report_failure(outcome, step, EXIT_LOST, "has failed");
	}
	return !step;
}

static bool start_steps(struct service *service, struct outcome *outcome)
{
	struct step *step;
	int status;

	for_each_step(step, service) {
		if (step->state == STEP_RUNNING)
			continue;
		status = step_check_commands(step);
		if (!status) {
			step->state = STEP_STARTING;
			status = step->kind->start ? step->kind->start(step) : 0;
		}
		if (!status)
			step->state = STEP_RUNNING;
		if (!goes_on(service, outcome))
			return false;
		if (status) {
			outcome->failed = true;
			report_failure(outcome, step, status, "did not start");
			return false;
		}
	}
	return true;
}

static void note_lease(struct service *service, struct outcome *outcome)
{
	if (outcome->state)
		return;
	outcome->state = service_lease_state(service);
	outcome->reason = klease_last_reason(service->lease);
	outcome->flags = klease_last_flags(service->lease);
}

/* The kernel releases the lease once no more writes can reach the disks. */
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

static void stop_step(struct step *step, struct outcome *outcome)
{
	int status;

	step->state = STEP_STOPPING;
	monitor_stop(step);
	if (step->kind != &require_kind)
		probe_end(step);
	if (step->kind->stop && (service_held(step->service) || step->kind->has_processes)) {
		status = step->kind->stop(step);
		outcome->unstopped |= !!status;
		if (status)
			report_failure(outcome, step, EX_OSERR, "did not stop");
	}
	step->state = STEP_STOPPED;
}

/* In a reload, the steps that have a twin keep running. */
static void stop_steps(struct service *service, struct outcome *outcome)
{
	bool processes = true;
	struct step *step;

	for_each_step(step, service)
		processes &= !step->twin || !step->kind->has_processes;
	/* A process under SIGSTOP would not act on the signal to exit. */
	if (!service->done)
		klease_kill(service->lease, SIGCONT);
	for_each_step_reverse(step, service) {
		if (step->state == STEP_STOPPED || step->twin)
			continue;
		if (service_held(service) && service_failed_step(service, true))
			abandon(service, outcome);
		if (processes && !processes_at_or_above(step)) {
			service_end_processes(service, SHORT_GRACE, EXIT_TIMEOUT);
			processes = false;
		}
		stop_step(step, outcome);
	}
	if (processes)
		service_end_processes(service, SHORT_GRACE, EXIT_TIMEOUT);
}

/* The notice is part of the request, and limits the TTL. */
static void retune_lease(struct service *service, bool had_notice)
{
	if (service->ttl && !service->notice && !had_notice &&
	    klease_set_ttl(service->lease, service->ttl))
		say("%s: %s", service->name, klease_error());
	service->rank = service_preference(service);
	klease_set_rank(service->lease, service->paused ? 0 : service->rank);
}

/* Returns false if the tenure is over. */
static bool reload_steps(struct service *service, struct outcome *outcome)
{
	struct service *edited = reload_begin(service);
	bool had_notice = service->notice;
	struct step *step;
	int status;

	if (!edited)
		return true;
	stop_steps(service, outcome);
	if (!reload_apply(service, edited)) {
		outcome->failed = true;
		record_failure(service,
			       &(struct note){ "a reload has failed", "a reload has failed" });
		return false;
	}
	retune_lease(service, had_notice);
	step = service_clear(service, &status);
	if (step)
		report_failure(outcome, step, status, "cannot start");
	outcome->failed = outcome->status;
	if (!outcome->failed && start_steps(service, outcome)) {
		reload_end(service, NULL);
		return true;
	}
	reload_end(service,
		   outcome->failed ? service->failure.for_root : service_must_end(service));
	return false;
}

static void watch_steps(struct service *service, struct outcome *outcome)
{
	struct step *step;

	do {
		state_set(service, service->paused ? SERVICE_PAUSED : SERVICE_RUNNING, "");
		if (!service->reload_digest)
			service_wait(service, NEVER);
		else if (!reload_steps(service, outcome))
			return;
		if (service->state != SERVICE_PAUSED || service->paused)
			continue;
		for_each_step(step, service) {
			monitor_restart(step);
			probe_reset_failures(step);
		}
	} while (goes_on(service, outcome));
}

/* A supervisor that is exiting does not wait for stuck writes; the kernel still does. */
static void await_drain(struct service *service)
{
	uint64_t end = time_after(SHORT_GRACE);

	while (service_lease_state(service) == KLEASE_STATE_RELEASING && monotonic() < end)
		loop_once(end);
	if (service_lease_state(service) != KLEASE_STATE_RELEASING) {
		klease_release(service->lease);
		return;
	}

	state_set(service, SERVICE_STOPPING, STUCK_WRITES);
	if (service->foreground)
		say("%s: %s", service->name, STUCK_WRITES);
	while (!service->foreground && !service->quitting &&
	       service_lease_state(service) == KLEASE_STATE_RELEASING)
		loop_once(NEVER);
}

static void release_lease(struct service *service, struct outcome *outcome)
{
	/* If abandoning takes the machine down, do so only when a step did not stop. */
	bool unclean = service_needs_clean_stop(service) ? outcome->unstopped : outcome->status;
	struct step *step;

	for_each_step(step, service)
		address_lease_drop(step);
	if (service_held(service) && (unclean || service_any_bound(service)))
		abandon(service, outcome);
	note_lease(service, outcome);
	if (service_held(service))
		klease_release(service->lease);
	else
		await_drain(service);
}

static struct note explain_end(struct service *service)
{
	const char *why = service_must_end(service) ?: "the request to stop was withdrawn";
	bool in_trouble = service_lease_state(service) != KLEASE_STATE_HELD;
	struct note note;

	if (in_trouble)
		why = step_reject("%s, as %s", why,
				  explain_reason(klease_last_reason(service->lease)));
	note = plain_note(why);
	if (in_trouble || service->overdue ||
	    (klease_last_flags(service->lease) & KLEASE_STATUS_SIGNALLED))
		record_failure(service, &note);
	return note;
}

static void run_steps(struct service *service, struct outcome *outcome)
{
	uint64_t failures = service->failure_count;
	struct note why;
	char token[24];

	snprintf(token, sizeof(token), "%" PRIu64, service->token);
	setenv("KLEASE_TOKEN", token, 1);
	state_set(service, SERVICE_STARTING, step_reject("token %s", token));
	if (start_steps(service, outcome) && goes_on(service, outcome)) {
		service->failing = false;
		history_add(service, "started", &(struct note){}, service->lost_at);
		watch_steps(service, outcome);
	}

	service->forced_until = 0;
	why = outcome->failed ? service->failure : explain_end(service);
	service->paused = false;
	service->failing = outcome->failed;
	history_add(service, service->failure_count > failures ? "failed" : "stopped", &why, 0);
	state_set_note(service, SERVICE_STOPPING, &why);
	stop_steps(service, outcome);
}

/* The caller holds the lease and the lock, and this function releases both. */
struct outcome service_run(struct service *service)
{
	struct outcome outcome = {};
	struct step *step;
	int status;

	service->token = klease_last_token(service->lease);
	service->done = false;
	service->overdue = false;
	step = service_clear(service, &status);
	if (step) {
		outcome.failed = true;
		report_failure(&outcome, step, status, "cannot start");
		service->failing = true;
		history_add(service, "failed", &service->failure, 0);
	} else {
		run_steps(service, &outcome);
	}
	release_lease(service, &outcome);
	klease_disconnect(service->conn);
	service->conn = NULL;

	if (!step) {
		step = service_clear(service, &status);
		outcome.cleared = !step;
		if (step && service->foreground)
			report_failure(&outcome, step, status, "was not cleaned up");
	}
	service_unlock(service);
	return outcome;
}
