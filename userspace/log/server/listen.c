// SPDX-License-Identifier: GPL-2.0
/* Listening for peers, at whichever addresses the configuration gives this node now. */
#include "server.h"

#define BACKLOG 64

struct listener {
	sd_event_source *source; /* if len is not 0 */
	int len;
	struct sockaddr_storage address;
};

static struct listener listeners[2];
static void (*on_accept)(int fd);
static char problem[256];

static int listener_ready(sd_event_source *source, int listener, uint32_t events, void *unused)
{
	int fd = socket_accept(listener);

	if (fd >= 0)
		on_accept(fd);
	return 0;
}

/* The length is 0 for none. While the name does not resolve, the previous address is kept. */
static struct listener own_address(unsigned int which)
{
	struct listener wanted = {};

	wanted.len = klease_config_node_address(config, own_node, which, &wanted.address);
	if (wanted.len == -EAGAIN && listeners[which].len)
		return listeners[which];
	return wanted.len > 0 ? wanted : (struct listener){};
}

/* Returns 0 or an errno. All close first, as the two addresses may have changed places. */
static int follow_config(void)
{
	struct listener wanted[ARRAY_SIZE(listeners)] = {};
	unsigned int i;
	int fd, err = 0;

	for (i = 0; i < ARRAY_SIZE(listeners); i++) {
		wanted[i] = own_address(i);
		if (listeners[i].len &&
		    memcmp(&listeners[i].address, &wanted[i].address, sizeof(wanted[i].address))) {
			loop_remove(&listeners[i].source);
			listeners[i].len = 0;
		}
	}
	for (i = 0; i < ARRAY_SIZE(listeners); i++) {
		if (listeners[i].len || !wanted[i].len)
			continue;
		fd = socket_listen((void *)&wanted[i].address, wanted[i].len, BACKLOG);
		if (fd < 0) {
			err = errno;
			continue;
		}
		listeners[i] = wanted[i];
		listeners[i].source = loop_add_input(fd, listener_ready, NULL);
	}
	return err;
}

static int review(void)
{
	int err = own_node < 0 ? 0 : follow_config();

	*problem = '\0';
	if (err)
		snprintf(problem, sizeof(problem), "cannot listen on TCP at the address of %s: %s",
			 identity.self, strerror(err));
	return err;
}

void listen_start(void (*accepted)(int fd))
{
	int err;

	on_accept = accepted;
	err = review();
	if (err && err != EADDRNOTAVAIL)
		die(EX_CONFIG, "%s", problem);
	if (err)
		say("%s", problem);
}

/* An address that the machine does not have yet is tried until it does. */
void listen_tick(void)
{
	bool told = *problem;

	if (review() && !told)
		say("%s", problem);
}

const char *listen_problem(void)
{
	return *problem ? problem : NULL;
}
