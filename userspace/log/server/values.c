// SPDX-License-Identifier: GPL-2.0
/* Puts and gets: who may make them, and what a get returns. */
#include "server.h"

struct listing {
	struct buffer *to;
	enum trust trust;
};

static bool is_own(const void *name, size_t len)
{
	return len >= strlen(OWN_KEYS) && !memcmp(name, OWN_KEYS, strlen(OWN_KEYS));
}

/* Why a client may not make this request, or NULL. */
const char *values_refusal(const struct msg *ask, enum trust trust)
{
	struct put put;

	if (trust == TRUST_ROOT || ask->type == QUESTION ||
	    (ask->type == ASK_GET && is_own(ask->entry.data, ask->entry.len)))
		return NULL;
	if (trust == TRUST_NONE)
		return "the log is only for root and the group klease";
	if (put_parse(&ask->entry, &put) &&
	    (is_own(put.key, strlen(put.key)) || is_own(put.lease, strlen(put.lease))))
		return "only root may write under names that begin with " OWN_KEYS;
	return NULL;
}

/* A peer that could not follow the log past a put, or NULL. */
const char *values_obstacle(void)
{
	unsigned int i;

	for (i = PAXOS_SELF + 1; i < paxos.nodes; i++)
		if (paxos.peer[i].connected && contacts[i].last_kind < ENTRY_PUT)
			return contacts[i].name;
	return NULL;
}

/* Would @entry change the answer to a get with this @key and these @flags? */
bool values_match(const char *key, uint8_t flags, const struct entry *entry)
{
	struct put put;

	return put_parse(entry, &put) &&
	       !strncmp(put.key, key, strlen(key) + !(flags & ASK_PREFIX));
}

static void add_value(uint64_t slot, void *data)
{
	struct msg msg = { .type = TELL_ENTRY, .slot = slot };
	const struct listing *listing = data;
	const uint8_t *end;
	struct put put;

	store_get(&paxos, slot, &msg.entry);
	if (!put_parse(&msg.entry, &put))
		db_damaged("a key has no value");
	end = memchr(put.value, '\n', put.len);
	if (end && listing->trust != TRUST_ROOT && is_own(put.key, strlen(put.key)))
		msg.entry.len = end - msg.entry.data;
	buffer_add_msg(listing->to, &msg);
}

/* The empty prefix also gives the latest put of each lease, so that a copy has the tokens. */
void values_list(struct buffer *to, const char *key, uint8_t flags, enum trust trust)
{
	struct listing listing = { to, trust };
	uint64_t slot;

	if (flags & ASK_PREFIX) {
		store_each_name(key, add_value, &listing);
		return;
	}
	slot = *key ? store_get_name(&paxos, key, strlen(key)) : 0;
	if (slot)
		add_value(slot, &listing);
}
