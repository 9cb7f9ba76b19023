// SPDX-License-Identifier: GPL-2.0
/*
 * This file tracks which processes belong to which sets of bound processes.
 *
 * A process can shed its parent, its session and its inherited descriptors, while cgroups and PID
 * namespaces need privileges or change what the program sees. So a child joins its parent's
 * sets at the sched_process_fork tracepoint, which runs before the child does, and leaves when
 * a pidfd would report its exit.
 *
 * A tracepoint may run with preemption off. Under PREEMPT_RT it then cannot allocate memory,
 * join a wait queue or send a signal. On such a kernel the probe only puts a preallocated spare
 * entry in the table. The thread of the signallers, which preempts the parent at once, does the
 * rest.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/hashtable.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/tracepoint.h>
#include <trace/events/sched.h>

#include "process.h"

#ifndef CONFIG_TRACEPOINTS
#error "klease needs CONFIG_TRACEPOINTS, which CONFIG_FTRACE with any tracer selects"
#endif

/* Each set costs an atomic allocation in every fork of the process. */
#define KL_SETS_PER_PROCESS 32
/* The spare entries only have to last while the signallers' threads wait for a lock. */
#define KL_SPARES (IS_ENABLED(CONFIG_PREEMPT_RT) ? 8 * KL_SETS_PER_PROCESS * nr_cpu_ids : 0)

/* Forks read the table under RCU. The lock is the innermost, and also guards taking a spare. */
static DEFINE_HASHTABLE(kl_processes, 12);
static DEFINE_RAW_SPINLOCK(kl_processes_lock);
static LLIST_HEAD(kl_spares);
static atomic_t kl_nr_spares;
/* Children that are in the table, but not yet in the list of their set. */
static LLIST_HEAD(kl_unsettled);
static DEFINE_SPINLOCK(kl_settle_lock);
static struct tracepoint *kl_fork_tracepoint;

static bool kl_pid_exited(struct pid *tgid)
{
	struct task_struct *task;
	bool exited;

	rcu_read_lock();
	task = pid_task(tgid, PIDTYPE_PID);
	exited = !task || (READ_ONCE(task->exit_state) && thread_group_empty(task));
	rcu_read_unlock();
	return exited;
}

/* This runs before the parent can learn of the exit, so kl_bound_empty() is never late. */
static void kl_process_check(struct kl_process *process)
{
	struct kl_bound *bound = process->bound;

	if (!kl_pid_exited(process->tgid) || xchg(&process->exited, true))
		return;
	llist_add(&process->queue, &bound->exited);
	/* A reader that finds the set empty must find all its processes in the exited list. */
	atomic_dec_return_release(&bound->alive);
	kl_bound_poke(bound);
}

static int kl_process_wake(struct wait_queue_entry *entry, unsigned int mode, int flags, void *key)
{
	kl_process_check(container_of(entry, struct kl_process, exit));
	return 0;
}

/* After this call the set is not empty, and the children of the process join the set. */
static void kl_process_enter(struct kl_process *process, struct kl_bound *bound, struct pid *tgid)
{
	unsigned long flags;

	process->bound = bound;
	process->tgid = get_pid(tgid);
	atomic_inc(&bound->alive);
	raw_spin_lock_irqsave(&kl_processes_lock, flags);
	hash_add_rcu(kl_processes, &process->hash, (unsigned long)tgid);
	raw_spin_unlock_irqrestore(&kl_processes_lock, flags);
}

/* After this call the process gets signals, and its exit is noticed. Needs the lock of its set. */
static void kl_process_link(struct kl_process *process)
{
	struct kl_bound *bound = process->bound;

	process->serial = ++bound->serial;
	list_add_tail_rcu(&process->list, &bound->processes);
	init_waitqueue_func_entry(&process->exit, kl_process_wake);
	add_wait_queue(&process->tgid->wait_pidfd, &process->exit);
	/* The process may have exited before the wait queue entry was added. */
	kl_process_check(process);
}

/* The reference has kept the pid from being reused, so no other process has matched this entry. */
static void kl_process_free(struct rcu_head *rcu)
{
	struct kl_process *process = container_of(rcu, struct kl_process, rcu);

	put_pid(process->tgid);
	kfree(process);
}

void kl_process_remove(struct kl_process *process)
{
	unsigned long flags;

	remove_wait_queue(&process->tgid->wait_pidfd, &process->exit);
	list_del_rcu(&process->list);
	raw_spin_lock_irqsave(&kl_processes_lock, flags);
	hash_del_rcu(&process->hash);
	raw_spin_unlock_irqrestore(&kl_processes_lock, flags);
	call_rcu(&process->rcu, kl_process_free);
}

static int kl_bound_add(struct kl_bound *bound, struct pid *tgid)
{
	struct kl_process *process = kzalloc(sizeof(*process), GFP_ATOMIC | __GFP_NOWARN);
	unsigned long flags;
	bool killed;

	if (!process)
		return -ENOMEM;
	spin_lock_irqsave(&bound->lock, flags);
	killed = bound->killed;
	if (!killed) {
		kl_process_enter(process, bound, tgid);
		kl_process_link(process);
	}
	spin_unlock_irqrestore(&bound->lock, flags);
	if (killed)
		kfree(process);
	return killed ? -ENOLCK : 0;
}

int kl_bound_add_process(struct kl_bound *bound, struct pid *tgid)
{
	struct kl_process *process;
	unsigned int sets = 0;
	bool already = false;
	int err = 0;

	rcu_read_lock();
	hash_for_each_possible_rcu(kl_processes, process, hash, (unsigned long)tgid) {
		sets += process->tgid == tgid;
		already |= process->tgid == tgid && process->bound == bound;
	}
	if (!already)
		err = sets < KL_SETS_PER_PROCESS ? kl_bound_add(bound, tgid) : -EMLINK;
	rcu_read_unlock();
	return err;
}

/* @pid is in the caller's namespace. Init and kernel threads are refused: they cannot be killed. */
int kl_bound_add_other(struct kl_bound *bound, pid_t pid)
{
	struct pid *tgid = find_get_pid(pid);
	struct task_struct *task;
	int err = -ESRCH;

	rcu_read_lock();
	task = pid_task(tgid, PIDTYPE_TGID);
	if (task && ((task->flags & PF_KTHREAD) || is_global_init(task)))
		err = -EINVAL;
	else if (task)
		err = kl_bound_add_process(bound, tgid);
	rcu_read_unlock();
	put_pid(tgid);
	return err;
}

static void kl_spares_refill(gfp_t gfp)
{
	struct kl_process *process;

	while (atomic_read(&kl_nr_spares) < KL_SPARES &&
	       (process = kzalloc(sizeof(*process), gfp | __GFP_NOWARN))) {
		llist_add(&process->queue, &kl_spares);
		atomic_inc(&kl_nr_spares);
	}
}

static struct kl_process *kl_spares_take(void)
{
	struct llist_node *node;
	unsigned long flags;

	raw_spin_lock_irqsave(&kl_processes_lock, flags);
	node = llist_del_first(&kl_spares);
	raw_spin_unlock_irqrestore(&kl_processes_lock, flags);
	if (!node)
		return NULL;
	atomic_dec(&kl_nr_spares);
	return llist_entry(node, struct kl_process, queue);
}

void kl_processes_settle(void)
{
	struct kl_process *process, *next;
	struct llist_node *unsettled;

	if (!IS_ENABLED(CONFIG_PREEMPT_RT))
		return;
	/* The lock also makes a caller wait for the children that another caller is settling. */
	spin_lock(&kl_settle_lock);
	unsettled = llist_reverse_order(llist_del_all(&kl_unsettled));
	rcu_read_lock();
	llist_for_each_entry_safe(process, next, unsettled, queue) {
		struct kl_bound *bound = process->bound;

		spin_lock_irq(&bound->lock);
		if (bound->killed)
			kill_pid(process->tgid, SIGKILL, 1);
		kl_process_link(process);
		spin_unlock_irq(&bound->lock);
	}
	rcu_read_unlock();
	kl_spares_refill(GFP_ATOMIC);
	spin_unlock(&kl_settle_lock);
}

/* A child that cannot be tracked must not run. */
static void kl_child_join(struct kl_bound *bound, struct task_struct *child)
{
	struct kl_process *process;

	if (!IS_ENABLED(CONFIG_PREEMPT_RT)) {
		if (kl_bound_add(bound, task_tgid(child)))
			kill_pid(task_tgid(child), SIGKILL, 1);
		return;
	}

	process = kl_bound_killed(bound) ? NULL : kl_spares_take();
	if (process) {
		kl_process_enter(process, bound, task_tgid(child));
		llist_add(&process->queue, &kl_unsettled);
	} else {
		/* The child has never run, and checks its pending signals before it does. */
		set_bit(SIGKILL - 1, child->pending.signal.sig);
	}
	kl_signallers_call(kl_processes_settle);
}

/* The parent is alive, so it stays bound and its sets stay allocated. */
static void kl_processes_fork(void *data, struct task_struct *parent, struct task_struct *child)
{
	struct pid *tgid = task_tgid(parent);
	struct kl_process *process;

	if (!thread_group_leader(child))
		return;
	rcu_read_lock();
	hash_for_each_possible_rcu(kl_processes, process, hash, (unsigned long)tgid)
		if (process->tgid == tgid)
			kl_child_join(process->bound, child);
	rcu_read_unlock();
}

/* The tracepoint is not exported. */
static void kl_find_fork_tracepoint(struct tracepoint *tracepoint, void *unused)
{
	if (!strcmp(tracepoint->name, "sched_process_fork"))
		kl_fork_tracepoint = tracepoint;
}

static void kl_spares_free(void)
{
	struct kl_process *process;

	while ((process = kl_spares_take()))
		kfree(process);
}

int kl_processes_init(void)
{
	int err;

	check_trace_callback_type_sched_process_fork(kl_processes_fork);
	for_each_kernel_tracepoint(kl_find_fork_tracepoint, NULL);
	if (!kl_fork_tracepoint) {
		pr_err("this kernel has no sched_process_fork tracepoint\n");
		return -ENODEV;
	}
	kl_spares_refill(GFP_KERNEL);
	err = tracepoint_probe_register(kl_fork_tracepoint, kl_processes_fork, NULL);
	if (err)
		kl_spares_free();
	return err;
}

/* Called after kl_signallers_exit(), so that nothing allocates spare entries any more. */
void kl_processes_exit(void)
{
	tracepoint_probe_unregister(kl_fork_tracepoint, kl_processes_fork, NULL);
	tracepoint_synchronize_unregister();
	kl_spares_free();
}
