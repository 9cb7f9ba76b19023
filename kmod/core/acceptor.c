// SPDX-License-Identifier: GPL-2.0
/*
 * The acceptor applies the rules A1 to A3, tracks which waiting node goes next, and remembers which
 * tenures are revoked. A refusal is always safe, so the checks that go beyond the rules can only
 * refuse a request, never grant one.
 */
#include "roles.h"

/* The longest time for which a free lease is reserved for a waiter that does not claim it. */
#define KL_TURN_MAX_US 250000

static bool kl_ballot_below(const struct kl_ballot *a, const struct kl_ballot *b)
{
	if (a->counter != b->counter)
		return a->counter < b->counter;
	if (a->owner.restart != b->owner.restart)
		return a->owner.restart < b->owner.restart;
	if (a->owner.node != b->owner.node)
		return a->owner.node < b->owner.node;
	return a->owner.nonce < b->owner.nonce;
}

static bool kl_acceptor_live(const struct kl_acceptor *a, u64 now)
{
	return now < a->exclude_until;
}

/* A2: owners are compared as incarnations, so a node that has restarted is another owner. */
static bool kl_acceptor_excludes(const struct kl_acceptor *a, u64 now, const struct kl_owner *owner)
{
	return kl_acceptor_live(a, now) && !kl_owner_eq(&a->accepted.owner, owner);
}

static bool kl_acceptor_others_turn(const struct kl_acceptor *a, u64 now, u32 node)
{
	return now < a->turn_until && a->turn_node != node;
}

bool kl_acceptor_contended(const struct kl_acceptor *a, const struct kl_core *core, u64 now)
{
	return kl_acceptor_excludes(a, now, &core->self) ||
	       kl_acceptor_others_turn(a, now, core->self.node);
}

bool kl_acceptor_keeps_turn(const struct kl_acceptor *a, u64 now)
{
	return now < a->turn_until && !kl_acceptor_live(a, now);
}

void kl_acceptor_set_target(struct kl_acceptor *a, const struct kl_core *core, u64 now,
			    const struct kl_msg *msg)
{
	if (kl_acceptor_excludes(a, now, &msg->ballot.owner))
		return;
	a->ticket = 0;
	a->turn_node = msg->aux;
	a->turn_us = kl_min(msg->time_us, core->max_ttl_us);
	a->turn_until = now + a->turn_us * KL_US;
}

void kl_acceptor_end_turn(struct kl_acceptor *a, u32 node)
{
	if (a->turn_node == node)
		a->turn_until = 0;
}

/* Give the next turn to the sender if no known waiter has an older ticket. */
static void kl_acceptor_enqueue(struct kl_acceptor *a, u64 now, const struct kl_msg *msg)
{
	u32 node = msg->ballot.owner.node;

	if (!msg->aux)
		return;
	if (!a->ticket && now < a->turn_until)
		return;
	if (kl_acceptor_others_turn(a, now, node) &&
	    (a->ticket < msg->aux || (a->ticket == msg->aux && a->turn_node < node)))
		return;

	a->ticket = msg->aux;
	a->turn_node = node;
	a->turn_us = kl_min(msg->time_us / 4, KL_TURN_MAX_US);
	a->turn_until = kl_max(now, a->exclude_until) + a->turn_us * KL_US;
}

struct kl_msg *kl_acceptor_reply(const struct kl_msg *request, unsigned int to,
				 enum kl_verdict verdict, struct kl_out *out)
{
	struct kl_msg *reply;

	/* In enum kl_msg_type, each reply type directly follows the type that it answers. */
	reply = kl_emit(out, BIT(to), request->type + 1, &request->ballot.owner,
			request->ballot.counter);
	reply->verdict = verdict;
	return reply;
}

static enum kl_verdict kl_acceptor_judge(struct kl_acceptor *a, const struct kl_core *core, u64 now,
					 const struct kl_msg *msg)
{
	const struct kl_ballot *ballot = &msg->ballot;
	bool renewal = msg->flags & KL_RENEWAL;

	/* T3: the quarantine after a restart would not cover a longer grant. */
	if (msg->time_us > core->max_ttl_us)
		return KL_TTL;

	/* This Accept is a retransmission. The exclusion from the first copy is long enough. */
	if (msg->type == KL_ACCEPT && kl_acceptor_live(a, now) &&
	    kl_ballot_eq(&a->accepted, ballot))
		return KL_GRANT;

	/* R2 */
	if (renewal && msg->aux < a->least_token)
		return KL_BARRED;

	if (!renewal)
		kl_acceptor_enqueue(a, now, msg);

	/*
	 * A2. A Prepare is refused here too, and gets no promise. A promise would let waiters
	 * outbid the renewals of the owner.
	 */
	if (kl_acceptor_excludes(a, now, &ballot->owner))
		return KL_BUSY;
	if (!renewal && kl_acceptor_others_turn(a, now, ballot->owner.node))
		return KL_YIELD;

	/* A1, A2. Counters become tokens, so no two grants may have the same counter. */
	if (kl_ballot_below(ballot, &a->promised) || ballot->counter <= a->spent)
		return KL_STALE;
	if (!renewal && ballot->counter <= core->token_floor)
		return KL_STALE;

	a->promised = *ballot;
	if (msg->type == KL_PREPARE)
		return kl_acceptor_live(a, now) ? KL_OWN : KL_GRANT;

	/* A2, T2. An exclusion is never shortened: the owner may still rely on an earlier grant. */
	a->exclude_until =
		kl_max(a->exclude_until, now + kl_exclusion(msg->time_us, core->drift_ppm));
	a->accepted = *ballot;
	a->spent = ballot->counter;
	a->token = renewal ? msg->aux : ballot->counter;
	kl_acceptor_end_turn(a, ballot->owner.node);
	return KL_GRANT;
}

/* An entry that has not voted yet may replace a forgotten one, so it inherits the node's floor. */
static void kl_acceptor_inherit(struct kl_acceptor *a, const struct kl_core *core)
{
	if (!a->promised.counter)
		a->spent = kl_max(a->spent, core->floor);
}

/* V3: record that the grant made in answer to @msg lasts until @until. */
static void kl_acceptor_commit(struct kl_core *core, const struct kl_msg *msg, u64 until)
{
	core->granted_until = kl_max(core->granted_until, until);
	if (msg->list_match == KL_LIST_PREVIOUS)
		core->previous_until = kl_max(core->previous_until, until);
}

/* A1, A2 */
void kl_acceptor_request(struct kl_lease_state *s, struct kl_core *core, u64 now, unsigned int from,
			 const struct kl_msg *msg, struct kl_out *out)
{
	struct kl_acceptor *a = &s->acceptor;
	struct kl_msg *reply;

	if (msg->list_match == KL_LIST_OTHER)
		return;

	kl_acceptor_inherit(a, core);
	reply = kl_acceptor_reply(msg, from, kl_acceptor_judge(a, core, now, msg), out);

	switch (reply->verdict) {
	case KL_GRANT:
		kl_acceptor_commit(core, msg, a->exclude_until);
		if (msg->type == KL_ACCEPT && (msg->flags & KL_RENEWAL) &&
		    !kl_learner_renewal(&s->learner, now, msg, out))
			reply->flags = KL_UNLEARNT;
		break;
	case KL_OWN:
	case KL_BUSY:
		reply->aux = a->accepted.counter;
		reply->time_us = kl_wait_us(a->exclude_until, now);
		if (s->learner.token && !s->learner.gone &&
		    s->learner.node == a->accepted.owner.node)
			reply->flags = KL_OWNED;
		break;
	case KL_YIELD:
		reply->time_us = kl_wait_us(a->turn_until, now);
		break;
	case KL_STALE:
		reply->aux = kl_max(kl_max(a->promised.counter, a->spent), core->token_floor);
		break;
	}
}

/*
 * R1 to R3. An answer must stay true for one window before and one window after it is given.
 *
 * The voter therefore answers only when its quarantine has been over for a window. Otherwise, while
 * another voter answered, a tenure might have been protected by this voter's quarantine alone. The
 * voter also bars renewals for a window afterwards; if it restarts in that time, the quarantine
 * keeps it silent.
 */
void kl_acceptor_revoke(struct kl_acceptor *a, struct kl_core *core, u64 now, unsigned int from,
			const struct kl_msg *msg, struct kl_out *out)
{
	u32 window_us = kl_min(core->max_ttl_us, KL_WINDOW_MAX_US);
	u64 window = kl_exclusion(window_us, core->drift_ppm), bound = msg->aux;
	struct kl_msg *reply;

	if (msg->list_match == KL_LIST_OTHER || now < core->quarantine_end + window)
		return;

	kl_acceptor_inherit(a, core);
	reply = kl_acceptor_reply(msg, from, KL_GRANT, out);
	reply->time_us = window_us;
	if (!bound) {
		if (msg->ballot.counter < a->spent)
			reply->verdict = KL_STALE;
		a->spent = kl_max(a->spent, msg->ballot.counter);
		reply->aux = a->spent;
		return;
	}

	a->spent = kl_max(a->spent, bound);
	a->least_token = kl_max(a->least_token, bound + 1);
	a->bar_until = now + window;
	kl_acceptor_commit(core, msg, a->bar_until);
	if (kl_acceptor_live(a, now) && a->token <= bound) {
		reply->verdict = KL_BUSY;
		reply->aux = a->token;
		reply->time_us = kl_wait_us(a->exclude_until, now);
	}
}

void kl_acceptor_release(struct kl_acceptor *a, u64 now, const struct kl_ballot *ballot)
{
	/* A3 */
	if (kl_ballot_eq(&a->accepted, ballot)) {
		a->exclude_until = 0;
		a->turn_until = kl_min(a->turn_until, now + a->turn_us * KL_US);
	}

	/* A Release may overtake its Accept. Refuse the late Accept, which would block for D_A. */
	if (!kl_acceptor_excludes(a, now, &ballot->owner))
		a->spent = kl_max(a->spent, ballot->counter);
}
