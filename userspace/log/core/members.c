// SPDX-License-Identifier: GPL-2.0
/*
 * Lists of members, and the step that brings them nearer to those that are wanted.
 * Safety needs only that a step adds or removes one. The choice among such steps is
 * about keeping a majority that can vote.
 */
#include "roles.h"

unsigned int members_count(const struct members *members)
{
	unsigned int seat, count = 0;

	for (seat = 0; seat < PAXOS_SEATS; seat++)
		count += !!*members->names[seat];
	return count;
}

/* -1 if there is none. The empty name finds a free seat. */
int members_seat(const struct members *members, const char *name)
{
	int seat;

	for (seat = 0; seat < PAXOS_SEATS; seat++)
		if (!strcmp(members->names[seat], name))
			return seat;
	return -1;
}

void members_read(struct members *members, uint64_t number, const void *names)
{
	unsigned int seat;

	members->number = number;
	memcpy(members->names, names, sizeof(members->names));
	for (seat = 0; seat < PAXOS_SEATS; seat++)
		members->names[seat][PAXOS_NAME_SIZE - 1] = '\0';
}

static uint32_t members_set(const struct paxos *p, const struct members *members)
{
	uint32_t set = 0;
	unsigned int i;

	for (i = 0; i < p->nodes; i++)
		if (*p->names[i] && members_seat(members, p->names[i]) >= 0)
			set |= 1U << i;
	return set;
}

/* How many of @members are in @set? */
unsigned int members_among(const struct paxos *p, const struct members *members, uint32_t set)
{
	return __builtin_popcount(
		set & (members == &p->state.members ? p->seated : members_set(p, members)));
}

/* After a change of the members, or of the names of the peers. */
void members_review(struct paxos *p)
{
	p->seated = members_set(p, &p->state.members);
	p->seats = members_count(&p->state.members);
}

/* Those that could vote on the next slot without delay. */
static uint32_t members_caught_up(const struct paxos *p)
{
	uint32_t set = SELF_SET;
	unsigned int i;

	for_each_peer(i, p) {
		const struct peer *peer = &p->peer[i];

		if (peer->voter && peer->next && peer->accepted >= peer->goal &&
		    peer->accepted + p->lag_max >= p->state.chosen.slot)
			set |= 1U << i;
	}
	return set;
}

/* Sets @next to the members with @name in @seat. True if those could go on at once. */
static bool members_try(const struct paxos *p, int seat, const char *name, struct members *next)
{
	*next = p->state.members;
	next->number++;
	paxos_copy_name(next->names[seat], name);
	return members_among(p, next, members_caught_up(p)) > members_count(next) / 2;
}

/* Finds one to remove, among the members that are not wanted and not in @spared. */
static bool members_drop_one(const struct paxos *p, uint32_t spared, struct members *next)
{
	int seat;

	for (seat = 0; seat < PAXOS_SEATS; seat++) {
		const char *name = p->state.members.names[seat];

		if (*name && members_seat(&p->wanted, name) < 0 && members_try(p, seat, "", next) &&
		    !(p->seated & ~members_set(p, next) & spared))
			return true;
	}
	return false;
}

/*
 * A member that is down is removed first, since it only raises the majority. A member that is up
 * stays until its successor has joined, and the leader is removed last.
 */
bool members_next_step(const struct paxos *p, struct members *next)
{
	uint32_t joiners = members_set(p, &p->wanted) & ~p->seated & members_caught_up(p);
	unsigned int i, wanted = members_count(&p->wanted);
	int seat = members_seat(&p->state.members, "");
	uint32_t up = SELF_SET;

	if (!wanted)
		return false;
	for_each_peer(i, p)
		up |= (uint32_t)p->peer[i].connected << i;
	if (members_drop_one(p, up, next))
		return true;

	for_each_peer(i, p)
		if (seat >= 0 && (joiners & (1U << i)) && !p->peer[i].full &&
		    members_try(p, seat, p->names[i], next))
			return true;
	if (p->seats <= wanted && !(joiners && seat < 0))
		return false;
	return members_drop_one(p, SELF_SET, next) || members_drop_one(p, 0, next);
}
