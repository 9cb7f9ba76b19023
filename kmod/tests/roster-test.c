// SPDX-License-Identifier: GPL-2.0
/* Who is up, who is greeted, and which step towards other voters is taken. */
#include "rig.h"

#define EVENTS(r, event) ((r)->notes.events[KLEASE_EVENT_##event])

static void hear_with(struct rig *r, u32 n, u8 flags)
{
	rig_draft(r, n);
	r->hello.flags = flags;
	rig_deliver(r);
}

static void reload(struct rig *r, const char *voters, const char *others)
{
	rig_file(r, voters, others);
	KUNIT_ASSERT_EQ(r->test, rig_reload(r), 0);
	rig_write(r);
}

/* For each of n1 to n5, a digit. Then the counts start again. */
static unsigned int digits(unsigned int *counts)
{
	unsigned int n, all = 0;

	for (n = 1; n <= 5; n++) {
		all = 10 * all + counts[n];
		counts[n] = 0;
	}
	return all;
}

/* The node that n1 proposes to add or remove at a heartbeat, or 0. */
static u32 proposal(struct rig *r)
{
	kl_roster_heartbeat(&r->roster, r->now);
	return r->roster.core.draft.promised.node;
}

static void up_means_heard_both_ways(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "4");
	hear_with(r, 2, KL_HELLO_VOTING);
	KUNIT_EXPECT_FALSE(test, rig_peer(r, 2)->link.up || r->roster.core.quorum_seen);
	hear_with(r, 2, KL_HELLO_HEARS);
	KUNIT_EXPECT_EQ(test, r->roster.voters_up, 1);
	rig_hear(r, "24");
	KUNIT_EXPECT_EQ(test, r->roster.voters_up, 2);
	KUNIT_EXPECT_EQ(test, EVENTS(r, PEER_UP), 2);
	KUNIT_EXPECT_EQ(test, EVENTS(r, QUORUM), 1);
	KUNIT_EXPECT_EQ(test, r->roster.clash_at, 0);
	hear_with(r, 2, RIG_WELL | KL_HELLO_CLASH);
	KUNIT_EXPECT_EQ(test, r->roster.clash_at, r->now);

	r->now += RIG_TIMEOUT;
	kl_roster_heartbeat(&r->roster, r->now);
	KUNIT_EXPECT_EQ(test, EVENTS(r, PEER_DOWN), 2);
	KUNIT_EXPECT_EQ(test, EVENTS(r, QUORUM), 2);
	KUNIT_EXPECT_EQ(test, EVENTS(r, NODE_STATE), 0);
	KUNIT_EXPECT_EQ(test, EVENTS(r, RELOADED), 0);
	KUNIT_EXPECT_FALSE(test, kl_peer_heard(&r->roster, rig_peer(r, 3), 1));
}

static void greetings_go_to_whom_they_concern(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "45");
	rig_hear(r, "24");
	rig_forget(r);
	kl_roster_heartbeat(&r->roster, r->now);
	KUNIT_EXPECT_EQ(test, digits(r->notes.hellos), 1100);
	KUNIT_EXPECT_EQ(test, r->notes.hello.flags, KL_HELLO_PING | KL_HELLO_VOTING);
	KUNIT_EXPECT_EQ(test, r->notes.hello.count, 1);
	KUNIT_EXPECT_EQ(test, r->notes.hello.report.flags, 0);
	hear_with(r, 2, RIG_WELL | KL_HELLO_PING);
	KUNIT_EXPECT_EQ(test, digits(r->notes.hellos), 1000);
	KUNIT_EXPECT_EQ(test, r->notes.hello.count, 0);
	kl_roster_greet_all(&r->roster, r->now, 0);
	KUNIT_EXPECT_EQ(test, digits(r->notes.hellos), 1110);

	/* A node that is joining is greeted, and one that has gone is not. */
	r->roster.core.draft.promised = (struct kl_proposal){ .node = 4, .round = 1 };
	reload(r, "1235", "");
	rig_forget(r);
	kl_roster_heartbeat(&r->roster, r->now);
	KUNIT_EXPECT_EQ(test, digits(r->notes.hellos), 1101);
	kl_roster_greet_all(&r->roster, r->now, 0);
	KUNIT_EXPECT_EQ(test, digits(r->notes.hellos), 1100);

	rig_cluster(r, "234", "1");
	reload(r, "1234", "");
	rig_forget(r);
	kl_roster_heartbeat(&r->roster, r->now);
	KUNIT_EXPECT_EQ(test, digits(r->notes.hellos), 1110);
}

static void voters_hear_at_once_that_this_one_votes(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	KUNIT_ASSERT_EQ(test, rig_start(r), 0);
	kl_roster_heartbeat(&r->roster, r->now);
	KUNIT_EXPECT_EQ(test, r->notes.hello.flags, KL_HELLO_PING);
	rig_forget(r);
	r->now += RIG_QUARANTINE;
	kl_roster_review(&r->roster, r->now);
	KUNIT_EXPECT_EQ(test, EVENTS(r, NODE_STATE), 1);
	KUNIT_EXPECT_EQ(test, digits(r->notes.hellos), 1100);
	KUNIT_EXPECT_EQ(test, r->notes.hello.flags, KL_HELLO_VOTING);
}

static void a_hello_has_room_for_nine_sightings(struct kunit *test)
{
	struct kl_membership next = { rig_list("23456789:;"), 0, 2 };
	struct rig *r = test->priv;

	rig_cluster(r, "23456789:", "10;");
	kl_voters_learn(&r->roster, r->now, &next);
	rig_write(r);
	rig_hear(r, "23456789:;");
	kl_peer_greet(&r->roster, rig_peer(r, 0), r->now, 0, 0);
	KUNIT_EXPECT_EQ(test, r->notes.hello.count, KLEASE_VOTERS_MAX);

	/* The round trip and the time that follow a full list are not read as a tenth entry. */
	rig_draft(r, 2);
	while (r->hello.count < KLEASE_VOTERS_MAX)
		r->hello.seen[r->hello.count++] = (struct kl_sighting){ 103, 3 };
	rig_deliver(r);
	rig_peer(r, 2)->link.rtt = 1;
	r->roster.self->id = r->now;
	KUNIT_EXPECT_FALSE(test, kl_peer_contradicted(&r->roster, r->roster.self, 7, r->now));
}

static u64 pong(struct rig *r, u32 n, u64 stamp)
{
	rig_draft(r, n);
	r->hello.flags |= KL_HELLO_PONG;
	r->hello.stamp = stamp;
	rig_deliver(r);
	return rig_peer(r, n)->link.rtt;
}

static void the_round_trip_is_that_of_the_nearest_quorum(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "12345", "");
	rig_hear(r, "2");
	KUNIT_EXPECT_EQ(test, pong(r, 2, r->now + 1), 0);
	KUNIT_EXPECT_EQ(test, pong(r, 2, r->now - 800), 800);
	KUNIT_EXPECT_EQ(test, pong(r, 2, r->now - 1600), 900);
	KUNIT_EXPECT_EQ(test, pong(r, 2, r->now - 100), 300);
	KUNIT_EXPECT_EQ(test, r->roster.core.rtt, 0);
	pong(r, 3, r->now - 100);
	KUNIT_EXPECT_EQ(test, r->roster.core.rtt, 300);
	pong(r, 4, r->now - 200);
	pong(r, 5, r->now - 400);
	KUNIT_EXPECT_EQ(test, r->roster.core.rtt, 200);
	KUNIT_EXPECT_EQ(test, pong(r, 5, r->now - 40), 130);
	KUNIT_EXPECT_EQ(test, r->roster.core.rtt, 130);
}

static void records_go_to_the_slots_named(struct kunit *test)
{
	struct kl_lease_state *s = kunit_kzalloc(test, sizeof(*s), GFP_KERNEL);
	struct kl_out out = { .count = 1, .to = { 5 | BIT(KL_NO_SLOT) } };
	struct kl_record record = { .value_len = 3 };
	struct rig *r = test->priv;
	u32 n;

	KUNIT_ASSERT_TRUE(test, s);
	rig_cluster(r, "123", "45");
	s->acceptor.turn_node = 5;
	out.msg[0].type = KL_LEARN;
	kl_roster_send(&r->roster, rig_peer(r, 4), s, &out, &record);
	KUNIT_EXPECT_EQ(test, digits(r->notes.records), 110);
	KUNIT_EXPECT_EQ(test, r->notes.record.value_len, 3);
	out.msg[0].type = KL_RELEASE;
	kl_roster_send(&r->roster, NULL, s, &out, &record);
	KUNIT_EXPECT_EQ(test, digits(r->notes.records), 100);
	KUNIT_EXPECT_EQ(test, r->notes.record.value_len, 0);

	/* Only another non-voter needs to be told that it has the turn. */
	rig_cluster(r, "23", "14");
	out.count = 0;
	out.events = KL_EV_TURN;
	for (n = 1; n <= 5; n++) {
		s->acceptor.turn_node = n;
		kl_roster_send(&r->roster, NULL, s, &out, &record);
	}
	KUNIT_EXPECT_EQ(test, digits(r->notes.records), 10);
}

static void roles_compare_the_file_with_the_membership(struct kunit *test)
{
	static const u8 roles[] = { KLEASE_ROLE_VOTER, KLEASE_ROLE_LEAVING, KLEASE_ROLE_JOINING,
				    KLEASE_ROLE_NON_VOTER, KLEASE_ROLE_REMOVED };
	struct rig *r = test->priv;
	int i;

	rig_cluster(r, "123", "6");
	r->roster.core.draft.promised = (struct kl_proposal){ .node = 6, .round = 1 };
	reload(r, "124", "5");
	for (i = 0; i < ARRAY_SIZE(roles); i++)
		KUNIT_EXPECT_EQ(test, kl_peer_role(&r->roster, rig_peer(r, i + 2)), roles[i]);
	KUNIT_EXPECT_EQ(test, kl_slot_bit(rig_peer(r, 5)), 0);
}

static void a_removed_node_falls_silent(struct kunit *test)
{
	struct kl_membership next = { rig_list("23"), rig_list("123").digest, 2 };
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	reload(r, "23", "");
	rig_hear(r, "23");
	kl_voters_learn(&r->roster, r->now, &next);
	rig_write(r);
	rig_forget(r);
	kl_roster_heartbeat(&r->roster, r->now);
	KUNIT_EXPECT_EQ(test, digits(r->notes.hellos), 0);
	KUNIT_EXPECT_EQ(test, r->roster.voters_up, 0);
}

static void support_reaches_one_membership_either_way(struct kunit *test)
{
	struct kl_membership next = { rig_list("12"), rig_list("123").digest, 2 }, *theirs;
	struct rig *r = test->priv;
	struct kl_peer *peer;

	rig_cluster(r, "123", "");
	rig_hear(r, "2");
	kl_voters_learn(&r->roster, r->now, &next);
	rig_write(r);
	peer = rig_peer(r, 2);
	theirs = &peer->link.report.vote.membership;
	KUNIT_EXPECT_TRUE(test, kl_peer_supports(&r->roster, peer));
	KUNIT_EXPECT_FALSE(test, kl_peer_disagrees(&r->roster, peer));
	theirs->voters.digest = 5;
	KUNIT_EXPECT_FALSE(test, kl_peer_supports(&r->roster, peer));
	theirs->previous_digest = next.voters.digest;
	KUNIT_EXPECT_TRUE(test, kl_peer_supports(&r->roster, peer));
}

static void disagreement_needs_an_operator(struct kunit *test)
{
	struct rig *r = test->priv;
	struct kl_report *report;
	struct kl_peer *peer;

	rig_cluster(r, "123", "");
	rig_hear(r, "2");
	peer = rig_peer(r, 2);
	report = &peer->link.report;
	report->flags = KL_REPORT_WAITS;
	KUNIT_EXPECT_FALSE(test, kl_peer_disagrees(&r->roster, peer));
	report->goal++;
	KUNIT_EXPECT_EQ(test, kl_peer_fault(&r->roster, peer, r->now), KLEASE_FAULT_VOTERS);
	KUNIT_EXPECT_EQ(test, kl_peer_fault(&r->roster, peer, r->now + RIG_TIMEOUT), 0);
	report->flags = 0;
	KUNIT_EXPECT_FALSE(test, kl_peer_disagrees(&r->roster, peer));
	KUNIT_EXPECT_FALSE(test, kl_peer_blocks_change(&r->roster, peer, r->now));

	rig_file(r, "1234", "");
	KUNIT_ASSERT_EQ(test, rig_start(r), 0);
	rig_draft(r, 2);
	r->hello.report.goal++;
	rig_deliver(r);
	KUNIT_EXPECT_TRUE(test, kl_peer_disagrees(&r->roster, rig_peer(r, 2)));
	KUNIT_EXPECT_FALSE(test, kl_peer_disagrees(&r->roster, rig_peer(r, 3)));
	KUNIT_EXPECT_EQ(test, r->notes.hello.report.flags, KL_REPORT_WAITS);
}

static void a_step_waits_for_all_who_are_heard(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	reload(r, "1234", "5");
	rig_forget(r);
	rig_hear(r, "23");
	KUNIT_EXPECT_EQ(test, EVENTS(r, RELOADED), 1);
	rig_draft(r, 5);
	r->hello.report.flags = KL_REPORT_UNSTORED;
	rig_deliver(r);
	KUNIT_EXPECT_EQ(test, proposal(r), 0);
	rig_draft(r, 5);
	r->hello.report.vote.membership.number = 0;
	rig_deliver(r);
	KUNIT_EXPECT_EQ(test, proposal(r), 0);
	hear_with(r, 5, KL_HELLO_HEARS);
	hear_with(r, 4, KL_HELLO_HEARS);
	KUNIT_EXPECT_EQ(test, proposal(r), 0);
	rig_hear(r, "4");
	KUNIT_EXPECT_EQ(test, r->roster.core.draft.promised.round, 0);
	KUNIT_EXPECT_EQ(test, proposal(r), 4);

	r->roster.core.vote.accepted = r->roster.core.draft.promised;
	KUNIT_EXPECT_EQ(test, kl_voters_change(&r->roster, r->now), KLEASE_CHANGE_CLOSED);
}

static void a_step_needs_a_majority_with_the_file(struct kunit *test)
{
	struct rig *r = test->priv;

	/* The node's own config file counts once its voters are stored. */
	rig_cluster(r, "123", "");
	rig_file(r, "1234", "");
	KUNIT_ASSERT_EQ(test, rig_reload(r), 0);
	rig_hear(r, "24");
	hear_with(r, 3, KL_HELLO_HEARS);
	KUNIT_EXPECT_EQ(test, proposal(r), 0);
	rig_write(r);
	KUNIT_EXPECT_EQ(test, proposal(r), 4);

	/* A voter that is leaving is not waited for, and has no say without the file. */
	rig_cluster(r, "123", "");
	reload(r, "124", "");
	rig_hear(r, "4");
	rig_draft(r, 3);
	r->hello.report.goal++;
	rig_deliver(r);
	KUNIT_EXPECT_EQ(test, proposal(r), 0);
	rig_hear(r, "2");
	KUNIT_EXPECT_EQ(test, proposal(r), 4);
}

static void steps_keep_a_majority_that_works(struct kunit *test)
{
	/* The voters go from n1, n2 and n3 to those of the file. */
	static const struct {
		const char *file, *heard;
		u32 proposal;
	} cases[] = {
		{ "124", "234", 4 }, { "124", "24", 3 }, { "124", "23", 3 },
		{ "12", "3", 0 },    { "12", "23", 3 },	 { "23", "23", 0 },
		{ "1234", "2", 0 },  { "234", "23", 4 }, { "12345", "2345", 4 },
	};
	struct rig *r = test->priv;
	int i;

	for (i = 0; i < ARRAY_SIZE(cases); i++) {
		rig_cluster(r, "123", "");
		rig_file(r, cases[i].file, "");
		KUNIT_ASSERT_EQ(test, rig_start(r), 0);
		r->now += RIG_QUARANTINE;
		rig_write(r);
		rig_hear(r, cases[i].heard);
		KUNIT_EXPECT_EQ_MSG(test, proposal(r), cases[i].proposal, "case %d", i);
	}

	rig_cluster(r, "123", "");
	reload(r, "12", "");
	rig_hear(r, "2");
	r->now += RIG_TIMEOUT / 4;
	KUNIT_EXPECT_EQ(test, proposal(r), 0);
}

static void a_holder_is_not_removed(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	reload(r, "12", "");
	rig_hear(r, "2");
	rig_draft(r, 3);
	rig_deliver_record(r, KL_ACCEPT);
	KUNIT_EXPECT_EQ(test, proposal(r), 0);
	reload(r, "12", "3");
	rig_hear(r, "3");
	KUNIT_EXPECT_EQ(test, proposal(r), 3);
}

static void the_view_has_only_stored_votes_of_this_membership(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	rig_draft(r, 2);
	r->hello.report.flags = KL_REPORT_UNSTORED;
	rig_deliver(r);
	rig_draft(r, 3);
	r->hello.report.vote.membership.number = 0;
	rig_deliver(r);
	KUNIT_EXPECT_FALSE(test, kl_voters_present(&r->roster, r->now));
	rig_draft(r, 3);
	r->hello.report.vote.membership.voters.digest++;
	rig_deliver(r);
	KUNIT_EXPECT_FALSE(test, kl_voters_present(&r->roster, r->now));
	rig_hear(r, "3");
	KUNIT_EXPECT_TRUE(test, kl_voters_present(&r->roster, r->now));
}

static void only_those_who_vote_are_counted_on(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	rig_hear(r, "2");
	reload(r, "1234", "");
	hear_with(r, 3, KL_HELLO_HEARS);
	KUNIT_EXPECT_EQ(test, r->roster.change, KLEASE_CHANGE_PENDING);
	KUNIT_EXPECT_EQ(test, kl_voters_awaits(&r->roster), KLEASE_AWAITS_NOTHING);
	kl_core_quarantine(&r->roster.core, r->now);
	kl_roster_review(&r->roster, r->now);
	KUNIT_EXPECT_EQ(test, r->roster.support, BIT(1));
}

static void a_blank_node_says_so_and_follows_at_once(struct kunit *test)
{
	struct kl_membership next = { rig_list("23"), rig_list("123").digest, 2 };
	struct rig *r = test->priv;

	rig_file(r, "123", "");
	KUNIT_ASSERT_EQ(test, rig_start(r), 0);
	rig_hear(r, "2");
	KUNIT_EXPECT_EQ(test, r->notes.hello.report.flags, KL_REPORT_UNSTORED);
	KUNIT_EXPECT_EQ(test, r->notes.hello.report.goal, rig_list("123").digest);
	rig_forget(r);
	r->now += RIG_QUARANTINE;
	kl_roster_review(&r->roster, r->now);
	KUNIT_EXPECT_EQ(test, digits(r->notes.hellos), 1100);
	KUNIT_EXPECT_FALSE(test, r->roster.matched);

	kl_voters_learn(&r->roster, r->now, &next);
	KUNIT_EXPECT_EQ(test, rig_peer(r, 2)->slot, 0);
	KUNIT_EXPECT_EQ(test, kl_slot_bit(r->roster.self), r->roster.core.own_slot);
	KUNIT_EXPECT_FALSE(test, kl_store_pending(&r->roster));
}

static void only_a_blank_node_awaits_others(struct kunit *test)
{
	struct rig *r = test->priv;
	u32 ids[KL_NEEDED_MAX];

	rig_file(r, "123", "");
	KUNIT_ASSERT_EQ(test, rig_start(r), 0);
	KUNIT_EXPECT_EQ(test, kl_voters_awaited(&r->roster, r->now, ids), 2);
	rig_found(r);
	KUNIT_EXPECT_EQ(test, kl_voters_awaited(&r->roster, r->now, ids), 0);
}

static void both_steps_may_be_out_of_reach(struct kunit *test)
{
	struct rig *r = test->priv;

	/* The new list would work, but neither intermediate list would. */
	rig_cluster(r, "123", "");
	reload(r, "124", "");
	rig_hear(r, "3");
	r->now += RIG_TIMEOUT / 4;
	rig_hear(r, "4");
	KUNIT_EXPECT_EQ(test, proposal(r), 0);

	/* And the other way round. */
	rig_cluster(r, "1234", "");
	reload(r, "1235", "");
	rig_hear(r, "24");
	KUNIT_EXPECT_EQ(test, proposal(r), 0);
}

/* What n1 proposes after n2 has proposed to add or remove @node. */
static u32 counterproposal(struct rig *r, const char *heard, u32 node)
{
	rig_hear(r, heard);
	rig_draft(r, 2);
	r->hello.report.vote.promised = (struct kl_proposal){ .node = node, .round = 1 };
	rig_deliver(r);
	rig_write(r);
	return proposal(r);
}

static void a_voter_backs_only_steps_that_it_could_take(struct kunit *test)
{
	struct kl_membership next = { rig_list("1239"), rig_list("123").digest, 2 };
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	reload(r, "124", "");
	KUNIT_EXPECT_EQ(test, counterproposal(r, "234", 3), 3);

	/* The id 0 is that of a node like any other. */
	rig_cluster(r, "123", "");
	reload(r, "1234", "0");
	KUNIT_EXPECT_EQ(test, counterproposal(r, "234", 0), 4);
	rig_cluster(r, "123", "");
	reload(r, "1234", "0");
	KUNIT_EXPECT_EQ(test, counterproposal(r, "0234", 0), 4);
	rig_cluster(r, "123", "");
	reload(r, "12", "0");
	KUNIT_EXPECT_EQ(test, counterproposal(r, "023", 0), 3);
	rig_cluster(r, "123", "");
	reload(r, "01234", "");
	rig_hear(r, "234");
	KUNIT_EXPECT_EQ(test, proposal(r), 4);

	/* A node cannot hash a list that has a voter with an unknown name. */
	rig_cluster(r, "123", "");
	reload(r, "1234", "");
	kl_voters_learn(&r->roster, r->now, &next);
	rig_write(r);
	KUNIT_EXPECT_EQ(test, counterproposal(r, "234", 4), 9);
}

/* As after a start, if the node had stopped on the way to @goal. */
static bool unconfirmed(struct rig *r, const char *goal)
{
	r->roster.core.vote_state = KL_VOTE_UNCONFIRMED;
	r->roster.store.saved.goal = rig_list(goal);
	kl_roster_review(&r->roster, r->now);
	return r->roster.core.vote_state == KL_VOTE_UNCONFIRMED;
}

static void a_vote_is_unconfirmed_while_the_silent_could_have_finished(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "4");
	/* A record says nothing about its sender's membership. */
	rig_draft(r, 2);
	rig_deliver_record(r, KL_PREPARE);
	KUNIT_EXPECT_TRUE(test, unconfirmed(r, "124"));
	rig_hear(r, "2");
	rig_forget(r);
	KUNIT_EXPECT_FALSE(test, unconfirmed(r, "124"));
	KUNIT_EXPECT_EQ(test, digits(r->notes.hellos), 1100);
	r->now += RIG_TIMEOUT;
	KUNIT_EXPECT_TRUE(test, unconfirmed(r, "124"));
	KUNIT_EXPECT_TRUE(test, unconfirmed(r, "456"));

	rig_cluster(r, "234", "1");
	rig_hear(r, "34");
	KUNIT_EXPECT_FALSE(test, unconfirmed(r, "235"));
}

static struct kunit_case roster_cases[] = {
	KUNIT_CASE(up_means_heard_both_ways),
	KUNIT_CASE(greetings_go_to_whom_they_concern),
	KUNIT_CASE(voters_hear_at_once_that_this_one_votes),
	KUNIT_CASE(a_hello_has_room_for_nine_sightings),
	KUNIT_CASE(the_round_trip_is_that_of_the_nearest_quorum),
	KUNIT_CASE(records_go_to_the_slots_named),
	KUNIT_CASE(roles_compare_the_file_with_the_membership),
	KUNIT_CASE(a_removed_node_falls_silent),
	KUNIT_CASE(support_reaches_one_membership_either_way),
	KUNIT_CASE(disagreement_needs_an_operator),
	KUNIT_CASE(a_step_waits_for_all_who_are_heard),
	KUNIT_CASE(a_step_needs_a_majority_with_the_file),
	KUNIT_CASE(steps_keep_a_majority_that_works),
	KUNIT_CASE(a_holder_is_not_removed),
	KUNIT_CASE(the_view_has_only_stored_votes_of_this_membership),
	KUNIT_CASE(only_those_who_vote_are_counted_on),
	KUNIT_CASE(a_blank_node_says_so_and_follows_at_once),
	KUNIT_CASE(only_a_blank_node_awaits_others),
	KUNIT_CASE(both_steps_may_be_out_of_reach),
	KUNIT_CASE(a_voter_backs_only_steps_that_it_could_take),
	KUNIT_CASE(a_vote_is_unconfirmed_while_the_silent_could_have_finished),
	{},
};

static struct kunit_suite roster_suite = {
	.name = "klease-roster",
	.init = rig_init,
	.test_cases = roster_cases,
};
kunit_test_suite(roster_suite);
