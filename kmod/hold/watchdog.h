/* SPDX-License-Identifier: GPL-2.0 */
/* The machine's watchdog, and the leases that depend on it. */
#ifndef _KL_WATCHDOG_H
#define _KL_WATCHDOG_H

#include <linux/list.h>

/* A tenure with the policy "watchdog". The machine must not keep running past its deadline. */
struct kl_watchdog_lease {
	struct list_head list;
	const void *owner;
	u64 deadline;
};

/* These may be called under the lock of any node. */
u64 kl_watchdog_least_ttl(void);
bool kl_watchdog_lease_add(struct kl_watchdog_lease *lease, u64 deadline);
void kl_watchdog_lease_extend(struct kl_watchdog_lease *lease, u64 deadline);
void kl_watchdog_lease_remove(struct kl_watchdog_lease *lease);

/* These may sleep. @feeder is only used to tell one caller from another. */
int kl_watchdog_arm(const void *feeder, int fd, u64 reach);
int kl_watchdog_feed(const void *feeder);
int kl_watchdog_disarm(const void *feeder);
void kl_watchdog_feeder_closed(const void *feeder);

#endif /* _KL_WATCHDOG_H */
