// SPDX-License-Identifier: GPL-2.0
/* The floor: a bare UDP request to both peers, until the first answer. */
#include <arpa/inet.h>

#include "bench.h"

#define PAYLOAD 128
#define PATIENCE 120

char **floor_peers;
static struct sockaddr_in peers[2];
static int floor_fd;

int udp_open(int port)
{
	struct sockaddr_in address = { .sin_family = AF_INET, .sin_port = htons(port) };
	struct timeval patience = { PATIENCE, 0 };
	int fd = socket(AF_INET, SOCK_DGRAM, 0);

	if (fd < 0 || bind(fd, (void *)&address, sizeof(address)) ||
	    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)))
		err(1, "UDP");
	return fd;
}

static struct sockaddr_in address_of(const char *host, int port)
{
	return (struct sockaddr_in){ .sin_family = AF_INET,
				     .sin_port = htons(port),
				     .sin_addr.s_addr = inet_addr(host) };
}

void udp_send(int fd, const char *host, int port, const void *data, size_t len)
{
	struct sockaddr_in to = address_of(host, port);

	sendto(fd, data, len, 0, (void *)&to, sizeof(to));
}

/* Until it has been idle for a while. */
void udp_echo(void)
{
	int fd = udp_open(ECHO_PORT);
	struct sockaddr_in from;
	socklen_t len = sizeof(from);
	char data[PAYLOAD];

	while (recvfrom(fd, data, sizeof(data), 0, (void *)&from, &len) > 0)
		sendto(fd, data, sizeof(data), 0, (void *)&from, len);
}

static void floor_open(void)
{
	floor_fd = udp_open(0);
	peers[0] = address_of(floor_peers[0], ECHO_PORT);
	peers[1] = address_of(floor_peers[1], ECHO_PORT);
}

static void floor_collect(void)
{
	char data[PAYLOAD];

	if (recv(floor_fd, data, sizeof(data), 0) < 0)
		err(1, "no echo");
}

static void floor_ask(const char *name)
{
	static const char data[PAYLOAD];

	sendto(floor_fd, data, sizeof(data), 0, (void *)&peers[0], sizeof(*peers));
	sendto(floor_fd, data, sizeof(data), 0, (void *)&peers[1], sizeof(*peers));
	floor_collect();
}

const struct system floor_system = { "floor", floor_open, floor_ask, floor_collect, NULL };
