// SPDX-License-Identifier: GPL-2.0
/* Waiting for descriptors, and the time of a round. */
#include "server.h"

uint64_t now;

static int epoll_fd;

void loop_open(void)
{
	epoll_fd = epoll_create1(EPOLL_CLOEXEC);
}

/* Closing @fd takes it out of the loop. */
void loop_set(struct source *source, int fd, uint32_t events)
{
	struct epoll_event event = { .events = events, .data.ptr = source };

	if (events != source->events &&
	    epoll_ctl(epoll_fd, source->events ? EPOLL_CTL_MOD : EPOLL_CTL_ADD, fd, &event))
		die(EX_OSERR, "epoll: %m");
	source->events = events;
}

/* Waits until @deadline at most, and calls the sources that are ready. */
void loop_wait(uint64_t deadline)
{
	struct epoll_event events[128];
	int i, count;

	count = epoll_wait(epoll_fd, events, ARRAY_SIZE(events),
			   now >= deadline ? 0 : (deadline - now) / NSEC_PER_MSEC + 1);
	now = monotonic();
	for (i = 0; i < count; i++) {
		struct source *source = events[i].data.ptr;

		source->ready(source, events[i].events);
	}
}
