// SPDX-License-Identifier: GPL-2.0
/* Documentation/log.md has the format. */
#include <blake2.h>
#include <fcntl.h>
#include <limits.h>
#include <sys/stat.h>

#include "common/file.h"
#include "copy.h"

#define MAGIC "KLOGCOPY"
#define MAGIC_LEN 8
#define COPY_VERSION 2
/* The length of a record that is the end, and no entry. */
#define END_OF_ENTRIES UINT32_MAX
#define HASH_LEN 32

static const char *name;
static char temporary[PATH_MAX];
static FILE *file;
static blake2b_state hash;
static unsigned int version;

/* The puts are written last, in the order in which they took effect. */
struct saved_put {
	uint64_t slot;
	struct entry entry;
};

static struct saved_put *saved_puts;
static size_t nr_puts;

static __noreturn void die_of_errno(const char *action)
{
	die(errno == EACCES ? EX_NOPERM : EX_IOERR, "cannot %s %s: %m", action, name);
}

static void write_bytes(const void *bytes, size_t len)
{
	blake2b_update(&hash, bytes, len);
	if (fwrite(bytes, 1, len, file) != len)
		die_of_errno("write");
}

static void write_number(uint64_t number, size_t len)
{
	uint8_t bytes[8];

	put_number(bytes, number, len);
	write_bytes(bytes, len);
}

static void remove_temporary(void)
{
	unlink(temporary);
}

/* An earlier copy of that name stays until this one is whole. A pipe or device is just written. */
static FILE *create(void)
{
	struct stat st;
	int fd;

	if (!strcmp(name, "-"))
		return stdout;
	if (!stat(name, &st) && !S_ISREG(st.st_mode))
		return fopen(name, "we");
	if (snprintf(temporary, sizeof(temporary), "%s.XXXXXX", name) >= (int)sizeof(temporary))
		die(EX_USAGE, "the name of the file is too long");
	fd = mkostemp(temporary, O_CLOEXEC);
	if (fd < 0)
		return NULL;
	atexit(remove_temporary);
	return fdopen(fd, "w");
}

void copy_begin(const char *path)
{
	name = path;
	file = create();
	if (!file)
		die_of_errno("write");
	if (isatty(fileno(file)))
		die(EX_USAGE, "a copy is not text; give the name of a file");
	blake2b_init(&hash, HASH_LEN);
	write_bytes(MAGIC, MAGIC_LEN);
	write_number(COPY_VERSION, 4);
}

static void write_entry(const struct entry *entry, uint64_t number)
{
	write_number(entry->len, 4);
	write_number(number, 8);
	write_bytes(entry->id, PAXOS_ID_LEN);
	write_bytes(entry->data, entry->len);
}

/* A put may be given twice. */
void copy_add(uint64_t slot, const struct entry *entry)
{
	if (entry->kind == ENTRY_DATA) {
		write_entry(entry, entry->index);
		return;
	}
	saved_puts = reallocarray(saved_puts, nr_puts + 1, sizeof(*saved_puts));
	if (!saved_puts)
		die(EX_OSERR, "out of memory");
	saved_puts[nr_puts] = (struct saved_put){ slot, *entry };
	saved_puts[nr_puts++].entry.data = memcpy(allocate(entry->len), entry->data, entry->len);
}

static int by_slot(const void *one, const void *other)
{
	const struct saved_put *a = one, *b = other;

	return (a->slot > b->slot) - (a->slot < b->slot);
}

void copy_end(uint64_t last)
{
	uint8_t sum[HASH_LEN];
	size_t i;

	write_number(END_OF_ENTRIES, 4);
	write_number(last, 8);
	if (nr_puts)
		qsort(saved_puts, nr_puts, sizeof(*saved_puts), by_slot);
	for (i = 0; i < nr_puts; i++)
		if (!i || saved_puts[i].slot != saved_puts[i - 1].slot)
			write_entry(&saved_puts[i].entry, saved_puts[i].entry.token);
	write_number(END_OF_ENTRIES, 4);
	blake2b_final(&hash, sum, HASH_LEN);
	if (fwrite(sum, 1, HASH_LEN, file) != HASH_LEN || fflush(file))
		die_of_errno("write");
	/* A directory that the user may write to but not read cannot be synced. */
	if (*temporary && kl_replace_file(fileno(file), temporary, name) && errno != EACCES)
		die_of_errno("write");
}

static __noreturn void die_of_copy(const char *what)
{
	die(EX_DATAERR, "%s: %s; nothing was restored", name, what);
}

static void read_unhashed(void *bytes, size_t len)
{
	if (fread(bytes, 1, len, file) == len)
		return;
	if (ferror(file))
		die_of_errno("read");
	die_of_copy("the copy is cut short");
}

static void read_bytes(void *bytes, size_t len)
{
	read_unhashed(bytes, len);
	blake2b_update(&hash, bytes, len);
}

static uint64_t read_number(size_t len)
{
	uint8_t bytes[8];

	read_bytes(bytes, len);
	return get_number(bytes, len);
}

void copy_open(const char *path)
{
	char magic[MAGIC_LEN];

	name = path;
	file = strcmp(name, "-") ? fopen(name, "re") : stdin;
	if (!file)
		die_of_errno("read");
	blake2b_init(&hash, HASH_LEN);
	read_bytes(magic, MAGIC_LEN);
	if (memcmp(magic, MAGIC, MAGIC_LEN))
		die_of_copy("this is not what 'klease-log save' writes");
	version = read_number(4);
	if (!version || version > COPY_VERSION)
		die_of_copy("a later klease-log has written this copy");
}

/* Returns false at the end of a list. */
static bool read_entry(struct entry *entry, uint64_t *number)
{
	static uint8_t data[ENTRY_DATA_MAX];

	entry->len = read_number(4);
	if (entry->len == END_OF_ENTRIES)
		return false;
	if (entry->len > ENTRY_DATA_MAX)
		die_of_copy("the copy is damaged");
	*number = read_number(8);
	read_bytes(entry->id, PAXOS_ID_LEN);
	read_bytes(data, entry->len);
	entry->data = data;
	return true;
}

/* Returns the last number that the log had given out. */
uint64_t copy_read(void (*take)(const struct entry *entry))
{
	struct entry entry = { .kind = ENTRY_DATA };
	uint8_t sum[HASH_LEN], expected[HASH_LEN];
	uint64_t last = 0;
	struct put put;

	while (read_entry(&entry, &entry.index)) {
		if (!entry.index || (last && entry.index != last + 1))
			die_of_copy("the copy is damaged");
		last = entry.index;
		take(&entry);
	}
	entry = (struct entry){ .kind = ENTRY_PUT, .index = read_number(8) };
	while (version > 1 && read_entry(&entry, &entry.token)) {
		if (!put_parse(&entry, &put))
			die_of_copy("the copy is damaged");
		if (strncmp(put.key, PERISHABLE_KEYS, strlen(PERISHABLE_KEYS)))
			take(&entry);
	}
	blake2b_final(&hash, expected, HASH_LEN);
	read_unhashed(sum, HASH_LEN);
	if (memcmp(sum, expected, HASH_LEN) || (last && entry.index != last) || getc(file) != EOF)
		die_of_copy("the copy is damaged");
	return entry.index;
}
