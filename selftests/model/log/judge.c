// SPDX-License-Identifier: GPL-2.0
/* What must hold, whatever the faults. */
#include "sim.h"

#define REPAIRS 1024

struct node nodes[NODES];
struct world sim;
struct counts counts;

/* What a leader had at the end of Phase 1. It proposes just that, and then anything. */
static struct repair {
	uint64_t ballot, chosen, last;
	uint64_t born[SLOTS];
} repairs[REPAIRS];
static unsigned int nr_repairs;

unsigned int set_of(const void *names)
{
	const char(*name)[PAXOS_NAME_SIZE] = names;
	unsigned int seat, set = 0;

	for (seat = 0; seat < PAXOS_SEATS; seat++)
		if (*name[seat])
			set |= BIT(*name[seat] - 'a');
	return set;
}

void judge_reset(void)
{
	nr_repairs = 0;
}

/* A leader of a higher ballot than the one that chose a slot must have found its value. */
static void judge_slot(const struct repair *repair, uint64_t slot)
{
	const struct entry *chosen = &sim.chosen[slot];

	require(repair->ballot <= chosen->ballot || slot <= repair->chosen ||
			(slot <= repair->last && repair->born[slot] == chosen->born),
		"NoChosenEntryIsLost");
}

/* Called before a leader's first proposal, if it has got that far. */
void judge_repair(unsigned int n)
{
	const struct paxos *p = &nodes[n].paxos;
	struct repair *repair = &repairs[nr_repairs];
	uint64_t slot;
	unsigned int i;

	if (p->role < REPAIRING || p->ballot == nodes[n].repaired)
		return;
	nodes[n].repaired = p->ballot;
	for (i = 0; i < nr_repairs; i++)
		require(repairs[i].ballot != p->ballot, "OneLeaderPerBallot");
	assert(++nr_repairs < REPAIRS);
	repair->ballot = p->ballot;
	repair->chosen = p->state.chosen.slot;
	repair->last = p->state.last;
	for (slot = repair->chosen + 1; slot <= repair->last; slot++)
		repair->born[slot] = nodes[n].cache.slots[slot].born;
	for (slot = repair->chosen + 1; slot <= sim.last_chosen; slot++)
		judge_slot(repair, slot);
}

void judge_proposal(unsigned int n, uint64_t slot, const struct entry *entry)
{
	const struct paxos *p = &nodes[n].paxos;
	unsigned int joiner;

	/* M5: only a ready leader makes new entries, and only with the lease. */
	require(p->role == READY && nodes[n].recovered_in == nodes[n].lease,
		"RecoveryPrecedesAdmission");
	if (entry->kind != ENTRY_MEMBERS)
		return;
	sim.changing = true;
	joiner = set_of(entry->data) & ~set_of(p->state.members.names);
	require(!joiner || nodes[__builtin_ctz(joiner)].reached + LAG_MAX >= p->state.chosen.slot,
		"CaughtUpBeforeItCounts");
}

/* Is the value on the disks of a majority of the members, or was it until they lost it? */
static bool is_durable(uint64_t slot, const struct entry *entry)
{
	unsigned int n, count = 0;

	for (n = 0; n < sim.nodes; n++)
		if (sim.members & BIT(n))
			count += !nodes[n].disk.state.voter ||
				 nodes[n].disk.slots[slot].born == entry->born;
	return count > (unsigned int)__builtin_popcount(sim.members) / 2;
}

static void judge_members(const struct entry *entry)
{
	unsigned int members = set_of(entry->data);

	require(__builtin_popcount(members ^ sim.members) == 1 && entry->number == sim.number + 1,
		"OneMemberAtATime");
	counts.joined += members > sim.members;
	counts.left += members < sim.members;
	sim.old_members = sim.members;
	sim.members = members;
	sim.number++;
	sim.changing = true;
}

unsigned int name_number(const char *name, size_t len)
{
	return len == 1 ? *name - '0' : KEYS + name[1] - 'x';
}

static void judge_put(const struct request *request, const struct entry *entry)
{
	uint64_t *highest = request->data[2] ? &sim.tokens[name_number(request->data + 1, 2)] :
					       &(uint64_t){ 0 };

	if (entry->kind == ENTRY_REFUSED) {
		require(request->entry.token < *highest, "OnlyLowerTokensAreRefused");
		counts.fenced++;
	} else {
		require(request->entry.token >= *highest, "LowerTokensAreRefused");
		*highest = request->entry.token;
	}
}

/* Whenever the server would answer a get, each key has the value that all slots would give. */
void judge_values(unsigned int n)
{
	const struct node *node = &nodes[n];
	uint64_t slot, latest[KEYS] = {}, chosen = node->paxos.state.chosen.slot;
	unsigned int key;

	if (!node->read_at || chosen < node->read_at || node->read_skips != node->paxos.skips ||
	    draw(4))
		return;
	for (slot = 1; slot <= chosen; slot++)
		if (sim.chosen[slot].kind == ENTRY_PUT)
			latest[*sim.chosen[slot].data - '0'] = slot;
	for (key = 0; key < KEYS; key++)
		require(node->cache.names[key] == latest[key] &&
				(!latest[key] || node->cache.slots[latest[key]].kind == ENTRY_PUT),
			"GetsAreCurrent");
	counts.gets++;
}

void judge_size(unsigned int n)
{
	struct paxos *p = &nodes[n].paxos;
	uint64_t slot, puts = 0;

	paxos_collect(p, 4 * SLOTS);
	for (slot = 1; slot <= p->state.chosen.slot; slot++)
		puts += nodes[n].cache.slots[slot].kind >= ENTRY_PUT;
	require(puts <= NAMES + p->put_window, "ReplacedPutsGo");
}

static void judge_chosen(unsigned int n, uint64_t slot, const struct entry *entry)
{
	struct request *request = &sim.requests[*entry->id];
	unsigned int i;

	require(is_durable(slot, entry), "AppliedImpliesChosen");
	sim.chosen[slot] = *entry;
	sim.last_chosen = slot;
	for (i = 0; i < nr_repairs; i++)
		judge_slot(&repairs[i], slot);
	sim.last_index += entry->kind == ENTRY_DATA;
	require(entry->index == sim.last_index, "NumbersAreDense");

	if (entry->kind == ENTRY_VOID) {
		counts.voids++;
	} else if (entry->kind == ENTRY_MEMBERS) {
		judge_members(entry);
	} else {
		/* Beyond the window, a retry may count again. */
		uint64_t window = entry->kind >= ENTRY_PUT ? nodes[n].paxos.put_window :
							     nodes[n].paxos.id_window;

		require(!request->slot || slot > request->slot + window, "AppearsOnce");
		if (entry->kind >= ENTRY_PUT)
			judge_put(request, entry);
		request->slot = slot;
	}
}

void judge_applied(unsigned int n, uint64_t slot, const struct entry *entry)
{
	const struct entry *chosen = &sim.chosen[slot];

	if (!chosen->kind)
		judge_chosen(n, slot, entry);
	require(*chosen->id == *entry->id && chosen->born == entry->born &&
			chosen->index == entry->index &&
			(chosen->kind == ENTRY_VOID) == (entry->kind == ENTRY_VOID),
		"Agreement");
}

void judge_leaders(void)
{
	unsigned int n, ready = 0;

	for (n = 0; n < sim.nodes; n++) {
		if (!nodes[n].up || nodes[n].paxos.role != READY ||
		    nodes[n].paxos.tenure != nodes[n].lease)
			continue;
		require(nodes[n].lease, "ReadyImpliesActive");
		require(nodes[n].recovered_in == nodes[n].lease, "ReadyImpliesRecovered");
		ready++;
	}
	require(ready < 2 || !sim.exclusive, "ReadyLeaderUniqueness");
	counts.rival_leaders += ready > 1;
}
