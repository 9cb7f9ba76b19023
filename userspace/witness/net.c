// SPDX-License-Identifier: GPL-2.0
/* Datagrams in and out: filling them with records, and authentication. */
#include "common/crypto.h"
#include "witness.h"

/* Datagrams read in a row, so that a flood cannot starve the heartbeat. */
#define BATCH 64

struct kl_roster roster;

static void transmit(struct datagram *datagram, const struct kl_header *header, unsigned int key,
		     const struct kl_route *routes, unsigned int count)
{
	size_t len = kl_wire_header_len(header);
	u8 *start = datagram->bytes + KL_WIRE_HEADER_MAX - len;

	kl_wire_put_header(start, header);
	len += datagram->len;
	mac_compute(transport->keys[key], start, len, start + len);
	for (; count; count--, routes++)
		udp_send(transport->sock[routes->path], start, len + KL_WIRE_MAC_LEN, routes);
	datagram->len = 0;
}

static struct datagram *filling(const struct kl_peer *peer)
{
	return &transport->filling[peer - roster.peers.all];
}

static void finish(struct kl_peer *peer)
{
	u64 now = monotonic();
	struct kl_route routes[KL_ROUTES_MAX];
	struct kl_header header;

	kl_link_stamp(&roster, peer, now, &header);
	transmit(filling(peer), &header, kl_link_key(&roster, peer, now), routes,
		 kl_link_routes(&roster, peer, now, routes));
}

void net_flush(void)
{
	struct kl_peer *peer;

	kl_for_each_peer(peer, &roster.peers)
		if (filling(peer)->len)
			finish(peer);
}

static u8 *reserve(struct kl_peer *peer, size_t len)
{
	struct datagram *datagram = filling(peer);

	if (datagram->len + len > KL_WIRE_BODY_MAX)
		finish(peer);
	datagram->len += len;
	return datagram->bytes + KL_WIRE_HEADER_MAX + datagram->len - len;
}

void net_send_hello(struct kl_roster *ours, struct kl_peer *peer, const struct kl_hello *hello)
{
	kl_wire_put_hello(reserve(peer, kl_wire_hello_len(hello)), hello);
}

void net_send_record(struct kl_roster *ours, struct kl_peer *peer, const struct kl_record *record)
{
	kl_wire_put_record(reserve(peer, kl_wire_record_len(record)), record);
}

void net_answer(struct kl_roster *ours, const struct kl_arrival *cause,
		const struct kl_header *header, const struct kl_hello *hello)
{
	const struct kl_route back = { .to = &cause->from, .path = cause->path };
	struct datagram datagram;

	datagram.len = kl_wire_hello_len(hello);
	kl_wire_put_hello(datagram.bytes + KL_WIRE_HEADER_MAX, hello);
	transmit(&datagram, header, cause->key_id != ours->config.key_ids[0], &back, 1);
}

static bool authentic(const u8 *data, struct kl_arrival *arrival)
{
	const u8 *theirs = arrival->reader.end;
	u8 mac[KL_WIRE_MAC_LEN];
	unsigned int key;

	for (key = 0; key < transport->config.keys; key++) {
		mac_compute(transport->keys[key], data, theirs - data, mac);
		arrival->key_id = transport->config.key_ids[key];
		if (mac_equal(mac, theirs, sizeof(mac)))
			return true;
	}
	return false;
}

void net_receive(unsigned int path)
{
	struct kl_arrival arrival = { .path = path };
	enum kl_wire_result result;
	u8 data[KL_WIRE_MAX + 1];
	int budget;

	for (budget = BATCH; budget; budget--) {
		ssize_t len = udp_receive(transport->sock[path], data, sizeof(data), &arrival.from);
		u64 now = monotonic();

		if (len < 0)
			return;
		result = kl_wire_open(&arrival.reader, data, len, &arrival.header);
		if (result == KL_WIRE_BAD_VERSION)
			kl_link_blame(&roster, now, &arrival.from, KLEASE_FAULT_VERSION);
		else if (result == KL_WIRE_GOT_HEADER && !authentic(data, &arrival))
			kl_link_blame(&roster, now, &arrival.from, KLEASE_FAULT_KEY);
		else if (result == KL_WIRE_GOT_HEADER && kl_wire_well_formed(&arrival.reader))
			kl_link_receive(&roster, now, &arrival);
	}
}
