// SPDX-License-Identifier: GPL-2.0
/* A service whose one step is a systemd unit, and the condition that such units get. */
#include "cli.h"
#include "service/systemd.h"

static int unit(int argc, char **argv)
{
	static const struct option options[] = {
		WITH_VALUE("lease", 'l'),
		WITH_VALUE("ttl", 't'),
		WITH_VALUE("value", 'v'),
		WITH_VALUE("on-loss", 'L'),
		{},
	};
	struct request request = REQUEST_INIT;
	const char *name, *dot;
	struct service service;
	struct step *step;
	int c, status;

	while ((c = next_option(argc, argv, "", options)) != -1) {
		request_option(&request, c);
		request.name = c == 'l' ? optarg : request.name;
	}
	name = operand(argc, argv, "the service");
	no_more_operands(argc, argv);
	dot = strrchr(name, '.');
	name = dot && !strcmp(dot, UNIT_SUFFIX) ? strndupa(name, dot - name) : name;
	service_init(&service, request.name ?: name);
	step = unit_add(&service, name, true);
	if (!step)
		die_usage("that is not the name of a service");
	check_lease_name(service.name);
	service.ttl = request.ttl;
	service.value = request.value;
	service.on_loss = request.on_loss;
	/* The unit has timeouts of its own. */
	service.start_timeout = NEVER;
	service.stop_timeout = NEVER;

	klease_close(open_or_die());
	status = unit_inspect(step);
	if (status)
		die(status, "%s: %s", step->subject, step->why);
	return service_serve(&service);
}

const struct command cmd_unit = {
	.name = "unit",
	.arguments = "SERVICE [--lease NAME] [--ttl T] [--value V] [--on-loss P]",
	.summary = "Keep a systemd service running only while holding a lease",
	.details =
		"  --lease NAME    default: the name of the service\n"
		"\nThe other options are those of 'klease run'. After a loss, a handover or the\n"
		"end of the service, it waits for the lease again. klease-unit@SERVICE runs this.\n",
	.run = unit,
};

static int admit(int argc, char **argv)
{
	const char *name;

	no_options(argc, argv);
	name = operand(argc, argv, "the unit");
	no_more_operands(argc, argv);
	return admission_ask(name);
}

const struct command cmd_admit = {
	.name = "admit",
	.arguments = "UNIT",
	.summary = "Ask the supervisor of a systemd unit whether that may start",
	.details = "systemd runs this, as an ExecCondition= that the unit is given.\n",
	.run = admit,
};
