// SPDX-License-Identifier: GPL-2.0
/* L1: the learner keeps a hint of who owns a lease. No decision about ownership uses the hint. */
#include "roles.h"

static void kl_learner_extend(struct kl_learner *l, u64 until, struct kl_out *out)
{
	if (!l->until)
		out->events |= KL_EV_HINT;
	l->until = kl_max(l->until, until);
}

static void kl_learner_clear(struct kl_learner *l, struct kl_out *out)
{
	if (l->until)
		out->events |= KL_EV_HINT;
	l->until = 0;
}

void kl_learner_learn(struct kl_learner *l, u64 now, const struct kl_msg *msg, struct kl_out *out)
{
	u64 token = msg->ballot.counter;

	if (token > l->token) {
		l->token = token;
		l->node = msg->ballot.owner.node;
		l->gone = false;
		l->until = 0;
	}
	if (token == l->token && !l->gone)
		kl_learner_extend(l, now + msg->time_us * KL_US, out);
}

/*
 * Treat a renewal as the Learn that would otherwise follow it, which halves the traffic of a held
 * lease. Returns false if the learner has not heard of this tenure yet.
 */
bool kl_learner_renewal(struct kl_learner *l, u64 now, const struct kl_msg *msg, struct kl_out *out)
{
	if (msg->aux == l->token && !l->gone)
		kl_learner_extend(l, now + msg->time_us * KL_US, out);
	return msg->aux <= l->token;
}

void kl_learner_end(struct kl_learner *l, struct kl_out *out)
{
	l->gone = true;
	kl_learner_clear(l, out);
}

void kl_learner_release(struct kl_learner *l, const struct kl_ballot *ballot, struct kl_out *out)
{
	l->released = kl_max(l->released, ballot->counter);
	if (ballot->owner.node == l->node && ballot->counter >= l->token)
		kl_learner_end(l, out);
}

void kl_learner_tick(struct kl_learner *l, u64 now, struct kl_out *out)
{
	if (now >= l->until)
		kl_learner_clear(l, out);
}
