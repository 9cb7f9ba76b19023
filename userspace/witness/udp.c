// SPDX-License-Identifier: GPL-2.0
/* UDP sockets, addressed as the roster addresses its peers. */
#include <netinet/ip.h>

#include "common/socket.h"
#include "witness.h"

union address {
	struct sockaddr any;
	struct sockaddr_in v4;
	struct sockaddr_in6 v6;
};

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

int udp_open(const struct kl_endpoint *local)
{
	union address address = address_of(local);
	int err, fd = socket_open(local->family, SOCK_DGRAM);

	if (fd < 0)
		return kl_fail_errno("socket");
	socket_set(fd, SOL_SOCKET, SO_RCVBUF, 4 << 20);
	if (local->family == AF_INET)
		socket_set(fd, IPPROTO_IP, IP_TOS, IPTOS_CLASS_CS6);
	else
		socket_set(fd, IPPROTO_IPV6, IPV6_TCLASS, IPTOS_CLASS_CS6);
	if (!bind(fd, &address.any, sizeof(address)))
		return fd;
	err = kl_fail(errno, "cannot bind UDP port %u at the address of this node: %m",
		      ntohs(local->port));
	close(fd);
	return err;
}

/* A datagram that cannot be sent is lost like any other. */
void udp_send(int fd, const void *data, size_t len, const struct kl_route *route)
{
	union address address = address_of(route->to);

	sendto(fd, data, len, route->confirmed ? MSG_CONFIRM : 0, &address.any, sizeof(address));
}

/* Returns the length, or -1 if nothing has come. */
ssize_t udp_receive(int fd, void *data, size_t room, struct kl_endpoint *from)
{
	union address address;
	socklen_t address_len = sizeof(address);
	ssize_t len = recvfrom(fd, data, room, 0, &address.any, &address_len);

	if (len >= 0)
		*from = endpoint_of(&address);
	return len;
}
