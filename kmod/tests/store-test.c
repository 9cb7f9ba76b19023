// SPDX-License-Identifier: GPL-2.0
/* How a start reads the stored state, and which reloads are refused. */
#include "rig.h"
#include "roster/bytes.h"

/* Offsets in a copy that has three voters. */
#define VERSION_END 7
#define VOTERS_COUNT (24 + 52)
#define GOAL_COUNT (VOTERS_COUNT + 13 + 8)
#define MEMBERS_END (GOAL_COUNT + 13 + 3 * (KLEASE_NODE_NAME_MAX + 1 + 19 * KL_PATHS))

/* Alter the first copy, and keep its checksum right. */
static void forge(struct rig *r, size_t offset, u8 value)
{
	u8 *check = r->disk + KL_COPY_LEN - 8;

	r->disk[offset] = value;
	kl_put(&check, rig_host.digest(r->disk, KL_COPY_LEN - 8), 8);
}

static int state_after_start(struct rig *r)
{
	return rig_start(r) ?: r->roster.core.vote_state;
}

static void only_a_sound_copy_is_believed(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	forge(r, VERSION_END, 3);
	KUNIT_EXPECT_EQ(test, rig_start(r), -EPROTO);
	forge(r, 0, 'k');
	KUNIT_EXPECT_EQ(test, state_after_start(r), KL_VOTE_VALID);
	KUNIT_EXPECT_EQ(test, r->roster.store.copy, 0);

	rig_write(r);
	forge(r, GOAL_COUNT, 0);
	KUNIT_EXPECT_EQ(test, rig_start(r), -EBADMSG);
	/* With no voters, the goal is read from where they were. */
	forge(r, VOTERS_COUNT, 0);
	forge(r, VOTERS_COUNT + 9, 1);
	KUNIT_EXPECT_EQ(test, rig_start(r), -EBADMSG);

	memset(r->disk, 0xff, KL_FILE_LEN);
	KUNIT_EXPECT_EQ(test, rig_start(r), -EBADMSG);
	memset(r->disk, 0, KL_COPY_LEN - 1);
	KUNIT_EXPECT_EQ(test, rig_start(r), -EBADMSG);
	r->disk[KL_COPY_LEN - 1] = 0;
	KUNIT_EXPECT_EQ(test, state_after_start(r), KL_VOTE_MISSING);
}

static void another_cluster_keeps_only_the_high_water_mark(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	r->config.generation++;
	KUNIT_EXPECT_EQ(test, state_after_start(r), KL_VOTE_MISSING);
	r->config.generation--;
	r->config.cluster[1]++;
	KUNIT_EXPECT_EQ(test, state_after_start(r), KL_VOTE_MISSING);
	KUNIT_EXPECT_EQ(test, r->roster.core.counter, BIT_ULL(20));
}

static void voters_are_stored_with_their_addresses(struct kunit *test)
{
	struct kl_endpoint configured[KL_PATHS];
	struct rig *r = test->priv;
	int i, six;

	for (six = 0; six < 2; six++) {
		rig_file(r, "123", "");
		for (i = 0; i < 3; i++)
			r->members[i].configured[0].family = six ? AF_INET6 : AF_INET;
		memcpy(configured, r->members[2].configured, sizeof(configured));
		rig_found(r);
		r->count = 2;
		KUNIT_ASSERT_EQ(test, rig_start(r), 0);
		KUNIT_ASSERT_TRUE(test, rig_peer(r, 3));
		KUNIT_EXPECT_MEMEQ(test, rig_peer(r, 3)->member.configured, configured,
				   sizeof(configured));
	}

	/* An address of another family is of no use. The voter still counts. */
	rig_file(r, "12", "");
	KUNIT_ASSERT_EQ(test, rig_start(r), 0);
	KUNIT_EXPECT_FALSE(test, rig_peer(r, 3));
	rig_write(r);
	KUNIT_ASSERT_EQ(test, rig_start(r), 0);
	KUNIT_EXPECT_EQ(test, r->roster.core.voters, 7);

	r->members[1].name[0] = 'm';
	KUNIT_EXPECT_EQ(test, rig_start(r), -EINVAL);
	KUNIT_EXPECT_STREQ(test, r->refusal.node, "m2");
}

static void only_settled_voters_of_version_1_are_a_membership(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_file(r, "123", "4");
	r->past = (struct kl_past){ r->disk, r->members, 2 };
	KUNIT_EXPECT_EQ(test, state_after_start(r), KL_VOTE_MISSING);
	r->past = (struct kl_past){ r->disk, r->members + 1, 3 };
	KUNIT_EXPECT_EQ(test, state_after_start(r), KL_VOTE_MISSING);
	r->count = 3;
	KUNIT_EXPECT_EQ(test, state_after_start(r), KL_VOTE_MISSING);
	r->past.old_voters = r->members;
	KUNIT_EXPECT_EQ(test, state_after_start(r), KL_VOTE_VALID);
}

static void the_high_water_mark_is_moved_once_at_half_way(struct kunit *test)
{
	struct rig *r = test->priv;
	int i;

	rig_cluster(r, "123", "");
	rig_draft(r, 2)->counter = BIT_ULL(19);
	rig_deliver(r);
	kl_roster_heartbeat(&r->roster, r->now);
	KUNIT_EXPECT_EQ(test, kl_store_next(&r->roster, r->disk), -ENOENT);
	for (i = 1; i < 3; i++) {
		rig_draft(r, 2)->counter = BIT_ULL(19) + i;
		rig_deliver(r);
	}
	KUNIT_EXPECT_EQ(test, r->notes.stores, 1);
	/* The write may have failed. */
	kl_roster_heartbeat(&r->roster, r->now);
	KUNIT_EXPECT_EQ(test, r->notes.stores, 2);
}

static void an_epoch_counts_once_a_majority_has_stored_it(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	rig_draft(r, 2)->epoch = 7;
	rig_deliver(r);
	KUNIT_EXPECT_EQ(test, r->roster.epoch, 7);
	KUNIT_EXPECT_EQ(test, kl_epoch_settled(&r->roster), 0);
	rig_write(r);
	KUNIT_EXPECT_EQ(test, kl_epoch_settled(&r->roster), 7);

	kl_epoch_raise(&r->roster, 5);
	KUNIT_EXPECT_EQ(test, r->roster.epoch, 7);
	kl_epoch_raise(&r->roster, 9);
	rig_write(r);
	KUNIT_EXPECT_EQ(test, kl_epoch_settled(&r->roster), 7);
	state_after_start(r);
	KUNIT_EXPECT_EQ(test, r->roster.epoch, 9);
}

static void an_unconfirmed_vote_outlasts_another_restart(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	rig_file(r, "124", "");
	KUNIT_ASSERT_EQ(test, rig_reload(r), 0);
	rig_write(r);
	rig_file(r, "123", "");
	KUNIT_EXPECT_EQ(test, state_after_start(r), KL_VOTE_UNCONFIRMED);
	rig_write(r);
	KUNIT_EXPECT_EQ(test, state_after_start(r), KL_VOTE_UNCONFIRMED);
	KUNIT_EXPECT_EQ(test, kl_voters_awaits(&r->roster), KLEASE_AWAITS_OUTCOME);
}

static void a_file_has_one_to_nine_distinct_voters(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_file(r, "", "12");
	KUNIT_EXPECT_EQ(test, rig_fill(r), -EINVAL);
	KUNIT_EXPECT_TRUE(test, !r->refusal.node);
	rig_file(r, "0123456789", "");
	KUNIT_EXPECT_EQ(test, rig_fill(r), -EINVAL);
	rig_file(r, "123", "2");
	KUNIT_EXPECT_EQ(test, rig_fill(r), -EINVAL);
	KUNIT_EXPECT_STREQ(test, r->refusal.node, "n2");
	rig_file(r, "312", "");
	KUNIT_ASSERT_EQ(test, rig_fill(r), 0);
	KUNIT_EXPECT_EQ(test, r->peers.voters.digest, rig_list("123").digest);
	KUNIT_EXPECT_FALSE(test,
			   kl_peers_digest(&r->peers, &rig_host, &(struct kl_list){ 0, { 7 }, 1 }));
}

static void expect_refusal(struct rig *r, int err, const char *words)
{
	KUNIT_ASSERT_EQ(r->test, rig_reload(r), err);
	KUNIT_EXPECT_TRUE(r->test, strstr(r->refusal.why, words));
	r->config = r->roster.config;
}

static void a_reload_keeps_the_settings(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "23", "1");
	KUNIT_EXPECT_NE(test, r->roster.core.self.nonce, 0);
	r->config.node[1] = '2';
	expect_refusal(r, -EINVAL, "keeps its name");
	r->config.cluster[1]++;
	expect_refusal(r, -EINVAL, "every node stopped");
	r->config.generation++;
	expect_refusal(r, -EINVAL, "every node stopped");
	r->config.drift_ppm++;
	expect_refusal(r, -EINVAL, "every node stopped");
	r->config.max_ttl_us++;
	expect_refusal(r, -EINVAL, "max-ttl");
	r->members[0].name[0] = 'm';
	expect_refusal(r, -EINVAL, "hash alike");
	rig_file(r, "23", "");
	expect_refusal(r, -EINVAL, "not among the members");
}

static void a_reload_keeps_a_key_of_each_peer(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	rig_draft(r, 2)->keys = RIG_KEY ^ 0x20;
	rig_deliver(r);
	KUNIT_EXPECT_EQ(test, rig_reload(r), 0);
	r->config.key_ids[0] = 0x30;
	expect_refusal(r, -EBUSY, "none of these keys");
	r->config.key_ids[0] = 0x20;
	r->config.key_ids[r->config.keys++] = 0x30;
	KUNIT_EXPECT_EQ(test, rig_reload(r), 0);
	r->config.key_ids[0] = 0x40;
	r->config.key_ids[1] = 0x20;
	KUNIT_EXPECT_EQ(test, rig_reload(r), 0);
	r->now += RIG_TIMEOUT;
	r->config.keys = 1;
	KUNIT_EXPECT_EQ(test, rig_reload(r), 0);
}

static void a_reload_keeps_the_subject_of_a_proposal(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "045");
	rig_file(r, "123", "45");
	KUNIT_ASSERT_EQ(test, rig_reload(r), 0);
	KUNIT_EXPECT_FALSE(test, rig_peer(r, 0));
	r->roster.core.draft.promised = (struct kl_proposal){ .node = 4, .round = 1 };
	rig_file(r, "123", "");
	KUNIT_ASSERT_EQ(test, rig_reload(r), 0);
	KUNIT_EXPECT_FALSE(test, rig_peer(r, 5));
	KUNIT_ASSERT_TRUE(test, rig_peer(r, 4));
	rig_draft(r, 4);
	KUNIT_EXPECT_EQ(test, rig_deliver(r), KL_DROP_FOREIGN);
}

static int recover_without(struct rig *r, const char *lost)
{
	KUNIT_ASSERT_EQ(r->test, rig_fill(r), 0);
	return kl_roster_recover(&r->roster, &r->config, &r->peers, lost, r->now, &r->refusal);
}

static int recover(struct rig *r, const char *voters, const char *others)
{
	rig_file(r, voters, others);
	return recover_without(r, "n3");
}

static void a_recovery_is_the_last_resort(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	KUNIT_ASSERT_EQ(test, rig_start(r), 0);
	KUNIT_EXPECT_EQ(test, recover(r, "1", ""), -EBUSY);
	r->now += RIG_QUARANTINE;
	KUNIT_EXPECT_EQ(test, recover(r, "2", "1"), -EINVAL);
	r->now += 5 * RIG_TIMEOUT;
	rig_hear(r, "2");
	KUNIT_EXPECT_EQ(test, recover(r, "1", ""), -EBUSY);
	/* With an unconfirmed vote, this node is no part of a majority that could agree. */
	r->roster.core.vote_state = KL_VOTE_UNCONFIRMED;
	r->config.generation++;
	KUNIT_EXPECT_EQ(test, recover(r, "1", ""), -EINVAL);
	r->config.generation--;
	KUNIT_EXPECT_EQ(test, recover(r, "1", ""), 0);
	KUNIT_EXPECT_TRUE(test, kl_quarantined(&r->roster.core, r->now));
	KUNIT_EXPECT_EQ(test, r->roster.core.token_floor, 2 * KL_HIGH_WATER_AHEAD);
}

static void a_recovery_names_all_silent_voters_and_no_others(struct kunit *test)
{
	/* This node has no name or address for n9. */
	struct kl_membership next = { rig_list("129"), rig_list("12").digest, 2 };
	struct rig *r = test->priv;

	rig_cluster(r, "12", "");
	kl_voters_learn(&r->roster, r->now, &next);
	rig_write(r);
	r->now += 5 * RIG_TIMEOUT;
	rig_file(r, "1", "");
	KUNIT_EXPECT_EQ(test, recover_without(r, "n2"), -EINVAL);
	KUNIT_EXPECT_TRUE(test, strstr(r->refusal.why, "is silent"));
	KUNIT_EXPECT_EQ(test, recover_without(r, "n2,n7,n9"), -EINVAL);
	KUNIT_EXPECT_TRUE(test, strstr(r->refusal.why, "only other voters"));
	KUNIT_EXPECT_EQ(test, recover_without(r, "n2,n9"), 0);
}

static void the_longest_grant_of_a_voter_is_stored(struct kunit *test)
{
	struct rig *r = test->priv;
	u64 own;
	int i;

	rig_cluster(r, "123", "");
	own = r->roster.core.longest_grant;
	for (i = 0; i < 2; i++) {
		rig_hear(r, "3");
		rig_draft(r, 2);
		r->hello.report.longest_grant = i ? own : 9 * own;
		rig_deliver(r);
		kl_roster_heartbeat(&r->roster, r->now);
		rig_write(r);
		KUNIT_ASSERT_EQ(test, rig_start(r), 0);
		rig_write(r);
		kl_roster_heartbeat(&r->roster, r->now);
		KUNIT_EXPECT_EQ(test, r->roster.core.longest_grant, i ? own : 9 * own);
	}
}

static void what_follows_the_voters_is_ignored(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	forge(r, MEMBERS_END, 'm');
	forge(r, MEMBERS_END + 1, '2');
	KUNIT_EXPECT_EQ(test, state_after_start(r), KL_VOTE_VALID);
}

static void a_node_acts_when_both_copies_are_written(struct kunit *test)
{
	struct kl_membership next = { rig_list("12"), rig_list("123").digest, 2 };
	struct rig *r = test->priv;
	int i;

	rig_cluster(r, "123", "");
	r->roster.core.vote_state = KL_VOTE_REBUILT;
	kl_voters_learn(&r->roster, r->now, &next);
	for (i = 0; i < 2; i++) {
		KUNIT_EXPECT_EQ(test, kl_store_next(&r->roster, r->disk), !i * KL_COPY_STEP);
		kl_roster_written(&r->roster, r->now);
		KUNIT_EXPECT_EQ(test, kl_membership(&r->roster)->number, 1 + i);
		KUNIT_EXPECT_EQ(test, r->roster.core.vote_state == KL_VOTE_VALID, i);
	}
}

static u64 seven(void)
{
	return 7;
}

static void the_nonce_is_drawn_at_the_start(struct kunit *test)
{
	struct kl_host host = rig_host;
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	host.random = seven;
	kl_roster_start(&r->roster, &host, &r->config, &r->peers, r->now);
	KUNIT_EXPECT_EQ(test, r->roster.core.self.nonce, 7);
}

static struct kunit_case store_cases[] = {
	KUNIT_CASE(only_a_sound_copy_is_believed),
	KUNIT_CASE(another_cluster_keeps_only_the_high_water_mark),
	KUNIT_CASE(voters_are_stored_with_their_addresses),
	KUNIT_CASE(only_settled_voters_of_version_1_are_a_membership),
	KUNIT_CASE(the_high_water_mark_is_moved_once_at_half_way),
	KUNIT_CASE(an_epoch_counts_once_a_majority_has_stored_it),
	KUNIT_CASE(an_unconfirmed_vote_outlasts_another_restart),
	KUNIT_CASE(a_file_has_one_to_nine_distinct_voters),
	KUNIT_CASE(a_reload_keeps_the_settings),
	KUNIT_CASE(a_reload_keeps_a_key_of_each_peer),
	KUNIT_CASE(the_longest_grant_of_a_voter_is_stored),
	KUNIT_CASE(a_reload_keeps_the_subject_of_a_proposal),
	KUNIT_CASE(a_recovery_is_the_last_resort),
	KUNIT_CASE(a_recovery_names_all_silent_voters_and_no_others),
	KUNIT_CASE(what_follows_the_voters_is_ignored),
	KUNIT_CASE(a_node_acts_when_both_copies_are_written),
	KUNIT_CASE(the_nonce_is_drawn_at_the_start),
	{},
};

static struct kunit_suite store_suite = {
	.name = "klease-store",
	.init = rig_init,
	.test_cases = store_cases,
};
kunit_test_suite(store_suite);
