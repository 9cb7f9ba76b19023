// SPDX-License-Identifier: GPL-2.0
#include "cli.h"

/* A user who cannot read the key can still check the rest of the configuration. */
static void check_key(const struct klease_config *loaded)
{
	unsigned char keys[KLEASE_KEYS_MAX][KLEASE_KEY_LEN];
	int err = klease_config_read_keys(loaded, keys);

	explicit_bzero(keys, sizeof(keys));
	if (err == -EACCES)
		say("warning: the key is not checked: %s", klease_error());
	else if (err < 0)
		die_config(err, klease_error());
}

struct folder {
	const struct klease_config *cluster;
	json_t *resources;
	FILE *printed;
};

static void check_service(struct service *service, json_t *resources)
{
	const char *refusal = service_refusal(service, resources, true);

	if (refusal)
		die(EX_CONFIG, "%s", refusal);
}

static void load_service(const char *name, const char *path, void *data)
{
	struct folder *folder = data;
	struct service service;

	if (service_name_problem(name))
		die(EX_CONFIG, "%s: %s", path, service_name_problem(name));
	service_init(&service, name);
	service_load(&service, path, folder->cluster);
	check_service(&service, folder->resources);
	/* As comments, so that the whole output is still a klease.conf. */
	fprintf(folder->printed, "\n# The service %s:\n", name);
	service_print(&service, folder->printed, "# ");
}

static void print_one_service(const char *path)
{
	char *name = compose("%s", basename(path));
	struct service service;

	*(strrchr(name, '.') ?: strchr(name, '\0')) = '\0';
	service_init(&service, name);
	service_load(&service, path, NULL);
	check_service(&service, folder_resources_beside(&service));
	service_print(&service, stdout, "");
}

/* Nothing is printed unless all is well. */
static void print_cluster(const char *path)
{
	struct klease_config *loaded = klease_config_load(path);
	struct folder folder = { .cluster = loaded };
	char *services;
	size_t size;

	if (!loaded)
		die_config(-errno, klease_error());
	check_key(loaded);
	folder.resources = folder_resources(services_beside(path));
	folder.printed = text_open(&services, &size);
	each_service_file(services_beside(path), load_service, &folder);
	fclose(folder.printed);
	if (klease_config_print(loaded, stdout))
		die(EX_OSERR, "%s", klease_error());
	fputs(services, stdout);
}

static int config(int argc, char **argv)
{
	static const struct option options[] = { { "config", required_argument, NULL, 'c' }, {} };
	const char *path = KLEASE_CONFIG_FILE;

	while (next_option(argc, argv, "c:", options) != -1)
		path = optarg;
	no_more_operands(argc, argv);

	if (file_starts_with(path, "service", "steps"))
		print_one_service(path);
	else
		print_cluster(path);
	return 0;
}

const struct command cmd_config = {
	.name = "config",
	.arguments = "[-c FILE]",
	.summary = "Check the configuration, its key and its services, and print them",
	.details = "  -c, --config FILE  default " KLEASE_CONFIG_FILE "; or one service file\n",
	.run = config,
};
