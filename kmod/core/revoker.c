// SPDX-License-Identifier: GPL-2.0
/*
 * The revoker ends the current tenure of a lease without the help of its holder. The revoker is
 * granted nothing, and only learns when the tenure is over.
 *
 *   R1  The revoker has a majority spend a counter above every counter they have granted. This
 *       is the bound: the current tenure has no higher token, and every later tenure does.
 *   R2  The revoker has the voters bar the renewal of tokens up to the bound.
 *   R3  The tenure is over when a majority bar its renewal and have no live grant for it.
 *
 * Each majority must answer within one window. The voter's part is in acceptor.c.
 */
#include "roles.h"

#define KL_POLL_MIN (2 * KL_MS)
#define KL_POLL_MAX (250 * KL_MS)
#define KL_COUNTER_STEP_MAX 4096

/* The first attempt is due at once. @s points to @r until the tenure is over. */
void kl_revoker_begin(struct kl_lease_state *s, struct kl_revoker *r)
{
	*r = (struct kl_revoker){ .interval = KL_POLL_MIN, .counter_step = 1 };
	s->revoker = r;
}

/* There are no retransmissions: each attempt has a new counter and its own window. */
static void kl_revoker_ask(struct kl_revoker *r, struct kl_core *core, u64 now, struct kl_out *out)
{
	struct kl_msg *msg;

	r->wake = now + kl_max(r->interval, 4 * core->rtt);
	r->interval = kl_min(2 * r->interval, KL_POLL_MAX);
	if (kl_quarantined(core, now) || core->counter > KL_COUNTER_MAX - r->counter_step)
		return;

	core->counter += r->counter_step;
	r->counter = core->counter;
	r->asked_at = now;
	r->window_us = KL_WINDOW_MAX_US;
	r->granted = 0;
	msg = kl_emit(out, core->voters, KL_REVOKE, &core->self, r->counter);
	msg->aux = r->bound;
	msg->list_match = kl_change_match_list(core, core->vote.membership.voters.digest);
}

void kl_revoker_tick(struct kl_revoker *r, struct kl_core *core, u64 now, struct kl_out *out)
{
	if (now >= r->wake)
		kl_revoker_ask(r, core, now, out);
}

static void kl_revoker_refused(struct kl_revoker *r, struct kl_core *core, u64 now,
			       const struct kl_msg *msg)
{
	if (msg->verdict == KL_BUSY) {
		r->token = kl_max(r->token, msg->aux);
		r->wake = kl_min(r->wake, now + msg->time_us * KL_US);
	} else if (msg->verdict == KL_STALE) {
		/* A busy lease uses up counters faster than replies report them, so skip ahead. */
		kl_core_observe(core, now, msg->aux);
		r->counter_step = kl_min(2 * r->counter_step, KL_COUNTER_STEP_MAX);
		r->wake = now;
	}
}

void kl_revoker_reply(struct kl_lease_state *s, struct kl_core *core, u64 now, unsigned int from,
		      const struct kl_msg *msg, struct kl_out *out)
{
	struct kl_revoker *r = s->revoker;

	if (!kl_owner_eq(&msg->ballot.owner, &core->self) || msg->ballot.counter != r->counter ||
	    r->counter <= core->void_counter)
		return;
	if (msg->verdict != KL_GRANT) {
		kl_revoker_refused(r, core, now, msg);
		return;
	}

	r->granted |= BIT(from);
	r->window_us = kl_min(r->window_us, msg->time_us);
	if (!kl_is_quorum(core, r->granted) || now - r->asked_at >= r->window_us * KL_US)
		return;

	out->events |= KL_EV_REVOKER;
	if (r->bound) {
		/* R3 */
		r->over = true;
		s->revoker = NULL;
		return;
	}
	/* R1 */
	r->bound = r->counter;
	r->counter = 0;
	r->counter_step = 1;
	r->interval = KL_POLL_MIN;
	kl_revoker_ask(r, core, now, out);
}
