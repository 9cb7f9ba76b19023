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
		die_config(err, klease_error());
	warn_of_open_key(klease_config_key_file(loaded));
}

static void load_service(const char *name, const char *path, const struct klease_config *cluster,
			 struct service *service)
{
	if (service_name_problem(name))
		die(EX_CONFIG, "%s: %s", path, service_name_problem(name));
	service_init(service, name);
	service_load(service, path, cluster);
}

static void check_service(const char *name, const char *path, void *cluster)
{
	struct service service;

	load_service(name, path, cluster, &service);
}

/* As comments, so that the whole output is still a klease.conf. */
static void print_service(const char *name, const char *path, void *cluster)
{
	struct service service;

	load_service(name, path, cluster, &service);
	printf("\n# The service %s:\n", name);
	service_print(&service, "# ");
}

static int config(int argc, char **argv)
{
	static const struct option options[] = { { "config", required_argument, NULL, 'c' }, {} };
	const char *path = KLEASE_CONFIG_FILE;
	struct klease_config *loaded;
	struct service service;

	while (next_option(argc, argv, "c:", options) != -1)
		path = optarg;
	no_more_operands(argc, argv);

	if (file_starts_with(path, "service", "steps")) {
		load_service("any", path, NULL, &service);
		service_print(&service, "");
		return 0;
	}

	loaded = klease_config_load(path);
	if (!loaded)
		die_config(-errno, klease_error());
	check_key(loaded);
	each_service_file(services_beside(path), check_service, loaded);
	if (klease_config_print(loaded, stdout))
		die(EX_OSERR, "%s", klease_error());
	each_service_file(services_beside(path), print_service, loaded);
	klease_config_free(loaded);
	return 0;
}

const struct command cmd_config = {
	.name = "config",
	.arguments = "[-c FILE]",
	.summary = "Check the configuration, its key and its services, and print them",
	.details = "  -c, --config FILE  default " KLEASE_CONFIG_FILE "; or one service file\n",
	.run = config,
};
