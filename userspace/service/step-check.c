// SPDX-License-Identifier: GPL-2.0
/*
 * check = SHELL, and the setting require = SHELL, which is a check that also runs while
 * the service does not. Neither is bound to the lease.
 */
#include "service.h"

static const char *check_parse(struct service *service, char *text)
{
	step_add(service, &check_kind, sizeof(struct step), text);
	return NULL;
}

static void check_exec(struct step *step)
{
	step_enter_directory(step);
	step_exec_shell(step, step->subject, step->service->user);
}

static int check_start(struct step *step)
{
	uint64_t began = monotonic();
	int status = 0;

	probe_begin(step, check_exec);
	while (!status && probe_pending(step))
		status = step_wait(step, step->service->start_timeout, began, false);
	return status ? step_fail(step, status, "%s; %s", step->why, probe_pending(step)) : 0;
}

const struct step_kind check_kind = {
	.name = "check",
	.takes_shell = true,
	.parse = check_parse,
	.start = check_start,
	.watch = probe_verdict,
	.clear = job_check_user,
};

static const char *require_parse(struct service *service, char *text)
{
	step_add(service, &require_kind, sizeof(struct step), text);
	return NULL;
}

static void require_exec(struct step *step)
{
	step_exec_shell(step, step->subject, NULL);
}

static const char *require_fit(struct step *step)
{
	if (!step->probe)
		probe_begin(step, require_exec);
	return probe_pending(step) ?: probe_verdict(step);
}

const struct step_kind require_kind = {
	.name = "require",
	.takes_shell = true,
	.parse = require_parse,
	.fit = require_fit,
	.watch = probe_verdict,
};
