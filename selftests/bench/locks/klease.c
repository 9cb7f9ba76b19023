// SPDX-License-Identifier: GPL-2.0
/* Leases through libklease, and the measurements that only they have. */
#include <klease.h>
#include <poll.h>
#include <sys/epoll.h>

#include "bench.h"

#define CHECKS 200000

static struct klease *own;

void must(int result)
{
	if (result < 0)
		errx(1, "%s", klease_error());
}

struct klease *klease_handle(void)
{
	struct klease *lease = klease_open();

	must(lease ? klease_set_ttl(lease, ttl) : -1);
	return lease;
}

static void open_own(void)
{
	own = klease_handle();
}

static void acquire(const char *name)
{
	must(klease_acquire(own, name, KLEASE_WAIT_FOREVER));
}

static void release(void)
{
	klease_release(own);
}

/* @next gives names until NULL; @use gets each lease when it is granted. */
static void pipeline(int width, const char *(*next)(void), int (*use)(struct klease *lease),
		     bool announce)
{
	int i, count, waiting, set = epoll_create1(0);
	struct epoll_event events[WIDTH];
	struct klease *lease;
	const char *name;

	for (waiting = 0; waiting < width && (name = next()); waiting++) {
		lease = klease_handle();
		events[0] = (struct epoll_event){ EPOLLIN | EPOLLET, { .ptr = lease } };
		must(klease_request(lease, name, 0));
		if (epoll_ctl(set, EPOLL_CTL_ADD, klease_fd(lease), events))
			err(1, "epoll");
	}
	if (announce)
		puts("waiting");
	while (waiting && (count = epoll_wait(set, events, WIDTH, 120000)) > 0) {
		for (i = 0; i < count; i++) {
			lease = events[i].data.ptr;
			/* This fails unless it is held. */
			must(use(lease));
			name = next();
			if (name)
				must(klease_request(lease, name, 0));
			else if (!epoll_ctl(set, EPOLL_CTL_DEL, klease_fd(lease), NULL))
				waiting--;
		}
	}
	if (waiting)
		errx(1, "%d leases were never granted", waiting);
}

static uint64_t cycles, cycle_end;

static const char *name_until_the_end(void)
{
	return now() < cycle_end ? new_name() : NULL;
}

static int check_and_release(struct klease *lease)
{
	if (!klease_held(lease, NULL))
		errx(1, "a lease is not held");
	cycles++;
	return klease_release(lease);
}

static uint64_t cycle(int width, uint64_t end)
{
	cycles = 0;
	cycle_end = end;
	pipeline(width, name_until_the_end, check_and_release, false);
	return cycles;
}

const struct system klease_system = { "klease", open_own, acquire, release, cycle };

static const char *series;
static int series_next, series_end;

static const char *name_in_series(void)
{
	static char name[64];

	snprintf(name, sizeof(name), "%s-%d", series, series_next);
	return series_next++ < series_end ? name : NULL;
}

/* Leaves them to the kernel. */
void klease_many(const char *prefix, int from, int to)
{
	series = prefix;
	series_next = from;
	series_end = to;
	pipeline(WIDTH, name_in_series, klease_detach, false);
}

static int check_held(struct klease *lease)
{
	if (klease_update(lease) != KLEASE_STATE_HELD)
		errx(1, "a lease is not held");
	return 0;
}

void klease_inherit(const char *prefix, int count)
{
	series = prefix;
	series_end = count;
	pipeline(count, name_in_series, check_held, true);
	puts("held");
}

static int count_held(const struct klease_msg *msg, void *data)
{
	uint64_t *census = data, left = klease_msg_uint(msg, KLEASE_A_REMAINING);

	if (klease_msg_has(msg, KLEASE_A_TOKEN) && (!census[0]++ || left < census[1]))
		census[1] = left;
	return 0;
}

/* How many leases are held, and the least time that any has left. */
void klease_census(void)
{
	struct klease_conn *conn = klease_connect();
	uint64_t census[2] = {};

	must(conn ? klease_get_leases(conn, NULL, count_held, census) : -1);
	printf("%" PRIu64 " %" PRIu64 "\n", census[0], census[1]);
}

/* How often a lease is lost; it is taken again each time. */
void klease_endure(int seconds)
{
	uint64_t end = now() + seconds * SECOND;
	struct pollfd fd = { .events = POLLIN };
	int losses = 0;

	open_own();
	fd.fd = klease_fd(own);
	while (now() < end) {
		/* A grant that is over before this process hears of it is a loss too. */
		bool held = !klease_acquire(own, new_name(), 10 * SECOND);

		while (held && now() < end) {
			poll(&fd, 1, 1000);
			held = klease_update(own) != KLEASE_STATE_LOST;
		}
		losses += !held;
	}
	printf("%d\n", losses);
}

/* Pairs of nanoseconds for a call: clock_gettime(), and klease_held(). */
void klease_time_check(void)
{
	uint64_t start, middle;
	int round, i;

	open_own();
	acquire("check");
	for (round = 0; round < 21; round++) {
		start = now();
		for (i = 0; i < CHECKS; i++)
			now();
		middle = now();
		for (i = 0; i < CHECKS; i++)
			if (!klease_held(own, NULL))
				errx(1, "the lease is not held");
		printf("%.1f %.1f\n", (double)(middle - start) / CHECKS,
		       (double)(now() - middle) / CHECKS);
	}
}
