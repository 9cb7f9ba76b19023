// SPDX-License-Identifier: GPL-2.0
/* The encoding of a vote, which is the same in a hello and on the disk. */
#include "bytes.h"

void kl_put_list(u8 **pos, const struct kl_list *list)
{
	unsigned int i;

	kl_put(pos, list->digest, 8);
	kl_put(pos, list->count, 1);
	for (i = 0; i < list->count; i++)
		kl_put(pos, list->ids[i], 4);
}

/* The caller has checked that there is room for the digest and the count. */
bool kl_get_list(const u8 **pos, const u8 *end, struct kl_list *list)
{
	unsigned int i;

	list->digest = kl_get(pos, 8);
	list->count = kl_get(pos, 1);
	if (!list->count || list->count > KL_LIST_MAX || end - *pos < 4 * list->count)
		return false;
	for (i = 0; i < list->count; i++) {
		list->ids[i] = kl_get(pos, 4);
		if (i && list->ids[i] <= list->ids[i - 1])
			return false;
	}
	return true;
}

static void kl_put_proposal(u8 **pos, const struct kl_proposal *proposal)
{
	kl_put(pos, proposal->round, 4);
	kl_put(pos, proposal->node, 4);
	kl_put(pos, proposal->digest, 8);
}

static void kl_get_proposal(const u8 **pos, struct kl_proposal *proposal)
{
	proposal->round = kl_get(pos, 4);
	proposal->node = kl_get(pos, 4);
	proposal->digest = kl_get(pos, 8);
}

void kl_put_vote(u8 **pos, const struct kl_vote *vote)
{
	kl_put_proposal(pos, &vote->promised);
	kl_put_proposal(pos, &vote->accepted);
	kl_put(pos, vote->membership.number, 4);
	kl_put(pos, vote->membership.previous_digest, 8);
	kl_put_list(pos, &vote->membership.voters);
}

/* The caller has checked that there is room for a vote with one voter. */
bool kl_get_vote(const u8 **pos, const u8 *end, struct kl_vote *vote)
{
	kl_get_proposal(pos, &vote->promised);
	kl_get_proposal(pos, &vote->accepted);
	vote->membership.number = kl_get(pos, 4);
	vote->membership.previous_digest = kl_get(pos, 8);
	return kl_get_list(pos, end, &vote->membership.voters);
}
