/* SPDX-License-Identifier: GPL-2.0 */
/* The simulator of the replica record: two servers with DRBD 8.4, a lease and a log. */
#ifndef REPLICA_SIM_H
#define REPLICA_SIM_H

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "core/replica.h"

#define NOBODY 2

/* A set of writes has a bit for each. */
struct disk {
	uint64_t data;
	bool broken;
	/* DRBD's metadata, which a broken disk keeps as it was. */
	enum copy stored; /* COPY_UNPROVEN for one that was up to date */
	bool peer_outdated;
	uint64_t generation;
	uint64_t shared; /* the generation that it last shared with the peer; 0 if it is the same */
};

struct drbd {
	struct sight sight; /* with no connection, the peer is COPY_MISSING if that is not known */
	bool primary, frozen, listening, discards, resyncing;
	unsigned int connections;
	/* A call of the fence-peer handler. */
	bool handler, handler_allowed;
	unsigned int handler_connections;
};

struct node {
	bool up;
	struct disk disk;
	struct drbd drbd;
};

struct world {
	uint64_t seed, random;
	struct node node[2];
	bool link;
	uint64_t acknowledged;
	unsigned int writes;
};

struct counts {
	uint64_t steps, acknowledged, promotions, resumed, resyncs, discards, fenced, failed_disks;
};

/* drbd.c */
extern struct world sim;
extern struct counts counts;
void drbd_attach(unsigned int n);
void drbd_fail_disk(unsigned int n);
void drbd_disconnect(unsigned int n);
void drbd_power_off(unsigned int n);
bool drbd_promote(unsigned int n);
void drbd_demote(unsigned int n);
void drbd_end_handler(unsigned int n);
void drbd_write(unsigned int n);
void drbd_step(unsigned int n);

#include "../seeded.h"

#endif /* REPLICA_SIM_H */
