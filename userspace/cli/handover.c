// SPDX-License-Identifier: GPL-2.0
#include <strings.h>
#include <unistd.h>

#include "cli.h"

#define REQUEST_INTERVAL (200 * NSEC_PER_MSEC)
#define BLIND_TRIES 3
/* Longer than a node rests after a failure. */
#define READY_TIMEOUT (40 * NSEC_PER_SEC)

struct owner {
	char node[KLEASE_NODE_NAME_MAX + 1];
	uint64_t token;
	uint64_t ttl;
};

/* How long the holder of a lease with this value gets to stop, by default. */
uint64_t holder_stop_time(json_t *state, const void *value, size_t len)
{
	return stop_time_in_value(value, len, state_text(state, "value")) ?: STOP_TIMEOUT;
}

static int take_stop_time(const struct klease_msg *msg, void *time)
{
	bool here = klease_msg_has(msg, KLEASE_A_TOKEN);
	const char *name = klease_msg_string(msg, KLEASE_A_NAME);
	json_t *state = json_object_get(supervisors_ask(name, REQUEST_STATE), name);
	const void *value;
	size_t len;

	value = klease_msg_bytes(msg, here ? KLEASE_A_VALUE : KLEASE_A_HINT_VALUE, &len);
	*(uint64_t *)time = holder_stop_time(state, value, len);
	return 0;
}

static int take_owner(const struct klease_msg *msg, void *data)
{
	struct owner *owner = data;

	snprintf(owner->node, sizeof(owner->node), "%s",
		 klease_msg_string(msg, KLEASE_A_HINT_NODE) ?: "");
	owner->token = klease_msg_uint(msg, KLEASE_A_HINT_TOKEN);
	owner->ttl = klease_msg_uint(msg, KLEASE_A_TTL) ?: owner->ttl;
	return 0;
}

/* Only the holder knows the TTL, so assume the longest one at first. */
static int is_non_voter(const struct klease_msg *msg, void *owner)
{
	((struct owner *)owner)->ttl = klease_msg_uint(msg, KLEASE_A_MAX_TTL);
	return klease_msg_uint(msg, KLEASE_A_ROLE) == KLEASE_ROLE_NON_VOTER;
}

/* The lease is reserved for the target for one TTL. Allow one more for the hint to arrive. */
static int await_target(struct klease_conn *conn, const char *name, const char *target,
			uint64_t ended, struct owner *owner)
{
	uint64_t end = monotonic() + 2 * owner->ttl + NSEC_PER_SEC;

	do {
		klease_get_leases(conn, name, take_owner, owner);
		if (owner->token > ended && !strcasecmp(owner->node, target))
			return 0;
		if (owner->token > ended)
			die(EXIT_NOT_HELD,
			    "%s: released, but %s took it (hint); was %s waiting for the lease?",
			    name, owner->node, target);
		usleep(POLL_US / 10);
	} while (monotonic() < end);
	die(EXIT_NOT_HELD,
	    "%s: released, but %s has not taken it; is that node waiting for the lease?", name,
	    target);
}

/* Returns once the hint shows that the tenure of @owner is over. The holder sends no reply. */
static void request_handover(struct klease_conn *conn, struct klease *lease, const char *name,
			     const char *target, uint64_t timeout, struct owner *owner)
{
	uint64_t token = owner->token, end = time_after(timeout), asked = 0;
	struct owner previous = *owner;
	unsigned int flags = 0;
	int err;

	while (owner->token == token) {
		if (monotonic() >= end && flags)
			die(EXIT_NOT_HELD, "%s: its holder did not let go in time; try this on %s",
			    name, previous.node);
		if (monotonic() >= end) {
			flags = KLEASE_PETITION_OVERDUE;
			end = time_after(timeout > REQUEST_INTERVAL ? timeout : REQUEST_INTERVAL);
			asked = 0;
		}
		if (!asked || monotonic() >= asked + REQUEST_INTERVAL) {
			asked = monotonic();
			err = klease_petition(lease, name, target, token, flags);
			if (err && err != -ENOLCK)
				die_library(err, name);
		}
		usleep(POLL_US / 5);
		owner->token = 0;
		klease_get_leases(conn, name, take_owner, owner);
	}
}

/* A non-voter gets no hints, so it cannot see the result of the request. */
static int request_unconfirmed(struct klease *lease, const char *name, const char *target)
{
	int tries, err;

	for (tries = 0; tries < BLIND_TRIES; tries++) {
		err = klease_petition(lease, name, target, 0, 0);
		if (err)
			die_library(err, name);
		usleep(POLL_US / 5);
	}
	say("%s: the holder was asked to hand over; only a voter can see the result", name);
	return 0;
}

static int is_supervised(const struct klease_msg *msg, void *unused)
{
	size_t len;
	const void *value = klease_msg_bytes(msg, KLEASE_A_HINT_VALUE, &len);

	return !!stop_time_in_value(value, len, NULL);
}

static int is_down(const struct klease_msg *msg, void *name)
{
	return node_is_named(msg, name) && !klease_msg_has(msg, KLEASE_A_UP);
}

/* A service must not be stopped for a node that will not take it. */
static void check_target(struct klease_conn *conn, const char *name, const char *target)
{
	bool own = klease_get_node(conn, node_is_named, (void *)target) > 0;
	uint64_t end = time_after(READY_TIMEOUT);
	const char *why = "";
	int status;

	if (klease_get_peers(conn, is_down, (void *)target) > 0)
		die(EXIT_NOT_HELD, "%s: %s is down, so the service stays where it is", name,
		    target);
	do
		status = own ? check_ready(name, &why) :
			       ask_node(target, ARGV("ready", name), ANSWER_TIMEOUT, (char **)&why);
	while (status == EX_TEMPFAIL && monotonic() < end && !usleep(10 * POLL_US));
	if (status == EXIT_NOT_FOUND)
		why = "it is a witness";
	if (status > 0)
		die(EXIT_NOT_HELD, "%s: %s cannot take the service, so it stays where it is: %s",
		    name, target, why);
}

static int handover(int argc, char **argv)
{
	static const struct option options[] = { WITH_VALUE("to", 'o'),
						 WITH_VALUE("wait", 'w'),
						 {} };
	uint64_t timeout = STOP_TIMEOUT;
	const char *name, *target = NULL;
	struct klease_conn *conn;
	struct owner owner = {};
	struct klease *lease;
	bool non_voter, timeout_set = false;
	uint64_t token;
	int c, err;

	while ((c = next_option(argc, argv, "w:", options)) != -1) {
		if (c == 'o')
			target = optarg;
		else
			timeout = duration_option("-w");
		timeout_set |= c == 'w';
	}
	name = operand(argc, argv, "the lease name");
	no_more_operands(argc, argv);
	check_lease_name(name);
	if (!target)
		die_usage("--to is missing");

	conn = connect_or_die();
	lease = open_or_die();
	non_voter = klease_get_node(conn, is_non_voter, &owner) > 0;
	klease_get_leases(conn, name, take_owner, &owner);
	token = owner.token;
	if (!strcasecmp(owner.node, target))
		return 0;

	if (non_voter ? json_object_size(survey_services(conn, name)) :
			klease_get_leases(conn, name, is_supervised, NULL) > 0) {
		check_target(conn, name, target);
		klease_get_leases(conn, name, take_owner, &owner);
		token = owner.token;
	}
	if (!timeout_set)
		klease_get_leases(conn, name, take_stop_time, &timeout);
	flush_detached(name, 0);
	err = klease_handover(lease, name, target, timeout);
	if (err == -EALREADY)
		return 0;
	if (err == -ENOLCK && non_voter)
		return request_unconfirmed(lease, name, target);
	if (err == -ENOLCK && token)
		request_handover(conn, lease, name, target, timeout, &owner);
	else if (err)
		die_library(err, name);
	else
		token = klease_last_token(lease);
	return non_voter ? 0 : await_target(conn, name, target, token, &owner);
}

const struct command cmd_handover = {
	.name = "handover",
	.arguments = "NAME --to NODE [-w T]",
	.summary = "Stop the work under a lease, and let another node have it first",
	.details =
		"  --to NODE     the target node, which has one TTL to take the lease\n"
		"  -w, --wait T  kill the work if it has not stopped by then; by default 30s,\n"
		"                but a service has its stop-timeout for each step\n"
		"\nThe target node should already be waiting for the lease. For a service, that is\n"
		"checked first, through klease-log. Run this on any node; on a node that does not\n"
		"hold the lease, run it as root.\n",
	.run = handover,
};
