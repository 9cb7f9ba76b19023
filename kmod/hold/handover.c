// SPDX-License-Identifier: GPL-2.0
/* This file ends a tenure from outside its holder, given the name of the lease. */
#include <linux/cred.h>

#include "hold.h"

/* Returns the hold that has the tenure @token, or the current tenure if @token is 0. */
static struct klease_hold *kl_handover_find(struct kl_node *node, const char *name, u64 token,
					    u64 now)
{
	struct kl_lease *lease = node->running ? kl_lease_find(node, name, strlen(name)) : NULL;

	if (!lease)
		return NULL;
	kl_lease_sync(lease, now);
	if (!lease->state.proposer.token || (token && token != lease->state.proposer.token))
		return NULL;
	return kl_lease_head(lease);
}

static int kl_handover_permitted(const struct kl_node *node, const struct klease_hold *hold,
				 bool admin)
{
	if (!hold)
		return node->running ? -ENOLCK : -ENETDOWN;
	return admin || uid_eq(hold->uid, current_euid()) ? 0 : -EPERM;
}

static bool kl_tenure_over(struct kl_node *node, const char *name, u64 token)
{
	struct kl_lease *lease;
	bool over;

	kl_node_lock(node);
	lease = kl_lease_find(node, name, strlen(name));
	over = !lease || lease->state.proposer.token != token;
	kl_node_unlock(node);
	return over;
}

static int kl_handover_wait(struct kl_node *node, const char *name, u64 token, u64 timeout)
{
	long left = timeout && timeout < KTIME_MAX / 2 ?
			    min_t(u64, nsecs_to_jiffies64(timeout) + 1, MAX_SCHEDULE_TIMEOUT) :
			    MAX_SCHEDULE_TIMEOUT;

	left = wait_event_interruptible_timeout(node->released, kl_tenure_over(node, name, token),
						left);
	/* Restarting the system call could end the next holder's tenure. */
	if (left < 0)
		return -EINTR;
	return left ? 0 : -ETIMEDOUT;
}

/* KLEASE_IOC_RELEASE_NAME */
int kl_handover_release(struct kl_node *node, const char *name, u64 token)
{
	bool admin = ns_capable_noaudit(&init_user_ns, CAP_SYS_ADMIN);
	u64 now = kl_node_lock(node);
	struct klease_hold *hold = kl_handover_find(node, name, token, now);
	int err = kl_handover_permitted(node, hold, admin);

	if (!err && !hold->detached)
		err = -EBUSY;
	if (!err) {
		token = atomic64_read(&hold->token);
		kl_hold_release(hold, now);
	}
	kl_node_unlock(node);
	if (err)
		return err;
	return kl_handover_wait(node, name, token, 0);
}

/* @target may be NULL. Returns -EALREADY if the target is this node. */
int kl_handover_check_target(const struct kl_node *node, const struct kl_peer *target)
{
	const struct kl_roster *roster = &node->roster;

	if (!target || !target->listed)
		return -ENXIO;
	if (target == roster->self)
		return -EALREADY;
	/* A non-voter cannot tell whether another non-voter is up. */
	if (!target->link.up &&
	    (kl_peer_is_voter(roster, target) || kl_peer_is_voter(roster, roster->self)))
		return -EHOSTDOWN;
	return 0;
}

/* If @target is NULL, the lease goes to the next waiter. This may free a detached hold. */
void kl_handover_ask(struct klease_hold *hold, const struct kl_peer *target, u64 now)
{
	if (target) {
		hold->target = target->id;
		hold->has_target = true;
	}
	kl_hold_ask_to_leave(hold, true);
	if (hold->bound && (!hold->supervised || hold->orphan))
		kl_bound_stop(hold->bound, SIGTERM);
	else if (hold->detached)
		kl_hold_release(hold, now);
}

/* Returns true if processes were killed, so that the caller should wait for the release again. */
bool kl_handover_time_up(struct klease_hold *hold, bool kill)
{
	if (kill && hold->bound) {
		kl_bound_stop(hold->bound, SIGKILL);
		return true;
	}
	if (!hold->bound && !hold->detached) {
		hold->has_target = false;
		kl_hold_ask_to_leave(hold, false);
	}
	return false;
}

static int kl_handover_begin(struct kl_node *node, struct klease_handover *arg)
{
	bool admin = ns_capable_noaudit(&init_user_ns, CAP_SYS_ADMIN);
	u64 now = kl_node_lock(node);
	struct klease_hold *hold = kl_handover_find(node, arg->name, arg->token, now);
	int err = kl_handover_permitted(node, hold, admin);
	const struct kl_peer *target = NULL;

	if (!err && *arg->node) {
		target = kl_peers_by_name(&node->roster.peers, arg->node);
		err = kl_handover_check_target(node, target);
	}
	if (!err) {
		arg->token = atomic64_read(&hold->token);
		kl_handover_ask(hold, target, now);
	}
	kl_node_unlock(node);
	return err;
}

static bool kl_handover_expire(struct kl_node *node, const struct klease_handover *arg, bool kill)
{
	struct klease_hold *hold =
		kl_handover_find(node, arg->name, arg->token, kl_node_lock(node));

	kill = hold && kl_handover_time_up(hold, kill);
	kl_node_unlock(node);
	return kill;
}

/* Processes that cannot be killed would otherwise keep an orphaned hold for ever. */
static void kl_handover_abandon(struct kl_node *node, const struct klease_handover *arg)
{
	u64 now = kl_node_lock(node);
	struct klease_hold *hold = kl_handover_find(node, arg->name, arg->token, now);

	if (hold && hold->orphan && kl_is_held(hold->state))
		kl_hold_abandon(hold, now);
	kl_node_unlock(node);
}

/* KLEASE_IOC_HANDOVER */
int kl_handover(struct kl_node *node, struct klease_handover *arg)
{
	int err = kl_handover_begin(node, arg);

	if (err)
		return err;
	err = kl_handover_wait(node, arg->name, arg->token, arg->timeout);
	if (!err || !kl_handover_expire(node, arg, err == -ETIMEDOUT))
		return err;
	err = kl_handover_wait(node, arg->name, arg->token, arg->timeout);
	if (err == -ETIMEDOUT)
		kl_handover_abandon(node, arg);
	return err;
}
