// SPDX-License-Identifier: GPL-2.0
#include "cli.h"

static int config(int argc, char **argv)
{
	static const struct option options[] = { { "config", required_argument, NULL, 'c' }, {} };
	const char *path = KLEASE_CONFIG_FILE;
	struct klease_config *loaded;

	while (next_option(argc, argv, "c:", options) != -1)
		path = optarg;
	no_more_operands(argc, argv);

	loaded = klease_config_load(path);
	if (!loaded)
		die_config(-errno);
	if (klease_config_print(loaded, stdout))
		die(EX_OSERR, "%s", klease_error());
	klease_config_free(loaded);
	return 0;
}

const struct command cmd_config = {
	.name = "config",
	.arguments = "[-c FILE]",
	.summary = "Check a configuration file and print it as it is understood",
	.details = "  -c, --config FILE  default " KLEASE_CONFIG_FILE "\n",
	.run = config,
};
