// SPDX-License-Identifier: GPL-2.0
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli.h"

/* The shell has opened the file for writing only. */
#define OUTPUT "/proc/self/fd/1"

/* Returns false if in doubt, because an empty line does no harm. */
static bool output_ends_a_line(off_t size)
{
	int fd = open(OUTPUT, O_RDONLY | O_CLOEXEC);
	char last;
	bool ends;

	if (fd < 0)
		return false;
	ends = pread(fd, &last, 1, size - 1) == 1 && last == '\n';
	close(fd);
	return ends;
}

static void prepare_file(const struct stat *out)
{
	/* The shell has just created the file, most likely readable by all. */
	if (!out->st_size && (out->st_mode & 077))
		fchmod(STDOUT_FILENO, out->st_mode & 0700);
	if (out->st_size && (out->st_mode & 066))
		die(EX_CONFIG, "the output has mode %03o, which is open to others; chmod 600 it",
		    out->st_mode & 0777);
	if (out->st_size && !output_ends_a_line(out->st_size))
		putchar('\n');
}

static int keygen(int argc, char **argv)
{
	struct stat out;

	no_options(argc, argv);
	no_more_operands(argc, argv);

	if (!fstat(STDOUT_FILENO, &out) && S_ISREG(out.st_mode))
		prepare_file(&out);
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
