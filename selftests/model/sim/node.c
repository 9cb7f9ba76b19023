// SPDX-License-Identifier: GPL-2.0
/*
 * What the module does around the core, in small: datagrams, heartbeats and the
 * timer. There is no MAC, since no one here forges, and no defence against clones.
 */
#include <assert.h>

#include "sim.h"

/* Microseconds since 1970 at the start of a run. */
#define EPOCH 1800000000000000ULL

static u64 peer_timeout(void)
{
	return 2 * KL_US * sim.max_ttl_us;
}

static struct kl_header header_for(unsigned int n, unsigned int to)
{
	const struct kl_core *core = &sim.node[n].core;

	return (struct kl_header){ .src = core->self, .dst = to + 1, .counter = core->counter };
}

static void seal(unsigned int n, unsigned int to, struct datagram *datagram,
		 const struct kl_header *header)
{
	kl_wire_put_header(datagram->data, header);
	datagram->len += KL_WIRE_MAC_LEN;
	transmit(n, to, datagram);
}

static void finish(unsigned int n, unsigned int to)
{
	struct link *link = &sim.node[n].links[to];
	struct kl_header header = header_for(n, to);

	kl_session_stamp(&link->session, &header);
	seal(n, to, link->pending, &header);
	link->pending = NULL;
}

static u8 *reserve(unsigned int n, unsigned int to, size_t len)
{
	struct link *link = &sim.node[n].links[to];

	if (link->pending && link->pending->len + len + KL_WIRE_MAC_LEN > KL_WIRE_MAX)
		finish(n, to);
	link->pending = link->pending ?: datagram_get();
	link->pending->len += len;
	return link->pending->data + link->pending->len - len;
}

/* After each event: send what it queued, and set the timer. */
void node_flush(unsigned int n)
{
	struct node *node = &sim.node[n];
	u64 next = KL_NEVER;
	unsigned int i;

	for (i = 0; i < sim.nodes; i++)
		if (node->links[i].pending)
			finish(n, i);
	for (i = 0; i < sim.leases; i++)
		next = kl_min(next, node->leases[i].next);
	if (next == KL_NEVER)
		return;
	next = real_time_of(node, next);
	if (next < node->timer_at) {
		node->timer_at = next;
		schedule((struct event){ next, .kind = TIMER, .node = n });
	}
}

static void settle(unsigned int n, unsigned int l, u64 now, const struct kl_out *out)
{
	struct node *node = &sim.node[n];
	struct lease *lease = &node->leases[l];
	const char name[] = { 'l', 'e', 'a', 's', 'e', 'a' + l };
	unsigned int i, to;

	if (out->events)
		judge(n, l, out);
	for (i = 0; i < out->count; i++) {
		const struct kl_record record = { out->msg[i], name, .name_len = sizeof(name) };

		for (to = 0; to < sim.nodes; to++)
			if (to != n && (out->to[i] & BIT(to)))
				kl_wire_put_record(reserve(n, to, kl_wire_record_len(&record)),
						   &record);
	}
	for (i = 0; i < out->count; i++) {
		struct kl_out next;

		if (!(out->to[i] & BIT(n)))
			continue;
		next.count = 0;
		next.events = 0;
		kl_state_receive(&lease->state, &node->core, now, n, &out->msg[i], &next);
		settle(n, l, now, &next);
	}
	lease->next = kl_state_next(&lease->state);
}

void node_start(unsigned int n, u32 max_ttl_us)
{
	struct node *node = &sim.node[n];
	u64 now = clock_of(node), wall = EPOCH + sim.now / KL_US;
	unsigned int i;

	node->core = (struct kl_core){
		.self = { draw(-1) | 1, ++node->restart, n + 1 },
		.counter = sim.wrong_wall_clocks ? draw(1000) : wall,
		.rtt = 2 * sim.delay,
		.max_ttl_us = max_ttl_us,
		.drift_ppm = sim.drift_ppm,
		.voters = sim.nodes,
		.fast_path = sim.fast_path,
	};
	kl_core_start(&node->core, now, kl_remaining(node->owed_until, now));
	for (i = 0; i < sim.nodes; i++) {
		node->links[i] = (struct link){};
		kl_session_init(&node->links[i].session, draw(-1));
	}
	for (i = 0; i < sim.leases; i++)
		node->leases[i] =
			(struct lease){ .next = KL_NEVER, .promised = node->leases[i].promised };
	node->timer_at = KL_NEVER;
	node->up = true;
}

static void receive_record(unsigned int n, unsigned int from, u64 now, struct kl_record *record)
{
	struct node *node = &sim.node[n];
	unsigned int l = record->name[record->name_len - 1] - 'a';
	struct kl_out out;

	out.count = 0;
	out.events = 0;
	record->msg.ballot.owner = kl_is_reply(&record->msg) ? node->core.self :
							       node->links[from].session.peer;
	kl_state_receive(&node->leases[l].state, &node->core, now, from, &record->msg, &out);
	settle(n, l, now, &out);
}

void node_receive(unsigned int n, const struct datagram *datagram)
{
	struct node *node = &sim.node[n];
	enum kl_admission admission;
	struct kl_header header, challenge;
	enum kl_wire_result result;
	struct kl_record record;
	struct kl_reader reader;
	struct kl_hello hello;
	u64 now = clock_of(node);
	struct link *link;
	unsigned int from;

	result = kl_wire_open(&reader, datagram->data, datagram->len, &header);
	assert(result == KL_WIRE_GOT_HEADER);
	from = header.src.node - 1;
	link = &node->links[from];

	admission = kl_session_check(&link->session, &header);
	if (admission == KL_UNPROVEN && !(header.flags & KL_WIRE_CHALLENGE)) {
		challenge = header_for(n, from);
		kl_session_challenge(&link->session, &header, &challenge);
		seal(n, from, datagram_get(), &challenge);
	}
	if (admission != KL_ADMIT && admission != KL_OPENS)
		return;
	kl_session_accept(&link->session, &header);
	kl_core_observe(&node->core, now, header.counter);
	link->heard_at = now;

	while ((result = kl_wire_next(&reader, &record, &hello)) != KL_WIRE_END) {
		assert(result != KL_WIRE_BAD);
		if (result == KL_WIRE_GOT_RECORD) {
			receive_record(n, from, now, &record);
			continue;
		}
		link->votes = hello.flags & KL_HELLO_VOTING;
		if (hello.flags & KL_HELLO_HEARS)
			link->hears_us_at = now;
	}
}

static void tick(unsigned int n, unsigned int l, u64 now)
{
	struct kl_out out;

	out.count = 0;
	out.events = 0;
	kl_state_tick(&sim.node[n].leases[l].state, &sim.node[n].core, now, &out);
	settle(n, l, now, &out);
}

void node_timer(unsigned int n)
{
	struct node *node = &sim.node[n];
	u64 now = clock_of(node);
	unsigned int l;

	if (sim.now < node->timer_at)
		return;
	node->timer_at = KL_NEVER;
	for (l = 0; l < sim.leases; l++)
		if (node->leases[l].next <= now)
			tick(n, l, now);
}

/* Also forgets what it may, and sooner than the module would. */
void node_heartbeat(unsigned int n)
{
	struct node *node = &sim.node[n];
	u64 now = clock_of(node);
	bool voting = !kl_quarantined(&node->core, now);
	unsigned int i, up = voting;

	for (i = 0; i < sim.nodes; i++) {
		const struct link *link = &node->links[i];
		struct kl_hello hello = { .flags = voting ? KL_HELLO_VOTING : 0 };

		if (i == n)
			continue;
		if (now < link->heard_at + peer_timeout())
			hello.flags |= KL_HELLO_HEARS;
		kl_wire_put_hello(reserve(n, i, kl_wire_hello_len(&hello)), &hello);
		up += link->votes && now < link->hears_us_at + peer_timeout();
	}
	node->core.quorum_seen = up >= kl_quorum(&node->core);

	for (i = 0; i < sim.leases; i++) {
		struct lease *lease = &node->leases[i];

		if (kl_proposer_stalled(&lease->state)) {
			tick(n, i, now);
		} else if (kl_state_forget(&lease->state, &node->core, now)) {
			memset(&lease->state, 0, sizeof(lease->state));
			lease->next = KL_NEVER;
		}
	}
}

void node_want(unsigned int n, unsigned int l, u32 ttl_us, bool once)
{
	struct node *node = &sim.node[n];
	struct kl_out out = {};

	kl_proposer_want(&node->leases[l].state, &node->core, clock_of(node), ttl_us, once, &out);
	settle(n, l, clock_of(node), &out);
}

void node_release(unsigned int n, unsigned int l)
{
	struct node *node = &sim.node[n];
	struct kl_out out = {};

	if (node->leases[l].state.proposer.token)
		node->leases[l].promised = 0;
	kl_proposer_release(&node->leases[l].state, &node->core, &out);
	settle(n, l, clock_of(node), &out);
}

void node_revoke(unsigned int n, unsigned int l)
{
	struct kl_out out = {};

	kl_proposer_revoke(&sim.node[n].leases[l].state, KLEASE_REASON_SUSPEND, &out);
	settle(n, l, clock_of(&sim.node[n]), &out);
}
