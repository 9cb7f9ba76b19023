// SPDX-License-Identifier: GPL-2.0
/* Set operations on lists of voters. */
#include "change.h"

/* Returns the slot of @id, or -1. */
int kl_list_find(const struct kl_list *list, u32 id)
{
	int i;

	for (i = 0; i < list->count; i++)
		if (list->ids[i] == id)
			return i;
	return -1;
}

/*
 * Add @id if it is absent, and otherwise remove it. Returns false if the list would become empty or
 * too long. The caller must update the digest.
 */
bool kl_list_toggle(struct kl_list *list, u32 id)
{
	int i = kl_list_find(list, id);

	if (list->count == (i < 0 ? KL_LIST_MAX : 1))
		return false;
	if (i < 0) {
		for (i = list->count++; i && list->ids[i - 1] > id; i--)
			list->ids[i] = list->ids[i - 1];
		list->ids[i] = id;
	} else {
		list->count--;
		memmove(&list->ids[i], &list->ids[i + 1], (list->count - i) * sizeof(id));
	}
	return true;
}
