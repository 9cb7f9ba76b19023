// SPDX-License-Identifier: GPL-2.0
/* Starting and reloading a node, and a disk that is slow, fails, and tears writes. */
#include <assert.h>
#include <stdio.h>

#include "sim.h"

static_assert(DISK_LEN == KL_FILE_LEN, "");

/* For the next start: the voters that release 0.2.1 has left. */
const struct kl_past *machine_past;
static struct kl_host host;

static void begin_write(struct kl_roster *roster)
{
	unsigned int n = number_of(roster);
	struct node *node = &sim.node[n];

	if (node->written_at)
		return;
	node->write_offset = kl_store_next(roster, node->writing);
	if (node->write_offset < 0)
		return;
	node->written_at = kl_max(sim.now, node->stalled_until) + 1 + draw(sim.disk_delay);
	schedule((struct event){ node->written_at, .kind = WRITTEN, .node = n });
}

/* None of the write under way reaches the disk, or all, or a part. */
static void tear(struct node *node)
{
	size_t len = chance(50) ? draw(2) * KL_COPY_LEN : 1 + draw(KL_COPY_LEN - 1);

	if (node->written_at) {
		memcpy(node->disk + node->write_offset, node->writing, len);
		totals.torn += len && len < KL_COPY_LEN;
	}
	node->written_at = 0;
}

void machine_written(unsigned int n)
{
	struct node *node = &sim.node[n];
	u32 number = kl_membership(&node->roster)->number;

	if (chance(sim.power_cut_percent)) {
		node_crash(n, false);
		return;
	}
	if (node->disk_fails) {
		tear(node);
		node->disk_fails = sim.scripted || chance(50);
		return;
	}
	memcpy(node->disk + node->write_offset, node->writing, KL_COPY_LEN);
	node->written_at = 0;
	totals.writes++;
	kl_roster_written(&node->roster, clock_of(node));
	totals.changes += number && kl_membership(&node->roster)->number != number;
	if (tracing && !node->roster.store.left)
		machine_describe(n);
	begin_write(&node->roster);
	/* What it has sent on the strength of the write is then under way. */
	if (chance(sim.power_cut_percent))
		node_crash(n, false);
}

/*
 * A voter whose counter has outrun its mark forgets tokens. With a wrong wall clock
 * too, their order is not promised, so the judge forgets them as well.
 */
void machine_power_off(unsigned int n)
{
	struct node *node = &sim.node[n];
	const struct kl_roster *roster = &node->roster;
	unsigned int l;

	tear(node);
	if (!sim.wrong_wall_clocks || !kl_store_pending(roster) ||
	    !kl_peer_is_voter(roster, roster->self))
		return;
	for (l = 0; l < sim.leases; l++) {
		if (sim.last_token[l] > roster->store.saved.mark &&
		    sim.last_token[l] <= roster->core.counter) {
			sim.last_token[l] = 0;
			totals.unmarked++;
		}
	}
}

static struct kl_peers make_peers(unsigned int file)
{
	struct kl_peers peers = { .all = calloc(sim.nodes + KL_PEERS_SPARE,
						sizeof(struct kl_peer)) };
	struct kl_member members[NODES_MAX];
	struct kl_refusal refusal;

	host = node_host;
	host.store = begin_write;
	if (kl_peers_fill(&peers, &host, members, file_members(file, members), &refusal))
		fail(refusal.why, 0, 0);
	return peers;
}

/* Has it no membership that a start would find? */
bool machine_blank(unsigned int n)
{
	const struct kl_past past = { .file = sim.node[n].disk };
	struct kl_peers peers = { calloc(1 + KL_PEERS_SPARE, sizeof(struct kl_peer)), .count = 1 };
	struct kl_config config = {};
	struct kl_refusal refusal;

	kl_store_recall(&config, &peers, &node_host, &past, &refusal);
	free(peers.all);
	return config.memory == KL_BLANK ||
	       (sim.node[n].up && kl_memory_lost(sim.node[n].roster.core.memory));
}

void machine_free(unsigned int n)
{
	free(sim.node[n].roster.peers.all);
	sim.node[n].roster.peers.all = NULL;
}

const char *machine_start(unsigned int n, unsigned int file, u32 max_ttl_us)
{
	struct node *node = &sim.node[n];
	struct kl_config config = node_config(n, file, max_ttl_us);
	struct kl_past past = machine_past ? *machine_past : (struct kl_past){};
	struct kl_peers peers = make_peers(file);
	struct kl_refusal refusal;

	past.file = node->disk;
	if (kl_store_recall(&config, &peers, &host, &past, &refusal)) {
		/* No power cut may leave a file that does not open. */
		if (!sim.scripted)
			fail(refusal.why, n, 0);
		free(peers.all);
		return refusal.why;
	}
	machine_free(n);
	kl_roster_start(&node->roster, &host, &config, &peers, clock_of(node));
	node_started(n, file);
	return NULL;
}

const char *machine_reload(unsigned int n, unsigned int file, bool recover)
{
	struct node *node = &sim.node[n];
	struct kl_peer *old = node->roster.peers.all;
	struct kl_config config = node->roster.config;
	struct kl_peers peers = make_peers(file);
	struct kl_refusal refusal;
	int err;

	node_flush(n);
	config.generation = sim.files[file].generation;
	err = (recover ? kl_roster_recover : kl_roster_reload)(&node->roster, &config, &peers,
							       clock_of(node), &refusal);
	if (err) {
		free(peers.all);
		totals.refusals++;
		return refusal.why;
	}
	free(old);
	node->file = file;
	kl_roster_review(&node->roster, clock_of(node));
	kl_roster_greet_all(&node->roster, clock_of(node), KL_HELLO_PING);
	return NULL;
}

void machine_describe(unsigned int n)
{
	const struct kl_roster *roster = &sim.node[n].roster;
	const struct kl_stance *stance = &roster->core.stance;
	unsigned int i;

	printf("%llu node %u: file %#x, membership %u of", sim.now, n + 1,
	       sim.files[sim.node[n].file].voters, stance->membership.number);
	for (i = 0; i < stance->membership.voters.count; i++)
		printf(" %s", roster->slot[i] ? roster->slot[i]->member.name : "?");
	printf(", rounds %u and %u, memory %u, change %u, awaits %u, support %#x\n",
	       stance->promised.round, stance->accepted.round, roster->core.memory, roster->change,
	       kl_voters_awaits(roster), roster->support);
}
