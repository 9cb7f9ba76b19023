// SPDX-License-Identifier: GPL-2.0
/*
 * A third state space for search.pml: four nodes found a cluster and take it through a given
 * series of memberships. Each may hear any of the others at any time, lose its disk, and start
 * with the file of any of those memberships. Writes are atomic and no proposal has a rival;
 * agreement.c covers both. Settings, in $MODEL:
 *
 *   series=A,B,C,D   sets of nodes, each one node away from the last
 *   wipes=N          how often a node loses its disk
 *
 * The moves keep to the assumptions of guarantees.md. The invariant is that no two majorities
 * without a common node would both grant a lease.
 */
#include <stdio.h>

#include "core/core.h"
#include "search.h"

#define NODES 4
#define SERIES 4
#define NOW KL_MS

struct node {
	u8 number; /* of its membership, or 0 */
	u8 promised, accepted;
	u8 stored; /* its vote is valid */
	u8 wiped; /* it has lost that, and has not rebuilt it */
	u8 file; /* a place in the series; it matters only while nothing is stored */
};

struct state {
	struct node node[NODES];
	u8 highest, wipes;
};

unsigned char search_state[SEARCH_STATE_SIZE] __attribute__((aligned(8)));

static struct state *const state = (struct state *)search_state;
static int series[SERIES + 1], wipes;

/* A set of nodes is its own digest, and the id of a node is its number. */
static struct kl_list list_of(int set)
{
	struct kl_list list = { .digest = set };
	int n;

	for (n = 0; n < NODES; n++)
		if (set & BIT(n))
			list.ids[list.count++] = n;
	return list;
}

static bool is_majority(int part, int set)
{
	return hweight16(part & set) > hweight16(set) / 2;
}

/* The step from the membership @number to the next. */
static struct kl_proposal step_of(int number)
{
	return (struct kl_proposal){ series[number], ffs(series[number] ^ series[number - 1]) - 1,
				     1 };
}

static struct kl_vote vote_of(const struct node *node)
{
	int number = node->number;
	struct kl_vote vote = { .membership = { list_of(series[number ? number - 1 : node->file]),
						number > 1 ? series[number - 2] : 0, number } };

	if (node->promised)
		vote.promised = step_of(number);
	if (node->accepted)
		vote.accepted = step_of(number);
	return vote;
}

static struct kl_core core_of(int n)
{
	struct kl_vote vote = vote_of(&state->node[n]);
	struct kl_core core = { .self.node = n };

	kl_change_recall(&core, &vote, NULL, KL_VOTE_VALID);
	core.vote_state = state->node[n].stored ? KL_VOTE_VALID : KL_VOTE_MISSING;
	return core;
}

/* What roster/voters.c does. True if the node has learned of a later membership instead. */
static bool take_view(struct kl_core *core, int heard, struct kl_vote *votes, struct kl_view *view)
{
	const struct kl_list file = list_of(series[state->node[core->self.node].file]);
	const struct kl_membership *ours = &core->vote.membership;
	int n, slot, needed, in_step = 0;
	u32 ids[KL_NEEDED_MAX];

	for (n = 0; n < NODES; n++) {
		if (!(heard & BIT(n)))
			continue;
		votes[n] = vote_of(&state->node[n]);
		if (kl_change_learn(core, NOW, &votes[n].membership))
			return true;
		if (votes[n].membership.number != ours->number ||
		    votes[n].membership.voters.digest != ours->voters.digest)
			continue;
		in_step |= BIT(n);
		slot = kl_list_find(&ours->voters, n);
		if (slot >= 0 && state->node[n].stored)
			view->vote[slot] = &votes[n];
	}
	view->all_heard = true;
	for (needed = kl_change_needed(core, view, &file, ids); needed--;)
		view->all_heard &= !!(in_step & BIT(ids[needed]));
	view->has_step = ours->number && series[ours->number];
	if (view->has_step)
		view->step = step_of(ours->number);
	return false;
}

/* False if it has founded a second cluster, which the state has no room for. */
static bool advance(int n, int heard)
{
	struct node *node = &state->node[n];
	struct kl_core core = core_of(n);
	struct kl_vote votes[NODES];
	struct kl_view view = {};

	if (!take_view(&core, heard | BIT(n), votes, &view))
		kl_change_advance(&core, NOW, &view, true);
	node->number = core.draft.membership.number;
	node->promised = core.draft.promised.round;
	node->accepted = core.draft.accepted.round;
	if (core.vote_state != KL_VOTE_MISSING) {
		*node = (struct node){ node->number, node->promised, node->accepted,
				       .stored = true };
		state->highest = kl_max(state->highest, node->number);
	}
	return node->number != 1 || core.draft.membership.voters.digest == (u64)series[0];
}

/* Only the first file founds a cluster, and the wiped nodes are no majority of a membership. */
static bool within_assumptions(void)
{
	int n, i, stored = 0, wiped = 0;

	for (n = 0; n < NODES; n++) {
		stored |= state->node[n].stored << n;
		wiped |= state->node[n].wiped << n;
	}
	for (n = 0; n < NODES; n++)
		if (!(stored & BIT(n)) && !(series[state->node[n].file] & stored) &&
		    (state->node[n].file || wiped))
			return false;
	for (i = 0; i < state->highest; i++)
		if (is_majority(wiped, series[i]))
			return false;
	return true;
}

static void start_blank(int n, int file)
{
	struct node *node = &state->node[n];
	struct state before = *state;

	state->wipes += node->stored;
	*node = (struct node){ .wiped = node->wiped || node->stored, .file = file };
	if (!series[file] || state->wipes > wipes || !within_assumptions())
		*state = before;
}

static bool two_majorities(void)
{
	int granting[SERIES] = {}, n, i, j, part;

	for (n = 0; n < NODES; n++) {
		struct kl_core core = core_of(n);

		for (i = 0; i < SERIES; i++)
			granting[i] |= (kl_change_match_list(&core, series[i]) != KL_LIST_OTHER)
				       << n;
	}
	for (part = 0; part < (int)BIT(NODES); part++)
		for (i = 0; i < SERIES; i++)
			for (j = 0; j < i && is_majority(granting[i] & part, series[i]); j++)
				if (is_majority(granting[j] & ~part, series[j]))
					return true;
	return false;
}

void search_init(void)
{
	if (sscanf(getenv("MODEL") ?: "", "series=%i,%i,%i,%i wipes=%d", &series[0], &series[1],
		   &series[2], &series[3], &wipes) != 5)
		exit(2);
}

int search_count_moves(void)
{
	return NODES * (BIT(NODES) + SERIES);
}

int search_move(int index)
{
	int n = index % NODES, choice = index / NODES;
	const struct node *node = &state->node[n];
	bool one_cluster = true;

	if (choice < SERIES)
		start_blank(n, choice);
	else if (!((choice - SERIES) & BIT(n)))
		one_cluster = advance(n, choice - SERIES);
	if (getenv("TRACE"))
		printf("| n%d %s %#x: membership %d, promised %d, accepted %d, stored %d\n", n + 1,
		       choice < SERIES ? "starts blank with" : "hears",
		       choice < SERIES ? series[choice] : choice - SERIES, node->number,
		       node->promised, node->accepted, node->stored);
	if (one_cluster && !two_majorities())
		return true;
	if (getenv("TRACE"))
		puts("# violated: MajoritiesMeet");
	return false;
}
