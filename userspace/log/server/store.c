// SPDX-License-Identifier: GPL-2.0
/* The records of the store; Documentation/log.md has the format. */
#include <blake2.h>

#include "server.h"

#define STORE_VERSION 3
#define STATE_LEN offsetof(struct paxos_state, base_members)
#define OWNER_LEN (2 * NAME_SIZE + NAMES_LEN)
/* Room that no data may take: for a trim, and the pages that are copied to carry it out. */
#define TRIM_ROOM (4 << 20)
/* Room for what the clients of one member have under way, and for a leader to write it again. */
#define MEMBER_ROOM (3 << 20)

/* The members that the store has, which seldom need to be written again. */
static struct members saved[2];

static struct bytes slot_key(uint64_t slot)
{
	static uint8_t bytes[8];

	put_number(bytes, slot, sizeof(bytes));
	return (struct bytes){ bytes, sizeof(bytes) };
}

void store_get(struct paxos *p, uint64_t slot, struct entry *entry)
{
	struct bytes value;

	if (slot <= p->state.base.slot || slot > p->state.last)
		die(EX_SOFTWARE, "a bug: slot %" PRIu64 " was asked for, which is not kept", slot);
	if (!db_get(SLOTS, slot_key(slot), &value) || !entry_decode(value.data, value.len, entry))
		db_damaged("an entry is missing");
}

void store_put(struct paxos *p, uint64_t slot, const struct entry *entry)
{
	entry_encode(db_add(ENTRY_HEAD_LEN + entry->len), entry);
	/* LMDB merges pages when a value goes, but not when it shrinks. */
	if (entry->kind == ENTRY_STUB)
		db_erase(SLOTS, slot_key(slot));
	db_put(SLOTS, slot_key(slot));
}

void store_erase(struct paxos *p, uint64_t slot)
{
	db_erase(SLOTS, slot_key(slot));
}

uint64_t store_next(struct paxos *p, uint64_t slot)
{
	struct bytes key = slot_key(slot), value;

	if (!db_next(SLOTS, &key, &value) || key.len != 8)
		db_damaged("an entry is missing");
	return get_number(key.data, 8);
}

static uint64_t get_slot(enum table table, struct bytes key)
{
	uint64_t slot = 0;

	db_get_numbers(table, key, &slot, sizeof(slot));
	return slot;
}

static void put_slot(enum table table, struct bytes key, uint64_t slot)
{
	if (!slot) {
		db_erase(table, key);
		return;
	}
	db_add_numbers(&slot, sizeof(slot));
	db_put(table, key);
}

uint64_t store_get_name(struct paxos *p, const char *name, size_t len)
{
	return get_slot(NAMES, (struct bytes){ (const uint8_t *)name, len });
}

void store_put_name(struct paxos *p, const char *name, size_t len, uint64_t slot)
{
	put_slot(NAMES, (struct bytes){ (const uint8_t *)name, len }, slot);
}

/* @fn gets the slot of each name that begins with @prefix. It must not change the store. */
void store_each_name(const char *prefix, void (*fn)(uint64_t slot, void *data), void *data)
{
	struct bytes key = text_key(prefix), value;
	uint8_t after[PUT_NAME_MAX + 2];

	while (db_next(NAMES, &key, &value) && key.len >= strlen(prefix) &&
	       !memcmp(key.data, prefix, strlen(prefix))) {
		if (key.len >= sizeof(after) || value.len != 8)
			db_damaged("a value has a wrong size");
		memcpy(after, key.data, key.len);
		after[key.len] = '\0';
		key = (struct bytes){ after, key.len + 1 };
		fn(get_number(value.data, 8), data);
	}
}

uint64_t store_get_id(struct paxos *p, const uint8_t *id)
{
	return get_slot(IDS, (struct bytes){ id, PAXOS_ID_LEN });
}

void store_put_id(struct paxos *p, const uint8_t *id, uint64_t slot)
{
	put_slot(IDS, (struct bytes){ id, PAXOS_ID_LEN }, slot);
}

uint64_t store_digest(const struct entry *entry)
{
	uint8_t hash[8];

	blake2b(hash, entry->data, NULL, sizeof(hash), entry->len, 0);
	return get_number(hash, sizeof(hash)) | 1;
}

bool store_has_room(struct paxos *p)
{
	return db_has_room(TRIM_ROOM + ENTRY_DATA_MAX);
}

bool store_is_full(const struct paxos *p)
{
	return !db_has_room(TRIM_ROOM + ENTRY_DATA_MAX + MEMBER_ROOM * paxos_max(p->seats, 1));
}

static const char *const members_keys[] = { "base members", "members" };

static void put_members(unsigned int which, const struct members *members)
{
	if (!memcmp(members, &saved[which], sizeof(*members)))
		return;
	saved[which] = *members;
	db_add_numbers(&members->number, sizeof(members->number));
	memcpy(db_add(NAMES_LEN), members->names, NAMES_LEN);
	db_put(LINEAGE, text_key(members_keys[which]));
}

/* A store that has no log has none. */
static struct members get_members(unsigned int which)
{
	struct bytes value;

	saved[which] = (struct members){};
	if (!db_get(LINEAGE, text_key(members_keys[which]), &value))
		return saved[which];
	if (value.len != 8 + NAMES_LEN)
		db_damaged("a value has a wrong size");
	members_read(&saved[which], get_number(value.data, 8), value.data + 8);
	return saved[which];
}

/* Returns when it is on disk, with all other changes. */
void store_save(const struct paxos_state *state)
{
	put_members(0, &state->base_members);
	put_members(1, &state->members);
	db_add_numbers(state, STATE_LEN);
	db_put(META, text_key("state"));
	db_commit();
}

static void get_state(struct paxos_state *state)
{
	if (!db_get_numbers(META, text_key("state"), state, STATE_LEN))
		db_damaged("its state is missing");
}

void store_load(struct paxos_state *state)
{
	get_state(state);
	state->base_members = get_members(0);
	state->members = get_members(1);
}

static void encode_owner(uint8_t *to, const char *cluster, const char *self,
			 const struct members *founders)
{
	memset(to, 0, OWNER_LEN);
	snprintf((char *)to, NAME_SIZE, "%s", cluster);
	snprintf((char *)to + NAME_SIZE, NAME_SIZE, "%s", self);
	memcpy(to + 2 * NAME_SIZE, founders->names, NAMES_LEN);
}

/* Version 1 stores no id. Each member derives the same one. */
static uint64_t store_version_1_id(const char *cluster, const struct members *founders)
{
	uint8_t owner[OWNER_LEN], hash[8];

	encode_owner(owner, cluster, "", founders);
	blake2b(hash, owner, NULL, sizeof(hash), sizeof(owner), 0);
	return get_number(hash, sizeof(hash));
}

void store_put_identity(const struct identity *owner)
{
	put_number(db_add(4), STORE_VERSION, 4);
	db_put(META, text_key("version"));
	encode_owner(db_add(OWNER_LEN), owner->cluster, owner->self, &owner->log.founders);
	db_put(META, text_key("members"));
	db_add_numbers(&owner->log, offsetof(struct log_name, founders));
	db_put(LINEAGE, text_key("log"));
}

static unsigned int get_version(void)
{
	struct bytes value;

	if (!db_get(META, text_key("version"), &value) || value.len != 4)
		db_damaged("it has no version");
	if (get_number(value.data, 4) > STORE_VERSION)
		die(EX_CONFIG, "the store was written by a later klease-log; upgrade");
	return get_number(value.data, 4);
}

void store_get_log(struct identity *owner)
{
	struct bytes value;
	const char *names;

	if (!db_get(META, text_key("members"), &value) || value.len != OWNER_LEN)
		db_damaged("its members are missing");
	names = (const char *)value.data;
	if (strncmp(names, owner->cluster, NAME_SIZE) ||
	    strncmp(names + NAME_SIZE, owner->self, NAME_SIZE))
		die(EX_CONFIG, "the data directory has the store of node %.63s in cluster %.63s",
		    names + NAME_SIZE, names);
	members_read(&owner->log.founders, 0, names + 2 * NAME_SIZE);
	db_get_numbers(LINEAGE, text_key("log"), &owner->log, offsetof(struct log_name, founders));
}

static void verify_entries(const struct paxos_state *state)
{
	struct bytes value;

	db_verify(IDS);
	db_verify(SLOTS);
	if (state->last > state->base.slot && !db_get(SLOTS, slot_key(state->last), &value))
		db_damaged("an entry is missing");
}

static void read_store(struct identity *owner, struct paxos_state *state)
{
	unsigned int version = get_version();

	store_get_log(owner);
	db_verify(META);
	db_verify(LINEAGE);
	db_verify(NAMES);
	store_load(state);
	verify_entries(state);
	if (version == 1) {
		owner->log.id = store_version_1_id(owner->cluster, &owner->log.founders);
		state->base_members = owner->log.founders;
		state->members = owner->log.founders;
	} else if (!owner->log.id != !members_count(&state->members)) {
		db_damaged("its members are missing");
	}
}

/* The store must be that of the cluster and node of @owner, and gives its log. True if it is new. */
bool store_open(const char *file, struct identity *owner, struct paxos_state *state)
{
	bool fresh = db_open(file, true);

	if (!fresh)
		read_store(owner, state);
	/* This also shows that it can be written, and keeps the handles of the tables. */
	store_put_identity(owner);
	store_save(state);
	db_opened();
	return fresh;
}

/* Accepts the store of any node. @state gets no members. */
void store_open_to_read(struct paxos_state *state)
{
	db_open(DB_FILE, false);
	get_version();
	get_state(state);
	verify_entries(state);
	db_opened();
}
