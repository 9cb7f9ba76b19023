/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Multi-Paxos for klease-log, with no clock, no lease and no I/O of its own. M1
 * to M5 are the steps of "PaxosLease Revisited", appendix "Using PaxosLease in
 * Multi-Paxos"; Documentation/log.md has the additions.
 *
 * Messages between two nodes arrive in order, or their connection breaks. The
 * host works in rounds:
 *
 *   1. read input, and then look at the lease: paxos_lead()
 *   2. pass the input in
 *   3. paxos_send_early()
 *   4. if dirty is set, save state and make the whole store durable
 *   5. paxos_send_durable()
 *
 * If the store fails, the host starts again from what is on disk.
 */
#ifndef LOG_PAXOS_H
#define LOG_PAXOS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define PAXOS_NODES_MAX 9
#define PAXOS_ID_LEN 16
/* A ballot is a round, times this, plus the number of its node. */
#define PAXOS_BALLOT_STEP 16

/* These three enums are stored and sent. */
enum entry_kind {
	ENTRY_DATA = 1,
	ENTRY_TRIM,
	ENTRY_STUB, /* data that was trimmed; its id is still known */
	ENTRY_VOID, /* chosen, but not after the entry that it was proposed after */
};

enum msg_type {
	MSG_STATUS = 1, /* ballot: promised; chosen */
	MSG_PREPARE, /* slot: report from here */
	MSG_REPORT, /* slot, entry */
	MSG_PROMISE, /* slot: the reports reach up to here */
	MSG_ACCEPT, /* slot, entry; chosen */
	MSG_BEAT, /* slot: the leader's last; chosen; round */
	MSG_ACCEPTED, /* slot: all up to here; round */
	MSG_BASE, /* all up to slot is chosen and gone; entry has the summary */
	MSG_FORWARD, /* entry */
	MSG_READ, /* round: of the asker */
	MSG_READ_AT, /* round, and the slot to read up to */
};

enum msg_flag {
	MSG_VOTER = 1, /* STATUS, ACCEPTED: the sender is not blank */
	MSG_CHOSEN = 2, /* REPORT */
	MSG_COMPLETE = 4, /* PROMISE: there is no more to report */
	MSG_READY = 8, /* BEAT */
	MSG_QUORUM = 16, /* READ */
};

/* A slot and the ballot that first proposed a value there name that value. */
struct origin {
	uint64_t slot;
	uint64_t ballot;
};

struct entry {
	uint64_t ballot; /* in which this node accepted it */
	uint64_t born; /* in which it was first proposed */
	struct origin parent; /* the last entry that took effect before it, as its leader saw it */
	uint64_t index; /* as users number entries: its own, or else the last before it */
	uint64_t trim; /* ENTRY_TRIM: the first index that stays */
	uint8_t id[PAXOS_ID_LEN];
	uint8_t kind;
	uint32_t len;
	const uint8_t *data;
};

struct msg {
	uint8_t type;
	uint8_t flags;
	uint64_t ballot;
	uint64_t slot;
	uint64_t chosen;
	uint64_t round;
	struct entry entry; /* if its kind is not 0 */
};

/* What the slots up to one come to. */
struct summary {
	uint64_t slot;
	struct origin last;
	uint64_t index;
	uint64_t trimmed; /* indices up to this one are gone */
};

/* Saved with the entries, atomically. The store has the slots base.slot + 1 to last. */
struct paxos_state {
	uint64_t promised;
	uint64_t last;
	uint64_t stubbed; /* no slot up to this one has data */
	uint64_t voter; /* 0 in a new store, which may stand in for a lost one */
	struct summary base;
	struct summary chosen;
};

struct paxos;

struct paxos_host {
	/* The data lasts until the next change of the store. */
	void (*get)(struct paxos *p, uint64_t slot, struct entry *entry);
	void (*put)(struct paxos *p, uint64_t slot, const struct entry *entry);
	void (*erase)(struct paxos *p, uint64_t slot);
	/* A table from id to slot; 0 for none. */
	uint64_t (*get_id)(struct paxos *p, const uint8_t *id);
	void (*put_id)(struct paxos *p, const uint8_t *id, uint64_t slot);
	/* False once the connection has enough to get on with. */
	bool (*send)(struct paxos *p, unsigned int to, const struct msg *msg);
	/* In order, as each chosen slot is worked through. */
	void (*applied)(struct paxos *p, uint64_t slot, const struct entry *entry);
	/* The answer to paxos_read(): whatever was acknowledged before is in the slots up to here. */
	void (*read_at)(struct paxos *p, uint64_t round, uint64_t slot);
};

enum role {
	FOLLOWING,
	PREPARING, /* M2 */
	REPAIRING, /* M3 */
	READY, /* M4, M5 */
};

struct peer {
	bool connected;
	bool voter;
	bool congested; /* the host clears it */
	uint64_t chosen;
	/* What this node owes it, as an acceptor. */
	bool owe_status;
	uint64_t report_from;
	/* What this node knows of it, as a leader. */
	bool owe_prepare;
	bool owe_beat;
	uint64_t reported; /* its reports reach up to here */
	uint64_t accepted;
	uint64_t next; /* to send; 0 until it has said where it is */
	uint64_t round;
	uint64_t told; /* the chosen slot that it has been sent */
	uint64_t waits_for; /* a slot that it forwarded */
	uint64_t read; /* its round, while a read awaits read_round */
	uint64_t read_round;
};

struct paxos {
	const struct paxos_host *host;
	unsigned int nodes;
	unsigned int self;
	uint64_t id_window; /* slots for which ids outlast a trim */
	struct paxos_state state;
	bool dirty;

	/* The acceptor. */
	uint64_t leader; /* ballot whose accepts count; 0 for none */
	uint64_t synced; /* each slot up to here is chosen, or accepted in that ballot */
	uint64_t round;
	bool leader_ready;
	bool owe_accepted;
	/* While it is blank. */
	uint16_t heard;
	bool has_goal;
	uint64_t goal;

	/* The leader. */
	uint64_t tenure; /* 0 without the lease */
	enum role role;
	uint64_t ballot;
	uint64_t highest; /* ballot seen */
	uint16_t promises;
	uint64_t repair_end;
	uint64_t own_round;
	struct summary tip; /* as if all that it has proposed were chosen */

	struct peer peer[PAXOS_NODES_MAX];
};

static inline uint64_t paxos_max(uint64_t a, uint64_t b)
{
	return a > b ? a : b;
}

static inline uint64_t paxos_min(uint64_t a, uint64_t b)
{
	return a < b ? a : b;
}

static inline unsigned int paxos_owner(uint64_t ballot)
{
	return ballot % PAXOS_BALLOT_STEP;
}

static inline bool paxos_is_majority(const struct paxos *p, unsigned int count)
{
	return count > p->nodes / 2;
}

/* The ballot of a leader that takes requests, as far as this node knows; else 0. */
static inline uint64_t paxos_ready_ballot(const struct paxos *p)
{
	if (p->role)
		return p->role == READY ? p->ballot : 0;
	return p->leader_ready ? p->leader : 0;
}

/* paxos.c; the caller has zeroed @p, and set its first five fields. */
void paxos_start(struct paxos *p);
void paxos_connection(struct paxos *p, unsigned int peer, bool connected);
void paxos_receive(struct paxos *p, unsigned int from, const struct msg *msg);
void paxos_heartbeat(struct paxos *p);
void paxos_send_early(struct paxos *p);
void paxos_send_durable(struct paxos *p);
bool paxos_sees_quorum(const struct paxos *p);
/* These two are lost if the ready ballot changes; ask again then. */
void paxos_submit(struct paxos *p, const struct entry *request);
void paxos_read(struct paxos *p, uint64_t round, bool quorum);

/* leader.c */
void paxos_lead(struct paxos *p, uint64_t tenure);

/* slots.c */
bool paxos_find(struct paxos *p, const uint8_t *id, struct entry *entry);
uint64_t paxos_slot_of(struct paxos *p, uint64_t index);
unsigned int paxos_collect(struct paxos *p, unsigned int budget);

#endif /* LOG_PAXOS_H */
