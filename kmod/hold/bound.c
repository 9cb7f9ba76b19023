// SPDX-License-Identifier: GPL-2.0
/*
 * The set of processes that are bound to a hold.
 *
 * Parentage, sessions and inherited descriptors can all be shed, and cgroups
 * and PID namespaces need privileges or change what the program sees. So a
 * child joins its parent's sets at the sched_process_fork tracepoint, which runs
 * before the child does, and leaves when a pidfd would report its exit.
 *
 * A set has a hard-interrupt timer of its own, so that its signals do not wait
 * for softirqs, the node's lock or any process.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/hashtable.h>
#include <linux/module.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/tracepoint.h>
#include <trace/events/sched.h>

#include "bound.h"
#include "compat.h"

/* Each costs every fork of the process an allocation that cannot wait. */
#define KL_SETS_PER_PROCESS 32

struct kl_bound {
	struct list_head processes;
	struct hrtimer timer;
	struct work_struct work;
	bool (*changed)(void *priv);
	void *priv;
	u64 term_at;
	u64 kill_at;
	bool warned; /* since term_at last passed */
	bool killed;
	bool signalled;
};

struct kl_process {
	struct hlist_node hash;
	struct list_head list;
	struct kl_bound *bound;
	struct pid *tgid;
	struct wait_queue_entry exit;
	struct rcu_head rcu;
};

/* Guards all sets, and changes to kl_processes, which forks read under RCU. */
static DEFINE_SPINLOCK(kl_bound_lock);
static DEFINE_HASHTABLE(kl_processes, 10);
static struct workqueue_struct *kl_bound_wq;
static struct tracepoint *kl_fork_tracepoint;

void kl_bound_poke(struct kl_bound *bound)
{
	queue_work(kl_bound_wq, &bound->work);
}

static int kl_process_exit(struct wait_queue_entry *entry, unsigned int mode, int flags, void *key)
{
	kl_bound_poke(container_of(entry, struct kl_process, exit)->bound);
	return 0;
}

static bool kl_process_exited(const struct kl_process *process)
{
	struct task_struct *task;
	bool exited;

	rcu_read_lock();
	task = pid_task(process->tgid, PIDTYPE_PID);
	exited = !task || (READ_ONCE(task->exit_state) && thread_group_empty(task));
	rcu_read_unlock();
	return exited;
}

static int kl_bound_add(struct kl_bound *bound, struct pid *tgid)
{
	struct kl_process *process;
	unsigned long flags;
	int err = 0;

	process = kzalloc(sizeof(*process), GFP_ATOMIC | __GFP_NOWARN);
	if (!process)
		return -ENOMEM;
	process->bound = bound;
	init_waitqueue_func_entry(&process->exit, kl_process_exit);

	spin_lock_irqsave(&kl_bound_lock, flags);
	if (bound->killed) {
		err = -ENOLCK;
	} else {
		process->tgid = get_pid(tgid);
		add_wait_queue(&tgid->wait_pidfd, &process->exit);
		list_add_tail(&process->list, &bound->processes);
		hash_add_rcu(kl_processes, &process->hash, (unsigned long)tgid);
	}
	spin_unlock_irqrestore(&kl_bound_lock, flags);

	if (err)
		kfree(process);
	return err;
}

int kl_bound_add_process(struct kl_bound *bound, struct pid *tgid)
{
	struct kl_process *process;
	unsigned int sets = 0;
	bool already = false;

	rcu_read_lock();
	hash_for_each_possible_rcu(kl_processes, process, hash, (unsigned long)tgid) {
		sets += process->tgid == tgid;
		already |= process->tgid == tgid && process->bound == bound;
	}
	rcu_read_unlock();

	if (already)
		return 0;
	return sets < KL_SETS_PER_PROCESS ? kl_bound_add(bound, tgid) : -EMLINK;
}

/* By its ID in the caller's namespace. Neither init nor a kernel thread would die. */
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
	/* It may have exited before anything was listening. */
	kl_bound_poke(bound);
	return err;
}

/* The parent is alive, so it stays bound and its sets stay allocated. */
static void kl_bound_fork(void *data, struct task_struct *parent, struct task_struct *child)
{
	struct pid *tgid = task_tgid(parent);
	struct kl_process *process;

	if (!thread_group_leader(child))
		return;

	rcu_read_lock();
	hash_for_each_possible_rcu(kl_processes, process, hash, (unsigned long)tgid) {
		/* A child that cannot be followed must not run. */
		if (process->tgid == tgid && kl_bound_add(process->bound, task_tgid(child)))
			kill_pid(task_tgid(child), SIGKILL, 1);
	}
	rcu_read_unlock();
}

/* Under kl_bound_lock. */
static void kl_bound_send(struct kl_bound *bound, int sig, bool from_kernel)
{
	struct kl_process *process;

	list_for_each_entry(process, &bound->processes, list) {
		if (kl_process_exited(process))
			continue;
		if (from_kernel)
			WRITE_ONCE(bound->signalled, true);
		kill_pid(process->tgid, sig, from_kernel);
	}
}

/* In the kernel's name, and yet the tenure goes on. */
void kl_bound_stop(struct kl_bound *bound, int sig)
{
	spin_lock_irq(&kl_bound_lock);
	kl_bound_send(bound, sig, true);
	spin_unlock_irq(&kl_bound_lock);
}

/* With the permissions of the caller. */
void kl_bound_signal(struct kl_bound *bound, int sig)
{
	spin_lock_irq(&kl_bound_lock);
	kl_bound_send(bound, sig, false);
	spin_unlock_irq(&kl_bound_lock);
}

static void kl_bound_kill_locked(struct kl_bound *bound)
{
	WRITE_ONCE(bound->killed, true);
	kl_bound_send(bound, SIGKILL, true);
}

/* For good: later children are killed at birth. */
void kl_bound_kill(struct kl_bound *bound)
{
	unsigned long flags;

	spin_lock_irqsave(&kl_bound_lock, flags);
	kl_bound_kill_locked(bound);
	spin_unlock_irqrestore(&kl_bound_lock, flags);
}

static void kl_bound_restart_timer(struct kl_bound *bound)
{
	if (!bound->killed)
		hrtimer_start(&bound->timer, bound->warned ? bound->kill_at : bound->term_at,
			      HRTIMER_MODE_ABS);
}

static enum hrtimer_restart kl_bound_timer(struct hrtimer *timer)
{
	struct kl_bound *bound = container_of(timer, struct kl_bound, timer);
	unsigned long flags;
	u64 now;

	spin_lock_irqsave(&kl_bound_lock, flags);
	now = ktime_get_ns();
	if (now >= bound->kill_at) {
		kl_bound_kill_locked(bound);
		kl_bound_poke(bound);
	} else if (now >= bound->term_at && !bound->warned) {
		bound->warned = true;
		kl_bound_send(bound, SIGTERM, true);
	}
	kl_bound_restart_timer(bound);
	spin_unlock_irqrestore(&kl_bound_lock, flags);
	return HRTIMER_NORESTART;
}

/* SIGTERM at @term_at and SIGKILL at @kill_at, unless armed again by then. */
void kl_bound_arm(struct kl_bound *bound, u64 term_at, u64 kill_at)
{
	unsigned long flags;

	spin_lock_irqsave(&kl_bound_lock, flags);
	bound->term_at = term_at;
	bound->kill_at = kill_at;
	if (ktime_get_ns() < term_at)
		bound->warned = false;
	kl_bound_restart_timer(bound);
	spin_unlock_irqrestore(&kl_bound_lock, flags);
}

bool kl_bound_empty(struct kl_bound *bound)
{
	struct kl_process *process;
	unsigned long flags;
	bool empty = true;

	spin_lock_irqsave(&kl_bound_lock, flags);
	list_for_each_entry(process, &bound->processes, list) {
		empty = kl_process_exited(process);
		if (!empty)
			break;
	}
	spin_unlock_irqrestore(&kl_bound_lock, flags);
	return empty;
}

bool kl_bound_killed(const struct kl_bound *bound)
{
	return READ_ONCE(bound->killed);
}

bool kl_bound_signalled(const struct kl_bound *bound)
{
	return READ_ONCE(bound->signalled);
}

static void kl_bound_prune(struct kl_bound *bound)
{
	struct kl_process *process, *next;

	spin_lock_irq(&kl_bound_lock);
	list_for_each_entry_safe(process, next, &bound->processes, list) {
		if (!kl_process_exited(process))
			continue;
		remove_wait_queue(&process->tgid->wait_pidfd, &process->exit);
		list_del(&process->list);
		hash_del_rcu(&process->hash);
		/* The pid may be reused at once; a fork must not match this entry. */
		put_pid(xchg(&process->tgid, NULL));
		kfree_rcu(process, rcu);
	}
	spin_unlock_irq(&kl_bound_lock);
}

void kl_bound_free(struct kl_bound *bound)
{
	if (!bound)
		return;
	kfree(bound);
	module_put(THIS_MODULE);
}

static void kl_bound_work(struct work_struct *work)
{
	struct kl_bound *bound = container_of(work, struct kl_bound, work);

	kl_bound_prune(bound);
	if (!bound->changed(bound->priv))
		return;

	/* Silence all that could queue this work again, then unqueue it. */
	kl_bound_prune(bound);
	hrtimer_cancel(&bound->timer);
	cancel_work(&bound->work);
	kl_bound_free(bound);
}

struct kl_bound *kl_bound_alloc(void)
{
	struct kl_bound *bound = kzalloc(sizeof(*bound), GFP_KERNEL_ACCOUNT);

	if (!bound)
		return NULL;
	INIT_LIST_HEAD(&bound->processes);
	kl_hrtimer_setup(&bound->timer, kl_bound_timer, HRTIMER_MODE_ABS);
	INIT_WORK(&bound->work, kl_bound_work);
	/* A set can outlive the descriptor that made it. */
	__module_get(THIS_MODULE);
	return bound;
}

void kl_bound_attach(struct kl_bound *bound, bool (*changed)(void *priv), void *priv)
{
	bound->changed = changed;
	bound->priv = priv;
}

static void kl_find_fork(struct tracepoint *tracepoint, void *unused)
{
	if (!strcmp(tracepoint->name, "sched_process_fork"))
		kl_fork_tracepoint = tracepoint;
}

int kl_bound_init(void)
{
	int err;

	check_trace_callback_type_sched_process_fork(kl_bound_fork);
	for_each_kernel_tracepoint(kl_find_fork, NULL);
	if (!kl_fork_tracepoint) {
		pr_err("this kernel has no sched_process_fork tracepoint\n");
		return -ENODEV;
	}

	kl_bound_wq = alloc_workqueue("klease_bound", WQ_HIGHPRI, 0);
	if (!kl_bound_wq)
		return -ENOMEM;
	err = tracepoint_probe_register(kl_fork_tracepoint, kl_bound_fork, NULL);
	if (err)
		destroy_workqueue(kl_bound_wq);
	return err;
}

void kl_bound_exit(void)
{
	tracepoint_probe_unregister(kl_fork_tracepoint, kl_bound_fork, NULL);
	tracepoint_synchronize_unregister();
	destroy_workqueue(kl_bound_wq);
}
