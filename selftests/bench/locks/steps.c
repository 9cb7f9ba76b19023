// SPDX-License-Identifier: GPL-2.0
/*
 * Does what each line of the input says, so that the host can count the instructions of that
 * alone. A line is a word and a number; the answer is "done" and how often it was done.
 */
#include <klease.h>

#include "bench.h"

#define HANDLES 500
/* So that no two share a datagram. */
#define PAUSE_US 3000

static struct klease *handles[HANDLES];

static int count_votes(const struct klease_msg *msg, void *votes)
{
	*(uint64_t *)votes = klease_msg_uint(msg, KLEASE_A_RX_RECORDS);
	return 0;
}

/* Each of the two other voters answers a renewal. */
static uint64_t renewals_within(int ms)
{
	static struct klease_conn *conn;
	uint64_t before, after;

	conn = conn ?: klease_connect();
	must(conn ? klease_get_node(conn, count_votes, &before) : -1);
	usleep(ms * 1000);
	must(klease_get_node(conn, count_votes, &after));
	return (after - before) / 2;
}

static void step(const char *word, struct klease **lease)
{
	if (!strcmp(word, "open")) {
		*lease = klease_handle();
	} else if (!strcmp(word, "acquire")) {
		must(klease_acquire(*lease, new_name(), KLEASE_WAIT_FOREVER));
	} else if (!strcmp(word, "release")) {
		must(klease_release(*lease));
	} else if (!strcmp(word, "close")) {
		klease_close(*lease);
	} else if (!strcmp(word, "floor")) {
		floor_system.acquire(NULL);
		floor_system.release();
	} else if (strcmp(word, "pause")) {
		errx(2, "unknown word '%s'", word);
	}
	usleep(PAUSE_US);
}

void klease_steps(void)
{
	uint64_t done;
	char word[16];
	int number;

	floor_system.open();
	puts("done 0");
	while (scanf("%15s %d", word, &number) == 2) {
		if (!strcmp(word, "renew"))
			done = renewals_within(number);
		else if (!strcmp(word, "cycle"))
			done = klease_system.cycle(WIDTH, now() + number * MS);
		else
			for (done = 0; done < (uint64_t)number && done < HANDLES; done++)
				step(word, &handles[done]);
		printf("done %" PRIu64 "\n", done);
	}
}
