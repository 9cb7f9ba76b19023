// SPDX-License-Identifier: GPL-2.0
/*
 * What two servers tell each other beside Paxos. The first message each way says who
 * the sender is, which log it has, and how far it has seen the receiver's store come.
 * Later, marks say how far the sender's own has.
 *
 * Both carry the head of the latest entry that has taken effect at the sender.
 */
#include "server.h"

#define OTHER_LOG "it has another log; empty the data directory of the one that is wrong"
#define DIFFERS "its entries differ from these, as after copying a backup back; see klease-log(8)"

/* The data of a greeting. More may follow. */
struct greeting {
	char cluster[NAME_SIZE];
	char sender[NAME_SIZE];
	char founders[PAXOS_SEATS][NAME_SIZE];
	uint8_t restored;
};

/* With its slot as the parent's, which is 0 if there is none to show. */
static struct entry latest_entry(void)
{
	uint64_t slot = paxos.state.chosen.last.slot;
	struct entry entry = {};

	if (slot > paxos.state.base.slot)
		store_get(&paxos, slot, &entry);
	else
		slot = 0;
	entry.parent.slot = slot;
	entry.kind = ENTRY_DATA;
	entry.len = 0;
	return entry;
}

/* Whichever of the two is further can tell. */
static bool differs(const struct entry *theirs)
{
	uint64_t slot = theirs->parent.slot;
	struct entry ours;

	if (slot <= paxos.state.base.slot || slot > paxos.state.chosen.slot)
		return false;
	store_get(&paxos, slot, &ours);
	return ours.kind == ENTRY_VOID || ours.born != theirs->born ||
	       memcmp(ours.id, theirs->id, PAXOS_ID_LEN);
}

void greeting_add(struct buffer *to, const char *peer)
{
	struct greeting greeting = { .restored = identity.log.restored };
	struct mark mark = history_of_peer(peer);
	struct msg msg = {
		.type = PEER_GREETING,
		.flags = paxos.state.voter ? MSG_VOTER : 0,
		.ballot = paxos.state.promised,
		.slot = identity.log.id,
		.chosen = mark.run,
		.round = mark.commits,
		.entry = latest_entry(),
	};

	memcpy(greeting.cluster, identity.cluster, NAME_SIZE);
	memcpy(greeting.sender, identity.self, NAME_SIZE);
	memcpy(greeting.founders, identity.log.founders.names, sizeof(greeting.founders));
	msg.entry.data = (const uint8_t *)&greeting;
	msg.entry.len = sizeof(greeting);
	buffer_add_msg(to, &msg);
}

/* NULL if it is not the greeting of another node. */
const char *greeting_sender(const struct msg *msg)
{
	const struct greeting *greeting = (const void *)msg->entry.data;

	if (msg->type != PEER_GREETING || msg->entry.len < sizeof(*greeting) ||
	    !*greeting->sender || greeting->sender[NAME_SIZE - 1] ||
	    !strcmp(greeting->sender, identity.self))
		return NULL;
	return greeting->sender;
}

/* Returns what is wrong, or NULL. The caller then looks at replica_renewed. */
const char *greeting_take(const struct msg *msg)
{
	const struct greeting *greeting = (const void *)msg->entry.data;
	struct log_name log = { .id = msg->slot, .restored = greeting->restored };
	bool in_use = msg->ballot || (msg->flags & MSG_VOTER);
	struct mark mark = { msg->chosen, msg->round };

	if (strncmp(greeting->cluster, identity.cluster, NAME_SIZE))
		return "it is of another cluster";
	if (log.id != identity.log.id) {
		/* One of the two may take up the other's, and call again. */
		if (log.id && replica_is_untouched() && (in_use || !identity.log.id)) {
			members_read(&log.founders, 0, greeting->founders);
			replica_take_log(&log, msg->ballot);
			return NULL;
		}
		return !log.id || (!in_use && !replica_is_untouched()) ? "" : OTHER_LOG;
	}
	if (!history_has(mark)) {
		if (paxos.state.voter)
			say("%s has seen a later state of this store, so it is a copy from the past; %s",
			    greeting->sender, "this node does not vote until it has been refilled");
		paxos.state.promised = paxos_max(paxos.state.promised, msg->ballot);
		replica_go_blank(mark.run);
		return NULL;
	}
	return differs(&msg->entry) ? DIFFERS : NULL;
}

/* Unless it would say no more than the @last. */
void greeting_add_mark(struct buffer *to, const char *peer, struct msg *last)
{
	uint8_t flags = agreed.number && members_seat(&listed, peer) < 0 ? PEER_UNLISTED : 0;
	struct mark mark = history_own();

	if (last->chosen == mark.run && last->round == mark.commits &&
	    last->slot == paxos.state.chosen.slot && last->flags == flags)
		return;
	*last = (struct msg){
		.type = PEER_MARK,
		.flags = flags,
		.slot = paxos.state.chosen.slot,
		.chosen = mark.run,
		.round = mark.commits,
		.entry = latest_entry(),
	};
	buffer_add_msg(to, last);
}

const char *greeting_take_mark(const char *peer, const struct msg *msg)
{
	/* Marks belong to a log, and this store may yet take another. */
	if (!replica_is_untouched())
		history_note_peer(peer, (struct mark){ msg->chosen, msg->round });
	return differs(&msg->entry) ? DIFFERS : NULL;
}
