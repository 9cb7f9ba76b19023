/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Definitions shared by bound.c, which signals a set of processes, and process.c, which fills it.
 */
#ifndef _KL_PROCESS_H
#define _KL_PROCESS_H

#include <linux/llist.h>
#include <linux/wait.h>
#include <linux/workqueue.h>

#include "alarm.h"
#include "bound.h"
#include "signaller.h"

struct kl_bound {
	spinlock_t lock; /* protects the fields from here to signalled; taken with interrupts off */
	struct list_head processes; /* oldest first; also read under RCU */
	u64 serial; /* serial number of the newest process */
	u64 term_at;
	u64 kill_at;
	/*
	 * The signal being sent, the next process to get it (or NULL), and the last serial to get
	 * it.
	 */
	int sig;
	struct kl_process *next;
	u64 last;
	bool warned; /* SIGTERM has been sent since term_at last passed */
	bool killed;
	bool signalled;

	atomic_t alive;
	struct llist_head exited; /* exited processes that are still in the set */
	struct kl_alarm term_alarm, kill_alarm;
	struct kl_signaller signaller;
	struct work_struct work;
	bool (*changed)(void *priv); /* NULL once the callback has given up the set */
	void *priv;
	struct rcu_head rcu;
};

struct kl_process {
	struct hlist_node hash;
	struct list_head list;
	struct kl_bound *bound;
	struct pid *tgid;
	u64 serial;
	int exited;
	struct wait_queue_entry exit;
	union {
		struct llist_node queue; /* in the list of spare, newly forked or exited entries */
		struct rcu_head rcu;
	};
};

int kl_processes_init(void);
void kl_processes_exit(void);
/* Complete the entries of new children. The caller must not hold the lock of a set. */
void kl_processes_settle(void);
/* Remove a process that has exited. Called under the lock of its set. */
void kl_process_remove(struct kl_process *process);

#endif /* _KL_PROCESS_H */
