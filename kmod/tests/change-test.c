// SPDX-License-Identifier: GPL-2.0
/* The rules V1 to V5, as the first of the voters 1, 2 and 3 follows them. */
#include <kunit/test.h>

#include "core/core.h"

#define NOW (100 * KL_MS)
#define FIRST 0x123
#define SECOND 0x1234
#define THIRD 0x124

static const struct kl_list first = { FIRST, { 1, 2, 3 }, 3 };
static const struct kl_proposal add = { SECOND, 4, 1 }, drop = { 0x12, 3, 1 };

struct voter {
	struct kl_core core;
	struct kl_view view;
	struct kl_vote other[3];
};

static struct voter *voter_with(struct kunit *test, enum kl_vote_state state)
{
	struct voter *v = kunit_kzalloc(test, sizeof(*v), GFP_KERNEL);

	v->other[1].membership = (struct kl_membership){ .voters = first, .number = 1 };
	v->other[2] = v->other[1];
	v->core.self.node = 1;
	v->core.longest_grant = 10 * KL_MS;
	kl_change_recall(&v->core, &v->other[1], &first, state);
	if (state == KL_VOTE_VALID)
		v->view.vote[0] = &v->core.vote;
	return v;
}

static struct kl_vote *hear(struct voter *v, unsigned int slot)
{
	v->view.vote[slot] = &v->other[slot];
	v->view.all_heard = v->view.vote[1] && v->view.vote[2];
	return &v->other[slot];
}

static void plan(struct voter *v, struct kl_proposal step)
{
	v->view.step = step;
	v->view.has_step = true;
}

/* Returns the number of writes that were needed. */
static int advance(struct voter *v, u64 now)
{
	u32 number = v->core.vote.membership.number;
	int writes;

	for (writes = 0; v->core.vote.membership.number == number &&
			 kl_change_advance(&v->core, now, &v->view, true);
	     writes++)
		kl_change_stored(&v->core, &v->core.draft);
	return writes;
}

static void v1_takes_a_majority_twice(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_VOTE_VALID);

	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	plan(v, add);
	KUNIT_EXPECT_FALSE(test, kl_change_advance(&v->core, NOW, &v->view, false));
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 1);
	KUNIT_EXPECT_EQ(test, v->core.vote.accepted.round, 0U);

	hear(v, 1)->promised = add;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 1);
	KUNIT_EXPECT_EQ(test, v->core.vote.membership.number, 1U);

	hear(v, 1)->accepted = add;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 1);
	KUNIT_EXPECT_EQ(test, v->core.vote.membership.number, 2U);
	KUNIT_EXPECT_EQ(test, v->core.vote.membership.previous_digest, (u64)FIRST);
	KUNIT_EXPECT_EQ(test, v->core.voters, 0xf);
}

static void v1_carries_what_may_have_been_chosen(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_VOTE_VALID);

	plan(v, add);
	hear(v, 1)->promised = add;
	hear(v, 1)->accepted = drop;
	advance(v, NOW);
	KUNIT_EXPECT_EQ(test, v->core.vote.promised.node, drop.node);
	KUNIT_EXPECT_EQ(test, v->core.vote.promised.round, 2U);
	KUNIT_EXPECT_EQ(test, v->core.vote.accepted.round, 0U);
}

static void v2_acts_on_what_is_stored(struct kunit *test)
{
	const struct kl_membership second = { { SECOND, { 1, 2, 3, 4 }, 4 }, FIRST, 2 };
	struct voter *v = voter_with(test, KL_VOTE_VALID);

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

static void v3_accepts_when_previous_leases_are_over(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_VOTE_VALID);

	v->core.draft.membership.previous_digest = THIRD;
	v->core.previous_until = NOW + 1;
	plan(v, add);
	hear(v, 1)->promised = add;
	advance(v, NOW);
	KUNIT_EXPECT_EQ(test, kl_change_match_list(&v->core, THIRD), KL_LIST_PREVIOUS);
	KUNIT_EXPECT_EQ(test, kl_change_match_list(&v->core, SECOND), KL_LIST_OTHER);
	advance(v, NOW + 1);
	KUNIT_EXPECT_EQ(test, kl_change_match_list(&v->core, THIRD), KL_LIST_OTHER);
	KUNIT_EXPECT_EQ(test, kl_change_match_list(&v->core, FIRST), KL_LIST_CURRENT);
}

static void v4_a_blank_voter_needs_both_others(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_VOTE_MISSING);

	kl_change_learn(&v->core, NOW, &hear(v, 1)->membership);
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	KUNIT_EXPECT_EQ(test, kl_change_match_list(&v->core, FIRST), KL_LIST_OTHER);

	hear(v, 2)->promised = add;
	hear(v, 2)->accepted = drop;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	hear(v, 2)->accepted = add;
	KUNIT_EXPECT_TRUE(test, kl_change_advance(&v->core, NOW, &v->view, false));
	KUNIT_EXPECT_EQ(test, kl_change_match_list(&v->core, FIRST), KL_LIST_OTHER);
	kl_change_stored(&v->core, &v->core.draft);
	KUNIT_EXPECT_EQ(test, kl_change_match_list(&v->core, FIRST), KL_LIST_CURRENT);
	KUNIT_EXPECT_EQ(test, v->core.vote.promised.node, add.node);
	KUNIT_EXPECT_EQ(test, v->core.vote.accepted.node, add.node);
}

static void a_membership_out_of_line_means_quarantine(struct kunit *test)
{
	static const struct {
		u32 ours, number;
		u64 previous_digest;
		bool follows;
	} rows[] = {
		{ 1, 2, FIRST, true }, { 1, 3, FIRST, false }, { 1, 2, THIRD, false },
		{ 0, 1, 0, true },     { 0, 5, THIRD, true },  { 0, 5, 0, false },
	};
	int i;

	for (i = 0; i < ARRAY_SIZE(rows); i++) {
		const struct kl_membership next = { first, rows[i].previous_digest,
						    rows[i].number };
		enum kl_vote_state state = rows[i].ours ? KL_VOTE_VALID : KL_VOTE_MISSING;
		struct voter *v = voter_with(test, state);

		KUNIT_EXPECT_TRUE(test, kl_change_learn(&v->core, NOW, &next));
		KUNIT_EXPECT_EQ_MSG(test, kl_quarantined(&v->core, NOW), !rows[i].follows,
				    "case %d", i);
	}
}

static void only_a_valid_voter_out_of_quarantine_accepts(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_VOTE_VALID);

	plan(v, add);
	hear(v, 1)->promised = add;
	hear(v, 2)->promised = add;
	v->core.vote_state = KL_VOTE_UNCONFIRMED;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	v->core.vote_state = KL_VOTE_VALID;
	v->core.own_slot = BIT(KL_LIST_MAX);
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	v->core.own_slot = BIT(0);
	v->core.quarantine_end = NOW + 1;
	v->core.counter = 7;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 1);
	/* The attempts under way stand. */
	KUNIT_EXPECT_EQ(test, advance(v, NOW + 1), 1);
	KUNIT_EXPECT_EQ(test, v->core.vote.accepted.node, add.node);
	KUNIT_EXPECT_EQ(test, v->core.void_counter, 0ULL);
}

static void v2_one_draft_at_a_time(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_VOTE_VALID);

	hear(v, 1)->promised = add;
	v->core.draft.promised = drop;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	v->core.draft = v->core.vote;
	v->core.draft.accepted = drop;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	v->core.draft = v->core.vote;
	v->core.draft.membership.number++;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
}

static void v1_a_node_may_have_the_id_0(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_VOTE_VALID);

	plan(v, (struct kl_proposal){ SECOND, 0, 0 });
	hear(v, 1);
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 1);
	KUNIT_EXPECT_EQ(test, v->core.vote.promised.round, 1U);
}

static void v4_a_proposal_needs_every_voter_heard(struct kunit *test)
{
	static const struct kl_membership five = { { SECOND, { 1, 2, 3, 4, 5 }, 5 }, FIRST, 2 };
	struct voter *v;
	int voter, stage;

	for (voter = 0; voter < 2; voter++) {
		for (stage = 0; stage < 3; stage++) {
			v = voter_with(test, KL_VOTE_MISSING);
			v->core.self.node = voter ? 1 : 9;
			kl_change_learn(&v->core, NOW, &five);
			hear(v, 1)->promised.round = stage > 0;
			hear(v, 2)->accepted.round = stage > 1;
			v->view.vote[3] = &v->other[0];
			v->view.all_heard = false;
			/* A non-voter has promised nothing. */
			KUNIT_EXPECT_EQ(test, kl_change_advance(&v->core, NOW, &v->view, false),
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
}

static void v1_counts_one_round_and_a_possible_list(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_VOTE_VALID);
	struct kl_list *voters = &v->core.vote.membership.voters;

	hear(v, 1)->accepted = add;
	hear(v, 2)->accepted = (struct kl_proposal){ SECOND, 4, 2 };
	KUNIT_EXPECT_FALSE(test, kl_change_advance(&v->core, NOW, &v->view, false));
	hear(v, 2)->accepted = add;
	while (voters->count < KL_LIST_MAX)
		kl_list_toggle(voters, 10 + voters->count);
	KUNIT_EXPECT_FALSE(test, kl_change_advance(&v->core, NOW, &v->view, false));
}

static void v4_a_new_cluster_waits_for_the_quarantine(struct kunit *test)
{
	struct voter *v = voter_with(test, KL_VOTE_MISSING);

	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	v->view.all_heard = true;
	v->core.quarantine_end = NOW + 1;
	KUNIT_EXPECT_EQ(test, advance(v, NOW), 0);
	KUNIT_EXPECT_EQ(test, advance(v, NOW + 1), 1);
}

static void v4_needs_the_voters_the_file_and_a_joiner(struct kunit *test)
{
	static const struct kl_list file = { 0, { 1, 4, 5 }, 3 };
	struct voter *v = voter_with(test, KL_VOTE_MISSING);
	u32 ids[KL_NEEDED_MAX];

	hear(v, 1)->promised = add;
	KUNIT_EXPECT_EQ(test, kl_change_needed(&v->core, &v->view, &first, ids), 3U);
	hear(v, 1)->accepted = drop;
	KUNIT_EXPECT_EQ(test, kl_change_needed(&v->core, &v->view, &file, ids), 5U);
	hear(v, 1)->accepted = add;
	KUNIT_EXPECT_EQ(test, kl_change_needed(&v->core, &v->view, &file, ids), 5U);
	KUNIT_EXPECT_EQ(test, kl_change_needed(&v->core, &v->view, &first, ids), 4U);
	KUNIT_EXPECT_EQ(test, ids[3], add.node);
}

static struct kunit_case change_cases[] = {
	KUNIT_CASE(v1_takes_a_majority_twice),
	KUNIT_CASE(v1_carries_what_may_have_been_chosen),
	KUNIT_CASE(v2_acts_on_what_is_stored),
	KUNIT_CASE(v3_accepts_when_previous_leases_are_over),
	KUNIT_CASE(v4_a_blank_voter_needs_both_others),
	KUNIT_CASE(a_membership_out_of_line_means_quarantine),
	KUNIT_CASE(only_a_valid_voter_out_of_quarantine_accepts),
	KUNIT_CASE(v2_one_draft_at_a_time),
	KUNIT_CASE(v1_a_node_may_have_the_id_0),
	KUNIT_CASE(v4_a_proposal_needs_every_voter_heard),
	KUNIT_CASE(a_list_is_neither_empty_nor_too_long),
	KUNIT_CASE(v1_counts_one_round_and_a_possible_list),
	KUNIT_CASE(v4_a_new_cluster_waits_for_the_quarantine),
	KUNIT_CASE(v4_needs_the_voters_the_file_and_a_joiner),
	{},
};

static struct kunit_suite change_suite = {
	.name = "klease-change",
	.test_cases = change_cases,
};
kunit_test_suite(change_suite);
