// SPDX-License-Identifier: GPL-2.0
#include <strings.h>
#include <unistd.h>

#include "cli.h"

#define PETITION_GAP (200 * NSEC_PER_MSEC)
#define BLIND_TRIES 3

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

/* Only the holder knows the TTL, so until then the longest stands in. */
static int is_non_voter(const struct klease_msg *msg, void *owner)
{
	((struct owner *)owner)->ttl = klease_msg_uint(msg, KLEASE_A_MAX_TTL);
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

/* Returns once the tenure of @owner is over; the hint tells, as the holder does not answer. */
static void petition(struct klease_conn *conn, struct klease *lease, const char *name,
		     const char *heir, uint64_t timeout, struct owner *owner)
{
	uint64_t token = owner->token, end = time_after(timeout), asked = 0;
	struct owner former = *owner;
	unsigned int flags = 0;
	int err;

	while (owner->token == token) {
		if (monotonic() >= end && flags)
			die(EXIT_NOT_HELD, "%s: its holder did not let go in time; try this on %s",
			    name, former.node);
		if (monotonic() >= end) {
			flags = KLEASE_PETITION_OVERDUE;
			end = time_after(timeout > PETITION_GAP ? timeout : PETITION_GAP);
			asked = 0;
		}
		if (!asked || monotonic() >= asked + PETITION_GAP) {
			asked = monotonic();
			err = klease_petition(lease, name, heir, token, flags);
			if (err && err != -ENOLCK)
				die_library(err, name);
		}
		usleep(POLL_US / 5);
		owner->token = 0;
		klease_get_leases(conn, name, take_owner, owner);
	}
}

/* A non-voter gets no hints, so it cannot tell what comes of it. */
static int petition_blindly(struct klease *lease, const char *name, const char *heir)
{
	int tries, err;

	for (tries = 0; tries < BLIND_TRIES; tries++) {
		err = klease_petition(lease, name, heir, 0, 0);
		if (err)
			die_library(err, name);
		usleep(POLL_US / 5);
	}
	say("%s: its holder was asked; only a voter can see whether it has moved", name);
	return 0;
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
	bool non_voter;
	uint64_t token;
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
	non_voter = klease_get_node(conn, is_non_voter, &owner) > 0;
	klease_get_leases(conn, name, take_owner, &owner);
	token = owner.token;
	if (!strcasecmp(owner.node, heir))
		return 0;

	flush_detached(name, 0);
	err = klease_handover(lease, name, heir, timeout);
	if (err == -EALREADY)
		return 0;
	if (err == -ENOLCK && non_voter)
		return petition_blindly(lease, name, heir);
	if (err == -ENOLCK && token)
		petition(conn, lease, name, heir, timeout, &owner);
	else if (err)
		die_library(err, name);
	else
		token = klease_last_token(lease);
	return non_voter ? 0 : await_heir(conn, name, heir, token, &owner);
}

const struct command cmd_handover = {
	.name = "handover",
	.arguments = "NAME --to NODE [-w T]",
	.summary = "Stop the work under a lease, and let another node have it first",
	.details = "  --to NODE     it should be waiting for the lease; it has one TTL to take it\n"
		   "  -w, --wait T  kill the work if it has not stopped by then (default 30s)\n"
		   "\nRun it on any node; on one that does not hold the lease, as root.\n",
	.run = handover,
};
