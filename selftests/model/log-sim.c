// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: log-sim FIRST_SEED STEPS
 *
 * The Paxos core of klease-log among 1 to 5 nodes, with broken connections,
 * power cuts before and after a commit, lost disks, trims and retried requests.
 * In half of the seeds the lease is exclusive. In the others, any number of
 * nodes are told that they have it. Then the faults end, and all must be served.
 */
#include <assert.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "core/paxos.h"

#define NODES 5
#define SLOTS 512
#define REQUESTS 200
#define QUEUE 2048
#define FAULTY_STEPS 6000
#define HEALTHY_STEPS 60000

/* An id is the number of its request, and is its data too. */
struct disk {
	struct paxos_state state;
	struct entry slots[SLOTS];
	uint16_t ids[REQUESTS];
};

struct queue {
	unsigned int head, tail;
	struct msg msg[QUEUE];
};

struct node {
	struct paxos paxos;
	struct disk cache, disk;
	bool up;
	uint64_t lease, recovered_in; /* tenures */
	uint64_t asked_of; /* the ready ballot at the last retry */
	uint64_t read_round, read_must_reach;
	bool read_counts;
	struct queue to[NODES];
};

struct request {
	unsigned int node;
	struct entry entry;
	uint64_t slot; /* in which it took effect */
	bool acknowledged;
};

static struct node nodes[NODES];
static struct {
	uint64_t seed, random, tenures, acknowledged_slot, last_index;
	unsigned int nodes, nr_requests;
	bool exclusive, healed;
	bool connected[NODES][NODES];
	struct request requests[REQUESTS];
	struct entry chosen[SLOTS];
} sim;
static uint64_t steps, acknowledged, voids, reads, bases, lost_disks, rival_leaders;

static uint64_t draw(uint64_t below)
{
	uint64_t z = sim.random += 0x9e3779b97f4a7c15;

	z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
	z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
	return (z ^ (z >> 31)) % below;
}

static void require(bool condition, const char *invariant)
{
	if (condition)
		return;
	printf("seed %" PRIu64 " violates %s\n", sim.seed, invariant);
	exit(1);
}

static struct disk *cache_of(struct paxos *p)
{
	return &nodes[p->self].cache;
}

static void get(struct paxos *p, uint64_t slot, struct entry *entry)
{
	require(slot < SLOTS && cache_of(p)->slots[slot].kind, "NoHoles");
	*entry = cache_of(p)->slots[slot];
}

static void put(struct paxos *p, uint64_t slot, const struct entry *entry)
{
	assert(slot < SLOTS);
	cache_of(p)->slots[slot] = *entry;
	/* M5: only a ready leader makes new entries, and only with the lease. */
	if (p->role && entry->born == p->ballot && slot > p->state.last)
		require(p->role == READY && nodes[p->self].recovered_in == nodes[p->self].lease,
			"RecoveryPrecedesAdmission");
}

static void erase(struct paxos *p, uint64_t slot)
{
	cache_of(p)->slots[slot].kind = 0;
}

static uint64_t get_id(struct paxos *p, const uint8_t *id)
{
	return cache_of(p)->ids[*id];
}

static void put_id(struct paxos *p, const uint8_t *id, uint64_t slot)
{
	cache_of(p)->ids[*id] = slot;
}

static bool send_msg(struct paxos *p, unsigned int to, const struct msg *msg)
{
	struct queue *queue = &nodes[p->self].to[to];

	assert(queue->tail - queue->head < QUEUE);
	queue->msg[queue->tail++ % QUEUE] = *msg;
	bases += msg->type == MSG_BASE;
	if (msg->type == MSG_PREPARE)
		nodes[p->self].recovered_in = nodes[p->self].lease;
	return queue->tail - queue->head < 8;
}

static void acknowledge(struct request *request)
{
	acknowledged += !request->acknowledged;
	request->acknowledged = true;
	sim.acknowledged_slot = paxos_max(sim.acknowledged_slot, request->slot);
}

/* Is the value on the disks of a majority, or was it until they trimmed or lost it? */
static bool is_durable(uint64_t slot, const struct entry *entry)
{
	unsigned int n, count = 0;

	for (n = 0; n < sim.nodes; n++)
		count += !nodes[n].disk.state.voter ||
			 nodes[n].disk.slots[slot].born == entry->born;
	return count > sim.nodes / 2;
}

static void applied(struct paxos *p, uint64_t slot, const struct entry *entry)
{
	struct request *request = &sim.requests[*entry->id];
	struct entry *chosen = &sim.chosen[slot];

	if (!chosen->kind) {
		require(is_durable(slot, entry), "AppliedImpliesChosen");
		*chosen = *entry;
		voids += entry->kind == ENTRY_VOID;
		sim.last_index += entry->kind == ENTRY_DATA;
		require(entry->index == sim.last_index, "NumbersAreDense");
		/* Beyond the window, a retry may count again. */
		require(entry->kind == ENTRY_VOID || !request->slot ||
				slot > request->slot + p->id_window,
			"AppearsOnce");
		if (entry->kind != ENTRY_VOID)
			request->slot = slot;
	}
	require(*chosen->id == *entry->id && chosen->born == entry->born &&
			chosen->index == entry->index &&
			(chosen->kind == ENTRY_VOID) == (entry->kind == ENTRY_VOID),
		"Agreement");
	if (entry->kind != ENTRY_VOID && request->node == p->self)
		acknowledge(request);
}

static void read_at(struct paxos *p, uint64_t round, uint64_t slot)
{
	struct node *node = &nodes[p->self];

	if (round != node->read_round)
		return;
	require(!node->read_counts || slot >= node->read_must_reach, "ReadsAreCurrent");
	reads++;
}

static const struct paxos_host host = {
	get, put, erase, get_id, put_id, send_msg, applied, read_at
};

static void set_connection(unsigned int a, unsigned int b, bool connected)
{
	if (a == b || (connected && !(nodes[a].up && nodes[b].up)))
		return;
	sim.connected[a][b] = connected;
	sim.connected[b][a] = connected;
	nodes[a].to[b].head = nodes[a].to[b].tail;
	nodes[b].to[a].head = nodes[b].to[a].tail;
	paxos_connection(&nodes[a].paxos, b, connected);
	paxos_connection(&nodes[b].paxos, a, connected);
	nodes[a].asked_of = 0;
	nodes[b].asked_of = 0;
}

static void start(unsigned int n)
{
	struct node *node = &nodes[n];

	node->cache = node->disk;
	node->paxos = (struct paxos){
		.host = &host,
		.nodes = sim.nodes,
		.self = n,
		.id_window = 16,
		.state = node->disk.state,
	};
	node->up = true;
	paxos_start(&node->paxos);
}

/* What it had sent may still arrive, until the connection is made anew. */
static void power_off(unsigned int n)
{
	nodes[n].up = false;
	nodes[n].lease = 0;
}

static void retry(unsigned int n)
{
	struct paxos *p = &nodes[n].paxos;
	struct request *request;
	struct entry found;

	nodes[n].asked_of = paxos_ready_ballot(p);
	for (request = sim.requests; request < sim.requests + sim.nr_requests; request++) {
		if (request->node != n || request->acknowledged)
			continue;
		if (paxos_find(p, request->entry.id, &found))
			acknowledge(request);
		else
			paxos_submit(p, &request->entry);
	}
}

static void client(unsigned int n)
{
	struct request *request = &sim.requests[sim.nr_requests];
	struct node *node = &nodes[n];
	bool quorum = draw(2);

	if (draw(2)) {
		node->read_must_reach = sim.acknowledged_slot;
		node->read_counts = quorum || sim.exclusive;
		paxos_read(&node->paxos, ++node->read_round, quorum);
	} else if (sim.nr_requests < REQUESTS) {
		*request = (struct request){
			.node = n, .entry = { .id = { sim.nr_requests++ }, .kind = ENTRY_DATA }
		};
		if (!draw(12)) {
			request->entry.kind = ENTRY_TRIM;
			request->entry.trim = draw(sim.last_index + 3);
		}
		paxos_submit(&node->paxos, &request->entry);
	}
}

static void check_leaders(void)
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
	rival_leaders += ready > 1;
}

static void round_of(unsigned int n)
{
	struct node *node = &nodes[n];
	struct paxos *p = &node->paxos;
	unsigned int from, count;

	paxos_lead(p, node->lease);
	/* A log of one node sends no Prepare. */
	node->recovered_in = sim.nodes == 1 ? node->lease : node->recovered_in;
	for (from = 0; from < sim.nodes; from++) {
		struct queue *queue = &nodes[from].to[n];

		p->peer[from].congested &= node->to[from].tail - node->to[from].head > 4;
		for (count = draw(2) * draw(8); count && queue->head != queue->tail; count--)
			paxos_receive(p, from, &queue->msg[queue->head++ % QUEUE]);
	}
	if (!draw(20))
		paxos_heartbeat(p);
	if (paxos_ready_ballot(p) != node->asked_of)
		retry(n);
	if (!sim.healed && !draw(12))
		client(n);
	paxos_send_early(p);

	if (!sim.healed && p->dirty && !draw(60)) {
		power_off(n);
		return;
	}
	if (p->dirty) {
		node->cache.state = p->state;
		node->disk = node->cache;
	}
	paxos_send_durable(p);
	paxos_collect(p, draw(4));
	check_leaders();
}

/* One disk at a time, and only where the others are a majority. */
static void lose_disk(unsigned int n)
{
	unsigned int i;

	for (i = 0; i < sim.nodes; i++)
		if (!nodes[i].disk.state.voter)
			return;
	if (sim.nodes < 3)
		return;
	power_off(n);
	memset(&nodes[n].disk, 0, sizeof(nodes[n].disk));
	lost_disks++;
}

static void revive(unsigned int n)
{
	unsigned int i;

	start(n);
	for (i = 0; i < sim.nodes; i++) {
		/* The peer has not noticed yet, and may still read what the last run sent. */
		nodes[i].to[n].head = nodes[i].to[n].tail;
		sim.connected[i][n] = false;
		sim.connected[n][i] = false;
	}
}

static void give_lease(unsigned int n)
{
	unsigned int i;

	for (i = 0; i < sim.nodes; i++)
		if (sim.exclusive || sim.healed || !draw(4))
			nodes[i].lease = 0;
	nodes[n].lease = nodes[n].up ? ++sim.tenures : 0;
}

static void fault(unsigned int n)
{
	unsigned int other = draw(sim.nodes), what = draw(100);

	if (what < 20)
		give_lease(n);
	else if (what < 35)
		set_connection(n, other, false);
	else if (what < 40)
		power_off(n);
	else if (what < 43)
		lose_disk(n);
	else if (!nodes[n].up)
		revive(n);
	else
		for (other = 0; other < sim.nodes; other++)
			if (!sim.connected[n][other] && draw(4))
				set_connection(n, other, true);
}

static void step(void)
{
	unsigned int n = draw(sim.nodes), i;

	/* Nothing reaches a run that is over, and a full queue is a broken connection. */
	for (i = 0; i < sim.nodes; i++) {
		if (!sim.connected[i][n])
			nodes[i].to[n].head = nodes[i].up ? nodes[i].to[n].tail :
							    nodes[i].to[n].head;
		if (nodes[n].to[i].tail - nodes[n].to[i].head > QUEUE / 2)
			set_connection(n, i, false);
	}
	if (!sim.healed && !draw(25))
		fault(n);
	else if (nodes[n].up)
		round_of(n);
	steps++;
}

static bool all_served(void)
{
	unsigned int i;

	/* A node that skipped an entry, as it was long gone, cannot tell its client. */
	for (i = 0; i < sim.nr_requests; i++)
		if (!sim.requests[i].acknowledged &&
		    sim.requests[i].slot - 1 >= nodes[sim.requests[i].node].paxos.state.base.slot)
			return false;
	for (i = 0; i < sim.nodes; i++)
		if (!nodes[i].disk.state.voter ||
		    nodes[i].paxos.state.chosen.index != sim.last_index)
			return false;
	return true;
}

static void heal(void)
{
	unsigned int a, b;

	sim.healed = true;
	for (a = 0; a < sim.nodes; a++)
		if (!nodes[a].up)
			revive(a);
	for (a = 0; a < sim.nodes; a++)
		for (b = 0; b < a; b++)
			set_connection(a, b, true);
}

static void run(uint64_t seed)
{
	unsigned int i, leader;

	memset(&sim, 0, sizeof(sim));
	sim.seed = seed;
	sim.random = seed;
	sim.nodes = draw(2) ? 3 : 1 + draw(NODES);
	sim.exclusive = draw(2);
	for (i = 0; i < sim.nodes; i++) {
		memset(&nodes[i], 0, offsetof(struct node, to));
		for (leader = 0; leader < NODES; leader++)
			nodes[i].to[leader].head = nodes[i].to[leader].tail;
		start(i);
	}
	for (i = 0; i < FAULTY_STEPS; i++)
		step();

	heal();
	for (leader = draw(sim.nodes), i = 0; !all_served(); i++) {
		require(i < HEALTHY_STEPS, "Progress");
		if (!nodes[leader].paxos.state.voter)
			leader = draw(sim.nodes);
		if (!i || !nodes[leader].lease)
			give_lease(leader);
		step();
	}
}

int main(int argc, char **argv)
{
	uint64_t first, seed, wanted;

	if (argc != 3)
		return fputs("usage: log-sim FIRST_SEED STEPS\n", stderr) < 0 ? 1 : 2;
	first = strtoull(argv[1], NULL, 10);
	wanted = strtoull(argv[2], NULL, 10);
	for (seed = first; steps < wanted; seed++)
		run(seed);
	printf("seeds %" PRIu64 " steps %" PRIu64 " acknowledged %" PRIu64 " reads %" PRIu64
	       " voids %" PRIu64 " bases %" PRIu64 " lost_disks %" PRIu64 " rival_leaders %" PRIu64
	       "\n",
	       seed - first, steps, acknowledged, reads, voids, bases, lost_disks, rival_leaders);
	return 0;
}
