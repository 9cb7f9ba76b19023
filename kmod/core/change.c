// SPDX-License-Identifier: GPL-2.0
/*
 * Changing the voters. Memberships are numbered, and each has one voter more or
 * less than the one before, so a majority of one meets a majority of the next.
 *
 *   V1  The voters of a membership choose its successor, by one instance of Paxos
 *       in which a motion is both the ballot and the value.
 *   V2  A node changes only its draft. That becomes its stance, which it acts on
 *       and tells others, once its host has stored it.
 *   V3  A voter grants leases under its membership, and under the one before
 *       until it accepts a motion. It accepts only when those have run out.
 *   V4  A node that has lost its stance casts no vote of either kind until it has
 *       heard from enough voters to know all that it may have voted for.
 *
 * By V1 and V3, live leases rest on the latest two memberships only, however
 * stale some nodes are. So any two of them share a voter.
 */
#include "core.h"

static bool kl_motion_below(const struct kl_motion *a, const struct kl_motion *b)
{
	return a->round != b->round ? a->round < b->round : a->node < b->node;
}

static bool kl_motion_eq(const struct kl_motion *a, const struct kl_motion *b)
{
	return a->round == b->round && a->node == b->node;
}

/* V3. It goes by the draft, so a renewal does not wait for the voter's disk. */
enum kl_standing kl_change_standing(const struct kl_core *core, u64 digest)
{
	const struct kl_stance *draft = &core->draft;

	if (core->memory != KL_WHOLE)
		return KL_ALIEN;
	if (digest == draft->membership.voters.digest)
		return KL_CURRENT;
	return digest == draft->membership.former && !draft->accepted.round ? KL_FORMER : KL_ALIEN;
}

/* Slots are numbered anew, so the votes that attempts have gathered are void. */
static void kl_change_act_on(struct kl_core *core, const struct kl_stance *stance)
{
	const struct kl_list *voters = &stance->membership.voters;
	int slot = kl_list_find(voters, core->self.node);

	if (stance->membership.number != core->stance.membership.number)
		core->void_counter = core->counter;
	core->stance = *stance;
	core->voters = BIT(voters->count) - 1;
	core->own_slot = BIT(slot < 0 ? KL_LIST_MAX : slot);
}

/* At a start. With a @memory that is lost, only @listed counts: the voters of the file. */
void kl_change_recall(struct kl_core *core, const struct kl_stance *stored,
		      const struct kl_list *listed, enum kl_memory memory)
{
	core->memory = memory;
	if (kl_memory_lost(memory))
		core->draft = (struct kl_stance){ .membership.voters = *listed };
	else
		core->draft = *stored;
	kl_change_act_on(core, &core->draft);
}

/* V2: @stance, which was the draft at some time, is on the disk. */
void kl_change_stored(struct kl_core *core, const struct kl_stance *stance)
{
	if (core->memory == KL_RESTORED)
		core->memory = KL_WHOLE;
	kl_change_act_on(core, stance);
}

static bool kl_change_follows(const struct kl_membership *ours, const struct kl_membership *next)
{
	if (!ours->number)
		return next->former || next->number == 1;
	return next->number == ours->number + 1 && next->former == ours->voters.digest;
}

/* Take up a membership that was chosen, if it is news. True if it was. */
bool kl_change_learn(struct kl_core *core, u64 now, const struct kl_membership *next)
{
	if (next->number <= core->draft.membership.number)
		return false;
	/* An operator may have put it in force, with no regard to leases that are live. */
	if (!kl_change_follows(&core->draft.membership, next))
		kl_core_quarantine(core, now);

	core->draft = (struct kl_stance){ .membership = *next };
	core->former_until = core->granted_until;
	/* The voters that chose it have passed on the counter of every older tenure. */
	core->token_floor = core->counter;
	/* Such a node acts on nothing, and must store nothing. */
	if (core->memory >= KL_BLANK)
		kl_change_act_on(core, &core->draft);
	return true;
}

/* The highest promise and the highest acceptance among those heard. */
static void kl_census_highest(const struct kl_census *census, struct kl_motion *promised,
			      struct kl_motion *accepted)
{
	unsigned int slot;

	*promised = (struct kl_motion){};
	*accepted = (struct kl_motion){};
	for (slot = 0; slot < KL_LIST_MAX; slot++) {
		const struct kl_stance *stance = census->stance[slot];

		if (stance && kl_motion_below(promised, &stance->promised))
			*promised = stance->promised;
		if (stance && kl_motion_below(accepted, &stance->accepted))
			*accepted = stance->accepted;
	}
}

static bool kl_census_backs(const struct kl_core *core, const struct kl_census *census,
			    const struct kl_motion *motion, bool accepted)
{
	unsigned int slot;
	u16 backers = 0;

	for (slot = 0; slot < KL_LIST_MAX; slot++) {
		const struct kl_stance *stance = census->stance[slot];

		if (stance &&
		    kl_motion_eq(accepted ? &stance->accepted : &stance->promised, motion))
			backers |= BIT(slot);
	}
	return kl_is_quorum(core, backers);
}

/*
 * V4. Every majority that this node was part of has a voter in common with those
 * heard, so if they know of no motion, it has voted for none. If they do, a voter
 * that is not heard could still be counting a vote that this node cannot know.
 *
 * A majority with no membership at all is a new cluster. Its quarantine is the time
 * that it has to hear otherwise.
 */
static bool kl_change_restore(struct kl_core *core, u64 now, const struct kl_census *census)
{
	struct kl_stance *draft = &core->draft;
	struct kl_motion promised, accepted;
	bool known, agreed;

	kl_census_highest(census, &promised, &accepted);
	known = !kl_is_quorum(core, ~census->whole) &&
		!(core->own_slot & core->voters ? promised.round : accepted.round);
	agreed = !kl_quarantined(core, now) &&
		 (census->heard == core->voters || kl_is_quorum(core, census->fresh));
	if (!known && !agreed)
		return false;
	/* What it takes over counts as its vote, which must not go to an overtaken motion. */
	if (accepted.round && !kl_motion_eq(&accepted, &promised))
		return false;

	draft->membership.number = kl_max(draft->membership.number, 1);
	draft->promised = promised;
	draft->accepted = accepted;
	core->memory = KL_RESTORED;
	return true;
}

/* What this voter would see carried, if anything: whatever may have been chosen comes first. */
static const struct kl_motion *kl_change_wish(const struct kl_census *census,
					      const struct kl_motion *promised,
					      const struct kl_motion *accepted)
{
	unsigned int i;

	if (accepted->round)
		return accepted;
	for (i = 0; i < census->nr_steps; i++)
		if (census->steps[i].node == promised->node)
			return &census->steps[i];
	return census->nr_steps ? census->steps : NULL;
}

/* V1, V3 */
static bool kl_change_vote(struct kl_core *core, u64 now, const struct kl_census *census,
			   bool propose)
{
	struct kl_stance *draft = &core->draft;
	struct kl_motion promised, accepted;
	const struct kl_motion *wish;

	kl_census_highest(census, &promised, &accepted);
	if (kl_motion_below(&draft->promised, &promised)) {
		draft->promised = promised;
		return true;
	}
	wish = kl_change_wish(census, &promised, &accepted);
	if (!wish)
		return false;

	if (!promised.round || wish->node != promised.node) {
		if (propose)
			draft->promised =
				(struct kl_motion){ wish->digest, wish->node, promised.round + 1 };
		return propose;
	}
	if (kl_motion_eq(&draft->accepted, &promised) ||
	    !kl_census_backs(core, census, &promised, false))
		return false;
	if (kl_quarantined(core, now) || now < core->former_until)
		return false;
	draft->accepted = promised;
	return true;
}

/* V1: a motion that a majority has accepted is chosen. */
static bool kl_change_count(struct kl_core *core, u64 now, const struct kl_census *census)
{
	const struct kl_membership *ours = &core->stance.membership;
	struct kl_membership next = { ours->voters, ours->voters.digest, ours->number + 1 };
	struct kl_motion promised, accepted;

	kl_census_highest(census, &promised, &accepted);
	if (!accepted.round || !kl_census_backs(core, census, &accepted, true) ||
	    !kl_list_toggle(&next.voters, accepted.node))
		return false;
	next.voters.digest = accepted.digest;
	return kl_change_learn(core, now, &next);
}

static bool kl_change_unstored(const struct kl_core *core)
{
	const struct kl_stance *draft = &core->draft, *stance = &core->stance;

	return draft->membership.number != stance->membership.number ||
	       !kl_motion_eq(&draft->promised, &stance->promised) ||
	       !kl_motion_eq(&draft->accepted, &stance->accepted);
}

/*
 * Take one step, if one is due; true if the draft has changed. A new round starts
 * only with @propose, which the caller spaces out so that rivals can finish.
 */
bool kl_change_advance(struct kl_core *core, u64 now, const struct kl_census *census, bool propose)
{
	if (kl_change_unstored(core))
		return false;
	if (kl_change_count(core, now, census))
		return true;
	if (core->memory >= KL_BLANK)
		return kl_change_restore(core, now, census);
	return core->memory == KL_WHOLE && (core->own_slot & core->voters) &&
	       kl_change_vote(core, now, census, propose);
}
