// SPDX-License-Identifier: GPL-2.0
#include "cli.h"
#include "common/key-file.h"

/* Whoever may not read the key can still check the rest. */
static void check_key(const struct klease_config *loaded)
{
	unsigned char keys[KLEASE_KEYS_MAX][KLEASE_KEY_LEN];
	int err = klease_config_read_keys(loaded, keys);

	explicit_bzero(keys, sizeof(keys));
	if (err == -EACCES)
		say("warning: the key is not checked: %s", klease_error());
	else if (err < 0)
		die_config(err);
	warn_of_open_key(klease_config_key_file(loaded));
}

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
	check_key(loaded);
	if (klease_config_print(loaded, stdout))
		die(EX_OSERR, "%s", klease_error());
	klease_config_free(loaded);
	return 0;
}

const struct command cmd_config = {
	.name = "config",
	.arguments = "[-c FILE]",
	.summary = "Check a configuration file and its key, and print it as it is understood",
	.details = "  -c, --config FILE  default " KLEASE_CONFIG_FILE "\n",
	.run = config,
};
