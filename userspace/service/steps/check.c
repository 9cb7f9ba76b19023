// SPDX-License-Identifier: GPL-2.0
/*
 * check = SHELL, and the setting require = SHELL, which is a check that also runs while
 * the service does not. Neither is bound to the lease.
 */
#include "service/service.h"

static const char *check_parse(struct service *service, char *text)
{
	step_add(service, &check_kind, sizeof(struct step), text);
	return NULL;
}

static void check_exec(struct step *step)
{
	step_enter_directory(step);
	exec_shell(step->subject, step->service->user);
}

/* Waits for the check to pass. Meanwhile, the service's state shows each failure. */
static int check_start(struct step *step)
{
	struct service *service = step->service;
	struct note before = service->reason, note;
	char why[WHY_MAX] = "its first run has not finished";
	uint64_t began = monotonic();
	enum fitness fitness;
	int status = 0;

	probe_begin(step, check_exec, 0);
	while (!status && (fitness = probe_fitness(step)) != FIT) {
		if (fitness == UNFIT) {
			memcpy(why, step->why, sizeof(why));
			note = step_note(step, "has not passed yet");
			state_set_note(service, service->state, &note);
		}
		status = step_wait(step, service->start_timeout, began, false);
	}
	if (status)
		return step_fail(step, status, "%s; %s", step->why, why);
	state_set_note(service, service->state, &before);
	return 0;
}

const struct step_kind check_kind = {
	.name = "check",
	.fence = FENCE_NOT_NEEDED,
	.takes_shell = true,
	.quotes_output = true,
	.independent = true,
	.parse = check_parse,
	.start = check_start,
	.watch = probe_problem,
	.clear = job_check_user,
};

static const char *require_parse(struct service *service, char *text)
{
	step_add(service, &require_kind, sizeof(struct step), text);
	return NULL;
}

static void require_exec(struct step *step)
{
	exec_shell(step->subject, NULL);
}

static enum fitness require_fit(struct step *step)
{
	if (!step->probe)
		probe_begin(step, require_exec, 0);
	return probe_fitness(step);
}

const struct step_kind require_kind = {
	.name = "require",
	.fence = FENCE_NOT_NEEDED,
	.takes_shell = true,
	.quotes_output = true,
	.independent = true,
	.parse = require_parse,
	.fit = require_fit,
	.watch = probe_problem,
};
