/* SPDX-License-Identifier: GPL-2.0 */
/* Sockets that do not block and that no child inherits. A failure is -1, with errno. */
#ifndef COMMON_SOCKET_H
#define COMMON_SOCKET_H

#include <sys/socket.h>

int socket_open(int family, int type);
int socket_set(int fd, int level, int option, int value);
int socket_listen(const struct sockaddr *address, socklen_t len, int backlog);
int socket_accept(int listener);
/* For a Unix socket with a path of any length. The result blocks, for @timeout_ms at most. */
int socket_connect_path(const char *path, unsigned int timeout_ms);
struct ucred socket_peer(int fd);

#endif /* COMMON_SOCKET_H */
