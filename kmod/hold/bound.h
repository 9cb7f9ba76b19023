/* SPDX-License-Identifier: GPL-2.0 */
/* A set of bound processes includes their children, and is signalled at scheduled times. */
#ifndef _KL_BOUND_H
#define _KL_BOUND_H

#include <linux/types.h>

struct kl_bound;
struct pid;

int kl_bound_init(void);
void kl_bound_exit(void);

/* These two may sleep; kl_bound_free() is for a set that was never attached. */
struct kl_bound *kl_bound_alloc(void);
void kl_bound_free(struct kl_bound *bound);

/*
 * @changed runs in process context after an exit, a kill or kl_bound_poke(). If it returns true,
 * the set is freed; the set must then be empty and otherwise unreachable.
 */
void kl_bound_attach(struct kl_bound *bound, bool (*changed)(void *priv), void *priv);
void kl_bound_poke(struct kl_bound *bound);

int kl_bound_add_process(struct kl_bound *bound, struct pid *tgid);
int kl_bound_add_other(struct kl_bound *bound, pid_t pid);
void kl_bound_arm(struct kl_bound *bound, u64 term_at, u64 kill_at);
void kl_bound_kill(struct kl_bound *bound);
void kl_bound_signal(struct kl_bound *bound, int sig);
void kl_bound_stop(struct kl_bound *bound, int sig);
bool kl_bound_empty(struct kl_bound *bound);
bool kl_bound_killed(const struct kl_bound *bound);
bool kl_bound_signalled(const struct kl_bound *bound);

#endif /* _KL_BOUND_H */
