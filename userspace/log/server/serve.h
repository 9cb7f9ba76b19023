/* SPDX-License-Identifier: GPL-2.0 */
/* All that the commands know of the server and its store. */
#ifndef LOG_SERVE_H
#define LOG_SERVE_H

#include "log/io/io.h"

struct serve_options {
	const char *config;
	const char *node;
	const char *dir;
	uint64_t ttl;
};

/* serve.c */
int serve(const struct serve_options *options);

/* offline.c: a store while no server has it. */
uint64_t offline_read(const char *dir, void (*take)(uint64_t slot, const struct entry *entry));
void offline_restore_begin(const struct serve_options *options);
void offline_restore_add(const struct entry *entry);
void offline_restore_end(uint64_t last);

#endif /* LOG_SERVE_H */
