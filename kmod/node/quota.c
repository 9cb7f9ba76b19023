// SPDX-License-Identifier: GPL-2.0
/*
 * Limits on how much of a node each user may use. All functions run under the node's lock.
 *
 * An entry in the lease table outlasts the request that created it, on this node and on every
 * voter. So a limit on requests is not enough, and an entry counts against its creator until the
 * entry is freed.
 */
#include <linux/moduleparam.h>

#include "node.h"

static unsigned int max_leases = 262144;
module_param(max_leases, uint, 0644);
MODULE_PARM_DESC(max_leases, "Leases that one node keeps track of, its own and others'");

static unsigned int max_per_user = 4096;
module_param(max_per_user, uint, 0644);
MODULE_PARM_DESC(max_per_user, "Leases held or awaited by one user without CAP_SYS_RESOURCE");

/* Divisors of the table size: the share of one user, and the reserve for privileged use. */
#define KL_USER_SHARE 16
#define KL_RESERVED_SHARE 4

static unsigned long kl_quota_used(struct xarray *counts, kuid_t uid)
{
	void *entry = xa_load(counts, __kuid_val(uid));

	return entry ? xa_to_value(entry) : 0;
}

static int kl_quota_set(struct xarray *counts, kuid_t uid, unsigned long used)
{
	return xa_err(xa_store(counts, __kuid_val(uid), used ? xa_mk_value(used) : NULL,
			       GFP_ATOMIC | __GFP_NOWARN));
}

static int kl_quota_add(struct xarray *counts, kuid_t uid, unsigned int limit)
{
	unsigned long used = kl_quota_used(counts, uid);

	return used < limit ? kl_quota_set(counts, uid, used + 1) : -EDQUOT;
}

static void kl_quota_drop(struct xarray *counts, kuid_t uid)
{
	kl_quota_set(counts, uid, kl_quota_used(counts, uid) - 1);
}

int kl_quota_add_request(struct kl_node *node, kuid_t uid)
{
	return kl_quota_add(&node->requests, uid, READ_ONCE(max_per_user));
}

void kl_quota_drop_request(struct kl_node *node, kuid_t uid)
{
	kl_quota_drop(&node->requests, uid);
}

/* @creator is an unprivileged user, or else INVALID_UID. */
int kl_quota_add_lease(struct kl_node *node, kuid_t creator)
{
	unsigned int size = READ_ONCE(max_leases);
	unsigned int share = max(size / KL_USER_SHARE, READ_ONCE(max_per_user));
	int err;

	if (node->nr_leases >= size)
		return -ENOSPC;
	if (uid_valid(creator)) {
		if (node->nr_leases >= size - size / KL_RESERVED_SHARE)
			return -ENOSPC;
		err = kl_quota_add(&node->created, creator, share);
		if (err)
			return err;
	}
	node->nr_leases++;
	return 0;
}

void kl_quota_drop_lease(struct kl_node *node, kuid_t creator)
{
	node->nr_leases--;
	if (uid_valid(creator))
		kl_quota_drop(&node->created, creator);
}
