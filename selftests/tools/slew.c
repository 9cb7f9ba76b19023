// SPDX-License-Identifier: GPL-2.0
/* Usage: slew PERCENT. Sets the rate of the clock as an NTP daemon can. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/timex.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	struct timex timex = { .modes = ADJ_TICK };

	if (argc != 2 || access("/run/klease/agent", F_OK)) {
		fputs("usage, in a test guest only: slew PERCENT\n", stderr);
		return 2;
	}
	timex.tick = 100 * (100 + strtol(argv[1], NULL, 10));
	if (adjtimex(&timex) >= 0)
		return 0;
	perror("adjtimex");
	return 1;
}
