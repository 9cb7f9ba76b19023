// SPDX-License-Identifier: GPL-2.0
/* Dice, clocks, the queue of events, and the network. */
#include <assert.h>
#include <stdlib.h>

#include "sim.h"

static struct event *heap;
static size_t count, room;
static u32 seq;
static struct datagram *spare;

/* SplitMix64 */
u64 draw(u64 below)
{
	u64 z = sim.random += 0x9e3779b97f4a7c15;

	z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
	z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
	return ((__uint128_t)(z ^ (z >> 31)) * below) >> 64;
}

bool chance(u32 percent)
{
	return percent && draw(100) < percent;
}

/* Rounded down, as a counter is. No run lasts long enough to overflow. */
u64 clock_of(const struct node *node)
{
	return node->clock_base + (sim.now - node->clock_since) * node->rate_ppm / KL_PPM;
}

u64 real_time_of(const struct node *node, u64 local)
{
	return sim.now + (kl_remaining(local, clock_of(node)) * KL_PPM) / node->rate_ppm + 2;
}

static bool before(const struct event *a, const struct event *b)
{
	return a->at < b->at || (a->at == b->at && a->seq < b->seq);
}

void schedule(struct event event)
{
	size_t i = count++;

	if (count > room) {
		room = 2 * count;
		heap = realloc(heap, room * sizeof(*heap));
		assert(heap);
	}
	event.seq = seq++;
	for (; i && before(&event, &heap[(i - 1) / 2]); i = (i - 1) / 2)
		heap[i] = heap[(i - 1) / 2];
	heap[i] = event;
}

struct event next_event(void)
{
	struct event first = heap[0], last = heap[--count];
	size_t i, child;

	for (i = 0; (child = 2 * i + 1) < count; i = child) {
		child += child + 1 < count && before(&heap[child + 1], &heap[child]);
		if (!before(&heap[child], &last))
			break;
		heap[i] = heap[child];
	}
	heap[i] = last;
	return first;
}

void clear_events(void)
{
	while (count)
		datagram_put(heap[--count].datagram);
	seq = 0;
}

struct datagram *datagram_get(void)
{
	struct datagram *datagram = spare ?: calloc(1, sizeof(*datagram));

	assert(datagram);
	spare = datagram->next_free;
	datagram->len = KL_WIRE_HEADER_MAX;
	return datagram;
}

void datagram_put(struct datagram *datagram)
{
	if (!datagram)
		return;
	datagram->next_free = spare;
	spare = datagram;
}

static void deliver_later(unsigned int to, struct datagram *datagram)
{
	u64 delay = sim.delay + sim.lag + draw(sim.jitter);

	/* A few stay under way for longer than any lease or quarantine. */
	if (!sim.healed && !draw(200))
		delay += draw(3 * KL_US * sim.max_ttl_us);
	schedule((struct event){ sim.now + delay, datagram, .kind = DATAGRAM, .node = to });
}

/* Both ways. */
void cut_links(u16 these, u16 those)
{
	unsigned int n;

	for_each_node(n, these)
		sim.cut[n] |= those;
	for_each_node(n, those)
		sim.cut[n] |= these;
}

static struct datagram *datagram_copy(const struct datagram *datagram)
{
	struct datagram *copy = datagram_get();

	copy->len = datagram->len;
	copy->start = datagram->start;
	copy->from = datagram->from;
	memcpy(copy->data, datagram->data, datagram->len);
	return copy;
}

static void carry(unsigned int from, unsigned int to, struct datagram *datagram)
{
	if ((sim.cut[from % 16] & BIT(to % 16)) || chance(sim.loss_percent)) {
		datagram_put(datagram);
		return;
	}
	if (chance(sim.duplicate_percent))
		deliver_later(to, datagram_copy(datagram));
	deliver_later(to, datagram);
}

/* To every machine that has the address @to. Only the last machine can be a clone. */
void transmit(unsigned int from, unsigned int to, struct datagram *datagram)
{
	unsigned int last = sim.nodes - 1;

	totals.datagrams++;
	datagram->from = sim.node[from].identity;
	if (to != last && sim.node[last].identity == to)
		carry(from, last, datagram_copy(datagram));
	if (sim.node[to].identity == to)
		carry(from, to, datagram);
	else
		datagram_put(datagram);
}
