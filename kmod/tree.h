/* SPDX-License-Identifier: GPL-2.0 */
/* A set of processes that follows forks and is signalled at set times. */
#ifndef _KL_TREE_H
#define _KL_TREE_H

#include <linux/types.h>

struct kl_tree;
struct pid;

int kl_trees_init(void);
void kl_trees_exit(void);

/* These two may sleep; kl_tree_free() is for a tree that was never attached. */
struct kl_tree *kl_tree_alloc(void);
void kl_tree_free(struct kl_tree *tree);

/*
 * @changed runs in process context after an exit, a kill or a poke. It returns
 * true to free the tree, which must then be empty and otherwise unreachable.
 */
void kl_tree_attach(struct kl_tree *tree, bool (*changed)(void *priv), void *priv);
void kl_tree_poke(struct kl_tree *tree);

int kl_tree_add_process(struct kl_tree *tree, struct pid *tgid);
int kl_tree_add_other(struct kl_tree *tree, pid_t pid);
void kl_tree_arm(struct kl_tree *tree, u64 term_at, u64 kill_at);
void kl_tree_kill(struct kl_tree *tree);
void kl_tree_signal(struct kl_tree *tree, int sig);
void kl_tree_stop(struct kl_tree *tree, int sig);
bool kl_tree_empty(struct kl_tree *tree);
bool kl_tree_killed(const struct kl_tree *tree);
bool kl_tree_signalled(const struct kl_tree *tree);

#endif /* _KL_TREE_H */
