// SPDX-License-Identifier: GPL-2.0
/* From the host to the acceptor and the leader. */
#include "roles.h"

void paxos_start(struct paxos *p, const char *self)
{
	p->change_bound = p->state.last;
	paxos_connect(p, PAXOS_SELF, self);
	acceptor_review_blank(p);
}

void paxos_disconnect(struct paxos *p, unsigned int peer)
{
	p->peer[peer] = (struct peer){};
	if (p->leader_peer == peer) {
		p->leader_ready = false;
		p->owe_accepted = false;
	}
}

/* Also when one connection replaces another, for messages may be lost in between. */
void paxos_connect(struct paxos *p, unsigned int peer, const char *name)
{
	paxos_disconnect(p, peer);
	p->peer[peer] = (struct peer){
		.connected = true,
		.owe_status = true,
		.owe_prepare = true,
		.owe_beat = true,
	};
	if (!strcmp(p->names[peer], name))
		return;
	paxos_copy_name(p->names[peer], name);
	p->nodes = paxos_max(p->nodes, peer + 1);
	p->heard &= ~(1U << peer);
	p->heard_voters &= ~(1U << peer);
	members_review(p);
}

bool paxos_sees_quorum(const struct paxos *p)
{
	uint32_t voters = p->state.voter ? SELF_SET : 0;
	unsigned int i;

	/* B3 */
	for_each_peer(i, p)
		if (p->peer[i].voter || (p->peer[i].connected && p->seats == 2))
			voters |= 1U << i;
	return paxos_is_majority(p, voters);
}

static void paxos_status(struct paxos *p, unsigned int from, const struct msg *msg)
{
	struct peer *peer = &p->peer[from];

	leader_status(p, from, msg);
	peer->able = msg->flags & MSG_ABLE;
	peer->chosen = msg->chosen;
	peer->members = msg->round;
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
	case MSG_NO_ROOM:
		p->host->no_room(p, msg->entry.id);
		break;
	case MSG_PREPARE:
	case MSG_ACCEPT:
	case MSG_BEAT:
		acceptor_receive(p, from, msg);
		break;
	case MSG_PROMISE:
	case MSG_ACCEPTED:
		leader_receive(p, from, msg);
		break;
	case MSG_REPORT:
	case MSG_BASE:
		if (msg->flags & MSG_CHOSEN)
			acceptor_learn(p, msg);
		else if (msg->type == MSG_BASE)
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
	p->starved &= p->full;
	leader_prepare(p);
	leader_change_members(p);
}

void paxos_submit(struct paxos *p, const struct entry *request)
{
	const struct msg msg = { .type = MSG_FORWARD, .entry = *request };

	if (p->role)
		leader_admit(p, PAXOS_SELF, request);
	else if (p->leader_ready)
		paxos_send(p, p->leader_peer, &msg);
}

/* One at a time. @round is the caller's, is not 0, and comes back with the answer. */
void paxos_read(struct paxos *p, uint64_t round, bool quorum)
{
	const struct msg msg = { .type = MSG_READ,
				 .flags = quorum ? MSG_QUORUM : 0,
				 .round = round };

	if (p->role)
		leader_read(p, PAXOS_SELF, round, quorum);
	else if (p->leader_ready)
		paxos_send(p, p->leader_peer, &msg);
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
