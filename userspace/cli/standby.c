// SPDX-License-Identifier: GPL-2.0
/* A node is in standby while NODE.standby exists in its state directory. */
#include <fcntl.h>
#include <libgen.h>
#include <unistd.h>

#include "cli.h"
#include "guard/guard.h"

#define STANDBY_TEXT "klease-standby 1\n"

static int take_path(const struct klease_msg *node, void *path)
{
	*(char **)path = standby_path(node);
	return 0;
}

static void store(const char *path, bool on)
{
	int dir = open(dirname(strdupa(path)), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	int fd = on ? open(path, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0644) : -1;
	bool done = on ? fd >= 0 && dprintf(fd, STANDBY_TEXT) > 0 && !fsync(fd) :
			 !unlink(path) || errno == ENOENT;

	if (!done || fsync(dir))
		die(exit_status(-errno) == EX_NOPERM ? EX_NOPERM : EX_OSERR, "%s: %m", path);
}

static void tell(json_t *state, void *unused)
{
	state_order(state, ORDER_REVIEW_STANDBY);
}

struct census {
	bool on;
	unsigned int behind;
	bool late; /* so they are named */
};

static void count_behind(json_t *state, void *data)
{
	struct census *census = data;

	if (!state_is_supervised(state) || state_is(state, SERVICE_STANDBY) == census->on)
		return;
	census->behind++;
	if (census->late)
		say("%s is still %s; see 'klease services'", state_text(state, "name"),
		    state_text(state, "state"));
}

static int name_other_holder(const struct klease_msg *msg, void *unused)
{
	const char *name = klease_msg_string(msg, KLEASE_A_NAME);

	if (klease_msg_has(msg, KLEASE_A_TOKEN) &&
	    strncmp(name, GUARD_PREFIX, strlen(GUARD_PREFIX)))
		say("%s has no supervisor, and is still held here; see 'klease handover'", name);
	return 0;
}

static int standby(int argc, char **argv)
{
	static const struct option options[] = { WITH_VALUE("wait", 'w'), {} };
	uint64_t patience = 5 * 60 * NSEC_PER_SEC, end;
	struct klease_conn *conn;
	struct census census;
	const char *word;
	char *path;
	int err;

	while (next_option(argc, argv, "w:", options) != -1)
		patience = duration_option("-w");
	word = optind < argc ? argv[optind++] : "on";
	no_more_operands(argc, argv);
	if (strcmp(word, "on") && strcmp(word, "off"))
		die_usage("it takes on or off, not '%s'", word);

	conn = connect_or_die();
	err = klease_get_node(conn, take_path, &path);
	if (err)
		die_library(err, NULL);
	store(path, !strcmp(word, "on"));
	state_each(tell, NULL);

	end = time_after(patience);
	do {
		census = (struct census){ .on = !strcmp(word, "on"), .late = monotonic() >= end };
		state_each(count_behind, &census);
	} while (census.behind && !census.late && !usleep(POLL_US));
	if (census.on && !census.behind)
		klease_get_leases(conn, NULL, name_other_holder, NULL);
	return census.behind ? EXIT_NOT_HELD : 0;
}

const struct command cmd_standby = {
	.name = "standby",
	.arguments = "[on|off] [-w T]",
	.summary = "Move every service off this node and take none, or end that",
	.details = "  -w, --wait T  how long to wait for them to stop (default 5min)\n"
		   "\nWith no word, it is on. It lasts across a reboot.\n",
	.run = standby,
};
