// SPDX-License-Identifier: GPL-2.0
#include <kunit/test.h>

#include "core/timing.h"

static void exclusion_known_values(struct kunit *test)
{
	KUNIT_EXPECT_EQ(test, kl_exclusion(1000000, 0), 1000000000ULL);
	KUNIT_EXPECT_EQ(test, kl_exclusion(1000000, 110000), 1247191012ULL);
	KUNIT_EXPECT_EQ(test, kl_exclusion(10000, 100), 10002001ULL);
	KUNIT_EXPECT_EQ(test, kl_exclusion(U32_MAX, KLEASE_DRIFT_PPM_MAX), 3000ULL * U32_MAX);
}

/* T2: D_P (1 + rho) <= D_A (1 - rho), and not by a nanosecond more than needed. */
static void exclusion_is_least_that_contains(struct kunit *test)
{
	u32 ttl, ppm;

	for (ttl = 10000; ttl < 3600000000U / 3; ttl = ttl * 3 + 1) {
		for (ppm = KLEASE_DRIFT_PPM_MIN; ppm <= KLEASE_DRIFT_PPM_MAX; ppm = ppm * 2 + 7) {
			u64 needed = ttl * KL_US * (KL_PPM + ppm), d_a = kl_exclusion(ttl, ppm);

			KUNIT_EXPECT_GE(test, d_a * (KL_PPM - ppm), needed);
			KUNIT_EXPECT_LT(test, (d_a - 1) * (KL_PPM - ppm), needed);
		}
	}
}

static void remaining_never_wraps(struct kunit *test)
{
	KUNIT_EXPECT_EQ(test, kl_remaining(10, 9), 1ULL);
	KUNIT_EXPECT_EQ(test, kl_remaining(10, 10), 0ULL);
	KUNIT_EXPECT_EQ(test, kl_remaining(10, 11), 0ULL);
	KUNIT_EXPECT_EQ(test, kl_wait_us(10, 11), 0U);
	KUNIT_EXPECT_EQ(test, kl_wait_us(1001, 0), 2U);
	KUNIT_EXPECT_EQ(test, kl_wait_us(KL_NEVER, 0), U32_MAX);
}

static void term_is_in_order(struct kunit *test)
{
	u64 start = 123456789012345;
	u32 ttl;

	for (ttl = 10000; ttl < 3600000000U / 2; ttl = ttl * 2 + 1) {
		u64 deadline = start + ttl * KL_US;

		KUNIT_EXPECT_GT(test, kl_renew_at(start, ttl), start + ttl / 4 * KL_US);
		KUNIT_EXPECT_LE(test, kl_renew_at(start, ttl), start + ttl / 3 * KL_US);
		KUNIT_EXPECT_LT(test, kl_renew_at(start, ttl), kl_overdue_at(deadline, ttl, ttl));
		KUNIT_EXPECT_LT(test, kl_overdue_at(deadline, ttl, 0), kl_kill_at(deadline, ttl));
		KUNIT_EXPECT_LT(test, kl_kill_at(deadline, ttl), deadline);
	}
}

static bool clock_passes(u64 raw, u64 mono, u64 stall)
{
	const struct kl_clock_sample from = { 5000, 7000, 5000 };
	const struct kl_clock_sample to = { 5000 + raw, 7000 + mono, 5000 + raw + stall };

	return kl_clock_within_bound(&from, &to, 110000);
}

static void clock_bound(struct kunit *test)
{
	KUNIT_EXPECT_TRUE(test, clock_passes(1000 * KL_MS, 890 * KL_MS, 0));
	KUNIT_EXPECT_TRUE(test, clock_passes(1000 * KL_MS, 1110 * KL_MS, 0));
	KUNIT_EXPECT_FALSE(test, clock_passes(1000 * KL_MS, 889 * KL_MS, 0));
	KUNIT_EXPECT_FALSE(test, clock_passes(1000 * KL_MS, 1111 * KL_MS, 0));
	/* A stall between the readings is no fault of the clock. */
	KUNIT_EXPECT_TRUE(test, clock_passes(1000 * KL_MS, 1500 * KL_MS, 500 * KL_MS));
	KUNIT_EXPECT_TRUE(test, clock_passes(BIT_ULL(60), BIT_ULL(60), 0));
	KUNIT_EXPECT_FALSE(test, clock_passes(BIT_ULL(60), BIT_ULL(59), 0));
}

static void renewals_fall_on_a_grid(struct kunit *test)
{
	KUNIT_EXPECT_EQ(test, kl_renew_at(1, 3000000), 59 * BIT_ULL(24));
	KUNIT_EXPECT_EQ(test, kl_renew_at(1, 30000), 9 * BIT_ULL(20));
	KUNIT_EXPECT_EQ(test, kl_renew_at(7, 0), 7ULL);
}

static void eager_renewals_fall_on_multiples(struct kunit *test)
{
	KUNIT_EXPECT_EQ(test, kl_eager_renew_at(1, 1600000), 100 * KL_MS);
	KUNIT_EXPECT_EQ(test, kl_eager_renew_at(100 * KL_MS - 1, 1600000), 100 * KL_MS);
	KUNIT_EXPECT_EQ(test, kl_eager_renew_at(100 * KL_MS, 1600000), 200 * KL_MS);
	KUNIT_EXPECT_EQ(test, kl_eager_renew_at(0, 100000), 8 * KL_MS);
	KUNIT_EXPECT_EQ(test, kl_eager_renew_at(0, 12000), 4 * KL_MS);
}

static void notice_is_a_tenth_to_a_half(struct kunit *test)
{
	KUNIT_EXPECT_EQ(test, kl_overdue_at(900 * KL_MS, 900000, 0), 600 * KL_MS);
	KUNIT_EXPECT_EQ(test, kl_overdue_at(900 * KL_MS, 900000, 200000), 700 * KL_MS);
	KUNIT_EXPECT_EQ(test, kl_overdue_at(900 * KL_MS, 900000, 1), 810 * KL_MS);
	KUNIT_EXPECT_EQ(test, kl_overdue_at(900 * KL_MS, 900000, U32_MAX), 450 * KL_MS);
}

static struct kunit_case timing_cases[] = {
	KUNIT_CASE(exclusion_known_values),
	KUNIT_CASE(exclusion_is_least_that_contains),
	KUNIT_CASE(remaining_never_wraps),
	KUNIT_CASE(term_is_in_order),
	KUNIT_CASE(clock_bound),
	KUNIT_CASE(renewals_fall_on_a_grid),
	KUNIT_CASE(eager_renewals_fall_on_multiples),
	KUNIT_CASE(notice_is_a_tenth_to_a_half),
	{},
};

static struct kunit_suite timing_suite = { .name = "klease-timing", .test_cases = timing_cases };
kunit_test_suite(timing_suite);
