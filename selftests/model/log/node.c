// SPDX-License-Identifier: GPL-2.0
/* A node: the host of its Paxos, with a disk, connections and clients. */
#include "sim.h"

#define LISTS 32768
#define NAMES_LEN sizeof(((struct members *)NULL)->names)

static const char *const names[NODES] = { "a", "b", "c", "d", "e", "f", "g" };

static unsigned int number_of(const struct paxos *p)
{
	return (const struct node *)p - nodes;
}

/* Each node is number 0 to itself. */
static unsigned int peer_number(unsigned int n, unsigned int other)
{
	return (other + sim.nodes - n) % sim.nodes;
}

void node_name_all(unsigned int set, struct members *members)
{
	unsigned int n, seat = 0;

	*members = (struct members){};
	for (n = 0; n < NODES; n++)
		if (set & BIT(n))
			*members->names[seat++] = *names[n];
}

/* The data of a put stays in its request. A copy of members lasts for longer than any run that refers to it. */
static void keep_data(struct entry *entry)
{
	static uint8_t lists[LISTS][NAMES_LEN];
	static unsigned int used;

	if (entry->len && entry->kind != ENTRY_PUT &&
	    (uintptr_t)entry->data - (uintptr_t)lists >= sizeof(lists))
		entry->data = memcpy(lists[used++ % LISTS], entry->data, NAMES_LEN);
}

static struct disk *cache_of(struct paxos *p)
{
	return &nodes[number_of(p)].cache;
}

static void get(struct paxos *p, uint64_t slot, struct entry *entry)
{
	require(slot < SLOTS && cache_of(p)->slots[slot].kind, "NoHoles");
	*entry = cache_of(p)->slots[slot];
}

static void put(struct paxos *p, uint64_t slot, const struct entry *entry)
{
	assert(slot < SLOTS);
	if (p->role && entry->born == p->ballot && slot > p->state.last && p->role != PREPARING)
		judge_proposal(number_of(p), slot, entry);
	cache_of(p)->slots[slot] = *entry;
	keep_data(&cache_of(p)->slots[slot]);
}

static void erase(struct paxos *p, uint64_t slot)
{
	cache_of(p)->slots[slot].kind = 0;
}

static uint64_t next(struct paxos *p, uint64_t slot)
{
	while (slot < SLOTS && !cache_of(p)->slots[slot].kind)
		slot++;
	return slot;
}

static uint64_t get_name(struct paxos *p, const char *name, size_t len)
{
	return cache_of(p)->names[name_number(name, len)];
}

static void put_name(struct paxos *p, const char *name, size_t len, uint64_t slot)
{
	cache_of(p)->names[name_number(name, len)] = slot;
}

static uint64_t get_id(struct paxos *p, const uint8_t *id)
{
	return cache_of(p)->ids[*id];
}

static void put_id(struct paxos *p, const uint8_t *id, uint64_t slot)
{
	cache_of(p)->ids[*id] = slot;
}

static bool has_room(struct paxos *p)
{
	return !nodes[number_of(p)].no_room;
}

static uint64_t digest(const struct entry *entry)
{
	return 1 + *entry->id;
}

static bool send_msg(struct paxos *p, unsigned int to, const struct msg *msg)
{
	struct node *node = &nodes[number_of(p)];
	struct queue *queue = &node->to[(number_of(p) + to) % sim.nodes];

	assert(queue->tail - queue->head < QUEUE);
	queue->msg[queue->tail % QUEUE] = *msg;
	keep_data(&queue->msg[queue->tail++ % QUEUE].entry);
	counts.gaps += msg->type == MSG_ACCEPT && msg->round;
	counts.bases += msg->type == MSG_BASE;
	if (msg->type == MSG_PREPARE)
		node->recovered_in = node->lease;
	return queue->tail - queue->head < 8;
}

static void acknowledge(struct request *request)
{
	counts.acknowledged += !request->acknowledged;
	request->acknowledged = true;
	sim.acknowledged_slot = paxos_max(sim.acknowledged_slot, request->slot);
}

static void applied(struct paxos *p, uint64_t slot, const struct entry *entry)
{
	struct request *request = &sim.requests[*entry->id];

	judge_applied(number_of(p), slot, entry);
	if (entry->kind != ENTRY_VOID && entry->kind != ENTRY_MEMBERS &&
	    request->node == number_of(p))
		acknowledge(request);
}

static void read_at(struct paxos *p, uint64_t round, uint64_t slot)
{
	struct node *node = &nodes[number_of(p)];

	if (round != node->read_round)
		return;
	require(!node->read_counts || slot >= node->read_must_reach, "ReadsAreCurrent");
	if (node->read_counts)
		node->read_at = slot;
	counts.reads++;
}

static void no_room(struct paxos *p, const uint8_t *id)
{
	require(sim.requests[*id].entry.kind != ENTRY_TRIM, "ATrimNeedsNoRoom");
	nodes[number_of(p)].refused = true;
	counts.refusals++;
}

static const struct paxos_host host = {
	.get = get,
	.put = put,
	.erase = erase,
	.next = next,
	.get_name = get_name,
	.put_name = put_name,
	.get_id = get_id,
	.put_id = put_id,
	.has_room = has_room,
	.digest = digest,
	.send = send_msg,
	.applied = applied,
	.read_at = read_at,
	.no_room = no_room,
};

static void connect_one(unsigned int n, unsigned int other, bool connected)
{
	sim.connected[n][other] = connected;
	nodes[n].to[other].head = nodes[n].to[other].tail;
	nodes[n].asked_of = 0;
	if (connected)
		paxos_connect(&nodes[n].paxos, peer_number(n, other), names[other]);
	else
		paxos_disconnect(&nodes[n].paxos, peer_number(n, other));
}

void node_connect(unsigned int a, unsigned int b, bool connected)
{
	if (a == b || (connected && !(nodes[a].up && nodes[b].up)))
		return;
	connect_one(a, b, connected);
	connect_one(b, a, connected);
}

void node_start(unsigned int n)
{
	struct node *node = &nodes[n];
	unsigned int i;

	node->cache = node->disk;
	node->paxos = (struct paxos){
		.host = &host,
		.id_window = 16,
		.put_window = 6,
		.lag_max = LAG_MAX,
		.state = node->disk.state,
	};
	node->up = true;
	node->read_at = 0;
	paxos_start(&node->paxos, names[n]);
	for (i = 0; i < sim.nodes; i++) {
		/* The peer has not noticed yet, and may still read what the last run sent. */
		nodes[i].to[n].head = nodes[i].to[n].tail;
		sim.connected[i][n] = false;
		sim.connected[n][i] = false;
	}
}

/* What it had sent may still arrive, until the connection is made anew. */
void node_power_off(unsigned int n)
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
	nodes[n].refused = false;
	for (request = sim.requests; request < sim.requests + sim.nr_requests; request++) {
		if (request->node != n || request->acknowledged)
			continue;
		if (paxos_find(p, request->entry.id, &found))
			acknowledge(request);
		/* A client that is far behind has given up, or its retries would fill all slots. */
		else if (!request->slot || request->entry.kind != ENTRY_PUT ||
			 sim.last_chosen < request->slot + 2 * p->put_window)
			paxos_submit(p, &request->entry);
	}
}

/* Tokens rise with time, but a writer may be some tenures behind. */
static void make_put(struct request *request)
{
	request->data[0] = '0' + draw(draw(4) ? KEYS - 1 : KEYS);
	request->data[2] = draw(3) ? 'x' + !draw(4) : '\0';
	request->entry.token = request->data[2] ? sim.nr_requests / 8 + draw(4) : 0;
	request->entry.data = (const uint8_t *)request->data;
	request->entry.len = sizeof(request->data);
}

void node_submit(unsigned int n, uint8_t kind)
{
	struct request *request = &sim.requests[sim.nr_requests];

	*request = (struct request){ .node = n,
				     .entry = { .id = { sim.nr_requests++ }, .kind = kind } };
	if (kind == ENTRY_TRIM)
		request->entry.trim = draw(sim.last_index + 3);
	if (kind == ENTRY_PUT)
		make_put(request);
	paxos_submit(&nodes[n].paxos, &request->entry);
}

static void client(unsigned int n)
{
	struct node *node = &nodes[n];
	bool quorum = draw(2);

	if (draw(2)) {
		node->read_must_reach = sim.acknowledged_slot;
		node->read_counts = quorum || sim.exclusive;
		node->read_at = 0;
		node->read_skips = node->paxos.skips;
		paxos_read(&node->paxos, ++node->read_round, quorum);
	} else if (sim.nr_requests < REQUESTS) {
		node_submit(n, draw(4) < sim.puts ? ENTRY_PUT : draw(12) ? ENTRY_DATA : ENTRY_TRIM);
	}
}

static void heartbeat(unsigned int n)
{
	struct node *node = &nodes[n];

	/* It hears of other voters when it does. */
	if (set_of(node->paxos.wanted.names) != sim.voters && !draw(3))
		node_name_all(sim.voters, &node->paxos.wanted);
	paxos_heartbeat(&node->paxos);
	if (node->refused)
		retry(n);
}

static void receive(unsigned int n, unsigned int from)
{
	struct node *node = &nodes[n];
	struct queue *queue = &nodes[from].to[n];
	unsigned int count, peer = peer_number(n, from);

	node->paxos.peer[peer].congested &= node->to[from].tail - node->to[from].head > 4;
	if (queue->head == queue->tail || sim.step < node->deaf_until[from])
		return;
	for (count = draw(3) ? draw(8) : 0; count && queue->head != queue->tail; count--) {
		paxos_receive(&node->paxos, peer, &queue->msg[queue->head++ % QUEUE]);
		judge_repair(n);
	}
}

static void save(struct node *node)
{
	node->cache.state = node->paxos.state;
	node->disk.state = node->cache.state;
	memcpy(node->disk.slots, node->cache.slots,
	       (node->cache.state.last + 1) * sizeof(*node->disk.slots));
	memcpy(node->disk.ids, node->cache.ids, sizeof(node->disk.ids));
	memcpy(node->disk.names, node->cache.names, sizeof(node->disk.names));
	node->reached = paxos_max(node->reached, node->disk.state.last);
}

void node_round(unsigned int n)
{
	struct node *node = &nodes[n];
	struct paxos *p = &node->paxos;
	unsigned int from;

	p->full = node->full;
	paxos_lead(p, node->lease);
	for (from = 0; from < sim.nodes; from++)
		receive(n, from);
	if (!draw(10))
		heartbeat(n);
	/* A log of one node needs no Prepare. */
	if (p->role == PREPARING && p->seats == 1)
		node->recovered_in = node->lease;
	if (paxos_ready_ballot(p) != node->asked_of)
		retry(n);
	if (!sim.healed && !draw(p->role == READY ? 8 : 40))
		client(n);
	paxos_send_early(p);

	if (!sim.healed && p->dirty && !draw(100)) {
		node_power_off(n);
		return;
	}
	if (p->dirty)
		save(node);
	paxos_send_durable(p);
	judge_repair(n);
	paxos_collect(p, draw(4));
	judge_leaders();
	judge_values(n);
}
