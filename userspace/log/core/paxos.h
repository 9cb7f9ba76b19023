/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Multi-Paxos for klease-log, with no clock, no lease and no I/O of its own. M1
 * to M5 are the steps of "PaxosLease Revisited", appendix "Using PaxosLease in
 * Multi-Paxos". Documentation/log.md has the additions, with the rules C1 to C4
 * for a change of members, and B1 to B3 for a store that is blank.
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

#define PAXOS_SEATS 9
#define PAXOS_NAME_SIZE 64
/* The host numbers the nodes that it talks to, members or not. This node comes first. */
#define PAXOS_PEERS_MAX 32
#define PAXOS_SELF 0
#define PAXOS_ID_LEN 16
/* A ballot is a round, times this, plus the seat of its node. */
#define PAXOS_BALLOT_STEP 16

/* Of a key, and of the lease that fences a put. */
#define PUT_NAME_MAX 255

/* These three enums are stored and sent. */
enum entry_kind {
	ENTRY_DATA = 1,
	ENTRY_TRIM,
	ENTRY_STUB, /* data that was trimmed; its id is still known */
	ENTRY_VOID, /* chosen, but not after the entry that it was proposed after */
	ENTRY_MEMBERS, /* the data is their names, by seat */
	ENTRY_PUT, /* the data is a key, a NUL, a lease or nothing, a NUL, and the value */
	ENTRY_REFUSED, /* a put that came after a higher token */
};

enum msg_type {
	MSG_STATUS = 1, /* ballot: promised; chosen; slot: trimmed; round: number of members */
	MSG_PREPARE, /* slot: report from here */
	MSG_REPORT, /* slot, entry; round: how many slots before it are gone */
	MSG_PROMISE, /* slot: the reports reach up to here */
	MSG_ACCEPT, /* like MSG_REPORT; chosen */
	MSG_BEAT, /* slot: the leader's last; chosen; round */
	MSG_ACCEPTED, /* slot: all up to here; round */
	MSG_BASE, /* all up to slot is chosen and gone; entry, round: the summary, the members */
	MSG_FORWARD, /* entry */
	MSG_READ, /* round: of the asker */
	MSG_READ_AT, /* round, and the slot to read up to */
	MSG_NO_ROOM, /* entry: the id of one that was forwarded */
};

enum msg_flag {
	MSG_VOTER = 1, /* STATUS, ACCEPTED: the sender is not blank */
	MSG_CHOSEN = 2, /* REPORT; BASE, unless it is part of a leader's stream */
	MSG_COMPLETE = 4, /* PROMISE: there is no more to report */
	MSG_READY = 8, /* BEAT */
	MSG_QUORUM = 16, /* READ */
	MSG_FULL = 32, /* STATUS, ACCEPTED: the sender is short of room */
	MSG_ABLE = 64, /* STATUS: the sender asks for the lease, and is fit to keep it */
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
	union {
		uint64_t trim; /* ENTRY_TRIM: the first index that stays */
		uint64_t digest; /* ENTRY_STUB: of the data; 0 if it was trimmed in a store of version 1 */
		uint64_t number; /* ENTRY_MEMBERS */
		uint64_t token; /* ENTRY_PUT: its own; ENTRY_REFUSED: the higher one */
	};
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

/* The result of applying all slots up to a given one. */
struct summary {
	uint64_t slot;
	struct origin last;
	uint64_t index;
	uint64_t trimmed; /* indices up to this one are gone */
};

/* Those whose votes count. A member keeps its seat; a free one has an empty name. */
struct members {
	uint64_t number; /* of changes so far */
	char names[PAXOS_SEATS][PAXOS_NAME_SIZE];
};

/*
 * Saved with the entries, atomically. The store has the slots base.slot + 1 to last, except that
 * slots before chosen.slot are erased once nothing needs them.
 */
struct paxos_state {
	uint64_t promised;
	uint64_t last;
	uint64_t stubbed; /* no slot up to this one has data */
	uint64_t voter; /* 0 in a new store, which may stand in for a lost one */
	struct summary base;
	struct summary chosen;
	struct members base_members;
	struct members members; /* after the chosen slots */
};

struct paxos;

struct paxos_host {
	/* The data lasts until the next change of the store. */
	void (*get)(struct paxos *p, uint64_t slot, struct entry *entry);
	void (*put)(struct paxos *p, uint64_t slot, const struct entry *entry);
	void (*erase)(struct paxos *p, uint64_t slot);
	/* The first slot from @slot on that has not been erased. */
	uint64_t (*next)(struct paxos *p, uint64_t slot);
	/* A table from a name to the slot of its latest put; 0 for none. */
	uint64_t (*get_name)(struct paxos *p, const char *name, size_t len);
	void (*put_name)(struct paxos *p, const char *name, size_t len, uint64_t slot);
	/* A table from id to slot; 0 for none. */
	uint64_t (*get_id)(struct paxos *p, const uint8_t *id);
	void (*put_id)(struct paxos *p, const uint8_t *id, uint64_t slot);
	/* Could the store take one more entry, and a trim after it? */
	bool (*has_room)(struct paxos *p);
	/* Of the data; never 0. */
	uint64_t (*digest)(const struct entry *entry);
	/* False once the connection has enough to get on with. */
	bool (*send)(struct paxos *p, unsigned int to, const struct msg *msg);
	/* In order, as each chosen slot is worked through. */
	void (*applied)(struct paxos *p, uint64_t slot, const struct entry *entry);
	/* The answer to paxos_read(): whatever was acknowledged before is in the slots up to here. */
	void (*read_at)(struct paxos *p, uint64_t round, uint64_t slot);
	/* The leader has turned this request down. */
	void (*no_room)(struct paxos *p, const uint8_t *id);
};

enum role {
	FOLLOWING,
	PREPARING, /* M2 */
	REPAIRING, /* M3 */
	READY, /* M4, M5 */
};

struct peer {
	bool connected;
	bool congested; /* the host clears it */
	/* What the peer has reported about itself. */
	bool voter;
	bool full;
	bool able;
	uint64_t chosen;
	uint64_t members; /* their number */
	/* What this node owes the peer, as an acceptor. */
	bool owe_status;
	uint64_t report_from;
	uint64_t teach_from;
	/* What this node knows of the peer, as a leader. */
	bool owe_prepare;
	bool owe_beat;
	bool promised;
	bool promised_blank;
	uint64_t reported; /* its reports reach up to here */
	uint64_t accepted;
	uint64_t goal; /* the last slot when it began to follow */
	uint64_t next; /* to send; 0 until it has said where it is */
	uint64_t round;
	uint64_t told; /* the chosen slot that it has been sent */
	uint64_t waits_for; /* a slot that it forwarded */
	uint64_t read; /* its round, while a read awaits read_round */
	uint64_t read_round;
};

struct paxos {
	const struct paxos_host *host;
	uint64_t id_window; /* entries for which ids outlast a trim */
	uint64_t put_window; /* slots for which the id of a put outlasts its value */
	uint64_t lag_max; /* slots by which a node may trail, and still count as caught up */
	struct paxos_state state;
	bool dirty;

	/* The host keeps these up to date. */
	struct members wanted; /* no names for no change */
	bool able; /* see MSG_ABLE */
	bool full; /* what room it has is for the entries under way, and a trim */

	/* A set of nodes has a bit for each of these numbers. */
	unsigned int nodes;
	char names[PAXOS_PEERS_MAX][PAXOS_NAME_SIZE];
	uint32_t seated; /* the members among them */
	unsigned int seats; /* how many members there are */
	uint64_t change_bound; /* no later slot has members */

	/* How far paxos_collect() has got in this run, with puts and with trimmed entries. */
	uint64_t swept, dropped;
	/*
	 * How often this node has skipped slots. It may then lack a put and also the one that has
	 * replaced it, so the values are valid only after a paxos_read() that began later.
	 */
	uint64_t skips;

	/* The acceptor. */
	uint64_t leader; /* ballot whose accepts count; 0 for none */
	unsigned int leader_peer;
	uint64_t synced; /* each slot up to here is chosen, or accepted in that ballot */
	uint64_t round;
	bool leader_ready;
	bool owe_accepted;
	bool starved; /* this node had no room for the next entry */
	/* Used while the store is blank. */
	uint32_t heard;
	uint32_t heard_voters;
	bool has_goal;
	uint64_t goal;

	/* The leader. */
	uint64_t tenure; /* 0 without the lease */
	enum role role;
	uint64_t ballot;
	uint64_t highest; /* ballot seen */
	uint64_t prepared_with; /* the number of the members */
	bool leaving; /* the leader has proposed its own removal */
	uint64_t repair_end;
	uint64_t own_round;
	struct summary tip; /* as if all that it has proposed were chosen */

	struct peer peer[PAXOS_PEERS_MAX];
};

static inline uint64_t paxos_max(uint64_t a, uint64_t b)
{
	return a > b ? a : b;
}

static inline uint64_t paxos_min(uint64_t a, uint64_t b)
{
	return a < b ? a : b;
}

static inline bool entry_is_request(const struct entry *entry)
{
	return entry->kind == ENTRY_DATA || entry->kind == ENTRY_TRIM || entry->kind == ENTRY_PUT;
}

/* Is it subject to the check for room? */
static inline bool entry_needs_room(const struct entry *entry)
{
	return entry->kind == ENTRY_DATA || entry->kind == ENTRY_STUB || entry->kind == ENTRY_PUT;
}

/* The rest is zeroes, as names are stored and sent whole. */
static inline void paxos_copy_name(char *to, const char *name)
{
	memset(to, 0, PAXOS_NAME_SIZE);
	memcpy(to, name, strnlen(name, PAXOS_NAME_SIZE - 1));
}

static inline bool paxos_is_member(const struct paxos *p, unsigned int peer)
{
	return p->seated & (1U << peer);
}

/* Only the members of @set count. */
static inline bool paxos_is_majority(const struct paxos *p, uint32_t set)
{
	return (unsigned int)__builtin_popcount(set & p->seated) > p->seats / 2;
}

/* The ballot of a leader that takes requests, as far as this node knows; else 0. */
static inline uint64_t paxos_ready_ballot(const struct paxos *p)
{
	if (p->role)
		return p->role == READY ? p->ballot : 0;
	return p->leader_ready ? p->leader : 0;
}

/* The name that goes with the ready ballot. */
static inline const char *paxos_leader(const struct paxos *p)
{
	return p->names[p->role ? PAXOS_SELF : p->leader_peer];
}

/* paxos.c; the caller has zeroed @p, and set its first five fields. */
void paxos_start(struct paxos *p, const char *self);
void paxos_connect(struct paxos *p, unsigned int peer, const char *name);
void paxos_disconnect(struct paxos *p, unsigned int peer);
void paxos_receive(struct paxos *p, unsigned int from, const struct msg *msg);
void paxos_heartbeat(struct paxos *p);
void paxos_send_early(struct paxos *p);
void paxos_send_durable(struct paxos *p);
bool paxos_sees_quorum(const struct paxos *p);
/* These two are lost if the ready ballot changes; ask again then. */
void paxos_submit(struct paxos *p, const struct entry *request);
void paxos_read(struct paxos *p, uint64_t round, bool quorum);

/* leader.c */
bool paxos_can_lead(struct paxos *p);
void paxos_lead(struct paxos *p, uint64_t tenure);

/* members.c */
unsigned int members_count(const struct members *members);
int members_seat(const struct members *members, const char *name);
void members_read(struct members *members, uint64_t number, const void *names);

/* put.c */
struct put {
	const char *key;
	const char *lease; /* empty for none */
	const uint8_t *value;
	size_t len;
};

bool put_parse(const struct entry *entry, struct put *put);

/* values.c */
void values_apply(struct paxos *p, uint64_t slot, const struct entry *entry, uint64_t replaced[2]);

/* slots.c */
uint64_t paxos_next(struct paxos *p, uint64_t slot);
struct summary summary_before(uint64_t slot, const struct entry *entry, uint64_t trimmed);
bool summary_leads_to(const struct summary *summary, const struct entry *entry);
void summary_add(struct summary *summary, const struct entry *entry);
bool paxos_find(struct paxos *p, const uint8_t *id, struct entry *entry);
uint64_t paxos_slot_of(struct paxos *p, uint64_t index);
unsigned int paxos_collect(struct paxos *p, unsigned int budget);

#endif /* LOG_PAXOS_H */
