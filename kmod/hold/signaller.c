// SPDX-License-Identifier: GPL-2.0
/*
 * A kill must wait for no process and no softirq, so it is sent from a hard interrupt. But
 * a user can have any number of processes to be killed at one moment. So signals go in
 * slices of bounded length, with rests between them in which renewals run.
 *
 * Each user has a lane with slices of its own, in which that user's signallers take turns.
 * Root shares its lane with nobody; other users may, by a hash of their ID.
 *
 * Under PREEMPT_RT, sending a signal takes a sleeping lock. There the slices run in a
 * thread of the highest real-time priority, which no bound process can keep waiting.
 */
#include <linux/cred.h>
#include <linux/delay.h>
#include <linux/kthread.h>
#include <uapi/linux/sched/types.h>

#include "compat.h"
#include "signaller.h"

#define KL_LANES 64
#define KL_SLICE (250 * NSEC_PER_USEC)
/* A slice seems to take longer if a hypervisor has taken the CPU away. */
#define KL_REST_MAX NSEC_PER_MSEC

/* Elsewhere every timer is hard, and lockdep forbids a spinlock_t in one that says so. */
#define KL_HARD (IS_ENABLED(CONFIG_PREEMPT_RT) ? HRTIMER_MODE_HARD : 0)

struct kl_lane {
	spinlock_t turn_lock; /* held during a turn */
	raw_spinlock_t lock; /* the next two; innermost */
	struct list_head signallers;
	bool busy; /* a slice is running or will be, or the lane is resting */
	struct hrtimer timer;
	struct kthread_work work;
};

static struct kl_lane kl_lanes[KL_LANES];
static atomic_t kl_busy_lanes;
static struct kthread_worker kl_worker;
static struct task_struct *kl_thread;

/* False if nobody wanted one. If @first, that makes the lane idle. */
static bool kl_lane_give_turn(struct kl_lane *lane, bool first)
{
	struct kl_signaller *signaller;
	unsigned long flags, inner;

	spin_lock_irqsave(&lane->turn_lock, flags);
	raw_spin_lock_irqsave(&lane->lock, inner);
	signaller = list_first_entry_or_null(&lane->signallers, struct kl_signaller, list);
	if (signaller) {
		list_del_init(&signaller->list);
	} else if (first) {
		WRITE_ONCE(lane->busy, false);
		atomic_dec(&kl_busy_lanes);
	}
	raw_spin_unlock_irqrestore(&lane->lock, inner);

	if (signaller)
		signaller->turn(signaller);
	spin_unlock_irqrestore(&lane->turn_lock, flags);
	return signaller;
}

/* The rest is such that all busy lanes together take about half of a CPU. */
static void kl_lane_slice(struct kl_lane *lane)
{
	/* Without high-resolution timers, a rest lasts until the next tick. */
	u64 length = max_t(u64, KL_SLICE, hrtimer_resolution / 2);
	u64 start = ktime_get_ns(), spent, rest;

	if (!kl_lane_give_turn(lane, true))
		return;
	do
		spent = ktime_get_ns() - start;
	while (spent < length && kl_lane_give_turn(lane, false));

	rest = min_t(u64, spent, KL_REST_MAX) * (2 * atomic_read(&kl_busy_lanes) - 1);
	hrtimer_start(&lane->timer, rest, HRTIMER_MODE_REL_PINNED | KL_HARD);
}

static void kl_lane_work(struct kthread_work *work)
{
	kl_lane_slice(container_of(work, struct kl_lane, work));
}

static enum hrtimer_restart kl_lane_timer(struct hrtimer *timer)
{
	struct kl_lane *lane = container_of(timer, struct kl_lane, timer);

	if (IS_ENABLED(CONFIG_PREEMPT_RT))
		kthread_queue_work(&kl_worker, &lane->work);
	else
		kl_lane_slice(lane);
	return HRTIMER_NORESTART;
}

void kl_signaller_init(struct kl_signaller *signaller, void (*turn)(struct kl_signaller *))
{
	uid_t uid = __kuid_val(current_euid());

	INIT_LIST_HEAD(&signaller->list);
	signaller->lane = &kl_lanes[uid ? 1 + uid % (KL_LANES - 1) : 0];
	signaller->turn = turn;
}

void kl_signaller_ask(struct kl_signaller *signaller)
{
	struct kl_lane *lane = signaller->lane;
	unsigned long flags;

	raw_spin_lock_irqsave(&lane->lock, flags);
	if (list_empty(&signaller->list))
		list_add_tail(&signaller->list, &lane->signallers);
	if (!lane->busy) {
		WRITE_ONCE(lane->busy, true);
		atomic_inc(&kl_busy_lanes);
		/* Long past: if the caller is a timer, this one runs in the same interrupt. */
		hrtimer_start(&lane->timer, 0, HRTIMER_MODE_ABS_PINNED | KL_HARD);
	}
	raw_spin_unlock_irqrestore(&lane->lock, flags);
}

void kl_signaller_cancel(struct kl_signaller *signaller)
{
	struct kl_lane *lane = signaller->lane;
	unsigned long flags, inner;

	spin_lock_irqsave(&lane->turn_lock, flags);
	raw_spin_lock_irqsave(&lane->lock, inner);
	list_del_init(&signaller->list);
	raw_spin_unlock_irqrestore(&lane->lock, inner);
	spin_unlock_irqrestore(&lane->turn_lock, flags);
}

void kl_signallers_drain(void)
{
	while (atomic_read(&kl_busy_lanes))
		usleep_range(1000, 2000);
}

static int kl_signallers_start_thread(void)
{
	const struct sched_attr attr = {
		.size = sizeof(attr),
		.sched_policy = SCHED_FIFO,
		.sched_priority = MAX_RT_PRIO - 1,
	};
	int err;

	kthread_init_worker(&kl_worker);
	kl_thread = kthread_run(kthread_worker_fn, &kl_worker, "klease_signal");
	if (IS_ERR(kl_thread))
		return PTR_ERR(kl_thread);
	err = sched_setattr_nocheck(kl_thread, &attr);
	if (err)
		kthread_stop(kl_thread);
	return err;
}

int kl_signallers_init(void)
{
	struct kl_lane *lane;

	for (lane = kl_lanes; lane < kl_lanes + KL_LANES; lane++) {
		spin_lock_init(&lane->turn_lock);
		raw_spin_lock_init(&lane->lock);
		INIT_LIST_HEAD(&lane->signallers);
		kl_hrtimer_setup(&lane->timer, kl_lane_timer, HRTIMER_MODE_ABS | KL_HARD);
		kthread_init_work(&lane->work, kl_lane_work);
	}
	return IS_ENABLED(CONFIG_PREEMPT_RT) ? kl_signallers_start_thread() : 0;
}

/* No signaller is left, but a lane may be resting or ending its last slice. */
void kl_signallers_exit(void)
{
	struct kl_lane *lane;

	kl_signallers_drain();
	if (IS_ENABLED(CONFIG_PREEMPT_RT))
		kthread_stop(kl_thread);
	for (lane = kl_lanes; lane < kl_lanes + KL_LANES; lane++)
		hrtimer_cancel(&lane->timer);
}
