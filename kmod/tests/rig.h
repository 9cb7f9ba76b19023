/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The roster of node n1, on a host that only takes notes. The test plays the peers.
 * Node nN has the id N, and a set of nodes is a string of their digits.
 */
#ifndef _KL_TESTS_RIG_H
#define _KL_TESTS_RIG_H

#include <kunit/test.h>

#include "roster/roster.h"

#define RIG_NODES 12
#define RIG_KEY 0x10
#define RIG_TIMEOUT (8 * KL_HEARTBEAT)
#define RIG_TTL_US 100000
#define RIG_QUARANTINE (2 * RIG_TTL_US * KL_US)
#define RIG_WELL (KL_HELLO_HEARS | KL_HELLO_VOTING)

/* What the host was asked to do; the arrays are by node, and 0 stands for none. */
struct rig_notes {
	unsigned int hellos[RIG_NODES], records[RIG_NODES], events[32];
	unsigned int answers, received, stores;
	struct kl_hello hello, answer;
	struct kl_record record;
};

struct rig {
	struct kl_roster roster;
	struct kunit *test;
	struct rig_notes notes;
	u64 now, seq;
	/* For the next start or reload. */
	struct kl_config config;
	struct kl_member members[RIG_NODES];
	unsigned int count;
	struct kl_peers peers;
	struct kl_past past;
	struct kl_refusal refusal;
	u8 disk[KL_FILE_LEN];
	/* The next datagram. */
	struct kl_arrival in;
	struct kl_hello hello;
	u8 body[KL_WIRE_BODY_MAX];
};

extern const struct kl_host rig_host;

int rig_init(struct kunit *test);
struct kl_endpoint rig_address(u8 network, u8 host);
struct kl_peer *rig_peer(struct rig *r, u32 n);
struct kl_list rig_list(const char *voters);
void rig_file(struct rig *r, const char *voters, const char *others);
int rig_fill(struct rig *r);
int rig_start(struct rig *r);
int rig_reload(struct rig *r);
void rig_write(struct rig *r);
void rig_found(struct rig *r);
void rig_cluster(struct rig *r, const char *voters, const char *others);
void rig_forget(struct rig *r);
struct kl_header *rig_draft(struct rig *r, u32 n);
enum kl_stat rig_deliver(struct rig *r);
enum kl_stat rig_deliver_record(struct rig *r, enum kl_msg_type type);
void rig_hear(struct rig *r, const char *nodes);

#endif /* _KL_TESTS_RIG_H */
