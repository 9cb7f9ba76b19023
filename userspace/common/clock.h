/* SPDX-License-Identifier: LGPL-2.1-or-later */
/* Time, in nanoseconds. The library includes this, hence the licence. */
#ifndef COMMON_CLOCK_H
#define COMMON_CLOCK_H

#include <stdint.h>
#include <time.h>

#define NEVER UINT64_MAX
#define NSEC_PER_USEC 1000ULL
#define NSEC_PER_MSEC 1000000ULL
#define NSEC_PER_SEC 1000000000ULL

static inline uint64_t kl_clock(clockid_t clock)
{
	struct timespec ts;

	clock_gettime(clock, &ts);
	return ts.tv_sec * NSEC_PER_SEC + ts.tv_nsec;
}

/* The clock of all deadlines. */
static inline uint64_t monotonic(void)
{
	return kl_clock(CLOCK_MONOTONIC);
}

static inline uint64_t time_after(uint64_t delay)
{
	return delay == NEVER ? NEVER : monotonic() + delay;
}

#endif /* COMMON_CLOCK_H */
