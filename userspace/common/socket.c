// SPDX-License-Identifier: GPL-2.0
#include <errno.h>
#include <unistd.h>

#include "common/socket.h"

#define FLAGS (SOCK_CLOEXEC | SOCK_NONBLOCK)

int socket_open(int family, int type)
{
	return socket(family, type | FLAGS, 0);
}

int socket_set(int fd, int level, int option, int value)
{
	return setsockopt(fd, level, option, &value, sizeof(value));
}

int socket_listen(const struct sockaddr *address, socklen_t len, int backlog)
{
	int fd = socket_open(address->sa_family, SOCK_STREAM);

	if (fd < 0)
		return -1;
	/* A server that restarts must not have to wait for its old connections to time out. */
	if (socket_set(fd, SOL_SOCKET, SO_REUSEADDR, 1) || bind(fd, address, len) ||
	    listen(fd, backlog)) {
		close(fd);
		return -1;
	}
	return fd;
}

int socket_accept(int listener)
{
	int fd = accept4(listener, NULL, NULL, FLAGS);

	/* With no descriptor to spare, the listener stays ready; do not spin on it. */
	if (fd < 0 && (errno == EMFILE || errno == ENFILE))
		usleep(1000);
	return fd;
}
