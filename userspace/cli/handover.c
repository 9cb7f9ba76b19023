// SPDX-License-Identifier: GPL-2.0
#include <strings.h>
#include <unistd.h>

#include "cli.h"

struct owner {
	char node[KLEASE_NODE_NAME_MAX + 1];
	uint64_t token;
	uint64_t ttl;
};

static int take_owner(const struct klease_msg *msg, void *data)
{
	struct owner *owner = data;

	snprintf(owner->node, sizeof(owner->node), "%s",
		 klease_msg_string(msg, KLEASE_A_HINT_NODE) ?: "");
	owner->token = klease_msg_uint(msg, KLEASE_A_HINT_TOKEN);
	owner->ttl = klease_msg_uint(msg, KLEASE_A_TTL) ?: owner->ttl;
	return 0;
}

static int is_non_voter(const struct klease_msg *msg, void *unused)
{
	return klease_msg_uint(msg, KLEASE_A_ROLE) == KLEASE_ROLE_NON_VOTER;
}

/* The heir has one TTL to itself; another is for the news to come. */
static int await_heir(struct klease_conn *conn, const char *name, const char *heir, uint64_t ended,
		      struct owner *owner)
{
	uint64_t end = monotonic() + 2 * owner->ttl + NSEC_PER_SEC;

	do {
		klease_get_leases(conn, name, take_owner, owner);
		if (owner->token > ended && !strcasecmp(owner->node, heir))
			return 0;
		if (owner->token > ended)
			die(EXIT_NOT_HELD,
			    "%s: released, but %s took it (hint); was %s waiting for it?", name,
			    owner->node, heir);
		usleep(POLL_US / 10);
	} while (monotonic() < end);
	die(EXIT_NOT_HELD, "%s: released, but %s has not taken it; is it waiting for it?", name,
	    heir);
}

static int handover(int argc, char **argv)
{
	static const struct option options[] = { WITH_VALUE("to", 'o'),
						 WITH_VALUE("wait", 'w'),
						 {} };
	uint64_t timeout = STOP_TIMEOUT;
	const char *name, *heir = NULL;
	struct klease_conn *conn;
	struct owner owner = {};
	struct klease *lease;
	int c, err;

	while ((c = next_option(argc, argv, "w:", options)) != -1) {
		if (c == 'o')
			heir = optarg;
		else
			timeout = duration_option("-w");
	}
	name = operand(argc, argv, "the lease name");
	no_more_operands(argc, argv);
	check_lease_name(name);
	if (!heir)
		die_usage("--to is missing");

	conn = connect_or_die();
	lease = open_or_die();
	klease_get_leases(conn, name, take_owner, &owner);
	err = klease_handover(lease, name, heir, timeout);
	if (err == -ENOLCK && *owner.node)
		die(EXIT_NOT_HELD, "%s: this node does not hold it; run this on %s (hint)", name,
		    owner.node);
	if (err == -EALREADY)
		return 0;
	if (err)
		die_library(err, name);
	/* A non-voter gets no hints. */
	if (klease_get_node(conn, is_non_voter, NULL))
		return 0;
	return await_heir(conn, name, heir, klease_last_token(lease), &owner);
}

const struct command cmd_handover = {
	.name = "handover",
	.arguments = "NAME --to NODE [-w T]",
	.summary = "Stop the work under a lease here, and let another node have it first",
	.details = "  --to NODE     it should be waiting for the lease; it has one TTL to take it\n"
		   "  -w, --wait T  kill the work if it has not stopped by then (default 30s)\n"
		   "\nRun it on the node that holds the lease.\n",
	.run = handover,
};
