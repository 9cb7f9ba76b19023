// SPDX-License-Identifier: GPL-2.0
#include <unistd.h>

#include "cli.h"

/* A node that is fit will start the service, with nothing lost. */
static void refuse_if_needless(json_t *service)
{
	json_t *node;
	size_t i;

	json_array_foreach(json_object_get(service, "nodes"), i, node)
		if (json_object_get(node, "token") || state_is(node, SERVICE_WAITING))
			die(EXIT_NOT_HELD, "%s: %s has a current copy, so nothing need be given up",
			    state_text(service, "name"), state_text(node, "node"));
}

/* Returns false if the service has no drbd step. */
static bool tell_cost(json_t *service)
{
	const char *name = state_text(service, "name");
	json_t *step, *replica;
	bool any = false;
	size_t i;

	json_array_foreach(json_object_get(service, "steps"), i, step) {
		const char *resource = state_text(step, "subject"), *copy;

		replica = json_object_get(step, "replica");
		if (!replica)
			continue;
		any = true;
		copy = state_text(replica, "copy");
		if (is_one_of(copy, ARGV("missing", "inconsistent")))
			die(EXIT_NOT_HELD, "%s: this node's copy of %s is %s, and cannot be used",
			    name, resource, copy);
		if (state_flag(replica, "connected") && strcmp(copy, "up-to-date"))
			die(EXIT_NOT_HELD, "%s: %s is connected; wait until %s has been resynced",
			    name, state_text(replica, "peer"), resource);
		printf("%s: this gives up every write that only %s has", resource,
		       state_text(replica, "peer"));
		if (json_array_size(json_object_get(replica, "current")) == 1)
			printf(", which is all since %s",
			       format_time(state_number(replica, "recorded_us")).s);
		printf(". If %s comes back, its copy is overwritten.\n",
		       state_text(replica, "peer"));
	}
	return any;
}

static int promote(int argc, char **argv)
{
	static const struct option options[] = { WITHOUT_VALUE("accept-loss", 'a'), {} };
	uint64_t end = time_after(FORCED_FOR + DEFAULT_STEP_TIMEOUT);
	json_t *service, *states, *state;
	bool accepted = false;
	struct view view;
	const char *name;

	while (next_option(argc, argv, "", options) != -1)
		accepted = true;
	name = operand(argc, argv, "the service");
	no_more_operands(argc, argv);
	if (geteuid())
		die(EX_NOPERM, "%s: only root can start from a stale copy", name);

	service = view_of_service(&view, klease_connect(), name);
	refuse_if_needless(service);
	if (!tell_cost(service))
		die(EXIT_NOT_HELD, "%s: no supervisor with a drbd step answers on this node", name);
	fflush(stdout);
	if (!accepted)
		die(EXIT_NOT_HELD, "%s: nothing was changed; to go on, add --accept-loss", name);

	states = supervisors_ask(name, REQUEST_PROMOTE);
	for (;; loop_once(end)) {
		state = json_object_get(states, name);
		if (state_is(state, SERVICE_RUNNING))
			return 0;
		if (state_number(state, "failures") != state_number(service, "failures") ||
		    monotonic() >= end)
			die(EXIT_NOT_HELD, "%s: it has not started; see 'klease services %s'", name,
			    name);
	}
}

const struct command cmd_promote = {
	.name = "promote",
	.arguments = "NAME [--accept-loss]",
	.summary =
		"Start a service from this node's stale DRBD copy, when the current one is destroyed",
	.details = "  --accept-loss  do it; without this, only say what would be given up\n",
	.run = promote,
};
