// SPDX-License-Identifier: GPL-2.0
/*
 * The two sockets for clients. Only the server's user can make the one in the file
 * system. The abstract one is for clients of release 0.2.1, and anyone can take it first.
 */
#include <sys/stat.h>

#include "server.h"

struct door {
	struct source source;
	int fd;
};

static struct door doors[LOCAL_SOCKETS] = { { .fd = -1 }, { .fd = -1 } };
static void (*on_accept)(int fd);

static void door_ready(struct source *source, uint32_t events)
{
	int fd = socket_accept(((struct door *)source)->fd);

	if (fd >= 0)
		on_accept(fd);
}

static bool door_open(enum local_socket which)
{
	struct door *door = &doors[which];
	struct sockaddr_un address;
	socklen_t len = local_address(which, &address);
	mode_t mask;

	if (!len)
		return false;
	/* Anyone may connect, and be told why not. */
	mask = umask(0);
	if (which == LOCAL_FILE) {
		mkdir(LOCAL_DIR, 0755);
		unlink(address.sun_path);
	}
	door->fd = socket_listen((void *)&address, len, SOMAXCONN);
	umask(mask);
	if (door->fd < 0)
		return false;
	door->source.ready = door_ready;
	loop_set(&door->source, door->fd, EPOLLIN);
	return true;
}

void doors_open(void (*accepted)(int fd))
{
	bool has_file;

	on_accept = accepted;
	if (local_connect() >= 0)
		die(EX_CONFIG, "cannot listen for clients: a server is already running");
	has_file = door_open(LOCAL_FILE);
	if (!has_file)
		say("cannot listen in %s: %m; give that directory to this user", LOCAL_DIR);
	if (door_open(LOCAL_ABSTRACT))
		return;
	if (!has_file)
		die(errno == EADDRINUSE ? EX_CONFIG : EX_OSERR, "cannot listen for clients: %m");
	say("cannot listen at @klease-log: %m; clients of release 0.2.1 cannot reach this server");
}

void doors_tick(void)
{
	if (doors[LOCAL_ABSTRACT].fd < 0)
		door_open(LOCAL_ABSTRACT);
}

void doors_close(void)
{
	struct sockaddr_un address;

	if (doors[LOCAL_FILE].fd >= 0 && local_address(LOCAL_FILE, &address))
		unlink(address.sun_path);
}
