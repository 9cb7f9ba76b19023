// SPDX-License-Identifier: GPL-2.0
#include <limits.h>
#include <unistd.h>

#include "cli.h"
#include "missing.h"

static int take_path(const struct klease_msg *msg, void *path)
{
	snprintf(path, PATH_MAX, "%s",
		 klease_msg_string(msg, KLEASE_A_CONFIG_FILE) ?: KLEASE_CONFIG_FILE);
	return 0;
}

static int take_laggard(const struct klease_msg *msg, void *data)
{
	if (!klease_msg_has(msg, KLEASE_A_BEHIND))
		return 0;
	snprintf(data, sizeof(struct text), "%s", klease_msg_string(msg, KLEASE_A_NODE));
	return 1;
}

static __noreturn void die_waiting(struct klease_conn *conn, int status, const char *cause)
{
	char *kept = strdupa(cause);
	struct text laggard;

	if (klease_get_peers(conn, take_laggard, &laggard) > 0)
		die(status, "%s; %s is not yet on the new voters", kept, laggard.s);
	die(status, "%s; see 'klease status'", kept);
}

static void check_applied(int result)
{
	if (result == -ENETDOWN || result == -ENODEV)
		die_library(result, NULL);
	if (result < 0)
		die_config(result, klease_error());
}

/* By default, the file that the node last read. */
static struct klease_config *load(struct klease_conn *conn, const char *path)
{
	struct klease_config *config;
	char last[PATH_MAX];
	int err;

	err = klease_get_node(conn, take_path, last);
	if (err)
		die_library(err, NULL);
	config = klease_config_load_partial(path ?: last);
	if (!config)
		die_config(-errno, klease_error());
	/* If this call fails, so does the reload. */
	klease_config_keep_keys(config);
	leave_directory(path ?: last, KLEASE_STATE_DIR);
	return config;
}

static int reload(int argc, char **argv)
{
	static const struct option options[] = {
		WITH_VALUE("config", 'c'),
		{ "wait", optional_argument, NULL, 'w' },
		{},
	};
	uint64_t timeout = 0, start = monotonic();
	struct klease_config *config;
	struct klease_conn *conn;
	const char *path = NULL, *service;
	bool wait = false;
	int c, change, status;
	json_t *edits;

	while ((c = next_option(argc, argv, "c:", options)) != -1) {
		if (c == 'c') {
			path = optarg;
		} else {
			wait = true;
			timeout = optarg ? duration_option("--wait") : KLEASE_WAIT_FOREVER;
		}
	}
	service = optind < argc ? argv[optind++] : NULL;
	no_more_operands(argc, argv);
	if (service && (path || wait))
		die_usage("the options are for klease.conf, and not for a service");
	if (service)
		return edits_apply(edits_check(service, NULL));

	conn = connect_or_die();
	config = load(conn, path);
	edits = edits_check(NULL, config);
	change = klease_node_reload(conn, config);
	if (change == -EBUSY)
		die_waiting(conn, EX_CONFIG, klease_error());
	check_applied(change);
	follow_up(conn, config);
	status = edits_apply(edits);
	if (change && !wait)
		puts(explain_change(change));

	for (; change && wait; change = klease_node_settle(conn)) {
		if (change < 0)
			die_library(change, NULL);
		if (monotonic() - start >= timeout)
			die_waiting(conn, EX_UNAVAILABLE, explain_change(change));
		usleep(POLL_US);
	}
	klease_config_free(config);
	klease_disconnect(conn);
	return status;
}

const struct command cmd_reload = {
	.name = "reload",
	.arguments = "[-c FILE] [--wait[=T]] | SERVICE",
	.summary = "Apply edited configuration, key and service files, losing no lease",
	.details =
		"  -c, --config FILE  default: the one that the node last read\n"
		"  --wait[=T]         return when a change of voters is complete\n"
		"\nRun it on every node, in any order. It changes keys, addresses, non-voters,\n"
		"and voters. An unsafe change is refused, with the reason. In a service, it\n"
		"restarts only the steps that it must. With SERVICE, it applies only that file.\n",
	.run = reload,
};

static int show_membership(const struct klease_msg *msg, void *unused)
{
	printf("the voters are now %s (membership %" PRIu64 "), after a quarantine of %s\n",
	       klease_msg_string(msg, KLEASE_A_AGREED), klease_msg_uint(msg, KLEASE_A_MEMBERSHIP),
	       format_duration(klease_msg_uint(msg, KLEASE_A_QUARANTINE)).s);
	return 0;
}

static int recover(int argc, char **argv)
{
	static const struct option options[] = { WITH_VALUE("config", 'c'),
						 WITH_VALUE("lost", 'l'),
						 {} };
	struct klease_config *config;
	struct klease_conn *conn;
	const char *path = NULL, *lost = "";
	int c;

	while ((c = next_option(argc, argv, "c:", options)) != -1) {
		if (c == 'c')
			path = optarg;
		else
			lost = optarg;
	}
	no_more_operands(argc, argv);

	conn = connect_or_die();
	config = load(conn, path);
	check_applied(klease_config_set_lost(config, lost));
	check_applied(klease_node_recover(conn, config));
	follow_up(conn, config);
	check_applied(klease_get_node(conn, show_membership, NULL));
	klease_config_free(config);
	klease_disconnect(conn);
	return 0;
}

const struct command cmd_recover = {
	.name = "recover",
	.arguments = "--lost NODE[,NODE...] [-c FILE]",
	.summary = "Continue with the surviving nodes, after a majority of the voters is destroyed",
	.details =
		"  --lost NODES       every voter that is silent; each must be gone for good\n"
		"  -c, --config FILE  default: the one that the node last read\n"
		"\nTake the lost voters out of the file, run this on one survivor, and reload the\n"
		"others. If the lost voters are only cut off, a lease can then have two owners.\n",
	.run = recover,
};
