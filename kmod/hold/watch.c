// SPDX-License-Identifier: GPL-2.0
/* Attaching a watch to a lease keeps the lease and its node from being freed. */
#include "hold.h"

int kl_watch_attach(struct klease_watch *watch, struct net *net, const char *name)
{
	size_t len = strnlen(name, KLEASE_NAME_MAX + 1);
	struct kl_lease *lease;
	struct kl_node *node;

	if (!len || len > KLEASE_NAME_MAX)
		return len ? -ENAMETOOLONG : -EINVAL;
	node = kl_node_get(net);
	if (!node)
		return -ENOMEM;

	kl_node_lock(node);
	lease = kl_lease_get(node, name, len, INVALID_UID);
	if (!IS_ERR(lease)) {
		watch->lease = lease;
		hlist_add_head(&watch->list, &lease->watches);
	}
	kl_node_unlock(node);

	if (IS_ERR(lease))
		kl_node_put(node);
	return PTR_ERR_OR_ZERO(lease);
}

void kl_watch_detach(struct klease_watch *watch)
{
	struct kl_node *node = watch->lease->node;
	u64 now = kl_node_lock(node);

	hlist_del(&watch->list);
	kl_lease_sync(watch->lease, now);
	kl_lease_put(watch->lease, now);
	kl_node_unlock(node);
	kl_node_put(node);
}
