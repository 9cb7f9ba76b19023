// SPDX-License-Identifier: GPL-2.0
/*
 * How a store is found to be a copy from the past. Each start of the server is a run with a number,
 * and counts its commits. Peers store the latest such position that they have seen. A store that is
 * shown a position which it never reached has forgotten votes.
 *
 * The clock only keeps a new store from using the numbers of the one that it replaces.
 */
#include "server.h"

#define RUNS_KEPT 64

struct past {
	uint64_t since; /* no run from this one on has been left out */
	struct position runs[RUNS_KEPT]; /* as they ended, the latest first */
};

static struct position get_position(struct bytes key)
{
	struct position position = {};

	db_get_numbers(META, key, &position, sizeof(position));
	return position;
}

static void put_position(struct bytes key, struct position position)
{
	db_add_numbers(&position, sizeof(position));
	db_put(META, key);
}

/* A store of version 1 has had no runs, so no peer can have a position for it. */
static struct past get_past(void)
{
	struct past past = {};

	db_get_numbers(LINEAGE, text_key("runs"), &past, sizeof(past));
	return past;
}

struct position history_own(void)
{
	return get_position(text_key("run"));
}

/* The run's number is above @after. A blank store may @forget all earlier runs. */
void history_begin_run(bool forget, uint64_t after)
{
	struct position last = history_own();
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
	put_position(text_key("run"), (struct position){ .run = run });
}

/* Just before a commit that may have votes. */
void history_count_commit(void)
{
	struct position position = history_own();

	position.commits++;
	put_position(text_key("run"), position);
}

/* Has this store reached @position, as far as it can tell? */
bool history_has(struct position position)
{
	struct position own = history_own();
	struct past past = get_past();
	unsigned int i;

	if (!position.run || position.run < past.since)
		return true;
	for (i = 0; i < RUNS_KEPT; i++)
		if (past.runs[i].run == position.run)
			own = past.runs[i];
	return own.run == position.run && own.commits >= position.commits;
}

static struct bytes peer_key(const char *name)
{
	static char key[sizeof("run of ") + NAME_SIZE];

	snprintf(key, sizeof(key), "run of %s", name);
	return text_key(key);
}

struct position history_of_peer(const char *name)
{
	return get_position(peer_key(name));
}

/* Call this only after the peer has accepted the previously stored position. */
void history_note_peer(const char *name, struct position position)
{
	struct position known = history_of_peer(name);

	if (position.run > known.run ||
	    (position.run == known.run && position.commits > known.commits))
		put_position(peer_key(name), position);
}
