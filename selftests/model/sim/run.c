// SPDX-License-Identifier: GPL-2.0
/* The passing of time: each event goes to its node. */
#include "sim.h"

struct sim sim;
struct totals totals;

void begin(u64 seed)
{
	memset(&sim, 0, offsetof(struct sim, node));
	sim.seed = seed;
	sim.random = seed;
	sim.now = 1;
	sim.random = draw(-1);
	sim.settled_at = KL_NEVER;
	judge_begin();
}

/* A machine that is off, and has an empty disk. */
void add_node(unsigned int n)
{
	struct node *node = &sim.node[n];

	memset(node, 0, sizeof(*node));
	node->clock_base = 100 * max_ttl() + draw(BIT_ULL(40));
	node->rate_ppm = KL_PPM;
	node->stopped = true;
	node->identity = n;
	schedule((struct event){ sim.now + draw(max_ttl() / 4), .kind = HEARTBEAT, .node = n });
}

static void step(struct event event)
{
	struct node *node = &sim.node[event.node];

	sim.now = event.at;
	if (event.kind == FAULT || event.kind == REVIVE) {
		on_event(&event);
	} else if (sim.now < node->paused_until) {
		/* All that it missed comes at once, in any order. */
		event.at = node->paused_until + draw(KL_US);
		schedule(event);
		return;
	} else if (event.kind == HEARTBEAT) {
		schedule((struct event){ sim.now + sim.heartbeat, .kind = HEARTBEAT,
					 .node = event.node });
		if (node->up)
			node_heartbeat(event.node);
		on_heartbeat(event.node);
	} else if (node->up && event.kind == DATAGRAM) {
		node_receive(event.node, event.datagram);
	} else if (node->up && event.kind == TIMER) {
		node_timer(event.node);
	} else if (node->up && event.kind == WRITTEN) {
		if (node->written_at && sim.now >= node->written_at)
			machine_written(event.node);
	} else if (node->up) {
		on_event(&event);
	}
	datagram_put(event.datagram);
	if (node->up)
		node_flush(event.node);
	totals.steps++;
}

void run_until(u64 end)
{
	while (sim.now < end)
		step(next_event());
}

void end(void)
{
	unsigned int n;

	for (n = 0; n < sim.nodes; n++)
		machine_free(n);
	clear_events();
}
