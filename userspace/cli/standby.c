// SPDX-License-Identifier: GPL-2.0
/* A node is in standby while NODE.standby exists in its state directory. */
#include <unistd.h>

#include "cli.h"
#include "common/file.h"
#include "guard/guard.h"

#define STANDBY_TEXT "klease-standby 1\n"

static int take_path(const struct klease_msg *node, void *path)
{
	*(char **)path = node_file(node, STANDBY_SUFFIX);
	return 0;
}

static bool is_behind(json_t *state, bool on)
{
	return !state_is(state, SERVICE_STOPPED) && !state_is_named(state, STATE_DEAD) &&
	       (!has_supervisor(state) || state_is(state, SERVICE_STANDBY) != on);
}

/* False if a supervisor has not followed by @end. */
static bool await_supervisors(bool on, uint64_t end)
{
	json_t *states = supervisors_ask(NULL, REQUEST_STANDBY), *state;
	bool late, followed;
	const char *name;

	supervisors_follow(NULL, REQUEST_STANDBY, NULL, NULL);
	for (;;) {
		late = monotonic() >= end;
		followed = true;
		json_object_foreach(states, name, state) {
			if (!is_behind(state, on))
				continue;
			followed = false;
			if (late)
				say("%s is still %s; see 'klease services'", name,
				    state_text(state, "state"));
		}
		if (followed || late)
			return followed;
		loop_once(end);
	}
}

/* A service that is still here means that the node is not free for maintenance. */
static int name_other_holder(const struct klease_msg *msg, void *status)
{
	const char *name = klease_msg_string(msg, KLEASE_A_NAME);
	size_t len;
	const void *value = klease_msg_bytes(msg, KLEASE_A_VALUE, &len);

	if (!klease_msg_has(msg, KLEASE_A_TOKEN) || !strcmp(name, "klease-log") ||
	    !strncmp(name, GUARD_PREFIX, strlen(GUARD_PREFIX)))
		return 0;
	say("%s has no supervisor, and is still held here; see 'klease handover'", name);
	if (stop_time_in_value(value, len, NULL))
		*(int *)status = EXIT_NOT_HELD;
	return 0;
}

static int standby(int argc, char **argv)
{
	static const struct option options[] = { WITH_VALUE("wait", 'w'),
						 WITH_VALUE("node", 'n'),
						 {} };
	uint64_t timeout = 5 * 60 * NSEC_PER_SEC;
	struct klease_conn *conn;
	const char *word, *node = NULL;
	int c, err, status = 0;
	char *path;
	bool on;

	while ((c = next_option(argc, argv, "w:", options)) != -1) {
		if (c == 'n')
			node = optarg;
		else
			timeout = duration_option("-w");
	}
	word = optind < argc ? argv[optind++] : "on";
	no_more_operands(argc, argv);
	if (strcmp(word, "on") && strcmp(word, "off"))
		die_usage("the argument must be on or off, not '%s'", word);
	if (node && !*node)
		die_usage("the value of --node is empty");

	conn = connect_or_die();
	if (node && klease_get_node(conn, node_is_named, (void *)node) <= 0) {
		if (geteuid() || answering)
			die(EX_NOPERM, "only root can give orders to another node");
		return run_on_node(node,
				   ARGV("standby", word, "-w",
					compose("%llums", timeout / NSEC_PER_MSEC + 1)),
				   timeout + STOP_TIMEOUT);
	}
	err = klease_get_node(conn, take_path, &path);
	if (err)
		die_library(err, NULL);
	on = !strcmp(word, "on");
	err = on ? kl_write_file(path, STANDBY_TEXT) : kl_remove_file(path);
	if (err)
		die(exit_status(err) == EX_NOPERM ? EX_NOPERM : EX_OSERR, "%s: %s", path,
		    strerror(-err));

	if (!await_supervisors(on, time_after(timeout)))
		return EXIT_NOT_HELD;
	if (on)
		klease_get_leases(conn, NULL, name_other_holder, &status);
	return status;
}

const struct command cmd_standby = {
	.name = "standby",
	.arguments = "[on|off] [--node N] [-w T]",
	.summary = "Move all services off a node and keep them off, or end standby",
	.details = "  --node N      that node, through klease-log, and not this one\n"
		   "  -w, --wait T  how long to wait for the services to stop (default 5min)\n"
		   "\nThe default is on. Standby lasts across a reboot.\n",
	.run = standby,
};
