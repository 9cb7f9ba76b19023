// SPDX-License-Identifier: GPL-2.0
/*
 * How a store is found to be a copy from the past. Each start of the server is a run
 * with a number, and counts its commits. Peers store the latest such mark that they
 * have seen. A store that is shown a mark which it never reached has forgotten votes.
 *
 * The clock only keeps a new store from using the numbers of the one that it replaces.
 */
#include "server.h"

#define RUNS_KEPT 64

struct past {
	uint64_t since; /* no run from this one on has been left out */
	struct mark runs[RUNS_KEPT]; /* as they ended, the latest first */
};

static struct mark get_mark(struct bytes key)
{
	struct mark mark = {};

	db_get_numbers(META, key, &mark, sizeof(mark));
	return mark;
}

static void put_mark(struct bytes key, struct mark mark)
{
	db_add_numbers(&mark, sizeof(mark));
	db_put(META, key);
}

/* A store of version 1 has had no runs, so it cannot be one that a peer has a mark of. */
static struct past get_past(void)
{
	struct past past = {};

	db_get_numbers(LINEAGE, text_key("runs"), &past, sizeof(past));
	return past;
}

struct mark history_own(void)
{
	return get_mark(text_key("run"));
}

/* Its number is above @after. A blank store may @forget: it answers for no earlier run. */
void history_begin_run(bool forget, uint64_t after)
{
	struct mark last = history_own();
	uint64_t run = paxos_max(paxos_max(last.run, after) + 1, kl_clock(CLOCK_REALTIME) / 1000);
	struct past past = get_past();

	if (past.runs[RUNS_KEPT - 1].run)
		past.since = past.runs[RUNS_KEPT - 1].run + 1;
	memmove(past.runs + 1, past.runs, sizeof(past.runs) - sizeof(*past.runs));
	past.runs[0] = last;
	if (forget)
		past = (struct past){ .since = run };
	db_add_numbers(&past, sizeof(past));
	db_put(LINEAGE, text_key("runs"));
	put_mark(text_key("run"), (struct mark){ .run = run });
}

/* Just before a commit that may have votes. */
void history_count_commit(void)
{
	struct mark mark = history_own();

	mark.commits++;
	put_mark(text_key("run"), mark);
}

/* Has this store come as far as @mark, for all that it can tell? */
bool history_has(struct mark mark)
{
	struct mark own = history_own();
	struct past past = get_past();
	unsigned int i;

	if (!mark.run || mark.run < past.since)
		return true;
	for (i = 0; i < RUNS_KEPT; i++)
		if (past.runs[i].run == mark.run)
			own = past.runs[i];
	return own.run == mark.run && own.commits >= mark.commits;
}

static struct bytes peer_key(const char *name)
{
	static char key[sizeof("run of ") + NAME_SIZE];

	snprintf(key, sizeof(key), "run of %s", name);
	return text_key(key);
}

struct mark history_of_peer(const char *name)
{
	return get_mark(peer_key(name));
}

/* Only once the peer has been shown the former mark, and has found no fault. */
void history_note_peer(const char *name, struct mark mark)
{
	struct mark known = history_of_peer(name);

	if (mark.run > known.run || (mark.run == known.run && mark.commits > known.commits))
		put_mark(peer_key(name), mark);
}
