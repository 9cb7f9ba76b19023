// SPDX-License-Identifier: GPL-2.0
/* command = SHELL */
#include <unistd.h>

#include "service/service.h"

struct command_step {
	struct step step;
	struct child main;
	pid_t group;
	char ending[64];
};

static struct command_step *command_of(struct step *step)
{
	return (struct command_step *)step;
}

static const char *command_parse(struct service *service, char *text)
{
	struct step *step = step_add(service, &command_kind, sizeof(struct command_step), text);

	step->commands = text;
	return NULL;
}

/* Waits until the child is bound and closes the pipe, so that no later step starts first. */
static int command_start(struct step *step)
{
	struct command_step *command = command_of(step);
	int bound[2];
	char none;

	if (pipe(bound))
		return step_fail(step, EX_OSERR, "pipe: %m");
	command->group = child_fork(&command->main);
	if (!command->group) {
		child_leave_session();
		step_bind_child(step);
		child_keep_only(NULL, 0);
		step_enter_directory(step);
		exec_shell(step->subject, step->service->user);
	}
	step_fail(step, 0, "cannot fork: %m");
	close(bound[1]);
	TEMP_FAILURE_RETRY(read(bound[0], &none, sizeof(none)));
	close(bound[0]);
	return command->group < 0 ? EX_OSERR : 0;
}

static const char *command_watch(struct step *step)
{
	struct command_step *command = command_of(step);

	if (command->main.pid)
		return NULL;
	snprintf(command->ending, sizeof(command->ending), "the command exited with status %d",
		 command->main.status);
	return command->ending;
}

static int end_group(struct step *step, int sig, uint64_t limit)
{
	pid_t group = command_of(step)->group;
	uint64_t began = monotonic();
	int status = 0;

	kill(-group, sig);
	kill(-group, SIGCONT);
	while (!status && !kill(-group, 0))
		status = step_wait(step, limit, began, true);
	return status;
}

/* Descendants outside the process group are stopped after the last step with processes. */
static int command_stop(struct step *step)
{
	struct command_step *command = command_of(step);
	bool exited = !command->main.pid;
	int status;

	if (command->group <= 0)
		return 0;
	status = end_group(step, SIGTERM, exited ? SHORT_GRACE : step->service->stop_timeout);
	if (status) {
		char why[WHY_MAX];

		memcpy(why, step->why, sizeof(why));
		end_group(step, SIGKILL, SHORT_GRACE);
		step_fail(step, status, "%s, and was killed", why);
	}
	command->group = 0;
	return exited ? 0 : status;
}

const struct step_kind command_kind = {
	.name = "command",
	.fence = FENCE_KILL,
	.has_processes = true,
	.takes_shell = true,
	.parse = command_parse,
	.start = command_start,
	.watch = command_watch,
	.stop = command_stop,
	.clear = job_check_user,
};
