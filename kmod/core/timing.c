// SPDX-License-Identifier: GPL-2.0
/*
 * These are the events in one term of a lease, measured from the start of the attempt that won it:
 *
 *   1/16 TTL  the renewal starts, if the tenure is eager
 *   1/3 TTL   the renewal starts, if the tenure is not eager
 *   2/3 TTL   the renewal is overdue: the holder is warned, unless it chose another notice
 *   9/10 TTL  bound processes are killed
 *   TTL       the deadline (D_P)
 *   D_A       at the earliest, voters let another owner have the lease
 */
#include "timing.h"

/* The coarsest grid for renewal times. This limits the burst that one tick sends. */
#define KL_RENEW_GRID_MAX BIT_ULL(24)
/* Eager renewal does not shorten the interval between renewals below this value. */
#define KL_EAGER_MIN_US 8000
/* Allowance for the granularity of the two clocks. */
#define KL_CLOCK_SLOP (2 * KL_US)

/*
 * T2, T3: returns D_A for a TTL, or D_Q for max-ttl. The product is below 2^63 for any u32 TTL and
 * a drift of up to KLEASE_DRIFT_PPM_MAX.
 */
u64 kl_exclusion(u32 ttl_us, u32 drift_ppm)
{
	u32 slow = KL_PPM - drift_ppm;

	return div_u64(ttl_us * KL_US * (KL_PPM + drift_ppm) + slow - 1, slow);
}

/* The result is rounded up, so that a waiter does not retry too early. */
u32 kl_wait_us(u64 deadline, u64 now)
{
	return kl_min(div_u64(kl_remaining(deadline, now) + KL_US - 1, KL_US), 0xffffffff);
}

/* The time is rounded down to a grid, so that renewals coincide and share datagrams. */
u64 kl_renew_at(u64 start, u32 ttl_us)
{
	u64 grid = KL_RENEW_GRID_MAX;

	while (grid > 1 && grid > ttl_us * KL_US / 16)
		grid /= 2;
	return (start + ttl_us / 3 * KL_US) & ~(grid - 1);
}

u32 kl_eager_interval_us(u32 ttl_us)
{
	return kl_min(kl_max(ttl_us / 16, KL_EAGER_MIN_US), ttl_us / 3);
}

/* Renew at the next multiple of the interval, so that leases with the same TTL share datagrams. */
u64 kl_eager_renew_at(u64 start, u32 ttl_us)
{
	u32 interval_us = kl_eager_interval_us(ttl_us);

	return (div_u64(div_u64(start, KL_US), interval_us) + 1) * interval_us * KL_US;
}

/* The warning comes no later than the kill, and late enough for a renewal to complete first. */
u64 kl_overdue_at(u64 deadline, u32 ttl_us, u32 notice_us)
{
	u64 notice = kl_min(kl_max(notice_us ?: ttl_us / 3, ttl_us / 10), ttl_us / 2);

	return kl_remaining(deadline, notice * KL_US);
}

u64 kl_kill_at(u64 deadline, u32 ttl_us)
{
	return kl_remaining(deadline, ttl_us / 10 * KL_US);
}

/* The result is rounded up. The interval is split so that the product cannot overflow. */
static u64 kl_drift_of(u64 interval, u32 drift_ppm)
{
	u64 whole = div_u64(interval, KL_PPM);

	return whole * drift_ppm + div_u64((interval - whole * KL_PPM) * drift_ppm, KL_PPM) + 1;
}

/*
 * Each reading of the lease clock was taken at some point between two raw readings. Returns false
 * only if the drift exceeds the bound wherever those points were.
 */
bool kl_clock_within_bound(const struct kl_clock_sample *from, const struct kl_clock_sample *to,
			   u32 drift_ppm)
{
	u64 least = kl_remaining(to->raw_before, from->raw_after);
	u64 most = kl_remaining(to->raw_after, from->raw_before);
	u64 mono = kl_remaining(to->mono, from->mono);

	return mono + kl_drift_of(least, drift_ppm) + KL_CLOCK_SLOP >= least &&
	       mono <= most + kl_drift_of(most, drift_ppm) + KL_CLOCK_SLOP;
}
