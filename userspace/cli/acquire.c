// SPDX-License-Identifier: GPL-2.0
#include <signal.h>

#include "cli.h"

static int acquire(int argc, char **argv)
{
	static const struct option options[] = { REQUEST_OPTIONS, {} };
	struct request request = REQUEST_INIT;
	struct klease *lease;
	uint64_t token;
	int c;

	while ((c = next_option(argc, argv, REQUEST_LETTERS, options)) != -1)
		request_option(&request, c);
	request.name = operand(argc, argv, "the lease name");
	no_more_operands(argc, argv);
	if (request.on_loss == KLEASE_POLICY_KILL)
		die_usage("--on-loss kill needs a process to kill; use 'klease run'");

	lease = request_acquire(&request);
	token = klease_last_token(lease);
	if (klease_detach(lease))
		die(EXIT_LOST, "%s: the lease was lost at once; try a longer --ttl", request.name);

	/* A failure must not leave a lease behind. */
	signal(SIGPIPE, SIG_IGN);
	if (printf("%" PRIu64 "\n", token) < 0 || fflush(stdout)) {
		int cause = errno;

		klease_release_name(lease, request.name, token);
		die(EX_OSERR, "cannot write the token: %s", strerror(cause));
	}
	klease_close(lease);
	return 0;
}

const struct command cmd_acquire = {
	.name = "acquire",
	.arguments = "NAME [--ttl T] [-n] [-w T] [--value V] [--on-loss P]",
	.summary = "Have the kernel hold a lease, and print its fencing token",
	.details = REQUEST_HELP "\nThe lease is renewed until 'klease release'. A loss is final.\n",
	.run = acquire,
};
