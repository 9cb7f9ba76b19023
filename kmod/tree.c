// SPDX-License-Identifier: GPL-2.0
/*
 * The processes bound to a lease.
 *
 * Parentage, sessions and inherited descriptors can all be shed, and cgroups
 * and PID namespaces need privileges or change what the program sees. So
 * membership is passed on at the sched_process_fork tracepoint, which runs
 * before the child does, and ends when a pidfd would report the exit.
 *
 * A tree has a hard-interrupt timer of its own, so that its signals do not wait
 * for softirqs, the node's lock or any process.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/hashtable.h>
#include <linux/module.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/tracepoint.h>
#include <trace/events/sched.h>

#include "compat.h"
#include "tree.h"

/* Each costs every fork of the process an allocation that cannot wait. */
#define KL_TREES_PER_PROCESS 32

struct kl_tree {
	struct list_head members;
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
	struct kl_tree *tree;
	struct pid *tgid;
	struct wait_queue_entry exit;
	struct rcu_head rcu;
};

/* Guards all trees, and changes to the table, which forks read under RCU. */
static DEFINE_SPINLOCK(kl_tree_lock);
static DEFINE_HASHTABLE(kl_processes, 10);
static struct workqueue_struct *kl_tree_wq;
static struct tracepoint *kl_fork_tracepoint;

void kl_tree_poke(struct kl_tree *tree)
{
	queue_work(kl_tree_wq, &tree->work);
}

static int kl_process_exit(struct wait_queue_entry *entry, unsigned int mode, int flags, void *key)
{
	kl_tree_poke(container_of(entry, struct kl_process, exit)->tree);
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

static int kl_tree_add(struct kl_tree *tree, struct pid *tgid)
{
	struct kl_process *process;
	unsigned long flags;
	int err = 0;

	process = kzalloc(sizeof(*process), GFP_ATOMIC | __GFP_NOWARN);
	if (!process)
		return -ENOMEM;
	process->tree = tree;
	init_waitqueue_func_entry(&process->exit, kl_process_exit);

	spin_lock_irqsave(&kl_tree_lock, flags);
	if (tree->killed) {
		err = -ENOLCK;
	} else {
		process->tgid = get_pid(tgid);
		add_wait_queue(&tgid->wait_pidfd, &process->exit);
		list_add_tail(&process->list, &tree->members);
		hash_add_rcu(kl_processes, &process->hash, (unsigned long)tgid);
	}
	spin_unlock_irqrestore(&kl_tree_lock, flags);

	if (err)
		kfree(process);
	return err;
}

int kl_tree_add_process(struct kl_tree *tree, struct pid *tgid)
{
	struct kl_process *process;
	unsigned int trees = 0;
	bool member = false;

	rcu_read_lock();
	hash_for_each_possible_rcu(kl_processes, process, hash, (unsigned long)tgid) {
		trees += process->tgid == tgid;
		member |= process->tgid == tgid && process->tree == tree;
	}
	rcu_read_unlock();

	if (member)
		return 0;
	return trees < KL_TREES_PER_PROCESS ? kl_tree_add(tree, tgid) : -EMLINK;
}

/* By its ID in the caller's namespace. Neither init nor a kernel thread would die. */
int kl_tree_add_other(struct kl_tree *tree, pid_t pid)
{
	struct pid *tgid = find_get_pid(pid);
	struct task_struct *task;
	int err = -ESRCH;

	rcu_read_lock();
	task = pid_task(tgid, PIDTYPE_TGID);
	if (task && ((task->flags & PF_KTHREAD) || is_global_init(task)))
		err = -EINVAL;
	else if (task)
		err = kl_tree_add_process(tree, tgid);
	rcu_read_unlock();
	put_pid(tgid);
	/* It may have exited before anything was listening. */
	kl_tree_poke(tree);
	return err;
}

/* The parent is alive, so it stays a member and its trees stay allocated. */
static void kl_tree_fork(void *data, struct task_struct *parent, struct task_struct *child)
{
	struct pid *tgid = task_tgid(parent);
	struct kl_process *process;

	if (!thread_group_leader(child))
		return;

	rcu_read_lock();
	hash_for_each_possible_rcu(kl_processes, process, hash, (unsigned long)tgid) {
		/* A child that cannot be followed must not run. */
		if (process->tgid == tgid && kl_tree_add(process->tree, task_tgid(child)))
			kill_pid(task_tgid(child), SIGKILL, 1);
	}
	rcu_read_unlock();
}

/* Under kl_tree_lock. */
static void kl_tree_send(struct kl_tree *tree, int sig, bool from_kernel)
{
	struct kl_process *process;

	list_for_each_entry(process, &tree->members, list) {
		if (kl_process_exited(process))
			continue;
		if (from_kernel)
			WRITE_ONCE(tree->signalled, true);
		kill_pid(process->tgid, sig, from_kernel);
	}
}

/* In the kernel's name, and yet the tenure goes on. */
void kl_tree_stop(struct kl_tree *tree, int sig)
{
	spin_lock_irq(&kl_tree_lock);
	kl_tree_send(tree, sig, true);
	spin_unlock_irq(&kl_tree_lock);
}

/* With the permissions of the caller. */
void kl_tree_signal(struct kl_tree *tree, int sig)
{
	spin_lock_irq(&kl_tree_lock);
	kl_tree_send(tree, sig, false);
	spin_unlock_irq(&kl_tree_lock);
}

static void kl_tree_kill_locked(struct kl_tree *tree)
{
	WRITE_ONCE(tree->killed, true);
	kl_tree_send(tree, SIGKILL, true);
}

/* For good: later children are killed at birth. */
void kl_tree_kill(struct kl_tree *tree)
{
	unsigned long flags;

	spin_lock_irqsave(&kl_tree_lock, flags);
	kl_tree_kill_locked(tree);
	spin_unlock_irqrestore(&kl_tree_lock, flags);
}

static void kl_tree_restart_timer(struct kl_tree *tree)
{
	if (!tree->killed)
		hrtimer_start(&tree->timer, tree->warned ? tree->kill_at : tree->term_at,
			      HRTIMER_MODE_ABS);
}

static enum hrtimer_restart kl_tree_timer(struct hrtimer *timer)
{
	struct kl_tree *tree = container_of(timer, struct kl_tree, timer);
	unsigned long flags;
	u64 now;

	spin_lock_irqsave(&kl_tree_lock, flags);
	now = ktime_get_ns();
	if (now >= tree->kill_at) {
		kl_tree_kill_locked(tree);
		kl_tree_poke(tree);
	} else if (now >= tree->term_at && !tree->warned) {
		tree->warned = true;
		kl_tree_send(tree, SIGTERM, true);
	}
	kl_tree_restart_timer(tree);
	spin_unlock_irqrestore(&kl_tree_lock, flags);
	return HRTIMER_NORESTART;
}

/* SIGTERM at @term_at and SIGKILL at @kill_at, unless armed again by then. */
void kl_tree_arm(struct kl_tree *tree, u64 term_at, u64 kill_at)
{
	unsigned long flags;

	spin_lock_irqsave(&kl_tree_lock, flags);
	tree->term_at = term_at;
	tree->kill_at = kill_at;
	if (ktime_get_ns() < term_at)
		tree->warned = false;
	kl_tree_restart_timer(tree);
	spin_unlock_irqrestore(&kl_tree_lock, flags);
}

bool kl_tree_empty(struct kl_tree *tree)
{
	struct kl_process *process;
	unsigned long flags;
	bool empty = true;

	spin_lock_irqsave(&kl_tree_lock, flags);
	list_for_each_entry(process, &tree->members, list) {
		empty = kl_process_exited(process);
		if (!empty)
			break;
	}
	spin_unlock_irqrestore(&kl_tree_lock, flags);
	return empty;
}

bool kl_tree_killed(const struct kl_tree *tree)
{
	return READ_ONCE(tree->killed);
}

bool kl_tree_signalled(const struct kl_tree *tree)
{
	return READ_ONCE(tree->signalled);
}

static void kl_tree_prune(struct kl_tree *tree)
{
	struct kl_process *process, *next;

	spin_lock_irq(&kl_tree_lock);
	list_for_each_entry_safe(process, next, &tree->members, list) {
		if (!kl_process_exited(process))
			continue;
		remove_wait_queue(&process->tgid->wait_pidfd, &process->exit);
		list_del(&process->list);
		hash_del_rcu(&process->hash);
		/* The pid may be reused at once; a fork must not match this entry. */
		put_pid(xchg(&process->tgid, NULL));
		kfree_rcu(process, rcu);
	}
	spin_unlock_irq(&kl_tree_lock);
}

void kl_tree_free(struct kl_tree *tree)
{
	if (!tree)
		return;
	kfree(tree);
	module_put(THIS_MODULE);
}

static void kl_tree_work(struct work_struct *work)
{
	struct kl_tree *tree = container_of(work, struct kl_tree, work);

	kl_tree_prune(tree);
	if (!tree->changed(tree->priv))
		return;

	/* Silence all that could queue this work again, then unqueue it. */
	kl_tree_prune(tree);
	hrtimer_cancel(&tree->timer);
	cancel_work(&tree->work);
	kl_tree_free(tree);
}

struct kl_tree *kl_tree_alloc(void)
{
	struct kl_tree *tree = kzalloc(sizeof(*tree), GFP_KERNEL_ACCOUNT);

	if (!tree)
		return NULL;
	INIT_LIST_HEAD(&tree->members);
	kl_hrtimer_setup(&tree->timer, kl_tree_timer, HRTIMER_MODE_ABS);
	INIT_WORK(&tree->work, kl_tree_work);
	/* A tree can outlive the descriptor that made it. */
	__module_get(THIS_MODULE);
	return tree;
}

void kl_tree_attach(struct kl_tree *tree, bool (*changed)(void *priv), void *priv)
{
	tree->changed = changed;
	tree->priv = priv;
}

static void kl_find_fork(struct tracepoint *tracepoint, void *unused)
{
	if (!strcmp(tracepoint->name, "sched_process_fork"))
		kl_fork_tracepoint = tracepoint;
}

int kl_trees_init(void)
{
	int err;

	check_trace_callback_type_sched_process_fork(kl_tree_fork);
	for_each_kernel_tracepoint(kl_find_fork, NULL);
	if (!kl_fork_tracepoint) {
		pr_err("this kernel has no sched_process_fork tracepoint\n");
		return -ENODEV;
	}

	kl_tree_wq = alloc_workqueue("klease_tree", WQ_HIGHPRI, 0);
	if (!kl_tree_wq)
		return -ENOMEM;
	err = tracepoint_probe_register(kl_fork_tracepoint, kl_tree_fork, NULL);
	if (err)
		destroy_workqueue(kl_tree_wq);
	return err;
}

void kl_trees_exit(void)
{
	tracepoint_probe_unregister(kl_fork_tracepoint, kl_tree_fork, NULL);
	tracepoint_synchronize_unregister();
	destroy_workqueue(kl_tree_wq);
}
