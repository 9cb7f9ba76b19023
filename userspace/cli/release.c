// SPDX-License-Identifier: GPL-2.0
#include "cli.h"

static int release(int argc, char **argv)
{
	const char *name;
	int err;

	no_options(argc, argv);
	name = operand(argc, argv, "the lease name");
	no_more_operands(argc, argv);

	flush_detached(name, 0);
	err = klease_release_name(open_or_die(), name, 0);
	if (err)
		die_library(err, name);
	return 0;
}

const struct command cmd_release = {
	.name = "release",
	.arguments = "NAME",
	.summary = "Release a lease that 'klease acquire' took on this node",
	.details = "Only root, or the user who acquired the lease, can release it.\n",
	.run = release,
};
