// SPDX-License-Identifier: GPL-2.0
/*
 * A revoker in the world: one more process, which knows only the first membership. The
 * message of its latest attempt stays on the network for ever, also after it has finished.
 * No holder hears that it is barred, so each goes on trying to renew.
 */
#include "world.h"

/* The world is copied about, so the pointer is made for each step. */
static struct kl_lease_state *revoker_state(struct world *w)
{
	struct revocation *r = &w->revocation;

	r->process.state.revoker = r->revoker.over ? NULL : &r->revoker;
	return &r->process.state;
}

static void note_attempt(struct world *w, const struct kl_out *out)
{
	if (!out->count)
		return;
	w->revocation.granted = 0;
	w->highest = kl_max(w->highest, out->msg[0].ballot.counter);
}

static void attempt(struct world *w, u8 counter)
{
	struct revocation *r = &w->revocation;
	struct kl_out out = {};
	int p;

	if (!w->used.revocations++) {
		kl_revoker_begin(&r->process.state, &r->revoker);
		for (p = 0; p < PROPOSERS; p++)
			r->doomed |= world_may_act(w, p) << p;
	}
	kl_core_observe(&r->process.core, w->now, counter - 1);
	r->revoker.wake = w->now;
	kl_lease_state_tick(revoker_state(w), &r->process.core, w->now, &out);
	note_attempt(w, &out);
}

static void ask(struct world *w, int a)
{
	struct process *acceptor = &w->acceptor[a];
	struct revocation *r = &w->revocation;
	const struct kl_msg msg = {
		.type = KL_REVOKE,
		.ballot = { r->revoker.counter, r->process.core.self },
		.aux = r->revoker.bound,
		.list_match = kl_change_match_list(&acceptor->core, list_at(0)),
	};
	struct kl_out out = {};

	kl_lease_state_receive(&acceptor->state, &acceptor->core, w->now, 0, &msg, &out);
	if (!out.count)
		return;
	w->verdict = out.msg[0].verdict;
	if (w->verdict == KL_GRANT && !r->revoker.over)
		r->granted |= BIT(a);
}

static void answer(struct world *w, int a)
{
	struct revocation *r = &w->revocation;
	struct kl_core *core = &r->process.core;
	const struct kl_msg msg = {
		.type = KL_REVOKED,
		.ballot = { r->revoker.counter, core->self },
		.time_us = core->max_ttl_us,
	};
	struct kl_out out = {};

	kl_lease_state_receive(revoker_state(w), core, w->now, list_slot(core, a), &msg, &out);
	note_attempt(w, &out);
}

void revocation_apply(struct world *w, const struct action *action)
{
	if (action->verb == REVOKE)
		attempt(w, action->counter);
	else if (action->verb == ASK)
		ask(w, action->a);
	else
		answer(w, action->a);
}

/* The invariant that is broken, or NULL. */
const char *revocation_check(struct world *w)
{
	struct revocation *r = &w->revocation;
	int p;

	for (p = 0; p < PROPOSERS; p++) {
		u64 token = w->proposer[p].state.proposer.token;

		if (!world_may_act(w, p))
			r->doomed &= ~BIT(p);
		/* This, like the order of tokens, needs restarts to know the counter. */
		if ((r->later & BIT(p)) && token && token <= r->revoker.bound &&
		    (settings.seeded || !w->used.crashes))
			return "LaterTenureIsSpared";
	}
	return r->revoker.over && r->doomed ? "RevokedTenureIsOver" : NULL;
}
