// SPDX-License-Identifier: GPL-2.0
/*
 * A sentry looks at its step once in each interval, and sends its verdict when that
 * changes. It arms a timer of the supervisor for the time of each look, so a look that
 * hangs is noticed and one that does not wakes nobody.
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

struct sentry {
	struct step *step;
	const struct sentry_ops *ops;
	struct child child;
	sd_event_source *reports, *timer, *relief;
	char verdict[WHY_MAX];
};

/* How long I/O may hang before that is a failure. */
uint64_t sentry_patience(const struct service *service)
{
	return service->failures * service->check_timeout;
}

/* True if it had run out. */
static bool set_timer(uint64_t delay)
{
	struct itimerspec time = { .it_value = { delay / NSEC_PER_SEC, delay % NSEC_PER_SEC } };
	struct itimerspec left = {};

	timerfd_settime(TIMER_FD, 0, &time, &left);
	return !left.it_value.tv_sec && !left.it_value.tv_nsec;
}

static void rest(const struct sentry *sentry, int alarm, bool well)
{
	struct pollfd fd = { alarm, sentry->ops->alarm_events, 0 };
	uint64_t end = time_after(sentry->step->service->interval), now;

	while ((now = monotonic()) < end)
		if (poll(&fd, 1, (end - now) / NSEC_PER_MSEC + 1) > 0 &&
		    (!sentry->ops->alarmed || sentry->ops->alarmed(alarm, well)))
			return;
}

static __noreturn void stand_guard(struct sentry *sentry, int reports, int timer)
{
	const int kept[] = { reports, timer };
	struct step *step = sentry->step;
	char told[WHY_MAX] = "?";
	int alarm, status;

	child_leave_session();
	child_follow_parent();
	dup2(STDIN_FILENO, STDOUT_FILENO);
	dup2(STDIN_FILENO, STDERR_FILENO);
	child_keep_only(kept, ARRAY_SIZE(kept));
	alarm = sentry->ops->open_alarm ? sentry->ops->open_alarm() : -1;

	for (;;) {
		set_timer(sentry_patience(step->service));
		status = sentry->ops->look(step);
		if (!status)
			*step->why = '\0';
		if (set_timer(0) || strcmp(told, step->why))
			send(REPORT_FD, step->why, strlen(step->why) + 1, MSG_NOSIGNAL);
		memcpy(told, step->why, sizeof(told));
		rest(sentry, alarm, !status);
	}
}

static int take_report(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct sentry *sentry = data;

	if (!recv(fd, sentry->verdict, sizeof(sentry->verdict), MSG_DONTWAIT))
		sd_event_source_set_enabled(source, SD_EVENT_OFF);
	return 0;
}

static int take_hang(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct sentry *sentry = data;
	uint64_t count;

	if (read(fd, &count, sizeof(count)) > 0)
		snprintf(sentry->verdict, sizeof(sentry->verdict), "I/O has hung for %s",
			 format_duration(sentry_patience(sentry->step->service)).s);
	return 0;
}

/* One that was killed, or could not be forked, has a successor after an interval. */
static void await_relief(void *data)
{
	struct sentry *sentry = data;

	loop_set_timer(sentry->relief, time_after(sentry->step->service->interval));
}

static int relieve(sd_event_source *source, uint64_t usec, void *data)
{
	int timer = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK), pair[2] = { -1 };
	struct sentry *sentry = data;
	pid_t pid;

	loop_remove(&sentry->reports);
	loop_remove(&sentry->timer);
	sentry->timer = loop_add_input(timer, take_hang, sentry);
	socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair);
	sentry->reports = loop_add_input(pair[0], take_report, sentry);

	pid = child_fork(&sentry->child);
	if (!pid)
		stand_guard(sentry, pair[1], timer);
	close(pair[1]);
	if (pid < 0)
		await_relief(sentry);
	return 0;
}

/* It sees the step as that is now. One for a step that has started presumes that all is well. */
void sentry_post(struct step *step, const struct sentry_ops *ops)
{
	struct sentry *sentry = allocate(sizeof(*sentry));

	sentry_recall(step);
	step->sentry = sentry;
	sentry->step = step;
	sentry->ops = ops;
	sentry->child = (struct child){ .exited = await_relief, .data = sentry };
	sentry->relief = loop_add_timer(relieve, sentry);
	if (step->state == STEP_STOPPED)
		snprintf(sentry->verdict, sizeof(sentry->verdict), NOT_YET_KNOWN);
	relieve(NULL, 0, sentry);
}

/* With one that has no memory of what was. */
void sentry_renew(struct step *step)
{
	if (step->sentry)
		sentry_post(step, step->sentry->ops);
}

/* It may have a file open, so this gives it a moment to go. Not from a handler. */
void sentry_recall(struct step *step)
{
	uint64_t end = time_after(SHORT_GRACE);
	struct sentry *sentry = step->sentry;

	if (!sentry)
		return;
	loop_remove(&sentry->relief);
	sentry->child.exited = NULL;
	if (sentry->child.pid)
		kill(sentry->child.pid, SIGKILL);
	while (sentry->child.pid && !*sentry->verdict && monotonic() < end)
		loop_once(end);

	child_forget(&sentry->child);
	loop_remove(&sentry->reports);
	loop_remove(&sentry->timer);
	free(sentry);
	step->sentry = NULL;
}

const char *sentry_verdict(struct step *step)
{
	return step->sentry && *step->sentry->verdict ? step->sentry->verdict : NULL;
}
