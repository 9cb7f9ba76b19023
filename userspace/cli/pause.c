// SPDX-License-Identifier: GPL-2.0
/* pause and resume */
#include <unistd.h>

#include "cli.h"

#define NO_ANSWER "its supervisor does not answer, but may still carry the request out"

/* Has the node that runs the service carry the request out. */
static int pass_on(const char *name, const char *request)
{
	struct view view;
	const char *node = state_text(view_of_service(&view, klease_connect(), name), "node");

	if (!*node || !strcmp(node, view.self))
		die(EXIT_NOT_HELD, "%s: it is not running; see 'klease services'", name);
	if (*view.problem)
		die(EXIT_NOT_HELD, "%s: %s; run this on %s (hint)", name, view.problem, node);
	return run_on_node(node, ARGV(request, "--", name), 2 * STOP_TIMEOUT);
}

static bool is_up(json_t *state)
{
	return state_is(state, SERVICE_RUNNING) || state_is(state, SERVICE_PAUSED);
}

static int ask(int argc, char **argv, const char *request, enum service_state before)
{
	uint64_t end = time_after(STOP_TIMEOUT);
	json_t *states, *state;
	const char *name;

	no_options(argc, argv);
	name = operand(argc, argv, "the service");
	no_more_operands(argc, argv);
	if (geteuid())
		die(EX_NOPERM, "%s: only root can %s a service", name, request);

	states = supervisors_ask(name, request);
	state = json_object_get(states, name);
	if (state_is_named(state, STATE_UNKNOWN))
		die(EX_OSERR, "%s: %s", name, NO_ANSWER);
	if (!is_up(state) && answering)
		die(EXIT_NOT_HELD, "%s: it is not running; see 'klease services'", name);
	if (!is_up(state))
		return pass_on(name, request);

	while (state_is(state, before)) {
		if (monotonic() >= end)
			die(EX_OSERR, "%s: %s", name, NO_ANSWER);
		loop_once(end);
		state = json_object_get(states, name);
	}
	if (before == SERVICE_RUNNING && !is_up(state))
		die(EXIT_NOT_HELD, "%s: the service has just stopped; see 'klease services'", name);
	return 0;
}

static int pause_service(int argc, char **argv)
{
	return ask(argc, argv, REQUEST_PAUSE, SERVICE_RUNNING);
}

static int resume_service(int argc, char **argv)
{
	return ask(argc, argv, REQUEST_RESUME, SERVICE_PAUSED);
}

const struct command cmd_pause = {
	.name = "pause",
	.arguments = "NAME",
	.summary = "Keep a service where it is and ignore its failures, for maintenance",
	.details =
		"A loss of the lease, a handover and standby still stop the service, and end the pause.\n",
	.run = pause_service,
};

const struct command cmd_resume = {
	.name = "resume",
	.arguments = "NAME",
	.summary = "End a pause, so that failures of the service count again",
	.run = resume_service,
};
