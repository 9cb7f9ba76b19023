/* SPDX-License-Identifier: GPL-2.0 */
/* Sockets that do not block and that no child inherits. A failure is -1, with errno. */
#ifndef COMMON_SOCKET_H
#define COMMON_SOCKET_H

#include <sys/socket.h>

int socket_open(int family, int type);
int socket_set(int fd, int level, int option, int value);
int socket_listen(const struct sockaddr *address, socklen_t len, int backlog);
int socket_accept(int listener);

#endif /* COMMON_SOCKET_H */
