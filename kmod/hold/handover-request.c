// SPDX-License-Identifier: GPL-2.0
/*
 * A handover request asks the holder of a lease, from another node, to hand the lease over. A voter
 * sends the request to the owner that its hint names. A non-voter has no hints, so it sends the
 * request to the voters, which forward it.
 *
 * A request starts an orderly release. A later request with KL_OVERDUE kills the bound processes of
 * a holder that has not finished. Neither can break mutual exclusion, so a request may be lost,
 * late or repeated.
 */
#include "gate.h"

/*
 * A detached lease with a disk gate is not handed over on request. Only a process on this node
 * could write out the data that is cached above the gate.
 */
static bool kl_handover_request_would_lose_data(const struct klease_hold *hold)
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

static void kl_handover_request_handle(struct kl_lease *lease, u64 now, const struct kl_msg *msg)
{
	const struct kl_peer *target = kl_peers_by_id(&lease->node->roster.peers, msg->target_node);
	struct klease_hold *hold = kl_lease_head(lease);

	if (!kl_is_held(hold->state) || (msg->aux && msg->aux != lease->state.proposer.token))
		return;
	if (msg->flags & KL_OVERDUE) {
		if (hold->handover)
			kl_handover_time_up(hold, true);
		return;
	}
	if (hold->handover || (msg->rank && hold->rank <= msg->rank) ||
	    kl_handover_check_target(lease->node, target) ||
	    kl_handover_request_would_lose_data(hold))
		return;
	kl_handover_ask(hold, target, now);
}

static void kl_handover_request_send(struct kl_node *node, struct kl_peer *to, const char *name,
				     const struct kl_msg *msg)
{
	struct kl_record record = { .msg = *msg, .name = name, .name_len = strlen(name) };

	record.msg.ballot.counter = max_t(u64, node->roster.core.counter, 1);
	kl_send_record(&node->roster, to, &record);
}

/* Returns false if this node neither holds the lease nor can forward the request to an owner. */
static bool kl_handover_request_route(struct kl_lease *lease, u64 now, const struct kl_msg *msg)
{
	const struct kl_learner *hint = &lease->state.learner;
	struct kl_roster *roster = &lease->node->roster;
	struct kl_msg relayed = *msg;
	struct kl_peer *owner;

	kl_lease_sync(lease, now);
	if (lease->state.proposer.token) {
		kl_handover_request_handle(lease, now, msg);
		return true;
	}
	owner = hint->until ? kl_peers_by_id(&roster->peers, hint->node) : NULL;
	if (!owner || owner == roster->self || (msg->flags & KL_RELAYED))
		return false;
	relayed.flags |= KL_RELAYED;
	relayed.aux = msg->aux ?: hint->token;
	kl_handover_request_send(lease->node, owner, lease->name, &relayed);
	return true;
}

void kl_handover_request_receive(struct kl_lease *lease, u64 now, const struct kl_msg *msg)
{
	kl_handover_request_route(lease, now, msg);
}

static int kl_handover_request_start(struct kl_node *node, const struct klease_petition *arg,
				     u64 now)
{
	struct kl_roster *roster = &node->roster;
	struct kl_msg msg = {
		.type = KL_HANDOVER_REQUEST,
		.flags = arg->flags & KLEASE_PETITION_OVERDUE ? KL_OVERDUE : 0,
		.rank = arg->rank,
		.aux = arg->token,
	};
	struct kl_peer *target, *voter;
	struct kl_lease *lease;
	int err;

	if (!node->running)
		return -ENETDOWN;
	target = *arg->node ? kl_peers_by_name(&roster->peers, arg->node) : roster->self;
	err = kl_handover_check_target(node, target);
	if (err && err != -EALREADY)
		return err;
	msg.target_node = target->id;

	lease = kl_lease_find(node, arg->name, strlen(arg->name));
	if (lease && kl_handover_request_route(lease, now, &msg))
		return 0;
	if (kl_peer_is_voter(roster, roster->self))
		return -ENOLCK;
	kl_for_each_voter(voter, roster)
		kl_handover_request_send(node, voter, arg->name, &msg);
	return 0;
}

/* KLEASE_IOC_PETITION */
int kl_handover_request(struct kl_node *node, const struct klease_petition *arg)
{
	int err;

	if ((arg->flags & ~KLEASE_PETITION_OVERDUE) || arg->rank > KLEASE_RANK_MAX ||
	    arg->token > KL_COUNTER_MAX)
		return -EINVAL;
	err = kl_handover_request_start(node, arg, kl_node_lock(node));
	kl_node_unlock(node);
	return err;
}
