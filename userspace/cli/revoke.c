// SPDX-License-Identifier: GPL-2.0
#include "cli.h"
#include "guard/guard.h"

static int revoke_lease(int argc, char **argv)
{
	static const struct option options[] = { WITH_VALUE("wait", 'w'), {} };
	uint64_t timeout = NEVER;
	struct klease *lease;
	const char *name;
	struct node node;
	int err;

	while (next_option(argc, argv, "w:", options) != -1)
		timeout = duration_option("-w");
	name = operand(argc, argv, "the lease name");
	no_more_operands(argc, argv);
	check_lease_name(name);

	err = node_get(connect_or_die(), &node);
	if (err)
		die_library(err, NULL);
	lease = open_or_die();
	err = klease_revoke(lease, name, timeout == NEVER ? revocation_timeout(&node) : timeout);
	if (err)
		die_library(err, name);
	if (!klease_last_token(lease))
		say("%s: nobody was holding the lease", name);
	return 0;
}

const struct command cmd_revoke = {
	.name = "revoke",
	.arguments = "NAME [-w T]",
	.summary = "End the present tenure of a lease, without the help of its holder",
	.details =
		"  -w, --wait T  wait no longer than T (default: 3 times max-ttl, plus 10s)\n"
		"\nRun it on any node, as root. The voters stop renewing the tenure, and exit\n"
		"status 0 means that the tenure is over. The holder may ask for the lease again.\n",
	.run = revoke_lease,
};
