// SPDX-License-Identifier: GPL-2.0
/* One node of three and one lease. The test plays the others, a message at a time. */
#include <kunit/test.h>

#include "core/roles.h"

#define TTL_US 1200000
#define TTL (TTL_US * KL_US)
#define WAIT_US 500000
#define WAIT (WAIT_US * KL_US)
#define SELF 1

struct lone {
	struct kl_core core;
	struct kl_lease_state s;
	struct kl_proposer *p;
	struct kl_out out; /* of the last input */
	struct kl_msg msg; /* the next one */
	u64 now;
};

static struct kl_out *fresh(struct lone *n)
{
	memset(&n->out, 0, sizeof(n->out));
	return &n->out;
}

static void reset(struct lone *n)
{
	memset(n, 0, sizeof(*n));
	n->core.self = (struct kl_owner){ SELF, 1, SELF };
	n->core.max_ttl_us = TTL_US;
	n->core.counter = 10;
	n->core.random = 1;
	n->core.voters = 7;
	n->core.own_slot = 1;
	n->core.fast_path = true;
	n->core.quorum_seen = true;
	n->p = &n->s.proposer;
	n->now = 10 * TTL;
}

static int lone_init(struct kunit *test)
{
	test->priv = kunit_kzalloc(test, sizeof(struct lone), GFP_KERNEL);
	if (!test->priv)
		return -ENOMEM;
	reset(test->priv);
	return 0;
}

/* Delivers n->msg, with whatever the test has put in it. */
static u8 receive(struct lone *n, enum kl_msg_type type, u32 node, u64 counter, unsigned int from)
{
	n->msg.type = type;
	n->msg.ballot = (struct kl_ballot){ counter, { node, 1, node } };
	kl_lease_state_receive(&n->s, &n->core, n->now, from, &n->msg, fresh(n));
	memset(&n->msg, 0, sizeof(n->msg));
	return n->out.msg[0].verdict;
}

static u8 tell(struct lone *n, enum kl_msg_type type, u32 node, u64 counter, u64 aux)
{
	n->msg.aux = aux;
	n->msg.time_us = TTL_US;
	return receive(n, type, node, counter, 1);
}

static void answer(struct lone *n, unsigned int from, u8 verdict, u64 aux, u8 flags)
{
	n->msg.verdict = verdict;
	n->msg.aux = aux;
	n->msg.flags = flags;
	n->msg.time_us = WAIT_US;
	receive(n, n->p->phase == KL_PREPARING ? KL_PROMISE : KL_ACCEPTED, SELF, n->p->counter,
		from);
}

static void both_answer(struct lone *n, u8 verdict, u64 aux, u8 flags)
{
	answer(n, 1, verdict, aux, flags);
	answer(n, 2, verdict, aux, flags);
}

static void want(struct lone *n, bool once)
{
	kl_proposer_want(&n->s, &n->core, n->now, TTL_US, once, fresh(n));
}

static void tick(struct lone *n)
{
	kl_lease_state_tick(&n->s, &n->core, n->now, fresh(n));
}

static u64 until_next(struct lone *n)
{
	return kl_lease_state_next(&n->s) - n->now;
}

static void wake(struct lone *n)
{
	n->now += until_next(n);
	tick(n);
}

static void acquire(struct lone *n)
{
	want(n, false);
	both_answer(n, KL_GRANT, 0, 0);
}

/* The reason, if the last input ended the request or the tenure. */
static int ended(struct lone *n)
{
	return n->out.events & (KL_EV_REFUSED | KL_EV_LOST) ? n->out.reason : -1;
}

static void ballots_are_ordered_by_every_field(struct kunit *test)
{
	static const struct kl_ballot rising[] = {
		{ 5, { 9, 1, 9 } }, { 5, { 8, 2, 7 } }, { 5, { 2, 2, 8 } },
		{ 5, { 3, 2, 8 } }, { 6, { 1, 1, 1 } },
	};
	struct lone *n = test->priv;
	int i, j;

	for (i = 0; i < ARRAY_SIZE(rising); i++) {
		for (j = 0; j < ARRAY_SIZE(rising); j++) {
			reset(n);
			n->s.acceptor.promised = rising[i];
			n->msg.type = KL_PREPARE;
			n->msg.ballot = rising[j];
			kl_lease_state_receive(&n->s, &n->core, n->now, 1, &n->msg, fresh(n));
			KUNIT_EXPECT_EQ(test, n->out.msg[0].verdict, j < i ? KL_STALE : KL_GRANT);
		}
	}
	KUNIT_EXPECT_FALSE(test, kl_owner_eq(&n->core.self, &(struct kl_owner){ SELF, 1, 2 }));
}

static void floors_refuse_only_new_tenures_and_entries(struct kunit *test)
{
	struct lone *n = test->priv;

	n->core.token_floor = 20;
	KUNIT_EXPECT_EQ(test, tell(n, KL_ACCEPT, 2, 20, 0), KL_STALE);
	n->msg.flags = KL_RENEWAL;
	KUNIT_EXPECT_EQ(test, tell(n, KL_ACCEPT, 2, 19, 5), KL_GRANT);
	n->core.floor = 50;
	KUNIT_EXPECT_EQ(test, tell(n, KL_ACCEPT, 2, 21, 0), KL_GRANT);
	/* A late Prepare is no retransmission of the Accept. */
	KUNIT_EXPECT_EQ(test, tell(n, KL_PREPARE, 2, 21, 0), KL_STALE);
	/* The Release of a loser does not outbid the owner. */
	tell(n, KL_RELEASE, 3, 30, 0);
	KUNIT_EXPECT_EQ(test, tell(n, KL_ACCEPT, 2, 22, 0), KL_GRANT);

	n->core.vote_state = KL_VOTE_MISSING;
	kl_core_observe(&n->core, n->now, 70);
	KUNIT_EXPECT_EQ(test, n->core.floor, 70);
}

static void grants_under_old_voters_are_timed(struct kunit *test)
{
	struct lone *n = test->priv;

	n->msg.list_match = KL_LIST_OTHER;
	tell(n, KL_ACCEPT, 2, 20, 0);
	KUNIT_EXPECT_EQ(test, n->out.count, 0);
	tell(n, KL_ACCEPT, 2, 20, 0);
	KUNIT_EXPECT_EQ(test, n->core.previous_until, 0);
	n->msg.list_match = KL_LIST_PREVIOUS;
	tell(n, KL_ACCEPT, 2, 21, 0);
	KUNIT_EXPECT_EQ(test, n->core.previous_until, n->now + TTL);
}

static void the_oldest_ticket_has_the_turn(struct kunit *test)
{
	/* Node, ticket, and whose turn it then is. */
	static const u8 waiters[][3] = { { 7, 0, 0 }, { 5, 8, 5 }, { 4, 9, 5 }, { 6, 8, 5 },
					 { 4, 8, 4 }, { 6, 7, 6 }, { 6, 9, 6 }, { 5, 8, 5 } };
	struct lone *n = test->priv;
	int i;

	tell(n, KL_ACCEPT, 2, 20, 0);
	for (i = 0; i < ARRAY_SIZE(waiters); i++) {
		KUNIT_EXPECT_EQ(test, tell(n, KL_PREPARE, waiters[i][0], 21, waiters[i][1]),
				KL_BUSY);
		KUNIT_EXPECT_EQ(test, n->s.acceptor.turn_node, waiters[i][2]);
	}
	tell(n, KL_WITHDRAW, 4, 0, 0);
	KUNIT_EXPECT_FALSE(test, n->out.events & KL_EV_TURN);
	tell(n, KL_RELEASE, 2, 20, 0);
	KUNIT_EXPECT_TRUE(test, n->out.events & KL_EV_TURN);
	KUNIT_EXPECT_EQ(test, tell(n, KL_PREPARE, 4, 22, 9), KL_YIELD);
	/* A holder neither waits for a turn nor takes one. */
	n->msg.flags = KL_RENEWAL;
	KUNIT_EXPECT_EQ(test, tell(n, KL_PREPARE, 3, 23, 1), KL_GRANT);
	KUNIT_EXPECT_EQ(test, n->s.acceptor.turn_node, 5);
	tell(n, KL_WITHDRAW, 5, 0, 0);
	KUNIT_EXPECT_FALSE(test, n->out.events & KL_EV_TURN);
}

static void only_the_owner_names_a_target(struct kunit *test)
{
	struct lone *n = test->priv;

	tell(n, KL_ACCEPT, 2, 20, 0);
	n->msg.flags = KL_HAS_TARGET;
	tell(n, KL_RELEASE, 3, 19, 4);
	KUNIT_EXPECT_EQ(test, n->s.acceptor.turn_until, 0);
	n->msg.flags = KL_HAS_TARGET;
	tell(n, KL_RELEASE, 2, 20, 4);
	tell(n, KL_PREPARE, 4, 21, 9);
	KUNIT_EXPECT_EQ(test, tell(n, KL_PREPARE, 3, 22, 1), KL_YIELD);
}

static void hints_follow_the_latest_tenure(struct kunit *test)
{
	struct lone *n = test->priv;
	struct kl_learner *l = &n->s.learner;

	tell(n, KL_LEARN, 2, 20, 0);
	KUNIT_EXPECT_EQ(test, n->out.events, KL_EV_HINT);
	KUNIT_EXPECT_EQ(test, until_next(n), TTL);
	tell(n, KL_LEARN, 2, 20, 0);
	KUNIT_EXPECT_EQ(test, n->out.events, 0);

	n->now++;
	tell(n, KL_LEARN, 3, 19, 0);
	n->msg.flags = KL_RENEWAL;
	tell(n, KL_PREPARE, 2, 21, 20);
	tell(n, KL_ACCEPT, 2, 21, 20);
	n->msg.flags = KL_RENEWAL;
	tell(n, KL_ACCEPT, 2, 22, 19);
	tell(n, KL_RELEASE, 3, 30, 0);
	tell(n, KL_RELEASE, 2, 19, 0);
	tell(n, KL_WITHDRAW, 2, 30, 0);
	KUNIT_EXPECT_EQ(test, l->until, n->now + TTL - 1);

	tell(n, KL_RELEASE, 2, 22, 0);
	KUNIT_EXPECT_EQ(test, n->out.events, KL_EV_HINT);
	tell(n, KL_LEARN, 2, 20, 0);
	n->msg.flags = KL_RENEWAL;
	tell(n, KL_ACCEPT, 2, 23, 20);
	KUNIT_EXPECT_EQ(test, l->until, 0);
	tick(n);
	KUNIT_EXPECT_EQ(test, n->out.events, 0);
}

static u8 flags_of_refusal(struct lone *n)
{
	tell(n, KL_PREPARE, 9, 99, 0);
	return n->out.msg[0].flags;
}

static void busy_says_whether_the_owner_has_won(struct kunit *test)
{
	struct lone *n = test->priv;

	/* A node's id may be 0, like that of no hint. */
	tell(n, KL_ACCEPT, 0, 20, 0);
	KUNIT_EXPECT_EQ(test, flags_of_refusal(n), 0);
	tell(n, KL_LEARN, 3, 19, 0);
	KUNIT_EXPECT_EQ(test, flags_of_refusal(n), 0);
	tell(n, KL_LEARN, 0, 20, 0);
	KUNIT_EXPECT_EQ(test, flags_of_refusal(n), KL_OWNED);
	tell(n, KL_RELEASE, 0, 21, 0);
	KUNIT_EXPECT_EQ(test, flags_of_refusal(n), 0);
}

static void a_tenure_takes_only_its_own_hint_along(struct kunit *test)
{
	struct lone *n = test->priv;
	int newer;

	want(n, false);
	kl_proposer_release(&n->s, &n->core, fresh(n));
	KUNIT_EXPECT_FALSE(test, n->s.learner.gone);
	for (newer = 0; newer < 2; newer++) {
		reset(n);
		acquire(n);
		tell(n, KL_LEARN, SELF + newer, n->p->token + newer, 0);
		kl_proposer_interrupt(&n->s, KLEASE_REASON_CLOCK, fresh(n));
		KUNIT_EXPECT_EQ(test, n->out.events, KL_EV_LOST | (newer ? 0 : KL_EV_HINT));
	}
}

static void what_is_not_wanted_is_left_alone(struct kunit *test)
{
	struct lone *n = test->priv;

	kl_proposer_set_ttl(&n->s, TTL_US);
	kl_proposer_hasten(&n->s, n->now);
	kl_proposer_pause(&n->s, true);
	tell(n, KL_WITHDRAW, 2, 0, 0);
	kl_proposer_interrupt(&n->s, KLEASE_REASON_CLOCK, fresh(n));
	KUNIT_EXPECT_EQ(test, n->out.events, 0);
	KUNIT_EXPECT_FALSE(test, n->p->ttl_us || n->p->wake || n->p->paused);
	KUNIT_EXPECT_EQ(test, kl_lease_state_idle_at(&n->s), 0);
	want(n, false);
	KUNIT_EXPECT_EQ(test, kl_lease_state_idle_at(&n->s), KL_NEVER);
	kl_proposer_interrupt(&n->s, KLEASE_REASON_CLOCK, fresh(n));
	KUNIT_EXPECT_EQ(test, n->out.events, KL_EV_REFUSED);
}

static void only_a_waiter_with_a_ticket_withdraws(struct kunit *test)
{
	struct lone *n = test->priv;
	int once;

	n->core.fast_path = false;
	for (once = 0; once < 2; once++) {
		want(n, once);
		kl_proposer_release(&n->s, &n->core, fresh(n));
		KUNIT_EXPECT_EQ(test, n->out.count, !once);
	}
}

static void obstacles_stall_or_refuse(struct kunit *test)
{
	struct lone *n = test->priv;

	n->core.quorum_seen = false;
	want(n, true);
	KUNIT_EXPECT_EQ(test, ended(n), KLEASE_REASON_NO_QUORUM);
	want(n, false);
	KUNIT_EXPECT_TRUE(test, kl_proposer_stalled(&n->s));
	n->core.quorum_seen = true;
	tick(n);
	both_answer(n, KL_GRANT, 0, 0);
	/* A holder tries to renew even if it sees no quorum. */
	n->core.quorum_seen = false;
	wake(n);
	KUNIT_EXPECT_EQ(test, n->out.msg[0].flags, KL_RENEWAL);
	both_answer(n, KL_GRANT, 0, 0);

	/* With no counters left, a tenure runs its term and no other begins. */
	n->core.counter = KL_COUNTER_MAX;
	wake(n);
	KUNIT_EXPECT_FALSE(test, n->out.count || n->out.events || kl_proposer_stalled(&n->s));
	wake(n);
	KUNIT_EXPECT_EQ(test, n->out.events, KL_EV_OVERDUE);
	tick(n);
	KUNIT_EXPECT_EQ(test, n->out.events, 0);
	wake(n);
	KUNIT_EXPECT_EQ(test, ended(n), KLEASE_REASON_NO_QUORUM);
	want(n, false);
	KUNIT_EXPECT_EQ(test, ended(n), KLEASE_REASON_FULL);
}

static void an_interrupted_holder_waits_for_its_deadline(struct kunit *test)
{
	struct lone *n = test->priv;

	acquire(n);
	kl_proposer_interrupt(&n->s, KLEASE_REASON_CLOCK, fresh(n));
	want(n, false);
	KUNIT_EXPECT_EQ(test, until_next(n), TTL);
}

static void a_pause_stops_only_new_renewals(struct kunit *test)
{
	struct lone *n = test->priv;

	acquire(n);
	kl_proposer_pause(&n->s, false);
	kl_proposer_hasten(&n->s, n->now);
	tick(n);
	KUNIT_EXPECT_EQ(test, n->out.count, 1);
	kl_proposer_hasten(&n->s, n->now);
	kl_proposer_pause(&n->s, true);
	/* A holder sends again no sooner than this. */
	KUNIT_EXPECT_EQ(test, until_next(n), TTL / 64);
	both_answer(n, KL_GRANT, 0, 0);
	KUNIT_EXPECT_EQ(test, until_next(n), TTL * 2 / 3);
	wake(n);
	KUNIT_EXPECT_EQ(test, n->out.count, 0);
	wake(n);
	KUNIT_EXPECT_EQ(test, ended(n), KLEASE_REASON_KEEPALIVE);
}

static void a_late_renewal_may_leave_it_overdue(struct kunit *test)
{
	struct lone *n = test->priv;
	int slow;

	for (slow = 0; slow < 2; slow++) {
		reset(n);
		acquire(n);
		n->now += TTL * 3 / 4;
		kl_proposer_set_ttl(&n->s, TTL_US / 4);
		tick(n);
		n->now += slow ? TTL / 5 : 0;
		both_answer(n, KL_GRANT, 0, 0);
		KUNIT_EXPECT_EQ(test, n->p->overdue, slow);
	}

	/* A slow first grant is overdue with an event. */
	reset(n);
	want(n, false);
	n->now += TTL * 3 / 4;
	both_answer(n, KL_GRANT, 0, 0);
	tick(n);
	KUNIT_EXPECT_TRUE(test, n->out.events & KL_EV_OVERDUE);
}

static void a_first_attempt_gets_half_a_term(struct kunit *test)
{
	struct lone *n = test->priv;
	u64 ticket;

	want(n, true);
	KUNIT_EXPECT_EQ(test, until_next(n), 2 * KL_MS);
	n->now += TTL / 2;
	tick(n);
	KUNIT_EXPECT_EQ(test, ended(n), KLEASE_REASON_NO_QUORUM);

	n->core.rtt = TTL / 8;
	want(n, false);
	KUNIT_EXPECT_EQ(test, until_next(n), TTL / 4);
	ticket = n->p->ticket;
	kl_core_observe(&n->core, n->now, 50);
	n->now += TTL / 2;
	tick(n);
	KUNIT_EXPECT_GT(test, n->p->ticket, ticket);

	wake(n);
	both_answer(n, KL_GRANT, 0, 0);
	both_answer(n, KL_GRANT, 0, 0);
	wake(n);
	KUNIT_EXPECT_EQ(test, until_next(n), TTL / 16);
	n->now += TTL / 2;
	tick(n);
	KUNIT_EXPECT_EQ(test, n->p->phase, KL_ACCEPTING);
}

enum outcome {
	SOON = -2,
	LATER = -3,
};

static void a_refusal_says_when_to_try_again(struct kunit *test)
{
	/* A Release of the counter 5 has been seen. */
	static const struct {
		bool once;
		u8 verdict, aux, flags;
		int outcome;
	} cases[] = {
		{ false, KL_BUSY, 6, 0, LATER },
		{ false, KL_OWN, 6, 0, LATER },
		{ false, KL_YIELD, 0, 0, LATER },
		{ false, KL_BUSY, 5, KL_OWNED, SOON },
		{ false, KL_OWN, 5, 0, SOON },
		{ false, KL_STALE, 6, 0, SOON },
		{ false, KL_BARRED + 1, 6, 0, SOON },
		{ false, KL_TTL, 0, 0, KLEASE_REASON_TTL },
		{ false, KL_FULL, 0, 0, KLEASE_REASON_FULL },
		{ true, KL_BUSY, 6, 0, SOON },
		{ true, KL_BUSY, 6, KL_OWNED, KLEASE_REASON_BUSY },
		{ true, KL_YIELD, 0, 0, KLEASE_REASON_BUSY },
	};
	struct lone *n = test->priv;
	int i, outcome;

	for (i = 0; i < ARRAY_SIZE(cases); i++) {
		reset(n);
		tell(n, KL_RELEASE, 2, 5, 0);
		want(n, cases[i].once);
		both_answer(n, cases[i].verdict, cases[i].aux, cases[i].flags);
		outcome = until_next(n) == WAIT ? LATER : until_next(n) < KL_MS ? SOON : ended(n);
		KUNIT_EXPECT_EQ_MSG(test, outcome, cases[i].outcome, "case %d", i);
	}

	/* Only a lease or a turn in the way has an end to wait for. */
	reset(n);
	want(n, false);
	answer(n, 1, KL_STALE, 6, 0);
	KUNIT_EXPECT_EQ(test, n->p->retry, KL_NEVER);
}

static void only_a_request_that_will_not_wait_gives_up(struct kunit *test)
{
	struct lone *n = test->priv;
	int once, i;

	for (once = 0; once < 2; once++) {
		reset(n);
		n->core.fast_path = false;
		want(n, once);
		for (i = 1; i < 5; i++) {
			both_answer(n, KL_STALE, 0, 0);
			KUNIT_EXPECT_EQ(test, ended(n), -1);
			wake(n);
		}
		both_answer(n, KL_STALE, 0, 0);
		KUNIT_EXPECT_EQ(test, ended(n), once ? KLEASE_REASON_BUSY : -1);
	}
}

static void a_refused_renewal_backs_off(struct kunit *test)
{
	struct lone *n = test->priv;

	acquire(n);
	kl_proposer_set_ttl(&n->s, TTL_US / 2);
	wake(n);
	/* One refusal that a new ballot would not cure is no reason to start again. */
	answer(n, 1, KL_BUSY, 6, 0);
	wake(n);
	KUNIT_EXPECT_EQ(test, n->p->phase, KL_ACCEPTING);
	both_answer(n, KL_BUSY, 6, 0);
	kl_proposer_hasten(&n->s, n->now);
	tell(n, KL_WITHDRAW, 2, 0, 0);
	KUNIT_EXPECT_GT(test, until_next(n), 0);
	KUNIT_EXPECT_LT(test, until_next(n), KL_MS);
	KUNIT_EXPECT_EQ(test, n->p->ttl_us, TTL_US / 2);
}

static void a_ttl_that_is_too_long_gives_up_the_turn(struct kunit *test)
{
	struct lone *n = test->priv;
	int i;

	n->core.fast_path = false;
	want(n, false);
	answer(n, 1, KL_BUSY, 6, 0);
	wake(n);
	KUNIT_EXPECT_EQ(test, n->out.count, 0);
	wake(n);
	for (i = 0; i < 2; i++) {
		answer(n, 1, KL_TTL, 0, 0);
		wake(n);
		KUNIT_EXPECT_EQ(test, n->out.count, !i);
		wake(n);
		KUNIT_EXPECT_EQ(test, n->out.msg[0].aux, 0);
	}
}

static void a_waiter_is_woken_by_others(struct kunit *test)
{
	struct lone *n = test->priv;

	want(n, false);
	both_answer(n, KL_BUSY, 6, 0);
	tell(n, KL_RELEASE, SELF, 4, 0);
	tell(n, KL_LEARN, 2, 6, 0);
	KUNIT_EXPECT_EQ(test, until_next(n), WAIT);
	tell(n, KL_WITHDRAW, 2, 0, 0);
	KUNIT_EXPECT_EQ(test, until_next(n), 0);

	/* During an attempt, this takes effect only once the attempt has failed. */
	tick(n);
	tell(n, KL_WITHDRAW, 2, 0, 0);
	KUNIT_EXPECT_GT(test, until_next(n), 0);
	both_answer(n, KL_YIELD, 0, 0);
	KUNIT_EXPECT_EQ(test, until_next(n), 0);
	tick(n);
	both_answer(n, KL_YIELD, 0, 0);
	tell(n, KL_LEARN, 3, 7, 0);
	KUNIT_EXPECT_EQ(test, until_next(n), 0);
}

static void any_sign_of_a_rival_means_two_rounds(struct kunit *test)
{
	static const u8 signs[] = { KL_LEARN, KL_ACCEPT, KL_PREPARE };
	struct lone *n = test->priv;
	int i, kept;

	for (i = 0; i < ARRAY_SIZE(signs); i++) {
		reset(n);
		tell(n, signs[i], 2, 20, 5);
		want(n, false);
		KUNIT_EXPECT_EQ(test, n->p->phase, KL_PREPARING);
	}
	for (kept = 0; kept < 2; kept++) {
		reset(n);
		want(n, false);
		both_answer(n, KL_STALE, 0, 0);
		tell(n, KL_PREPARE, SELF, 20, kept);
		wake(n);
		KUNIT_EXPECT_EQ(test, n->p->phase, kept ? KL_ACCEPTING : KL_PREPARING);
	}
	/* A holder has no rival. */
	reset(n);
	acquire(n);
	tell(n, KL_LEARN, SELF, n->p->token, 0);
	wake(n);
	KUNIT_EXPECT_EQ(test, n->p->phase, KL_ACCEPTING);
}

static void p2_only_the_renewed_instance_is_open(struct kunit *test)
{
	struct lone *n = test->priv;

	n->core.fast_path = false;
	want(n, false);
	answer(n, 1, KL_OWN, 0, 0);
	KUNIT_EXPECT_EQ(test, n->p->granted, 0);
	answer(n, 2, KL_GRANT, 0, KL_UNLEARNT);
	KUNIT_EXPECT_EQ(test, n->out.count, 0);
	answer(n, 0, KL_GRANT, 0, 0);
	both_answer(n, KL_GRANT, 0, 0);

	wake(n);
	answer(n, 1, KL_BUSY, n->p->held, 0);
	answer(n, 1, KL_OWN, n->p->held + 1, 0);
	KUNIT_EXPECT_EQ(test, n->p->granted, 0);
	both_answer(n, KL_OWN, n->p->held, 0);
	KUNIT_EXPECT_EQ(test, n->p->phase, KL_ACCEPTING);
	answer(n, 1, KL_OWN, n->p->held, 0);
	KUNIT_EXPECT_EQ(test, n->p->granted, 0);

	/* A change of voters cuts that renewal short, after the voters have granted it. */
	n->core.void_counter = n->p->counter;
	answer(n, 1, KL_GRANT, 0, 0);
	wake(n);
	KUNIT_EXPECT_EQ(test, n->p->phase, KL_PREPARING);
	both_answer(n, KL_OWN, n->p->sent, 0);
	KUNIT_EXPECT_EQ(test, n->p->phase, KL_ACCEPTING);
}

static void votes_do_not_outlast_the_membership(struct kunit *test)
{
	struct lone *n = test->priv;

	want(n, false);
	answer(n, 1, KL_GRANT, 0, 0);
	n->core.void_counter = n->core.counter;
	answer(n, 2, KL_GRANT, 0, 0);
	KUNIT_EXPECT_FALSE(test, n->p->token || n->p->phase);
	tick(n);
	n->core.void_counter = n->core.counter;
	tick(n);
	KUNIT_EXPECT_EQ(test, n->p->phase, KL_IDLE);
	KUNIT_EXPECT_EQ(test, n->out.count, 0);
}

static void an_early_tick_does_nothing(struct kunit *test)
{
	struct lone *n = test->priv;

	want(n, false);
	tick(n);
	KUNIT_EXPECT_EQ(test, n->out.count, 0);
	both_answer(n, KL_BUSY, 6, 0);
	tick(n);
	KUNIT_EXPECT_EQ(test, n->out.count, 0);
}

static void a_renewal_names_its_token(struct kunit *test)
{
	struct lone *n = test->priv;

	want(n, true);
	both_answer(n, KL_GRANT, 0, 0);
	wake(n);
	KUNIT_EXPECT_EQ(test, n->out.msg[0].aux, 11);
}

static void an_eager_tenure_renews_early_and_never_backs_off(struct kunit *test)
{
	struct lone *n = test->priv;
	int i;

	n->now += TTL / 32;
	acquire(n);
	KUNIT_EXPECT_GT(test, until_next(n), TTL / 4);
	kl_proposer_make_eager(&n->s);
	KUNIT_EXPECT_EQ(test, until_next(n), TTL / 16);
	for (i = 0; i < 4; i++) {
		wake(n);
		KUNIT_EXPECT_EQ(test, n->out.msg[0].flags, KL_RENEWAL);
		KUNIT_EXPECT_EQ(test, until_next(n), TTL / 64);
	}
	/* The next renewal fell due while this one was under way. */
	both_answer(n, KL_GRANT, 0, 0);
	KUNIT_EXPECT_EQ(test, kl_lease_state_next(&n->s), 10 * TTL + TTL / 8);

	/* One slow answer must not make the holder miss the end of a stall. */
	n->core.rtt = TTL;
	tick(n);
	KUNIT_EXPECT_EQ(test, until_next(n), TTL / 32);
}

static void the_notice_is_the_holders_choice(struct kunit *test)
{
	struct lone *n = test->priv;

	kl_proposer_set_notice(&n->s, TTL_US / 5);
	acquire(n);
	kl_proposer_pause(&n->s, true);
	KUNIT_EXPECT_EQ(test, until_next(n), TTL - TTL / 5);
	wake(n);
	KUNIT_EXPECT_EQ(test, n->out.events, KL_EV_OVERDUE);
}

static void only_a_repeated_request_is_unanswered(struct kunit *test)
{
	struct lone *n = test->priv;

	want(n, false);
	kl_proposer_reconnect(&n->s, n->now);
	KUNIT_EXPECT_GT(test, until_next(n), 0);
	wake(n);
	answer(n, 1, KL_GRANT, 0, 0);
	KUNIT_EXPECT_TRUE(test, kl_proposer_unanswered(&n->s));
	kl_proposer_reconnect(&n->s, n->now);
	tick(n);
	KUNIT_EXPECT_EQ(test, n->out.to[0], 5);
	answer(n, 2, KL_BUSY, 5, 0);
	KUNIT_EXPECT_FALSE(test, kl_proposer_unanswered(&n->s));
	answer(n, 2, KL_GRANT, 0, 0);
	KUNIT_EXPECT_FALSE(test, kl_proposer_unanswered(&n->s));
}

static struct kunit_case proposer_cases[] = {
	KUNIT_CASE(ballots_are_ordered_by_every_field),
	KUNIT_CASE(floors_refuse_only_new_tenures_and_entries),
	KUNIT_CASE(grants_under_old_voters_are_timed),
	KUNIT_CASE(the_oldest_ticket_has_the_turn),
	KUNIT_CASE(only_the_owner_names_a_target),
	KUNIT_CASE(hints_follow_the_latest_tenure),
	KUNIT_CASE(busy_says_whether_the_owner_has_won),
	KUNIT_CASE(a_tenure_takes_only_its_own_hint_along),
	KUNIT_CASE(what_is_not_wanted_is_left_alone),
	KUNIT_CASE(only_a_waiter_with_a_ticket_withdraws),
	KUNIT_CASE(obstacles_stall_or_refuse),
	KUNIT_CASE(an_interrupted_holder_waits_for_its_deadline),
	KUNIT_CASE(a_pause_stops_only_new_renewals),
	KUNIT_CASE(a_late_renewal_may_leave_it_overdue),
	KUNIT_CASE(a_first_attempt_gets_half_a_term),
	KUNIT_CASE(a_refusal_says_when_to_try_again),
	KUNIT_CASE(only_a_request_that_will_not_wait_gives_up),
	KUNIT_CASE(a_refused_renewal_backs_off),
	KUNIT_CASE(a_ttl_that_is_too_long_gives_up_the_turn),
	KUNIT_CASE(a_waiter_is_woken_by_others),
	KUNIT_CASE(any_sign_of_a_rival_means_two_rounds),
	KUNIT_CASE(p2_only_the_renewed_instance_is_open),
	KUNIT_CASE(votes_do_not_outlast_the_membership),
	KUNIT_CASE(an_early_tick_does_nothing),
	KUNIT_CASE(a_renewal_names_its_token),
	KUNIT_CASE(an_eager_tenure_renews_early_and_never_backs_off),
	KUNIT_CASE(the_notice_is_the_holders_choice),
	KUNIT_CASE(only_a_repeated_request_is_unanswered),
	{},
};

static struct kunit_suite proposer_suite = {
	.name = "klease-proposer",
	.init = lone_init,
	.test_cases = proposer_cases,
};
kunit_test_suite(proposer_suite);
