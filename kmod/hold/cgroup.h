/* SPDX-License-Identifier: GPL-2.0 */
/* Rules that bind each process which execs in a cgroup. All of these functions may sleep. */
#ifndef _KL_CGROUP_H
#define _KL_CGROUP_H

#include <linux/klease.h>

struct kl_lease;

void kl_cgroups_init(void);
void kl_cgroups_exit(void);

/* Consumes one use of @lease and one reference to its node, even on failure. */
int kl_cgroup_bind(const struct klease_cgroup *arg, struct kl_lease *lease, u64 token);
void kl_cgroup_unbind(const char *label);

#endif /* _KL_CGROUP_H */
