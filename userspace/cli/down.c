// SPDX-License-Identifier: GPL-2.0
#include <sys/wait.h>
#include <unistd.h>

#include "cli.h"

struct leaving {
	struct klease *handle;
	uint64_t timeout;
};

static int let_go(const struct leaving *leaving, const char *name)
{
	int err = klease_handover(leaving->handle, name, NULL, leaving->timeout);

	if (err && err != -ENOLCK)
		say("%s: not released: %s", name, klease_error());
	return 0;
}

/* Holders stop side by side, so that a slow one delays no other. */
static int release_one(const struct klease_msg *msg, void *leaving)
{
	const char *name = klease_msg_string(msg, KLEASE_A_NAME);
	pid_t child = -1;

	if (!klease_msg_has(msg, KLEASE_A_TOKEN))
		return 0;
	if (!klease_msg_has(msg, KLEASE_A_DETACHED))
		child = fork();
	if (!child)
		_exit(let_go(leaving, name));
	return child < 0 ? let_go(leaving, name) : 0;
}

static int is_under_watchdog(const struct klease_msg *msg, void *unused)
{
	return klease_msg_uint(msg, KLEASE_A_POLICY) == KLEASE_POLICY_WATCHDOG;
}

static int down(int argc, char **argv)
{
	static const struct option options[] = { { "release", optional_argument, NULL, 'r' }, {} };
	struct leaving leaving = {};
	struct klease_conn *conn;
	bool release = false;
	int err;

	while (next_option(argc, argv, "", options) != -1) {
		release = true;
		leaving.timeout = optarg ? duration_option("--release") : STOP_TIMEOUT;
	}
	no_more_operands(argc, argv);

	conn = connect_or_die();
	if (klease_get_leases(conn, NULL, is_under_watchdog, NULL) > 0)
		die(EXIT_NOT_HELD, "that would reset this machine; stop klease-guard first");
	if (release) {
		leaving.handle = open_or_die();
		flush_detached(NULL, leaving.timeout);
		klease_get_leases(conn, NULL, release_one, &leaving);
		while (wait(NULL) > 0)
			;
	}
	err = klease_node_stop(conn);
	if (err)
		die_library(err, NULL);
	return 0;
}

const struct command cmd_down = {
	.name = "down",
	.arguments = "[--release[=T]]",
	.summary = "Stop this node",
	.details =
		"  --release[=T]  first have each holder stop and release, within T (default 30s)\n"
		"\nLeases that are still held are lost, commands under 'klease run' are killed,\n"
		"and other nodes can take over when the terms run out.\n",
	.run = down,
};
