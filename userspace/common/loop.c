// SPDX-License-Identifier: GPL-2.0
#include "common/loop.h"

#define TIMER_SLACK_US 1000
/* Longer waits are split over several calls, so that no conversion overflows. */
#define LONGEST_WAIT (3600 * NSEC_PER_SEC)

static sd_event *loop;
static sigset_t first_mask;
static bool woken;

static void insist(int result, const char *what)
{
	if (result < 0)
		die(EX_OSERR, "%s: %s", what, strerror(-result));
}

sd_event *loop_get(void)
{
	if (!loop) {
		insist(sd_event_new(&loop), "cannot make an event loop");
		sigprocmask(SIG_BLOCK, NULL, &first_mask);
	}
	return loop;
}

sd_event_source *loop_watch(int fd, sd_event_io_handler_t handler, void *data)
{
	sd_event_source *source;

	insist(fd < 0 ? -errno : 0, "cannot get a descriptor");
	insist(sd_event_add_io(loop_get(), &source, fd, EPOLLIN, handler, data), "cannot poll");
	return source;
}

sd_event_source *loop_add_input(int fd, sd_event_io_handler_t handler, void *data)
{
	sd_event_source *source = loop_watch(fd, handler, data);

	sd_event_source_set_io_fd_own(source, true);
	return source;
}

void loop_add_signal(int sig, sd_event_signal_handler_t handler, void *data)
{
	sd_event *event = loop_get();
	sigset_t set;

	sigemptyset(&set);
	sigaddset(&set, sig);
	sigprocmask(SIG_BLOCK, &set, NULL);
	insist(sd_event_add_signal(event, NULL, sig, handler, data), "cannot wait for a signal");
}

static int quit(sd_event_source *source, const struct signalfd_siginfo *info, void *quitting)
{
	*(bool *)quitting = true;
	return 0;
}

/* The signal sets *@quitting. Under nohup(1), SIGHUP stays ignored. */
void loop_quit_on(int sig, bool *quitting)
{
	struct sigaction action;

	if (sig != SIGHUP || (!sigaction(sig, NULL, &action) && action.sa_handler != SIG_IGN))
		loop_add_signal(sig, quit, quitting);
}

/* For a child: unblocks the signals that were blocked since the loop was made. */
void loop_restore_signals(void)
{
	sigprocmask(SIG_SETMASK, &first_mask, NULL);
}

sd_event_source *loop_add_timer(sd_event_time_handler_t handler, void *data)
{
	sd_event_source *timer;

	insist(sd_event_add_time(loop_get(), &timer, CLOCK_MONOTONIC, NEVER, TIMER_SLACK_US,
				 handler, data),
	       "cannot make a timer");
	return timer;
}

void loop_set_timer(sd_event_source *timer, uint64_t when)
{
	sd_event_source_set_time(timer, when / NSEC_PER_USEC);
	sd_event_source_set_enabled(timer, when == NEVER ? SD_EVENT_OFF : SD_EVENT_ONESHOT);
}

void loop_remove(sd_event_source **source)
{
	*source = sd_event_source_disable_unref(*source);
}

/* Handles one event and returns true, unless @until comes first. A handler must not call this. */
bool loop_once(uint64_t until)
{
	uint64_t now = monotonic(), wait = until > now && !woken ? until - now : 0;
	int handled;

	woken = false;
	if (wait > LONGEST_WAIT)
		wait = LONGEST_WAIT;
	handled = sd_event_run(loop_get(), (wait + NSEC_PER_USEC - 1) / NSEC_PER_USEC);
	insist(handled, "event loop");
	return handled;
}

/* Keeps the next loop_once() from sleeping, after events that its caller has not seen. */
void loop_wake(void)
{
	woken = true;
}
