// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: filer DIRECTORY
 *
 * Makes files through the page cache, each full of its own name, until a write
 * fails. It syncs every third, and prints the names of those. It ignores SIGTERM.
 */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define FILES 3000
#define LINES 200
#define PAUSE_US 20000

int main(int argc, char **argv)
{
	int dir = argc == 2 && !chdir(argv[1]) ? open(".", O_RDONLY) : -1, i, line;

	signal(SIGTERM, SIG_IGN);
	for (i = 0; dir >= 0 && i < FILES; i++, usleep(PAUSE_US)) {
		char name[64];
		FILE *file;

		snprintf(name, sizeof(name), "%s-%d", getenv("KLEASE_TOKEN"), i);
		file = fopen(name, "w");
		if (!file)
			break;
		for (line = 0; line < LINES; line++)
			fprintf(file, "%s\n", name);
		if (fflush(file) || (i % 3 == 0 && (fsync(fileno(file)) || fsync(dir))))
			break;
		if (i % 3 == 0)
			dprintf(STDOUT_FILENO, "%s\n", name);
		fclose(file);
	}
	return i < FILES;
}
