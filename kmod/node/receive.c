// SPDX-License-Identifier: GPL-2.0
/* This file runs in softirq, and turns a received datagram into inputs of the core. */
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/local_lock.h>
#include <linux/percpu.h>

#include "compat.h"
#include "node.h"
#include "trace.h"

/* A buffer for non-linear datagrams, because linearising them would allocate memory. */
struct kl_receive_buffer {
	local_lock_t lock; /* under PREEMPT_RT, one softirq can preempt another */
	u8 data[KL_WIRE_MAX];
};

static DEFINE_PER_CPU(struct kl_receive_buffer, kl_receive_buffer) = {
	.lock = INIT_LOCAL_LOCK(lock),
};

static const char *const kl_drop_text[KL_STATS] = {
	[KL_DROP_MALFORMED] = "a malformed",
	[KL_DROP_AUTH] = "an unauthenticated",
	[KL_DROP_FOREIGN] = "a foreign",
	[KL_DROP_CLASH] = "a name-clashing",
};

static void kl_receive_drop(struct kl_node *node, enum kl_stat stat, const struct kl_endpoint *from)
{
	const char *text = kl_drop_text[stat];

	kl_count(node, stat);
	trace_klease_drop(stat);
	/* Duplicates are routine, so they are not logged. */
	if (!text)
		return;
	if (from->family == AF_INET)
		kl_log_info("dropped %s datagram from %pI4", text, &from->v4);
	else
		kl_log_info("dropped %s datagram from %pI6c", text, &from->v6);
}

static bool kl_receive_authentic(const struct kl_transport *transport, const u8 *data,
				 struct kl_arrival *arrival)
{
	const u8 *theirs = arrival->reader.end;
	u8 mac[KL_WIRE_MAC_LEN];
	int key;

	for (key = transport->config.keys - 1; key >= 0; key--) {
		kl_mac(&transport->keys[key], data, theirs - data, mac);
		arrival->key_id = transport->config.key_ids[key];
		if (!crypto_memneq(mac, theirs, sizeof(mac)))
			return true;
	}
	return false;
}

/* The checks that need no lock. Returns KL_RX_DATAGRAMS if they all pass. */
static enum kl_stat kl_receive_open(const struct kl_transport *transport, const struct sk_buff *skb,
				    struct kl_arrival *arrival, enum klease_fault *fault)
{
	size_t len = skb->len - sizeof(struct udphdr);
	enum kl_wire_result result;
	const u8 *data;

	if (len > KL_WIRE_MAX)
		return KL_DROP_MALFORMED;
	data = skb_header_pointer(skb, sizeof(struct udphdr), len,
				  this_cpu_ptr(&kl_receive_buffer)->data);
	if (!data)
		return KL_DROP_MALFORMED;

	result = kl_wire_open(&arrival->reader, data, len, &arrival->header);
	if (result == KL_WIRE_BAD_VERSION)
		*fault = KLEASE_FAULT_VERSION;
	if (result != KL_WIRE_GOT_HEADER)
		return KL_DROP_MALFORMED;

	if (!kl_receive_authentic(transport, data, arrival)) {
		*fault = KLEASE_FAULT_KEY;
		return KL_DROP_AUTH;
	}
	return kl_wire_well_formed(&arrival->reader) ? KL_RX_DATAGRAMS : KL_DROP_MALFORMED;
}

static void kl_receive_from(struct kl_node *node, const struct sock *sk, const struct sk_buff *skb,
			    const struct kl_endpoint *from)
{
	const struct kl_transport *transport = rcu_dereference(node->transport);
	enum klease_fault fault = KLEASE_FAULT_NONE;
	struct kl_arrival arrival;
	enum kl_stat stat;
	u64 now;

	if (!transport)
		return;
	arrival.from = *from;
	arrival.path = transport->sock[1] && transport->sock[1]->sk == sk;
	stat = kl_receive_open(transport, skb, &arrival, &fault);

	now = kl_node_lock(node);
	if (!node->running)
		stat = KL_STATS;
	else if (fault)
		kl_link_blame(&node->roster, now, from, fault);
	else if (stat == KL_RX_DATAGRAMS)
		stat = kl_link_receive(&node->roster, now, &arrival);
	node->unstall |= node->roster.reconnected;
	node->roster.reconnected = false;
	kl_node_unlock(node);

	if (stat == KL_RX_DATAGRAMS)
		kl_count(node, stat);
	else if (stat != KL_STATS)
		kl_receive_drop(node, stat, from);
}

/* The encap_rcv of a node's sockets. */
int kl_receive(struct sock *sk, struct sk_buff *skb)
{
	struct kl_node *node = rcu_dereference_sk_user_data(sk);
	struct kl_endpoint from = { .port = udp_hdr(skb)->source };

	if (skb->protocol == htons(ETH_P_IP)) {
		from.family = AF_INET;
		from.v4.s_addr = ip_hdr(skb)->saddr;
	} else {
		from.family = AF_INET6;
		from.v6 = ipv6_hdr(skb)->saddr;
	}
	if (node) {
		local_lock(&kl_receive_buffer.lock);
		kl_receive_from(node, sk, skb, &from);
		local_unlock(&kl_receive_buffer.lock);
	}
	consume_skb(skb);
	return 0;
}
