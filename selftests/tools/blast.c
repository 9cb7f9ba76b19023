// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: blast ADDRESS PEER ROUNDS A A_PEER B B_PEER
 *
 * Bounces datagrams between ADDRESS and PEER, which are in each of two pairs of
 * network namespaces, given as paths. The pairs take short turns, in the order
 * A B B A. Prints the round trips a second of each turn.
 */
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define TRIPS 200

static int bound(const char *namespace, const char *text, struct sockaddr_in *address)
{
	int fd = setns(open(namespace, O_RDONLY), CLONE_NEWNET) ?: socket(AF_INET, SOCK_DGRAM, 0);
	struct timeval patience = { 5, 0 };
	socklen_t len = sizeof(*address);

	*address = (struct sockaddr_in){ .sin_family = AF_INET };
	if (!inet_pton(AF_INET, text, &address->sin_addr) || bind(fd, (void *)address, len) ||
	    getsockname(fd, (void *)address, &len) ||
	    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)))
		err(1, "%s", text);
	return fd;
}

static double seconds(void)
{
	struct timespec ts;

	clock_gettime(CLOCK_MONOTONIC, &ts);
	return ts.tv_sec + ts.tv_nsec / 1e9;
}

static double turn(const int *fd)
{
	double start = seconds();
	char data[64] = "";
	int i;

	for (i = 0; i < 2 * TRIPS; i++)
		if (send(fd[i % 2], data, sizeof(data), 0) < 0 ||
		    recv(fd[!(i % 2)], data, sizeof(data), 0) < 0)
			err(1, "datagram %d", i);
	return TRIPS / (seconds() - start);
}

int main(int argc, char **argv)
{
	struct sockaddr_in here, there;
	int fd[2][2], i;

	if (argc != 8)
		errx(2, "usage: blast ADDRESS PEER ROUNDS A A_PEER B B_PEER");
	for (i = 0; i < 2; i++) {
		fd[i][0] = bound(argv[4 + 2 * i], argv[1], &here);
		fd[i][1] = bound(argv[5 + 2 * i], argv[2], &there);
		if (connect(fd[i][0], (void *)&there, sizeof(there)) ||
		    connect(fd[i][1], (void *)&here, sizeof(here)))
			err(1, "connect");
	}
	for (i = 0; i < strtol(argv[3], NULL, 10); i++)
		printf("%.0f\n", turn(fd[(i + 1) / 2 % 2]));
	return 0;
}
