// SPDX-License-Identifier: GPL-2.0
/*
 * This file changes the voters, by the rules V1 to V5 of Documentation/protocol.md. The rules keep
 * two invariants:
 *
 *   - Each membership has one successor, with one voter more or less. So a majority of a
 *     membership shares a voter with every majority of the next.
 *   - Every live lease was granted under one of the latest two memberships.
 *
 * Together these give any two live leases a voter in common, however stale some nodes are.
 *
 * A node changes only core->draft. Once the host has stored the draft, it becomes core->vote. The
 * node acts on core->vote and reports it to its peers.
 */
#include "core.h"

static bool kl_proposal_below(const struct kl_proposal *a, const struct kl_proposal *b)
{
	return a->round != b->round ? a->round < b->round : a->node < b->node;
}

static bool kl_proposal_eq(const struct kl_proposal *a, const struct kl_proposal *b)
{
	return a->round == b->round && a->node == b->node;
}

/* V3. The comparison uses the draft, so that a renewal does not wait for the voter's disk. */
enum kl_list_match kl_change_match_list(const struct kl_core *core, u64 digest)
{
	const struct kl_vote *draft = &core->draft;
	u64 previous = draft->membership.previous_digest;

	if (core->vote_state != KL_VOTE_VALID)
		return KL_LIST_OTHER;
	if (digest == draft->membership.voters.digest)
		return KL_LIST_CURRENT;
	return digest == previous && !draft->accepted.round ? KL_LIST_PREVIOUS : KL_LIST_OTHER;
}

/*
 * Put @vote in force. A new membership renumbers the slots, which invalidates the votes that
 * running attempts have collected.
 */
static void kl_change_act_on(struct kl_core *core, const struct kl_vote *vote)
{
	const struct kl_list *voters = &vote->membership.voters;
	int slot = kl_list_find(voters, core->self.node);

	if (vote->membership.number != core->vote.membership.number)
		core->void_counter = core->counter;
	core->vote = *vote;
	core->voters = BIT(voters->count) - 1;
	core->own_slot = BIT(slot < 0 ? KL_LIST_MAX : slot);
}

/* Load the vote at a start. If nothing is @stored, use @listed, the voters in the config file. */
void kl_change_recall(struct kl_core *core, const struct kl_vote *stored,
		      const struct kl_list *listed, enum kl_vote_state state)
{
	core->vote_state = state;
	if (kl_vote_unstored(state))
		core->draft = (struct kl_vote){ .membership.voters = *listed };
	else
		core->draft = *stored;
	kl_change_act_on(core, &core->draft);
}

/* V2: called when @vote, which is the draft or an earlier draft, has reached the disk. */
void kl_change_stored(struct kl_core *core, const struct kl_vote *vote)
{
	if (core->vote_state == KL_VOTE_REBUILT)
		core->vote_state = KL_VOTE_VALID;
	kl_change_act_on(core, vote);
}

static bool kl_change_follows(const struct kl_membership *ours, const struct kl_membership *next)
{
	if (!ours->number)
		return next->previous_digest || next->number == 1;
	return next->number == ours->number + 1 && next->previous_digest == ours->voters.digest;
}

/* Adopt a chosen membership if it is newer than the draft. Returns true if the draft changed. */
bool kl_change_learn(struct kl_core *core, u64 now, const struct kl_membership *next)
{
	if (next->number <= core->draft.membership.number)
		return false;
	/* V5: @next may come from a recovery, while leases granted by the lost voters are live. */
	if (!kl_change_follows(&core->draft.membership, next))
		core->quarantine_end = kl_max(core->quarantine_end, now + core->longest_grant);

	core->draft = (struct kl_vote){ .membership = *next };
	core->previous_until = core->granted_until;
	/* The voters that chose @next have passed on the counter of every older tenure. */
	core->token_floor = core->counter;
	/*
	 * A node with no vote grants nothing and must store nothing, so the draft applies now.
	 */
	if (core->vote_state == KL_VOTE_MISSING)
		kl_change_act_on(core, &core->draft);
	return true;
}

/* Returns the slots of the voters whose stored vote is known. */
u16 kl_view_slots(const struct kl_view *view)
{
	unsigned int slot;
	u16 slots = 0;

	for (slot = 0; slot < KL_LIST_MAX; slot++)
		slots |= view->vote[slot] ? BIT(slot) : 0;
	return slots;
}

/* Find the highest promised and the highest accepted proposal among the known votes. */
static void kl_view_highest(const struct kl_view *view, struct kl_proposal *promised,
			    struct kl_proposal *accepted)
{
	unsigned int slot;

	*promised = (struct kl_proposal){};
	*accepted = (struct kl_proposal){};
	for (slot = 0; slot < KL_LIST_MAX; slot++) {
		const struct kl_vote *vote = view->vote[slot];

		if (vote && kl_proposal_below(promised, &vote->promised))
			*promised = vote->promised;
		if (vote && kl_proposal_below(accepted, &vote->accepted))
			*accepted = vote->accepted;
	}
}

static bool kl_view_backs(const struct kl_core *core, const struct kl_view *view,
			  const struct kl_proposal *proposal, bool accepted)
{
	unsigned int slot;
	u16 backers = 0;

	for (slot = 0; slot < KL_LIST_MAX; slot++) {
		const struct kl_vote *vote = view->vote[slot];

		if (vote && kl_proposal_eq(accepted ? &vote->accepted : &vote->promised, proposal))
			backers |= BIT(slot);
	}
	return kl_is_quorum(core, backers);
}

/*
 * V4: list the nodes that may know of a later membership, or may be running one. Fills @ids, which
 * has room for KL_NEEDED_MAX, and returns the number of nodes.
 *
 * The list includes a node that is being added. If the membership has two voters, the new node and
 * this node are a majority of the next membership, and may have gone on without the other voter.
 */
unsigned int kl_change_needed(const struct kl_core *core, const struct kl_view *view,
			      const struct kl_list *file, u32 *ids)
{
	const struct kl_list *voters = &core->draft.membership.voters;
	struct kl_proposal promised, accepted;
	unsigned int i, count = voters->count;

	memcpy(ids, voters->ids, count * sizeof(*ids));
	for (i = 0; i < file->count; i++)
		if (kl_list_find(voters, file->ids[i]) < 0)
			ids[count++] = file->ids[i];
	kl_view_highest(view, &promised, &accepted);
	if (accepted.round && kl_list_find(voters, accepted.node) < 0 &&
	    kl_list_find(file, accepted.node) < 0)
		ids[count++] = accepted.node;
	return count;
}

/*
 * V4: rebuild a missing vote from the votes of the peers.
 *
 * If the voters whose vote is unknown are not a majority, then every majority that included this
 * node also includes a known vote. If no known vote has a proposal, this node has not voted for
 * one.
 *
 * In every other case the node waits until it hears all needed nodes. A cluster is founded in the
 * same way, and the quarantine gives an existing cluster time to be heard first.
 */
static bool kl_change_rebuild(struct kl_core *core, u64 now, const struct kl_view *view)
{
	struct kl_vote *draft = &core->draft;
	struct kl_proposal promised, accepted;
	bool settled;

	kl_view_highest(view, &promised, &accepted);
	settled = !kl_is_quorum(core, ~kl_view_slots(view)) &&
		  !(core->own_slot & core->voters ? promised.round : accepted.round);
	if (!settled && (!view->all_heard || kl_quarantined(core, now)))
		return false;
	/*
	 * The copied acceptance counts as this node's vote, so it must not be an outbid proposal.
	 */
	if (accepted.round && !kl_proposal_eq(&accepted, &promised))
		return false;

	draft->membership.number = kl_max(draft->membership.number, 1);
	draft->promised = promised;
	draft->accepted = accepted;
	core->vote_state = KL_VOTE_REBUILT;
	return true;
}

/* V1, V3 */
static bool kl_change_vote(struct kl_core *core, u64 now, const struct kl_view *view, bool propose)
{
	struct kl_vote *draft = &core->draft;
	struct kl_proposal promised, accepted;
	const struct kl_proposal *wanted;

	kl_view_highest(view, &promised, &accepted);
	if (kl_proposal_below(&draft->promised, &promised)) {
		draft->promised = promised;
		return true;
	}
	if (!accepted.round && !view->has_step)
		return false;
	/*
	 * An accepted proposal may have been chosen, so it takes precedence over this node's step.
	 */
	wanted = accepted.round ? &accepted : &view->step;

	if (!promised.round || wanted->node != promised.node) {
		if (propose)
			draft->promised = (struct kl_proposal){ wanted->digest, wanted->node,
								promised.round + 1 };
		return propose;
	}
	if (kl_proposal_eq(&draft->accepted, &promised) ||
	    !kl_view_backs(core, view, &promised, false))
		return false;
	if (kl_quarantined(core, now) || now < core->previous_until)
		return false;
	draft->accepted = promised;
	return true;
}

/* V1: a proposal that a majority has accepted is chosen. */
static bool kl_change_count(struct kl_core *core, u64 now, const struct kl_view *view)
{
	const struct kl_membership *ours = &core->vote.membership;
	struct kl_membership next = { ours->voters, ours->voters.digest, ours->number + 1 };
	struct kl_proposal promised, accepted;

	kl_view_highest(view, &promised, &accepted);
	if (!accepted.round || !kl_view_backs(core, view, &accepted, true) ||
	    !kl_list_toggle(&next.voters, accepted.node))
		return false;
	next.voters.digest = accepted.digest;
	return kl_change_learn(core, now, &next);
}

static bool kl_change_draft_pending(const struct kl_core *core)
{
	const struct kl_vote *draft = &core->draft, *vote = &core->vote;

	return draft->membership.number != vote->membership.number ||
	       !kl_proposal_eq(&draft->promised, &vote->promised) ||
	       !kl_proposal_eq(&draft->accepted, &vote->accepted);
}

/*
 * Take one step if one is due, and return true if the draft has changed. A new round starts only if
 * @propose is set. The caller sets @propose at intervals, so that competing proposals have time to
 * finish.
 */
bool kl_change_advance(struct kl_core *core, u64 now, const struct kl_view *view, bool propose)
{
	if (kl_change_draft_pending(core))
		return false;
	if (kl_change_count(core, now, view))
		return true;
	if (core->vote_state == KL_VOTE_MISSING)
		return kl_change_rebuild(core, now, view);
	return core->vote_state == KL_VOTE_VALID && (core->own_slot & core->voters) &&
	       kl_change_vote(core, now, view, propose);
}
