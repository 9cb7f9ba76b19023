// SPDX-License-Identifier: GPL-2.0
/* The netlink attributes that replies and events share. */
#include "netlink.h"

int kl_put_self(struct sk_buff *skb, const struct kl_node *node)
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
	       nla_put_u32(skb, KLEASE_A_CHANGE, node->roster.change);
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
	       kl_put_u64(skb, KLEASE_A_HINT_AGE, lease->node->now - lease->hint_began) ||
	       (lease->hint_value &&
		nla_put(skb, KLEASE_A_HINT_VALUE, lease->hint_value_len, lease->hint_value));
}

int kl_put_gate(struct sk_buff *skb, const struct klease_gate *gate)
{
	return nla_put_string(skb, KLEASE_A_GATE, gate->name) ||
	       nla_put_u32(skb, KLEASE_A_GATE_TYPE, gate->type) ||
	       nla_put_string(skb, KLEASE_A_NAME, gate->watch.lease->name) ||
	       (gate->tenure && kl_put_u64(skb, KLEASE_A_TOKEN, gate->tenure)) ||
	       (gate->open ? nla_put_flag(skb, KLEASE_A_OPEN) :
			     nla_put_u32(skb, KLEASE_A_REASON, gate->reason)) ||
	       (gate->watch.margin && kl_put_u64(skb, KLEASE_A_GUARD, gate->watch.margin)) ||
	       kl_put_u64(skb, KLEASE_A_REFUSED, kl_gate_refused(gate)) ||
	       kl_put_u64(skb, KLEASE_A_IN_FLIGHT, kl_gate_in_flight(gate)) ||
	       nla_put_u32(skb, KLEASE_A_POLICY, gate->on_stuck) ||
	       (gate->address_len &&
		nla_put(skb, KLEASE_A_ADDRESS, gate->address_len, &gate->address)) ||
	       (gate->ifindex && nla_put_u32(skb, KLEASE_A_IFINDEX, gate->ifindex));
}
