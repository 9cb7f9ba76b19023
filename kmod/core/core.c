// SPDX-License-Identifier: GPL-2.0
/* The state that all leases share, and the dispatch of each input to the roles. */
#include "roles.h"

/* A4, T3: the node neither votes nor holds leases for D_Q after @from. */
void kl_core_quarantine(struct kl_core *core, u64 from)
{
	u64 end = from + kl_exclusion(core->max_ttl_us, core->drift_ppm);

	core->quarantine_end = kl_max(core->quarantine_end, end);
}

/*
 * The caller has filled in the settings, core->self and the initial counter. @least_quarantine
 * covers the grants that a previous run made under a higher max-ttl.
 */
void kl_core_start(struct kl_core *core, u64 now, u64 least_quarantine)
{
	core->floor = core->counter;
	core->random = core->self.nonce | 1;
	core->longest_grant = kl_exclusion(core->max_ttl_us, core->drift_ppm);
	core->quarantine_end = now + least_quarantine;
	kl_core_quarantine(core, now);
}

/*
 * P1: a node proposes above every counter that it has seen. Until a voter votes again, it also
 * treats those counters as the votes that it has lost, so that tokens keep rising.
 */
void kl_core_observe(struct kl_core *core, u64 now, u64 counter)
{
	core->counter = kl_max(core->counter, counter);
	if (kl_quarantined(core, now) || core->vote_state != KL_VOTE_VALID)
		core->floor = core->counter;
}

/*
 * Returns this node and just enough of the voters in @up to make a quorum, or all voters if @up is
 * not a quorum. The choice rotates from the slot *@turn, so that each voter is left out in turn.
 */
u16 kl_bare_quorum(const struct kl_core *core, u16 up, u8 *turn)
{
	u16 chosen = core->own_slot;

	if (!kl_is_quorum(core, up))
		return core->voters | chosen;
	while (!kl_is_quorum(core, chosen & up)) {
		*turn = up >> (*turn + 1) ? *turn + 1 : 0;
		chosen |= BIT(*turn) & up;
	}
	return chosen;
}

/* @from is the sender's slot. */
void kl_lease_state_receive(struct kl_lease_state *s, struct kl_core *core, u64 now,
			    unsigned int from, const struct kl_msg *msg, struct kl_out *out)
{
	const struct kl_owner *owner = &msg->ballot.owner;

	kl_core_observe(core, now, msg->ballot.counter);

	if (msg->type == KL_LEARN) {
		kl_learner_learn(&s->learner, now, msg, out);
		kl_acceptor_end_turn(&s->acceptor, owner->node);
		/*
		 * Voters remember only one waiter, so a node that had to yield must ask again now.
		 */
		if (s->proposer.verdicts & BIT(KL_YIELD))
			kl_proposer_poke(&s->proposer, now);
		return;
	}
	if (msg->type == KL_RELEASE)
		kl_learner_release(&s->learner, &msg->ballot, out);

	/* A4 */
	if (kl_quarantined(core, now))
		return;

	switch (msg->type) {
	case KL_PREPARE:
	case KL_ACCEPT:
		kl_acceptor_request(s, core, now, from, msg, out);
		return;
	case KL_PROMISE:
	case KL_ACCEPTED:
		kl_proposer_reply(s, core, now, from, msg, out);
		return;
	case KL_REVOKE:
		kl_acceptor_revoke(&s->acceptor, core, now, from, msg, out);
		return;
	case KL_REVOKED:
		if (s->revoker)
			kl_revoker_reply(s, core, now, from, msg, out);
		return;
	case KL_RELEASE:
		kl_acceptor_release(&s->acceptor, now, &msg->ballot);
		if (msg->flags & KL_HAS_TARGET)
			kl_acceptor_set_target(&s->acceptor, core, now, msg);
		break;
	case KL_WITHDRAW:
		kl_acceptor_end_turn(&s->acceptor, owner->node);
		break;
	default:
		return;
	}
	if (kl_acceptor_keeps_turn(&s->acceptor, now))
		out->events |= KL_EV_TURN;
	if (!kl_owner_eq(owner, &core->self))
		kl_proposer_poke(&s->proposer, now);
}

/* A tick is harmless at any time. The next one is due at kl_lease_state_next(). */
void kl_lease_state_tick(struct kl_lease_state *s, struct kl_core *core, u64 now,
			 struct kl_out *out)
{
	kl_learner_tick(&s->learner, now, out);
	kl_proposer_tick(s, core, now, out);
	if (s->revoker)
		kl_revoker_tick(s->revoker, core, now, out);
}

u64 kl_lease_state_next(const struct kl_lease_state *s)
{
	u64 next = kl_proposer_next(&s->proposer);

	if (s->revoker)
		next = kl_min(next, s->revoker->wake);
	return s->learner.until ? kl_min(next, s->learner.until) : next;
}

/* Returns the time from which the state need not be kept, unless more input arrives. */
u64 kl_lease_state_idle_at(const struct kl_lease_state *s)
{
	const struct kl_acceptor *a = &s->acceptor;

	if (s->proposer.ttl_us || s->revoker)
		return KL_NEVER;
	return kl_max(kl_max(kl_max(a->exclude_until, a->turn_until), a->bar_until),
		      kl_max(s->proposer.deadline, s->learner.until));
}

/*
 * Returns true if the caller may now free @s. The counters of @s are kept in the node's floor, so
 * that a late Accept is still refused and tokens keep rising.
 */
bool kl_lease_state_forget(const struct kl_lease_state *s, struct kl_core *core, u64 now)
{
	if (now < kl_lease_state_idle_at(s))
		return false;
	core->floor = kl_max(core->floor, kl_max(s->acceptor.spent, s->acceptor.promised.counter));
	return true;
}
