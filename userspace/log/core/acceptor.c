// SPDX-License-Identifier: GPL-2.0
/*
 * The acceptor. The acceptor uses only ballots, and no lease or clock. It accepts the slots of a
 * ballot in order, so its log has no holes.
 *
 * A node with a new store is blank. A blank node follows the log, but does not vote until it has
 * recovered whatever a lost store may have promised or accepted.
 *
 * A non-member behaves exactly as a member does. The leader must not count its votes.
 */
#include "roles.h"

static void acceptor_tell_all(struct paxos *p)
{
	unsigned int i;

	for_each_peer(i, p)
		p->peer[i].owe_status = true;
}

void acceptor_promise(struct paxos *p, uint64_t ballot)
{
	unsigned int i;

	if (ballot <= p->state.promised)
		return;
	p->state.promised = ballot;
	p->dirty = true;
	p->leader = 0;
	p->leader_ready = false;
	p->owe_accepted = false;
	p->has_goal = false;
	for_each_peer(i, p)
		p->peer[i].report_from = 0;
	leader_outbid(p, ballot);
}

void acceptor_status(struct paxos *p, unsigned int from, const struct msg *msg)
{
	struct summary *chosen = &p->state.chosen;

	/* A node with no room may need this before it can reach the trim itself. */
	chosen->trimmed = paxos_max(chosen->trimmed, paxos_min(msg->slot, chosen->index));
	/* If its members are gone, the node may find no leader to tell it so. */
	if (msg->round < p->state.members.number)
		p->peer[from].teach_from = msg->chosen + 1;
	if (p->state.voter)
		return;
	acceptor_promise(p, msg->ballot);
	p->heard |= 1U << from;
	if (msg->flags & MSG_VOTER)
		p->heard_voters |= 1U << from;
}

static bool acceptor_heard_all(const struct paxos *p, const struct members *members)
{
	return members_among(p, members, p->heard | SELF_SET) == members_count(members);
}

/*
 * B1: a leader promises its own ballot before it asks anyone else to. So the highest
 * promise of all the other members covers any that this node has forgotten.
 *
 * B2: a node that is no member has forgotten nothing that counts. A majority shows
 * that the leader which tells it so is not out of date.
 */
static bool acceptor_heard_enough(struct paxos *p)
{
	struct members room;
	const struct members *latest = slots_latest_members(p, p->synced, &room);

	if (!paxos_is_member(p, PAXOS_SELF) && !members_among(p, latest, SELF_SET))
		return paxos_is_majority(p, p->heard_voters);
	return acceptor_heard_all(p, &p->state.members) && acceptor_heard_all(p, latest);
}

/* Either nobody has ever voted, or a leader's slots have replaced all votes of this node. */
void acceptor_review_blank(struct paxos *p)
{
	if (p->state.voter)
		return;
	if (p->state.promised ? !p->has_goal || p->synced < p->goal :
				!paxos_is_member(p, PAXOS_SELF))
		return;
	if (!acceptor_heard_enough(p))
		return;
	p->state.voter = true;
	p->dirty = true;
	p->owe_accepted = p->leader;
	acceptor_tell_all(p);
}

/* MSG_REPORT or MSG_BASE of chosen slots. Learning a slot implies promising its ballot. */
void acceptor_learn(struct paxos *p, const struct msg *msg)
{
	acceptor_promise(p, msg->ballot);
	if (p->role >= REPAIRING)
		return;
	if (msg->type == MSG_BASE) {
		slots_take_base(p, msg);
	} else if (!msg_follows(msg, p->state.chosen.slot)) {
		/* The sender has learnt more since its last reports, which are out of date. */
		if (msg->slot > p->state.chosen.slot)
			p->role = FOLLOWING;
	} else if (p->role || p->host->has_room(p)) {
		slots_skip_to(p, msg);
		slots_put(p, msg->slot, &msg->entry);
		slots_choose(p, msg->slot);
	}
	p->synced = paxos_max(p->synced, p->state.chosen.slot);
}

static void acceptor_accept(struct paxos *p, const struct msg *msg)
{
	struct entry entry = msg->entry;

	p->starved = msg->slot > p->state.last && entry_needs_room(&entry) && !p->host->has_room(p);
	if (p->starved) {
		p->full = true;
		return;
	}
	if (msg->slot > p->synced + 1) {
		slots_choose(p, p->synced);
		slots_skip_to(p, msg);
	}
	entry.ballot = msg->ballot;
	p->synced = msg->slot;
	slots_put(p, msg->slot, &entry);
}

static void acceptor_follow(struct paxos *p, unsigned int from, const struct msg *msg)
{
	/* This node may be preparing the same ballot, if its seat has gone to the sender. */
	p->role = FOLLOWING;
	p->leader_peer = from;
	if (p->leader != msg->ballot) {
		p->leader = msg->ballot;
		p->synced = p->state.chosen.slot;
		p->round = 0;
	}
	if (msg->type == MSG_BASE) {
		slots_take_base(p, msg);
		p->synced = paxos_max(p->synced, msg->slot);
	} else if (msg->type == MSG_ACCEPT && msg_follows(msg, p->synced)) {
		acceptor_accept(p, msg);
	} else if (msg->type == MSG_BEAT) {
		p->round = msg->round;
		p->leader_ready = msg->flags & MSG_READY;
		if (!p->has_goal) {
			p->has_goal = true;
			p->goal = msg->slot;
		}
	}
	p->owe_accepted = true;
	slots_choose(p, paxos_min(msg->chosen, p->synced));
}

/* MSG_PREPARE, MSG_ACCEPT, MSG_BEAT or MSG_BASE. */
void acceptor_receive(struct paxos *p, unsigned int from, const struct msg *msg)
{
	if (msg->ballot < p->state.promised) {
		p->peer[from].owe_status = true;
		return;
	}
	if (msg->type == MSG_PREPARE && !p->state.voter)
		return;

	acceptor_promise(p, msg->ballot);
	if (msg->type == MSG_PREPARE)
		p->peer[from].report_from = msg->slot;
	else
		acceptor_follow(p, from, msg);
}

/* Reports as much as the connection will take. Returns the slot that was reached. */
static uint64_t acceptor_report(struct paxos *p, unsigned int to, uint64_t first, uint64_t last)
{
	struct msg msg = { .type = MSG_REPORT, .ballot = p->state.promised };

	msg.slot = first - 1;
	if (msg.slot < p->state.base.slot) {
		slots_send_base(p, to, msg.ballot, MSG_CHOSEN);
		msg.slot = p->state.base.slot;
	}
	while (msg.slot < last && !p->peer[to].congested) {
		slots_fill_next(p, msg.slot, &msg);
		msg.flags = msg.slot <= p->state.chosen.slot ? MSG_CHOSEN : 0;
		paxos_send(p, to, &msg);
	}
	return msg.slot;
}

/* If the reports are not complete, the leader asks for the rest. */
static void acceptor_answer_prepare(struct paxos *p, unsigned int to)
{
	struct msg msg = { .type = MSG_PROMISE, .ballot = p->state.promised };

	p->peer[to].congested = false;
	msg.slot = acceptor_report(p, to, p->peer[to].report_from, p->state.last);
	msg.flags = msg.slot >= p->state.last ? MSG_COMPLETE : 0;
	paxos_send(p, to, &msg);
}

/* All of these messages describe what is on disk. */
void acceptor_send(struct paxos *p)
{
	struct msg msg = {
		.type = MSG_STATUS,
		.flags = (p->state.voter ? MSG_VOTER : 0) | (p->full ? MSG_FULL : 0) |
			 (p->able ? MSG_ABLE : 0),
		.ballot = p->state.promised,
		.slot = p->state.chosen.trimmed,
		.chosen = p->state.chosen.slot,
		.round = p->state.members.number,
	};
	unsigned int i;

	for_each_peer(i, p) {
		struct peer *peer = &p->peer[i];

		if (peer->owe_status)
			paxos_send(p, i, &msg);
		if (peer->report_from)
			acceptor_answer_prepare(p, i);
		else if (peer->teach_from && p->role < REPAIRING)
			acceptor_report(p, i, peer->teach_from, p->state.chosen.slot);
		peer->owe_status = false;
		peer->report_from = 0;
		peer->teach_from = 0;
	}
	if (!p->owe_accepted)
		return;
	p->owe_accepted = false;
	msg.type = MSG_ACCEPTED;
	msg.slot = p->synced;
	msg.round = p->round;
	paxos_send(p, p->leader_peer, &msg);
}
