// SPDX-License-Identifier: GPL-2.0
/* Three cores and one lease, on a network and a clock that the test moves. */
#include <kunit/test.h>

#include "core/core.h"

#define NODES 3
#define ALL 7
#define TTL_US 1000000
#define TTL (TTL_US * KL_US)
#define MAX_TTL_US (4 * TTL_US)
#define DRIFT 110000
#define D_A kl_exclusion(TTL_US, DRIFT)
#define D_Q kl_exclusion(MAX_TTL_US, DRIFT)
#define A 0
#define B 1
#define C 2

struct packet {
	struct kl_msg msg;
	u8 from, to;
};

struct world {
	struct kunit *test;
	struct kl_core core[NODES];
	struct kl_lease_state state[NODES];
	u8 events[NODES], reason[NODES];
	struct packet net[256];
	unsigned int packets, sent[KL_REVOKED + 1];
	u64 now, nonce;
};

static u64 token(struct world *w, int n)
{
	return w->now < w->state[n].proposer.deadline ? w->state[n].proposer.token : 0;
}

static void absorb(struct world *w, int n, const struct kl_out *out)
{
	int i, to;

	w->events[n] |= out->events;
	if (out->events & (KL_EV_LOST | KL_EV_REFUSED))
		w->reason[n] = out->reason;
	for (i = 0; i < out->count; i++) {
		w->sent[out->msg[i].type]++;
		KUNIT_ASSERT_LE(w->test, w->packets + NODES, ARRAY_SIZE(w->net));
		for (to = 0; to < NODES; to++)
			if (out->to[i] & BIT(to))
				w->net[w->packets++] = (struct packet){ out->msg[i], n, to };
	}
	KUNIT_EXPECT_LE_MSG(w->test, !!token(w, A) + !!token(w, B) + !!token(w, C), 1,
			    "two owners");
}

static void start(struct world *w, int n, u64 seed)
{
	w->core[n] = (struct kl_core){
		.self = { ++w->nonce * 0x9e3779b97f4a7c15, 1, n + 1 },
		.counter = seed,
		.max_ttl_us = MAX_TTL_US,
		.drift_ppm = DRIFT,
		.voters = BIT(NODES) - 1,
		.fast_path = true,
		.quorum_seen = true,
	};
	memset(&w->state[n], 0, sizeof(w->state[n]));
	kl_core_start(&w->core[n], w->now, 0);
}

static void want(struct world *w, int n, u32 ttl_us, bool once)
{
	struct kl_out out = {};

	w->events[n] = 0;
	kl_proposer_want(&w->state[n], &w->core[n], w->now, ttl_us, once, &out);
	absorb(w, n, &out);
}

static void release(struct world *w, int n)
{
	struct kl_out out = {};

	kl_proposer_release(&w->state[n], &w->core[n], &out);
	absorb(w, n, &out);
}

static void tick(struct world *w, int n)
{
	struct kl_out out = {};

	kl_lease_state_tick(&w->state[n], &w->core[n], w->now, &out);
	absorb(w, n, &out);
}

static void deliver(struct world *w, struct packet p)
{
	struct kl_out out = {};

	kl_lease_state_receive(&w->state[p.to], &w->core[p.to], w->now, p.from, &p.msg, &out);
	absorb(w, p.to, &out);
}

static struct packet take_at(struct world *w, unsigned int i)
{
	struct packet p = w->net[i];

	memmove(&w->net[i], &w->net[i + 1], (--w->packets - i) * sizeof(p));
	return p;
}

static struct packet take(struct world *w, int from, int to, enum kl_msg_type type)
{
	unsigned int i;

	for (i = 0; i < w->packets; i++)
		if (w->net[i].from == from && w->net[i].to == to && w->net[i].msg.type == type)
			break;
	KUNIT_ASSERT_LT_MSG(w->test, i, w->packets, "no message %d from %d to %d", type, from, to);
	return take_at(w, i);
}

/* Deliver all that passes among @nodes, and lose the rest. */
static void flush(struct world *w, unsigned int nodes)
{
	while (w->packets) {
		struct packet p = take_at(w, 0);

		if (p.from == p.to || ((nodes & BIT(p.from)) && (nodes & BIT(p.to))))
			deliver(w, p);
	}
}

static void run_for(struct world *w, u64 time, unsigned int nodes)
{
	u64 end = w->now + time, next;
	int n;

	do {
		flush(w, nodes);
		for (next = end, n = 0; n < NODES; n++)
			next = min(next, kl_lease_state_next(&w->state[n]));
		w->now = max(w->now, next);
		for (n = 0; n < NODES; n++)
			tick(w, n);
	} while (w->now < end);
	flush(w, nodes);
}

/* One message, from an owner outside the cluster, straight to the acceptor of C. */
static struct kl_msg tell(struct world *w, enum kl_msg_type type, struct kl_owner owner,
			  u64 counter, u32 ttl_us)
{
	struct kl_msg msg = { .type = type, .ballot = { counter, owner }, .time_us = ttl_us };
	struct kl_out out = {};

	kl_lease_state_receive(&w->state[C], &w->core[C], w->now, A, &msg, &out);
	return out.count ? out.msg[0] : (struct kl_msg){ .verdict = 0xff };
}

static const struct kl_owner p = { 1, 1, 11 }, q = { 2, 1, 12 };

#define EXPECT_ACCEPT(w, owner, counter, expected) \
	KUNIT_EXPECT_EQ((w)->test, tell(w, KL_ACCEPT, owner, counter, TTL_US).verdict, expected)

static int world_init(struct kunit *test)
{
	struct world *w = kunit_kzalloc(test, sizeof(*w), GFP_KERNEL);
	int n;

	if (!w)
		return -ENOMEM;
	w->test = test;
	for (n = 0; n < NODES; n++)
		start(w, n, 0);
	w->now = D_Q;
	test->priv = w;
	return 0;
}

static void a1_promise_refuses_lower_ballots(struct kunit *test)
{
	struct world *w = test->priv;

	KUNIT_EXPECT_EQ(test, tell(w, KL_PREPARE, p, 5, TTL_US).verdict, KL_GRANT);
	KUNIT_EXPECT_EQ(test, tell(w, KL_PREPARE, q, 4, TTL_US).verdict, KL_STALE);
	KUNIT_EXPECT_EQ(test, tell(w, KL_ACCEPT, q, 4, TTL_US).aux, 5ULL);
	EXPECT_ACCEPT(w, p, 5, KL_GRANT);
	KUNIT_EXPECT_EQ(test, tell(w, KL_PREPARE, p, 6, TTL_US).verdict, KL_OWN);
}

static void a2_excludes_others_for_d_a(struct kunit *test)
{
	struct world *w = test->priv;

	EXPECT_ACCEPT(w, p, 5, KL_GRANT);
	w->now += 1247191012 - 1;
	/* A retransmission is granted again and extends nothing. */
	EXPECT_ACCEPT(w, p, 5, KL_GRANT);
	EXPECT_ACCEPT(w, q, 9, KL_BUSY);
	w->now++;
	EXPECT_ACCEPT(w, p, 5, KL_STALE);
	/* Higher as a ballot, but it would give the same token. */
	EXPECT_ACCEPT(w, q, 5, KL_STALE);
	EXPECT_ACCEPT(w, q, 9, KL_GRANT);
}

static void a2_owner_is_an_incarnation(struct kunit *test)
{
	struct world *w = test->priv;

	EXPECT_ACCEPT(w, p, 5, KL_GRANT);
	EXPECT_ACCEPT(w, ((struct kl_owner){ p.nonce, p.restart + 1, p.node }), 6, KL_BUSY);
	EXPECT_ACCEPT(w, ((struct kl_owner){ p.nonce + 9, p.restart, p.node }), 6, KL_BUSY);
	EXPECT_ACCEPT(w, p, 4, KL_STALE);
}

static void a2_never_shortens_and_bounds_the_ttl(struct kunit *test)
{
	struct world *w = test->priv;

	KUNIT_EXPECT_EQ(test, tell(w, KL_ACCEPT, p, 4, MAX_TTL_US + 1).verdict, KL_TTL);
	KUNIT_EXPECT_EQ(test, tell(w, KL_ACCEPT, p, 5, MAX_TTL_US).verdict, KL_GRANT);
	KUNIT_EXPECT_EQ(test, tell(w, KL_ACCEPT, p, 6, 10000).verdict, KL_GRANT);
	w->now += D_Q - 1;
	EXPECT_ACCEPT(w, q, 9, KL_BUSY);
}

static void a3_releases_the_exact_instance(struct kunit *test)
{
	struct world *w = test->priv;

	EXPECT_ACCEPT(w, p, 5, KL_GRANT);
	tell(w, KL_RELEASE, p, 4, 0);
	tell(w, KL_RELEASE, q, 5, 0);
	EXPECT_ACCEPT(w, q, 6, KL_BUSY);
	tell(w, KL_RELEASE, p, 5, 0);
	EXPECT_ACCEPT(w, p, 5, KL_STALE);
	/* This Release overtakes its Accept. */
	tell(w, KL_RELEASE, p, 7, 0);
	EXPECT_ACCEPT(w, p, 7, KL_STALE);
	EXPECT_ACCEPT(w, q, 8, KL_GRANT);
}

static void a4_quarantine_is_silent_and_relearns(struct kunit *test)
{
	struct world *w = test->priv;

	start(w, C, 10);
	kl_core_observe(&w->core[C], w->now, 500);
	w->now += 4988764045 - 1;
	EXPECT_ACCEPT(w, p, 100, 0xff);
	want(w, C, TTL_US, true);
	KUNIT_EXPECT_EQ(test, w->reason[C], KLEASE_REASON_QUARANTINE);
	w->now++;
	EXPECT_ACCEPT(w, p, 500, KL_STALE);
	EXPECT_ACCEPT(w, p, 501, KL_GRANT);

	kl_core_start(&w->core[C], w->now, 3 * D_Q);
	KUNIT_EXPECT_TRUE(test, kl_quarantined(&w->core[C], w->now + 3 * D_Q - 1));
}

static void forgets_only_what_is_over(struct kunit *test)
{
	struct world *w = test->priv;

	EXPECT_ACCEPT(w, p, 5, KL_GRANT);
	w->now += D_A;
	KUNIT_EXPECT_FALSE(test, kl_lease_state_forget(&w->state[C], &w->core[C], w->now - 1));
	KUNIT_EXPECT_TRUE(test, kl_lease_state_forget(&w->state[C], &w->core[C], w->now));
	memset(&w->state[C], 0, sizeof(w->state[C]));
	EXPECT_ACCEPT(w, q, 5, KL_STALE);
	EXPECT_ACCEPT(w, q, 6, KL_GRANT);
}

static void fast_path_takes_one_round(struct kunit *test)
{
	struct world *w = test->priv;
	u64 first;

	want(w, A, TTL_US, false);
	flush(w, ALL);
	first = token(w, A);
	KUNIT_EXPECT_GT(test, first, 0ULL);
	run_for(w, 10 * TTL, ALL);
	KUNIT_EXPECT_EQ(test, token(w, A), first);
	KUNIT_EXPECT_EQ(test, w->sent[KL_PREPARE], 0U);
	KUNIT_EXPECT_EQ(test, w->sent[KL_LEARN], 1U);
	KUNIT_EXPECT_FALSE(test, w->events[A] & KL_EV_OVERDUE);
	KUNIT_EXPECT_EQ(test, w->state[C].learner.token, first);
	KUNIT_EXPECT_GT(test, w->state[C].learner.until, w->now);
}

static void slow_path_takes_two(struct kunit *test)
{
	struct world *w = test->priv;

	w->core[A].fast_path = false;
	want(w, A, TTL_US, false);
	run_for(w, 10 * TTL, ALL);
	KUNIT_EXPECT_EQ(test, token(w, A), 1ULL);
	KUNIT_EXPECT_GT(test, w->sent[KL_PREPARE], 20U);
	KUNIT_EXPECT_EQ(test, w->sent[KL_PREPARE], w->sent[KL_ACCEPT]);
}

static void p4_counts_voters_not_messages(struct kunit *test)
{
	struct world *w = test->priv;
	struct packet vote;

	want(w, A, TTL_US, false);
	deliver(w, take(w, A, B, KL_ACCEPT));
	vote = take(w, B, A, KL_ACCEPTED);
	deliver(w, vote);
	deliver(w, vote);
	vote.from = C;
	vote.msg.ballot.owner.nonce++;
	deliver(w, vote);
	KUNIT_EXPECT_EQ(test, token(w, A), 0ULL);
}

static void t1_late_grants_do_not_count(struct kunit *test)
{
	struct world *w = test->priv;

	want(w, A, TTL_US, false);
	w->now += TTL;
	flush(w, ALL);
	KUNIT_EXPECT_FALSE(test, w->events[A] & KL_EV_ACQUIRED);
}

static void t1_deadline_counts_from_the_start(struct kunit *test)
{
	struct world *w = test->priv;

	want(w, A, TTL_US, false);
	w->now += TTL / 4;
	flush(w, ALL);
	KUNIT_EXPECT_EQ(test, w->state[A].proposer.deadline, D_Q + TTL);
}

static void late_renewal_does_not_continue_the_tenure(struct kunit *test)
{
	struct world *w = test->priv;

	want(w, A, TTL_US, false);
	flush(w, ALL);
	w->now += TTL / 2;
	tick(w, A);
	w->now += TTL / 2;
	flush(w, ALL);
	KUNIT_EXPECT_EQ(test, w->events[A] & (KL_EV_LOST | KL_EV_RENEWED), KL_EV_LOST);
	KUNIT_EXPECT_EQ(test, token(w, A), 0ULL);
}

static void lost_datagrams_are_sent_again(struct kunit *test)
{
	struct world *w = test->priv;

	want(w, A, TTL_US, false);
	flush(w, 0);
	run_for(w, TTL / 10, BIT(A) | BIT(B));
	/* The token is the first ballot: no new attempt was needed. */
	KUNIT_EXPECT_EQ(test, token(w, A), 1ULL);

	run_for(w, TTL * 3 / 4, 0);
	KUNIT_EXPECT_TRUE(test, w->events[A] & KL_EV_OVERDUE);
	run_for(w, TTL, ALL);
	KUNIT_EXPECT_EQ(test, token(w, A), 1ULL);
	/* C missed the Learn, and asked for it at a renewal. */
	KUNIT_EXPECT_EQ(test, w->state[C].learner.token, 1ULL);
}

static void waiter_takes_over_when_exclusion_ends(struct kunit *test)
{
	struct world *w = test->priv;
	u64 first;

	want(w, A, TTL_US, false);
	flush(w, ALL);
	first = token(w, A);
	want(w, B, TTL_US, false);
	run_for(w, D_A - 1, BIT(B) | BIT(C));
	KUNIT_EXPECT_EQ(test, w->reason[A], KLEASE_REASON_NO_QUORUM);
	KUNIT_EXPECT_EQ(test, token(w, B), 0ULL);
	run_for(w, KL_MS, BIT(B) | BIT(C));
	KUNIT_EXPECT_GT(test, token(w, B), first);
}

static void split_vote_is_released(struct kunit *test)
{
	struct world *w = test->priv;
	int n;

	for (n = 0; n < NODES; n++) {
		want(w, n, TTL_US, true);
		deliver(w, take(w, n, n, KL_ACCEPT));
	}
	run_for(w, TTL / 10, ALL);
	KUNIT_EXPECT_TRUE(test, token(w, A) || token(w, B) || token(w, C));
	KUNIT_EXPECT_EQ(test, w->reason[A] + w->reason[B] + w->reason[C], 2 * KLEASE_REASON_BUSY);
}

static void owner_never_releases_an_abandoned_renewal(struct kunit *test)
{
	struct world *w = test->priv;

	want(w, A, TTL_US, false);
	flush(w, BIT(A) | BIT(B));
	tell(w, KL_PREPARE, q, 100, TTL_US);
	w->now += TTL / 3;
	tick(w, A);
	deliver(w, take(w, A, B, KL_ACCEPT));
	take(w, B, A, KL_ACCEPTED);
	flush(w, BIT(A) | BIT(C));
	w->now = kl_lease_state_next(&w->state[A]);
	tick(w, A);
	KUNIT_EXPECT_EQ(test, w->state[A].proposer.phase, KL_IDLE);
	KUNIT_EXPECT_EQ(test, w->sent[KL_RELEASE], 0U);
	run_for(w, 2 * TTL, BIT(A) | BIT(C));
	KUNIT_EXPECT_EQ(test, token(w, A), 1ULL);
}

static void interrupted_tenure_keeps_its_deadline(struct kunit *test)
{
	struct world *w = test->priv;
	struct kl_out out = {};

	want(w, A, TTL_US, false);
	flush(w, ALL);
	kl_proposer_interrupt(&w->state[A], KLEASE_REASON_CLOCK, &out);
	KUNIT_EXPECT_EQ(test, out.count, 0);
	want(w, A, TTL_US, false);
	run_for(w, TTL - 1, ALL);
	KUNIT_EXPECT_EQ(test, token(w, A), 0ULL);
	run_for(w, 1, ALL);
	KUNIT_EXPECT_GT(test, token(w, A), 1ULL);
}

static void r3_revoker_returns_when_the_tenure_is_over(struct kunit *test)
{
	struct world *w = test->priv;
	struct kl_revoker revoker;
	u64 first;

	w->now += D_A;
	want(w, A, TTL_US, false);
	want(w, B, TTL_US, false);
	run_for(w, TTL, ALL);
	first = token(w, A);
	kl_revoker_begin(&w->state[C], &revoker);
	run_for(w, TTL / 2, ALL);
	KUNIT_EXPECT_EQ(test, token(w, A), first);
	KUNIT_EXPECT_FALSE(test, revoker.over);

	run_for(w, D_A - TTL / 2, ALL);
	KUNIT_EXPECT_TRUE(test, revoker.over && !w->state[C].revoker);
	KUNIT_EXPECT_EQ(test, revoker.token, first);
	KUNIT_EXPECT_EQ(test, w->reason[A], (u8)KLEASE_REASON_REVOKED);
	run_for(w, 3 * TTL, ALL);
	KUNIT_EXPECT_GT(test, token(w, B), revoker.bound);
	KUNIT_EXPECT_FALSE(test, w->events[B] & KL_EV_LOST);
}

static void r1_revoker_catches_up_with_the_counter(struct kunit *test)
{
	struct world *w = test->priv;
	struct kl_revoker revoker;

	w->now += D_A;
	kl_core_observe(&w->core[A], w->now, 1000000);
	want(w, A, TTL_US, false);
	flush(w, BIT(A) | BIT(B));
	kl_revoker_begin(&w->state[C], &revoker);
	run_for(w, TTL, BIT(C));
	KUNIT_EXPECT_EQ(test, revoker.bound, 0ULL);
	run_for(w, D_A, BIT(B) | BIT(C));
	KUNIT_EXPECT_TRUE(test, revoker.over);
	KUNIT_EXPECT_GT(test, revoker.bound, 1000000ULL);
}

static void revoker_counts_only_answers_to_its_attempt(struct kunit *test)
{
	struct world *w = test->priv;
	struct kl_revoker revoker;
	struct packet ask, grant, other;
	u64 wake;

	kl_revoker_begin(&w->state[C], &revoker);
	w->now += D_A;
	tick(w, C);
	tick(w, C);
	KUNIT_EXPECT_EQ(test, w->sent[KL_REVOKE], 1U);
	ask = take(w, C, A, KL_REVOKE);
	other = ask;
	other.msg.list_match = KL_LIST_OTHER;
	deliver(w, other);
	KUNIT_EXPECT_EQ(test, w->sent[KL_REVOKED], 0U);
	deliver(w, ask);
	grant = take(w, A, C, KL_REVOKED);

	other = grant;
	other.msg.ballot.counter++;
	deliver(w, other);
	other = grant;
	other.msg.ballot.owner.nonce++;
	deliver(w, other);
	other = grant;
	other.msg.verdict = KL_FULL;
	wake = revoker.wake;
	deliver(w, other);
	KUNIT_EXPECT_EQ(test, revoker.wake, wake);
	w->core[C].void_counter = revoker.counter;
	deliver(w, grant);
	KUNIT_EXPECT_TRUE(test, !revoker.granted);

	w->now += TTL;
	w->core[C].quarantine_end = w->now + 1;
	tick(w, C);
	w->now += TTL;
	w->core[C].counter = KL_COUNTER_MAX;
	tick(w, C);
	KUNIT_EXPECT_EQ(test, w->sent[KL_REVOKE], 1U);
}

static void only_a_holder_is_barred_and_then_rests(struct kunit *test)
{
	struct world *w = test->priv;
	struct packet barred = { { .type = KL_ACCEPTED, .verdict = KL_BARRED }, B, A };

	want(w, A, TTL_US, false);
	barred.msg.ballot = (struct kl_ballot){ w->state[A].proposer.counter, w->core[A].self };
	deliver(w, barred);
	flush(w, ALL);
	KUNIT_EXPECT_TRUE(test, token(w, A) && !w->state[A].proposer.revoked);
	deliver(w, barred);
	run_for(w, TTL, ALL);
	KUNIT_EXPECT_EQ(test, w->sent[KL_ACCEPT], 1U);
}

static void what_the_hosts_know_of_a_revocation(struct kunit *test)
{
	struct world *w = test->priv;
	struct kl_revoker revoker;
	struct kl_msg msg = {};

	for (msg.type = KL_PREPARE; msg.type <= KL_REVOKED; msg.type++) {
		KUNIT_EXPECT_EQ(test, kl_is_question(&msg),
				msg.type == KL_PREPARE || msg.type == KL_ACCEPT ||
					msg.type == KL_REVOKE);
	}
	msg.type = KL_REVOKED;
	KUNIT_EXPECT_TRUE(test, kl_is_reply(&msg));
	kl_revoker_begin(&w->state[A], &revoker);
	KUNIT_EXPECT_FALSE(test, kl_lease_state_forget(&w->state[A], &w->core[A], w->now));
}

static void ttl_changes_within_a_tenure(struct kunit *test)
{
	struct world *w = test->priv;

	want(w, A, MAX_TTL_US, false);
	flush(w, ALL);
	kl_proposer_set_ttl(&w->state[A], TTL_US / 10);
	run_for(w, 2 * TTL, ALL);
	KUNIT_EXPECT_EQ(test, w->state[A].proposer.deadline, D_Q + 4 * TTL);

	/* Voters refuse this one, so the previous TTL stays. */
	run_for(w, 3 * TTL, ALL);
	kl_proposer_set_ttl(&w->state[A], MAX_TTL_US + 1);
	run_for(w, TTL, ALL);
	KUNIT_EXPECT_EQ(test, token(w, A), 1ULL);
	KUNIT_EXPECT_EQ(test, w->state[A].proposer.held_ttl_us, TTL_US / 10);
}

static void waiters_do_not_disturb_and_take_turns(struct kunit *test)
{
	unsigned int wins[NODES] = {}, round, n;
	struct world *w = test->priv;
	u64 last = 0;

	for (n = 0; n < NODES; n++)
		want(w, n, TTL_US, false);
	run_for(w, 5 * TTL, ALL);
	for (round = 0; round < 60; round++) {
		n = token(w, A) ? A : token(w, B) ? B : C;
		KUNIT_ASSERT_GT(test, token(w, n), last);
		KUNIT_EXPECT_FALSE(test, w->events[n] & KL_EV_OVERDUE);
		last = token(w, n);
		wins[n]++;
		release(w, n);
		want(w, n, TTL_US, false);
		run_for(w, TTL / 50, ALL);
	}
	for (n = 0; n < NODES; n++)
		KUNIT_EXPECT_GE(test, wins[n], 18U);
}

static void dead_waiter_holds_up_one_turn_only(struct kunit *test)
{
	struct world *w = test->priv;

	want(w, A, TTL_US, false);
	flush(w, ALL);
	want(w, B, TTL_US, false);
	flush(w, ALL);
	release(w, A);
	want(w, C, TTL_US, false);
	run_for(w, TTL / 3, BIT(A) | BIT(C));
	KUNIT_EXPECT_GT(test, token(w, C), 0ULL);
}

static void a_bare_quorum_leaves_each_out_in_turn(struct kunit *test)
{
	const struct kl_core core = { .voters = 0x1f, .own_slot = BIT(2) };
	u8 turn = 0;

	KUNIT_EXPECT_EQ(test, kl_bare_quorum(&core, 0x1f, &turn), 0x0e);
	KUNIT_EXPECT_EQ(test, kl_bare_quorum(&core, 0x1f, &turn), 0x15);
	/* Without its own vote, and without a quorum. */
	KUNIT_EXPECT_EQ(test, kl_bare_quorum(&core, 0x13, &turn), 0x17);
	KUNIT_EXPECT_EQ(test, kl_bare_quorum(&core, 0x05, &turn), 0x1f);
}

static struct kunit_case core_cases[] = {
	KUNIT_CASE(a1_promise_refuses_lower_ballots),
	KUNIT_CASE(a2_excludes_others_for_d_a),
	KUNIT_CASE(a2_owner_is_an_incarnation),
	KUNIT_CASE(a2_never_shortens_and_bounds_the_ttl),
	KUNIT_CASE(a3_releases_the_exact_instance),
	KUNIT_CASE(a4_quarantine_is_silent_and_relearns),
	KUNIT_CASE(forgets_only_what_is_over),
	KUNIT_CASE(fast_path_takes_one_round),
	KUNIT_CASE(slow_path_takes_two),
	KUNIT_CASE(p4_counts_voters_not_messages),
	KUNIT_CASE(t1_late_grants_do_not_count),
	KUNIT_CASE(t1_deadline_counts_from_the_start),
	KUNIT_CASE(late_renewal_does_not_continue_the_tenure),
	KUNIT_CASE(lost_datagrams_are_sent_again),
	KUNIT_CASE(waiter_takes_over_when_exclusion_ends),
	KUNIT_CASE(split_vote_is_released),
	KUNIT_CASE(owner_never_releases_an_abandoned_renewal),
	KUNIT_CASE(interrupted_tenure_keeps_its_deadline),
	KUNIT_CASE(r1_revoker_catches_up_with_the_counter),
	KUNIT_CASE(r3_revoker_returns_when_the_tenure_is_over),
	KUNIT_CASE(revoker_counts_only_answers_to_its_attempt),
	KUNIT_CASE(only_a_holder_is_barred_and_then_rests),
	KUNIT_CASE(what_the_hosts_know_of_a_revocation),
	KUNIT_CASE(ttl_changes_within_a_tenure),
	KUNIT_CASE(waiters_do_not_disturb_and_take_turns),
	KUNIT_CASE(dead_waiter_holds_up_one_turn_only),
	KUNIT_CASE(a_bare_quorum_leaves_each_out_in_turn),
	{},
};

static struct kunit_suite core_suite = {
	.name = "klease-core",
	.init = world_init,
	.test_cases = core_cases,
};
kunit_test_suite(core_suite);
