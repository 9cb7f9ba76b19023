// SPDX-License-Identifier: GPL-2.0
/* A service whose one step is 'unit = SERVICE restart=yes', and the condition that such units get. */
#include "cli.h"
#include "service/unit.h"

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
	bool on_loss_set = false;
	int c, status;

	while ((c = next_option(argc, argv, "", options)) != -1) {
		request_option(&request, c);
		on_loss_set |= c == 'L';
		request.name = c == 'l' ? optarg : request.name;
	}
	name = operand(argc, argv, "the service");
	no_more_operands(argc, argv);
	dot = strrchr(name, '.');
	name = dot && !strcmp(dot, UNIT_SUFFIX) ? strndupa(name, dot - name) : name;
	service_init(&service, request.name ?: name);
	step = unit_add(&service, name, true);
	if (!step || !has_suffix(step->subject, UNIT_SUFFIX))
		die_usage("the argument is not the name of a systemd service");
	check_lease_name(service.name);
	service.ttl = request.ttl;
	service.value = request.value;
	if (on_loss_set)
		service_set_on_loss(&service, request.on_loss);
	/* The unit has timeouts of its own. */
	service.start_timeout = NEVER;
	service.stop_timeout = NEVER;

	klease_close(open_or_die());
	status = step_inspect(step) ?: step_refuse_unfenced(step, step_unfenced(step));
	if (status)
		die(status == EX_OSERR ? status : EX_CONFIG, "%s: %s", step->subject, step->why);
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
	static const struct option options[] = { WITHOUT_VALUE("await-stop", 's'), {} };
	bool stopping = false;
	const char *name;

	while (next_option(argc, argv, "", options) != -1)
		stopping = true;
	name = operand(argc, argv, "the unit");
	no_more_operands(argc, argv);
	if (!stopping)
		return admission_ask(name);
	admission_await_stop(name);
	return 0;
}

const struct command cmd_admit = {
	.name = "admit",
	.arguments = "[--await-stop] UNIT",
	.summary = "Ask the supervisor of a systemd unit whether the unit may start",
	.details =
		"  --await-stop  at a shutdown, wait until the supervisor is ready to stop the unit\n"
		"\nOnly systemd runs this.\n",
	.run = admit,
};
