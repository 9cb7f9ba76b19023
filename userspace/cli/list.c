// SPDX-License-Identifier: GPL-2.0
#include "cli.h"

static int show_text(const struct klease_msg *msg, void *unused)
{
	print_lease(msg);
	return 0;
}

static int show_json(const struct klease_msg *msg, void *data)
{
	size_t *count = data;

	fputs((*count)++ ? ",\n" : "[", stdout);
	json_print(json_lease(msg), "");
	return 0;
}

static int list(int argc, char **argv)
{
	bool json = json_option(argc, argv);
	size_t count = 0;
	int err;

	no_more_operands(argc, argv);
	err = klease_get_leases(connect_or_die(), NULL, json ? show_json : show_text, &count);
	if (err)
		die_library(err, NULL);
	if (json)
		puts(count ? "]" : "[]");
	return 0;
}

const struct command cmd_list = {
	.name = "list",
	.arguments = "[--json]",
	.summary = "List the leases that this node holds, awaits or has heard of",
	.details = "What it shows of other nodes is a hint, and may be out of date.\n",
	.run = list,
};
