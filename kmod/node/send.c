// SPDX-License-Identifier: GPL-2.0
/*
 * This file packs records into datagrams. A datagram is filled under the node's lock, and is
 * authenticated and sent after the lock is dropped. A datagram that cannot be allocated or sent
 * counts as lost, like any other.
 *
 * A datagram costs far more than a record, so some records wait to share one. They wait until the
 * next datagram, or for about two round trips. This applies to a Learn, which would otherwise delay
 * waking the new owner, and to the requests and releases of a busy node. A node is busy if its
 * earlier requests are still unanswered, or if it has just sent many at once. Replies never wait,
 * and renewals wait only during a backlog.
 */
#include <linux/ipv6.h>
#include <linux/netdevice.h>
#include <linux/udp.h>

#include "compat.h"
#include "node.h"
#include "trace.h"

#define KL_HEADROOM \
	(LL_MAX_HEADER + sizeof(struct ipv6hdr) + sizeof(struct udphdr) + KL_WIRE_HEADER_MAX)
#define KL_LINGER_MIN (500 * KL_US)
#define KL_LINGER_MAX (20 * KL_MS)
#define KL_ROUNDS_IN_FLIGHT 2
/* This many first attempts between two flushes make the node count as busy. */
#define KL_BULK 4

struct kl_skb_cb {
	union {
		struct kl_peer *peer; /* while the datagram is being filled */
		struct dst_cache *route;
	};
	struct kl_endpoint to;
	u8 path;
	u8 key;
};

static struct kl_skb_cb *kl_cb(struct sk_buff *skb)
{
	BUILD_BUG_ON(sizeof(struct kl_skb_cb) > sizeof(skb->cb));
	return (struct kl_skb_cb *)skb->cb;
}

static struct sk_buff *kl_send_alloc(struct kl_node *node)
{
	struct sk_buff *skb = alloc_skb(KL_HEADROOM + KL_WIRE_BODY_MAX + KL_WIRE_MAC_LEN,
					GFP_ATOMIC | __GFP_NOWARN);

	if (skb)
		skb_reserve(skb, KL_HEADROOM);
	else
		kl_count(node, KL_TX_ERRORS);
	return skb;
}

static struct sk_buff **kl_send_filling(struct kl_node *node, const struct kl_peer *peer)
{
	return &kl_node_transport(node)->filling[peer - node->roster.peers.all];
}

static void kl_send_queue(struct kl_node *node, struct sk_buff *skb, const struct kl_peer *peer,
			  const struct kl_route *route)
{
	struct dst_cache *cache =
		&kl_node_transport(node)->routes[peer - node->roster.peers.all][route->path];
	bool cached = cache->cache &&
		      kl_endpoint_eq(route->to, &peer->member.configured[route->path]);

	if (!skb) {
		kl_count(node, KL_TX_ERRORS);
		return;
	}
	*kl_cb(skb) = (struct kl_skb_cb){
		.route = cached ? cache : NULL,
		.to = *route->to,
		.path = route->path,
		.key = kl_link_key(&node->roster, peer, node->now),
	};
	skb_set_dst_pending_confirm(skb, route->confirmed);
	__skb_queue_tail(&node->outbox, skb);
}

static void kl_send_finish(struct kl_node *node, struct sk_buff *skb)
{
	struct kl_peer *peer = kl_cb(skb)->peer;
	struct kl_route routes[KL_ROUTES_MAX];
	struct kl_header header;
	unsigned int i, count;

	__skb_unlink(skb, &node->filling);
	*kl_send_filling(node, peer) = NULL;
	kl_link_stamp(&node->roster, peer, node->now, &header);
	kl_wire_put_header(skb_push(skb, kl_wire_header_len(&header)), &header);

	count = kl_link_routes(&node->roster, peer, node->now, routes);
	if (!count) {
		kfree_skb(skb);
		return;
	}
	for (i = count - 1; i; i--)
		kl_send_queue(node, skb_copy(skb, GFP_ATOMIC | __GFP_NOWARN), peer, &routes[i]);
	kl_send_queue(node, skb, peer, &routes[0]);
}

static u64 kl_send_linger(const struct kl_node *node)
{
	return clamp(2 * node->roster.core.rtt, KL_LINGER_MIN, KL_LINGER_MAX);
}

static bool kl_send_busy(const struct kl_node *node)
{
	return node->unanswered >= KL_ROUNDS_IN_FLIGHT || node->now < node->bulk_until;
}

static bool kl_send_urgent(const struct kl_node *node, const struct kl_msg *msg)
{
	if (kl_is_reply(msg))
		return true;
	if (msg->flags & KL_RENEWAL)
		return !node->backlog;
	return msg->type != KL_LEARN && !kl_send_busy(node);
}

static u8 *kl_send_reserve(struct kl_node *node, struct kl_peer *peer, size_t len, bool urgent)
{
	struct sk_buff **skb;

	if (!node->running)
		return NULL;
	node->flush_at = min(node->flush_at, urgent ? 0 : node->now + kl_send_linger(node));

	skb = kl_send_filling(node, peer);
	if (*skb && (*skb)->len + len > KL_WIRE_BODY_MAX)
		kl_send_finish(node, *skb);
	if (!*skb) {
		*skb = kl_send_alloc(node);
		if (!*skb)
			return NULL;
		kl_cb(*skb)->peer = peer;
		__skb_queue_tail(&node->filling, *skb);
	}
	return skb_put(*skb, len);
}

void kl_send_record(struct kl_roster *roster, struct kl_peer *peer, const struct kl_record *record)
{
	struct kl_node *node = kl_node_of(roster);
	const struct kl_msg *msg = &record->msg;
	u8 *buf =
		kl_send_reserve(node, peer, kl_wire_record_len(record), kl_send_urgent(node, msg));

	if (!buf)
		return;
	trace_klease_send(record, peer->member.name);
	kl_wire_put_record(buf, record);
	kl_count(node, KL_TX_RECORDS);
	node->asking += kl_is_request(msg) && !(msg->flags & KL_RENEWAL);
}

void kl_send_hello(struct kl_roster *roster, struct kl_peer *peer, const struct kl_hello *hello)
{
	u8 *buf = kl_send_reserve(kl_node_of(roster), peer, kl_wire_hello_len(hello), true);

	if (buf)
		kl_wire_put_hello(buf, hello);
}

void kl_send_answer(struct kl_roster *roster, const struct kl_arrival *cause,
		    const struct kl_header *header, const struct kl_hello *hello)
{
	struct kl_node *node = kl_node_of(roster);
	struct sk_buff *skb = kl_send_alloc(node);

	if (!skb)
		return;
	kl_wire_put_hello(skb_put(skb, kl_wire_hello_len(hello)), hello);
	kl_wire_put_header(skb_push(skb, kl_wire_header_len(header)), header);
	*kl_cb(skb) = (struct kl_skb_cb){
		.to = cause->from,
		.path = cause->path,
		.key = roster->config.keys > 1 && cause->key_id == roster->config.key_ids[1],
	};
	__skb_queue_tail(&node->outbox, skb);
}

/* A reply has arrived, so the requests that were waiting for one may be sent. */
void kl_send_answered(struct kl_node *node)
{
	node->unanswered = 0;
	if (node->asking && !kl_send_busy(node))
		node->flush_at = 0;
}

/* Move every partly filled datagram to the outbox. */
void kl_send_flush(struct kl_node *node)
{
	while (!skb_queue_empty(&node->filling))
		kl_send_finish(node, __skb_peek(&node->filling));
	if (node->asking && node->unanswered < KL_ROUNDS_IN_FLIGHT)
		node->unanswered++;
	if (node->asking >= KL_BULK * hweight16(node->roster.core.voters))
		node->bulk_until = node->now + 2 * kl_send_linger(node);
	node->asking = 0;
	node->flush_at = KL_NEVER;
}

/* The caller has kept bottom halves disabled since it read @transport from the node. */
void kl_send_transmit(struct kl_node *node, struct kl_transport *transport,
		      struct sk_buff_head *queue)
{
	struct sk_buff *skb;

	while ((skb = __skb_dequeue(queue))) {
		struct kl_skb_cb cb = *kl_cb(skb);
		size_t len = skb->len;

		if (!transport->sock[cb.path]) {
			kfree_skb(skb);
			continue;
		}
		memset(skb->cb, 0, sizeof(skb->cb));
		kl_mac(&transport->keys[cb.key], skb->data, len, skb_put(skb, KL_WIRE_MAC_LEN));
		if (kl_socket_send(transport->sock[cb.path], skb, &transport->local[cb.path],
				   &cb.to, cb.route))
			kl_count(node, KL_TX_ERRORS);
		else
			kl_count(node, KL_TX_DATAGRAMS);
	}
}
