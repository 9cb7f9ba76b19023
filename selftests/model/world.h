/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A small world around the real core, for the search and the scenarios.
 *
 * As in the paper, proposers and acceptors are separate processes on one time
 * axis. A message, once sent, can be delivered to anyone at any later time, any
 * number of times or never; that takes in loss, delay, duplication and
 * retransmission. There are no sessions to keep out old incarnations.
 */
#ifndef MODEL_WORLD_H
#define MODEL_WORLD_H

#include <stdio.h>

#include "core/core.h"

#define UNIT_US 10000
#define UNIT (UNIT_US * KL_US)
#define PROPOSERS 2
#define ACCEPTORS 4
#define RESTARTS 2 /* incarnations of a proposer */
#define BALLOTS 7
#define LISTS 3 /* of voters, one after the other */

/* NAME=NUMBER settings. A budget is how often something may happen in one execution. */
struct settings {
	int proposers;
	int acceptors;
	int ttl; /* D_P, in units */
	int ttl2; /* another that attempts may use */
	int drift; /* ppm; lengthens D_A, and only that */
	int fast; /* 0 never, 1 whenever the core would, 2 either */
	int seeded; /* restarts know the highest counter, as from a right wall clock */
	int marks; /* a voter restarts from the least high-water mark that covers its own votes */
	int ballots; /* highest counter */
	int attempts; /* budget of first attempts */
	int renewals;
	int releases;
	int abandons;
	int interrupts;
	int revocations; /* attempts of the revoker, but for the one that R1 starts */
	int crashes; /* of acceptors */
	int restarts; /* of proposers */
	int forgets;
	int list1, list2,
		list3; /* sets of acceptors that vote in turn, each one apart; by default all */
	int writes; /* an acceptor stores its draft in a step of its own */
	int laggard; /* directs the search: p1 learns of no change; p2 waits for the last */
	/* Directs the search. 1: p1 never reaches a3, nor p2 a1. 2: they share no acceptor. */
	int split;
	int symmetry; /* of acceptors */
	int only_exclusion; /* check no other invariant */
};

extern struct settings settings;

struct process {
	struct kl_core core;
	struct kl_lease_state state;
};

/* What one ballot has put on the network. */
struct ballot_messages {
	u8 prepare : 1, accept : 1, release : 1, learn : 1, renewal : 1, long_ttl : 1;
};

/* Replies to a proposer's current attempt. Any reply to an earlier one may come too. */
struct replies {
	u8 promised; /* sets of acceptors */
	u8 accepted;
	u8 own[ACCEPTORS]; /* the counter in a KL_OWN promise */
};

struct budgets {
	u8 attempts, renewals, releases, abandons, interrupts, crashes, restarts, forgets,
		revocations;
};

/* More of a request. It is that of the proposer's latest incarnation. */
struct label {
	u8 membership : 4; /* its number */
	u8 token : 4; /* of a renewal, if there is a revoker to care */
};

struct revocation {
	struct process process;
	struct kl_revoker revoker;
	u8 granted; /* set of acceptors whose grant of its attempt is under way */
	u8 doomed; /* set of proposers whose tenure has lasted since it began */
	u8 later; /* likewise, whose first attempt began after R1 was met */
};

struct world {
	struct process proposer[PROPOSERS], acceptor[ACCEPTORS];
	struct ballot_messages net[PROPOSERS][RESTARTS][BALLOTS + 1];
	struct label label[PROPOSERS][BALLOTS + 1];
	struct revocation revocation;
	struct replies replies[PROPOSERS];
	struct budgets used;
	u64 now;
	u64 last_token;
	u64 highest; /* counter used so far */
	const char *broken; /* invariant */
	u8 verdict; /* of the last request, or NO_ANSWER */
};

#define NO_ANSWER 0xff

enum verb {
	START, /* p, with counter and ttl; a renewal if it holds */
	ABANDON,
	TIMEOUT, /* with slow, after one refusal */
	RELEASE,
	INTERRUPT,
	RESTART,
	SEND, /* type, from p's incarnation with counter, to a */
	REPLY, /* type, from a to p */
	STALE, /* type, from a to p's incarnation: a grant for the earlier counter */
	CRASH,
	FORGET,
	TICK,
	REVOKE, /* an attempt, with counter */
	ASK, /* its message, to a */
	ANSWER, /* the grant of a */
	/* Of the process x: the proposers, and then the acceptors. */
	ADVANCE,
	STORE,
};

struct action {
	u8 verb, type, p, incarnation, a, counter, ttl, slow, x;
};

bool settings_parse(const char *word);
void world_init(struct world *w);
void world_process_init(struct process *process, unsigned int node, unsigned int incarnation);
bool world_holds(const struct world *w, int p);
bool world_may_act(const struct world *w, int p);
bool world_sent(const struct world *w, const struct action *action);
void world_apply(struct world *w, const struct action *action);
void action_print(FILE *out, const struct action *action);
void world_print_outcome(FILE *out, const struct world *before, const struct world *w);

/* revocation.c */
void revocation_apply(struct world *w, const struct action *action);
const char *revocation_check(struct world *w);

/* lists.c */
u16 list_at(int step);
u8 list_label(const struct kl_core *core);
void list_set(struct kl_core *core, u8 label);
void list_recall(struct kl_core *core, const struct kl_vote *stored);
int list_slot(const struct kl_core *core, int a);
bool list_can(const struct world *w, enum verb what, int x);
void list_apply(struct world *w, enum verb what, int x);

extern const char *const type_names[KL_WITHDRAW + 1];
extern const char *const verdict_names[KL_BARRED + 1];

#endif /* MODEL_WORLD_H */
