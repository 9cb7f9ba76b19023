/* SPDX-License-Identifier: GPL-2.0 */
/* The simulator of klease-log. Each file calls only those that are listed before it. */
#ifndef LOG_SIM_H
#define LOG_SIM_H

#include <assert.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "core/paxos.h"

#define NODES 7
#define SLOTS 512
#define REQUESTS 200
#define QUEUE 2048
#define LAG_MAX 8
/* The keys are 0, 1 and so on, and the leases are x and y. */
#define KEYS 3
#define NAMES (KEYS + 2)

/* Node n has the name 'a' + n. A set of nodes has bit n for it. */
#define BIT(n) (1U << (n))

/* An id is the number of its request, and is its data too. */
struct disk {
	struct paxos_state state;
	struct entry slots[SLOTS];
	uint16_t ids[REQUESTS];
	uint16_t names[NAMES];
};

struct queue {
	unsigned int head, tail;
	struct msg msg[QUEUE];
};

struct node {
	struct paxos paxos;
	struct disk cache, disk, backup;
	bool up, destroyed;
	bool full, no_room, refused;
	uint64_t stalled_until, cut_off_until, deaf_until[NODES]; /* steps */
	uint64_t lease, recovered_in; /* tenures */
	uint64_t repaired; /* the last ballot in which it got through Phase 1 */
	uint64_t reached; /* the last slot that it has ever had on a disk */
	uint64_t asked_of; /* the ready ballot at the last retry */
	uint64_t read_round, read_must_reach;
	uint64_t read_at, read_skips; /* the answer to the last read, and paxos.skips before it */
	bool read_counts;
	struct queue to[NODES];
};

struct request {
	unsigned int node;
	struct entry entry;
	char data[4]; /* of a put */
	uint64_t slot; /* in which it took effect */
	bool acknowledged;
};

struct world {
	uint64_t seed, random, step, tenures, acknowledged_slot, last_index;
	unsigned int nodes, nr_requests;
	bool exclusive, healed;
	bool changing; /* members have just been proposed or chosen */
	unsigned int voters; /* of the cluster */
	unsigned int members, old_members; /* as chosen, and before the last change */
	uint64_t number; /* of those members */
	uint64_t last_chosen;
	uint64_t tokens[NAMES]; /* the highest that has written, for each lease */
	unsigned int puts; /* out of 4 requests */
	bool connected[NODES][NODES];
	struct request requests[REQUESTS];
	struct entry chosen[SLOTS]; /* with the ballot that chose each */
};

struct counts {
	uint64_t steps, acknowledged, reads, voids, bases, lost_disks, backups, rival_leaders;
	uint64_t joined, left, destroyed, refusals, fenced, gaps, gets;
};

/* judge.c */
extern struct node nodes[NODES];
extern struct world sim;
extern struct counts counts;
unsigned int set_of(const void *names);
void judge_reset(void);
void judge_proposal(unsigned int n, uint64_t slot, const struct entry *entry);
void judge_applied(unsigned int n, uint64_t slot, const struct entry *entry);
void judge_repair(unsigned int n);
void judge_leaders(void);
unsigned int name_number(const char *name, size_t len);
void judge_values(unsigned int n);
void judge_size(unsigned int n);

/* node.c */
void node_name_all(unsigned int set, struct members *members);
void node_start(unsigned int n);
void node_power_off(unsigned int n);
void node_connect(unsigned int a, unsigned int b, bool connected);
void node_submit(unsigned int n, uint8_t kind);
void node_round(unsigned int n);

/* faults.c */
void faults_choose(void);
void faults_empty_disk(unsigned int n);
void faults_give_lease(unsigned int n);
void faults_step(void);
bool faults_were_too_many(void);
void faults_heal(void);

/* story.c */
const char *story_begin(const char *story, unsigned int *voters);
void story_play(const char *story);

#include "../seeded.h"

#endif /* LOG_SIM_H */
