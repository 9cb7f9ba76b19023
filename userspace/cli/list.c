// SPDX-License-Identifier: GPL-2.0
#include "cli.h"

int listing_add(const struct klease_msg *msg, void *data)
{
	struct listing *listing = data;

	if (listing->to_json) {
		fputs(listing->count ? ",\n" : "[", stdout);
		json_print(listing->to_json(msg), "");
	} else {
		listing->print(msg);
	}
	listing->count++;
	return 0;
}

int listing_end(const struct listing *listing, int err)
{
	if (err)
		die_library(err, NULL);
	if (listing->to_json)
		puts(listing->count ? "]" : "[]");
	return 0;
}

static int list(int argc, char **argv)
{
	struct listing listing = { json_option(argc, argv) ? json_lease : NULL, print_lease, 0 };

	no_more_operands(argc, argv);
	return listing_end(&listing,
			   klease_get_leases(connect_or_die(), NULL, listing_add, &listing));
}

const struct command cmd_list = {
	.name = "list",
	.arguments = "[--json]",
	.summary = "List the leases that this node holds, awaits or has heard of",
	.details = "Information about other nodes is a hint, and may be out of date.\n",
	.run = list,
};
