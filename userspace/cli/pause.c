// SPDX-License-Identifier: GPL-2.0
/* pause and resume */
#include <unistd.h>

#include "cli.h"

static int name_owner(const struct klease_msg *msg, void *name)
{
	const char *node = klease_msg_string(msg, KLEASE_A_HINT_NODE);

	if (node && !klease_msg_has(msg, KLEASE_A_TOKEN))
		die(EXIT_NOT_HELD, "%s: it does not run here; run this on %s (hint)",
		    (const char *)name, node);
	return 0;
}

static bool is_up(json_t *state)
{
	return state_is(state, SERVICE_RUNNING) || state_is(state, SERVICE_PAUSED);
}

static int order(int argc, char **argv, enum order order, enum service_state before)
{
	uint64_t end = time_after(STOP_TIMEOUT);
	struct klease_conn *conn;
	const char *name;
	json_t *state;
	int err;

	no_options(argc, argv);
	name = operand(argc, argv, "the service");
	no_more_operands(argc, argv);

	state = state_read(name);
	if (!is_up(state)) {
		conn = klease_connect();
		if (conn)
			klease_get_leases(conn, name, name_owner, (void *)name);
		die(EXIT_NOT_HELD, "%s: it is not running on this node; see 'klease services'",
		    name);
	}
	err = state_order(state, order);
	if (err)
		die(exit_status(err), "%s: cannot tell its supervisor: %s", name, strerror(-err));

	while (state_is(state, before)) {
		if (monotonic() >= end)
			die(EX_OSERR, "%s: its supervisor does not answer", name);
		usleep(POLL_US);
		json_decref(state);
		state = state_read(name);
	}
	if (order == ORDER_PAUSE && !is_up(state))
		die(EXIT_NOT_HELD, "%s: it has just stopped; see 'klease services'", name);
	return 0;
}

static int pause_service(int argc, char **argv)
{
	return order(argc, argv, ORDER_PAUSE, SERVICE_RUNNING);
}

static int resume_service(int argc, char **argv)
{
	return order(argc, argv, ORDER_RESUME, SERVICE_PAUSED);
}

const struct command cmd_pause = {
	.name = "pause",
	.arguments = "NAME",
	.summary = "Keep a service on this node and ignore its failures, for maintenance",
	.details =
		"A loss of the lease, a handover and standby still stop it, and end the pause.\n",
	.run = pause_service,
};

const struct command cmd_resume = {
	.name = "resume",
	.arguments = "NAME",
	.summary = "Heed the failures of a paused service again",
	.run = resume_service,
};
