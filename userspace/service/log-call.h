/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Requests to this node's klease-log that wait in the event loop. A request is repeated until it is
 * done, also across restarts of the server. The values of klease's own keys are JSON.
 */
#ifndef SERVICE_LOG_CALL_H
#define SERVICE_LOG_CALL_H

#include <jansson.h>

#include "common/loop.h"

#define KEY_ORDER "klease/order/"
#define KEY_REPLICA "klease/replica/"
#define KEY_HISTORY "klease/history/"

struct log_call {
	bool done;
	int status; /* of the last attempt; EXIT_LOST, for a put that was fenced, is final */
	char error[256];
	uint64_t number; /* the slot of a put, or the node's epoch before a get */
	/* The values by key. For a question, each node that was asked, with null until it answers. */
	json_t *results;
	/* Optional. It may end the call. */
	void (*on_done)(void *data);
	void *data;
};

enum log_get_flag {
	LOG_PREFIX = 1,
	LOG_FOLLOW = 2, /* the call is done again after each change */
};

struct log_call *log_get(const char *key, unsigned int flags);
/* Other users read @for_all. @for_root and @lease may be NULL. */
struct log_call *log_put(const char *key, json_t *for_all, json_t *for_root, const char *lease,
			 uint64_t token);
/* Runs 'klease answer' on @node, or on all others if that is NULL. An answer is [STATUS, OUTPUT]. */
struct log_call *log_ask(const char *node, const char *const *arguments);
/* For a command: returns when the call is done, an attempt has failed, or @until has come. */
bool log_wait(struct log_call *call, uint64_t until);
void log_end(struct log_call **call);

#endif /* SERVICE_LOG_CALL_H */
