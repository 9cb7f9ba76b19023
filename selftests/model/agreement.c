// SPDX-License-Identifier: GPL-2.0
/*
 * A second state space for search.pml: three voters choose the successor of their
 * membership. Each may want either of two proposals or none at any time, hear any of the
 * others, and lose power before or after a write. Settings, in $MODEL:
 *
 *   rounds=N   the highest round of a proposal
 *   stale=N    how often a voter goes on seeing another as it was; one at a time
 *   wipes=N    how often a voter loses its disk; one at a time
 *
 * The invariant is that all who learn the next membership learn the same.
 */
#include <assert.h>
#include <stdio.h>

#include "core/core.h"
#include "search.h"

#define VOTERS 3
#define NOW (100 * KL_MS)

/* A proposal is 0, or twice its round plus which of the two it is. */
struct packed {
	u8 promised, accepted, learnt;
};

struct state {
	struct packed vote[VOTERS], draft[VOTERS];
	u8 vote_state[VOTERS];
	u8 viewer, viewed; /* numbered from 1, while there is a stale view */
	struct packed view;
	u8 stale, wipes, chosen;
};

enum verb {
	ADVANCE,
	STORE,
	CRASH,
	WIPE,
	FREEZE
};

struct move {
	u8 verb, voter, others, wish;
};

unsigned char search_state[SEARCH_STATE_SIZE] __attribute__((aligned(8)));

static struct state *const state = (struct state *)search_state;
static struct move moves[SEARCH_MOVES];
static int nr_moves, rounds, stale, wipes;
static const struct kl_list first = { 1, { 1, 2, 3 }, VOTERS };
static bool tracing;

/* Remove the third voter, or add a fourth. */
static struct kl_proposal proposal_of(u8 packed)
{
	u32 node = VOTERS + packed % 2;

	return packed ? (struct kl_proposal){ node, node, packed / 2 } : (struct kl_proposal){};
}

static u8 pack_proposal(const struct kl_proposal *proposal)
{
	return proposal->round ? 2 * proposal->round + proposal->node - VOTERS : 0;
}

static struct kl_vote vote_of(struct packed packed)
{
	struct kl_vote vote = { { first, 0, 1 },
				proposal_of(packed.promised),
				proposal_of(packed.accepted) };

	if (packed.learnt) {
		vote.membership = (struct kl_membership){ first, first.digest, 2 };
		vote.membership.voters.digest = packed.learnt;
		kl_list_toggle(&vote.membership.voters, packed.learnt);
	}
	return vote;
}

static struct packed pack(const struct kl_vote *vote)
{
	const struct kl_membership *membership = &vote->membership;

	return (struct packed){ pack_proposal(&vote->promised), pack_proposal(&vote->accepted),
				membership->number > 1 ? membership->voters.digest : 0 };
}

static void advance(struct kl_core *core, const struct move *move)
{
	struct kl_view view = { .step = proposal_of(move->wish),
				.has_step = move->wish,
				.all_heard = hweight16(move->others) == VOTERS - 1 };
	struct kl_vote seen[VOTERS];
	int i;

	for (i = 0; i < VOTERS; i++) {
		bool frozen = state->viewer == move->voter + 1 && state->viewed == i + 1;

		if (i != move->voter && !(move->others & BIT(i)))
			continue;
		/* Whoever is heard by a new run has dropped its session with the old one. */
		if (core->vote_state == KL_VOTE_MISSING && state->viewer == i + 1 &&
		    state->viewed == move->voter + 1)
			state->viewer = 0;
		seen[i] = vote_of(frozen ? state->view : state->vote[i]);
		if (i != move->voter && kl_change_learn(core, NOW, &seen[i].membership))
			return;
		if (frozen || !kl_vote_unstored(state->vote_state[i]))
			view.vote[i] = &seen[i];
	}
	kl_change_advance(core, NOW, &view, pack(&core->draft).promised / 2 < rounds);
}

static bool possible(const struct move *move)
{
	int i, v = move->voter;

	switch (move->verb) {
	case ADVANCE:
		return !state->draft[v].learnt;
	case STORE:
		return state->vote_state[v] == KL_VOTE_REBUILT ||
		       memcmp(&state->draft[v], &state->vote[v], sizeof(struct packed));
	case WIPE:
		for (i = 0; i < VOTERS; i++)
			if (state->vote_state[i] != KL_VOTE_VALID)
				return false;
		return state->wipes < wipes;
	case FREEZE:
		return state->stale < stale && state->vote_state[move->others] == KL_VOTE_VALID;
	}
	return true;
}

static void apply(const struct move *move)
{
	int v = move->voter;
	struct kl_vote stored = vote_of(state->vote[v]);
	struct kl_core core = { .self.node = v + 1, .max_ttl_us = 1 };

	kl_change_recall(&core, &stored, NULL, KL_VOTE_VALID);
	core.draft = vote_of(state->draft[v]);
	core.vote_state = state->vote_state[v];

	if (move->verb == ADVANCE) {
		advance(&core, move);
	} else if (move->verb == STORE) {
		kl_change_stored(&core, &core.draft);
	} else if (move->verb == FREEZE) {
		state->viewer = v + 1;
		state->viewed = move->others + 1;
		state->view = state->vote[move->others];
		state->stale++;
	} else {
		kl_change_recall(&core, &stored, &first,
				 move->verb == WIPE || kl_vote_unstored(core.vote_state) ?
					 KL_VOTE_MISSING :
					 KL_VOTE_VALID);
		state->wipes += move->verb == WIPE;
		state->viewer = state->viewer == v + 1 ? 0 : state->viewer;
	}
	if (!state->viewer) {
		state->viewed = 0;
		state->view = (struct packed){};
	}
	state->vote[v] = pack(&core.vote);
	state->draft[v] = pack(&core.draft);
	state->vote_state[v] = core.vote_state;
}

static void offer(struct move move)
{
	assert(nr_moves < SEARCH_MOVES);
	moves[nr_moves++] = move;
}

void search_init(void)
{
	static const u8 wishes[] = { 0, 2, 3 };
	unsigned int wish;
	u8 v, others;

	if (sscanf(getenv("MODEL") ?: "", "rounds=%d stale=%d wipes=%d", &rounds, &stale, &wipes) !=
	    3)
		exit(2);
	tracing = getenv("TRACE");
	for (v = 0; v < VOTERS; v++) {
		for (others = 0; others < BIT(VOTERS); others++)
			for (wish = 0; wish < sizeof(wishes) && !(others & BIT(v)); wish++)
				offer((struct move){ ADVANCE, v, others, wishes[wish] });
		for (others = 0; others < VOTERS; others++)
			if (others != v)
				offer((struct move){ FREEZE, v, others, 0 });
		offer((struct move){ STORE, v, 0, 0 });
		offer((struct move){ CRASH, v, 0, 0 });
		offer((struct move){ WIPE, v, 0, 0 });
	}
}

int search_count_moves(void)
{
	return nr_moves;
}

int search_move(int index)
{
	static const char *const verbs[] = { "advance", "store", "crash", "wipe", "freeze" };
	const struct move *move = &moves[index];
	const struct packed *draft = &state->draft[move->voter];

	if (!possible(move))
		return true;
	apply(move);
	if (tracing)
		printf("| %s v%d, others %#x: promised %d, accepted %d, learnt %d\n",
		       verbs[move->verb], move->voter + 1, move->others, draft->promised,
		       draft->accepted, draft->learnt);
	state->chosen = state->chosen ?: draft->learnt;
	if (!draft->learnt || draft->learnt == state->chosen)
		return true;
	if (tracing)
		puts("# violated: OneSuccessor");
	return false;
}
