// SPDX-License-Identifier: GPL-2.0
/* Which datagrams count, and where and under which key the answers go. */
#include "rig.h"

#define EXPECT_STAT(r, stat) KUNIT_EXPECT_EQ(test, rig_deliver(r), stat)
#define EXPECT_FAULT(r, n, fault) KUNIT_EXPECT_EQ(test, fault_of(r, n), KLEASE_FAULT_##fault)

static enum klease_fault fault_of(struct rig *r, u32 n)
{
	return kl_peer_fault(&r->roster, rig_peer(r, n), r->now);
}

/* Another run of n2, which has answered a challenge. */
static void draft_rival(struct rig *r, u64 nonce)
{
	rig_draft(r, 2)->src.nonce = nonce;
	r->in.header.echo = rig_peer(r, 2)->link.session.cookie + 1;
}

static void draft_sighting(struct rig *r, u32 witness, u32 n, u64 nonce)
{
	rig_draft(r, witness);
	r->hello.seen[r->hello.count++] = (struct kl_sighting){ nonce, n };
}

/* The networks that a datagram for @n goes to, as digits that count from 1. */
static unsigned int routes_to(struct rig *r, u32 n)
{
	struct kl_route routes[KL_ROUTES_MAX];
	unsigned int i, digits = 0;
	unsigned int count = kl_link_routes(&r->roster, rig_peer(r, n), r->now, routes);

	for (i = 0; i < count; i++)
		digits = 10 * digits + routes[i].to->v6.s6_addr[2] + 1;
	return digits;
}

static void other_settings_are_foreign(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	rig_draft(r, 2)->cluster++;
	EXPECT_STAT(r, KL_DROP_FOREIGN);
	EXPECT_FAULT(r, 2, CLUSTER);
	EXPECT_FAULT(r, 3, NONE);
	rig_draft(r, 2)->generation++;
	EXPECT_STAT(r, KL_DROP_FOREIGN);
	EXPECT_FAULT(r, 2, GENERATION);
	rig_draft(r, 2)->drift_ppm++;
	EXPECT_STAT(r, KL_DROP_FOREIGN);
	rig_draft(r, 2)->dst = 3;
	EXPECT_STAT(r, KL_DROP_FOREIGN);
	EXPECT_FAULT(r, 2, DRIFT);
	rig_draft(r, 1);
	EXPECT_STAT(r, KL_DROP_FOREIGN);
	r->now += RIG_TIMEOUT;
	EXPECT_FAULT(r, 2, NONE);

	rig_draft(r, 2);
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
	rig_draft(r, 2)->cluster++;
	EXPECT_STAT(r, KL_DROP_FOREIGN);
	EXPECT_FAULT(r, 2, NONE);
}

static void strangers_are_told_sparingly(struct kunit *test)
{
	struct rig *r = test->priv;
	int i;

	rig_cluster(r, "123", "");
	rig_draft(r, 7)->flags |= KL_WIRE_CHALLENGE;
	EXPECT_STAT(r, KL_DROP_FOREIGN);
	KUNIT_EXPECT_EQ(test, r->notes.answers, 0);
	for (i = 0; i < 20; i++) {
		rig_draft(r, 7);
		EXPECT_STAT(r, KL_DROP_FOREIGN);
	}
	KUNIT_EXPECT_EQ(test, r->notes.answers, 6);
	KUNIT_EXPECT_EQ(test, r->notes.answer.report.vote.membership.number, 1);
}

static void challenges_are_rationed(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	rig_draft(r, 2)->echo = 0;
	EXPECT_STAT(r, KL_STATS);
	r->in.header.echo = 77;
	EXPECT_STAT(r, KL_DROP_REPLAY);
	r->now += KL_HEARTBEAT;
	r->in.header.flags |= KL_WIRE_CHALLENGE;
	EXPECT_STAT(r, KL_DROP_REPLAY);
	KUNIT_EXPECT_EQ(test, r->notes.answers, 1);
	KUNIT_EXPECT_EQ(test, r->notes.answer.flags, 0);

	rig_hear(r, "2");
	KUNIT_EXPECT_EQ(test, rig_peer(r, 2)->link.path_at[0], 0);
	rig_draft(r, 2)->echo = 0;
	EXPECT_STAT(r, KL_DROP_REPLAY);
	KUNIT_EXPECT_EQ(test, rig_peer(r, 2)->link.path_at[0], 0);
}

static void a_clone_is_kept_out(struct kunit *test)
{
	struct rig *r = test->priv;
	int beat;

	rig_cluster(r, "123", "");
	for (beat = 0; beat <= 16; beat++, r->now += KL_HEARTBEAT) {
		rig_hear(r, "2");
		draft_rival(r, 7);
		EXPECT_STAT(r, beat < 16 ? KL_DROP_REPLAY : KL_DROP_CLASH);
	}
	EXPECT_FAULT(r, 2, CLASH);
	KUNIT_EXPECT_EQ(test, r->notes.answer.flags, KL_HELLO_CLASH);
	kl_peer_greet(&r->roster, rig_peer(r, 2), r->now, 0, 0);
	KUNIT_EXPECT_EQ(test, r->notes.hello.flags, RIG_WELL | KL_HELLO_CLASH);

	/* The delay before a clash is reported is per run, and restarts after a silence. */
	draft_rival(r, 8);
	EXPECT_STAT(r, KL_DROP_REPLAY);
	r->now += 2 * RIG_TIMEOUT;
	rig_hear(r, "2");
	draft_rival(r, 8);
	EXPECT_STAT(r, KL_DROP_REPLAY);
}

static void a_name_passes_on_at_home_and_unheard(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	draft_rival(r, 7);
	r->in.from = rig_address(5, 2);
	EXPECT_STAT(r, KL_DROP_CLASH);
	draft_sighting(r, 3, 2, 102);
	rig_deliver(r);
	draft_rival(r, 7);
	EXPECT_STAT(r, KL_DROP_REPLAY);
	r->now += RIG_TIMEOUT;
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
}

static void a_disputed_voter_counts_for_nothing(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "12345", "");
	/* Neither a peer's report of itself nor an empty entry disputes its run. */
	draft_sighting(r, 2, 2, 7);
	rig_deliver(r);
	draft_sighting(r, 3, 2, 0);
	rig_deliver(r);
	KUNIT_EXPECT_TRUE(test, r->roster.core.quorum_seen);
	KUNIT_EXPECT_TRUE(test, kl_voters_present(&r->roster, r->now));

	draft_sighting(r, 3, 2, 7);
	r->hello.seen[r->hello.count++] = (struct kl_sighting){ 7, 4 };
	rig_deliver(r);
	EXPECT_FAULT(r, 2, CLASH);
	EXPECT_FAULT(r, 4, NONE);
	KUNIT_EXPECT_FALSE(test, r->roster.core.quorum_seen);
	KUNIT_EXPECT_FALSE(test, kl_voters_present(&r->roster, r->now));
	/* The dispute outlasts the muting that a change of runs causes. */
	rig_hear(r, "2");
	r->now += RIG_TIMEOUT / 2;
	rig_hear(r, "2");
	rig_draft(r, 2);
	rig_deliver_record(r, KL_ACCEPTED);
	KUNIT_EXPECT_EQ(test, r->notes.received, 0);
}

static unsigned int records_of_run(struct rig *r, u64 nonce)
{
	rig_forget(r);
	rig_draft(r, 2)->src.nonce = nonce;
	rig_deliver(r);
	r->in.header.seq = ++r->seq;
	rig_deliver_record(r, KL_ACCEPT);
	return r->notes.received;
}

static void a_new_run_is_muted_until_the_grants_of_the_last_are_over(struct kunit *test)
{
	const u64 longest = 3 * RIG_TIMEOUT;
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	rig_draft(r, 2);
	r->hello.report.longest_grant = longest;
	rig_deliver(r);
	r->now += RIG_TIMEOUT;
	draft_sighting(r, 3, 2, 102);
	rig_deliver(r);
	r->now += longest - RIG_TIMEOUT / 2;
	draft_rival(r, 7);
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
	r->now += RIG_TIMEOUT / 2 - 1;
	KUNIT_EXPECT_EQ(test, records_of_run(r, 7), 0);
	EXPECT_FAULT(r, 2, NONE);
	r->now++;
	KUNIT_EXPECT_EQ(test, records_of_run(r, 7), 1);

	/* After any silence, the other voters get a moment to report the previous run. */
	r->now += 2 * longest;
	draft_rival(r, 8);
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
	KUNIT_EXPECT_EQ(test, records_of_run(r, 8), 0);
	r->now += RIG_TIMEOUT / 4;
	KUNIT_EXPECT_EQ(test, records_of_run(r, 8), 1);
}

static void a_peer_that_reports_no_longest_grant_has_that_of_the_cluster(struct kunit *test)
{
	struct rig *r = test->priv;
	int reports;

	for (reports = 0; reports < 2; reports++) {
		rig_cluster(r, "123", "");
		rig_draft(r, 3);
		r->hello.report.longest_grant = 3 * RIG_TIMEOUT;
		rig_deliver(r);
		rig_draft(r, 2);
		r->hello.report.longest_grant = reports * RIG_QUARANTINE;
		rig_deliver(r);
		r->now += RIG_TIMEOUT;
		draft_rival(r, 7);
		EXPECT_STAT(r, KL_RX_DATAGRAMS);
		r->now += RIG_TIMEOUT / 4;
		KUNIT_EXPECT_EQ(test, records_of_run(r, 7), reports);
	}
}

static void a_non_voter_cannot_mute_a_voter(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "4");
	rig_hear(r, "2");
	draft_sighting(r, 4, 2, 7);
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
	KUNIT_EXPECT_EQ(test, records_of_run(r, 102), 1);
}

static void draft_stranger(struct rig *r, u64 echo)
{
	rig_draft(r, 7)->echo = echo;
	r->hello.report.vote.membership = (struct kl_membership){ rig_list("17"), 5, 9 };
}

static void hear_stranger(struct rig *r, u64 echo)
{
	draft_stranger(r, echo);
	rig_deliver(r);
}

static void a_stranger_is_believed_unless_it_may_be_a_replay(struct kunit *test)
{
	struct rig *r = test->priv;
	struct kl_core *core = &r->roster.core;

	rig_cluster(r, "123", "");
	kl_roster_review(&r->roster, r->now);
	hear_stranger(r, 77);
	KUNIT_EXPECT_FALSE(test, kl_quarantined(core, r->now));
	KUNIT_ASSERT_EQ(test, rig_start(r), 0);
	rig_draft(r, 7);
	rig_deliver(r);
	KUNIT_EXPECT_FALSE(test, kl_quarantined(core, r->now + RIG_QUARANTINE));
	hear_stranger(r, 77);
	KUNIT_EXPECT_TRUE(test, kl_quarantined(core, r->now + RIG_QUARANTINE));
	KUNIT_EXPECT_EQ(test, core->draft.membership.number, 1);
	hear_stranger(r, core->self.nonce);
	KUNIT_EXPECT_EQ(test, core->draft.membership.number, 9);
}

static void a_voter_finds_the_report_of_a_stranger_after_its_records(struct kunit *test)
{
	const struct kl_record record = { .msg.type = KL_WITHDRAW, .name = "a", .name_len = 1 };
	struct rig *r = test->priv;
	u8 *hello = r->body + kl_wire_record_len(&record);

	rig_cluster(r, "123", "");
	kl_roster_review(&r->roster, r->now);
	KUNIT_ASSERT_TRUE(test, r->roster.votes);
	draft_stranger(r, r->roster.core.self.nonce);
	kl_wire_put_record(r->body, &record);
	kl_wire_put_hello(hello, &r->hello);
	r->in.reader = (struct kl_reader){ r->body, hello + kl_wire_hello_len(&r->hello) };
	kl_link_receive(&r->roster, r->now, &r->in);
	KUNIT_EXPECT_EQ(test, r->roster.core.draft.membership.number, 9);
}

static void a_peer_is_followed_where_it_says(struct kunit *test)
{
	struct rig *r = test->priv;
	u64 *seen_at;

	rig_cluster(r, "123", "");
	rig_hear(r, "2");
	seen_at = rig_peer(r, 2)->link.path_at;
	rig_draft(r, 2);
	r->in.from = rig_address(5, 2);
	EXPECT_STAT(r, KL_DROP_REPLAY);
	r->in.header.moved[0] = r->in.from;
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
	KUNIT_EXPECT_EQ(test, routes_to(r, 2), 6);
	KUNIT_EXPECT_EQ(test, rig_peer(r, 2)->link.heard_at, r->now);

	/* A late datagram from before the move does not undo the move. */
	rig_draft(r, 2)->seq = 0;
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
	KUNIT_EXPECT_EQ(test, seen_at[0], 0);
	rig_draft(r, 2);
	r->in.from = rig_address(5, 2);
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
	KUNIT_EXPECT_EQ(test, seen_at[0], r->now);
	KUNIT_EXPECT_EQ(test, routes_to(r, 2), 6);

	r->now += RIG_TIMEOUT / 4;
	KUNIT_EXPECT_EQ(test, routes_to(r, 2), 61);
	rig_hear(r, "2");
	KUNIT_EXPECT_EQ(test, routes_to(r, 2), 1);
}

static bool confirmed(struct rig *r, u32 n)
{
	struct kl_route routes[KL_ROUTES_MAX];
	unsigned int count = kl_link_routes(&r->roster, rig_peer(r, n), r->now, routes);

	while (count--)
		if (routes[count].confirmed)
			return true;
	return false;
}

static void only_a_sole_route_that_works_is_confirmed(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_file(r, "123", "");
	r->members[0].configured[1] = rig_address(1, 1);
	r->members[1].configured[1] = rig_address(1, 2);
	rig_found(r);
	rig_hear(r, "23");
	KUNIT_EXPECT_FALSE(test, confirmed(r, 2));
	KUNIT_EXPECT_TRUE(test, confirmed(r, 3));

	r->now += RIG_TIMEOUT;
	rig_draft(r, 3);
	r->hello.flags &= ~KL_HELLO_HEARS;
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
	KUNIT_EXPECT_FALSE(test, confirmed(r, 3));
}

static void two_networks_carry_each_datagram(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_file(r, "123", "");
	r->members[1].configured[1] = rig_address(1, 2);
	rig_found(r);
	KUNIT_EXPECT_EQ(test, routes_to(r, 2), 1);
	rig_hear(r, "2");
	EXPECT_STAT(r, KL_DROP_REPLAY);

	r->members[0].configured[1] = rig_address(1, 1);
	KUNIT_ASSERT_EQ(test, rig_reload(r), 0);
	KUNIT_EXPECT_EQ(test, routes_to(r, 2), 12);
	KUNIT_EXPECT_EQ(test, routes_to(r, 3), 1);
	r->in.from = rig_address(1, 2);
	EXPECT_STAT(r, KL_STATS);
	KUNIT_EXPECT_EQ(test, rig_peer(r, 2)->link.path_at[1], r->now);
	rig_hear(r, "3");
	EXPECT_STAT(r, KL_DROP_REPLAY);

	/* A second address that only the peer knows of has no configured one to fall back to. */
	rig_draft(r, 3)->moved[0] = rig_address(0, 3);
	r->in.header.moved[1] = rig_address(4, 3);
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
	r->now += RIG_TIMEOUT;
	KUNIT_EXPECT_EQ(test, routes_to(r, 3), 15);
}

static void a_reload_adds_a_network_to_a_peer(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_file(r, "1234", "");
	r->members[0].configured[1] = rig_address(1, 1);
	r->members[2].configured[1] = rig_address(1, 3);
	r->members[3].configured[1] = rig_address(1, 4);
	rig_found(r);
	rig_hear(r, "234");
	r->members[3].configured[1] = rig_address(4, 4);
	r->members[1].configured[1] = rig_address(1, 2);
	r->members[2].configured[0] = rig_address(4, 3);
	KUNIT_ASSERT_EQ(test, rig_reload(r), 0);
	rig_hear(r, "2");
	KUNIT_EXPECT_EQ(test, routes_to(r, 2), 12);
	/* This peer has yet to move, though its unchanged address is a configured one. */
	rig_draft(r, 3);
	r->in.from = rig_address(1, 3);
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
	KUNIT_EXPECT_EQ(test, routes_to(r, 3), 12);
	rig_draft(r, 4);
	r->in.from = rig_address(1, 4);
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
	KUNIT_EXPECT_EQ(test, routes_to(r, 4), 12);
}

static void headers_tell_of_a_move_and_invite(struct kunit *test)
{
	struct rig *r = test->priv;
	struct kl_header *header = &r->in.header;

	rig_cluster(r, "123", "");
	rig_hear(r, "2");
	kl_link_stamp(&r->roster, rig_peer(r, 2), r->now, header);
	KUNIT_EXPECT_EQ(test, header->moved[0].family, 0);
	KUNIT_EXPECT_EQ(test, header->offer, rig_peer(r, 2)->link.session.cookie);
	r->members[0].configured[0] = rig_address(5, 1);
	KUNIT_ASSERT_EQ(test, rig_reload(r), 0);
	kl_link_stamp(&r->roster, rig_peer(r, 2), r->now, header);
	KUNIT_EXPECT_TRUE(test, kl_endpoint_eq(header->moved, r->members[0].configured));

	r->now += RIG_TIMEOUT;
	kl_link_stamp(&r->roster, rig_peer(r, 2), r->now, header);
	KUNIT_EXPECT_EQ(test, header->offer, rig_peer(r, 2)->link.session.cookie + 1);
}

/* How many of two datagrams for n2 go under the second key. */
static unsigned int under_later_key(struct rig *r)
{
	unsigned int i, count = 0;

	for (i = 0; i < 2; i++) {
		kl_link_stamp(&r->roster, rig_peer(r, 2), r->now, &r->in.header);
		count += kl_link_key(&r->roster, rig_peer(r, 2), r->now);
	}
	return count;
}

static void the_later_key_is_used_once_shared(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	KUNIT_EXPECT_EQ(test, under_later_key(r), 0);
	r->config.key_ids[r->config.keys++] = 0x20;
	KUNIT_ASSERT_EQ(test, rig_reload(r), 0);
	KUNIT_EXPECT_EQ(test, under_later_key(r), 1);
	rig_hear(r, "2");
	KUNIT_EXPECT_EQ(test, under_later_key(r), 0);
	rig_draft(r, 2)->keys = RIG_KEY ^ 0x20;
	rig_deliver(r);
	KUNIT_EXPECT_EQ(test, under_later_key(r), 2);
	rig_draft(r, 2)->keys = RIG_KEY ^ 0x20;
	r->in.key_id = 0x20;
	rig_deliver(r);
	KUNIT_EXPECT_EQ(test, under_later_key(r), 2);
}

static void a_late_report_is_ignored(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	rig_hear(r, "2");
	rig_draft(r, 2)->seq = 0;
	r->hello.report.goal++;
	EXPECT_STAT(r, KL_RX_DATAGRAMS);
	KUNIT_EXPECT_EQ(test, rig_peer(r, 2)->link.report.goal, rig_list("123").digest);
}

static void records_under_other_voters_are_corrected(struct kunit *test)
{
	struct rig *r = test->priv;
	int i;

	rig_cluster(r, "123", "4");
	rig_draft(r, 4);
	rig_deliver_record(r, KL_PREPARE);
	KUNIT_EXPECT_EQ(test, r->notes.hellos[4], 0);
	KUNIT_EXPECT_EQ(test, rig_peer(r, 4)->link.holds_until, 0);
	for (i = 0; i < 2; i++) {
		rig_draft(r, 4)->voters++;
		rig_deliver_record(r, KL_ACCEPT);
	}
	KUNIT_EXPECT_EQ(test, r->notes.hellos[4], 1);
	KUNIT_EXPECT_EQ(test, rig_peer(r, 4)->link.holds_until, r->now + RIG_TTL_US * KL_US);
}

static void a_voter_that_appears_is_news_for_all(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "4");
	rig_hear(r, "4");
	KUNIT_EXPECT_EQ(test, r->notes.hellos[3], 0);
	rig_hear(r, "22");
	KUNIT_EXPECT_EQ(test, r->notes.hellos[3], 1);
	rig_draft(r, 2);
	r->hello.flags |= KL_HELLO_LEAVING;
	rig_deliver(r);
	rig_hear(r, "2");
	KUNIT_EXPECT_FALSE(test, rig_peer(r, 2)->link.up);
	KUNIT_EXPECT_EQ(test, r->notes.hellos[3], 1);
}

static void a_replay_is_not_delivered(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	rig_draft(r, 2);
	KUNIT_EXPECT_EQ(test, rig_deliver_record(r, KL_ACCEPT), KL_RX_DATAGRAMS);
	KUNIT_EXPECT_EQ(test, rig_deliver_record(r, KL_ACCEPT), KL_DROP_REPLAY);
	KUNIT_EXPECT_EQ(test, r->notes.received, 1);
}

static void a_voter_that_is_back_is_news(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "4");
	rig_hear(r, "23");
	r->roster.reconnected = false;
	r->now += KL_HEARTBEAT;
	rig_hear(r, "2");
	KUNIT_EXPECT_FALSE(test, r->roster.reconnected);
	r->now += KL_HEARTBEAT;
	rig_hear(r, "24");
	KUNIT_EXPECT_FALSE(test, r->roster.reconnected);
	rig_hear(r, "3");
	KUNIT_EXPECT_TRUE(test, r->roster.reconnected);
}

static struct kunit_case link_cases[] = {
	KUNIT_CASE(other_settings_are_foreign),
	KUNIT_CASE(strangers_are_told_sparingly),
	KUNIT_CASE(challenges_are_rationed),
	KUNIT_CASE(a_clone_is_kept_out),
	KUNIT_CASE(a_name_passes_on_at_home_and_unheard),
	KUNIT_CASE(a_disputed_voter_counts_for_nothing),
	KUNIT_CASE(a_new_run_is_muted_until_the_grants_of_the_last_are_over),
	KUNIT_CASE(a_peer_that_reports_no_longest_grant_has_that_of_the_cluster),
	KUNIT_CASE(a_non_voter_cannot_mute_a_voter),
	KUNIT_CASE(a_stranger_is_believed_unless_it_may_be_a_replay),
	KUNIT_CASE(a_voter_finds_the_report_of_a_stranger_after_its_records),
	KUNIT_CASE(a_peer_is_followed_where_it_says),
	KUNIT_CASE(only_a_sole_route_that_works_is_confirmed),
	KUNIT_CASE(two_networks_carry_each_datagram),
	KUNIT_CASE(a_reload_adds_a_network_to_a_peer),
	KUNIT_CASE(headers_tell_of_a_move_and_invite),
	KUNIT_CASE(the_later_key_is_used_once_shared),
	KUNIT_CASE(a_late_report_is_ignored),
	KUNIT_CASE(records_under_other_voters_are_corrected),
	KUNIT_CASE(a_voter_that_appears_is_news_for_all),
	KUNIT_CASE(a_replay_is_not_delivered),
	KUNIT_CASE(a_voter_that_is_back_is_news),
	{},
};

static struct kunit_suite link_suite = {
	.name = "klease-link",
	.init = rig_init,
	.test_cases = link_cases,
};
kunit_test_suite(link_suite);
