// SPDX-License-Identifier: GPL-2.0
#include <libgen.h>

#include "cli.h"

/* The services of a klease.conf are in a folder beside it. */
char *services_beside(const char *config)
{
	return compose("%s/services", dirname(strdupa(config)));
}

static int serve(int argc, char **argv)
{
	static const struct option options[] = { WITH_VALUE("config", 'c'),
						 WITHOUT_VALUE("units", 'u'),
						 {} };
	const char *path = NULL, *name, *refusal;
	struct service service;
	bool units = false;
	int c;

	while ((c = next_option(argc, argv, "c:", options)) != -1) {
		if (c == 'c')
			path = optarg;
		else
			units = true;
	}
	name = operand(argc, argv, "the service");
	no_more_operands(argc, argv);
	if (service_name_problem(name))
		die_usage("%s", service_name_problem(name));
	if (!path || file_starts_with(path, "cluster", "nodes"))
		path = compose("%s/%s.conf", services_beside(path ?: KLEASE_CONFIG_FILE), name);

	if (units)
		file_print_units(path);
	service_init(&service, name);
	service_load(&service, path, NULL);
	if (units)
		return 0;
	service_digest(&service);
	refusal = service_refusal(&service, folder_resources_beside(&service), false);
	if (refusal)
		die(EX_CONFIG, "%s", refusal);
	return service_serve(&service);
}

const struct command cmd_serve = {
	.name = "serve",
	.arguments = "NAME [-c FILE] [--units]",
	.summary = "Run a service whenever this node has its lease",
	.details =
		"  -c, --config FILE  default " SERVICE_DIR "/NAME.conf\n"
		"  --units            only print the systemd units among its steps\n"
		"\nIt waits until this node is fit and has the lease, starts the steps, watches\n"
		"them, stops them, and waits again. klease@NAME runs this.\n",
	.run = serve,
};
