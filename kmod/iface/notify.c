// SPDX-License-Identifier: GPL-2.0
/*
 * Netlink events. Each takes a sequence number whether or not it is delivered,
 * so a slow subscriber sees a gap and delays nothing.
 */
#include "netlink.h"

#define KL_EVENT_SIZE 768

static struct sk_buff *kl_event_new(struct kl_node *node, enum klease_event event)
{
	struct sk_buff *skb;

	node->event_seq++;
	if (!node->net || !genl_has_listeners(&kl_family, node->net, 0))
		return NULL;
	skb = genlmsg_new(KL_EVENT_SIZE, GFP_ATOMIC | __GFP_NOWARN);
	if (!skb)
		return NULL;
	if (!genlmsg_put(skb, 0, 0, &kl_family, 0, KLEASE_CMD_EVENT) ||
	    kl_put_u64(skb, KLEASE_A_SEQ, node->event_seq) ||
	    nla_put_u32(skb, KLEASE_A_EVENT, event) ||
	    kl_put_u64(skb, KLEASE_A_REALTIME, ktime_get_real_ns())) {
		nlmsg_free(skb);
		return NULL;
	}
	return skb;
}

static void kl_event_send(struct kl_node *node, struct sk_buff *skb, bool incomplete)
{
	if (WARN_ON_ONCE(incomplete)) {
		nlmsg_free(skb);
		return;
	}
	nlmsg_end(skb, nlmsg_hdr(skb));
	genlmsg_multicast_netns(&kl_family, node->net, skb, 0, 0, GFP_ATOMIC | __GFP_NOWARN);
}

static int kl_put_self(struct sk_buff *skb, const struct kl_node *node)
{
	return nla_put_string(skb, KLEASE_A_NODE, node->roster.config.node);
}

int kl_put_quorum(struct sk_buff *skb, const struct kl_node *node)
{
	return kl_put_self(skb, node) ||
	       nla_put_u32(skb, KLEASE_A_REASON,
			   node->roster.voting ? KLEASE_REASON_NONE : node->halt) ||
	       nla_put_u8(skb, KLEASE_A_QUORUM, node->roster.core.quorum_seen) ||
	       nla_put_u32(skb, KLEASE_A_VOTERS_UP, node->roster.voters_up) ||
	       nla_put_u32(skb, KLEASE_A_CHANGE, node->roster.core.view.stage);
}

int kl_put_hint(struct sk_buff *skb, const struct kl_lease *lease)
{
	const struct kl_learner *hint = &lease->state.learner;
	const struct kl_peer *owner =
		hint->until ? kl_peers_by_id(&lease->node->roster.peers, hint->node) : NULL;

	if (!owner)
		return 0;
	return nla_put_string(skb, KLEASE_A_HINT_NODE, owner->member.name) ||
	       kl_put_u64(skb, KLEASE_A_HINT_TOKEN, hint->token) ||
	       (lease->hint_value &&
		nla_put(skb, KLEASE_A_HINT_VALUE, lease->hint_value_len, lease->hint_value));
}

void kl_notify_node(struct kl_node *node, enum klease_event event, const struct kl_peer *peer)
{
	struct sk_buff *skb = kl_event_new(node, event);
	bool incomplete;

	if (!skb)
		return;
	if (peer)
		incomplete = nla_put_string(skb, KLEASE_A_NODE, peer->member.name);
	else if (event == KLEASE_EVENT_NODE_UP || event == KLEASE_EVENT_NODE_DOWN)
		incomplete = kl_put_self(skb, node);
	else
		incomplete = kl_put_quorum(skb, node);
	kl_event_send(node, skb, incomplete);
}

void kl_notify_hold(const struct klease_hold *hold, enum klease_event event, u64 now)
{
	const struct kl_lease *lease = hold->lease;
	struct sk_buff *skb = kl_event_new(lease->node, event);
	u64 remaining = kl_remaining(lease->state.proposer.deadline, now);
	bool incomplete;

	if (!skb)
		return;
	incomplete =
		kl_put_self(skb, lease->node) || nla_put_string(skb, KLEASE_A_NAME, lease->name) ||
		kl_put_u64(skb, KLEASE_A_TOKEN, atomic64_read(&hold->token)) ||
		(hold->reason && nla_put_u32(skb, KLEASE_A_REASON, hold->reason)) ||
		(lease->state.proposer.token && kl_put_u64(skb, KLEASE_A_REMAINING, remaining)) ||
		(hold->value_len && nla_put(skb, KLEASE_A_VALUE, hold->value_len, hold->value));
	kl_event_send(lease->node, skb, incomplete);
}

void kl_notify_hint(const struct kl_lease *lease)
{
	struct sk_buff *skb = kl_event_new(lease->node, KLEASE_EVENT_OWNER_HINT);

	if (skb)
		kl_event_send(lease->node, skb,
			      nla_put_string(skb, KLEASE_A_NAME, lease->name) ||
				      kl_put_hint(skb, lease));
}

int kl_put_gate(struct sk_buff *skb, const struct klease_gate *gate)
{
	return nla_put_string(skb, KLEASE_A_GATE, gate->name) ||
	       nla_put_u32(skb, KLEASE_A_GATE_TYPE, gate->type) ||
	       nla_put_string(skb, KLEASE_A_NAME, gate->watch.lease->name) ||
	       (gate->tenure && kl_put_u64(skb, KLEASE_A_TOKEN, gate->tenure)) ||
	       (gate->open ? nla_put_flag(skb, KLEASE_A_OPEN) :
			     nla_put_u32(skb, KLEASE_A_REASON, gate->reason)) ||
	       (gate->watch.guard && kl_put_u64(skb, KLEASE_A_GUARD, gate->watch.guard)) ||
	       kl_put_u64(skb, KLEASE_A_REFUSED, kl_gate_refused(gate)) ||
	       kl_put_u64(skb, KLEASE_A_IN_FLIGHT, kl_gate_in_flight(gate)) ||
	       nla_put_u32(skb, KLEASE_A_POLICY, gate->on_stuck) ||
	       (gate->address_len &&
		nla_put(skb, KLEASE_A_ADDRESS, gate->address_len, &gate->address)) ||
	       (gate->ifindex && nla_put_u32(skb, KLEASE_A_IFINDEX, gate->ifindex));
}

void kl_notify_gate(const struct klease_gate *gate, enum klease_event event)
{
	struct kl_node *node = gate->watch.lease->node;
	struct sk_buff *skb = kl_event_new(node, event);

	if (skb)
		kl_event_send(node, skb, kl_put_gate(skb, gate));
}
