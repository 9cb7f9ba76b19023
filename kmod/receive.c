// SPDX-License-Identifier: GPL-2.0
/* From a datagram, in softirq, to inputs of the core. */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/percpu.h>

#include "compat.h"
#include "lease.h"
#include "trace.h"

/* For datagrams that arrive in pieces: linearising those would allocate. */
static DEFINE_PER_CPU(u8[KL_WIRE_MAX], kl_receive_buffer);

static const char *const kl_drop_text[KL_STATS] = {
	[KL_DROP_MALFORMED] = "a malformed",
	[KL_DROP_AUTH] = "an unauthenticated",
	[KL_DROP_FOREIGN] = "a foreign",
};

static void kl_receive_drop(struct kl_node *node, enum kl_stat stat, const struct kl_endpoint *from)
{
	const char *text = kl_drop_text[stat];

	kl_count(node, stat);
	trace_klease_drop(stat);
	/* Duplicates are routine, and peer.c names a clash. */
	if (!text)
		return;
	if (from->family == AF_INET)
		net_warn_ratelimited("dropped %s datagram from %pI4\n", text, &from->v4);
	else
		net_warn_ratelimited("dropped %s datagram from %pI6c\n", text, &from->v6);
}

static enum klease_fault kl_receive_mismatch(const struct kl_header *ours,
					     const struct kl_header *theirs)
{
	if (theirs->cluster != ours->cluster)
		return KLEASE_FAULT_CLUSTER;
	if (theirs->voters != ours->voters)
		return KLEASE_FAULT_VOTERS;
	if (theirs->generation != ours->generation)
		return KLEASE_FAULT_GENERATION;
	/* T2 needs one bound for the owner's clock and the voters'. */
	if (theirs->drift_ppm != ours->drift_ppm)
		return KLEASE_FAULT_DRIFT;
	return KLEASE_FAULT_NONE;
}

static void kl_receive_records(struct kl_node *node, struct kl_peer *peer, u64 now,
			       struct kl_reader *reader)
{
	struct kl_record record;
	struct kl_hello hello;

	for (;;) {
		switch (kl_wire_next(reader, &record, &hello)) {
		case KL_WIRE_GOT_HELLO:
			kl_peer_hello(node, peer, now, &hello);
			break;
		case KL_WIRE_GOT_RECORD:
			if (peer->disputed)
				break;
			/* The session is between exactly these two incarnations. */
			record.msg.ballot.owner = kl_is_reply(&record.msg) ? node->core.self :
									     peer->session.peer;
			kl_count(node, KL_RX_RECORDS);
			kl_lease_receive(node, peer, now, &record);
			break;
		default:
			return;
		}
	}
}

/* The checks that need no lock. Returns KL_RX_DATAGRAMS if they all pass. */
static enum kl_stat kl_receive_open(struct kl_node *node, const struct sk_buff *skb,
				    struct kl_reader *reader, struct kl_header *header,
				    enum klease_fault *fault)
{
	size_t len = skb->len - sizeof(struct udphdr);
	enum kl_wire_result result;
	u8 mac[KL_WIRE_MAC_LEN];
	const u8 *data;

	if (len > KL_WIRE_MAX)
		return KL_DROP_MALFORMED;
	data = skb_header_pointer(skb, sizeof(struct udphdr), len, this_cpu_ptr(kl_receive_buffer));
	if (!data)
		return KL_DROP_MALFORMED;

	result = kl_wire_open(reader, data, len, header);
	if (result == KL_WIRE_BAD_VERSION)
		*fault = KLEASE_FAULT_VERSION;
	if (result != KL_WIRE_GOT_HEADER)
		return KL_DROP_MALFORMED;

	kl_mac(node, data, len - sizeof(mac), mac);
	if (crypto_memneq(mac, reader->end, sizeof(mac))) {
		*fault = KLEASE_FAULT_KEY;
		return KL_DROP_AUTH;
	}

	*fault = kl_receive_mismatch(&node->identity, header);
	if (*fault)
		return KL_DROP_FOREIGN;
	return kl_wire_well_formed(reader) ? KL_RX_DATAGRAMS : KL_DROP_MALFORMED;
}

void kl_receive(struct kl_node *node, const struct sk_buff *skb, const struct kl_endpoint *from)
{
	enum klease_fault fault = KLEASE_FAULT_NONE;
	struct kl_header header;
	struct kl_reader reader;
	struct kl_peer *peer;
	enum kl_stat stat;
	u64 now;

	stat = kl_receive_open(node, skb, &reader, &header, &fault);

	now = kl_node_lock(node);
	if (!node->running) {
		stat = KL_STATS;
	} else if (fault) {
		peer = kl_peer_by_endpoint(node, from);
		if (peer)
			kl_peer_blame(peer, now, fault);
	} else if (stat == KL_RX_DATAGRAMS) {
		peer = kl_peer_by_id(node, header.src.node);
		if (!peer || header.dst != node->core.self.node || peer->id == header.dst)
			stat = KL_DROP_FOREIGN;
		else
			stat = kl_peer_admit(node, peer, now, &header, from);

		if (stat == KL_RX_DATAGRAMS) {
			kl_count(node, stat);
			kl_core_observe(&node->core, now, header.counter);
			kl_receive_records(node, peer, now, &reader);
		}
	}
	kl_node_unlock(node);

	if (stat != KL_RX_DATAGRAMS && stat != KL_STATS)
		kl_receive_drop(node, stat, from);
}
