// SPDX-License-Identifier: GPL-2.0
/* The rules V1 to V4, as the first of the voters 1, 2 and 3 follows them. */
#include <kunit/test.h>

#include "core/core.h"

#define NOW (100 * KL_MS)
#define FIRST 0x123
#define SECOND 0x1234
#define THIRD 0x124

static const struct kl_list first = { FIRST, { 1, 2, 3 }, 3 };
static const struct kl_motion add = { SECOND, 4, 1 }, drop = { 0x12, 3, 1 };

struct voter {
	struct kl_core core;
	struct kl_census census;
	struct kl_stance other[3];
};

static struct voter *voter_with(struct kunit *test, enum kl_memory memory)
{
	struct voter *v = kunit_kzalloc(test, sizeof(*v), GFP_KERNEL);

	v->other[1].membership = (struct kl_membership){ .voters = first, .number = 1 };
	v->other[2] = v->other[1];
	v->core.self.node = 1;
	v->core.max_ttl_us = 10000;
	kl_change_recall(&v->core, &v->other[1], &first, memory);
	v->census.heard = BIT(0);
	if (memory == KL_WHOLE) {
		v->census.stance[0] = &v->core.stance;
		v->census.whole = BIT(0);
	}
	return v;
}

static struct kl_stance *hear(struct voter *v, unsigned int slot)
{
	v->census.stance[slot] = &v->other[slot];
	v->census.heard |= BIT(slot);
	v->census.whole |= BIT(slot);
	return &v->other[slot];
}

/* Returns how many writes that took. */
static int advance(struct voter *v, u64 now)
{
	u32 number = v->core.stance.membership.number;
	int writes;

	for (writes = 0; v->core.stance.membership.number == number &&
			 kl_change_advance(&v->core, now, &v->census, true);
	     writes++)
		kl_change_stored(&v->core, &v->core.draft);
	return writes;
}

static void v1_takes_a_majority_twice(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_WHOLE);

	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	v->census.steps[v->census.nr_steps++] = add;
	KUNIT_EXPECT_FALSE(test, kl_change_advance(&v->core, NOW, &v->census, false));
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 1);
	KUNIT_EXPECT_EQ(test, v->core.stance.accepted.round, 0U);

	hear(v, 1)->promised = add;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 1);
	KUNIT_EXPECT_EQ(test, v->core.stance.membership.number, 1U);

	hear(v, 1)->accepted = add;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 1);
	KUNIT_EXPECT_EQ(test, v->core.stance.membership.number, 2U);
	KUNIT_EXPECT_EQ(test, v->core.stance.membership.former, (u64)FIRST);
	KUNIT_EXPECT_EQ(test, v->core.voters, 0xf);
}

static void v1_carries_what_may_have_been_chosen(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_WHOLE);

	v->census.steps[v->census.nr_steps++] = add;
	hear(v, 1)->promised = add;
	hear(v, 1)->accepted = drop;
	advance(v, NOW);
	KUNIT_EXPECT_EQ(test, v->core.stance.promised.node, drop.node);
	KUNIT_EXPECT_EQ(test, v->core.stance.promised.round, 2U);
	KUNIT_EXPECT_EQ(test, v->core.stance.accepted.round, 0U);
}

static void v2_acts_on_what_is_stored(struct kunit *test)
{
	const struct kl_membership second = { { SECOND, { 1, 2, 3, 4 }, 4 }, FIRST, 2 };
	struct voter *v = voter_with(test, KL_WHOLE);

	v->core.counter = 7;
	KUNIT_EXPECT_TRUE(test, kl_change_learn(&v->core, NOW, &second));
	KUNIT_EXPECT_EQ(test, v->core.voters, 0x7);
	KUNIT_EXPECT_FALSE(test, kl_quarantined(&v->core, NOW));
	KUNIT_EXPECT_EQ(test, v->core.token_floor, 7ULL);
	kl_change_stored(&v->core, &v->core.draft);
	KUNIT_EXPECT_EQ(test, v->core.voters, 0xf);
	KUNIT_EXPECT_EQ(test, v->core.void_counter, 7ULL);
	KUNIT_EXPECT_FALSE(test, kl_change_learn(&v->core, NOW, &v->other[1].membership));
}

static void v3_accepts_when_former_leases_are_over(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_WHOLE);

	v->core.draft.membership.former = THIRD;
	v->core.former_until = NOW + 1;
	v->census.steps[v->census.nr_steps++] = add;
	hear(v, 1)->promised = add;
	advance(v, NOW);
	KUNIT_EXPECT_EQ(test, kl_change_standing(&v->core, THIRD), KL_FORMER);
	KUNIT_EXPECT_EQ(test, kl_change_standing(&v->core, SECOND), KL_ALIEN);
	advance(v, NOW + 1);
	KUNIT_EXPECT_EQ(test, kl_change_standing(&v->core, THIRD), KL_ALIEN);
	KUNIT_EXPECT_EQ(test, kl_change_standing(&v->core, FIRST), KL_CURRENT);
}

static void v4_a_blank_voter_needs_both_others(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_BLANK);

	kl_change_learn(&v->core, NOW, &hear(v, 1)->membership);
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	KUNIT_EXPECT_EQ(test, kl_change_standing(&v->core, FIRST), KL_ALIEN);

	hear(v, 2)->promised = add;
	hear(v, 2)->accepted = drop;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	hear(v, 2)->accepted = add;
	KUNIT_EXPECT_TRUE(test, kl_change_advance(&v->core, NOW, &v->census, false));
	KUNIT_EXPECT_EQ(test, kl_change_standing(&v->core, FIRST), KL_ALIEN);
	kl_change_stored(&v->core, &v->core.draft);
	KUNIT_EXPECT_EQ(test, kl_change_standing(&v->core, FIRST), KL_CURRENT);
	KUNIT_EXPECT_EQ(test, v->core.stance.promised.node, add.node);
	KUNIT_EXPECT_EQ(test, v->core.stance.accepted.node, add.node);
}

static struct kunit_case change_cases[] = {
	KUNIT_CASE(v1_takes_a_majority_twice),
	KUNIT_CASE(v1_carries_what_may_have_been_chosen),
	KUNIT_CASE(v2_acts_on_what_is_stored),
	KUNIT_CASE(v3_accepts_when_former_leases_are_over),
	KUNIT_CASE(v4_a_blank_voter_needs_both_others),
	{},
};

static struct kunit_suite change_suite = {
	.name = "klease-change",
	.test_cases = change_cases,
};
kunit_test_suite(change_suite);
