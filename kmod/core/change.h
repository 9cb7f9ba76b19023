/* SPDX-License-Identifier: GPL-2.0 */
/* Memberships, and the votes on which comes next; change.c has the rules. */
#ifndef _KL_CORE_CHANGE_H
#define _KL_CORE_CHANGE_H

#include "env.h"

/* While a voter is replaced, there can be one more. */
#define KL_LIST_MAX (KLEASE_VOTERS_MAX + 1)

/* Voters. The place of each in ids is its slot. */
struct kl_list {
	u64 digest; /* of their names */
	u32 ids[KL_LIST_MAX]; /* rising */
	u8 count;
};

/* A list that the cluster has agreed on. A number is given to one list only. */
struct kl_membership {
	struct kl_list voters;
	u64 former; /* digest of the list that it succeeded; 0 if none */
	u32 number; /* 0 while the list is only that of a file */
};

/* That the next membership be this one with the node added, or removed. */
struct kl_motion {
	u64 digest; /* of the resulting list */
	u32 node;
	u32 round; /* 0 for no motion */
};

/* What a node stores, and then tells its peers. */
struct kl_stance {
	struct kl_membership membership;
	struct kl_motion promised;
	struct kl_motion accepted;
};

/* Whether a node knows of every vote that it has cast on a motion. Only KL_WHOLE votes. */
enum kl_memory {
	KL_WHOLE,
	KL_DOUBTED, /* it stopped within a change, and has yet to ask how that ended */
	KL_RESTORED, /* its peers have told it, and that is being stored */
	KL_BLANK, /* it is new, or has lost its file */
	KL_UNNUMBERED, /* it was within a change of release 0.2.1 */
};

/* Which list the sender of a request counts its votes against. */
enum kl_standing {
	KL_CURRENT,
	KL_FORMER,
	KL_ALIEN,
};

/* The voters of a node's own membership that it hears, by slot; itself too. */
struct kl_census {
	const struct kl_stance *stance[KL_LIST_MAX]; /* NULL if it has stored none */
	u16 heard;
	u16 whole; /* they have forgotten no vote on a motion */
	u16 fresh; /* they had no membership when this node met them */
	/* What a majority of them wants and could work now, the better first. No rounds. */
	struct kl_motion steps[2];
	u8 nr_steps;
};

static inline bool kl_memory_lost(enum kl_memory memory)
{
	return memory >= KL_RESTORED;
}

int kl_list_find(const struct kl_list *list, u32 id);
bool kl_list_toggle(struct kl_list *list, u32 id);
unsigned int kl_list_lacks(const struct kl_list *list, const struct kl_list *other, u32 *id);
bool kl_lists_near(const struct kl_list *a, const struct kl_list *b);

#endif /* _KL_CORE_CHANGE_H */
