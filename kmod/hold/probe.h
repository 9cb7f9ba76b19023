/* SPDX-License-Identifier: GPL-2.0 */
/* Following processes through the scheduler's tracepoints, which are not exported. */
#ifndef _KL_PROBE_H
#define _KL_PROBE_H

#include <linux/preempt.h>
#include <linux/rcupdate.h>
#include <linux/tracepoint.h>

struct kl_tracepoint_search {
	const char *name;
	struct tracepoint *found;
};

static inline void kl_tracepoint_match(struct tracepoint *tracepoint, void *data)
{
	struct kl_tracepoint_search *search = data;

	if (!strcmp(tracepoint->name, search->name))
		search->found = tracepoint;
}

static inline struct tracepoint *kl_tracepoint_find(const char *name)
{
	struct kl_tracepoint_search search = { name, NULL };

	for_each_kernel_tracepoint(kl_tracepoint_match, &search);
	if (!search.found)
		pr_err("this kernel has no %s tracepoint\n", name);
	return search.found;
}

/*
 * Under PREEMPT_RT, memory, wait queues and signals all take sleeping locks, and none of
 * this can wait until the process runs. fork() and exec() themselves may sleep here. It is
 * the tracepoint that may have disabled preemption, only as an RCU read-side section for its
 * list of probes. rcu_read_lock() carries that section on while preemption is enabled.
 */
static inline bool kl_probe_enter(void) __acquires(RCU)
{
	bool atomic = IS_ENABLED(CONFIG_PREEMPT_RT) && preempt_count();

	rcu_read_lock();
	if (atomic)
		preempt_enable_notrace();
	return atomic;
}

static inline void kl_probe_leave(bool atomic) __releases(RCU)
{
	if (atomic)
		preempt_disable_notrace();
	rcu_read_unlock();
}

#endif /* _KL_PROBE_H */
