// SPDX-License-Identifier: GPL-2.0
/*
 * A monitor tests its step once in each interval, and reports each change of the result. During
 * each test, the monitor arms a timer that the supervisor watches. The supervisor therefore notices
 * a test that hangs, and is not woken by a test that finds no change.
 */
#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "service.h"

enum {
	REPORT_FD = STDERR_FILENO + 1,
	TIMER_FD,
};

struct monitor {
	struct step *step;
	const struct monitor_ops *ops;
	struct child child;
	sd_event_source *reports, *timer, *restart;
	bool reported;
	char problem[WHY_MAX]; /* empty if all is well */
};

/* How long I/O may hang before the step fails. */
uint64_t monitor_hang_timeout(const struct service *service)
{
	return service->failures * service->check_timeout;
}

/* Returns true if the previous timer had expired. */
static bool set_timer(uint64_t delay)
{
	struct itimerspec time = { .it_value = { delay / NSEC_PER_SEC, delay % NSEC_PER_SEC } };
	struct itimerspec left = {};

	timerfd_settime(TIMER_FD, 0, &time, &left);
	return !left.it_value.tv_sec && !left.it_value.tv_nsec;
}

static void await_next_test(const struct monitor *monitor, int alarm, bool well)
{
	struct pollfd fd = { alarm, monitor->ops->alarm_events, 0 };
	uint64_t end = time_after(monitor->step->service->interval), now;

	while ((now = monotonic()) < end)
		if (poll(&fd, 1, (end - now) / NSEC_PER_MSEC + 1) > 0 &&
		    (!monitor->ops->alarmed || monitor->ops->alarmed(alarm, well)))
			return;
}

static __noreturn void run_monitor(struct monitor *monitor, int reports, int timer)
{
	const int kept[] = { reports, timer };
	struct step *step = monitor->step;
	char last_report[WHY_MAX] = "?";
	int alarm, status;

	child_leave_session();
	child_follow_parent();
	dup2(STDIN_FILENO, STDOUT_FILENO);
	dup2(STDIN_FILENO, STDERR_FILENO);
	child_keep_only(kept, ARRAY_SIZE(kept));
	alarm = monitor->ops->open_alarm ? monitor->ops->open_alarm() : -1;

	for (;;) {
		set_timer(monitor_hang_timeout(step->service));
		status = monitor->ops->test(step);
		if (!status)
			*step->why = '\0';
		if (set_timer(0) || strcmp(last_report, step->why))
			send(REPORT_FD, step->why, strlen(step->why) + 1, MSG_NOSIGNAL);
		memcpy(last_report, step->why, sizeof(last_report));
		await_next_test(monitor, alarm, !status);
	}
}

static int take_report(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct monitor *monitor = data;
	ssize_t len = recv(fd, monitor->problem, sizeof(monitor->problem), MSG_DONTWAIT);

	monitor->reported |= len > 0;
	if (!len)
		sd_event_source_set_enabled(source, SD_EVENT_OFF);
	return 0;
}

static int take_hang(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct monitor *monitor = data;
	uint64_t count;

	if (read(fd, &count, sizeof(count)) > 0)
		snprintf(monitor->problem, sizeof(monitor->problem), "I/O has hung for %s",
			 format_duration(monitor_hang_timeout(monitor->step->service)).s);
	return 0;
}

/* A monitor that was killed, or could not be forked, is restarted after one interval. */
static void await_restart(void *data)
{
	struct monitor *monitor = data;

	loop_set_timer(monitor->restart, time_after(monitor->step->service->interval));
}

static int spawn(sd_event_source *source, uint64_t usec, void *data)
{
	int timer = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK), pair[2] = { -1 };
	struct monitor *monitor = data;
	pid_t pid;

	loop_remove(&monitor->reports);
	loop_remove(&monitor->timer);
	monitor->timer = loop_add_input(timer, take_hang, monitor);
	socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair);
	monitor->reports = loop_add_input(pair[0], take_report, monitor);

	pid = child_fork(&monitor->child);
	if (!pid)
		run_monitor(monitor, pair[1], timer);
	close(pair[1]);
	if (pid < 0)
		await_restart(monitor);
	return 0;
}

/* The monitor gets a snapshot of the step. A started step is healthy until a test fails. */
void monitor_start(struct step *step, const struct monitor_ops *ops)
{
	struct monitor *monitor = allocate(sizeof(*monitor));

	monitor_stop(step);
	step->monitor = monitor;
	monitor->step = step;
	monitor->ops = ops;
	monitor->child = (struct child){ .exited = await_restart, .data = monitor };
	monitor->restart = loop_add_timer(spawn, monitor);
	monitor->reported = step->state != STEP_STOPPED;
	spawn(NULL, 0, monitor);
}

/* Replaces the monitor with a new one, which remembers no earlier results. */
void monitor_restart(struct step *step)
{
	if (step->monitor)
		monitor_start(step, step->monitor->ops);
}

/* Waits briefly for the exit, as the monitor may have a file open. Not for a handler. */
void monitor_stop(struct step *step)
{
	uint64_t end = time_after(SHORT_GRACE);
	struct monitor *monitor = step->monitor;

	if (!monitor)
		return;
	loop_remove(&monitor->restart);
	monitor->child.exited = NULL;
	if (monitor->child.pid)
		kill(monitor->child.pid, SIGKILL);
	while (monitor->child.pid && monitor->reported && !*monitor->problem && monotonic() < end)
		loop_once(end);

	child_forget(&monitor->child);
	loop_remove(&monitor->reports);
	loop_remove(&monitor->timer);
	free(monitor);
	step->monitor = NULL;
}

const char *monitor_problem(struct step *step)
{
	return step->monitor && *step->monitor->problem ? step->monitor->problem : NULL;
}

enum fitness monitor_fitness(struct step *step)
{
	if (!step->monitor->reported && !monitor_problem(step))
		return FITNESS_UNKNOWN;
	return step_fitness(step, monitor_problem(step));
}
