// SPDX-License-Identifier: GPL-2.0
/* A stance as bytes; the same in a hello and on the disk. */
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

static void kl_put_motion(u8 **pos, const struct kl_motion *motion)
{
	kl_put(pos, motion->round, 4);
	kl_put(pos, motion->node, 4);
	kl_put(pos, motion->digest, 8);
}

static void kl_get_motion(const u8 **pos, struct kl_motion *motion)
{
	motion->round = kl_get(pos, 4);
	motion->node = kl_get(pos, 4);
	motion->digest = kl_get(pos, 8);
}

void kl_put_stance(u8 **pos, const struct kl_stance *stance)
{
	kl_put_motion(pos, &stance->promised);
	kl_put_motion(pos, &stance->accepted);
	kl_put(pos, stance->membership.number, 4);
	kl_put(pos, stance->membership.former, 8);
	kl_put_list(pos, &stance->membership.voters);
}

/* The caller has checked that there is room for a stance with one voter. */
bool kl_get_stance(const u8 **pos, const u8 *end, struct kl_stance *stance)
{
	kl_get_motion(pos, &stance->promised);
	kl_get_motion(pos, &stance->accepted);
	stance->membership.number = kl_get(pos, 4);
	stance->membership.former = kl_get(pos, 8);
	return kl_get_list(pos, end, &stance->membership.voters);
}
