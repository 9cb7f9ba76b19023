// SPDX-License-Identifier: GPL-2.0
#include "cli.h"

static int take_deadline(const struct klease_msg *msg, void *data)
{
	unsigned int state = klease_msg_uint(msg, KLEASE_A_STATE);

	if (state == KLEASE_STATE_HELD || state == KLEASE_STATE_OVERDUE)
		*(uint64_t *)data = klease_msg_uint(msg, KLEASE_A_DEADLINE);
	return 0;
}

static int check(int argc, char **argv)
{
	uint64_t deadline = 0;
	const char *name;
	int err;

	no_options(argc, argv);
	name = operand(argc, argv, "the lease name");
	no_more_operands(argc, argv);

	err = klease_get_leases(connect_or_die(), name, take_deadline, &deadline);
	if (err)
		die_library(err, name);
	return monotonic() < deadline ? 0 : EXIT_NOT_HELD;
}

const struct command cmd_check = {
	.name = "check",
	.arguments = "NAME",
	.summary = "Exit with 0 only if this node holds a lease now",
	.details = "It prints nothing. The answer can be out of date by the time it is used.\n",
	.run = check,
};
