// SPDX-License-Identifier: GPL-2.0
/* From the host to the acceptor and the leader. */
#include "roles.h"

void paxos_start(struct paxos *p)
{
	acceptor_review_blank(p);
}

/* Also when one connection replaces another, for messages may be lost in between. */
void paxos_connection(struct paxos *p, unsigned int peer, bool connected)
{
	p->peer[peer] = (struct peer){
		.connected = connected,
		.owe_status = true,
		.owe_prepare = true,
		.owe_beat = true,
	};
	if (p->leader && paxos_owner(p->leader) == peer)
		p->leader_ready = false;
}

bool paxos_sees_quorum(const struct paxos *p)
{
	unsigned int i, voters = p->state.voter;

	for_each_peer(i, p)
		voters += p->peer[i].voter;
	return paxos_is_majority(p, voters);
}

static void paxos_status(struct paxos *p, unsigned int from, const struct msg *msg)
{
	struct peer *peer = &p->peer[from];

	/* It will have ignored a Prepare while it was blank. */
	peer->owe_prepare |= !peer->voter;
	peer->voter = msg->flags & MSG_VOTER;
	peer->chosen = msg->chosen;
	leader_outbid(p, msg->ballot);
	acceptor_status(p, from, msg);
}

void paxos_receive(struct paxos *p, unsigned int from, const struct msg *msg)
{
	switch (msg->type) {
	case MSG_STATUS:
		paxos_status(p, from, msg);
		break;
	case MSG_FORWARD:
		leader_admit(p, from, &msg->entry);
		break;
	case MSG_READ:
		leader_read(p, from, msg->round, msg->flags & MSG_QUORUM);
		break;
	case MSG_READ_AT:
		p->host->read_at(p, msg->round, msg->slot);
		break;
	case MSG_PREPARE:
	case MSG_REPORT:
	case MSG_PROMISE:
	case MSG_ACCEPT:
	case MSG_BEAT:
	case MSG_ACCEPTED:
	case MSG_BASE:
		if (paxos_owner(msg->ballot) == from)
			acceptor_receive(p, from, msg);
		else
			leader_receive(p, from, msg);
		break;
	}
	acceptor_review_blank(p);
}

void paxos_heartbeat(struct paxos *p)
{
	unsigned int i;

	for_each_peer(i, p) {
		p->peer[i].owe_status = true;
		p->peer[i].owe_beat = true;
	}
	leader_prepare(p);
}

void paxos_submit(struct paxos *p, const struct entry *request)
{
	const struct msg msg = { .type = MSG_FORWARD, .entry = *request };

	if (p->role)
		leader_admit(p, p->self, request);
	else if (p->leader_ready)
		paxos_send(p, paxos_owner(p->leader), &msg);
}

/* One at a time. @round is the caller's, is not 0, and comes back with the answer. */
void paxos_read(struct paxos *p, uint64_t round, bool quorum)
{
	const struct msg msg = { .type = MSG_READ,
				 .flags = quorum ? MSG_QUORUM : 0,
				 .round = round };

	if (p->role)
		leader_read(p, p->self, round, quorum);
	else if (p->leader_ready)
		paxos_send(p, paxos_owner(p->leader), &msg);
}

void paxos_send_early(struct paxos *p)
{
	leader_send_early(p);
}

/* If dirty is set afterwards, the host starts another round at once. */
void paxos_send_durable(struct paxos *p)
{
	p->dirty = false;
	acceptor_send(p);
	leader_send_durable(p);
}
