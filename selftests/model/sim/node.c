// SPDX-License-Identifier: GPL-2.0
/*
 * What the module does around the core, in small: datagrams, the table of leases
 * and the timer. There is no MAC, since no one here forges.
 */
#include <assert.h>
#include <stdio.h>

#include "sim.h"

/* Microseconds since 1970 at the start of a run. */
#define EPOCH 1800000000000000ULL

unsigned int number_of(const struct kl_roster *roster)
{
	return ((const char *)roster - (const char *)sim.node) / sizeof(*sim.node);
}

/* A node's port is its number. */
static struct kl_endpoint endpoint_of(unsigned int n)
{
	return (struct kl_endpoint){ .family = AF_INET, .port = n };
}

static void seal(unsigned int n, unsigned int to, struct datagram *datagram,
		 const struct kl_header *header)
{
	datagram->start = KL_WIRE_HEADER_MAX - kl_wire_header_len(header);
	kl_wire_put_header(datagram->data + datagram->start, header);
	datagram->len += KL_WIRE_MAC_LEN;
	transmit(n, to, datagram);
}

static void finish(unsigned int n, struct kl_peer *peer)
{
	unsigned int to = peer->member.configured[0].port;
	struct node *node = &sim.node[n];
	struct kl_header header;

	kl_link_stamp(&node->roster, peer, clock_of(node), &header);
	seal(n, to, node->pending[to], &header);
	node->pending[to] = NULL;
}

static u8 *reserve(struct kl_roster *roster, struct kl_peer *peer, size_t len)
{
	struct node *node = &sim.node[number_of(roster)];
	struct datagram **pending = &node->pending[peer->member.configured[0].port];

	if (!*pending)
		node->waiting[node->nr_waiting++] = peer;
	else if ((*pending)->len + len + KL_WIRE_MAC_LEN > KL_WIRE_MAX)
		finish(number_of(roster), peer);
	*pending = *pending ?: datagram_get();
	(*pending)->len += len;
	return (*pending)->data + (*pending)->len - len;
}

static void send_hello(struct kl_roster *roster, struct kl_peer *peer, const struct kl_hello *hello)
{
	kl_wire_put_hello(reserve(roster, peer, kl_wire_hello_len(hello)), hello);
}

static void send_record(struct kl_roster *roster, struct kl_peer *peer,
			const struct kl_record *record)
{
	kl_wire_put_record(reserve(roster, peer, kl_wire_record_len(record)), record);
	totals.records++;
}

static void answer(struct kl_roster *roster, const struct kl_arrival *cause,
		   const struct kl_header *header, const struct kl_hello *hello)
{
	struct datagram *datagram = datagram_get();

	kl_wire_put_hello(datagram->data + datagram->len, hello);
	datagram->len += kl_wire_hello_len(hello);
	seal(number_of(roster), cause->from.port, datagram, header);
}

/* After each event: send what it queued, and set the timer. */
void node_flush(unsigned int n)
{
	struct node *node = &sim.node[n];
	u64 next = KL_NEVER;
	unsigned int i;

	if (!node->roster.votes) {
		node->floor_in_quarantine = node->roster.core.floor;
	} else if (node->counter_at_stop) {
		judge_forgetting(kl_max(node->known_at_start, node->floor_in_quarantine),
				 node->counter_at_stop);
		node->counter_at_stop = 0;
	}
	while (node->nr_waiting)
		finish(n, node->waiting[--node->nr_waiting]);
	for (i = 0; i < sim.leases; i++)
		next = kl_min(next, node->leases[i].next);
	if (!node->roster.voting)
		next = kl_min(next, node->roster.core.quarantine_end);
	if (next == KL_NEVER)
		return;
	next = real_time_of(node, next);
	if (next < node->timer_at) {
		node->timer_at = next;
		schedule((struct event){ next, .kind = TIMER, .node = n });
	}
}

/* As a node with a backlog does. */
static void economise(unsigned int n, unsigned int l, struct kl_out *out)
{
	const struct kl_proposer *p = &sim.node[n].leases[l].state.proposer;
	const struct kl_roster *roster = &sim.node[n].roster;
	unsigned int i;
	u16 chosen;

	for (i = 0; i < out->count && !p->resends && !p->failures; i++) {
		if (out->msg[i].type != KL_ACCEPT || !(out->msg[i].flags & KL_RENEWAL))
			continue;
		chosen = kl_bare_quorum(&roster->core, roster->support, &sim.node[n].turn);
		if (!kl_is_quorum(&roster->core,
				  roster->core.quorum_seen ? chosen & roster->support : chosen))
			fail("a bare quorum is too small", n, l);
		out->to[i] &= chosen;
	}
}

static void settle(unsigned int n, unsigned int l, struct kl_peer *sender, u64 now,
		   struct kl_out *out)
{
	const char name[] = { 'l', 'e', 'a', 's', 'e', 'a' + l };
	struct kl_roster *roster = &sim.node[n].roster;
	struct lease *lease = &sim.node[n].leases[l];
	struct kl_record record = { .name = name, .name_len = sizeof(name) };
	unsigned int i;

	if (out->events)
		judge(n, l, out);
	pace_tenure(&lease->state, out);
	if (sim.backlog)
		economise(n, l, out);
	kl_roster_send(roster, sender, &lease->state, out, &record);
	for (i = 0; i < out->count; i++) {
		struct kl_out next;

		if (!(out->to[i] & roster->core.own_slot))
			continue;
		next.count = 0;
		next.events = 0;
		kl_lease_state_receive(&lease->state, &roster->core, now, roster->self->slot,
				       &out->msg[i], &next);
		settle(n, l, NULL, now, &next);
	}
	lease->next = kl_lease_state_next(&lease->state);
}

static void receive(struct kl_roster *roster, struct kl_peer *peer, u64 now,
		    const struct kl_record *record)
{
	unsigned int n = number_of(roster), l = record->name[record->name_len - 1] - 'a';
	struct kl_out out;

	out.count = 0;
	out.events = 0;
	kl_lease_state_receive(&sim.node[n].leases[l].state, &roster->core, now, peer->slot,
			       &record->msg, &out);
	settle(n, l, peer, now, &out);
}

static void note_event(struct kl_roster *roster, enum klease_event event,
		       const struct kl_peer *peer)
{
	if (tracing && !peer && event != KLEASE_EVENT_QUORUM)
		machine_describe(number_of(roster));
}

/* FNV-1a, mixed so that the high half serves too. */
static u64 digest(const void *data, size_t len)
{
	const u8 *byte = data;
	u64 hash = 0xcbf29ce484222325;

	while (len--)
		hash = (hash ^ *byte++) * 0x100000001b3;
	return hash * 0x9e3779b97f4a7c15;
}

static u64 random_u64(void)
{
	return draw(-1);
}

const struct kl_host node_host = {
	.digest = digest,
	.random = random_u64,
	.send_hello = send_hello,
	.send_record = send_record,
	.answer = answer,
	.receive = receive,
	.event = note_event,
};

bool file_lists(unsigned int file, unsigned int n)
{
	return n >= 16 || ((sim.files[file].voters | sim.files[file].non_voters) & BIT(n));
}

unsigned int file_members(unsigned int file, struct kl_member *members)
{
	unsigned int n, count = 0;

	for (n = 0; n < sim.nodes; n++) {
		members[count] =
			(struct kl_member){ .configured = { endpoint_of(n) },
					    .voter = n < 16 && (sim.files[file].voters & BIT(n)) };
		snprintf(members[count].name, sizeof(members->name), "n%u", n + 1);
		count += file_lists(file, n);
	}
	return count;
}

struct kl_config node_config(unsigned int n, unsigned int file, u32 max_ttl_us)
{
	struct node *node = &sim.node[n];
	u64 wall = EPOCH + sim.now / KL_US;
	struct kl_config config = {
		.keys = 1,
		.generation = sim.files[file].generation,
		.max_ttl_us = max_ttl_us,
		.drift_ppm = sim.drift_ppm,
		.fast_path = sim.fast_path,
		.restart = node->restart + 1,
		/* A dead battery, or now and then a clock that is far ahead. */
		.counter = sim.wrong_wall_clocks ? draw(chance(95) ? 1000 : 2 * wall) : wall,
		.least_quarantine = kl_remaining(node->owed_until, clock_of(node)),
	};

	snprintf(config.node, sizeof(config.node), "n%u", node->identity + 1);
	return config;
}

/* Its roster has just been started. */
void node_started(unsigned int n, unsigned int file)
{
	struct node *node = &sim.node[n];
	unsigned int i;

	node->roster.timeout = 8 * sim.heartbeat;
	node->known_at_start = kl_max(node->high_water, node->roster.config.counter);
	node->floor_in_quarantine = 0;
	for (i = 0; i < sim.leases; i++)
		node->leases[i] =
			(struct lease){ .next = KL_NEVER, .promised = node->leases[i].promised };
	node->timer_at = KL_NEVER;
	node->restart++;
	node->file = file;
	node->up = true;
	node->stopped = false;
	if (tracing) {
		printf("%llu node %u starts\n", sim.now, n + 1);
		machine_describe(n);
	}
}

/* After a @goodbye, peers let its next run in at once. */
void node_crash(unsigned int n, bool goodbye)
{
	struct node *node = &sim.node[n];
	u64 away = (chance(70) ? 2 : 20) * max_ttl();
	u64 owed = clock_of(node) + kl_exclusion(node->roster.core.max_ttl_us, sim.drift_ppm);

	if (tracing)
		printf("%llu node %u %s\n", sim.now, n + 1, goodbye ? "stops" : "loses power");
	if (goodbye)
		kl_roster_greet_all(&node->roster, clock_of(node), KL_HELLO_LEAVING);
	node_flush(n);
	machine_power_off(n);
	node->up = false;
	node->paused_until = 0;
	node->owed_until = kl_max(node->owed_until, owed);
	schedule((struct event){ sim.now + draw(chance(50) ? KL_MS : away) + 1, .kind = REVIVE,
				 .node = n });
	totals.crashes++;
}

void node_receive(unsigned int n, const struct datagram *datagram)
{
	struct kl_arrival arrival = { .from = endpoint_of(datagram->from) };
	struct node *node = &sim.node[n];
	enum kl_wire_result result;
	u64 now = clock_of(node);
	unsigned int l;

	result = kl_wire_open(&arrival.reader, datagram->data + datagram->start,
			      datagram->len - datagram->start, &arrival.header);
	assert(result == KL_WIRE_GOT_HEADER);
	kl_link_receive(&node->roster, now, &arrival);
	if (pace_reconnect(node, now))
		for (l = 0; l < sim.leases; l++)
			node->leases[l].next = kl_lease_state_next(&node->leases[l].state);
}

static void tick(unsigned int n, unsigned int l, u64 now)
{
	struct kl_out out;

	out.count = 0;
	out.events = 0;
	kl_lease_state_tick(&sim.node[n].leases[l].state, &sim.node[n].roster.core, now, &out);
	settle(n, l, NULL, now, &out);
}

void node_timer(unsigned int n)
{
	struct node *node = &sim.node[n];
	u64 now = clock_of(node);
	unsigned int l;

	if (sim.now < node->timer_at)
		return;
	node->timer_at = KL_NEVER;
	if (!node->roster.voting)
		kl_roster_review(&node->roster, now);
	for (l = 0; l < sim.leases; l++)
		if (node->leases[l].next <= now)
			tick(n, l, now);
}

/* Also forgets what it may, and sooner than the module would. */
void node_heartbeat(unsigned int n)
{
	struct node *node = &sim.node[n];
	u64 now = clock_of(node);
	unsigned int i;

	kl_roster_heartbeat(&node->roster, now);
	for (i = 0; i < sim.leases; i++) {
		struct lease *lease = &node->leases[i];

		if (kl_proposer_stalled(&lease->state)) {
			tick(n, i, now);
		} else if (kl_lease_state_forget(&lease->state, &node->roster.core, now)) {
			memset(&lease->state, 0, sizeof(lease->state));
			lease->next = KL_NEVER;
		}
	}
}

void node_want(unsigned int n, unsigned int l, u32 ttl_us, bool once)
{
	struct node *node = &sim.node[n];
	struct kl_out out = {};

	kl_proposer_want(&node->leases[l].state, &node->roster.core, clock_of(node), ttl_us, once,
			 &out);
	settle(n, l, NULL, clock_of(node), &out);
}

/* @target is a node, or -1. */
void node_release(unsigned int n, unsigned int l, int target)
{
	struct node *node = &sim.node[n];
	struct kl_out out = {};
	struct kl_lease_state *state = &node->leases[l].state;

	if (state->proposer.token)
		node->leases[l].promised = 0;
	if (target < 0)
		kl_proposer_release(state, &node->roster.core, &out);
	else
		kl_proposer_hand_over(state, &node->roster.core,
				      sim.node[target].roster.core.self.node, &out);
	settle(n, l, NULL, clock_of(node), &out);
}

void node_interrupt(unsigned int n, unsigned int l)
{
	struct kl_out out = {};

	kl_proposer_interrupt(&sim.node[n].leases[l].state, KLEASE_REASON_SUSPEND, &out);
	settle(n, l, NULL, clock_of(&sim.node[n]), &out);
}
