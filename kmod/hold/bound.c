// SPDX-License-Identifier: GPL-2.0
/*
 * This file signals the set of processes that are bound to a hold.
 *
 * Each set has its own alarms and signaller, so that its signals do not wait for softirqs, the
 * node's lock, any process or any one CPU. A set can be of any size, so no code here walks a set
 * while holding a lock.
 */
#include <linux/module.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "process.h"

static struct workqueue_struct *kl_bound_wq;

void kl_bound_poke(struct kl_bound *bound)
{
	queue_work(kl_bound_wq, &bound->work);
}

/*
 * Send @sig with the permissions of the caller, and therefore in the caller's context, but with no
 * lock held. The caller must have stayed in an RCU read-side section since it last knew that the
 * set was in use.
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

/* The next four functions run under the lock of the set. */
static void kl_bound_step(struct kl_bound *bound)
{
	if (list_is_last(&bound->next->list, &bound->processes))
		bound->next = NULL;
	else
		bound->next = list_next_entry(bound->next, list);
	if (bound->next && bound->next->serial > bound->last)
		bound->next = NULL;
}

/*
 * A warning signal skips processes that are forked later, such as by its handlers. SIGKILL
 * continues until it has reached every process.
 */
static void kl_bound_send(struct kl_bound *bound, int sig)
{
	if (!atomic_read(&bound->alive) || list_empty(&bound->processes) ||
	    (bound->next && bound->sig == SIGKILL))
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

/* An alarm may have raced with a renewal, so check the clock instead of trusting the alarm. */
static void kl_bound_check_time(struct kl_bound *bound)
{
	u64 now = ktime_get_ns();

	if (now >= bound->kill_at) {
		kl_bound_kill_locked(bound);
		kl_bound_poke(bound);
	} else if (now >= bound->term_at && !bound->warned) {
		bound->warned = true;
		kl_bound_send(bound, SIGTERM);
	}
}

static void kl_bound_turn(struct kl_signaller *signaller)
{
	struct kl_bound *bound = container_of(signaller, struct kl_bound, signaller);
	unsigned long flags;

	kl_processes_settle();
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

static void kl_bound_term_alarm(struct kl_alarm *alarm)
{
	kl_signaller_ask(&container_of(alarm, struct kl_bound, term_alarm)->signaller);
}

static void kl_bound_kill_alarm(struct kl_alarm *alarm)
{
	kl_signaller_ask(&container_of(alarm, struct kl_bound, kill_alarm)->signaller);
}

/* Send @sig with the kernel's privileges. The tenure continues. */
void kl_bound_stop(struct kl_bound *bound, int sig)
{
	unsigned long flags;

	spin_lock_irqsave(&bound->lock, flags);
	kl_bound_send(bound, sig);
	spin_unlock_irqrestore(&bound->lock, flags);
}

/* Kill the set permanently. Children that are forked later are killed before they run. */
void kl_bound_kill(struct kl_bound *bound)
{
	unsigned long flags;

	spin_lock_irqsave(&bound->lock, flags);
	kl_bound_kill_locked(bound);
	spin_unlock_irqrestore(&bound->lock, flags);
}

/*
 * Schedule SIGTERM for @term_at and SIGKILL for @kill_at, replacing any earlier times. Called under
 * the node's lock.
 */
void kl_bound_arm(struct kl_bound *bound, u64 term_at, u64 kill_at)
{
	unsigned long flags;

	spin_lock_irqsave(&bound->lock, flags);
	bound->term_at = term_at;
	bound->kill_at = kill_at;
	if (ktime_get_ns() < term_at)
		bound->warned = false;
	spin_unlock_irqrestore(&bound->lock, flags);
	kl_alarm_set(&bound->term_alarm, term_at);
	kl_alarm_set(&bound->kill_alarm, kill_at);
}

bool kl_bound_empty(struct kl_bound *bound)
{
	kl_processes_settle();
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

static void kl_bound_prune(struct kl_bound *bound)
{
	struct llist_node *exited = llist_del_all(&bound->exited);
	struct kl_process *process, *next;

	llist_for_each_entry_safe(process, next, exited, queue) {
		spin_lock_irq(&bound->lock);
		if (bound->next == process)
			kl_bound_step(bound);
		kl_process_remove(process);
		spin_unlock_irq(&bound->lock);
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

	/*
	 * Stop everything that could queue this work again. If it is queued, that run frees the
	 * set.
	 */
	kl_bound_kill(bound);
	kl_bound_prune(bound);
	kl_alarm_cancel(&bound->term_alarm);
	kl_alarm_cancel(&bound->kill_alarm);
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
	kl_alarm_init(&bound->term_alarm, kl_bound_term_alarm);
	kl_alarm_init(&bound->kill_alarm, kl_bound_kill_alarm);
	kl_signaller_init(&bound->signaller, kl_bound_turn);
	INIT_WORK(&bound->work, kl_bound_work);
	/* A set can outlive the descriptor that created it. */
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

	kl_bound_wq = alloc_workqueue("klease_bound", WQ_HIGHPRI, 0);
	if (!kl_bound_wq)
		return -ENOMEM;
	err = kl_processes_init();
	if (err)
		destroy_workqueue(kl_bound_wq);
	return err;
}

void kl_bound_exit(void)
{
	destroy_workqueue(kl_bound_wq);
	kl_processes_exit();
	rcu_barrier();
}
