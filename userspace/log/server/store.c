// SPDX-License-Identifier: GPL-2.0
/*
 * The store, in LMDB; Documentation/log.md has the format. One write transaction
 * is open from the first use until store_save(), so changes share a commit.
 *
 * LMDB trusts its pages. So every value has a checksum, the whole store is read
 * at the start, and a fault inside LMDB is reported as damage.
 */
#include <fcntl.h>
#include <limits.h>
#include <lmdb.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <zlib.h>

#include "server.h"

#define STORE_VERSION 1
#define SUM_LEN 4
#define STATE_NUMBERS (sizeof(struct paxos_state) / sizeof(uint64_t))
/* Address space, not memory or disk. */
#define MAP_SIZE ((size_t)1 << (sizeof(size_t) > 4 ? 37 : 30))
/* The map is made anew after this much use, or every page ever read would stay resident. */
#define REMAP_AFTER (2 << 20)

jmp_buf store_failure;
char store_problem[256];

static MDB_env *env;
static MDB_txn *txn;
static MDB_dbi meta, slots, ids;
static const char *store_dir;
static char damage_report[PATH_MAX + 256];
static bool unsaved;
static size_t used;
static struct buffer scratch;

static __noreturn void die_of_damage(const char *what)
{
	die(EX_IOERR, "%s: the store is damaged (%s); move it away, and the other nodes refill it",
	    store_dir, what);
}

static void on_fault(int sig)
{
	_exit(write(STDERR_FILENO, damage_report, strlen(damage_report)) < 0 ? EX_OSERR : EX_IOERR);
}

static void check(int err)
{
	if (!err)
		return;
	if (err < 0 && err != MDB_MAP_FULL && err != MDB_TXN_FULL)
		die_of_damage(mdb_strerror(err));
	/* LMDB reports a short write so. */
	snprintf(store_problem, sizeof(store_problem), "cannot write the store in %s: %s",
		 store_dir, err == EIO ? "the disk is full, or failing" : mdb_strerror(err));
	if (txn)
		mdb_txn_abort(txn);
	txn = NULL;
	unsaved = false;
	longjmp(store_failure, 1);
}

static MDB_txn *transaction(void)
{
	if (!txn)
		check(mdb_txn_begin(env, NULL, 0, &txn));
	return txn;
}

static uint32_t sum_of(const MDB_val *key, const uint8_t *value, size_t len)
{
	return crc32(crc32(0, key->mv_data, key->mv_size), value, len);
}

/* Takes the checksum off. */
static void verify(const MDB_val *key, MDB_val *value)
{
	const uint8_t *bytes = value->mv_data;

	if (value->mv_size < SUM_LEN || value->mv_size > MSG_LEN_MAX)
		die_of_damage("a value has a wrong size");
	value->mv_size -= SUM_LEN;
	if (get_number(bytes + value->mv_size, SUM_LEN) != sum_of(key, bytes, value->mv_size))
		die_of_damage("a checksum is wrong");
	used += value->mv_size;
}

static bool get(MDB_dbi db, MDB_val key, MDB_val *value)
{
	int err = mdb_get(transaction(), db, &key, value);

	if (err == MDB_NOTFOUND)
		return false;
	check(err);
	verify(&key, value);
	return true;
}

/* The value is in scratch. */
static void put(MDB_dbi db, MDB_val key)
{
	uint32_t sum = sum_of(&key, buffer_data(&scratch), buffer_len(&scratch));
	MDB_val value;
	int err;

	put_number(buffer_add(&scratch, SUM_LEN), sum, SUM_LEN);
	value = (MDB_val){ buffer_len(&scratch), buffer_data(&scratch) };
	used += value.mv_size;
	unsaved = true;
	err = mdb_put(transaction(), db, &key, &value, 0);
	buffer_take(&scratch, buffer_len(&scratch));
	check(err);
}

static MDB_val text_key(const char *text)
{
	return (MDB_val){ strlen(text), (void *)text };
}

static MDB_val slot_key(uint64_t slot)
{
	static uint8_t bytes[8];

	put_number(bytes, slot, sizeof(bytes));
	return (MDB_val){ sizeof(bytes), bytes };
}

void store_get(struct paxos *p, uint64_t slot, struct entry *entry)
{
	MDB_val value;

	if (!get(slots, slot_key(slot), &value) ||
	    !entry_decode(value.mv_data, value.mv_size, entry))
		die_of_damage("an entry is missing");
}

void store_put(struct paxos *p, uint64_t slot, const struct entry *entry)
{
	entry_encode(buffer_add(&scratch, ENTRY_HEAD_LEN + entry->len), entry);
	put(slots, slot_key(slot));
}

static void erase(MDB_dbi db, MDB_val key)
{
	unsaved = true;
	check(mdb_del(transaction(), db, &key, NULL));
}

void store_erase(struct paxos *p, uint64_t slot)
{
	erase(slots, slot_key(slot));
}

uint64_t store_get_id(struct paxos *p, const uint8_t *id)
{
	MDB_val value;

	return get(ids, (MDB_val){ PAXOS_ID_LEN, (void *)id }, &value) ?
		       get_number(value.mv_data, 8) :
		       0;
}

void store_put_id(struct paxos *p, const uint8_t *id, uint64_t slot)
{
	MDB_val key = { PAXOS_ID_LEN, (void *)id };

	if (!slot) {
		erase(ids, key);
		return;
	}
	put_number(buffer_add(&scratch, 8), slot, 8);
	put(ids, key);
}

bool store_unsaved(void)
{
	return unsaved;
}

/* Returns when it is on disk. */
void store_save(const struct paxos_state *state)
{
	uint64_t numbers[STATE_NUMBERS];
	size_t i;
	int err;

	memcpy(numbers, state, sizeof(numbers));
	for (i = 0; i < STATE_NUMBERS; i++)
		put_number(buffer_add(&scratch, 8), numbers[i], 8);
	put(meta, text_key("state"));
	err = mdb_txn_commit(txn);
	txn = NULL;
	unsaved = false;
	check(err);

	used += 1024;
	if (used < REMAP_AFTER)
		return;
	used = 0;
	err = mdb_env_set_mapsize(env, MAP_SIZE);
	if (err)
		die(EX_OSERR, "%s: cannot map the store: %s", store_dir, mdb_strerror(err));
}

void store_load(struct paxos_state *state)
{
	uint64_t numbers[STATE_NUMBERS];
	MDB_val value;
	size_t i;

	buffer_free(&scratch);
	if (!get(meta, text_key("state"), &value) || value.mv_size != sizeof(numbers))
		die_of_damage("its state is missing");
	for (i = 0; i < STATE_NUMBERS; i++)
		numbers[i] = get_number((uint8_t *)value.mv_data + 8 * i, 8);
	memcpy(state, numbers, sizeof(numbers));
}

/* Returns how many values there are. With @first, the keys must be the slots from that on. */
static uint64_t verify_all(MDB_dbi db, uint64_t first)
{
	MDB_cursor *cursor;
	MDB_val key, value;
	uint64_t count = 0;
	int err;

	check(mdb_cursor_open(transaction(), db, &cursor));
	for (; !(err = mdb_cursor_get(cursor, &key, &value, MDB_NEXT)); count++) {
		verify(&key, &value);
		if (first && (key.mv_size != 8 || get_number(key.mv_data, 8) != first + count))
			die_of_damage("an entry is missing");
	}
	mdb_cursor_close(cursor);
	check(err == MDB_NOTFOUND ? 0 : err);
	return count;
}

static void make_store(const struct members *owner)
{
	put_number(buffer_add(&scratch, 4), STORE_VERSION, 4);
	put(meta, text_key("version"));
	memcpy(buffer_add(&scratch, sizeof(*owner)), owner, sizeof(*owner));
	put(meta, text_key("members"));
	store_save(&(struct paxos_state){});
}

static void read_store(struct members *owner)
{
	struct paxos_state state;
	MDB_val value;

	if (!get(meta, text_key("version"), &value) || value.mv_size != 4)
		die_of_damage("it has no version");
	if (get_number(value.mv_data, 4) != STORE_VERSION)
		die(EX_CONFIG, "%s: the store was written by a later klease-log; upgrade",
		    store_dir);
	if (!get(meta, text_key("members"), &value) || value.mv_size != sizeof(*owner))
		die_of_damage("its members are missing");
	/* Cluster and node. */
	if (memcmp(value.mv_data, owner, offsetof(struct members, names)))
		die(EX_CONFIG, "%s: this is the store of node %.63s in cluster %.63s", store_dir,
		    (char *)value.mv_data + NAME_SIZE, (char *)value.mv_data);
	memcpy(owner, value.mv_data, sizeof(*owner));

	store_load(&state);
	verify_all(ids, 0);
	if (verify_all(slots, state.base.slot + 1) != state.last - state.base.slot)
		die_of_damage("an entry is missing");
	/* This also shows that it can be written, and keeps the handles. */
	store_save(&state);
}

/* The descriptor is the lock, and stays open. */
static int lock_dir(const char *dir)
{
	int fd;

	mkdir(dir, 0700);
	fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		die(errno == EACCES ? EX_NOPERM : EX_CONFIG, "%s: %m", dir);
	if (flock(fd, LOCK_EX | LOCK_NB))
		die(EX_CONFIG, "%s: another klease-log is using this store", dir);
	return fd;
}

/* A new store gets @owner; one that exists gives its own names. */
void store_open(const char *dir, struct members *owner)
{
	const struct sigaction fault = { .sa_handler = on_fault };
	int err, dir_fd = lock_dir(dir), parent;
	MDB_envinfo info;
	bool fresh;

	store_dir = dir;
	snprintf(damage_report, sizeof(damage_report),
		 "klease-log: %s: a memory fault, most likely as the store is damaged; %s\n", dir,
		 "move it away, and the other nodes refill it");
	sigaction(SIGSEGV, &fault, NULL);
	sigaction(SIGBUS, &fault, NULL);
	sigaction(SIGABRT, &fault, NULL);
	sigaction(SIGFPE, &fault, NULL);

	check(mdb_env_create(&env));
	check(mdb_env_set_maxdbs(env, 3));
	check(mdb_env_set_mapsize(env, MAP_SIZE));
	err = mdb_env_open(env, dir, MDB_NOLOCK, 0600);
	if (err == EACCES)
		die(EX_NOPERM, "%s: %s", dir, mdb_strerror(err));
	check(err);
	check(mdb_env_info(env, &info));
	fresh = !info.me_last_txnid;
	check(mdb_dbi_open(transaction(), "meta", fresh ? MDB_CREATE : 0, &meta));
	check(mdb_dbi_open(txn, "slots", fresh ? MDB_CREATE : 0, &slots));
	check(mdb_dbi_open(txn, "ids", fresh ? MDB_CREATE : 0, &ids));
	if (fresh)
		make_store(owner);
	else
		read_store(owner);

	/* Else a power cut could take the file or the directory away. */
	parent = openat(dir_fd, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	check(fsync(dir_fd) || (parent >= 0 && fsync(parent) && errno == EIO) ? errno : 0);
	if (parent >= 0)
		close(parent);
}
