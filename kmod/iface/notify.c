// SPDX-License-Identifier: GPL-2.0
/*
 * Netlink events. Each event takes a sequence number whether or not it is delivered,
 * so a slow subscriber sees a gap and delays nothing. Events are built under the
 * node's lock and sent later, so that many subscribers delay nothing either.
 */
#include "netlink.h"

#define KL_EVENT_SIZE 768

/* An event has the time that the node acted on, however long it took to get here. */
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
	    kl_put_u64(skb, KLEASE_A_REALTIME, ktime_mono_to_real(node->now))) {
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
	kl_defer_event(node, skb);
}

void kl_notify_multicast(struct net *net, struct sk_buff *event)
{
	genlmsg_multicast_netns(&kl_family, net, event, 0, 0, GFP_KERNEL | __GFP_NOWARN);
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

void kl_notify_gate(const struct klease_gate *gate, enum klease_event event)
{
	struct kl_node *node = gate->watch.lease->node;
	struct sk_buff *skb = kl_event_new(node, event);

	if (skb)
		kl_event_send(node, skb, kl_put_gate(skb, gate));
}
