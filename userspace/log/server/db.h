/* SPDX-License-Identifier: GPL-2.0 */
/* Tables of checked values in one LMDB file. The store and the history keep their records there. */
#ifndef LOG_DB_H
#define LOG_DB_H

#include <setjmp.h>

#include "log/io/io.h"

#define DB_FILE "data.mdb"

enum table {
	META,
	SLOTS,
	IDS,
	LINEAGE, /* what is large and seldom changes, so that a commit need not copy it */
	NAMES,
	TABLES,
};

struct bytes {
	const uint8_t *data;
	size_t len;
};

static inline struct bytes text_key(const char *text)
{
	return (struct bytes){ (const uint8_t *)text, strlen(text) };
}

/* A failure loses all since the last commit. If db_recovers, it jumps; else the process ends. */
extern jmp_buf db_failure;
extern bool db_recovers;
extern char db_problem[256]; /* empty while it works */

void db_lock(const char *dir, bool make);
bool db_open(const char *file, bool writable);
void db_opened(void);
void db_reopen(void);
void db_rename(const char *file);
__noreturn void db_damaged(const char *what);

/* A value lasts until the next change. */
bool db_get(enum table table, struct bytes key, struct bytes *value);
bool db_get_numbers(enum table table, struct bytes key, void *numbers, size_t size);
/* db_put() stores what these two have gathered. */
uint8_t *db_add(size_t len);
void db_add_numbers(const void *numbers, size_t size);
void db_put(enum table table, struct bytes key);
void db_erase(enum table table, struct bytes key);
bool db_next(enum table table, struct bytes *key, struct bytes *value);
void db_verify(enum table table);
bool db_unsaved(void);
void db_commit(void);
bool db_has_room(size_t room);

#endif /* LOG_DB_H */
