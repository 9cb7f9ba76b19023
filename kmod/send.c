// SPDX-License-Identifier: GPL-2.0
/*
 * Packing records into datagrams. They are filled under the node's lock, and
 * authenticated and sent after it. One that cannot be had or sent is a lost
 * datagram like any other.
 */
#include <linux/ipv6.h>
#include <linux/netdevice.h>
#include <linux/udp.h>

#include "compat.h"
#include "node.h"

#define KL_HEADROOM (LL_MAX_HEADER + sizeof(struct ipv6hdr) + sizeof(struct udphdr))

struct kl_skb_cb {
	struct kl_endpoint to;
	struct dst_cache *route;
};

static struct kl_skb_cb *kl_cb(struct sk_buff *skb)
{
	BUILD_BUG_ON(sizeof(struct kl_skb_cb) > sizeof(skb->cb));
	return (struct kl_skb_cb *)skb->cb;
}

void kl_mac(const struct kl_node *node, const u8 *data, size_t len, u8 *mac)
{
	kl_blake2s(mac, KL_WIRE_MAC_LEN, data, len, node->config.key, KLEASE_KEY_LEN);
}

static struct sk_buff *kl_send_alloc(struct kl_node *node, const struct kl_endpoint *to,
				     struct dst_cache *route)
{
	struct sk_buff *skb = alloc_skb(KL_HEADROOM + KL_WIRE_MAX, GFP_ATOMIC | __GFP_NOWARN);

	if (!skb) {
		kl_count(node, KL_TX_ERRORS);
		return NULL;
	}
	skb_reserve(skb, KL_HEADROOM);
	skb_put(skb, KL_WIRE_HEADER_LEN);
	*kl_cb(skb) = (struct kl_skb_cb){ *to, route };
	return skb;
}

static void kl_send_queue(struct kl_node *node, const struct kl_peer *peer, struct sk_buff *skb,
			  struct kl_header *header)
{
	header->dst = peer->id;
	header->counter = node->core.counter;
	kl_wire_put_header(skb->data, header);
	__skb_queue_tail(&node->outbox, skb);
}

static void kl_send_finish(struct kl_node *node, struct kl_peer *peer)
{
	struct kl_header header = node->identity;

	kl_session_stamp(&peer->session, &header);
	kl_send_queue(node, peer, peer->pending, &header);
	peer->pending = NULL;
}

static u8 *kl_send_reserve(struct kl_node *node, struct kl_peer *peer, size_t len)
{
	if (!node->running)
		return NULL;
	if (peer->pending && peer->pending->len + len + KL_WIRE_MAC_LEN > KL_WIRE_MAX)
		kl_send_finish(node, peer);
	if (!peer->pending)
		peer->pending = kl_send_alloc(node, &peer->member->endpoint, &peer->route);
	return peer->pending ? skb_put(peer->pending, len) : NULL;
}

void kl_send_record(struct kl_node *node, struct kl_peer *peer, const struct kl_record *record)
{
	u8 *buf = kl_send_reserve(node, peer, kl_wire_record_len(record));

	if (!buf)
		return;
	kl_wire_put_record(buf, record);
	kl_count(node, KL_TX_RECORDS);
}

void kl_send_hello(struct kl_node *node, struct kl_peer *peer, const struct kl_hello *hello)
{
	u8 *buf = kl_send_reserve(node, peer, kl_wire_hello_len(hello));

	if (buf)
		kl_wire_put_hello(buf, hello);
}

void kl_send_challenge(struct kl_node *node, struct kl_peer *peer, const struct kl_header *cause,
		       const struct kl_endpoint *to, const struct kl_hello *hello)
{
	struct sk_buff *skb = kl_send_alloc(node, to, NULL);
	struct kl_header header = node->identity;

	if (!skb)
		return;
	kl_wire_put_hello(skb_put(skb, kl_wire_hello_len(hello)), hello);
	kl_session_challenge(&peer->session, cause, &header);
	kl_send_queue(node, peer, skb, &header);
}

void kl_send_collect(struct kl_node *node, struct sk_buff_head *queue)
{
	struct kl_peer *peer;

	kl_for_each_peer(peer, node)
		if (peer->pending)
			kl_send_finish(node, peer);
	skb_queue_splice_tail_init(&node->outbox, queue);
}

void kl_send_transmit(struct kl_node *node, struct sk_buff_head *queue)
{
	struct sk_buff *skb;

	while ((skb = __skb_dequeue(queue))) {
		struct kl_skb_cb cb = *kl_cb(skb);
		size_t len = skb->len;

		memset(skb->cb, 0, sizeof(skb->cb));
		kl_mac(node, skb->data, len, skb_put(skb, KL_WIRE_MAC_LEN));
		if (kl_socket_send(node, skb, &cb.to, cb.route))
			kl_count(node, KL_TX_ERRORS);
		else
			kl_count(node, KL_TX_DATAGRAMS);
	}
}
