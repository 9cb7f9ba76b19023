// SPDX-License-Identifier: GPL-2.0
/*
 * When to submit the entries that wait. A commit costs about as much for one as for
 * dozens, and on every node. So this node has one batch under way at a time, and gives
 * the clients that it has just answered a moment to join the next. One client alone
 * never waits.
 */
#include "server.h"

/* A batch that takes longer is stuck, and holds up no other. */
#define UNDER_WAY_MAX (250 * NSEC_PER_MSEC)
/* The wait for more clients is half of the last batch's time, up to this, in short sleeps. */
#define LINGER_MAX (25 * NSEC_PER_MSEC)
#define NAPS 4

static uint64_t sent_at, answered_at, nap;
static unsigned int awaited; /* answers since the last batch, less requests since those */
static bool quiet; /* no request has come since the last nap */

void batch_note_answer(void)
{
	answered_at = now;
	awaited++;
	quiet = false;
}

void batch_note_request(void)
{
	awaited -= !!awaited;
	quiet = false;
}

/* Only if there are entries that wait. If true, the caller submits them. */
bool batch_is_due(bool under_way)
{
	if (under_way && now < sent_at + UNDER_WAY_MAX)
		return false;
	if (awaited && !quiet) {
		uint64_t linger = paxos_min((answered_at - sent_at) / 2, LINGER_MAX);

		nap = now < answered_at + linger ? linger / NAPS : 0;
		if (nap)
			return false;
	}
	sent_at = now;
	awaited = 0;
	return true;
}

/* Call this once the answers are sent. Waking for each request would cost more than a sleep. */
bool batch_nap(void)
{
	if (!nap)
		return false;
	nanosleep(&(struct timespec){ .tv_nsec = nap }, NULL);
	nap = 0;
	quiet = true;
	return true;
}
