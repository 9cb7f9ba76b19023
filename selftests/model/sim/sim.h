/* SPDX-License-Identifier: GPL-2.0 */
/* The seeded simulator: whole nodes on the real core, wire format and roster. */
#ifndef MODEL_SIM_H
#define MODEL_SIM_H

#include "roster/roster.h"

#define NODES_MAX 256
#define FILES_MAX 64
#define MEMBERSHIPS_MAX 256
#define DISK_LEN 6144
#define LEASES_MAX 24

enum event_kind {
	DATAGRAM,
	TIMER,
	HEARTBEAT,
	CLIENT,
	FAULT,
	REVIVE,
	WRITTEN,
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
	u32 seq;
	u8 kind, node, lease;
};

struct lease {
	struct kl_lease_state state;
	u64 next; /* on the node's clock */
	u64 promised; /* the deadline that its holder was shown; outlives a crash */
	u64 waiting_since; /* real time, or 0 */
	u64 release_at; /* real time */
};

/* A configuration. Nodes from the 17th on are non-voters in every one. */
struct file {
	u16 voters, non_voters;
	u32 generation;
};

struct node {
	bool up;
	bool stopped; /* by the operator, so it does not come back by itself */
	u64 paused_until;
	u8 identity; /* whose name and address it has: its own number, unless it is a clone */
	/* Its clock reads clock_base at real time clock_since, and runs at rate_ppm. */
	u64 clock_base, clock_since;
	u32 rate_ppm;
	u64 timer_at;
	/* The state file. */
	u32 restart;
	u64 owed_until; /* on its clock: the end of an earlier, longer quarantine */
	u8 file; /* in sim.files: the one that it was last given */
	/* Its stored membership, and a write to that which is under way. */
	u8 disk[DISK_LEN], writing[DISK_LEN];
	u64 written_at, stalled_until; /* real time */
	int write_offset;
	bool disk_fails;
	bool wiped; /* it has lost a membership, and stored none since */
	/* For the judge: its counter when it last stopped as a voter, and what a start knows. */
	u64 counter_at_stop, high_water, known_at_start, floor_in_quarantine;
	u8 turn; /* for kl_bare_quorum() */
	struct kl_roster roster;
	struct datagram *pending[NODES_MAX]; /* by the number of the receiver */
	struct kl_peer *waiting[NODES_MAX]; /* those that have one */
	unsigned int nr_waiting;
	struct lease leases[LEASES_MAX];
};

struct totals {
	u64 steps, tenures, losses, crashes, datagrams, digest, worst_wait_percent;
	u64 grants, records, changes, refusals, writes, torn, wipes, excused, revocations;
	u64 reinstalls, restores, clones, recoveries;
};

struct sim {
	u64 seed, random, now;
	unsigned int nodes, leases;
	u32 drift_ppm, max_ttl_us;
	bool fast_path, healed;
	bool wrong_wall_clocks;
	bool backlog; /* renewals go to a bare quorum first */
	bool scripted; /* nothing happens but what a story says */
	bool slipping; /* an operator's slip is being played, and holders keep their leases */
	u64 heartbeat; /* 8 of these are the peer timeout */
	u64 disk_delay;
	u32 power_cut_percent; /* on each side of a write */
	/* The network. */
	u32 loss_percent, duplicate_percent;
	u64 delay, jitter, lag; /* lag is a further delay, while it lasts */
	u16 cut[16]; /* whom each cannot reach; nodes go by their numbers modulo 16 */
	/* What the operator has written, in order. */
	struct file files[FILES_MAX];
	unsigned int nr_files;
	bool changes; /* whether there is an operator */
	bool voters_only; /* the files have no non-voters, so a removed node is a stranger */
	bool two_files; /* the operator goes to and fro between the first two */
	u16 memberships[MEMBERSHIPS_MAX]; /* the voters of each that was stored, without repeats */
	unsigned int nr_memberships;
	u64 settled_at; /* from when no lease may be lost, and waits are bounded */
	u64 last_token[LEASES_MAX];
	u64 tenures[LEASES_MAX];
	u64 barred[LEASES_MAX]; /* the highest bound of a revocation that has finished */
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
void cut_links(u16 these, u16 those);
void transmit(unsigned int from, unsigned int to, struct datagram *datagram);
u64 clock_of(const struct node *node);
u64 real_time_of(const struct node *node, u64 local);

/* node.c */
extern const struct kl_host node_host;
unsigned int number_of(const struct kl_roster *roster);
bool file_lists(unsigned int file, unsigned int n);
unsigned int file_members(unsigned int file, struct kl_member *members);
struct kl_config node_config(unsigned int n, unsigned int file, u32 max_ttl_us);
void node_started(unsigned int n, unsigned int file);
void node_crash(unsigned int n, bool goodbye);
void node_receive(unsigned int n, const struct datagram *datagram);
void node_timer(unsigned int n);
void node_heartbeat(unsigned int n);
void node_want(unsigned int n, unsigned int l, u32 ttl_us, bool once);
void node_release(unsigned int n, unsigned int l, int target);
void node_interrupt(unsigned int n, unsigned int l);
void node_flush(unsigned int n);

/* machine.c: the node and its disk. What gives a string gives NULL, or a refusal. */
struct kl_past;
extern const struct kl_past *machine_past;
const char *machine_start(unsigned int n, unsigned int file, u32 max_ttl_us);
/* With @lost, a set of nodes, it is a recovery. */
const char *machine_reload(unsigned int n, unsigned int file, const u16 *lost);
void machine_wipe(unsigned int n);
void machine_restore(unsigned int n, const u8 *disk);
void machine_clone(unsigned int n, unsigned int of);
u16 machine_voters(unsigned int n);
void machine_written(unsigned int n);
void machine_power_off(unsigned int n);
bool machine_blank(unsigned int n);
void machine_describe(unsigned int n);
void machine_free(unsigned int n);

/* operator.c */
bool operator_write(u16 voters);
bool operator_edit(void);
bool operator_wipe(unsigned int n);
void operator_start(unsigned int n, unsigned int file, u32 max_ttl_us);
void operator_revive(unsigned int n, u32 max_ttl_us);
void operator_meddle(unsigned int n);

/* slips.c */
void slip_back_up(unsigned int n);
void slip(void);

/* pace.c */
void pace_tenure(struct kl_lease_state *state, const struct kl_out *out);
bool pace_reconnect(struct node *node, u64 now);

/* revoke.c */
void revocation_begin(unsigned int n, unsigned int l);
void revocation_judge(unsigned int n, unsigned int l, const struct kl_out *out);
void revocation_give_up(unsigned int n, unsigned int l);

/* mend.c */
void mend_node(unsigned int n);
void mend_cluster(void);
void mend_change_without_loss(void);

/* judge.c */
extern bool tracing;
u64 max_ttl(void);
u64 wait_bound(void);
__attribute__((noreturn)) void fail(const char *what, unsigned int n, unsigned int l);
void judge_forgetting(u64 above, u64 up_to);
bool judge_excuses(u64 token);
void judge_begin(void);
void judge_wait(unsigned int n, unsigned int l);
void judge(unsigned int n, unsigned int l, const struct kl_out *out);

/* run.c */
void begin(u64 seed);
void add_node(unsigned int n);
void run_until(u64 end);
void end(void);

/* The program's own: main.c, or story.c. */
void on_heartbeat(unsigned int n);
void on_event(const struct event *event);

#define for_each_node(n, set)    \
	for (n = 0; n < 16; n++) \
		if (BIT(n) & (set))

#endif /* MODEL_SIM_H */
