// SPDX-License-Identifier: GPL-2.0
/*
 * Some work takes as long as others choose: a multicast to any number of listeners, waking any
 * number of sleepers, or printing to a slow console. Such work is never done under the node's lock
 * or in a timer. This file defers it to work items of ordinary priority.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/delay.h>
#include <linux/kfifo.h>
#include <linux/ratelimit.h>

#include "node.h"

/* The most events that may wait to be sent. Each takes about 1 KiB. */
#define KL_EVENTS_MAX 8192

struct kl_line {
	bool error;
	char text[383];
};

static struct workqueue_struct *kl_defer_wq __ro_after_init;

/* The lock serialises the writers. The work item is the only reader. */
static DEFINE_KFIFO(kl_lines, struct kl_line, 32);
static DEFINE_RAW_SPINLOCK(kl_lines_lock);
static struct ratelimit_state kl_line_limits[2];

static void kl_log_print(struct work_struct *work)
{
	struct kl_line line;

	while (kfifo_get(&kl_lines, &line)) {
		if (line.error)
			pr_err("%s\n", line.text);
		else
			pr_info("%s\n", line.text);
	}
}

static DECLARE_WORK(kl_log_work, kl_log_print);

static __printf(2, 0) void kl_log(bool error, const char *format, va_list args)
{
	static struct kl_line line; /* too large for the stack of an interrupt */
	unsigned long flags;

	raw_spin_lock_irqsave(&kl_lines_lock, flags);
	if (__ratelimit(&kl_line_limits[error])) {
		line.error = error;
		vsnprintf(line.text, sizeof(line.text), format, args);
		kfifo_in(&kl_lines, &line, 1);
		queue_work(kl_defer_wq, &kl_log_work);
	}
	raw_spin_unlock_irqrestore(&kl_lines_lock, flags);
}

void kl_log_error(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	kl_log(true, format, args);
	va_end(args);
}

void kl_log_info(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	kl_log(false, format, args);
	va_end(args);
}

/* Send only the events queued so far, so that a flush ends. Later events requeue the work. */
static void kl_defer_send_events(struct work_struct *work)
{
	struct kl_node *node = container_of(work, struct kl_node, event_work);
	unsigned int count = skb_queue_len_lockless(&node->events);
	struct sk_buff *skb;

	while (count-- && (skb = skb_dequeue(&node->events))) {
		struct net *net = READ_ONCE(node->net);

		if (net)
			node->ops->multicast(net, skb);
		else
			kfree_skb(skb);
		cond_resched();
	}
}

/* If the queue is full, drop the oldest event. Subscribers see the gap in the next event's seq. */
void kl_defer_event(struct kl_node *node, struct sk_buff *skb)
{
	if (skb_queue_len_lockless(&node->events) >= KL_EVENTS_MAX)
		kfree_skb(skb_dequeue(&node->events));
	skb_queue_tail(&node->events, skb);
	queue_work(kl_defer_wq, &node->event_work);
}

static void kl_defer_wake_released(struct work_struct *work)
{
	wake_up_all(&container_of(work, struct kl_node, released_work)->released);
}

/* Wake those who wait for a tenure to end. They check under the lock after joining the queue. */
void kl_defer_released(struct kl_node *node)
{
	if (wq_has_sleeper(&node->released))
		queue_work(kl_defer_wq, &node->released_work);
}

void kl_defer_node_init(struct kl_node *node)
{
	skb_queue_head_init(&node->events);
	INIT_WORK(&node->event_work, kl_defer_send_events);
	init_waitqueue_head(&node->released);
	INIT_WORK(&node->released_work, kl_defer_wake_released);
}

/*
 * Wait up to a second for queued events to be sent, so that many listeners cannot hang the caller.
 */
void kl_defer_await_events(struct kl_node *node)
{
	unsigned long end = jiffies + HZ;

	while (work_busy(&node->event_work) && time_before(jiffies, end))
		usleep_range(1000, 2000);
}

/* Wait for the work deferred so far. No more is deferred once the namespace is gone. */
void kl_defer_node_flush(struct kl_node *node)
{
	flush_work(&node->released_work);
	flush_work(&node->event_work);
}

int kl_defer_init(void)
{
	struct ratelimit_state *limit;

	for (limit = kl_line_limits; limit < kl_line_limits + ARRAY_SIZE(kl_line_limits); limit++) {
		ratelimit_default_init(limit);
		/*
		 * Without this flag, __ratelimit() would itself print how many lines it has
		 * suppressed.
		 */
		ratelimit_set_flags(limit, RATELIMIT_MSG_ON_RELEASE);
	}
	kl_defer_wq = alloc_workqueue("klease_defer", WQ_UNBOUND, 0);
	return kl_defer_wq ? 0 : -ENOMEM;
}

void kl_defer_drain(void)
{
	flush_workqueue(kl_defer_wq);
}

void kl_defer_exit(void)
{
	destroy_workqueue(kl_defer_wq);
}
