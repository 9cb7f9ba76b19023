// SPDX-License-Identifier: GPL-2.0
/* The socket for clients. It is in a directory that only the server's user can write to. */
#include <sys/stat.h>

#include "server.h"

static struct sockaddr_un address;
static void (*on_accept)(int fd);

static int socket_ready(sd_event_source *source, int listener, uint32_t events, void *unused)
{
	int fd = socket_accept(listener);

	if (fd >= 0)
		on_accept(fd);
	return 0;
}

static void socket_remove(void)
{
	unlink(address.sun_path);
}

void socket_serve(void (*accepted)(int fd))
{
	mode_t mask;
	int listener;

	if (local_connect() >= 0)
		die(EX_CONFIG, "cannot listen for clients: a server is already running");
	local_address(&address);
	/* Anyone may connect, and be told why not. */
	mask = umask(0);
	mkdir(LOCAL_DIR, 0755);
	socket_remove();
	listener = socket_listen((void *)&address, sizeof(address), SOMAXCONN);
	umask(mask);
	if (listener < 0)
		die(EX_CONFIG, "cannot listen in %s: %m; give that directory to this user",
		    LOCAL_DIR);
	atexit(socket_remove);
	on_accept = accepted;
	loop_add_input(listener, socket_ready, NULL);
}
