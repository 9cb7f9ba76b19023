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

static void a_membership_out_of_line_means_quarantine(struct kunit *test)
{
	static const struct {
		u32 ours, number;
		u64 former;
		bool follows;
	} rows[] = {
		{ 1, 2, FIRST, true }, { 1, 3, FIRST, false }, { 1, 2, THIRD, false },
		{ 0, 1, 0, true },     { 0, 5, THIRD, true },  { 0, 5, 0, false },
	};
	int i;

	for (i = 0; i < ARRAY_SIZE(rows); i++) {
		const struct kl_membership next = { first, rows[i].former, rows[i].number };
		enum kl_memory memory = rows[i].ours ? KL_WHOLE : KL_BLANK;
		struct voter *v = voter_with(test, memory);

		KUNIT_EXPECT_TRUE(test, kl_change_learn(&v->core, NOW, &next));
		KUNIT_EXPECT_EQ_MSG(test, kl_quarantined(&v->core, NOW), !rows[i].follows,
				    "case %d", i);
	}
}

static void only_a_whole_voter_out_of_quarantine_accepts(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_WHOLE);

	v->census.steps[v->census.nr_steps++] = drop;
	v->census.steps[v->census.nr_steps++] = add;
	hear(v, 1)->promised = add;
	hear(v, 2)->promised = add;
	v->core.memory = KL_DOUBTED;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	v->core.memory = KL_WHOLE;
	v->core.own_slot = BIT(KL_LIST_MAX);
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	v->core.own_slot = BIT(0);
	v->core.quarantine_end = NOW + 1;
	v->core.counter = 7;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 1);
	/* It goes along with its second choice, and the attempts under way stand. */
	KUNIT_EXPECT_EQ(test, advance(v, NOW + 1), 1);
	KUNIT_EXPECT_EQ(test, v->core.stance.accepted.node, add.node);
	KUNIT_EXPECT_EQ(test, v->core.void_counter, 0ULL);
}

static void v2_one_draft_at_a_time(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_WHOLE);

	hear(v, 1)->promised = add;
	v->core.draft.promised = drop;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	v->core.draft = v->core.stance;
	v->core.draft.accepted = drop;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	v->core.draft = v->core.stance;
	v->core.draft.membership.number++;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
}

static void v1_a_node_may_have_the_id_0(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_WHOLE);

	v->census.steps[v->census.nr_steps++] = (struct kl_motion){ SECOND, 0, 0 };
	hear(v, 1);
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 1);
	KUNIT_EXPECT_EQ(test, v->core.stance.promised.round, 1U);
}

static void v4_a_motion_needs_every_voter_heard(struct kunit *test)
{
	static const struct kl_membership five = { { SECOND, { 1, 2, 3, 4, 5 }, 5 }, FIRST, 2 };
	struct voter *v;
	int voter, stage;

	for (voter = 0; voter < 2; voter++) {
		for (stage = 0; stage < 3; stage++) {
			v = voter_with(test, KL_BLANK);
			v->core.self.node = voter ? 1 : 9;
			kl_change_learn(&v->core, NOW, &five);
			hear(v, 1)->promised.round = stage > 0;
			hear(v, 2)->accepted.round = stage > 1;
			v->census.whole |= BIT(3);
			/* A non-voter has promised nothing. */
			KUNIT_EXPECT_EQ(test, kl_change_advance(&v->core, NOW, &v->census, false),
					stage + voter < 2);
		}
	}
}

static void a_list_is_neither_empty_nor_too_long(struct kunit *test)
{
	struct kl_list list = { 0, { 5 }, 1 };
	u32 id;

	KUNIT_EXPECT_FALSE(test, kl_list_toggle(&list, 5));
	for (id = 1; id <= KL_LIST_MAX + 1; id++)
		if (id != 5)
			KUNIT_EXPECT_EQ(test, kl_list_toggle(&list, id), id <= KL_LIST_MAX);
	KUNIT_EXPECT_EQ(test, kl_list_find(&list, 5), 4);
	KUNIT_EXPECT_FALSE(test, kl_lists_near(&list, &first) || kl_lists_near(&first, &list));
}

static void v1_counts_one_round_and_a_possible_list(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_WHOLE);
	struct kl_list *voters = &v->core.stance.membership.voters;

	hear(v, 1)->accepted = add;
	hear(v, 2)->accepted = (struct kl_motion){ SECOND, 4, 2 };
	KUNIT_EXPECT_FALSE(test, kl_change_advance(&v->core, NOW, &v->census, false));
	hear(v, 2)->accepted = add;
	while (voters->count < KL_LIST_MAX)
		kl_list_toggle(voters, 10 + voters->count);
	KUNIT_EXPECT_FALSE(test, kl_change_advance(&v->core, NOW, &v->census, false));
}

static void v4_a_new_cluster_waits_for_the_quarantine(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_BLANK);

	v->census.fresh = BIT(0) | BIT(1);
	v->core.quarantine_end = NOW + 1;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	KUNIT_EXPECT_EQ(test, advance(v, NOW + 1), 1);
}

static struct kunit_case change_cases[] = {
	KUNIT_CASE(v1_takes_a_majority_twice),
	KUNIT_CASE(v1_carries_what_may_have_been_chosen),
	KUNIT_CASE(v2_acts_on_what_is_stored),
	KUNIT_CASE(v3_accepts_when_former_leases_are_over),
	KUNIT_CASE(v4_a_blank_voter_needs_both_others),
	KUNIT_CASE(a_membership_out_of_line_means_quarantine),
	KUNIT_CASE(only_a_whole_voter_out_of_quarantine_accepts),
	KUNIT_CASE(v2_one_draft_at_a_time),
	KUNIT_CASE(v1_a_node_may_have_the_id_0),
	KUNIT_CASE(v4_a_motion_needs_every_voter_heard),
	KUNIT_CASE(a_list_is_neither_empty_nor_too_long),
	KUNIT_CASE(v1_counts_one_round_and_a_possible_list),
	KUNIT_CASE(v4_a_new_cluster_waits_for_the_quarantine),
	{},
};

static struct kunit_suite change_suite = {
	.name = "klease-change",
	.test_cases = change_cases,
};
kunit_test_suite(change_suite);
