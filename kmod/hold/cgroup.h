/* SPDX-License-Identifier: GPL-2.0 */
/* Rules that bind what runs a program in a cgroup. All of these may sleep. */
#ifndef _KL_CGROUP_H
#define _KL_CGROUP_H

#include <linux/klease.h>

struct kl_lease;

int kl_cgroups_init(void);
void kl_cgroups_exit(void);

/* It takes over a use of @lease and a reference to its node, also if it fails. */
int kl_cgroup_bind(const struct klease_cgroup *arg, struct kl_lease *lease, u64 token);
void kl_cgroup_unbind(const char *label);

#endif /* _KL_CGROUP_H */
