// SPDX-License-Identifier: GPL-2.0
/*
 * Changing the voters. Each node goes through these stages by itself:
 *
 *   stage    it needs a majority of   it votes for those who need
 *   none     the former               the former, or both
 *   pending  the former               the former, or both
 *   joint    both                     the former, or both
 *   closed   both                     both
 *   none     the next                 the next, or both
 *
 * A voter closes only when its grants to the first kind have run out, and a node
 * takes the last step only when a majority of the former voters has closed. So
 * a lease that rests on the former voters alone never meets one that rests on
 * the next alone, and any other two quorums share a voter.
 */
#include "core.h"

void kl_change_begin(struct kl_core *core, u64 next, u16 next_voters)
{
	core->view.next = next;
	core->view.stage = KLEASE_CHANGE_PENDING;
	core->next_voters = next_voters;
	/* Grants that were shared in an earlier change count as plain in this one. */
	core->former_until = core->granted_until;
}

static void kl_change_end(struct kl_core *core)
{
	core->view.next = 0;
	core->view.stage = KLEASE_CHANGE_NONE;
	core->next_voters = 0;
}

/* False if others may already rely on this node having closed. */
bool kl_change_cancel(struct kl_core *core)
{
	if (core->view.stage == KLEASE_CHANGE_CLOSED)
		return false;
	/* Its votes so far would not hold up anyone's closing. */
	core->void_counter = core->counter;
	kl_change_end(core);
	return true;
}

static void kl_change_complete(struct kl_core *core, u32 epoch)
{
	core->view.voters = core->view.next;
	core->view.epoch = epoch;
	core->voters = core->next_voters;
	kl_change_end(core);
}

/* A higher epoch shows that the sender saw the change through, and did not just start so. */
void kl_change_observe(struct kl_core *core, const struct kl_view *theirs)
{
	if (theirs->epoch <= core->view.epoch)
		return;
	if (theirs->voters == core->view.voters)
		core->view.epoch = theirs->epoch;
	else if (kl_view_ahead(&core->view, theirs))
		kl_change_complete(core, theirs->epoch);
}

/* Count a node that is up and out of quarantine; this node is one too. */
void kl_census_add(struct kl_census *census, const struct kl_view *ours,
		   const struct kl_view *theirs, u16 slot)
{
	bool same = kl_view_same_change(ours, theirs) && theirs->epoch >= ours->epoch;
	bool ahead = kl_view_ahead(ours, theirs), started_so = ahead && !theirs->epoch;

	census->up |= slot;
	if (ahead && theirs->next != ours->voters)
		census->settled |= slot;
	if (started_so || (same && kl_view_joint(theirs)))
		census->joint |= slot;
	if (started_so || (same && theirs->stage == KLEASE_CHANGE_CLOSED))
		census->closed |= slot;
}

/*
 * A node that has the next voters, and an epoch no higher than ours, may be left
 * over from an earlier time with that list. Or it saw this change through, after
 * restarts that made its side lose count. Such nodes count as closed once they
 * are half of either list: the next could not have been left without one of
 * them closing, and the former has had no majority without them.
 */
static u16 kl_census_trusted(const struct kl_core *core, const struct kl_census *census)
{
	u16 others = ~census->settled;

	if (kl_is_majority(others, core->voters) && kl_is_majority(others, core->next_voters))
		return 0;
	return census->settled;
}

/* Take one step, if it is due. Of the conditions, safety needs former_until and closed. */
void kl_change_advance(struct kl_core *core, u64 now, const struct kl_census *census)
{
	u16 trusted = kl_census_trusted(core, census);

	switch (core->view.stage) {
	case KLEASE_CHANGE_PENDING:
		if (kl_is_majority(census->up, core->next_voters))
			core->view.stage = KLEASE_CHANGE_JOINT;
		break;
	case KLEASE_CHANGE_JOINT:
		if (now >= core->former_until && !census->behind &&
		    kl_is_majority(census->joint | trusted, core->voters))
			core->view.stage = KLEASE_CHANGE_CLOSED;
		break;
	case KLEASE_CHANGE_CLOSED:
		if (kl_is_majority(census->closed | trusted, core->voters))
			kl_change_complete(core, core->view.epoch + 1);
		break;
	}
}
