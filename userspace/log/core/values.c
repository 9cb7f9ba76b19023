// SPDX-License-Identifier: GPL-2.0
/*
 * Keys and fenced writes. A put is an entry with no number of its own. Its slot is kept while it
 * is the latest for its key, and so has the value, or the latest for its lease, and so has the
 * highest token. No snapshot is needed: the slots that are kept give the same result as all.
 */
#include "roles.h"

/* A name in the host's table: a key, or a NUL and a lease. */
struct name {
	size_t len;
	char bytes[PUT_NAME_MAX + 1];
};

/* Returns how many names @entry has. They are copies, because the store is about to change. */
static unsigned int names_of(const struct entry *entry, struct name names[2])
{
	struct put put;

	if (!put_parse(entry, &put))
		return 0;
	names[0].len = strlen(put.key);
	memcpy(names[0].bytes, put.key, names[0].len);
	names[1].len = 1 + strlen(put.lease);
	memcpy(names[1].bytes, put.lease - 1, names[1].len);
	return *put.lease ? 2 : 1;
}

static uint64_t slot_of(struct paxos *p, const struct name *name)
{
	return p->host->get_name(p, name->bytes, name->len);
}

/* Must the chosen @entry stay in @slot? */
bool values_needs(struct paxos *p, uint64_t slot, const struct entry *entry)
{
	struct name names[2];
	unsigned int i, count = names_of(entry, names);

	for (i = 0; i < count; i++)
		if (slot_of(p, &names[i]) == slot)
			return true;
	return false;
}

void values_forget(struct paxos *p, uint64_t slot, const struct entry *entry)
{
	struct name names[2];
	unsigned int i, count = names_of(entry, names);

	for (i = 0; i < count; i++)
		if (slot_of(p, &names[i]) == slot)
			p->host->put_name(p, names[i].bytes, names[i].len, 0);
}

/* @replaced gets the slots that were the latest for the key and for the lease, if there were any. */
void values_apply(struct paxos *p, uint64_t slot, const struct entry *entry, uint64_t replaced[2])
{
	struct name names[2];
	unsigned int i, count = names_of(entry, names);

	for (i = 0; i < count; i++) {
		replaced[i] = slot_of(p, &names[i]);
		p->host->put_name(p, names[i].bytes, names[i].len, slot);
	}
}

/*
 * For a ready leader: the highest token that has written under the lease of @request, or will have
 * when the slots so far are chosen. If those are not chosen, the request's own slot is void.
 */
uint64_t values_highest_token(struct paxos *p, const struct entry *request)
{
	struct name wanted[2], names[2];
	struct entry entry;
	uint64_t slot;

	if (names_of(request, wanted) < 2)
		return 0;
	for (slot = p->state.last; slot > p->state.chosen.slot; slot--) {
		p->host->get(p, slot, &entry);
		if (names_of(&entry, names) == 2 && names[1].len == wanted[1].len &&
		    !memcmp(names[1].bytes, wanted[1].bytes, wanted[1].len))
			return entry.token;
	}
	slot = slot_of(p, &wanted[1]);
	if (!slot)
		return 0;
	p->host->get(p, slot, &entry);
	return entry.token;
}
