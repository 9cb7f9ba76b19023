/* SPDX-License-Identifier: GPL-2.0 */
/* The seeded simulator: whole nodes on the real core, wire format and roster. */
#ifndef MODEL_SIM_H
#define MODEL_SIM_H

#include "roster/roster.h"

#define NODES_MAX 256
#define LISTS_MAX 64
#define LEASES_MAX 24

enum event_kind {
	DATAGRAM,
	TIMER,
	HEARTBEAT,
	CLIENT,
	FAULT,
	REVIVE
};

struct datagram {
	struct datagram *next_free;
	size_t len; /* from the start of data */
	size_t start; /* of the header, which ends at KL_WIRE_HEADER_MAX */
	u8 from;
	u8 data[KL_WIRE_MAX];
};

struct event {
	u64 at; /* real time */
	struct datagram *datagram;
	u32 order;
	u8 kind, node, lease;
};

struct lease {
	struct kl_lease_state state;
	u64 next; /* on the node's clock */
	u64 promised; /* the deadline that its holder was shown; outlives a crash */
	u64 waiting_since; /* real time, or 0 */
	u64 release_at; /* real time */
};

struct node {
	bool up;
	u64 paused_until;
	/* Its clock reads clock_base at real time clock_since, and runs at rate_ppm. */
	u64 clock_base, clock_since;
	u32 rate_ppm;
	u64 timer_at;
	/* The state file. */
	u32 restart;
	u64 owed_until; /* on its clock: the end of a former, longer quarantine */
	u8 list,
		settled; /* in sim.lists: the last that it was given, and the last it saw through */
	struct kl_roster roster;
	struct datagram *pending[NODES_MAX]; /* by the number of the receiver */
	struct kl_peer *waiting[NODES_MAX]; /* those that have one */
	unsigned int nr_waiting;
	struct lease leases[LEASES_MAX];
};

struct totals {
	u64 steps, tenures, losses, crashes, datagrams, digest, worst_wait_percent;
	u64 grants, records, changes, refusals;
};

struct sim {
	u64 seed, random, now;
	unsigned int nodes, leases;
	u32 drift_ppm, max_ttl_us;
	bool fast_path, wrong_wall_clocks, healed;
	/* The network. */
	u32 loss_percent, duplicate_percent;
	u64 delay, jitter;
	u16 cut[16]; /* whom each cannot reach; nodes go by their numbers modulo 16 */
	/* The sets of voters that the operator has written, in order. Other nodes do not vote. */
	u16 lists[LISTS_MAX];
	unsigned int nr_lists;
	bool changes; /* whether there is an operator */
	u64 last_token[LEASES_MAX];
	struct node node[NODES_MAX];
};

extern struct sim sim;
extern struct totals totals;

/* events.c */
u64 draw(u64 below);
bool chance(u32 percent);
void schedule(struct event event);
struct event next_event(void);
void clear_events(void);
struct datagram *datagram_get(void);
void datagram_put(struct datagram *datagram);
void transmit(unsigned int from, unsigned int to, struct datagram *datagram);
u64 clock_of(const struct node *node);
u64 real_time_of(const struct node *node, u64 local);

/* node.c */
void node_free(struct node *node);
int node_reload(unsigned int n, unsigned int list);
void node_start(unsigned int n, u32 max_ttl_us);
void node_receive(unsigned int n, const struct datagram *datagram);
void node_timer(unsigned int n);
void node_heartbeat(unsigned int n);
void node_want(unsigned int n, unsigned int l, u32 ttl_us, bool once);
void node_release(unsigned int n, unsigned int l);
void node_revoke(unsigned int n, unsigned int l);
void node_flush(unsigned int n);

/* operator.c */
void operator_edit(void);
void operator_meddle(unsigned int n);
void operator_mend(unsigned int n);
bool operator_done(void);

/* main.c */
void crash(unsigned int n);
void judge(unsigned int n, unsigned int l, const struct kl_out *out);

#endif /* MODEL_SIM_H */
