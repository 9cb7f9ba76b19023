// SPDX-License-Identifier: GPL-2.0
/*
 * What two servers tell each other beside Paxos. The first message each way says who the sender is,
 * which log it has, and the last position that it has seen of the receiver's store. Later messages
 * give the position of the sender's own store.
 *
 * Both carry the head of the latest entry that has taken effect at the sender.
 */
#include "server.h"

#define OTHER_LOG \
	"the peer has another log; empty the data directory of the node with the wrong log"
#define DIFFERS \
	"the peer's entries differ from this node's, as when a backup was copied back; see klease-log(8)"

/* The data of a greeting. More may follow. */
struct greeting {
	char cluster[NAME_SIZE];
	char sender[NAME_SIZE];
	char founders[PAXOS_SEATS][NAME_SIZE];
	uint8_t restored;
	uint8_t last_kind; /* of the entries that the sender knows; optional */
};

static bool is_kept(uint64_t slot)
{
	return slot > paxos.state.base.slot && slot <= paxos.state.chosen.slot &&
	       paxos_next(&paxos, slot) == slot;
}

/* With its slot as the parent's, which is 0 if there is none to show. */
static struct entry latest_entry(void)
{
	uint64_t slot = paxos.state.chosen.last.slot;
	struct entry entry = {};

	if (is_kept(slot))
		store_get(&paxos, slot, &entry);
	else
		slot = 0;
	entry.parent.slot = slot;
	entry.kind = ENTRY_DATA;
	entry.len = 0;
	return entry;
}

/* The node that is further ahead can detect a difference. */
static bool differs(const struct entry *theirs)
{
	uint64_t slot = theirs->parent.slot;
	struct entry ours;

	if (!is_kept(slot))
		return false;
	store_get(&paxos, slot, &ours);
	return ours.kind == ENTRY_VOID || ours.born != theirs->born ||
	       memcmp(ours.id, theirs->id, PAXOS_ID_LEN);
}

void greeting_add(struct buffer *to, const char *peer)
{
	struct greeting greeting = { .restored = identity.log.restored,
				     .last_kind = ENTRY_REFUSED };
	struct position position = history_of_peer(peer);
	struct msg msg = {
		.type = PEER_GREETING,
		.flags = paxos.state.voter ? MSG_VOTER : 0,
		.ballot = paxos.state.promised,
		.slot = identity.log.id,
		.chosen = position.run,
		.round = position.commits,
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

	if (msg->type != PEER_GREETING || msg->entry.len < offsetof(struct greeting, last_kind) ||
	    !*greeting->sender || greeting->sender[NAME_SIZE - 1] ||
	    !strcmp(greeting->sender, identity.self))
		return NULL;
	return greeting->sender;
}

uint8_t greeting_last_kind(const struct msg *msg)
{
	const struct greeting *greeting = (const void *)msg->entry.data;

	return msg->entry.len < sizeof(*greeting) ? ENTRY_MEMBERS : greeting->last_kind;
}

/* Returns what is wrong, or NULL. The caller then looks at replica_renewed. */
const char *greeting_take(const struct msg *msg)
{
	const struct greeting *greeting = (const void *)msg->entry.data;
	struct log_name log = { .id = msg->slot, .restored = greeting->restored };
	bool in_use = msg->ballot || (msg->flags & MSG_VOTER);
	struct position position = { msg->chosen, msg->round };

	if (strncmp(greeting->cluster, identity.cluster, NAME_SIZE))
		return "the peer belongs to another cluster";
	if (log.id != identity.log.id) {
		/* One of the two nodes may adopt the other's log, and connect again. */
		if (log.id && replica_is_untouched() && (in_use || !identity.log.id)) {
			members_read(&log.founders, 0, greeting->founders);
			replica_take_log(&log, msg->ballot);
			return NULL;
		}
		return !log.id || (!in_use && !replica_is_untouched()) ? "" : OTHER_LOG;
	}
	if (!history_has(position)) {
		if (paxos.state.voter)
			say("%s has seen a later state of this store, so it is a copy from the past; %s",
			    greeting->sender, "this node does not vote until it has been refilled");
		paxos.state.promised = paxos_max(paxos.state.promised, msg->ballot);
		replica_go_blank(position.run);
		return NULL;
	}
	return differs(&msg->entry) ? DIFFERS : NULL;
}

/* Sends nothing if the message would repeat @last. */
void greeting_add_position(struct buffer *to, const char *peer, struct msg *last)
{
	uint8_t flags = agreed.number && members_seat(&listed, peer) < 0 ? PEER_UNLISTED : 0;
	struct position position = history_own();

	if (last->chosen == position.run && last->round == position.commits &&
	    last->slot == paxos.state.chosen.slot && last->flags == flags)
		return;
	*last = (struct msg){
		.type = PEER_POSITION,
		.flags = flags,
		.slot = paxos.state.chosen.slot,
		.chosen = position.run,
		.round = position.commits,
		.entry = latest_entry(),
	};
	buffer_add_msg(to, last);
}

const char *greeting_take_position(const char *peer, const struct msg *msg)
{
	/* Positions belong to one log, and this store may still adopt another log. */
	if (!replica_is_untouched())
		history_note_peer(peer, (struct position){ msg->chosen, msg->round });
	return differs(&msg->entry) ? DIFFERS : NULL;
}
