// SPDX-License-Identifier: GPL-2.0
/* Documentation/log.md has the format. */
#include <blake2.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <sys/stat.h>

#include "copy.h"

#define MAGIC "KLOGCOPY"
#define MAGIC_LEN 8
#define COPY_VERSION 1
/* The length of a record that is the end, and no entry. */
#define END_MARK UINT32_MAX
#define HASH_LEN 32

static const char *name;
static char temporary[PATH_MAX];
static FILE *file;
static blake2b_state hash;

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

void copy_add(const struct entry *entry)
{
	write_number(entry->len, 4);
	write_number(entry->index, 8);
	write_bytes(entry->id, PAXOS_ID_LEN);
	write_bytes(entry->data, entry->len);
}

void copy_end(uint64_t last)
{
	uint8_t sum[HASH_LEN];
	int dir;

	write_number(END_MARK, 4);
	write_number(last, 8);
	blake2b_final(&hash, sum, HASH_LEN);
	if (fwrite(sum, 1, HASH_LEN, file) != HASH_LEN || fflush(file))
		die_of_errno("write");
	if (!*temporary)
		return;
	if (fsync(fileno(file)) || rename(temporary, name))
		die_of_errno("write");
	dir = open(dirname(strdupa(name)), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (dir >= 0 && fsync(dir))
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
	if (read_number(4) != COPY_VERSION)
		die_of_copy("a later klease-log has written this copy");
}

/* Returns the last number that the log had given out. */
uint64_t copy_read(void (*take)(const struct entry *entry))
{
	static uint8_t data[ENTRY_DATA_MAX];
	struct entry entry = { .kind = ENTRY_DATA, .data = data };
	uint8_t sum[HASH_LEN], expected[HASH_LEN];
	uint64_t last = 0;

	while ((entry.len = read_number(4)) != END_MARK) {
		entry.index = read_number(8);
		if (entry.len > ENTRY_DATA_MAX || !entry.index || (last && entry.index != last + 1))
			die_of_copy("the copy is damaged");
		last = entry.index;
		read_bytes(entry.id, PAXOS_ID_LEN);
		read_bytes(data, entry.len);
		take(&entry);
	}
	entry.index = read_number(8);
	blake2b_final(&hash, expected, HASH_LEN);
	read_unhashed(sum, HASH_LEN);
	if (memcmp(sum, expected, HASH_LEN) || (last && entry.index != last) || getc(file) != EOF)
		die_of_copy("the copy is damaged");
	return entry.index;
}
