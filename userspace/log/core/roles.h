/* SPDX-License-Identifier: GPL-2.0 */
/* What the parts of the core offer each other. */
#ifndef LOG_ROLES_H
#define LOG_ROLES_H

#include "paxos.h"

#define for_each_peer(i, p) for (i = PAXOS_SELF + 1; i < (p)->nodes; i++)

#define SELF_SET (1U << PAXOS_SELF)

static inline void paxos_send(struct paxos *p, unsigned int to, const struct msg *msg)
{
	if (p->peer[to].connected)
		p->peer[to].congested = !p->host->send(p, to, msg);
}

/* Is the entry of @msg the next that is kept after @slot? */
static inline bool msg_follows(const struct msg *msg, uint64_t slot)
{
	return msg->slot > slot && msg->slot - slot - 1 <= msg->round;
}

/* acceptor.c */
void acceptor_promise(struct paxos *p, uint64_t ballot);
void acceptor_receive(struct paxos *p, unsigned int from, const struct msg *msg);
void acceptor_status(struct paxos *p, unsigned int from, const struct msg *msg);
void acceptor_learn(struct paxos *p, const struct msg *msg);
void acceptor_review_blank(struct paxos *p);
void acceptor_send(struct paxos *p);

/* leader.c */
void leader_receive(struct paxos *p, unsigned int from, const struct msg *msg);
void leader_status(struct paxos *p, unsigned int from, const struct msg *msg);
void leader_outbid(struct paxos *p, uint64_t ballot);
void leader_prepare(struct paxos *p);
void leader_admit(struct paxos *p, unsigned int from, const struct entry *request);
void leader_change_members(struct paxos *p);
void leader_read(struct paxos *p, unsigned int from, uint64_t round, bool quorum);
void leader_send_early(struct paxos *p);
void leader_send_durable(struct paxos *p);

/* members.c */
unsigned int members_among(const struct paxos *p, const struct members *members, uint32_t set);
void members_review(struct paxos *p);
bool members_next_step(const struct paxos *p, struct members *next);

/* values.c */
bool values_needs(struct paxos *p, uint64_t slot, const struct entry *entry);
void values_forget(struct paxos *p, uint64_t slot, const struct entry *entry);
uint64_t values_highest_token(struct paxos *p, const struct entry *request);

/* slots.c */
void slots_fill_next(struct paxos *p, uint64_t after, struct msg *msg);
void slots_skip_to(struct paxos *p, const struct msg *msg);
void slots_put(struct paxos *p, uint64_t slot, const struct entry *entry);
void slots_choose(struct paxos *p, uint64_t up_to);
void slots_send_base(struct paxos *p, unsigned int to, uint64_t ballot, uint8_t flags);
const struct members *slots_latest_members(struct paxos *p, uint64_t up_to, struct members *room);
void slots_take_base(struct paxos *p, const struct msg *msg);
bool slots_has_id(struct paxos *p, const uint8_t *id, uint64_t up_to, struct entry *entry);

#endif /* LOG_ROLES_H */
