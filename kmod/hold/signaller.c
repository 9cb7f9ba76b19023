// SPDX-License-Identifier: GPL-2.0
/*
 * A kill must not wait for any process or softirq, so it is sent from a hard interrupt. But a user
 * can have any number of processes to be killed at the same moment. So signals are sent in time
 * slices of bounded length, with pauses between them in which renewals can run.
 *
 * Each user has a queue with its own slices, in which the user's signallers take turns. Root has a
 * queue to itself. Other users may share a queue, which is chosen by a hash of the user ID.
 *
 * Under PREEMPT_RT, sending a signal takes a sleeping lock. On such a kernel the slices run in a
 * per-CPU thread of the highest real-time priority, which no bound process can delay.
 *
 * A busy queue stays on one CPU. An alarm asks for a turn from two CPUs. The second CPU then
 * watches the queue, and takes it over if the first CPU stalls.
 */
#include <linux/cred.h>
#include <linux/delay.h>
#include <linux/smpboot.h>
#include <uapi/linux/sched/types.h>

#include "compat.h"
#include "signaller.h"

#define KL_SIGNAL_QUEUES 64
#define KL_SLICE (250 * NSEC_PER_USEC)
/* Limits the pause, because a slice seems longer if a hypervisor has taken the CPU away. */
#define KL_REST_MAX NSEC_PER_MSEC
/* Another CPU takes over a queue whose slice is this late. */
#define KL_TAKEOVER_DELAY (4 * NSEC_PER_MSEC)

/* Without PREEMPT_RT every timer is hard, but lockdep forbids a spinlock_t in one marked hard. */
#define KL_HARD (IS_ENABLED(CONFIG_PREEMPT_RT) ? HRTIMER_MODE_HARD : 0)

struct kl_signal_queue {
	spinlock_t turn_lock; /* held during a turn */
	raw_spinlock_t lock; /* protects the other fields; innermost */
	struct list_head signallers;
	bool busy; /* a slice is running or due, or the queue is pausing between slices */
	u64 due; /* time of the next slice */
	int cpu, watcher; /* CPUs of the two timers; watcher is -1 while its timer is off */
	struct hrtimer timer, watch;
};

/* Used only under PREEMPT_RT. */
struct kl_thread {
	DECLARE_BITMAP(queues, KL_SIGNAL_QUEUES); /* the queues whose slice is due */
	void (*call)(void);
	bool parked;
};

static struct kl_signal_queue kl_signal_queues[KL_SIGNAL_QUEUES];
static atomic_t kl_busy_queues;
static DEFINE_PER_CPU(struct kl_thread, kl_threads);
static DEFINE_PER_CPU(struct task_struct *, kl_tasks);

/* Schedule the next slice on this CPU. Called under the queue's lock. */
static void kl_signal_queue_start(struct kl_signal_queue *queue, u64 delay)
{
	queue->cpu = smp_processor_id();
	queue->due = ktime_get_ns() + delay;
	/*
	 * With a time in the past, the timer runs in the same interrupt if the caller is a timer.
	 */
	hrtimer_start(&queue->timer, delay ? queue->due : 0, HRTIMER_MODE_ABS_PINNED | KL_HARD);
}

/* Watch the queue from this CPU. Called under the queue's lock. */
static void kl_signal_queue_watch(struct kl_signal_queue *queue)
{
	queue->watcher = smp_processor_id();
	hrtimer_start(&queue->watch, KL_TAKEOVER_DELAY, HRTIMER_MODE_REL_PINNED_HARD);
}

static void kl_signal_queue_rest(struct kl_signal_queue *queue, u64 rest)
{
	unsigned long flags;

	raw_spin_lock_irqsave(&queue->lock, flags);
	if (queue->busy)
		kl_signal_queue_start(queue, rest);
	raw_spin_unlock_irqrestore(&queue->lock, flags);
}

static enum hrtimer_restart kl_signal_queue_look(struct hrtimer *watch)
{
	struct kl_signal_queue *queue = container_of(watch, struct kl_signal_queue, watch);

	raw_spin_lock(&queue->lock);
	queue->watcher = -1;
	if (queue->busy && ktime_get_ns() > queue->due + KL_TAKEOVER_DELAY)
		kl_signal_queue_start(queue, 0);
	if (queue->busy)
		kl_signal_queue_watch(queue);
	raw_spin_unlock(&queue->lock);
	return HRTIMER_NORESTART;
}

/* Returns false if no signaller wanted a turn. If @first is set, the queue then becomes idle. */
static bool kl_signal_queue_give_turn(struct kl_signal_queue *queue, bool first)
{
	struct kl_signaller *signaller;
	unsigned long flags, inner;

	spin_lock_irqsave(&queue->turn_lock, flags);
	raw_spin_lock_irqsave(&queue->lock, inner);
	signaller = list_first_entry_or_null(&queue->signallers, struct kl_signaller, list);
	if (signaller) {
		list_del_init(&signaller->list);
	} else if (first && queue->busy) {
		WRITE_ONCE(queue->busy, false);
		atomic_dec(&kl_busy_queues);
	}
	raw_spin_unlock_irqrestore(&queue->lock, inner);

	if (signaller)
		signaller->turn(signaller);
	spin_unlock_irqrestore(&queue->turn_lock, flags);
	return signaller;
}

/* The pause after a slice is chosen so that all busy queues together use about half of a CPU. */
static void kl_signal_queue_slice(struct kl_signal_queue *queue)
{
	/* Without high-resolution timers, a pause lasts until the next tick. */
	u64 length = max_t(u64, KL_SLICE, hrtimer_resolution / 2);
	u64 start = ktime_get_ns(), spent, rest;

	if (!kl_signal_queue_give_turn(queue, true))
		return;
	do
		spent = ktime_get_ns() - start;
	while (spent < length && kl_signal_queue_give_turn(queue, false));

	rest = min_t(u64, spent, KL_REST_MAX) * max(2 * atomic_read(&kl_busy_queues) - 1, 1);
	kl_signal_queue_rest(queue, rest);
}

static enum hrtimer_restart kl_signal_queue_timer(struct hrtimer *timer)
{
	struct kl_signal_queue *queue = container_of(timer, struct kl_signal_queue, timer);
	struct kl_thread *thread = this_cpu_ptr(&kl_threads);

	if (!IS_ENABLED(CONFIG_PREEMPT_RT)) {
		kl_signal_queue_slice(queue);
	} else if (READ_ONCE(thread->parked)) {
		/* The CPU is going offline, and its timers are about to move. */
		kl_signal_queue_rest(queue, KL_REST_MAX);
	} else {
		set_bit(queue - kl_signal_queues, thread->queues);
		wake_up_process(this_cpu_read(kl_tasks));
	}
	return HRTIMER_NORESTART;
}

void kl_signallers_call(void (*fn)(void))
{
	preempt_disable();
	this_cpu_write(kl_threads.call, fn);
	wake_up_process(this_cpu_read(kl_tasks));
	preempt_enable();
}

void kl_signaller_init(struct kl_signaller *signaller, void (*turn)(struct kl_signaller *))
{
	uid_t uid = __kuid_val(current_euid());

	INIT_LIST_HEAD(&signaller->list);
	signaller->queue = &kl_signal_queues[uid ? 1 + uid % (KL_SIGNAL_QUEUES - 1) : 0];
	signaller->turn = turn;
}

void kl_signaller_ask(struct kl_signaller *signaller)
{
	struct kl_signal_queue *queue = signaller->queue;
	unsigned long flags;

	raw_spin_lock_irqsave(&queue->lock, flags);
	if (list_empty(&signaller->list))
		list_add_tail(&signaller->list, &queue->signallers);
	if (!queue->busy) {
		WRITE_ONCE(queue->busy, true);
		atomic_inc(&kl_busy_queues);
		kl_signal_queue_start(queue, 0);
	} else if (queue->cpu != smp_processor_id() &&
		   (queue->watcher < 0 || queue->watcher == queue->cpu)) {
		kl_signal_queue_watch(queue);
	}
	raw_spin_unlock_irqrestore(&queue->lock, flags);
}

void kl_signaller_cancel(struct kl_signaller *signaller)
{
	struct kl_signal_queue *queue = signaller->queue;
	unsigned long flags, inner;

	spin_lock_irqsave(&queue->turn_lock, flags);
	raw_spin_lock_irqsave(&queue->lock, inner);
	list_del_init(&signaller->list);
	raw_spin_unlock_irqrestore(&queue->lock, inner);
	spin_unlock_irqrestore(&queue->turn_lock, flags);
}

void kl_signallers_drain(void)
{
	while (atomic_read(&kl_busy_queues))
		usleep_range(1000, 2000);
}

static int kl_thread_should_run(unsigned int cpu)
{
	struct kl_thread *thread = per_cpu_ptr(&kl_threads, cpu);

	return READ_ONCE(thread->call) || !bitmap_empty(thread->queues, KL_SIGNAL_QUEUES);
}

static void kl_thread_run(unsigned int cpu)
{
	struct kl_thread *thread = per_cpu_ptr(&kl_threads, cpu);
	void (*call)(void);
	unsigned int i;

	call = xchg(&thread->call, NULL);
	if (call)
		call();
	for_each_set_bit(i, thread->queues, KL_SIGNAL_QUEUES)
		if (test_and_clear_bit(i, thread->queues))
			kl_signal_queue_slice(&kl_signal_queues[i]);
}

static void kl_thread_setup(unsigned int cpu)
{
	const struct sched_attr attr = {
		.size = sizeof(attr),
		.sched_policy = SCHED_FIFO,
		.sched_priority = MAX_RT_PRIO - 1,
	};

	WARN_ON(sched_setattr_nocheck(per_cpu(kl_tasks, cpu), &attr));
}

static void kl_thread_park(unsigned int cpu)
{
	WRITE_ONCE(per_cpu(kl_threads, cpu).parked, true);
	kl_thread_run(cpu);
}

static void kl_thread_unpark(unsigned int cpu)
{
	WRITE_ONCE(per_cpu(kl_threads, cpu).parked, false);
}

static struct smp_hotplug_thread kl_thread_ops = {
	.store = &kl_tasks,
	.thread_comm = "klease_signal/%u",
	.create = kl_thread_setup,
	.thread_should_run = kl_thread_should_run,
	.thread_fn = kl_thread_run,
	.park = kl_thread_park,
	.unpark = kl_thread_unpark,
};

int kl_signallers_init(void)
{
	struct kl_signal_queue *queue;

	for (queue = kl_signal_queues; queue < kl_signal_queues + KL_SIGNAL_QUEUES; queue++) {
		spin_lock_init(&queue->turn_lock);
		raw_spin_lock_init(&queue->lock);
		INIT_LIST_HEAD(&queue->signallers);
		kl_hrtimer_setup(&queue->timer, kl_signal_queue_timer, HRTIMER_MODE_ABS | KL_HARD);
		kl_hrtimer_setup(&queue->watch, kl_signal_queue_look, HRTIMER_MODE_REL_HARD);
		queue->watcher = -1;
	}
	return IS_ENABLED(CONFIG_PREEMPT_RT) ? smpboot_register_percpu_thread(&kl_thread_ops) : 0;
}

/* No signaller is left, but a queue may still be pausing or finishing its last slice. */
void kl_signallers_exit(void)
{
	struct kl_signal_queue *queue;

	kl_signallers_drain();
	for (queue = kl_signal_queues; queue < kl_signal_queues + KL_SIGNAL_QUEUES; queue++) {
		hrtimer_cancel(&queue->watch);
		hrtimer_cancel(&queue->timer);
	}
	if (IS_ENABLED(CONFIG_PREEMPT_RT))
		smpboot_unregister_percpu_thread(&kl_thread_ops);
}
