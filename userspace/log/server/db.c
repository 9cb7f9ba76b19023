// SPDX-License-Identifier: GPL-2.0
/*
 * One transaction is open from the first use until db_commit(), so changes share a commit.
 *
 * LMDB trusts its pages. So every value has a checksum, and the whole file is read at the start. An
 * operator who is told of damage discards that copy, so report damage only on evidence.
 */
#include <byteswap.h>
#include <fcntl.h>
#include <limits.h>
#include <lmdb.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <zlib.h>

#include "db.h"

#define SUM_LEN 4
#define LMDB_MAGIC 0xbeefc0de
/* The map is address space. It grows between transactions, and this much is for the next. */
#define MAP_SPARE ((size_t)64 << 20)
/* The map is made anew after this much use, or every page ever read would stay resident. */
#define REMAP_AFTER (2 << 20)
/* The file grows in steps, or every commit would have to sync its size. */
#define FILE_STEP (4 << 20)
#define WRITTEN_AHEAD (512 << 10)
#define FILE_RETRY (100 * NSEC_PER_MSEC)
#define ADVICE \
	"if the other members are healthy, move the store aside and they refill it; see klease-log(8)"

jmp_buf db_failure;
bool db_recovers;
char db_problem[256];

static const char *const table_names[TABLES] = { "meta", "slots", "ids", "lineage", "names" };
static const int faults[] = { SIGSEGV, SIGBUS, SIGFPE };

static MDB_env *env;
static MDB_txn *txn;
static MDB_dbi tables[TABLES];
static const char *directory;
static char path[PATH_MAX];
static int dir_fd, file_fd;
static unsigned int mode; /* MDB_RDONLY or 0 */
static bool unsaved, making;
static size_t used, map_size, page_size;
static uint64_t allocated, allocate_at;
static struct buffer scratch;

void db_damaged(const char *what)
{
	die(EX_IOERR, "%s: the store is damaged (%s); " ADVICE, directory, what);
}

/* Only while the file is first read, when nothing but its pages can have misled LMDB. */
static void on_fault(int sig, siginfo_t *info, void *context)
{
	static char block[65536];
	off_t offset = 0;
	ssize_t got;

	if (info->si_code <= 0) {
		raise(sig);
		return;
	}
	while ((got = pread(file_fd, block, sizeof(block), offset)) > 0)
		offset += got;
	if (got)
		die(EX_IOERR, "cannot read %s: %m", path);
	db_damaged("a page reference is invalid");
}

static void on_assertion(MDB_env *unused, const char *what)
{
	db_damaged(what);
}

/* Is there address space for a map of @size, and some left over? */
static bool can_map(size_t size)
{
	size_t more = size - map_size + MAP_SPARE;
	void *probe;

	if (size <= map_size || more < MAP_SPARE)
		return false;
	probe = mmap(NULL, more, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	return probe != MAP_FAILED && !munmap(probe, more);
}

static void grow_map(void)
{
	if (can_map(2 * map_size))
		map_size *= 2;
	else if (can_map(map_size + MAP_SPARE))
		map_size += MAP_SPARE;
}

static void check(int err)
{
	if (!err)
		return;
	if (err == MDB_CORRUPTED || err == MDB_PAGE_NOTFOUND || err == MDB_CURSOR_FULL)
		db_damaged(mdb_strerror(err));
	/* LMDB reports a short write as EIO. */
	snprintf(db_problem, sizeof(db_problem), "cannot %s the store in %s: %s",
		 unsaved ? "write" : "use", directory,
		 err == EIO ? "the disk is full, or failing" : mdb_strerror(err));
	if (txn)
		mdb_txn_abort(txn);
	txn = NULL;
	unsaved = false;
	buffer_free(&scratch);
	if (err == MDB_MAP_FULL)
		grow_map();
	/* Half a file would pass for a damaged one. */
	if (making)
		unlink(path);
	if (!db_recovers)
		die(err == EACCES ? EX_NOPERM : EX_IOERR, "%s", db_problem);
	longjmp(db_failure, 1);
}

static MDB_txn *transaction(void)
{
	if (!txn)
		check(mdb_txn_begin(env, NULL, mode, &txn));
	return txn;
}

static MDB_val val_of(struct bytes bytes)
{
	return (MDB_val){ bytes.len, (void *)bytes.data };
}

static uint32_t sum_of(const MDB_val *key, const uint8_t *value, size_t len)
{
	return crc32(crc32(0, key->mv_data, key->mv_size), value, len);
}

/* Takes the checksum off. */
static struct bytes verify(const MDB_val *key, const MDB_val *value)
{
	struct bytes bytes = { value->mv_data, value->mv_size - SUM_LEN };

	if (value->mv_size < SUM_LEN || value->mv_size > MSG_LEN_MAX)
		db_damaged("a value has a wrong size");
	if (get_number(bytes.data + bytes.len, SUM_LEN) != sum_of(key, bytes.data, bytes.len))
		db_damaged("a checksum is wrong");
	used += bytes.len;
	return bytes;
}

bool db_get(enum table table, struct bytes key, struct bytes *value)
{
	MDB_val wanted = val_of(key), found;
	int err = mdb_get(transaction(), tables[table], &wanted, &found);

	if (err == MDB_NOTFOUND)
		return false;
	check(err);
	*value = verify(&wanted, &found);
	return true;
}

/* @numbers is @size bytes of uint64_t. */
bool db_get_numbers(enum table table, struct bytes key, void *numbers, size_t size)
{
	struct bytes value;
	size_t at;

	if (!db_get(table, key, &value))
		return false;
	if (value.len != size)
		db_damaged("a value has a wrong size");
	for (at = 0; at < size; at += 8) {
		uint64_t number = get_number(value.data + at, 8);

		memcpy((char *)numbers + at, &number, 8);
	}
	return true;
}

uint8_t *db_add(size_t len)
{
	return buffer_add(&scratch, len);
}

void db_add_numbers(const void *numbers, size_t size)
{
	uint64_t number;
	size_t at;

	for (at = 0; at < size; at += 8) {
		memcpy(&number, (const char *)numbers + at, 8);
		put_number(db_add(8), number, 8);
	}
}

void db_put(enum table table, struct bytes key)
{
	MDB_val where = val_of(key), value;
	uint32_t sum = sum_of(&where, buffer_data(&scratch), buffer_len(&scratch));

	put_number(db_add(SUM_LEN), sum, SUM_LEN);
	value = (MDB_val){ buffer_len(&scratch), buffer_data(&scratch) };
	used += value.mv_size;
	unsaved = true;
	check(mdb_put(transaction(), tables[table], &where, &value, 0));
	buffer_take(&scratch, buffer_len(&scratch));
}

/* It need not be there. */
void db_erase(enum table table, struct bytes key)
{
	MDB_val where = val_of(key);
	int err;

	unsaved = true;
	err = mdb_del(transaction(), tables[table], &where, NULL);
	check(err == MDB_NOTFOUND ? 0 : err);
}

/* Finds the first key from *@key on. */
bool db_next(enum table table, struct bytes *key, struct bytes *value)
{
	MDB_val at = val_of(*key), found;
	MDB_cursor *cursor;
	int err;

	check(mdb_cursor_open(transaction(), tables[table], &cursor));
	err = mdb_cursor_get(cursor, &at, &found, key->len ? MDB_SET_RANGE : MDB_FIRST);
	mdb_cursor_close(cursor);
	if (err == MDB_NOTFOUND)
		return false;
	check(err);
	*key = (struct bytes){ at.mv_data, at.mv_size };
	*value = verify(&at, &found);
	return true;
}

/* A page that is stale or in the wrong place shows in the order or the number of the keys. */
void db_verify(enum table table)
{
	MDB_val key, value, before;
	MDB_cursor *cursor;
	size_t count = 0;
	MDB_stat stat;
	int err;

	check(mdb_stat(transaction(), tables[table], &stat));
	check(mdb_cursor_open(transaction(), tables[table], &cursor));
	for (; !(err = mdb_cursor_get(cursor, &key, &value, MDB_NEXT)); before = key) {
		verify(&key, &value);
		if (count++ && mdb_cmp(txn, tables[table], &before, &key) >= 0)
			db_damaged("the keys are out of order");
	}
	mdb_cursor_close(cursor);
	check(err == MDB_NOTFOUND ? 0 : err);
	if (count != stat.ms_entries)
		db_damaged("an entry is missing");
}

bool db_unsaved(void)
{
	return unsaved;
}

/* Up to the last page that has ever been used. */
static uint64_t extent(void)
{
	MDB_envinfo info;

	check(mdb_env_info(env, &info));
	return (uint64_t)(info.me_last_pgno + 1) * page_size;
}

static void remap(void)
{
	size_t before = map_size;
	int err;

	if (paxos_max(allocated, extent()) + MAP_SPARE > map_size)
		grow_map();
	if (map_size == before && used < REMAP_AFTER)
		return;
	used = 0;
	err = mdb_env_set_mapsize(env, map_size);
	if (err)
		die(EX_OSERR, "%s: cannot map the store: %s", directory, mdb_strerror(err));
}

/*
 * The first write to a block that is only allocated changes the file system's own records,
 * and a sync then waits for its journal. Zeroes pay for that once for many small commits.
 * Only between transactions, when no page beyond the extent is in use.
 */
static void write_ahead(void)
{
	static uint8_t zeroes[WRITTEN_AHEAD];
	static uint64_t written, last_end;
	uint64_t end = extent(), from = paxos_max(written, end);
	bool small = end < last_end + WRITTEN_AHEAD / 2;

	last_end = end;
	if (small && from < end + WRITTEN_AHEAD / 2 && from + WRITTEN_AHEAD <= allocated &&
	    pwrite(file_fd, zeroes, WRITTEN_AHEAD, from) == WRITTEN_AHEAD)
		written = from + WRITTEN_AHEAD;
}

/* Returns when it is on disk. */
void db_commit(void)
{
	int err = mdb_txn_commit(transaction());

	txn = NULL;
	check(err);
	unsaved = false;
	used += 1024;
	write_ahead();
	remap();
}

static uint64_t occupied(enum table table)
{
	MDB_stat stat;

	check(mdb_stat(transaction(), tables[table], &stat));
	return (uint64_t)(stat.ms_branch_pages + stat.ms_leaf_pages + stat.ms_overflow_pages) *
	       page_size;
}

static bool allocate_up_to(uint64_t size)
{
	if (posix_fallocate(file_fd, allocated, size - allocated))
		return false;
	allocated = size;
	return true;
}

/* Takes @size bytes of the disk for the file, so that no one else can. */
static void allocate_on_disk(uint64_t size)
{
	struct stat st;

	if (allocated >= size || monotonic() < allocate_at)
		return;
	/* A file that was copied may have holes, so what it has counts only once it is taken. */
	if (!allocated && !fstat(file_fd, &st))
		allocate_up_to(st.st_size);
	if (allocated < size && !allocate_up_to(size + FILE_STEP) && !allocate_up_to(size))
		allocate_at = monotonic() + FILE_RETRY;
}

/* Are @room bytes of the file free, now that it has been grown as need be? */
bool db_has_room(size_t room)
{
	uint64_t live = occupied(SLOTS) + occupied(IDS) + occupied(NAMES), end = extent();

	allocate_on_disk(paxos_max(live, end) + room);
	return live + room <= paxos_min(paxos_max(allocated, end), map_size);
}

/* The descriptor is the lock, and stays open. */
void db_lock(const char *dir, bool make)
{
	directory = dir;
	if (make && mkdir(dir, 0700) && errno != EEXIST && access(dir, F_OK))
		die(errno == EACCES ? EX_NOPERM : EX_CONFIG, "cannot make %s: %m", dir);
	dir_fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (dir_fd < 0)
		die(errno == EACCES ? EX_NOPERM : EX_CONFIG, "%s: %m", dir);
	if (flock(dir_fd, LOCK_EX | LOCK_NB))
		die(EX_CONFIG, "%s: another klease-log is using this store", dir);
}

/* LMDB's magic number follows a page number and 8 bytes, and is in the writer's byte order. */
static __noreturn void explain_bad_head(void)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC), ours = sizeof(size_t) / 4 + 2;
	uint32_t words[5] = {};

	if (pread(fd, words, sizeof(words), 0) < 0)
		die(EX_IOERR, "cannot read %s: %m", path);
	if (words[ours == 3 ? 4 : 3] == LMDB_MAGIC || words[3] == bswap_32(LMDB_MAGIC) ||
	    words[4] == bswap_32(LMDB_MAGIC))
		die(EX_CONFIG,
		    "%s: the store comes from a machine with another word size or byte order",
		    directory);
	db_damaged("it does not begin as an LMDB file does");
}

/* Returns true if nothing was ever committed. */
static bool open_file(void)
{
	MDB_envinfo info;
	MDB_stat stat;
	int err, table;

	check(mdb_env_create(&env));
	check(mdb_env_set_maxdbs(env, TABLES));
	check(mdb_env_set_mapsize(env, map_size));
	err = mdb_env_open(env, path, MDB_NOLOCK | MDB_NOSUBDIR | mode, 0600);
	if (err == MDB_INVALID)
		explain_bad_head();
	check(err);
	check(mdb_env_set_assert(env, on_assertion));
	check(mdb_env_get_fd(env, &file_fd));
	check(mdb_env_stat(env, &stat));
	check(mdb_env_info(env, &info));
	page_size = stat.ms_psize;

	/* Earlier versions lack the last two tables, and what only reads needs neither. */
	for (table = 0; table < (mode ? LINEAGE : TABLES); table++) {
		bool make = !mode && (!info.me_last_txnid || table >= LINEAGE);

		err = mdb_dbi_open(transaction(), table_names[table], make ? MDB_CREATE : 0,
				   &tables[table]);
		if (err == MDB_NOTFOUND || err == MDB_INCOMPATIBLE)
			db_damaged("a table is missing");
		check(err);
	}
	return !info.me_last_txnid;
}

/* Returns true for a new store. The caller reads it all, and then calls db_opened(). */
bool db_open(const char *file, bool writable)
{
	const struct sigaction action = { .sa_sigaction = on_fault,
					  .sa_flags = SA_SIGINFO | SA_RESETHAND };
	struct stat st = {};
	size_t i;

	if (snprintf(path, sizeof(path), "%s/%s", directory, file) >= (int)sizeof(path))
		die(EX_CONFIG, "the path of the data directory is too long");
	mode = writable ? 0 : MDB_RDONLY;
	making = stat(path, &st) && errno == ENOENT && writable;
	map_size = paxos_min(st.st_size / MAP_SPARE + 2, SIZE_MAX / MAP_SPARE) * MAP_SPARE;
	for (i = 0; i < ARRAY_SIZE(faults); i++)
		sigaction(faults[i], &action, NULL);
	return open_file();
}

/* Else a power cut could take the file or the directory away. */
static void sync_names(void)
{
	int parent = openat(dir_fd, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	check(fsync(dir_fd) || (parent >= 0 && fsync(parent) && errno == EIO) ? errno : 0);
	if (parent >= 0)
		close(parent);
}

void db_opened(void)
{
	size_t i;

	for (i = 0; i < ARRAY_SIZE(faults); i++)
		signal(faults[i], SIG_DFL);
	check(mdb_env_set_assert(env, NULL));
	making = false;
	if (!mode)
		sync_names();
}

/* After a failure: LMDB does no more once it has failed to write a meta page. */
void db_reopen(void)
{
	mdb_env_close(env);
	open_file();
	db_commit();
	db_opened();
}

void db_rename(const char *file)
{
	check(renameat(AT_FDCWD, path, dir_fd, file) ? errno : 0);
	sync_names();
}
