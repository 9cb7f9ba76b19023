// SPDX-License-Identifier: GPL-2.0
#include "cli.h"

static int down(int argc, char **argv)
{
	int err;

	no_options(argc, argv);
	no_more_operands(argc, argv);
	err = klease_node_stop(connect_or_die());
	if (err)
		die_library(err, NULL);
	return 0;
}

const struct command cmd_down = {
	.name = "down",
	.arguments = "",
	.summary = "Stop this node",
	.details = "Its leases are lost, commands under 'klease run' are killed, and other nodes\n"
		   "can take over when the terms run out. Release first for a quick handover.\n",
	.run = down,
};
