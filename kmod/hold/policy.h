/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The on-loss policies kill the holder, reboot or panic. The alarm of a hold applies the policy
 * shortly before the deadline, unless a renewal postpones the alarm. The policy "watchdog" is a
 * reboot that happens even if the kernel hangs.
 */
#ifndef _KL_POLICY_H
#define _KL_POLICY_H

#include <linux/klease.h>
#include <linux/types.h>

struct kl_on_loss;

void kl_policy_apply(enum klease_policy policy, const char *what, const char *name);

/*
 * The first function acts for the calling process and may sleep. The next three need the node's
 * lock.
 */
struct kl_on_loss *kl_on_loss_alloc(enum klease_policy policy, const char *name, const void *owner);
bool kl_on_loss_begin(struct kl_on_loss *on_loss, u64 deadline);
void kl_on_loss_arm(struct kl_on_loss *on_loss, u64 when, u64 deadline);
void kl_on_loss_end(struct kl_on_loss *on_loss, bool fire);
/* These two accept NULL. */
bool kl_on_loss_fired(const struct kl_on_loss *on_loss);
void kl_on_loss_free(struct kl_on_loss *on_loss);

#endif /* _KL_POLICY_H */
