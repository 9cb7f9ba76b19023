// SPDX-License-Identifier: GPL-2.0
/*
 * A handover that another node asks for. A voter sends the petition to the owner that it
 * has a hint of. A non-voter has no hints, and sends it to the voters to pass on. All that
 * it can cause is a release in good order, so it may be lost, late or repeated.
 */
#include "gate.h"

/* Only a process on this node could write out what is cached above those. */
static bool kl_petition_would_lose_data(const struct klease_hold *hold)
{
	const struct klease_gate *gate;

	if (!hold->detached)
		return false;
	list_for_each_entry(gate, &hold->lease->node->gates, list)
		if (gate->watch.lease == hold->lease && gate->type == KLEASE_GATE_TYPE_DISK &&
		    gate->watch.pinned)
			return true;
	return false;
}

static void kl_petition_heed(struct kl_lease *lease, u64 now, const struct kl_msg *msg)
{
	const struct kl_peer *heir = kl_peers_by_id(&lease->node->roster.peers, msg->time_us);
	struct klease_hold *hold = kl_lease_head(lease);

	if (!kl_is_held(hold->state) || (msg->aux && msg->aux != lease->state.proposer.token))
		return;
	if (msg->flags & KL_OVERDUE) {
		if (hold->handover)
			kl_handover_time_up(hold, true);
		return;
	}
	if (hold->handover || (msg->verdict && hold->rank <= msg->verdict) ||
	    kl_handover_check_heir(lease->node, heir) || kl_petition_would_lose_data(hold))
		return;
	kl_handover_ask(hold, heir, now);
}

static void kl_petition_send(struct kl_node *node, struct kl_peer *to, const char *name,
			     const struct kl_msg *msg)
{
	struct kl_record record = { .msg = *msg, .name = name, .name_len = strlen(name) };

	record.msg.ballot.counter = max_t(u64, node->roster.core.counter, 1);
	kl_send_record(&node->roster, to, &record);
}

/* False if this node neither holds the lease nor has a hint of it. */
static bool kl_petition_route(struct kl_lease *lease, u64 now, const struct kl_msg *msg)
{
	const struct kl_learner *hint = &lease->state.learner;
	struct kl_roster *roster = &lease->node->roster;
	struct kl_msg relayed = *msg;
	struct kl_peer *owner;

	kl_lease_sync(lease, now);
	if (lease->state.proposer.token) {
		kl_petition_heed(lease, now, msg);
		return true;
	}
	owner = hint->until ? kl_peers_by_id(&roster->peers, hint->node) : NULL;
	if (!owner || owner == roster->self || (msg->flags & KL_RELAYED))
		return false;
	relayed.flags |= KL_RELAYED;
	relayed.aux = msg->aux ?: hint->token;
	kl_petition_send(lease->node, owner, lease->name, &relayed);
	return true;
}

void kl_petition_receive(struct kl_lease *lease, u64 now, const struct kl_msg *msg)
{
	kl_petition_route(lease, now, msg);
}

static int kl_petition_start(struct kl_node *node, const struct klease_petition *arg, u64 now)
{
	struct kl_roster *roster = &node->roster;
	struct kl_msg msg = {
		.type = KL_PETITION,
		.flags = arg->flags & KLEASE_PETITION_OVERDUE ? KL_OVERDUE : 0,
		.verdict = arg->rank,
		.aux = arg->token,
	};
	struct kl_peer *heir, *voter;
	struct kl_lease *lease;
	int err;

	if (!node->running)
		return -ENETDOWN;
	heir = *arg->node ? kl_peers_by_name(&roster->peers, arg->node) : roster->self;
	err = kl_handover_check_heir(node, heir);
	if (err && err != -EALREADY)
		return err;
	msg.time_us = heir->id;

	lease = kl_lease_find(node, arg->name, strlen(arg->name));
	if (lease && kl_petition_route(lease, now, &msg))
		return 0;
	if (kl_peer_is_voter(roster, roster->self))
		return -ENOLCK;
	kl_for_each_voter(voter, roster)
		kl_petition_send(node, voter, arg->name, &msg);
	return 0;
}

/* KLEASE_IOC_PETITION */
int kl_petition(struct kl_node *node, const struct klease_petition *arg)
{
	int err;

	if ((arg->flags & ~KLEASE_PETITION_OVERDUE) || arg->rank > KLEASE_RANK_MAX ||
	    arg->token > KL_COUNTER_MAX)
		return -EINVAL;
	err = kl_petition_start(node, arg, kl_node_lock(node));
	kl_node_unlock(node);
	return err;
}
