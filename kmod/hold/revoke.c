// SPDX-License-Identifier: GPL-2.0
/* This file runs the core's revoker on behalf of a caller that waits for the result. */
#include "hold.h"

/*
 * A lease runs one revoker at a time. A revoker that has its bound yields to one that has none. If
 * the second revoker had to wait, its bound could end up above the token of the next tenure.
 */
static bool kl_revoke_may_run(const struct kl_lease *lease, const struct kl_revoker *revoker)
{
	const struct kl_revoker *running = lease->state.revoker;

	return !running || (running->bound && !revoker->bound);
}

/* Returns -EAGAIN if the caller should keep waiting. */
static int kl_revoke_review(struct kl_lease *lease, struct kl_revoker *revoker, u64 now, u64 end)
{
	const struct kl_node *node = lease->node;

	if (revoker->over)
		return 0;
	if (!node->running)
		return -ENETDOWN;
	if (now >= end)
		return node->roster.voting && node->roster.core.quorum_seen ? -ETIMEDOUT : -ENOLINK;
	if (signal_pending(current))
		return -EINTR;
	if (kl_revoke_may_run(lease, revoker)) {
		if (revoker->bound)
			lease->state.revoker = revoker;
		else
			kl_revoker_begin(&lease->state, revoker);
		kl_lease_sync(lease, now);
	}
	return -EAGAIN;
}

static bool kl_revoke_due(struct kl_lease *lease, const struct kl_revoker *revoker)
{
	bool due;

	kl_node_lock(lease->node);
	due = revoker->over || kl_revoke_may_run(lease, revoker);
	kl_node_unlock(lease->node);
	return due;
}

/* KLEASE_IOC_REVOKE. The call is never restarted, because that could end the next tenure. */
int kl_revoke(struct kl_node *node, struct klease_revoke *arg)
{
	struct kl_revoker revoker = {};
	u64 now = kl_node_lock(node);
	u64 end = now + min_t(u64, arg->timeout ?: KL_NEVER, KL_NEVER - now);
	struct kl_lease *lease;
	int err;

	lease = kl_lease_get(node, arg->name, strlen(arg->name), INVALID_UID);
	if (IS_ERR(lease)) {
		kl_node_unlock(node);
		return PTR_ERR(lease);
	}
	while ((err = kl_revoke_review(lease, &revoker, now, end)) == -EAGAIN) {
		kl_node_unlock(node);
		wait_event_interruptible_timeout(node->released, kl_revoke_due(lease, &revoker),
						 nsecs_to_jiffies(KL_HEARTBEAT));
		now = kl_node_lock(node);
	}
	if (lease->state.revoker == &revoker)
		lease->state.revoker = NULL;
	kl_lease_put(lease, now);
	kl_node_unlock(node);
	arg->token = revoker.token;
	return err;
}
