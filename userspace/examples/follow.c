// SPDX-License-Identifier: GPL-2.0
/*
 * A daemon that follows, through netlink, which node seems to own a lease.
 *
 *   cc follow.c $(pkg-config --cflags --libs libklease) && ./a.out NAME
 */
#include <err.h>
#include <errno.h>
#include <klease.h>
#include <poll.h>
#include <string.h>

static int show(const struct klease_msg *msg, void *name)
{
	printf("owner: %s\n", klease_msg_string(msg, KLEASE_A_HINT_NODE) ?: "none");
	return 0;
}

static int on_event(const struct klease_msg *msg, void *name)
{
	if (klease_msg_uint(msg, KLEASE_A_EVENT) != KLEASE_EVENT_OWNER_HINT ||
	    strcmp(klease_msg_string(msg, KLEASE_A_NAME), name))
		return 0;
	return show(msg, name);
}

int main(int argc, char **argv)
{
	struct pollfd events = { .events = POLLIN };
	struct klease_conn *conn;
	int result = -ENOBUFS;

	if (argc != 2)
		errx(64, "usage: follow NAME");
	setlinebuf(stdout);
	/* Subscribe first, so that nothing falls between the state and the events. */
	conn = klease_connect();
	events.fd = conn ? klease_subscribe(conn) : -1;

	while (events.fd >= 0 && (!result || result == -ENOBUFS)) {
		/* At the start, and after events were missed. */
		if (result)
			klease_get_leases(conn, argv[1], show, argv[1]);
		poll(&events, 1, -1);
		result = klease_read_events(conn, on_event, argv[1]);
	}
	errx(69, "%s", klease_error());
}
