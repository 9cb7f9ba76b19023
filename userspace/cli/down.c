// SPDX-License-Identifier: GPL-2.0
#include <sys/wait.h>
#include <unistd.h>

#include "cli.h"

struct leaving {
	struct klease *handle;
	uint64_t timeout;
	bool timeout_set;
	json_t *supervisors;
};

static uint64_t timeout_for(const struct leaving *leaving, const struct klease_msg *msg)
{
	size_t len;
	const void *value = klease_msg_bytes(msg, KLEASE_A_VALUE, &len);

	if (leaving->timeout_set)
		return leaving->timeout;
	return holder_stop_time(json_object_get(leaving->supervisors,
						klease_msg_string(msg, KLEASE_A_NAME)),
				value, len);
}

static int let_go(const struct leaving *leaving, const struct klease_msg *msg)
{
	const char *name = klease_msg_string(msg, KLEASE_A_NAME);
	int err = klease_handover(leaving->handle, name, NULL, timeout_for(leaving, msg));

	if (err && err != -ENOLCK)
		say("%s: not released: %s", name, klease_error());
	return 0;
}

/* Holders stop in parallel, so that a slow holder delays no other. */
static int release_one(const struct klease_msg *msg, void *leaving)
{
	pid_t child = -1;

	if (!klease_msg_has(msg, KLEASE_A_TOKEN))
		return 0;
	if (!klease_msg_has(msg, KLEASE_A_DETACHED))
		child = fork();
	if (!child)
		_exit(let_go(leaving, msg));
	return child < 0 ? let_go(leaving, msg) : 0;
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
		leaving.timeout_set = optarg;
		leaving.timeout = optarg ? duration_option("--release") : STOP_TIMEOUT;
	}
	no_more_operands(argc, argv);

	conn = connect_or_die();
	if (klease_get_leases(conn, NULL, is_under_watchdog, NULL) > 0)
		die(EXIT_NOT_HELD,
		    "stopping the node would reset this machine; stop klease-guard first");
	if (release) {
		leaving.handle = open_or_die();
		leaving.supervisors = supervisors_ask(NULL, REQUEST_STATE);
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
		"  --release[=T]  first have each holder stop and release, within T; by default\n"
		"                 30s, but a service has its stop-timeout for each step\n"
		"\nLeases that are still held are lost, commands under 'klease run' are killed,\n"
		"and other nodes can take over when the terms run out.\n",
	.run = down,
};
