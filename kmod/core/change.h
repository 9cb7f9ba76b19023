/* SPDX-License-Identifier: GPL-2.0 */
/* Memberships, and the votes that choose the next membership. The rules are in change.c. */
#ifndef _KL_CORE_CHANGE_H
#define _KL_CORE_CHANGE_H

#include "env.h"

/* While a voter is being replaced, the list can have one voter more than the usual limit. */
#define KL_LIST_MAX (KLEASE_VOTERS_MAX + 1)
/* Room for the voters of a membership, one joining node, and the voters of a config file. */
#define KL_NEEDED_MAX (KL_LIST_MAX + 1 + KLEASE_VOTERS_MAX)

/* A list of voters. The index of a voter in ids is called its slot. */
struct kl_list {
	u64 digest; /* hash of the voters' names */
	u32 ids[KL_LIST_MAX]; /* in ascending order */
	u8 count;
};

/* A list of voters that the cluster has agreed on. No two lists get the same number. */
struct kl_membership {
	struct kl_list voters;
	u64 previous_digest; /* digest of the list in the preceding membership; 0 if none */
	u32 number; /* 0 while the list only comes from a config file */
};

/* A proposal to form the next membership by adding or removing one node. */
struct kl_proposal {
	u64 digest; /* digest of the resulting list */
	u32 node;
	u32 round; /* 0 for no proposal */
};

/* A node's membership and its vote on the next one. Both are stored before peers are told. */
struct kl_vote {
	struct kl_membership membership;
	struct kl_proposal promised;
	struct kl_proposal accepted;
};

/* A node grants leases and votes on proposals only in the state KL_VOTE_VALID. */
enum kl_vote_state {
	KL_VOTE_VALID,
	KL_VOTE_UNCONFIRMED, /* the node stopped during a change and has not heard the outcome */
	KL_VOTE_REBUILT, /* rebuilt from the votes of the peers, and not yet stored */
	KL_VOTE_MISSING, /* the node is new, or has lost its disk */
};

/* How the voter list that the sender of a request uses compares with this node's membership. */
enum kl_list_match {
	KL_LIST_CURRENT,
	KL_LIST_PREVIOUS,
	KL_LIST_OTHER,
};

/* What a node knows about the voters of its membership, including itself. */
struct kl_view {
	/*
	 * Indexed by slot. NULL unless the voter is heard and has stored a vote in this membership.
	 */
	const struct kl_vote *vote[KL_LIST_MAX];
	/* Every node of kl_change_needed() is heard, and has this membership. */
	bool all_heard;
	/* The change that this node would propose now. The round of the step is not set. */
	bool has_step;
	struct kl_proposal step;
};

static inline bool kl_vote_unstored(enum kl_vote_state state)
{
	return state >= KL_VOTE_REBUILT;
}

int kl_list_find(const struct kl_list *list, u32 id);
bool kl_list_toggle(struct kl_list *list, u32 id);
u16 kl_view_slots(const struct kl_view *view);

#endif /* _KL_CORE_CHANGE_H */
