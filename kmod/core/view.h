/* SPDX-License-Identifier: GPL-2.0 */
/* Which voters a node counts on, and whose requests it votes for; see change.c. */
#ifndef _KL_CORE_VIEW_H
#define _KL_CORE_VIEW_H

#include "env.h"

/* Every datagram carries its sender's. A list of voters goes by the digest of their names. */
struct kl_view {
	u64 voters;
	u64 next; /* in a change */
	u32 epoch; /* changes completed, as far as is known since the start */
	u8 stage; /* enum klease_change */
};

enum kl_standing {
	KL_PLAIN, /* the sender needs a majority of our voters */
	KL_SHARED, /* it is in our change, and needs a majority of the next too */
	KL_ALIEN, /* it needs neither */
};

/* Sets of slots, of nodes that are out of quarantine. */
struct kl_census {
	u16 up;
	u16 joint; /* they need a majority of the next voters */
	u16 closed; /* no lease can rest on their votes and the former voters alone */
	u16 settled; /* they have the next voters, though perhaps from an earlier time */
	bool behind; /* some node that stays would be shut out by closing */
};

/* Does a node with this view need a majority of both lists? */
static inline bool kl_view_joint(const struct kl_view *view)
{
	return view->stage >= KLEASE_CHANGE_JOINT;
}

static inline bool kl_view_same_change(const struct kl_view *a, const struct kl_view *b)
{
	return a->stage && b->stage && a->voters == b->voters && a->next == b->next;
}

/* Have they left our voters behind, for those that we are changing to? */
static inline bool kl_view_ahead(const struct kl_view *ours, const struct kl_view *theirs)
{
	return ours->stage && theirs->voters == ours->next;
}

/* Nodes that have no list in common do not talk at all. */
static inline bool kl_view_related(const struct kl_view *a, const struct kl_view *b)
{
	return a->voters == b->voters || kl_view_ahead(a, b) || kl_view_ahead(b, a);
}

static inline enum kl_standing kl_view_standing(const struct kl_view *ours,
						const struct kl_view *theirs)
{
	if (kl_view_joint(theirs) && kl_view_same_change(ours, theirs))
		return KL_SHARED;
	if (theirs->voters == ours->voters ||
	    (kl_view_joint(theirs) && theirs->next == ours->voters))
		return KL_PLAIN;
	return KL_ALIEN;
}

static inline bool kl_view_admits(const struct kl_view *ours, enum kl_standing standing)
{
	return standing == KL_SHARED ||
	       (standing == KL_PLAIN && ours->stage != KLEASE_CHANGE_CLOSED);
}

#endif /* _KL_CORE_VIEW_H */
