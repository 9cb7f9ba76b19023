// SPDX-License-Identifier: GPL-2.0
/*
 * The actions of fence_klease. A node that is known to have a guard has been reset, or has stopped
 * cleanly, at any instant when it has no tenure of its own lease.
 */
#include <ctype.h>
#include <strings.h>
#include <unistd.h>

#include "agent.h"

#define OFF_VALUE "off"
#define TURN_LEASE "fence_klease"
#define PAUSE_US 50000
#define GRANT_TIMEOUT (500 * NSEC_PER_MSEC)

struct agent {
	struct request request;
	struct klease_conn *conn;
	struct node self;
	char *target;
	char *name; /* of its lease */
	uint64_t end;
};

/* What a voter has heard of the target's lease. */
struct hint {
	char node[KLEASE_NODE_NAME_MAX + 1];
	char value[KLEASE_VALUE_MAX + 1];
	uint64_t token;
};

static __noreturn void fail(void)
{
	die(EXIT_FAILURE, "%s", klease_error());
}

static struct klease *open_handle(void)
{
	struct klease *handle = klease_open();

	if (!handle)
		fail();
	return handle;
}

static uint64_t time_left(const struct agent *agent)
{
	uint64_t now = monotonic();

	if (now >= agent->end)
		die(EXIT_FAILURE, "%s: timed out; see 'klease status'", agent->target);
	return agent->end - now;
}

static int take_hint(const struct klease_msg *msg, void *data)
{
	struct hint *hint = data;
	size_t len = 0;
	const char *value = klease_msg_bytes(msg, KLEASE_A_HINT_VALUE, &len);

	snprintf(hint->node, sizeof(hint->node), "%s",
		 klease_msg_string(msg, KLEASE_A_HINT_NODE) ?: "");
	snprintf(hint->value, sizeof(hint->value), "%.*s", (int)len, value ?: "");
	hint->token = klease_msg_uint(msg, KLEASE_A_HINT_TOKEN);
	return 0;
}

static struct hint get_hint(const struct agent *agent)
{
	struct hint hint = {};

	if (klease_get_leases(agent->conn, agent->name, take_hint, &hint) < 0)
		fail();
	return hint;
}

static bool seems_guarded(const struct agent *agent)
{
	struct hint hint = get_hint(agent);

	return !strcmp(hint.node, agent->target) && !strcmp(hint.value, GUARD_VALUE);
}

static void need_voter(const struct agent *agent)
{
	if (!agent->self.voter)
		die(EXIT_FAILURE,
		    "only a voter sees the guards of other nodes; run this on a voter");
}

static void need_quorum(const struct agent *agent)
{
	need_voter(agent);
	if (!agent->self.quorum)
		die(EXIT_FAILURE, "this node has no quorum; see 'klease status'");
}

static void need_guard(const struct agent *agent)
{
	need_voter(agent);
	if (!records_have(agent->target) && !seems_guarded(agent))
		die(EXIT_FAILURE, "%s: %s; make sure by other means that the node is down",
		    agent->target,
		    "this node has never seen its guard run, so nothing shows that it was reset");
}

/*
 * Of two nodes that fence each other, the one that has this lease survives. Safety does not depend
 * on this lease, so the wait is only as long as a node that is being fenced can live.
 */
static void take_turn(struct agent *agent)
{
	uint64_t delay = agent->request.delay;
	const struct timespec pause = { delay / NSEC_PER_SEC, delay % NSEC_PER_SEC };
	uint64_t began = monotonic();

	nanosleep(&pause, NULL);
	klease_acquire(open_handle(), TURN_LEASE, agent->self.max_ttl + 5 * NSEC_PER_SEC);
	agent->end += monotonic() - began;
}

static void revoke_tenure(const struct agent *agent)
{
	struct klease *handle = open_handle();

	if (klease_revoke(handle, agent->name, time_left(agent)))
		die(EXIT_FAILURE, "%s: %s", agent->target, klease_error());
	klease_close(handle);
}

static int reboot_node(struct agent *agent)
{
	need_guard(agent);
	take_turn(agent);
	revoke_tenure(agent);
	return 0;
}

static bool keep_if_granted(struct klease *lease)
{
	uint64_t until = time_after(GRANT_TIMEOUT);

	while (klease_update(lease) == KLEASE_STATE_WAITING && monotonic() < until)
		usleep(PAUSE_US);
	return !klease_detach(lease);
}

/* The target is still reset, and its guard then waits for the lease that this node keeps. */
static int turn_off(struct agent *agent)
{
	struct klease *lease = open_handle();

	need_guard(agent);
	take_turn(agent);
	klease_set_ttl(lease, agent->self.max_ttl);
	klease_set_value(lease, OFF_VALUE, strlen(OFF_VALUE));
	/* Queue first, to be ahead of a target that boots quickly. A grant is proof enough. */
	do {
		klease_release(lease);
		if (klease_request(lease, agent->name, 0))
			fail();
		if (keep_if_granted(lease))
			break;
		revoke_tenure(agent);
	} while (!keep_if_granted(lease));
	return 0;
}

/* Uses a clean release, because a late revocation would reset the node again. */
static int turn_on(struct agent *agent)
{
	struct klease *handle = open_handle();
	struct hint hint;

	need_quorum(agent);
	while (hint = get_hint(agent), !strcmp(hint.value, OFF_VALUE) && time_left(agent)) {
		if (!strcmp(hint.node, agent->self.name))
			klease_release_name(handle, agent->name, hint.token);
		else if (klease_petition(handle, agent->name, NULL, hint.token, 0) == -EPERM)
			fail();
		usleep(PAUSE_US);
	}
	return 0;
}

static int show_status(struct agent *agent)
{
	bool on;

	need_quorum(agent);
	need_guard(agent);
	on = seems_guarded(agent);
	printf("Status: %s\n", on ? "ON" : "OFF");
	return on ? 0 : EXIT_OFF;
}

static int print_node(const struct klease_msg *msg, void *unused)
{
	return puts(klease_msg_string(msg, KLEASE_A_NODE)) < 0;
}

static int list_nodes(struct agent *agent)
{
	need_voter(agent);
	puts(agent->self.name);
	if (klease_get_peers(agent->conn, print_node, NULL))
		fail();
	return 0;
}

static int monitor(struct agent *agent)
{
	need_quorum(agent);
	if (!guard_ttl_here(agent->conn, &agent->self))
		die(EXIT_FAILURE, "this node has no guard; start klease-guard.service");
	return 0;
}

static const struct action {
	const char *name;
	int (*run)(struct agent *agent);
	bool has_target;
} actions[] = {
	{ "reboot", reboot_node, true }, { "off", turn_off, true },
	{ "on", turn_on, true },	 { "status", show_status, true },
	{ "list", list_nodes, false },	 { "monitor", monitor, false },
};

static int is_named(const struct klease_msg *msg, void *name)
{
	return !strcmp(klease_msg_string(msg, KLEASE_A_NODE), name);
}

static void find_target(struct agent *agent)
{
	char *c;

	agent->target = compose("%s", agent->request.plug);
	for (c = agent->target; *c; c++)
		*c = tolower((unsigned char)*c);
	agent->name = guard_lease(agent->target);
	need_voter(agent);
	if (strcmp(agent->target, agent->self.name) &&
	    klease_get_peers(agent->conn, is_named, agent->target) <= 0)
		die(EXIT_FAILURE, "the cluster has no node '%s'; see klease.conf", agent->target);
}

int main(int argc, char **argv)
{
	const struct action *action = actions;
	struct agent agent = {};

	report_as("fence_klease", print_masked);
	request_read(&agent.request, argc, argv);
	if (!strcasecmp(agent.request.action, "validate-all"))
		return 0;
	if (!strcasecmp(agent.request.action, "metadata")) {
		print_metadata();
		return 0;
	}
	while (strcasecmp(agent.request.action, action->name))
		if (++action == actions + ARRAY_SIZE(actions))
			die(EXIT_FAILURE, "unknown action '%s'; see 'fence_klease --help'",
			    agent.request.action);
	if (action->has_target && (!agent.request.plug || !*agent.request.plug))
		die(EXIT_FAILURE, "the node is missing; name it with --plug");

	agent.conn = klease_connect();
	if (!agent.conn || node_get(agent.conn, &agent.self))
		fail();
	agent.end = time_after(agent.request.timeout ?: revocation_timeout(&agent.self));
	if (action->has_target)
		find_target(&agent);
	return action->run(&agent);
}
