// SPDX-License-Identifier: GPL-2.0
/* The nodes that this one talks to. They are at the addresses and ports of their leases. */
#include "server.h"

struct contact contacts[PAXOS_PEERS_MAX];

static const char no_address[] = "the configuration gives no address for this peer";

#define FIRST (contacts + PAXOS_SELF + 1)
#define END (contacts + PAXOS_PEERS_MAX)
/* Non-voters leave room for all seats, and for two voters that are joining. */
#define OTHERS_MAX (PAXOS_PEERS_MAX - 1 - PAXOS_SEATS - 2)

/* This node connects to needed nodes. Others, such as a removed node, may connect to it. */
bool contact_is_needed(const char *name)
{
	return *name && (members_seat(&paxos.state.members, name) >= 0 ||
			 members_seat(&agreed, name) >= 0 || members_seat(&listed, name) >= 0);
}

/* While the name does not resolve, the previous address is kept. */
static void take_address(struct contact *contact, unsigned int node, unsigned int which)
{
	struct sockaddr_storage address = {};
	int len = klease_config_node_address(config, node, which, &address);

	if (len == -EAGAIN && contact->address_len[which] > 0)
		return;
	contact->address[which] = address;
	contact->address_len[which] = len;
}

/* A member that has left the configuration keeps its addresses: its vote may still be needed. */
static void look_up(struct contact *contact)
{
	unsigned int node, which;
	const char *name;

	for (node = 0; (name = klease_config_node_name(config, node)); node++)
		if (!strcmp(name, contact->name))
			for (which = 0; which < ARRAY_SIZE(contact->address); which++)
				take_address(contact, node, which);
}

/* Creates the contact if necessary. Returns its number, or -1 if there are too many. */
int contact_find(const char *name)
{
	struct contact *contact, *spare = NULL;
	unsigned int others = 0;

	for (contact = FIRST; contact < END; contact++)
		if (!strcmp(contact->name, name))
			return contact - contacts;
	for (contact = FIRST; contact < END; contact++) {
		if (contact_is_needed(contact->name))
			continue;
		others += !!contact->links;
		if (!contact->links && !spare)
			spare = contact;
	}
	if (!spare || (others >= OTHERS_MAX && !contact_is_needed(name)))
		return -1;
	*spare = (struct contact){};
	snprintf(spare->name, NAME_SIZE, "%s", name);
	look_up(spare);
	return spare - contacts;
}

static void contacts_add(const struct members *members)
{
	unsigned int seat;

	for (seat = 0; seat < PAXOS_SEATS; seat++)
		if (*members->names[seat] && strcmp(members->names[seat], identity.self))
			contact_find(members->names[seat]);
}

/* Gives each node that is needed a contact. */
void contacts_review(void)
{
	contacts_add(&paxos.state.members);
	contacts_add(&agreed);
	contacts_add(&listed);
}

void contacts_reload(void)
{
	struct contact *contact;

	for (contact = FIRST; contact < END; contact++)
		look_up(contact);
}

/* Returns a socket that is connecting, or -1. Two addresses take turns. */
int contact_call(struct contact *contact)
{
	unsigned int which = contact->calls % 2;
	const struct sockaddr *address;
	int fd;

	which ^= contact->address_len[which] <= 0;
	if (contact->address_len[which] <= 0) {
		if (!contact->problem)
			contact->problem = no_address;
		return -1;
	}
	if (contact->problem == no_address)
		contact->problem = NULL;
	address = (void *)&contact->address[which];
	fd = socket_open(address->sa_family, SOCK_STREAM);
	if (fd >= 0 && connect(fd, address, contact->address_len[which]) && errno != EINPROGRESS) {
		close(fd);
		fd = -1;
	}
	contact->calls += fd < 0;
	return fd;
}
