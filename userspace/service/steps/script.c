// SPDX-License-Identifier: GPL-2.0
/*
 * start = SHELL runs once on the way up, and stop = SHELL once on the way down.
 *
 * A stop command is owed from when its step is reached, or the start command just above it, until
 * it has succeeded. A file in RUN_DIR says so, for a supervisor that follows one that was killed.
 */
#include <unistd.h>

#include "service/service.h"

static const char *start_parse(struct service *service, char *text)
{
	struct step *step = step_add(service, &start_kind, sizeof(*step), text);

	step->unfenced = "klease cannot undo what a start command has done";
	return NULL;
}

static const char *stop_parse(struct service *service, char *text)
{
	step_add(service, &stop_kind, sizeof(struct step), text);
	return NULL;
}

/* The caller frees it. */
static char *debt_name(const struct step *step)
{
	char *plain = plain_name(step->service->name);
	char *name = compose("%ju.%s.stop-%u", node_number(), plain, step->number);

	free(plain);
	return name;
}

static int owe_stop(struct step *step)
{
	char *name = debt_name(step);
	int fd = run_open(name);

	free(name);
	return fd < 0 || close(fd) ? step_fail(step, EX_OSERR, RUN_DIR ": %m") : 0;
}

static int run_unbound(struct step *step)
{
	step_enter_directory(step);
	exec_shell(step->subject, step->service->user);
}

static int run_bound(struct step *step)
{
	step_bind_child(step);
	return run_unbound(step);
}

static int start_start(struct step *step)
{
	struct step *stop = step->after;

	if (stop && stop->kind == &stop_kind) {
		if (owe_stop(stop))
			return step_fail(step, EX_OSERR, "%s", stop->why);
		stop->state = STEP_STARTING;
	}
	return job_run_aloud(step, run_bound, step->service->start_timeout);
}

static int stop_stop(struct step *step)
{
	char *name = debt_name(step), *path = compose(RUN_DIR "/%s", name);
	int status = 0;

	if (!access(path, F_OK))
		status = job_run_agent(step, run_unbound, step->service->stop_timeout);
	if (!status)
		unlink(path);
	free(path);
	free(name);
	return status;
}

const struct step_kind start_kind = {
	.name = "start",
	.has_processes = true,
	.takes_shell = true,
	.parse = start_parse,
	.start = start_start,
	.clear = job_check_user,
};

const struct step_kind stop_kind = {
	.name = "stop",
	.fence = FENCE_NOT_NEEDED,
	.has_processes = true,
	.takes_shell = true,
	.quotes_output = true,
	.parse = stop_parse,
	.start = owe_stop,
	.stop = stop_stop,
	.clear = stop_stop,
};
