// SPDX-License-Identifier: GPL-2.0
/*
 * The set of processes that are bound to a hold.
 *
 * Parentage, sessions and inherited descriptors can all be shed, and cgroups
 * and PID namespaces need privileges or change what the program sees. So a
 * child joins its parent's sets at the sched_process_fork tracepoint, which runs
 * before the child does, and leaves when a pidfd would report its exit.
 *
 * A set has a hard-interrupt timer and a signaller of its own, so that its signals do not
 * wait for softirqs, the node's lock or any process. A set can be of any size, so nothing
 * here walks one under a lock.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/hashtable.h>
#include <linux/llist.h>
#include <linux/module.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/tracepoint.h>
#include <trace/events/sched.h>

#include "bound.h"
#include "compat.h"
#include "probe.h"
#include "signaller.h"

#ifndef CONFIG_TRACEPOINTS
#error "klease needs CONFIG_TRACEPOINTS, which CONFIG_FTRACE with any tracer selects"
#endif

/* Each costs every fork of the process an allocation that cannot wait. */
#define KL_SETS_PER_PROCESS 32

struct kl_bound {
	spinlock_t lock; /* for what follows, up to the gap; taken with interrupts off */
	struct list_head processes; /* oldest first; also read under RCU */
	u64 serial; /* of the newest */
	u64 term_at;
	u64 kill_at;
	/* The signal that is going round: to whom next, if anyone, and to whom last. */
	int sig;
	struct kl_process *next;
	u64 last;
	bool warned; /* since term_at last passed */
	bool killed;
	bool signalled;

	atomic_t alive;
	struct llist_head exited; /* and not yet taken out of the set */
	struct hrtimer timer;
	struct kl_signaller signaller;
	struct work_struct work;
	bool (*changed)(void *priv); /* NULL once it has let go of the set */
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
		struct llist_node exited_list;
		struct rcu_head rcu;
	};
};

/* Forks read the table under RCU. The lock nests in that of a set. */
static DEFINE_HASHTABLE(kl_processes, 12);
static DEFINE_SPINLOCK(kl_processes_lock);
static struct workqueue_struct *kl_bound_wq;
static struct tracepoint *kl_fork_tracepoint;

void kl_bound_poke(struct kl_bound *bound)
{
	queue_work(kl_bound_wq, &bound->work);
}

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
	llist_add(&process->exited_list, &bound->exited);
	/* Whoever finds the set empty finds all of it in that list. */
	atomic_dec_return_release(&bound->alive);
	kl_bound_poke(bound);
}

static int kl_process_wake(struct wait_queue_entry *entry, unsigned int mode, int flags, void *key)
{
	kl_process_check(container_of(entry, struct kl_process, exit));
	return 0;
}

/* Under RCU. */
static int kl_bound_add(struct kl_bound *bound, struct pid *tgid)
{
	struct kl_process *process;
	unsigned long flags;

	process = kzalloc(sizeof(*process), GFP_ATOMIC | __GFP_NOWARN);
	if (!process)
		return -ENOMEM;
	process->bound = bound;
	init_waitqueue_func_entry(&process->exit, kl_process_wake);

	spin_lock_irqsave(&bound->lock, flags);
	if (bound->killed) {
		spin_unlock_irqrestore(&bound->lock, flags);
		kfree(process);
		return -ENOLCK;
	}
	process->tgid = get_pid(tgid);
	process->serial = ++bound->serial;
	atomic_inc(&bound->alive);
	list_add_tail_rcu(&process->list, &bound->processes);
	spin_lock(&kl_processes_lock);
	hash_add_rcu(kl_processes, &process->hash, (unsigned long)tgid);
	spin_unlock(&kl_processes_lock);
	add_wait_queue(&tgid->wait_pidfd, &process->exit);
	spin_unlock_irqrestore(&bound->lock, flags);

	/* It may have exited before anything was listening. */
	kl_process_check(process);
	return 0;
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
	return err;
}

/* Under RCU. The parent is alive, so it stays bound and its sets stay allocated. */
static void kl_bound_inherit(struct pid *parent, struct pid *child)
{
	struct kl_process *process;

	hash_for_each_possible_rcu(kl_processes, process, hash, (unsigned long)parent) {
		/* A child that cannot be followed must not run. */
		if (process->tgid == parent && kl_bound_add(process->bound, child))
			kill_pid(child, SIGKILL, 1);
	}
}

static void kl_bound_fork(void *data, struct task_struct *parent, struct task_struct *child)
{
	bool atomic;

	if (!thread_group_leader(child))
		return;
	atomic = kl_probe_enter();
	kl_bound_inherit(task_tgid(parent), task_tgid(child));
	kl_probe_leave(atomic);
}

/*
 * With the permissions of the caller, and so in its context, but under no lock. The caller
 * has been in an RCU read-side section since it last knew that the set was in use.
 */
void kl_bound_signal(struct kl_bound *bound, int sig)
{
	struct kl_process *process;
	u64 last;

	spin_lock_irq(&bound->lock);
	last = bound->serial;
	spin_unlock_irq(&bound->lock);

	list_for_each_entry_rcu(process, &bound->processes, list) {
		if (process->serial > last)
			break;
		if (!READ_ONCE(process->exited))
			kill_pid(process->tgid, sig, 0);
	}
}

/* The next five run under the lock of the set. */
static void kl_bound_step(struct kl_bound *bound)
{
	if (list_is_last(&bound->next->list, &bound->processes))
		bound->next = NULL;
	else
		bound->next = list_next_entry(bound->next, list);
	if (bound->next && bound->next->serial > bound->last)
		bound->next = NULL;
}

/* A warning spares what its handlers start. SIGKILL goes on until it catches up. */
static void kl_bound_send(struct kl_bound *bound, int sig)
{
	if (kl_bound_empty(bound) || (bound->next && bound->sig == SIGKILL))
		return;
	WRITE_ONCE(bound->signalled, true);
	if (!bound->next || bound->sig != sig)
		bound->next = list_first_entry(&bound->processes, struct kl_process, list);
	bound->sig = sig;
	bound->last = sig == SIGKILL ? U64_MAX : bound->serial;
	kl_signaller_ask(&bound->signaller);
}

static void kl_bound_kill_locked(struct kl_bound *bound)
{
	if (bound->killed)
		return;
	WRITE_ONCE(bound->killed, true);
	kl_bound_send(bound, SIGKILL);
}

static void kl_bound_restart_timer(struct kl_bound *bound)
{
	if (!bound->killed)
		hrtimer_start(&bound->timer, bound->warned ? bound->kill_at : bound->term_at,
			      HRTIMER_MODE_ABS_HARD);
}

/* The timer may have run beside a renewal, so this goes by the clock. */
static void kl_bound_check_time(struct kl_bound *bound)
{
	u64 now = ktime_get_ns();

	if (now >= bound->kill_at) {
		kl_bound_kill_locked(bound);
		kl_bound_poke(bound);
	} else if (now >= bound->term_at && !bound->warned) {
		bound->warned = true;
		kl_bound_send(bound, SIGTERM);
		kl_bound_restart_timer(bound);
	}
}

static void kl_bound_turn(struct kl_signaller *signaller)
{
	struct kl_bound *bound = container_of(signaller, struct kl_bound, signaller);
	unsigned long flags;

	spin_lock_irqsave(&bound->lock, flags);
	if (!bound->killed)
		kl_bound_check_time(bound);
	if (bound->next) {
		if (!READ_ONCE(bound->next->exited))
			kill_pid(bound->next->tgid, bound->sig, 1);
		kl_bound_step(bound);
	}
	if (bound->next)
		kl_signaller_ask(signaller);
	spin_unlock_irqrestore(&bound->lock, flags);
}

static enum hrtimer_restart kl_bound_timer(struct hrtimer *timer)
{
	kl_signaller_ask(&container_of(timer, struct kl_bound, timer)->signaller);
	return HRTIMER_NORESTART;
}

/* In the kernel's name, and yet the tenure goes on. */
void kl_bound_stop(struct kl_bound *bound, int sig)
{
	unsigned long flags;

	spin_lock_irqsave(&bound->lock, flags);
	kl_bound_send(bound, sig);
	spin_unlock_irqrestore(&bound->lock, flags);
}

/* For good: later children are killed at birth. */
void kl_bound_kill(struct kl_bound *bound)
{
	unsigned long flags;

	spin_lock_irqsave(&bound->lock, flags);
	kl_bound_kill_locked(bound);
	spin_unlock_irqrestore(&bound->lock, flags);
}

/* SIGTERM at @term_at and SIGKILL at @kill_at, unless armed again by then. */
void kl_bound_arm(struct kl_bound *bound, u64 term_at, u64 kill_at)
{
	unsigned long flags;

	spin_lock_irqsave(&bound->lock, flags);
	bound->term_at = term_at;
	bound->kill_at = kill_at;
	if (ktime_get_ns() < term_at)
		bound->warned = false;
	kl_bound_restart_timer(bound);
	spin_unlock_irqrestore(&bound->lock, flags);
}

bool kl_bound_empty(struct kl_bound *bound)
{
	return !atomic_read_acquire(&bound->alive);
}

bool kl_bound_killed(const struct kl_bound *bound)
{
	return READ_ONCE(bound->killed);
}

bool kl_bound_signalled(const struct kl_bound *bound)
{
	return READ_ONCE(bound->signalled);
}

/* Until now the pid could not be reused, so no fork has matched this entry. */
static void kl_process_free(struct rcu_head *rcu)
{
	struct kl_process *process = container_of(rcu, struct kl_process, rcu);

	put_pid(process->tgid);
	kfree(process);
}

static void kl_bound_prune(struct kl_bound *bound)
{
	struct llist_node *exited = llist_del_all(&bound->exited);
	struct kl_process *process, *next;

	llist_for_each_entry_safe(process, next, exited, exited_list) {
		spin_lock_irq(&bound->lock);
		remove_wait_queue(&process->tgid->wait_pidfd, &process->exit);
		if (bound->next == process)
			kl_bound_step(bound);
		list_del_rcu(&process->list);
		spin_lock(&kl_processes_lock);
		hash_del_rcu(&process->hash);
		spin_unlock(&kl_processes_lock);
		spin_unlock_irq(&bound->lock);
		call_rcu(&process->rcu, kl_process_free);
		cond_resched();
	}
}

void kl_bound_free(struct kl_bound *bound)
{
	if (!bound)
		return;
	kfree_rcu(bound, rcu);
	module_put(THIS_MODULE);
}

static void kl_bound_work(struct work_struct *work)
{
	struct kl_bound *bound = container_of(work, struct kl_bound, work);

	kl_bound_prune(bound);
	if (bound->changed && !bound->changed(bound->priv))
		return;
	bound->changed = NULL;

	/* Silence all that could queue this work again. If it is queued, that run is the last. */
	kl_bound_kill(bound);
	kl_bound_prune(bound);
	hrtimer_cancel(&bound->timer);
	kl_signaller_cancel(&bound->signaller);
	if (!work_pending(work))
		kl_bound_free(bound);
}

struct kl_bound *kl_bound_alloc(void)
{
	struct kl_bound *bound = kzalloc(sizeof(*bound), GFP_KERNEL_ACCOUNT);

	if (!bound)
		return NULL;
	spin_lock_init(&bound->lock);
	INIT_LIST_HEAD(&bound->processes);
	init_llist_head(&bound->exited);
	kl_hrtimer_setup(&bound->timer, kl_bound_timer, HRTIMER_MODE_ABS_HARD);
	kl_signaller_init(&bound->signaller, kl_bound_turn);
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

int kl_bound_init(void)
{
	int err;

	check_trace_callback_type_sched_process_fork(kl_bound_fork);
	kl_fork_tracepoint = kl_tracepoint_find("sched_process_fork");
	if (!kl_fork_tracepoint)
		return -ENODEV;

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
	rcu_barrier();
}
