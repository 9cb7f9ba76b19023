// SPDX-License-Identifier: GPL-2.0
#include "service.h"

/* Polling is needed, because only the exit of a child causes an event. */
#define POLL_INTERVAL (20 * NSEC_PER_MSEC)

/* Handles one event or request, unless @until comes first. */
void service_wait(struct service *service, uint64_t until)
{
	if (!control_admit(service))
		loop_once(until);
}

/*
 * Waits for an event; with @poll, only briefly. Fails once @limit has passed since @began, or when
 * there is no longer any point in the step's start or stop.
 */
int step_wait(struct step *step, uint64_t limit, uint64_t began, bool poll)
{
	uint64_t end = limit == NEVER ? NEVER : began + limit, now = monotonic();
	struct service *service = step->service;

	if (step->state == STEP_STARTING &&
	    (service_must_end(service) || service_failed_step(service, false)))
		return step_fail(step, EXIT_LOST, "its start was cancelled");
	if (step->state == STEP_STOPPING && service_held(service) &&
	    service_failed_step(service, true))
		return step_fail(step, EX_OSERR, "a disk of the service has failed");
	if (now >= end)
		return step_fail(step, EX_OSERR, "the step took longer than %s",
				 format_duration(limit).s);
	service_wait(service, poll && now + POLL_INTERVAL < end ? now + POLL_INTERVAL : end);
	return 0;
}

static bool await_no_processes(struct service *service, uint64_t timeout, int sig)
{
	uint64_t end = time_after(timeout);

	while (service_any_bound(service)) {
		if (monotonic() >= end)
			return false;
		if (sig)
			klease_kill(service->lease, sig);
		loop_once(time_after(POLL_INTERVAL));
	}
	return true;
}

/* Ends all bound processes. Returns false if some remain @timeout after SIGKILL. */
bool service_end_processes(struct service *service, uint64_t grace, uint64_t timeout)
{
	if (!service_any_bound(service))
		return true;
	klease_kill(service->lease, SIGTERM);
	klease_kill(service->lease, SIGCONT);
	return await_no_processes(service, grace, 0) ||
	       await_no_processes(service, timeout, SIGKILL);
}
