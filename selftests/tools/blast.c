// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: blast ADDRESS NAMESPACE PEER COUNT
 *
 * Sends COUNT datagrams from ADDRESS to PEER, in the network namespace at that
 * path, and each back again. Prints the round trips a second.
 */
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static int bound(const char *text, struct sockaddr_in *address)
{
	int fd = socket(AF_INET, SOCK_DGRAM, 0);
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

int main(int argc, char **argv)
{
	struct sockaddr_in here, there;
	char data[64] = "";
	long i, count;
	double start;
	int a, b;

	if (argc != 5)
		errx(2, "usage: blast ADDRESS NAMESPACE PEER COUNT");
	count = strtol(argv[4], NULL, 10);
	a = bound(argv[1], &here);
	if (setns(open(argv[2], O_RDONLY), CLONE_NEWNET))
		err(1, "%s", argv[2]);
	b = bound(argv[3], &there);
	if (connect(a, (void *)&there, sizeof(there)) || connect(b, (void *)&here, sizeof(here)))
		err(1, "connect");

	start = seconds();
	for (i = 0; i < count; i++)
		if (send(a, data, sizeof(data), 0) < 0 || recv(b, data, sizeof(data), 0) < 0 ||
		    send(b, data, sizeof(data), 0) < 0 || recv(a, data, sizeof(data), 0) < 0)
			err(1, "round trip %ld", i);
	printf("%.0f\n", count / (seconds() - start));
	return 0;
}
