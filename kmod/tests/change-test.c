// SPDX-License-Identifier: GPL-2.0
/* Whose word ends a change of voters. Slots 0 to 2 vote, and 3 replaces 2. */
#include <kunit/test.h>

#include "core/core.h"

#define FORMER 0x7
#define NEXT 0xb
#define EPOCH 2

/* The node in slot 0 is in the change, and hears @theirs from each of @slots. */
static bool change_ends(const struct kl_view *theirs, u16 slots)
{
	struct kl_core core = { .voters = FORMER, .view = { .voters = FORMER, .epoch = EPOCH } };
	unsigned int step, slot;

	kl_change_begin(&core, NEXT, NEXT);
	for (step = 0; step < 3; step++) {
		struct kl_census census = { .up = FORMER | NEXT };

		kl_census_add(&census, &core.view, &core.view, BIT(0));
		for (slot = 1; slot < 4; slot++)
			if (slots & BIT(slot))
				kl_census_add(&census, &core.view, theirs, BIT(slot));
		kl_change_advance(&core, 1, &census);
	}
	return core.voters == NEXT;
}

static void a_voter_that_started_with_the_next_list_counts(struct kunit *test)
{
	KUNIT_EXPECT_TRUE(test, change_ends(&(struct kl_view){ .voters = NEXT }, BIT(1)));
}

static void one_that_may_be_left_over_does_not(struct kunit *test)
{
	const struct kl_view theirs = { .voters = NEXT, .epoch = EPOCH - 1 };

	KUNIT_EXPECT_FALSE(test, change_ends(&theirs, BIT(1)));
	KUNIT_EXPECT_FALSE(test, change_ends(&theirs, BIT(2) | BIT(3)));
}

static void half_of_either_list_counts_with_any_epoch(struct kunit *test)
{
	const struct kl_view theirs = { .voters = NEXT, .epoch = EPOCH - 1 };

	KUNIT_EXPECT_TRUE(test, change_ends(&theirs, BIT(1) | BIT(2)));
	KUNIT_EXPECT_TRUE(test, change_ends(&theirs, BIT(1) | BIT(3)));
}

static void those_on_their_way_to_our_voters_do_not(struct kunit *test)
{
	const struct kl_view theirs = { NEXT, FORMER, EPOCH - 1, KLEASE_CHANGE_CLOSED };

	KUNIT_EXPECT_FALSE(test, change_ends(&theirs, BIT(1) | BIT(2) | BIT(3)));
}

static struct kunit_case change_cases[] = {
	KUNIT_CASE(a_voter_that_started_with_the_next_list_counts),
	KUNIT_CASE(one_that_may_be_left_over_does_not),
	KUNIT_CASE(half_of_either_list_counts_with_any_epoch),
	KUNIT_CASE(those_on_their_way_to_our_voters_do_not),
	{},
};

static struct kunit_suite change_suite = {
	.name = "klease-change",
	.test_cases = change_cases,
};
kunit_test_suite(change_suite);
