/* SPDX-License-Identifier: GPL-2.0 */
/* The machine's watchdog, and the tenures that it answers for. */
#ifndef _KL_WATCHDOG_H
#define _KL_WATCHDOG_H

#include <linux/list.h>

/* A tenure that the machine must not outlive. */
struct kl_ward {
	struct list_head list;
	const void *owner;
	u64 deadline;
};

/* Under the lock of any node. */
u64 kl_watchdog_least_ttl(void);
bool kl_ward_enter(struct kl_ward *ward, u64 deadline);
void kl_ward_extend(struct kl_ward *ward, u64 deadline);
void kl_ward_leave(struct kl_ward *ward);

/* These may sleep. @feeder only tells one caller from another. */
int kl_watchdog_arm(const void *feeder, int fd, u64 reach);
int kl_watchdog_feed(const void *feeder);
int kl_watchdog_disarm(const void *feeder);
void kl_watchdog_desert(const void *feeder);

#endif /* _KL_WATCHDOG_H */
