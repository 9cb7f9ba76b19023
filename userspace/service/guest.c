// SPDX-License-Identifier: GPL-2.0
/*
 * The supervisor watches and kills the main process of a guest through a pidfd. So a daemon that is
 * stopped, dead or restarting neither hides the end of the guest nor counts as a failure.
 */
#include <poll.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "guest.h"

/* A process with a lot of memory takes a while to exit. */
#define EXIT_TIMEOUT (30 * NSEC_PER_SEC)
/* How often a waiting node asks the daemon about the guest, while all is well. */
#define TEST_INTERVAL (30 * NSEC_PER_SEC)

static int take_exit(sd_event_source *source, int fd, uint32_t events, void *unused)
{
	return sd_event_source_set_enabled(source, SD_EVENT_OFF);
}

/* Makes @pid the main process. Its exit wakes the event loop. */
int guest_follow(struct guest *guest, pid_t pid)
{
	int fd = syscall(SYS_pidfd_open, pid, 0);

	if (fd < 0)
		return step_fail(&guest->step, EX_OSERR, "cannot watch process %d: %m", pid);
	loop_remove(&guest->pidfd);
	guest->pidfd = loop_add_input(fd, take_exit, NULL);
	guest->pid = pid;
	return 0;
}

bool guest_is_running(const struct guest *guest)
{
	struct pollfd fd = { .events = POLLIN };

	if (!guest->pidfd)
		return false;
	fd.fd = sd_event_source_get_io_fd(guest->pidfd);
	return poll(&fd, 1, 0) <= 0;
}

static void signal_and_wait(struct guest *guest, int sig, uint64_t timeout)
{
	uint64_t end = time_after(timeout);

	if (guest_is_running(guest))
		syscall(SYS_pidfd_send_signal, sd_event_source_get_io_fd(guest->pidfd), sig, NULL,
			0);
	while (guest_is_running(guest) && monotonic() < end)
		service_wait(guest->step.service, end);
}

static void stop_in_order(struct guest *guest, void (*ask)(struct step *step))
{
	struct step *step = &guest->step;
	uint64_t began = monotonic();
	int status = 0;

	probe_begin(step, ask, NEVER);
	while (!status && guest_is_running(guest))
		status = step_wait(step, step->service->stop_timeout, began, false);
	probe_end(step);
	if (status)
		say("%s: %s", step->service->name, step_note(step, "is stopped by force").for_root);
}

/*
 * Runs @ask in a child, again and again, until the main process has exited or the stop timeout has
 * passed. Then, or at once if @ask is NULL, kills the process. A forced stop is not a failure.
 */
int guest_stop(struct guest *guest, void (*ask)(struct step *step))
{
	if (ask && guest_is_running(guest))
		stop_in_order(guest, ask);
	signal_and_wait(guest, SIGTERM, SHORT_GRACE);
	signal_and_wait(guest, SIGKILL, EXIT_TIMEOUT);
	if (guest_is_running(guest))
		return step_fail(&guest->step, EX_OSERR,
				 "process %d was killed, but has not exited", guest->pid);
	loop_remove(&guest->pidfd);
	return 0;
}

/* Puts a file in memory in the place of @fd. Returns a copy of the old descriptor. */
static int divert(int fd)
{
	int saved = dup(fd), file = memfd_create("output", 0);

	if (saved < 0 || file < 0 || dup2(file, fd) < 0) {
		say("cannot collect the output of a program: %m");
		_exit(EX_OSERR);
	}
	close(file);
	return saved;
}

/* Undoes divert(), and returns what was written meanwhile. The caller frees it. */
static char *collect(int fd, int saved)
{
	struct stat st = {};
	char *text;

	fstat(fd, &st);
	text = allocate(st.st_size + 1);
	if (pread(fd, text, st.st_size, 0) < 0)
		*text = '\0';
	dup2(saved, fd);
	close(saved);
	return text;
}

static void join_lines(char *text)
{
	char *c = text + strlen(text);

	while (c > text && c[-1] == '\n')
		*--c = '\0';
	for (c = text; (c = strchr(c, '\n'));)
		*c = ' ';
}

/*
 * Runs the daemon's client, and waits; only a child may call this. The client's errors become the
 * step's failure. After success, *@output is the client's output, and the caller frees it.
 */
int guest_call(struct step *step, const char *const argv[], char **output)
{
	int out = divert(STDOUT_FILENO), err = divert(STDERR_FILENO), status;
	char *errors, *text;

	setenv("LC_ALL", "C", 1);
	status = child_call(argv);
	errors = collect(STDERR_FILENO, err);
	text = collect(STDOUT_FILENO, out);
	join_lines(errors);
	if (status && *errors)
		step_fail(step, status, "%s", errors);
	else if (status)
		step_fail(step, status, "%s ended with status %d", argv[0], status);
	free(errors);
	if (output && !status)
		*output = text;
	else
		free(text);
	return status;
}

/* Ends a job, whose failure message is what it has printed. */
int guest_report(struct step *step, int status)
{
	if (status)
		say("%s", step->why);
	return status;
}

enum fitness guest_fitness(struct step *step, const struct monitor_ops *ops)
{
	if (!step->monitor)
		monitor_start(step, ops);
	return monitor_fitness(step);
}

/* For a monitor: the daemon's client is too costly to run in each interval. */
int guest_test_seldom(struct step *step, int (*test)(struct step *step))
{
	static uint64_t due;
	int status;

	if (monotonic() < due)
		return 0;
	status = test(step);
	if (!status)
		due = time_after(TEST_INTERVAL);
	return status;
}
