// SPDX-License-Identifier: GPL-2.0
/*
 * A second state space for search.pml: three voters choose the successor of their
 * membership. Each may want either of two motions or none at any time, hear any of the
 * others, and lose power before or after a write. Settings, in $MODEL:
 *
 *   rounds=N   the highest round of a motion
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

/* A motion is 0, or twice its round plus which of the two it is. */
struct packed {
	u8 promised, accepted, learnt;
};

struct state {
	struct packed stance[VOTERS], draft[VOTERS];
	u8 memory[VOTERS];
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
static struct kl_motion motion_of(u8 packed)
{
	u32 node = VOTERS + packed % 2;

	return packed ? (struct kl_motion){ node, node, packed / 2 } : (struct kl_motion){};
}

static u8 pack_motion(const struct kl_motion *motion)
{
	return motion->round ? 2 * motion->round + motion->node - VOTERS : 0;
}

static struct kl_stance stance_of(struct packed packed)
{
	struct kl_stance stance = { { first, 0, 1 },
				    motion_of(packed.promised),
				    motion_of(packed.accepted) };

	if (packed.learnt) {
		stance.membership = (struct kl_membership){ first, first.digest, 2 };
		stance.membership.voters.digest = packed.learnt;
		kl_list_toggle(&stance.membership.voters, packed.learnt);
	}
	return stance;
}

static struct packed pack(const struct kl_stance *stance)
{
	const struct kl_membership *membership = &stance->membership;

	return (struct packed){ pack_motion(&stance->promised), pack_motion(&stance->accepted),
				membership->number > 1 ? membership->voters.digest : 0 };
}

static void advance(struct kl_core *core, const struct move *move)
{
	struct kl_census census = { .steps = { motion_of(move->wish) }, .nr_steps = !!move->wish };
	struct kl_stance seen[VOTERS];
	int i;

	for (i = 0; i < VOTERS; i++) {
		bool frozen = state->viewer == move->voter + 1 && state->viewed == i + 1;

		if (i != move->voter && !(move->others & BIT(i)))
			continue;
		/* Whoever is heard by a new run has dropped its session with the old one. */
		if (core->memory == KL_BLANK && state->viewer == i + 1 &&
		    state->viewed == move->voter + 1)
			state->viewer = 0;
		seen[i] = stance_of(frozen ? state->view : state->stance[i]);
		if (i != move->voter && kl_change_learn(core, NOW, &seen[i].membership))
			return;
		census.heard |= BIT(i);
		if (frozen || !kl_memory_lost(state->memory[i])) {
			census.stance[i] = &seen[i];
			census.whole |= BIT(i);
		}
	}
	kl_change_advance(core, NOW, &census, pack(&core->draft).promised / 2 < rounds);
}

static bool possible(const struct move *move)
{
	int i, v = move->voter;

	switch (move->verb) {
	case ADVANCE:
		return !state->draft[v].learnt;
	case STORE:
		return state->memory[v] == KL_RESTORED ||
		       memcmp(&state->draft[v], &state->stance[v], sizeof(struct packed));
	case WIPE:
		for (i = 0; i < VOTERS; i++)
			if (state->memory[i] != KL_WHOLE)
				return false;
		return state->wipes < wipes;
	case FREEZE:
		return state->stale < stale && state->memory[move->others] == KL_WHOLE;
	}
	return true;
}

static void apply(const struct move *move)
{
	int v = move->voter;
	struct kl_stance stored = stance_of(state->stance[v]);
	struct kl_core core = { .self.node = v + 1, .max_ttl_us = 1 };

	kl_change_recall(&core, &stored, NULL, KL_WHOLE);
	core.draft = stance_of(state->draft[v]);
	core.memory = state->memory[v];

	if (move->verb == ADVANCE) {
		advance(&core, move);
	} else if (move->verb == STORE) {
		kl_change_stored(&core, &core.draft);
	} else if (move->verb == FREEZE) {
		state->viewer = v + 1;
		state->viewed = move->others + 1;
		state->view = state->stance[move->others];
		state->stale++;
	} else {
		kl_change_recall(&core, &stored, &first,
				 move->verb == WIPE || kl_memory_lost(core.memory) ? KL_BLANK :
										     KL_WHOLE);
		state->wipes += move->verb == WIPE;
		state->viewer = state->viewer == v + 1 ? 0 : state->viewer;
	}
	if (!state->viewer) {
		state->viewed = 0;
		state->view = (struct packed){};
	}
	state->stance[v] = pack(&core.stance);
	state->draft[v] = pack(&core.draft);
	state->memory[v] = core.memory;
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
