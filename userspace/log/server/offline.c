// SPDX-License-Identifier: GPL-2.0
/* Taking the entries out of a store, and making the store of a new log from entries. */
#include <limits.h>

#include "server.h"

#define NEW_FILE DB_FILE ".new"
#define COMMIT_AFTER (4 << 20)
/* As if this node, in seat 0, had led once. */
#define FIRST_BALLOT PAXOS_BALLOT_STEP

static const struct paxos_host host = { .next = store_next,
					.get_name = store_get_name,
					.put_name = store_put_name };
static char new_path[PATH_MAX];

/* The next slot after @summary, which it is added to. */
static struct entry step(struct summary *summary)
{
	uint64_t slot = paxos_next(&paxos, summary->slot + 1);
	struct entry entry;

	store_get(&paxos, slot, &entry);
	if (slot > summary->slot + 1)
		*summary = summary_before(slot, &entry, summary->trimmed);
	if (!summary_leads_to(summary, &entry))
		entry.kind = ENTRY_VOID;
	summary_add(summary, &entry);
	return entry;
}

/* A node that is catching up gets the stubs and the gaps before the trim. */
static uint64_t last_trimmed(void)
{
	struct summary summary = paxos.state.base;
	uint64_t last = paxos_max(summary.index, paxos.state.chosen.trimmed);

	while (summary.slot < paxos.state.last) {
		uint64_t before = summary.index;
		bool data = step(&summary).kind == ENTRY_DATA;

		if (summary.index - data > before)
			last = paxos_max(last, summary.index - data);
	}
	return last;
}

static bool has_store(const char *dir)
{
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/" DB_FILE, dir);
	return !access(path, F_OK) || errno != ENOENT;
}

/*
 * Returns the last index. It includes the entries that this node does not know to be
 * chosen: another may have acknowledged them. A trim among them does not count.
 */
uint64_t offline_read(const char *dir, void (*take)(uint64_t slot, const struct entry *entry))
{
	struct summary summary;
	uint64_t trimmed;

	db_lock(dir, false);
	if (!has_store(dir))
		die(EX_CONFIG, "%s has no store", dir);
	store_open_to_read(&paxos.state);
	paxos.host = &host;
	if (!paxos.state.voter)
		say("%s: this store is blank, so it may lack entries that others have", dir);
	trimmed = last_trimmed();
	for (summary = paxos.state.base; summary.slot < paxos.state.last;) {
		struct entry entry = step(&summary);

		if ((entry.kind == ENTRY_DATA && entry.index > trimmed) || entry.kind == ENTRY_PUT)
			take(summary.slot, &entry);
	}
	return summary.index;
}

static void remove_new_file(void)
{
	unlink(new_path);
}

/* The file gets its name when it is whole. */
void offline_restore_begin(const struct serve_options *given)
{
	struct serve_options options = *given;
	struct log_name *log = &identity.log;

	lease_find_node(&options);
	replica_configure(&options);
	if (members_seat(&listed, identity.self) < 0)
		die(EX_CONFIG, "%s does not vote; restore the log on a node of [nodes]",
		    identity.self);
	db_lock(options.dir, true);
	if (has_store(options.dir))
		die(EX_CONFIG, "%s has a store already; move it aside first", options.dir);
	snprintf(new_path, sizeof(new_path), "%s/" NEW_FILE, options.dir);
	remove_new_file();
	atexit(remove_new_file);

	*log = (struct log_name){ .id = replica_new_id(), .restored = true };
	memcpy(log->founders.names[0], identity.self, NAME_SIZE);
	paxos.state = (struct paxos_state){ .promised = FIRST_BALLOT,
					    .voter = true,
					    .base_members = log->founders,
					    .members = log->founders };
	paxos.host = &host;
	store_open(NEW_FILE, &identity, &paxos.state);
	history_begin_run(true, 0);
}

/* The entries up to @index were trimmed. */
static void start_after(uint64_t index)
{
	struct paxos_state *state = &paxos.state;

	state->base = (struct summary){ .slot = index, .index = index, .trimmed = index };
	state->chosen = state->base;
	state->stubbed = index;
	state->last = index;
}

/* The entries in order, with no gaps, and then the puts, with the index of the last entry. */
void offline_restore_add(const struct entry *saved)
{
	uint64_t replaced[2];
	struct paxos_state *state = &paxos.state;
	struct entry entry = *saved;
	static size_t unsaved;

	if (!state->last)
		start_after(entry.index - (entry.kind == ENTRY_DATA));
	entry.ballot = FIRST_BALLOT;
	entry.born = FIRST_BALLOT;
	entry.parent = state->chosen.last;
	summary_add(&state->chosen, &entry);
	store_put(&paxos, ++state->last, &entry);
	store_put_id(&paxos, entry.id, state->last);
	values_apply(&paxos, state->last, &entry, replaced);

	unsaved += ENTRY_HEAD_LEN + entry.len;
	if (unsaved < COMMIT_AFTER)
		return;
	unsaved = 0;
	store_save(state);
}

void offline_restore_end(uint64_t last)
{
	if (!paxos.state.last)
		start_after(last);
	store_save(&paxos.state);
	db_rename(DB_FILE);
}
