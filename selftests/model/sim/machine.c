// SPDX-License-Identifier: GPL-2.0
/* Starting and reloading a node, and a disk that is slow, fails, and tears writes. */
#include <assert.h>
#include <stdio.h>

#include "sim.h"

static_assert(DISK_LEN == KL_FILE_LEN, "");

/* For the next start: the voters of a file of version 1. */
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

/* Those of its membership. */
u16 machine_voters(unsigned int n)
{
	const struct kl_list *list = &kl_membership(&sim.node[n].roster)->voters;
	u16 voters = 0;
	char name[8];

	for_each_node(n, 0xffff) {
		snprintf(name, sizeof(name), "n%u", n + 1);
		voters |= kl_list_find(list, kl_name_id(&node_host, name)) < 0 ? 0 : BIT(n);
	}
	return voters;
}

static void note_membership(unsigned int n)
{
	u16 voters = machine_voters(n);
	unsigned int i;

	for (i = 0; i < sim.nr_memberships && sim.memberships[i] != voters; i++)
		;
	assert(i < MEMBERSHIPS_MAX);
	sim.memberships[i] = voters;
	sim.nr_memberships += i == sim.nr_memberships;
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
	if (!node->roster.store.left) {
		node->wiped = false;
		node->high_water = node->roster.store.saved.high_water;
		if (kl_membership(&node->roster)->number != number || !sim.nr_memberships)
			note_membership(n);
		if (tracing)
			machine_describe(n);
	}
	begin_write(&node->roster);
	/* What it has sent on the strength of the write is then under way. */
	if (chance(sim.power_cut_percent))
		node_crash(n, false);
}

void machine_power_off(unsigned int n)
{
	struct node *node = &sim.node[n];
	const struct kl_roster *roster = &node->roster;

	tear(node);
	if (roster->votes && kl_peer_is_voter(roster, roster->self))
		node->counter_at_stop = roster->core.counter;
}

void machine_wipe(unsigned int n)
{
	sim.node[n].wiped |= !machine_blank(n);
	sim.node[n].high_water = 0;
	memset(sim.node[n].disk, 0, DISK_LEN);
	totals.wipes++;
}

void machine_restore(unsigned int n, const u8 *disk)
{
	sim.node[n].high_water = 0;
	memcpy(sim.node[n].disk, disk, DISK_LEN);
	totals.restores++;
}

/* Machine @n, which is the last and is off, gets the disk, name and address @of another. */
void machine_clone(unsigned int n, unsigned int of)
{
	assert(n == sim.nodes - 1);
	sim.node[n].identity = of;
	sim.node[n].restart = sim.node[of].restart;
	memcpy(sim.node[n].disk, sim.node[of].disk, DISK_LEN);
	totals.clones++;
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
	struct kl_peers peers = { calloc(1 + KL_PEERS_SPARE, sizeof(struct kl_peer)), .count = 1,
				  .voters.count = 1 };
	struct kl_config config = {};
	struct kl_refusal refusal;

	kl_store_recall(&config, &peers, &node_host, &past, &refusal);
	free(peers.all);
	return config.vote_state == KL_VOTE_MISSING ||
	       (sim.node[n].up && kl_vote_unstored(sim.node[n].roster.core.vote_state));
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

static int recover(unsigned int n, struct kl_config *config, struct kl_peers *peers, u16 lost,
		   struct kl_refusal *refusal)
{
	struct node *node = &sim.node[n];
	u64 known = node->roster.core.counter + KL_HIGH_WATER_AHEAD;
	char names[80] = "";
	unsigned int i;
	int err;

	for_each_node(i, lost)
		sprintf(names + strlen(names), "%sn%u", *names ? "," : "", i + 1);
	config->counter = node_config(n, node->file, 0).counter;
	err = kl_roster_recover(&node->roster, config, peers, names, clock_of(node), refusal);
	if (err)
		return err;
	for_each_node(i, lost)
		judge_forgetting(kl_max(known, config->counter), sim.node[i].roster.core.counter);
	totals.recoveries++;
	return 0;
}

const char *machine_reload(unsigned int n, unsigned int file, const u16 *lost)
{
	struct node *node = &sim.node[n];
	struct kl_peer *old = node->roster.peers.all;
	struct kl_config config = node->roster.config;
	struct kl_peers peers = make_peers(file);
	struct kl_refusal refusal;
	int err;

	node_flush(n);
	config.generation = sim.files[file].generation;
	if (lost)
		err = recover(n, &config, &peers, *lost, &refusal);
	else
		err = kl_roster_reload(&node->roster, &config, &peers, clock_of(node), &refusal);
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
	const struct kl_vote *vote = &roster->core.vote;
	unsigned int i;

	printf("%llu node %u: file %#x, membership %u of", sim.now, n + 1,
	       sim.files[sim.node[n].file].voters, vote->membership.number);
	for (i = 0; i < vote->membership.voters.count; i++)
		printf(" %s", roster->slot[i] ? roster->slot[i]->member.name : "?");
	printf(", rounds %u and %u, state %u, change %u, awaits %u, support %#x\n",
	       vote->promised.round, vote->accepted.round, roster->core.vote_state, roster->change,
	       kl_voters_awaits(roster), roster->support);
}
