// SPDX-License-Identifier: GPL-2.0
#include "cli.h"

static void print_node_address(const char *label, const struct klease_msg *msg)
{
	unsigned int role = klease_msg_uint(msg, KLEASE_A_ROLE);
	bool first = klease_msg_has(msg, KLEASE_A_ADDRESS);
	bool second = klease_msg_has(msg, KLEASE_A_SECOND_ADDRESS);

	printf("%-10s%s", label, klease_msg_string(msg, KLEASE_A_NODE));
	if (role != KLEASE_ROLE_VOTER)
		printf(" (%s)", klease_role_name(role));
	if (first)
		printf(" at %s", format_endpoint(msg, KLEASE_A_ADDRESS).s);
	if (second)
		printf(" %s %s", first ? "and" : "at",
		       format_endpoint(msg, KLEASE_A_SECOND_ADDRESS).s);
	if (!first)
		fputs(second ? " (its first address is missing)" : " (its address is missing)",
		      stdout);
}

static int show_node(const struct klease_msg *msg, void *unused)
{
	uint64_t quarantine = klease_msg_uint(msg, KLEASE_A_QUARANTINE);
	unsigned int voters = klease_msg_uint(msg, KLEASE_A_VOTERS);
	unsigned int fault = klease_msg_uint(msg, KLEASE_A_FAULT);
	unsigned int change = klease_msg_uint(msg, KLEASE_A_CHANGE);
	unsigned int awaits = klease_msg_uint(msg, KLEASE_A_AWAITS);
	int store_error = klease_msg_uint(msg, KLEASE_A_STORE_ERROR);
	const char *awaited = klease_msg_string(msg, KLEASE_A_AWAITED) ?: "";
	bool quorum = klease_msg_uint(msg, KLEASE_A_QUORUM);

	print_node_address("node:", msg);
	printf(", in cluster %s\n", klease_msg_string(msg, KLEASE_A_CLUSTER));
	if (quarantine)
		printf("state:    in quarantine for another %s, as %s\n",
		       format_duration(quarantine).s,
		       explain_reason(klease_msg_uint(msg, KLEASE_A_REASON)));
	else
		printf("state:    %s\n", quorum ? "ready" : "cannot get leases: no quorum");
	if (fault)
		printf("fault:    %s\n", explain_fault(fault));
	if (store_error)
		printf("fault:    cannot store the membership: %s; repair the state directory\n",
		       strerror(store_error));
	if (klease_msg_uint(msg, KLEASE_A_MEMBERSHIP))
		printf("voters:   %s (membership %" PRIu64 ")\n",
		       klease_msg_string(msg, KLEASE_A_AGREED),
		       klease_msg_uint(msg, KLEASE_A_MEMBERSHIP));
	if (awaits)
		printf("waiting:  %s\n", explain_awaits(msg));
	if (*awaited)
		printf("awaited:  %s%s\n", awaited,
		       strchr(awaited, '?') ?
			       " (each '?' is a node that klease.conf lacks; list it under [non-voters])" :
			       "");
	if (change)
		printf("change:   %s\n", explain_change(change));
	if (klease_msg_uint(msg, KLEASE_A_KEYS) > 1)
		puts("keys:     two; remove the older once every node has both");
	if (klease_msg_uint(msg, KLEASE_A_WATCHDOG_TTL))
		printf("watchdog: armed, for leases with a TTL of %s or more\n",
		       format_duration(klease_msg_uint(msg, KLEASE_A_WATCHDOG_TTL)).s);
	printf("quorum:   %s, %" PRIu64 " of %u voters up, %u needed\n", quorum ? "yes" : "no",
	       klease_msg_uint(msg, KLEASE_A_VOTERS_UP), voters, voters / 2 + 1);
	printf("settings: max-ttl %s, drift-ppm %" PRIu64 ", fast-path %s, generation %" PRIu64
	       "\n",
	       format_duration(klease_msg_uint(msg, KLEASE_A_MAX_TTL)).s,
	       klease_msg_uint(msg, KLEASE_A_DRIFT_PPM),
	       klease_msg_has(msg, KLEASE_A_NO_FAST_PATH) ? "no" : "yes",
	       klease_msg_uint(msg, KLEASE_A_GENERATION));
	printf("dropped:  %" PRIu64 " malformed, %" PRIu64 " unauthenticated, %" PRIu64
	       " replayed, %" PRIu64 " foreign\n",
	       klease_msg_uint(msg, KLEASE_A_DROP_MALFORMED),
	       klease_msg_uint(msg, KLEASE_A_DROP_AUTH), klease_msg_uint(msg, KLEASE_A_DROP_REPLAY),
	       klease_msg_uint(msg, KLEASE_A_DROP_FOREIGN) +
		       klease_msg_uint(msg, KLEASE_A_DROP_CLASH));
	return 0;
}

static int show_peer(const struct klease_msg *msg, void *unused)
{
	unsigned int fault = klease_msg_uint(msg, KLEASE_A_FAULT);
	uint64_t silence = klease_msg_uint(msg, KLEASE_A_SILENCE);

	print_node_address("peer:", msg);
	fputs(", ", stdout);
	if (klease_msg_has(msg, KLEASE_A_UP)) {
		bool as_it_should = klease_msg_has(msg, KLEASE_A_VOTING) ||
				    klease_msg_uint(msg, KLEASE_A_ROLE) == KLEASE_ROLE_NON_VOTER;
		unsigned int paths = klease_msg_uint(msg, KLEASE_A_PATHS_UP);

		fputs(as_it_should ? "up" : "up but not voting", stdout);
		if (paths == 1 || paths == 2)
			printf(", silent on its %s address", paths == 1 ? "second" : "first");
		if (klease_msg_has(msg, KLEASE_A_BEHIND))
			fputs(", not yet on the new voters", stdout);
		if (klease_msg_has(msg, KLEASE_A_RTT))
			printf(", answers in %s",
			       format_duration(klease_msg_uint(msg, KLEASE_A_RTT)).s);
	} else if (!klease_msg_has(msg, KLEASE_A_SILENCE)) {
		fputs(fault ? "down" : "down, never heard", stdout);
	} else {
		printf("down, last heard %s ago", format_duration(silence).s);
	}
	if (fault)
		printf(": %s", explain_fault(fault));
	putchar('\n');
	return 0;
}

static int take_node(const struct klease_msg *msg, void *data)
{
	json_t **node = data;

	*node = json_node(msg);
	json_object_set_new(*node, "peers", json_array());
	return 0;
}

static int take_peer(const struct klease_msg *msg, void *data)
{
	json_t **node = data;

	json_array_append_new(json_object_get(*node, "peers"), json_peer(msg));
	return 0;
}

static int status(int argc, char **argv)
{
	bool json = json_option(argc, argv);
	struct klease_conn *conn;
	json_t *node = NULL;
	int err;

	no_more_operands(argc, argv);
	conn = connect_or_die();
	err = klease_get_node(conn, json ? take_node : show_node, &node);
	if (!err)
		err = klease_get_peers(conn, json ? take_peer : show_peer, &node);
	if (err)
		die_library(err, NULL);
	if (json)
		json_print(node, "\n");
	klease_disconnect(conn);
	return 0;
}

const struct command cmd_status = {
	.name = "status",
	.arguments = "[--json]",
	.summary = "Show this node, its peers and whether there is a quorum",
	.details = "It exits with 0 whenever the node is running, with or without a quorum.\n",
	.run = status,
};
