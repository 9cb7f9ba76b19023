/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Keeps the configuration of a daemon up to date: reloads the file on request, and retries host
 * names until they resolve. A thread does both, as a resolver can be slow.
 */
#ifndef SYSTEM_LOADER_H
#define SYSTEM_LOADER_H

#include <klease.h>
#include <stdbool.h>

struct loader_ops {
	/* Runs in the thread. NULL for a failure, with klease_error(). */
	struct klease_config *(*load)(void);
	/* Takes ownership of @config. Unless @reloaded, the only change is more addresses. */
	void (*use)(struct klease_config *config, bool reloaded);
};

/* Returns a descriptor that is readable when loader_finish() is due. */
int loader_open(const struct loader_ops *ops);
void loader_request_reload(void);
/* Starts any work that is due. Call this often, with the current configuration. */
void loader_advance(const struct klease_config *config);
void loader_finish(void);

#endif /* SYSTEM_LOADER_H */
