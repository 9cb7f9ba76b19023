// SPDX-License-Identifier: GPL-2.0
/* The leader: M1 to M5. The lease decides only when it tries; agreement rests on ballots. */
#include "roles.h"

/* M2, under a ballot above all that it has seen. */
void leader_prepare(struct paxos *p)
{
	uint64_t round = paxos_max(p->highest, p->state.promised) / PAXOS_BALLOT_STEP + 1;
	unsigned int i;

	if (!p->tenure || p->role || !p->state.voter || !paxos_sees_quorum(p))
		return;
	p->ballot = round * PAXOS_BALLOT_STEP + p->self;
	acceptor_promise(p, p->ballot);
	p->role = PREPARING;
	p->promises = 1U << p->self;
	for (i = 0; i < p->nodes; i++) {
		const struct peer *peer = &p->peer[i];

		p->peer[i] = (struct peer){
			.connected = peer->connected,
			.voter = peer->voter,
			.chosen = peer->chosen,
			.owe_status = peer->owe_status,
			.owe_prepare = true,
		};
	}
}

/* M1: a new tenure has no standing from an earlier one. */
void paxos_lead(struct paxos *p, uint64_t tenure)
{
	if (tenure == p->tenure)
		return;
	p->tenure = tenure;
	p->role = FOLLOWING;
	leader_prepare(p);
}

/* If it still has the lease, it tries again at the next heartbeat. */
void leader_outbid(struct paxos *p, uint64_t ballot)
{
	p->highest = paxos_max(p->highest, ballot);
	if (ballot > p->ballot)
		p->role = FOLLOWING;
}

/* M3: its own log collects, for each slot, the value of the highest ballot. */
static void leader_merge(struct paxos *p, const struct msg *msg)
{
	struct entry own = {};

	if (msg->slot <= p->state.chosen.slot || msg->slot > p->state.last + 1)
		return;
	if (msg->slot <= p->state.last)
		p->host->get(p, msg->slot, &own);

	if ((msg->flags & MSG_CHOSEN) && msg->slot == p->state.chosen.slot + 1) {
		slots_put(p, msg->slot, &msg->entry);
		slots_choose(p, msg->slot);
	} else if (msg->entry.ballot > own.ballot) {
		slots_put(p, msg->slot, &msg->entry);
	}
}

/* M3: propose again every slot that is constrained. */
static void leader_repair(struct paxos *p)
{
	struct entry entry;
	uint64_t slot;
	unsigned int i;

	for (slot = p->state.chosen.slot + 1; slot <= p->state.last; slot++) {
		p->host->get(p, slot, &entry);
		entry.ballot = p->ballot;
		slots_put(p, slot, &entry);
	}
	p->role = REPAIRING;
	p->repair_end = p->state.last;
	for_each_peer(i, p)
		p->peer[i].owe_beat = true;
}

static void leader_count_promises(struct paxos *p)
{
	if (p->role == PREPARING && paxos_is_majority(p, __builtin_popcount(p->promises)))
		leader_repair(p);
}

/* The highest that a majority of the voters has reached, of their slots or their rounds. */
static uint64_t leader_majority(const struct paxos *p, bool rounds)
{
	uint64_t values[PAXOS_NODES_MAX], best = 0;
	unsigned int i, j, count;

	for (i = 0; i < p->nodes; i++) {
		const struct peer *peer = &p->peer[i];

		values[i] = i != p->self && !peer->voter ? 0 :
			    rounds			 ? peer->round :
							   peer->accepted;
	}
	for (i = 0; i < p->nodes; i++) {
		for (count = j = 0; j < p->nodes; j++)
			count += values[j] >= values[i];
		if (paxos_is_majority(p, count))
			best = paxos_max(best, values[i]);
	}
	return best;
}

static void leader_answer_read(struct paxos *p, unsigned int to, uint64_t round)
{
	const struct msg msg = { .type = MSG_READ_AT,
				 .round = round,
				 .slot = p->state.chosen.slot };

	if (to == p->self) {
		p->host->read_at(p, round, msg.slot);
		return;
	}
	p->peer[to].waits_for = paxos_max(p->peer[to].waits_for, msg.slot);
	paxos_send(p, to, &msg);
}

static void leader_advance(struct paxos *p)
{
	uint64_t confirmed = leader_majority(p, true), round;
	unsigned int i;

	slots_choose(p, leader_majority(p, false));
	/* M4 */
	if (p->role == REPAIRING && p->state.chosen.slot >= p->repair_end) {
		p->role = READY;
		p->tip = p->state.chosen;
		for_each_peer(i, p)
			p->peer[i].owe_beat = true;
	}
	for (i = 0; i < p->nodes; i++) {
		round = p->peer[i].read;
		if (round && p->peer[i].read_round <= confirmed) {
			p->peer[i].read = 0;
			leader_answer_read(p, i, round);
		}
	}
}

/* MSG_REPORT, MSG_PROMISE, MSG_ACCEPTED, or MSG_BASE among reports. */
void leader_receive(struct paxos *p, unsigned int from, const struct msg *msg)
{
	struct peer *peer = &p->peer[from];

	if (!p->role || msg->ballot != p->ballot ||
	    (p->role == PREPARING) == (msg->type == MSG_ACCEPTED))
		return;
	switch (msg->type) {
	case MSG_BASE:
		slots_take_base(p, msg);
		break;
	case MSG_REPORT:
		leader_merge(p, msg);
		break;
	case MSG_PROMISE:
		peer->reported = msg->slot;
		peer->owe_prepare = !(msg->flags & MSG_COMPLETE);
		p->promises |= !peer->owe_prepare << from;
		leader_count_promises(p);
		break;
	default:
		peer->voter = msg->flags & MSG_VOTER;
		peer->accepted = paxos_min(msg->slot, p->state.last);
		peer->next = paxos_max(peer->next, peer->accepted + 1);
		peer->round = msg->round;
		leader_advance(p);
	}
}

/* M5 */
void leader_admit(struct paxos *p, unsigned int from, const struct entry *request)
{
	struct entry entry;

	if (p->role != READY)
		return;
	if (!slots_has_id(p, request->id, p->state.last, &entry)) {
		entry = *request;
		entry.ballot = p->ballot;
		entry.born = p->ballot;
		entry.parent = p->tip.last;
		entry.index = p->tip.index + (entry.kind == ENTRY_DATA);
		summary_add(&p->tip, &entry);
		slots_put(p, p->tip.slot, &entry);
		p->host->put_id(p, entry.id, p->tip.slot);
	}
	p->peer[from].waits_for = p->state.last;
}

/* Without @quorum, this rests on the lease: no one else can have become ready since. */
void leader_read(struct paxos *p, unsigned int from, uint64_t round, bool quorum)
{
	unsigned int i;

	if (p->role != READY)
		return;
	if (!quorum) {
		leader_answer_read(p, from, round);
		return;
	}
	p->peer[from].read = round;
	p->peer[from].read_round = ++p->own_round;
	for_each_peer(i, p)
		p->peer[i].owe_beat = true;
}

static void leader_stream(struct paxos *p, unsigned int to)
{
	struct msg msg = { .type = MSG_ACCEPT,
			   .ballot = p->ballot,
			   .chosen = p->state.chosen.slot };
	struct peer *peer = &p->peer[to];

	if (peer->next && peer->next <= p->state.base.slot && !peer->congested) {
		slots_send_base(p, to, p->ballot);
		peer->next = p->state.base.slot + 1;
	}
	while (peer->next && peer->next <= p->state.last && !peer->congested) {
		msg.slot = peer->next++;
		p->host->get(p, msg.slot, &msg.entry);
		paxos_send(p, to, &msg);
		peer->told = paxos_min(msg.chosen, msg.slot);
	}

	/* One that has clients waiting hears at once what is chosen; the others, in time. */
	if (!peer->owe_beat &&
	    (peer->congested || peer->told >= paxos_min(peer->waits_for, msg.chosen)))
		return;
	peer->owe_beat = false;
	peer->told = msg.chosen;
	msg.type = MSG_BEAT;
	msg.flags = p->role == READY ? MSG_READY : 0;
	msg.slot = p->state.last;
	msg.round = p->own_round;
	msg.entry.kind = 0;
	paxos_send(p, to, &msg);
}

/* Others write while this node does. Its ballot was on disk before it got this far. */
void leader_send_early(struct paxos *p)
{
	unsigned int i;

	for_each_peer(i, p)
		if (p->role >= REPAIRING && p->peer[i].connected)
			leader_stream(p, i);
}

void leader_send_durable(struct paxos *p)
{
	struct msg prepare = { .type = MSG_PREPARE, .ballot = p->ballot };
	unsigned int i;

	if (p->role >= REPAIRING) {
		p->peer[p->self].accepted = p->state.last;
		p->peer[p->self].round = p->own_round;
		leader_advance(p);
		leader_send_early(p);
	} else if (p->role == PREPARING) {
		for_each_peer(i, p) {
			prepare.slot = paxos_max(p->peer[i].reported, p->state.chosen.slot) + 1;
			if (p->peer[i].owe_prepare)
				paxos_send(p, i, &prepare);
			p->peer[i].owe_prepare = false;
		}
		/* In a log of one node, that is all. Another round makes the repair durable. */
		leader_count_promises(p);
		p->dirty |= p->role != PREPARING;
	}
}
