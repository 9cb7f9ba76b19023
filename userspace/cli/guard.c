// SPDX-License-Identifier: GPL-2.0
#include <unistd.h>

#include "cli.h"
#include "guard/guard.h"

#define TIMEOUT_MAX (600 * NSEC_PER_SEC)

static int timeout_option(void)
{
	uint64_t timeout = duration_option("--timeout");

	if (!timeout || timeout > TIMEOUT_MAX || timeout % NSEC_PER_SEC)
		die_usage("--timeout takes whole seconds, from 1s to 10min");
	return timeout / NSEC_PER_SEC;
}

static int start_guard(int argc, char **argv)
{
	static const struct option options[] = {
		WITH_VALUE("device", 'd'), WITH_VALUE("timeout", 'T'), WITH_VALUE("tolerance", 'o'),
		WITH_VALUE("stages", 's'), WITHOUT_VALUE("test", 'x'), WITH_VALUE("ttl", 't'),
		WITH_VALUE("enter", 'e'),  WITH_VALUE("leave", 'l'),   {},
	};
	struct guard_options chosen = { .tolerance = NEVER };
	struct request request = REQUEST_INIT;
	int (*run)(const struct guard_options *options) = guard_run;
	int (*dependant)(const char *name) = NULL;
	const char *name = NULL;
	int c, count = 0;

	for (; (c = next_option(argc, argv, "", options)) != -1; count++) {
		if (c == 'd') {
			chosen.device = optarg;
		} else if (c == 'T') {
			chosen.timeout = timeout_option();
		} else if (c == 'o') {
			chosen.tolerance = duration_option("--tolerance");
		} else if (c == 's') {
			if (strcmp(optarg, "1") && strcmp(optarg, "2"))
				die_usage("--stages is 1 or 2");
			chosen.stages = *optarg - '0';
		} else if (c == 'x') {
			run = guard_test;
		} else if (c == 't') {
			request_option(&request, c);
		} else {
			dependant = c == 'e' ? dependant_enter : dependant_leave;
			name = optarg;
		}
	}
	no_more_operands(argc, argv);
	chosen.ttl = request.ttl;
	if (chosen.tolerance != NEVER && chosen.tolerance > TIMEOUT_MAX)
		die_usage("--tolerance is 10min at most");
	if (dependant && count > 1)
		die_usage("--enter and --leave cannot be combined with other options");
	if (dependant && service_name_problem(name))
		die_usage("%s", service_name_problem(name));
	if (geteuid())
		die(EX_NOPERM, "the guard can reset the machine; run it as root");
	return dependant ? dependant(name) : run(&chosen);
}

const struct command cmd_guard = {
	.name = "guard",
	.arguments =
		"[--device DEV] [--timeout T] [--stages N] [--tolerance T] [--ttl T] [--test]\n"
		"       klease guard --enter|--leave NAME",
	.summary = "Have a watchdog reset this machine before its lease can pass on",
	.details =
		"  --device DEV   a path, or softdog (default: the first free hardware watchdog)\n"
		"  --timeout T    the watchdog's timeout (default 5s)\n"
		"  --stages N     1 or 2: timeouts until the reset (default 2; 1 for known devices)\n"
		"  --tolerance T  how late the reset can be (default: a tenth, plus 600ms)\n"
		"  --ttl T        the TTL of the lease node:NODE (default: the shortest safe one)\n"
		"  --test         let the watchdog reset the machine; after the boot, show the delay\n"
		"  --enter NAME   fail unless the guard runs, and keep it running until --leave\n"
		"\nSIGTERM stops the guard cleanly. Any other exit resets the machine, and so does\n"
		"the loss of the quorum. klease-guard.service runs this.\n",
	.run = start_guard,
};
