/* SPDX-License-Identifier: GPL-2.0 */
/* Self-fencing: a policy that is applied at a set time, unless that is put off. */
#ifndef _KL_FUSE_H
#define _KL_FUSE_H

#include <linux/klease.h>
#include <linux/types.h>

struct kl_fuse;

void kl_policy_apply(enum klease_policy policy, const char *what, const char *name);

/* For the calling process; may sleep. The others run under the node's lock. */
struct kl_fuse *kl_fuse_alloc(enum klease_policy policy, const char *name);
void kl_fuse_arm(struct kl_fuse *fuse, u64 when);
void kl_fuse_end(struct kl_fuse *fuse, bool blow);
/* These two accept NULL. */
bool kl_fuse_blown(const struct kl_fuse *fuse);
void kl_fuse_free(struct kl_fuse *fuse);

#endif /* _KL_FUSE_H */
