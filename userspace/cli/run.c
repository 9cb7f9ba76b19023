// SPDX-License-Identifier: GPL-2.0
#include "fence.h"

static int finish(struct klease *lease, const char *name, int status)
{
	int state = klease_update(lease);

	if (state == KLEASE_STATE_LOST) {
		say("%s: the lease was lost, as %s; see 'klease status'", name,
		    explain_reason(klease_last_reason(lease)));
		status = EXIT_LOST;
	} else if (klease_last_flags(lease) & KLEASE_STATUS_HANDOVER) {
		say("%s: the command was told to stop, to hand the lease over", name);
		status = EXIT_LOST;
	} else if (klease_last_flags(lease) & KLEASE_STATUS_SIGNALLED) {
		say("%s: the lease was about to be lost, so the command was told to stop; %s", name,
		    "see 'klease status'");
		status = EXIT_LOST;
	}
	klease_release(lease);
	klease_close(lease);
	return status;
}

static int run(int argc, char **argv)
{
	static const struct option options[] = { REQUEST_OPTIONS, RESOURCE_OPTIONS, {} };
	struct resources resources = {};
	struct request request = REQUEST_INIT;
	struct klease *lease;
	int c, status, cleanup;

	/* Options go before or after the name, and end at the command. */
	for (;;) {
		int first = optind;
		bool dashes;

		c = next_option(argc, argv, "+" REQUEST_LETTERS, options);
		if (c != -1) {
			request_option(&request, c);
			resources_option(&resources, c);
			continue;
		}
		if (request.name)
			break;
		dashes = optind > first;
		request.name = operand(argc, argv, "the lease name");
		/* "-- NAME [--] CMD", for a name that looks like an option */
		if (dashes) {
			optind += optind < argc && !strcmp(argv[optind], "--");
			break;
		}
	}
	if (optind >= argc)
		die_usage("the command is missing");
	resources_check(&resources, request.name);
	/* The command is always killed; this process is to survive and clean up. */
	if (request.on_loss == KLEASE_POLICY_KILL)
		request.on_loss = KLEASE_POLICY_NONE;

	lease = request_acquire(&request);
	bound_hold_signals();
	status = resources_set_up(&resources, request.name);
	if (!status)
		status = bound_run(lease, request.name, argv + optind);
	cleanup = resources_tear_down(&resources);
	if (!status)
		status = cleanup;
	return finish(lease, request.name, status);
}

const struct command cmd_run = {
	.name = "run",
	.arguments = "NAME [OPTIONS] -- CMD...",
	.summary = "Run a command while holding a lease",
	.details = REQUEST_HELP RESOURCE_HELP
	"\nCMD gets KLEASE_NAME and KLEASE_TOKEN. It and all its descendants get SIGTERM\n"
	"when a renewal is overdue, and SIGKILL before the lease can pass on. The lease\n"
	"is released when the last of them has exited. The exit status is that of CMD,\n"
	"or 75 if the lease was lost or they were told to stop.\n",
	.run = run,
};
