// SPDX-License-Identifier: GPL-2.0
/* The lock of a node. Dropping the lock sets the timer and sends the queued datagrams. */
#include <linux/delay.h>

#include "compat.h"
#include "node.h"
#include "trace.h"

#define KL_NUDGE_AFTER (2 * KL_MS)
/* The timer is not reprogrammed if it would fire less than this much too early. */
#define KL_TIMER_SLIP (2 * KL_MS)

/* Returns the current time, which all code under the lock then uses. */
u64 kl_node_lock(struct kl_node *node) __acquires(&node->lock)
{
	spin_lock_bh(&node->lock);
	node->now = ktime_get_ns();
	return node->now;
}

/*
 * A backlog of renewals runs in ksoftirqd, which has no priority over processes. So a process that
 * is about to cause more work first pauses, if there is a backlog.
 */
void kl_node_give_way(const struct kl_node *node, unsigned int pause_ms)
{
	if (READ_ONCE(node->backlog))
		msleep_interruptible(pause_ms);
}

static u64 kl_node_next_lease(struct kl_node *node)
{
	struct timerqueue_node *first = kl_node_first_due(node);

	if (kl_node_unstalled(node))
		return 0;
	return first ? first->expires : KL_NEVER;
}

/* A needless expiry costs more than reprogramming the timer once, but less than doing so often. */
static void kl_node_arm(struct kl_node *node)
{
	u64 next = min3(node->heartbeat_at, node->flush_at, kl_node_next_lease(node));

	if (!node->roster.voting)
		next = min(next, node->roster.core.quarantine_end);
	if (next >= node->timer_at && next - node->timer_at < KL_TIMER_SLIP)
		return;
	node->timer_at = next;
	/* Never set the timer in the past, so that other softirqs can run during a backlog. */
	next = max(next, ktime_get_ns());
	hrtimer_start(&node->timer, next, HRTIMER_MODE_ABS_SOFT);
	if (!node->backlog && !IS_ENABLED(CONFIG_PREEMPT_RT))
		hrtimer_start(&node->nudge, next + KL_NUDGE_AFTER, HRTIMER_MODE_ABS);
}

/* Drop the lock, and send those queued datagrams that are due. */
void kl_node_unlock(struct kl_node *node) __releases(&node->lock)
{
	struct kl_transport *transport = kl_node_transport(node);
	struct sk_buff_head queue;

	if (node->now >= node->flush_at)
		kl_send_flush(node);
	if (node->running)
		kl_node_arm(node);
	trace_klease_unlock(node->now);
	if (skb_queue_empty(&node->outbox)) {
		spin_unlock_bh(&node->lock);
		return;
	}

	__skb_queue_head_init(&queue);
	skb_queue_splice_init(&node->outbox, &queue);
	local_bh_disable();
	spin_unlock_bh(&node->lock);
	kl_send_transmit(node, transport, &queue);
	local_bh_enable();
}
