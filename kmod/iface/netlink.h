/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _KL_NETLINK_H
#define _KL_NETLINK_H

#include <net/genetlink.h>

#include "hold/gate.h"

extern struct genl_family kl_family;

static inline int kl_put_u64(struct sk_buff *skb, int type, u64 value)
{
	return nla_put_u64_64bit(skb, type, value, KLEASE_A_PAD);
}

/* netlink-config.c */
extern const struct nla_policy kl_start_policy[KLEASE_A_LOST + 1];
int kl_netlink_start(struct sk_buff *skb, struct genl_info *info);
int kl_netlink_reload(struct sk_buff *skb, struct genl_info *info);

/* put.c; all are called under the node's lock, and return true if there is no room. */
int kl_put_self(struct sk_buff *skb, const struct kl_node *node);
int kl_put_hint(struct sk_buff *skb, const struct kl_lease *lease);
int kl_put_quorum(struct sk_buff *skb, const struct kl_node *node);
int kl_put_gate(struct sk_buff *skb, const struct klease_gate *gate);

/* notify.c; all but the first are called under the node's lock, which keeps events in order. */
void kl_notify_multicast(struct net *net, struct sk_buff *event);
void kl_notify_gate(const struct klease_gate *gate, enum klease_event event);
void kl_notify_node(struct kl_node *node, enum klease_event event, const struct kl_peer *peer);
void kl_notify_hold(const struct klease_hold *hold, enum klease_event event, u64 now);
void kl_notify_hint(const struct kl_lease *lease);

#endif /* _KL_NETLINK_H */
