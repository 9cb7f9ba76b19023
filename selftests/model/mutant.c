// SPDX-License-Identifier: GPL-2.0
/*
 * $MUTANT is "SITE TABLE MICROSECONDS". Bit 0 of the table replaces false at that site,
 * and bit 1 replaces true. The program dies when it has used that much CPU time.
 *
 * Without it nothing is mutated, and the file $SEEN gets the values that each site took.
 */
#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>

#include "mutant.h"

unsigned int mutant_site = -1, mutant_table;
unsigned char mutant_seen[1 << 14];
unsigned long long mutant_kept;

static void write_seen(void)
{
	FILE *file = fopen(getenv("SEEN"), "w");

	if (!file || !fwrite(mutant_seen, sizeof(mutant_seen), 1, file) || fclose(file))
		abort();
}

static void __attribute__((constructor)) choose_mutant(void)
{
	const char *choice = getenv("MUTANT");
	struct itimerval limit = {};
	long us;

	if (getenv("SEEN"))
		atexit(write_seen);
	if (!choice)
		return;
	if (sscanf(choice, "%u %u %ld", &mutant_site, &mutant_table, &us) != 3)
		abort();
	limit.it_value = (struct timeval){ us / 1000000, us % 1000000 };
	setitimer(ITIMER_VIRTUAL, &limit, NULL);
}
