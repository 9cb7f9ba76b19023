// SPDX-License-Identifier: GPL-2.0
/* What a job prints when it fails becomes the why of its step. */
#include <fcntl.h>
#include <pwd.h>
#include <sys/mman.h>
#include <unistd.h>

#include "service.h"

#define OWN_PREFIX "klease: "
#define OUTPUT_MAX (1 << 20)

/* Unlike a pipe, it holds no writer up. It is sealed, so that no writer can fill the memory. */
int output_open(void)
{
	int fd = memfd_create("klease-output", MFD_CLOEXEC | MFD_ALLOW_SEALING);

	if (fd >= 0 && !ftruncate(fd, OUTPUT_MAX))
		fcntl(fd, F_ADD_SEALS, F_SEAL_GROW);
	return fd;
}

/* The end of what was written, on one line. */
void output_summarise(int fd, char *text, size_t size)
{
	off_t end = lseek(fd, 0, SEEK_CUR), from = end < WHY_MAX / 2 ? 0 : end - WHY_MAX / 2;
	char tail[WHY_MAX / 2 + 1] = "", *rest = tail, *line;
	size_t len = 0;

	*text = '\0';
	if (end <= 0 || pread(fd, tail, end - from, from) < 0)
		return;
	if (from && strchr(tail, '\n') < tail + strlen(tail) - 1)
		strsep(&rest, "\n");
	for (rest = rest ?: tail; len < size && (line = strsep(&rest, "\n"));) {
		line += strspn(line, " \t");
		if (!strncmp(line, OWN_PREFIX, strlen(OWN_PREFIX)))
			line += strlen(OWN_PREFIX);
		if (*line)
			len += snprintf(text + len, size - len, "%s%s", len ? "; " : "", line);
	}
}

static void output_pass_on(int fd)
{
	off_t end = lseek(fd, 0, SEEK_CUR), at = 0;
	char buffer[BUFSIZ];
	ssize_t len;

	for (; at < end; at += len) {
		len = pread(fd, buffer, end - at < BUFSIZ ? end - at : BUFSIZ, at);
		if (len <= 0 || write(STDERR_FILENO, buffer, len) != len)
			return;
	}
}

/* It keeps the lock, so that no later supervisor starts while it is still at work. */
static __noreturn void job_become(struct step *step, int (*fn)(struct step *step), int output)
{
	child_leave_session();
	child_follow_parent();
	if (output >= 0) {
		dup2(output, STDOUT_FILENO);
		dup2(output, STDERR_FILENO);
		child_keep_only(&step->service->lock, 1);
	}
	_exit(fn(step));
}

static int job_await(struct step *step, int (*fn)(struct step *step), uint64_t limit, int output)
{
	uint64_t began = monotonic();
	int status = 0;
	pid_t pid;

	/* One that was killed is gone in a moment, unless it waits for a disk. */
	while (step->job.pid && monotonic() < began + SHORT_GRACE)
		loop_once(began + SHORT_GRACE);
	if (step->job.pid)
		return step_fail(step, EX_OSERR, "process %d still hangs on it", step->job.pid);

	pid = child_fork(&step->job);
	if (pid < 0)
		return step_fail(step, EX_OSERR, "cannot fork: %m");
	if (!pid)
		job_become(step, fn, output);

	while (step->job.pid && !status)
		status = step_wait(step, limit, began, false);
	if (status) {
		kill(pid, SIGKILL);
		kill(-pid, SIGKILL);
		return status;
	}

	status = step->job.status;
	output_summarise(output, step->why, sizeof(step->why));
	if (!status)
		output_pass_on(output);
	else if (!*step->why)
		step_fail(step, status, "it ended with status %d", status);
	return status;
}

/* Returns the status of @fn. Of the supervisor's descriptors, that has none. */
int job_run(struct step *step, int (*fn)(struct step *step), uint64_t limit)
{
	int output = output_open(), status;

	if (output < 0)
		return step_fail(step, EX_OSERR, "cannot keep its output: %m");
	status = job_await(step, fn, limit, output);
	close(output);
	return status;
}

/* For a function that starts a daemon: it has our output and our descriptors, until it execs. */
int job_run_aloud(struct step *step, int (*fn)(struct step *step), uint64_t limit)
{
	return job_await(step, fn, limit, -1);
}

static int look_up_user(struct step *step)
{
	if (getpwnam(step->service->user))
		return 0;
	say("there is no user '%s'", step->service->user);
	return EX_CONFIG;
}

/* A name service may hang, and a user may appear later. */
int job_check_user(struct step *step)
{
	return step->service->user ? job_run(step, look_up_user, CLEAR_TIMEOUT) : 0;
}
