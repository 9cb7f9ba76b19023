/* SPDX-License-Identifier: GPL-2.0 */
/* The seeded simulator: whole nodes on the real core, wire format and sessions. */
#ifndef MODEL_SIM_H
#define MODEL_SIM_H

#include "core/session.h"

#define NODES_MAX KLEASE_VOTERS_MAX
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
	size_t len;
	u8 data[KL_WIRE_MAX];
};

struct event {
	u64 at; /* real time */
	struct datagram *datagram;
	u32 order;
	u8 kind, node, lease;
};

struct lease {
	struct kl_state state;
	u64 next; /* on the node's clock */
	u64 promised; /* the deadline that its holder was shown; outlives a crash */
	u64 waiting_since; /* real time, or 0 */
	u64 release_at; /* real time */
};

struct link {
	struct kl_session session;
	struct datagram *pending;
	u64 heard_at, hears_us_at;
	bool votes;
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
	struct kl_core core;
	struct link links[NODES_MAX];
	struct lease leases[LEASES_MAX];
};

struct totals {
	u64 steps, tenures, losses, crashes, datagrams, digest, worst_wait_percent;
};

struct sim {
	u64 seed, random, now;
	unsigned int nodes, leases;
	u32 drift_ppm, max_ttl_us;
	bool fast_path, wrong_wall_clocks, healed;
	/* The network. */
	u32 loss_percent, duplicate_percent;
	u64 delay, jitter;
	u16 cut[NODES_MAX]; /* whom each cannot reach */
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
void node_start(unsigned int n, u32 max_ttl_us);
void node_receive(unsigned int n, const struct datagram *datagram);
void node_timer(unsigned int n);
void node_heartbeat(unsigned int n);
void node_want(unsigned int n, unsigned int l, u32 ttl_us, bool once);
void node_release(unsigned int n, unsigned int l);
void node_revoke(unsigned int n, unsigned int l);
void node_flush(unsigned int n);

/* main.c */
void judge(unsigned int n, unsigned int l, const struct kl_out *out);

#endif /* MODEL_SIM_H */
