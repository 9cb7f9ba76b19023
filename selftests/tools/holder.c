// SPDX-License-Identifier: GPL-2.0
/*
 * Contends for a lease on behalf of the observer on the host. It reads lines
 * of "SERIAL ORDER" from standard input, and answers each with "SERIAL TOKEN
 * NANOSECONDS_LEFT" as of a moment after the line arrived. The orders are:
 *
 *   want NAME TTL_MS   request it, and again after every loss
 *   release            let go
 *   anything else      only answer
 */
#include <inttypes.h>
#include <klease.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

int main(void)
{
	struct klease *lease = klease_open();
	char line[300], name[KLEASE_NAME_MAX + 1] = "";

	while (lease) {
		uint64_t ttl, token, deadline = 0, now;
		struct timespec ts;
		unsigned long serial;
		char *order;
		int state;

		/* For a moment after a suspend, the port reads as closed. */
		if (!fgets(line, sizeof(line), stdin)) {
			clearerr(stdin);
			usleep(10000);
			continue;
		}
		serial = strtoul(line, &order, 10);
		if (sscanf(order, " want %255s %" SCNu64, name, &ttl) == 2)
			klease_set_ttl(lease, ttl * 1000000);
		if (!strcmp(order, " release\n")) {
			klease_release(lease);
			*name = '\0';
		}

		state = klease_update(lease);
		if (*name && (state == KLEASE_STATE_IDLE || state == KLEASE_STATE_LOST ||
			      state == KLEASE_STATE_REFUSED))
			klease_request(lease, name, 0);

		token = klease_held(lease, &deadline);
		clock_gettime(CLOCK_MONOTONIC, &ts);
		now = ts.tv_sec * 1000000000ULL + ts.tv_nsec;
		printf("%lu %" PRIu64 " %" PRIu64 "\n", serial, token,
		       deadline > now ? deadline - now : 0);
		fflush(stdout);
	}
	return 1;
}
