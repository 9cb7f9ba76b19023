// SPDX-License-Identifier: GPL-2.0
/* Datagrams in and out. One that cannot be sent is lost like any other. */
#include <blake2.h>
#include <netinet/ip.h>

#include "witness.h"

/* Datagrams read in a row, so that a flood cannot starve the heartbeat. */
#define BATCH 64

union address {
	struct sockaddr any;
	struct sockaddr_in v4;
	struct sockaddr_in6 v6;
};

void net_mac(const u8 *key, const void *data, size_t len, u8 *mac)
{
	blake2s(mac, data, key, KL_WIRE_MAC_LEN, len, KLEASE_KEY_LEN);
}

static union address address_of(const struct kl_endpoint *at)
{
	union address address = { .v6 = { .sin6_family = at->family, .sin6_port = at->port } };

	if (at->family == AF_INET)
		address.v4.sin_addr = at->v4;
	else
		address.v6.sin6_addr = at->v6;
	return address;
}

static struct kl_endpoint endpoint_of(const union address *address)
{
	struct kl_endpoint at = { .family = address->any.sa_family, .port = address->v4.sin_port };

	if (at.family == AF_INET)
		at.v4 = address->v4.sin_addr;
	else
		at.v6 = address->v6.sin6_addr;
	return at;
}

int net_open(const struct kl_endpoint *local)
{
	int fd = socket(local->family, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
	int tos = IPTOS_CLASS_CS6, size = 4 << 20, err;
	union address address = address_of(local);

	if (fd < 0)
		return kl_fail_errno("socket");
	setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &size, sizeof(size));
	if (local->family == AF_INET)
		setsockopt(fd, IPPROTO_IP, IP_TOS, &tos, sizeof(tos));
	else
		setsockopt(fd, IPPROTO_IPV6, IPV6_TCLASS, &tos, sizeof(tos));
	if (!bind(fd, &address.any, sizeof(address)))
		return fd;
	err = kl_fail(errno, "cannot bind UDP port %u at the address of this node: %m",
		      ntohs(local->port));
	close(fd);
	return err;
}

static void transmit(struct datagram *datagram, const struct kl_header *header, unsigned int key,
		     const struct kl_route *routes, unsigned int count)
{
	size_t len = kl_wire_header_len(header);
	u8 *start = datagram->bytes + KL_WIRE_HEADER_MAX - len;

	kl_wire_put_header(start, header);
	len += datagram->len;
	net_mac(setup->keys[key], start, len, start + len);
	for (; count; count--, routes++) {
		union address to = address_of(routes->to);

		sendto(setup->sock[routes->path], start, len + KL_WIRE_MAC_LEN, 0, &to.any,
		       sizeof(to));
	}
	datagram->len = 0;
}

static struct datagram *filling(const struct kl_peer *peer)
{
	return &setup->filling[peer - roster.peers.all];
}

static void finish(struct kl_peer *peer)
{
	u64 now = kl_clock(CLOCK_MONOTONIC);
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
	const struct kl_route back = { &cause->from, cause->path };
	struct datagram datagram;

	datagram.len = kl_wire_hello_len(hello);
	kl_wire_put_hello(datagram.bytes + KL_WIRE_HEADER_MAX, hello);
	transmit(&datagram, header, cause->key_id != ours->config.key_ids[0], &back, 1);
}

static bool authentic(const u8 *data, struct kl_arrival *arrival)
{
	const u8 *theirs = arrival->reader.end;
	u8 mac[KL_WIRE_MAC_LEN], differs;
	unsigned int key, i;

	for (key = 0; key < setup->config.keys; key++) {
		net_mac(setup->keys[key], data, theirs - data, mac);
		for (differs = i = 0; i < sizeof(mac); i++)
			differs |= mac[i] ^ theirs[i];
		arrival->key_id = setup->config.key_ids[key];
		if (!differs)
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
		union address from;
		socklen_t from_len = sizeof(from);
		ssize_t len =
			recvfrom(setup->sock[path], data, sizeof(data), 0, &from.any, &from_len);
		u64 now = kl_clock(CLOCK_MONOTONIC);

		if (len < 0)
			return;
		arrival.from = endpoint_of(&from);
		result = kl_wire_open(&arrival.reader, data, len, &arrival.header);
		if (result == KL_WIRE_BAD_VERSION)
			kl_link_blame(&roster, now, &arrival.from, KLEASE_FAULT_VERSION);
		else if (result == KL_WIRE_GOT_HEADER && !authentic(data, &arrival))
			kl_link_blame(&roster, now, &arrival.from, KLEASE_FAULT_KEY);
		else if (result == KL_WIRE_GOT_HEADER && kl_wire_well_formed(&arrival.reader))
			kl_link_receive(&roster, now, &arrival);
	}
}
