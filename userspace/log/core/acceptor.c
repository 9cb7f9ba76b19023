// SPDX-License-Identifier: GPL-2.0
/*
 * The acceptor. It goes by ballots alone: it knows no lease and no clock. It
 * accepts the slots of a ballot in order, so its log has no holes.
 *
 * A node with a new store is blank. It follows the log, but does not vote until
 * it has made good whatever a lost store may have promised or accepted.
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
	for_each_peer(i, p)
		p->peer[i].report_from = 0;
	leader_outbid(p, ballot);
}

static bool acceptor_heard_all(const struct paxos *p)
{
	return (p->heard | (1U << p->self)) == (1U << p->nodes) - 1;
}

/*
 * A leader promises its own ballot before it asks anyone else to. So the highest
 * promise of all the others covers any that this node has forgotten.
 */
void acceptor_status(struct paxos *p, unsigned int from, const struct msg *msg)
{
	if (p->state.voter)
		return;
	acceptor_promise(p, msg->ballot);
	p->heard |= 1U << from;
}

/* Either nobody has ever voted, or all that this node may have voted for is chosen here. */
void acceptor_review_blank(struct paxos *p)
{
	if (p->state.voter || !acceptor_heard_all(p))
		return;
	if (p->state.promised && !(p->has_goal && p->state.chosen.slot >= p->goal))
		return;
	p->state.voter = true;
	p->dirty = true;
	p->owe_accepted = p->leader;
	acceptor_tell_all(p);
}

static void acceptor_follow(struct paxos *p, const struct msg *msg)
{
	if (p->leader != msg->ballot) {
		p->leader = msg->ballot;
		p->synced = p->state.chosen.slot;
		p->round = 0;
	}
	if (msg->type == MSG_BASE) {
		slots_take_base(p, msg);
		p->synced = paxos_max(p->synced, msg->slot);
	} else if (msg->type == MSG_ACCEPT && msg->slot == p->synced + 1) {
		struct entry entry = msg->entry;

		entry.ballot = msg->ballot;
		slots_put(p, ++p->synced, &entry);
	} else if (msg->type == MSG_BEAT) {
		p->round = msg->round;
		p->leader_ready = msg->flags & MSG_READY;
		if (p->leader_ready && acceptor_heard_all(p) && !p->has_goal) {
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
		acceptor_follow(p, msg);
}

/* As much as the connection will take; the leader asks for the rest. */
static void acceptor_report(struct paxos *p, unsigned int to)
{
	struct msg msg = { .type = MSG_REPORT, .ballot = p->state.promised };
	struct peer *peer = &p->peer[to];

	msg.slot = peer->report_from - 1;
	peer->report_from = 0;
	peer->congested = false;
	if (msg.slot < p->state.base.slot) {
		slots_send_base(p, to, msg.ballot);
		msg.slot = p->state.base.slot;
	}
	while (msg.slot < p->state.last && !peer->congested) {
		p->host->get(p, ++msg.slot, &msg.entry);
		msg.flags = msg.slot <= p->state.chosen.slot ? MSG_CHOSEN : 0;
		paxos_send(p, to, &msg);
	}
	msg.type = MSG_PROMISE;
	msg.flags = msg.slot >= p->state.last ? MSG_COMPLETE : 0;
	msg.entry.kind = 0;
	paxos_send(p, to, &msg);
}

/* All of these speak for what is on disk. */
void acceptor_send(struct paxos *p)
{
	struct msg msg = {
		.type = MSG_STATUS,
		.flags = p->state.voter ? MSG_VOTER : 0,
		.ballot = p->state.promised,
		.chosen = p->state.chosen.slot,
	};
	unsigned int i;

	for_each_peer(i, p) {
		if (p->peer[i].owe_status)
			paxos_send(p, i, &msg);
		p->peer[i].owe_status = false;
		if (p->peer[i].report_from)
			acceptor_report(p, i);
	}
	if (!p->owe_accepted)
		return;
	p->owe_accepted = false;
	msg.type = MSG_ACCEPTED;
	msg.slot = p->synced;
	msg.round = p->round;
	paxos_send(p, paxos_owner(p->leader), &msg);
}
