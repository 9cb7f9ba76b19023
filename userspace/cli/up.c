// SPDX-License-Identifier: GPL-2.0
#include <unistd.h>

#include "cli.h"
#include "missing.h"

enum readiness {
	NOT_READY,
	READY,
	CLASH
};

struct progress {
	char node[KLEASE_NODE_NAME_MAX + 1];
	unsigned int faults_told;
};

static int check_node(const struct klease_msg *msg, void *data)
{
	struct progress *progress = data;

	snprintf(progress->node, sizeof(progress->node), "%s",
		 klease_msg_string(msg, KLEASE_A_NODE));
	if (klease_msg_uint(msg, KLEASE_A_QUORUM))
		return klease_msg_uint(msg, KLEASE_A_QUARANTINE) ? NOT_READY : READY;
	return klease_msg_uint(msg, KLEASE_A_FAULT) == KLEASE_FAULT_CLASH ? CLASH : NOT_READY;
}

static int check_peer(const struct klease_msg *msg, void *data)
{
	unsigned int fault = klease_msg_uint(msg, KLEASE_A_FAULT), bit = 1U << (fault % 32);
	struct progress *progress = data;

	if (fault && !(progress->faults_told & bit))
		say("%s: %s", klease_msg_string(msg, KLEASE_A_NODE), explain_fault(fault));
	progress->faults_told |= bit;
	return 0;
}

static int warn_of_other_voters(const struct klease_msg *msg, void *unused)
{
	if (klease_msg_uint(msg, KLEASE_A_AWAITS) == KLEASE_AWAITS_AGREEMENT)
		say("%s", explain_awaits(msg));
	return 0;
}

static void await_ready(struct klease_conn *conn, uint64_t timeout)
{
	struct progress progress = {};
	uint64_t start = monotonic();
	int state;

	while ((state = klease_get_node(conn, check_node, &progress)) == NOT_READY) {
		klease_get_peers(conn, check_peer, &progress);
		if (monotonic() - start >= timeout)
			die(EX_UNAVAILABLE, "the node runs but is not ready; see 'klease status'");
		usleep(POLL_US);
	}
	if (state < 0)
		die_library(state, NULL);
	if (state == CLASH) {
		klease_node_stop(conn);
		die(EX_CONFIG, "%s: %s", progress.node, explain_fault(KLEASE_FAULT_CLASH));
	}
}

static int start_later(struct klease_config *config)
{
	int err;

	say("warning: %s; the node starts when it can", klease_error());
	err = klease_node_start_later(config);
	if (err)
		die_library(err, NULL);
	look_in_background(config, -EADDRNOTAVAIL);
	return 0;
}

static int up(int argc, char **argv)
{
	static const struct option options[] = {
		{ "config", required_argument, NULL, 'c' },
		{ "node", required_argument, NULL, 'N' },
		{ "state-dir", required_argument, NULL, 'd' },
		{ "wait", optional_argument, NULL, 'w' },
		{ "retry", no_argument, NULL, 'r' },
		{ "former-max-ttl", required_argument, NULL, 'f' },
		{},
	};
	const char *path = KLEASE_CONFIG_FILE, *node = NULL, *dir = KLEASE_STATE_DIR;
	uint64_t timeout = 0, former_max_ttl = 0;
	struct klease_config *config;
	struct klease_conn *conn;
	bool wait = false, retry = false;
	int c, err;

	while ((c = next_option(argc, argv, "c:", options)) != -1) {
		switch (c) {
		case 'c':
			path = optarg;
			break;
		case 'N':
			node = optarg;
			break;
		case 'd':
			dir = optarg;
			break;
		case 'w':
			wait = true;
			timeout = optarg ? duration_option("--wait") : KLEASE_WAIT_FOREVER;
			break;
		case 'r':
			retry = true;
			break;
		case 'f':
			former_max_ttl = duration_option("--former-max-ttl");
			break;
		}
	}
	no_more_operands(argc, argv);
	if (wait && retry)
		die_usage("--retry returns at once, so it cannot be combined with --wait");

	config = klease_config_load_partial(path);
	if (!config)
		die_config(-errno, klease_error());
	err = klease_config_set_state_dir(config, dir);
	if (!err && node)
		err = klease_config_set_node(config, node);
	if (!err && former_max_ttl)
		err = klease_config_set_former_max_ttl(config, former_max_ttl);
	if (err)
		die_config(err, klease_error());

	leave_directory(path, dir);
	conn = connect_or_die();
	/* If this call fails, so does the start, which reports the most relevant error. */
	klease_config_keep_keys(config);
	err = klease_node_start(conn, config);
	if (err == -EADDRNOTAVAIL && retry)
		return start_later(config);
	if (err)
		die_config(err, klease_error());
	follow_up(conn, config);
	klease_get_node(conn, warn_of_other_voters, NULL);
	if (wait)
		await_ready(conn, timeout);
	klease_disconnect(conn);
	klease_config_free(config);
	return 0;
}

const struct command cmd_up = {
	.name = "up",
	.arguments = "[-c FILE] [--node N] [--state-dir D] [--wait[=T] | --retry]",
	.summary = "Start this node",
	.details =
		"  -c, --config FILE   default " KLEASE_CONFIG_FILE "\n"
		"  --node N            which of [nodes] this is (default: the host name)\n"
		"  --state-dir D       default " KLEASE_STATE_DIR "\n"
		"  --wait[=T]          return when the node is out of quarantine and sees a quorum\n"
		"  --retry             if the machine has no address of this node yet, succeed,\n"
		"                      and start it in the background when it has one\n"
		"  --former-max-ttl T  if the state file is corrupt or lost: the highest\n"
		"                      max-ttl that this node has run with\n",
	.run = up,
};
