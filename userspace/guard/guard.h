/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The guard holds the lease of its node under the machine's watchdog. So whenever nobody
 * holds that lease, the node has been reset or its guard has stopped in good order.
 */
#ifndef GUARD_GUARD_H
#define GUARD_GUARD_H

#include <klease.h>
#include <limits.h>

#include "common/child.h"

#define GUARD_PREFIX "node:"
/* The value of the lease tells a guard from a fence agent that keeps the node off. */
#define GUARD_VALUE "guard"
#define GUARD_RECORDS KLEASE_STATE_DIR "/guards"

/* node.c */
struct node {
	char name[KLEASE_NODE_NAME_MAX + 1];
	uint64_t max_ttl;
	bool voter;
	bool quorum;
	bool armed; /* a guard has the watchdog, whether or not it has its lease */
};

int node_get(struct klease_conn *conn, struct node *node);
uint64_t revocation_timeout(const struct node *node);
char *guard_lease(const char *node);
uint64_t guard_ttl_here(struct klease_conn *conn, const struct node *node);

/* records.c: the nodes whose guard has been seen to run. */
bool records_exist(void);
bool records_have(const char *node);
bool records_add(const char *node);
__noreturn void records_keep(void);

/* device.c */
/* In place of a path. softdog is used only if it is asked for like this. */
#define SOFTDOG "softdog"

struct watchdog {
	int fd;
	int timeout; /* in seconds, as the device has it */
	char path[PATH_MAX];
	char identity[33];
};

void watchdog_open(struct watchdog *watchdog, const char *path);
const char *watchdog_set_timeout(struct watchdog *watchdog, int timeout);
int watchdog_stages(const struct watchdog *watchdog);
bool watchdog_feed(const struct watchdog *watchdog);
void watchdog_close(struct watchdog *watchdog);

/* trial.c: klease guard --test */
int trial_report(void);
const char *trial_problem(const struct watchdog *watchdog, uint64_t reach);
bool trial_confirmed(const char *node);
int trial_run(struct watchdog *watchdog, uint64_t reach);

/* feeder.c */
struct guard_options {
	const char *device; /* NULL for any */
	int timeout; /* in seconds; 0, like the TTL, for the default */
	int stages; /* the timeout at which the device resets the machine; 0 for the default */
	uint64_t ttl;
	uint64_t tolerance; /* NEVER for the default */
};

int guard_run(const struct guard_options *options);
int guard_test(const struct guard_options *options);

/* dependant.c */
int dependant_enter(const char *name);
int dependant_leave(const char *name);

#endif /* GUARD_GUARD_H */
