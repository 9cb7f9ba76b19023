// SPDX-License-Identifier: GPL-2.0
#include <sys/stat.h>
#include <unistd.h>

#include "cli.h"

static int keygen(int argc, char **argv)
{
	struct stat out;

	no_options(argc, argv);
	no_more_operands(argc, argv);

	/* The shell made the file, most likely readable by all. */
	if (!fstat(STDOUT_FILENO, &out) && S_ISREG(out.st_mode) && !out.st_size &&
	    (out.st_mode & 077) && fchmod(STDOUT_FILENO, out.st_mode & 0700))
		say("others can read the key file; chmod 600 it");
	if (klease_keygen(stdout))
		die(EX_OSERR, "%s", klease_error());
	return 0;
}

const struct command cmd_keygen = {
	.name = "keygen",
	.arguments = "",
	.summary = "Print a new cluster key",
	.details = "A new file that the output is redirected to gets mode 600.\n",
	.run = keygen,
};
