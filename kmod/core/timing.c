// SPDX-License-Identifier: GPL-2.0
/*
 * One term of a lease, from the start of the attempt that won it:
 *
 *   1/16 TTL  the renewal starts, if the tenure is eager
 *   1/3 TTL   the renewal starts, if not
 *   2/3 TTL   it is overdue: the holder is warned, unless it chose another notice
 *   9/10 TTL  bound processes are killed
 *   TTL       the deadline (D_P)
 *   D_A       at the earliest, voters let someone else in
 */
#include "timing.h"

/* The coarsest grid for renewals; it bounds the burst that one tick sends. */
#define KL_RENEW_GRID_MAX BIT_ULL(24)
/* Eagerness alone does not make renewals more frequent than this. */
#define KL_EAGER_MIN_US 8000
/* Allowance for the granularity of the two clocks. */
#define KL_CLOCK_SLOP (2 * KL_US)

/*
 * T2, T3: D_A for a TTL, and D_Q for max-ttl. The product is below 2^63 for
 * any u32 TTL and a drift of up to KLEASE_DRIFT_PPM_MAX.
 */
u64 kl_exclusion(u32 ttl_us, u32 drift_ppm)
{
	u32 slow = KL_PPM - drift_ppm;

	return div_u64(ttl_us * KL_US * (KL_PPM + drift_ppm) + slow - 1, slow);
}

/* Rounded up, so that a waiter does not come back too early. */
u32 kl_wait_us(u64 deadline, u64 now)
{
	return kl_min(div_u64(kl_remaining(deadline, now) + KL_US - 1, KL_US), 0xffffffff);
}

/* Rounded down to a grid, so that renewals fall together and share datagrams. */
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

/* At the next multiple of the interval, so that all with one TTL share datagrams. */
u64 kl_eager_renew_at(u64 start, u32 ttl_us)
{
	u32 interval_us = kl_eager_interval_us(ttl_us);

	return (div_u64(div_u64(start, KL_US), interval_us) + 1) * interval_us * KL_US;
}

/* The warning is not after the kill, and not so early that a renewal could not forestall it. */
u64 kl_overdue_at(u64 deadline, u32 ttl_us, u32 notice_us)
{
	u64 notice = kl_min(kl_max(notice_us ?: ttl_us / 3, ttl_us / 10), ttl_us / 2);

	return kl_remaining(deadline, notice * KL_US);
}

u64 kl_kill_at(u64 deadline, u32 ttl_us)
{
	return kl_remaining(deadline, ttl_us / 10 * KL_US);
}

/* Rounded up, and exact enough for any interval without overflow. */
static u64 kl_drift_of(u64 interval, u32 drift_ppm)
{
	u64 whole = div_u64(interval, KL_PPM);

	return whole * drift_ppm + div_u64((interval - whole * KL_PPM) * drift_ppm, KL_PPM) + 1;
}

/* False only if no placement of the readings inside their brackets fits. */
bool kl_clock_within_bound(const struct kl_clock_sample *from, const struct kl_clock_sample *to,
			   u32 drift_ppm)
{
	u64 least = kl_remaining(to->raw_before, from->raw_after);
	u64 most = kl_remaining(to->raw_after, from->raw_before);
	u64 mono = kl_remaining(to->mono, from->mono);

	return mono + kl_drift_of(least, drift_ppm) + KL_CLOCK_SLOP >= least &&
	       mono <= most + kl_drift_of(most, drift_ppm) + KL_CLOCK_SLOP;
}
