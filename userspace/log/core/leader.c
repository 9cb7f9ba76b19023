// SPDX-License-Identifier: GPL-2.0
/* The leader: M1 to M5. The lease decides only when a node tries; agreement relies on ballots. */
#include "roles.h"

/* C4: a blank node does not ask a node that has left, which may hold forgotten promises. */
static bool leader_stays(struct paxos *p)
{
	struct members room;

	return paxos_is_member(p, PAXOS_SELF) &&
	       members_among(p, slots_latest_members(p, p->state.last, &room), SELF_SET);
}

/* Is the lease of any use to this node? */
bool paxos_can_lead(struct paxos *p)
{
	return p->state.voter && !p->starved && paxos_sees_quorum(p) &&
	       (p->role >= REPAIRING || leader_stays(p));
}

/* M2, under a ballot above all that it has seen. */
void leader_prepare(struct paxos *p)
{
	uint64_t round = paxos_max(p->highest, p->state.promised) / PAXOS_BALLOT_STEP + 1;
	unsigned int i;

	if (!p->tenure || p->role || !paxos_can_lead(p))
		return;
	p->ballot =
		round * PAXOS_BALLOT_STEP + members_seat(&p->state.members, p->names[PAXOS_SELF]);
	acceptor_promise(p, p->ballot);
	p->role = PREPARING;
	p->prepared_with = p->state.members.number;
	p->leaving = false;
	for (i = 0; i < p->nodes; i++) {
		const struct peer *peer = &p->peer[i];

		p->peer[i] = (struct peer){
			.connected = peer->connected,
			.voter = peer->voter,
			.full = peer->full,
			.able = peer->able,
			.chosen = peer->chosen,
			.members = peer->members,
			.owe_status = peer->owe_status,
			.owe_prepare = true,
		};
	}
}

/* M1: a new tenure inherits nothing from an earlier one. */
void paxos_lead(struct paxos *p, uint64_t tenure)
{
	if (tenure == p->tenure)
		return;
	p->tenure = tenure;
	p->role = FOLLOWING;
	leader_prepare(p);
}

/* If this node still has the lease, it tries again at the next heartbeat. */
void leader_outbid(struct paxos *p, uint64_t ballot)
{
	p->highest = paxos_max(p->highest, ballot);
	if (ballot > p->ballot)
		p->role = FOLLOWING;
}

/* The flags of MSG_STATUS or MSG_ACCEPTED. */
static void leader_note_flags(struct peer *peer, uint8_t flags)
{
	/* The peer ignored any Prepare while it was blank, and entries while it had no room. */
	peer->owe_prepare |= !peer->voter;
	if (peer->full && !(flags & MSG_FULL) && peer->next)
		peer->next = peer->accepted + 1;
	peer->voter = flags & MSG_VOTER;
	peer->full = flags & MSG_FULL;
}

void leader_status(struct paxos *p, unsigned int from, const struct msg *msg)
{
	struct peer *peer = &p->peer[from];

	leader_note_flags(peer, msg->flags);
	peer->promised_blank = !peer->voter && msg->ballot == p->ballot;
	leader_outbid(p, msg->ballot);
}

/* M3: its own log collects, for each slot, the value of the highest ballot. */
static void leader_merge(struct paxos *p, const struct msg *msg)
{
	struct entry own = {};

	if (msg->slot <= p->state.chosen.slot || msg->slot > p->state.last + 1)
		return;
	if (msg->slot <= p->state.last)
		p->host->get(p, msg->slot, &own);
	if (msg->entry.ballot > own.ballot)
		slots_put(p, msg->slot, &msg->entry);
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

/*
 * B3: of two members, each has all that they have chosen, so the other may be blank. If a
 * change may have been chosen, those who report must also meet each majority that it makes.
 */
static bool leader_has_all_of_two(struct paxos *p, uint32_t promises, uint32_t blanks)
{
	const struct members *latest;
	struct members room;

	if (p->seats != 2 || !paxos_is_majority(p, promises | blanks))
		return false;
	latest = slots_latest_members(p, p->state.last, &room);
	return 2 * members_among(p, latest, promises) >= members_count(latest);
}

static void leader_count_promises(struct paxos *p)
{
	uint32_t promises = SELF_SET, blanks = 0;
	unsigned int i;

	for_each_peer(i, p) {
		promises |= (uint32_t)p->peer[i].promised << i;
		blanks |= (uint32_t)p->peer[i].promised_blank << i;
	}
	/* C3, C4: what the leader has learnt may undo the attempt. */
	if (p->prepared_with != p->state.members.number || !leader_stays(p))
		p->role = FOLLOWING;
	else if (paxos_is_majority(p, promises) || leader_has_all_of_two(p, promises, blanks))
		leader_repair(p);
}

/* The highest that a majority of the members has reached, of their slots or their rounds. */
static uint64_t leader_majority(const struct paxos *p, bool rounds)
{
	uint64_t values[PAXOS_PEERS_MAX], best = 0;
	unsigned int i, j;

	for (i = 0; i < p->nodes; i++) {
		const struct peer *peer = &p->peer[i];

		values[i] = rounds ? peer->round : peer->accepted;
		if (i != PAXOS_SELF && !peer->voter)
			values[i] = 0;
	}
	for (i = 0; i < p->nodes; i++) {
		uint32_t reached = 0;

		for (j = 0; j < p->nodes; j++)
			reached |= (uint32_t)(values[j] >= values[i]) << j;
		if (paxos_is_majority(p, reached))
			best = paxos_max(best, values[i]);
	}
	return best;
}

static void leader_answer_read(struct paxos *p, unsigned int to, uint64_t round)
{
	const struct msg msg = { .type = MSG_READ_AT,
				 .round = round,
				 .slot = p->state.chosen.slot };

	if (to == PAXOS_SELF) {
		p->host->read_at(p, round, msg.slot);
		return;
	}
	p->peer[to].waits_for = paxos_max(p->peer[to].waits_for, msg.slot);
	paxos_send(p, to, &msg);
}

/* C1: each slot is chosen by the members that result from the slots before it. */
static void leader_choose(struct paxos *p)
{
	uint64_t reached = leader_majority(p, false);
	unsigned int i;

	while (p->state.chosen.slot < reached) {
		uint64_t number = p->state.members.number;

		slots_choose(p, p->state.chosen.slot + 1);
		if (number == p->state.members.number)
			continue;
		reached = leader_majority(p, false);
		for_each_peer(i, p)
			p->peer[i].owe_beat = true;
	}
}

static void leader_advance(struct paxos *p)
{
	uint64_t confirmed, round;
	unsigned int i;

	leader_choose(p);
	confirmed = leader_majority(p, true);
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

/* MSG_PROMISE, MSG_ACCEPTED, or the MSG_REPORT of a slot that is not known to be chosen. */
void leader_receive(struct paxos *p, unsigned int from, const struct msg *msg)
{
	struct peer *peer = &p->peer[from];

	if (!p->role || msg->ballot != p->ballot ||
	    (p->role == PREPARING) == (msg->type == MSG_ACCEPTED))
		return;
	switch (msg->type) {
	case MSG_REPORT:
		leader_merge(p, msg);
		break;
	case MSG_PROMISE:
		peer->reported = msg->slot;
		peer->promised = msg->flags & MSG_COMPLETE;
		peer->owe_prepare = !peer->promised;
		leader_count_promises(p);
		break;
	default:
		peer->accepted = paxos_min(msg->slot, p->state.last);
		leader_note_flags(peer, msg->flags);
		if (!peer->next)
			peer->goal = p->state.last;
		peer->next = paxos_max(peer->next, peer->accepted + 1);
		peer->round = msg->round;
		leader_advance(p);
	}
}

static void leader_propose(struct paxos *p, struct entry entry)
{
	entry.ballot = p->ballot;
	entry.born = p->ballot;
	entry.parent = p->tip.last;
	entry.index = p->tip.index + (entry.kind == ENTRY_DATA);
	summary_add(&p->tip, &entry);
	slots_put(p, p->tip.slot, &entry);
}

/* Data that no majority can take would stand in the way of the trim that makes room. */
static bool leader_lacks_room(const struct paxos *p)
{
	uint32_t roomy = SELF_SET, full = 0;
	unsigned int i;

	for_each_peer(i, p) {
		if (p->peer[i].full)
			full |= 1U << i;
		else if (p->peer[i].voter)
			roomy |= 1U << i;
	}
	return p->full || ((full & p->seated) && !paxos_is_majority(p, roomy));
}

static void leader_refuse(struct paxos *p, unsigned int to, const struct entry *request)
{
	struct msg msg = { .type = MSG_NO_ROOM, .entry.kind = ENTRY_DATA };

	memcpy(msg.entry.id, request->id, PAXOS_ID_LEN);
	if (to == PAXOS_SELF)
		p->host->no_room(p, msg.entry.id);
	else
		paxos_send(p, to, &msg);
}

/* A refusal is an entry too, so every node and every retry gets the same answer. */
static struct entry leader_fence(struct paxos *p, struct entry request)
{
	uint64_t highest = values_highest_token(p, &request);

	if (highest > request.token) {
		request.kind = ENTRY_REFUSED;
		request.token = highest;
		request.len = 0;
	}
	return request;
}

/* M5 */
void leader_admit(struct paxos *p, unsigned int from, const struct entry *request)
{
	struct entry entry;

	if (p->role != READY || p->leaving)
		return;
	if (!slots_has_id(p, request->id, p->state.last, &entry)) {
		if (entry_needs_room(request) && leader_lacks_room(p)) {
			leader_refuse(p, from, request);
			return;
		}
		leader_propose(p, leader_fence(p, *request));
		p->host->put_id(p, request->id, p->tip.slot);
	}
	p->peer[from].waits_for = p->state.last;
}

/* C2: a change only when the one before is chosen. C4: nothing after its own removal. */
void leader_change_members(struct paxos *p)
{
	struct members next;

	if (p->role != READY || p->leaving || p->change_bound > p->state.chosen.slot ||
	    !members_next_step(p, &next))
		return;
	leader_propose(p, (struct entry){ .kind = ENTRY_MEMBERS,
					  .number = next.number,
					  .len = sizeof(next.names),
					  .data = (const uint8_t *)next.names });
	p->leaving = !members_among(p, &next, SELF_SET);
}

/* Without @quorum, this relies on the lease: no one else can have become ready since. */
void leader_read(struct paxos *p, unsigned int from, uint64_t round, bool quorum)
{
	unsigned int i;

	if (p->role != READY || p->leaving)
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
		slots_send_base(p, to, p->ballot, 0);
		peer->next = p->state.base.slot + 1;
	}
	while (peer->next && peer->next <= p->state.last && !peer->congested) {
		slots_fill_next(p, peer->next - 1, &msg);
		peer->next = msg.slot + 1;
		paxos_send(p, to, &msg);
		peer->told = paxos_min(msg.chosen, msg.slot);
	}

	/* A peer with waiting clients hears at once what is chosen; the others hear later. */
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

/* The peers write in parallel with this node, whose ballot is already on disk. */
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
		p->peer[PAXOS_SELF].accepted = p->state.last;
		p->peer[PAXOS_SELF].round = p->own_round;
		leader_advance(p);
		leader_send_early(p);
		/* The leader has just told the others. */
		if (!paxos_is_member(p, PAXOS_SELF))
			p->role = FOLLOWING;
	} else if (p->role == PREPARING) {
		for_each_peer(i, p) {
			prepare.slot = paxos_max(p->peer[i].reported, p->state.chosen.slot) + 1;
			if (p->peer[i].owe_prepare)
				paxos_send(p, i, &prepare);
			p->peer[i].owe_prepare = false;
		}
		/* In a log of one node, that is all. Another round makes the repair durable. */
		leader_count_promises(p);
		p->dirty |= p->role == REPAIRING;
	}
}
