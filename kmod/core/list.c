// SPDX-License-Identifier: GPL-2.0
/* Lists of voters, as sets. */
#include "change.h"

/* The slot of @id, or -1. */
int kl_list_find(const struct kl_list *list, u32 id)
{
	int i;

	for (i = 0; i < list->count; i++)
		if (list->ids[i] == id)
			return i;
	return -1;
}

/* Adds @id, or removes it. False if that would leave none or too many. The digest is void. */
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

/* How many of @other are not in @list. *@id becomes one of those. */
unsigned int kl_list_lacks(const struct kl_list *list, const struct kl_list *other, u32 *id)
{
	unsigned int i, count = 0;

	for (i = 0; i < other->count; i++) {
		if (kl_list_find(list, other->ids[i]) < 0) {
			*id = other->ids[i];
			count++;
		}
	}
	return count;
}

/* Is at most one voter added, and at most one removed? */
bool kl_lists_near(const struct kl_list *a, const struct kl_list *b)
{
	u32 id;

	return kl_list_lacks(a, b, &id) <= 1 && kl_list_lacks(b, a, &id) <= 1;
}
