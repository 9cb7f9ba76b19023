/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Timing arithmetic. Times are u64 nanoseconds, except that names ending in _us are microseconds.
 */
#ifndef _KL_CORE_TIMING_H
#define _KL_CORE_TIMING_H

#include "env.h"

#define KL_US 1000ULL
#define KL_MS 1000000ULL
#define KL_PPM 1000000U
#define KL_NEVER 0x7fffffffffffffffULL

/* A reading of the lease clock, between two readings of the raw clock. */
struct kl_clock_sample {
	u64 raw_before;
	u64 mono;
	u64 raw_after;
};

static inline u64 kl_remaining(u64 deadline, u64 now)
{
	return now < deadline ? deadline - now : 0;
}

u64 kl_exclusion(u32 ttl_us, u32 drift_ppm);
u32 kl_wait_us(u64 deadline, u64 now);
u64 kl_renew_at(u64 start, u32 ttl_us);
u32 kl_eager_interval_us(u32 ttl_us);
u64 kl_eager_renew_at(u64 start, u32 ttl_us);
u64 kl_overdue_at(u64 deadline, u32 ttl_us, u32 notice_us);
u64 kl_kill_at(u64 deadline, u32 ttl_us);
bool kl_clock_within_bound(const struct kl_clock_sample *from, const struct kl_clock_sample *to,
			   u32 drift_ppm);

#endif /* _KL_CORE_TIMING_H */
