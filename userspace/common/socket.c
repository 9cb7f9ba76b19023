// SPDX-License-Identifier: GPL-2.0
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/time.h>
#include <sys/un.h>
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

int socket_connect_path(const char *path, unsigned int timeout_ms)
{
	const struct timeval timeout = { timeout_ms / 1000, timeout_ms % 1000 * 1000 };
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int fd, file = open(path, O_PATH | O_CLOEXEC);

	if (file < 0)
		return -1;
	snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d", file);
	fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (fd >= 0 && (setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof(timeout)) ||
			connect(fd, (void *)&address, sizeof(address)))) {
		close(fd);
		fd = -1;
	}
	close(file);
	return fd;
}

/* The credentials of the peer. If they are unknown, the uid and gid are -1 and the pid is 0. */
struct ucred socket_peer(int fd)
{
	struct ucred peer = { .uid = -1, .gid = -1 };

	getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){ sizeof(peer) });
	return peer;
}
