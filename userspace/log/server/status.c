// SPDX-License-Identifier: GPL-2.0
/* The answer to 'klease-log status'. These keys are an interface. */
#include <jansson.h>

#include "server.h"

static const char *role_name(void)
{
	if (!paxos.state.voter)
		return "blank";
	if (paxos.role)
		return paxos.role == READY ? "leader" : "recovering";
	return "follower";
}

static const char *problem(void)
{
	if (*db_problem)
		return db_problem;
	if (paxos.full)
		return NO_ROOM;
	if (listen_problem())
		return listen_problem();
	if (!identity.log.id)
		return "this node has no log yet; it joins a peer's log, or starts one when all voters are up";
	if (!paxos.state.voter && replica_was_old)
		return "this node's store is a copy from the past; the node votes once it has heard from every member and caught up";
	if (!paxos.state.voter)
		return "this node's store is new; the node votes once it has heard from every member and caught up";
	if (!paxos_sees_quorum(&paxos))
		return "too few members are connected";
	if (replica_awaits_members())
		return "the log was restored; it takes entries once a majority of the voters has joined";
	return lease_problem();
}

static bool is_member(const char *name)
{
	return members_seat(&paxos.state.members, name) >= 0;
}

/* In slots. */
static json_int_t behind(const struct peer *peer)
{
	return paxos_max(paxos.state.chosen.slot, peer->chosen) - peer->chosen;
}

static json_t *describe_joiner(const char *name)
{
	unsigned int i;

	if (!strcmp(name, identity.self))
		return json_sprintf("%s is joining", name);
	for (i = 0; i < paxos.nodes; i++)
		if (paxos.peer[i].connected && !strcmp(paxos.names[i], name))
			return json_sprintf("%s is joining, and is %lld entries behind", name,
					    behind(&paxos.peer[i]));
	return json_sprintf("%s is to join, but is down; start klease-log there", name);
}

/* Until a majority of the members has the last change, those that have left are still needed. */
static bool change_is_known(void)
{
	uint32_t informed = 1U << PAXOS_SELF;
	unsigned int i;

	for (i = 0; i < paxos.nodes; i++)
		if (paxos.peer[i].members >= paxos.state.members.number)
			informed |= 1U << i;
	return paxos_is_majority(&paxos, informed);
}

/* What keeps the members from being the voters; NULL if nothing does. */
static json_t *change(void)
{
	const struct members *members = &paxos.state.members;
	const char *joiner = NULL, *leaver = NULL;
	int seat;

	if (!identity.log.id)
		return NULL;
	for (seat = PAXOS_SEATS - 1; seat >= 0 && agreed.number; seat--) {
		if (*agreed.names[seat] && !is_member(agreed.names[seat]))
			joiner = agreed.names[seat];
		if (*members->names[seat] && members_seat(&agreed, members->names[seat]) < 0)
			leaver = members->names[seat];
	}
	if (joiner)
		return describe_joiner(joiner);
	if (leaver)
		return json_sprintf("%s is leaving", leaver);
	if (paxos_sees_quorum(&paxos) && !change_is_known())
		return json_string(
			"the new members are decided, but too few members know that yet");
	return NULL;
}

static int by_name(const void *a, const void *b)
{
	return strcmp(a, b);
}

static json_t *names_of(struct members members)
{
	json_t *names = json_array();
	unsigned int seat;

	qsort(members.names, PAXOS_SEATS, NAME_SIZE, by_name);
	for (seat = 0; seat < PAXOS_SEATS; seat++)
		if (*members.names[seat])
			json_array_append_new(names, json_string(members.names[seat]));
	return names;
}

static json_t *describe_peer(unsigned int i)
{
	const struct contact *contact = &contacts[i];
	const struct peer *peer = &paxos.peer[i];
	const char *state = peer->voter ? "up" : "blank";
	json_t *object;

	object = json_pack("{s:s, s:s, s:b, s:s*}", "node", contact->name, "state",
			   peer->connected ? state : "down", "member", is_member(contact->name),
			   "problem", peer->full ? "its disk is full" : contact->problem);
	if (peer->connected) {
		json_object_set_new(object, "behind", json_integer(behind(peer)));
		json_object_set_new(object, "encrypted", json_true());
	}
	return object;
}

/* In order of name. */
static json_t *peers(void)
{
	json_t *list = json_array();
	unsigned int i;
	size_t at;

	for (i = PAXOS_SELF + 1; i < PAXOS_PEERS_MAX; i++) {
		if (!paxos.peer[i].connected && !contact_is_needed(contacts[i].name))
			continue;
		for (at = 0; at < json_array_size(list); at++)
			if (strcmp(json_string_value(
					   json_object_get(json_array_get(list, at), "node")),
				   contacts[i].name) > 0)
				break;
		json_array_insert_new(list, at, describe_peer(i));
	}
	return list;
}

char *status_json(void)
{
	const struct paxos_state *state = &paxos.state;
	json_t *status;
	char *text;

	contacts_review();
	status = json_pack("{s:s, s:s, s:s*, s:o*, s:o*, s:I, s:I, s:I, s:o, s:o*, s:o}", "node",
			   identity.self, "role", role_name(), "leader",
			   paxos_ready_ballot(&paxos) ? paxos_leader(&paxos) : NULL, "lease_hint",
			   json_string(lease_hint()), "problem", json_string(problem()), "first",
			   (json_int_t)state->chosen.trimmed + 1, "last",
			   (json_int_t)state->chosen.index, "ballot", (json_int_t)state->promised,
			   "members", names_of(state->members), "change", change(), "peers",
			   peers());
	text = json_dumps(status, JSON_COMPACT | JSON_ENSURE_ASCII);
	json_decref(status);
	return text;
}
