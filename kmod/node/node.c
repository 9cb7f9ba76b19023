// SPDX-License-Identifier: GPL-2.0
/*
 * This file starts, reloads, stops and suspends a node, and runs the node's single timer. The timer
 * drives the heartbeat with its clock check, the end of quarantine, and the leases in the order of
 * their next deadline. The timer only wakes code up, so a late timer never prolongs a tenure.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/delay.h>
#include <linux/random.h>
#include <linux/suspend.h>
#include <net/net_namespace.h>
#include <net/netns/generic.h>

#include "compat.h"
#include "lease.h"

/* A suspend waits this long for deadlines to pass, which is as long as for tasks to freeze. */
#define KL_SUSPEND_TIMEOUT (20 * NSEC_PER_SEC)

static DEFINE_MUTEX(kl_nodes_mutex);
static LIST_HEAD(kl_running_nodes);
static bool kl_suspending, kl_unloading;
static unsigned int kl_net_id __read_mostly;
static const struct kl_node_ops *kl_node_ops __ro_after_init;

static void kl_clock_read(struct kl_clock_sample *sample)
{
	sample->raw_before = ktime_get_raw_ns();
	sample->mono = ktime_get_ns();
	sample->raw_after = ktime_get_raw_ns();
}

static void kl_node_clock_work(struct work_struct *work)
{
	kl_leases_interrupt(container_of(work, struct kl_node, clock_work), KLEASE_REASON_CLOCK);
}

/*
 * A fast clock may have cut exclusions short, which is as bad as forgetting
 * them. So the node serves a whole quarantine once the clock is correct again.
 */
static void kl_node_check_clock(struct kl_node *node, u64 now)
{
	struct kl_clock_sample last = node->clock;

	kl_clock_read(&node->clock);
	if (kl_clock_within_bound(&last, &node->clock, node->roster.core.drift_ppm))
		return;

	if (node->roster.voting || node->halt != KLEASE_REASON_CLOCK) {
		kl_log_error(
			"%s: the clock is slewed by more than drift-ppm = %u; this node stops holding leases and voting",
			node->roster.config.node, node->roster.core.drift_ppm);
		node->halt = KLEASE_REASON_CLOCK;
		queue_work(system_highpri_wq, &node->clock_work);
	}
	kl_core_quarantine(&node->roster.core, now + 2 * KL_HEARTBEAT);
}

static enum hrtimer_restart kl_node_timer(struct hrtimer *timer)
{
	struct kl_node *node = container_of(timer, struct kl_node, timer);
	u64 now = kl_node_lock(node);

	node->timer_at = KL_NEVER;
	if (!node->running)
		goto out;

	if (now >= node->heartbeat_at) {
		node->heartbeat_at = now + KL_HEARTBEAT;
		kl_node_check_clock(node, now);
		kl_roster_heartbeat(&node->roster, now);
	} else if (!node->roster.voting) {
		kl_roster_review(&node->roster, now);
	}
	kl_leases_run_due(node, now);
out:
	kl_node_unlock(node);
	return HRTIMER_NORESTART;
}

/*
 * While ksoftirqd waits its turn among busy processes, Linux before 6.5 runs no softirq unless a
 * tasklet is pending, in which case it runs them all. So if the node's timer is late, this function
 * schedules an empty tasklet. No header shows which kernels need the workaround, so all kernels get
 * it.
 */
static enum hrtimer_restart kl_node_nudge(struct hrtimer *timer)
{
	tasklet_schedule(&container_of(timer, struct kl_node, nudge)->nudge_tasklet);
	return HRTIMER_NORESTART;
}

static void kl_node_nudged(struct tasklet_struct *tasklet)
{
}

/* Returns NULL if @net has no node yet. The caller's reference to @net keeps the node alive. */
struct kl_node *kl_node_find(struct net *net)
{
	struct kl_node **slot = net_generic(net, kl_net_id);

	/* Pairs with cmpxchg() in kl_node_get(). */
	return smp_load_acquire(slot);
}

static struct kl_node *kl_node_alloc(struct net *net)
{
	struct kl_node *node = kzalloc(sizeof(*node), GFP_KERNEL_ACCOUNT);

	if (!node)
		return NULL;
	node->ops = kl_node_ops;
	node->net = net;
	spin_lock_init(&node->lock);
	kref_init(&node->ref);
	timerqueue_init_head(&node->due);
	timerqueue_init_head(&node->stalled);
	INIT_LIST_HEAD(&node->gates);
	xa_init(&node->requests);
	xa_init(&node->created);
	kl_defer_node_init(node);
	__skb_queue_head_init(&node->filling);
	__skb_queue_head_init(&node->outbox);
	node->flush_at = KL_NEVER;
	kl_hrtimer_setup(&node->timer, kl_node_timer, HRTIMER_MODE_ABS_SOFT);
	kl_hrtimer_setup(&node->nudge, kl_node_nudge, HRTIMER_MODE_ABS);
	tasklet_setup(&node->nudge_tasklet, kl_node_nudged);
	INIT_WORK(&node->clock_work, kl_node_clock_work);
	INIT_WORK(&node->store_work, kl_store_file_work);
	init_waitqueue_head(&node->stored);
	return node;
}

/* Returns a new reference to the node of @net. The node need not be running. */
struct kl_node *kl_node_get(struct net *net)
{
	struct kl_node **slot = net_generic(net, kl_net_id);
	struct kl_node *node = kl_node_find(net);

	if (!node) {
		node = kl_node_alloc(net);
		if (!node)
			return NULL;
		if (cmpxchg(slot, NULL, node)) {
			kfree(node);
			node = kl_node_find(net);
		}
	}
	kref_get(&node->ref);
	return node;
}

static void kl_node_free(struct kref *ref)
{
	struct kl_node *node = container_of(ref, struct kl_node, ref);

	WARN_ON(node->nr_leases || !xa_empty(&node->requests));
	xa_destroy(&node->requests);
	xa_destroy(&node->created);
	kfree(node);
}

void kl_node_put(struct kl_node *node)
{
	kref_put(&node->ref, kl_node_free);
}

static int kl_node_check_gates(struct kl_node *node, const struct kl_transport *transport,
			       struct netlink_ext_ack *extack)
{
	if (!node->ops->address_gated(node, &transport->peers))
		return 0;
	NL_SET_ERR_MSG(
		extack,
		"the address of a node is in use here as a floating address; remove its gate");
	return -EINVAL;
}

static void kl_node_begin(struct kl_node *node, struct kl_transport *transport, u64 now)
{
	int i;

	rcu_assign_pointer(node->transport, transport);
	kl_roster_start(&node->roster, &kl_host, &transport->config, &transport->peers, now);
	node->halt = KLEASE_REASON_QUARANTINE;
	node->timer_at = KL_NEVER;
	node->heartbeat_at = now;
	kl_clock_read(&node->clock);
	for (i = 0; i < KL_STATS; i++)
		atomic64_set(&node->stats[i], 0);
	node->running = true;
	node->ops->node_event(node, KLEASE_EVENT_NODE_UP, NULL);
}

/* On success, the node takes ownership of @store. */
static int kl_node_do_start(struct kl_node *node, const struct kl_settings *settings,
			    struct kl_store_file *store, struct netlink_ext_ack *extack)
{
	struct kl_transport *transport;
	u64 now;
	int err;

	if (node->running) {
		NL_SET_ERR_MSG(extack, "the node is already running");
		return -EALREADY;
	}
	if (kl_suspending || kl_unloading) {
		NL_SET_ERR_MSG(extack, "the system is suspending or the module is unloading");
		return -EBUSY;
	}
	transport = kl_transport_make(node, settings, NULL, extack);
	if (IS_ERR(transport))
		return PTR_ERR(transport);

	now = kl_node_lock(node);
	err = kl_node_check_gates(node, transport, extack);
	if (!err) {
		swap(node->store, *store);
		kl_node_begin(node, transport, now);
	}
	kl_node_unlock(node);

	if (err)
		kl_transport_free(transport, NULL);
	else
		list_add(&node->list, &kl_running_nodes);
	return err;
}

int kl_node_start(struct net *net, struct kl_settings *settings, struct netlink_ext_ack *extack)
{
	struct kl_store_file store = {};
	struct kl_node *node;
	int err;

	/* The incarnation is unique only if its nonce is really random. */
	err = wait_for_random_bytes();
	if (err)
		return err;
	node = kl_node_get(net);
	if (!node)
		return -ENOMEM;

	err = kl_store_file_open(&store, settings->store_fd, extack);
	if (err)
		goto out;
	settings->stored = store.buf;

	mutex_lock(&kl_nodes_mutex);
	err = kl_node_do_start(node, settings, &store, extack);
	mutex_unlock(&kl_nodes_mutex);
	/* The node runs even if this write fails. node-get reports the error. */
	if (!err)
		kl_store_file_wait(node);
out:
	kl_store_file_close(&store);
	kl_node_put(node);
	return err;
}

/* Partly filled datagrams refer to the transport, so they are flushed before it is replaced. */
static u64 kl_node_lock_drained(struct kl_node *node) __acquires(&node->lock)
{
	u64 now;

	kl_node_lock(node);
	kl_send_flush(node);
	kl_node_unlock(node);
	now = kl_node_lock(node);
	kl_send_flush(node);
	__skb_queue_purge(&node->outbox);
	return now;
}

static int kl_node_do_reload(struct kl_node *node, const struct kl_settings *settings,
			     struct netlink_ext_ack *extack)
{
	struct kl_transport *old =
		rcu_dereference_protected(node->transport, lockdep_is_held(&kl_nodes_mutex));
	struct kl_transport *transport = kl_transport_make(node, settings, old, extack);
	struct kl_refusal refusal;
	u64 now;
	int err;

	if (IS_ERR(transport))
		return PTR_ERR(transport);

	now = kl_node_lock_drained(node);
	err = kl_node_check_gates(node, transport, extack);
	if (err)
		goto out;
	if (settings->recover)
		err = kl_roster_recover(&node->roster, &transport->config, &transport->peers,
					settings->lost, now, &refusal);
	else
		err = kl_roster_reload(&node->roster, &transport->config, &transport->peers, now,
				       &refusal);
	if (err) {
		kl_report_refusal(extack, err, &refusal);
		goto out;
	}
	rcu_assign_pointer(node->transport, transport);
	kl_roster_review(&node->roster, now);
	kl_roster_greet_all(&node->roster, now, KL_HELLO_PING);
	swap(transport, old);
out:
	kl_node_unlock(node);

	synchronize_rcu();
	kl_transport_free(transport, old);
	return err;
}

int kl_node_reload(struct net *net, const struct kl_settings *settings,
		   struct netlink_ext_ack *extack)
{
	struct kl_node *node = kl_node_find(net);
	int err = -ENETDOWN;

	mutex_lock(&kl_nodes_mutex);
	if (node && node->running)
		err = kl_node_do_reload(node, settings, extack);
	mutex_unlock(&kl_nodes_mutex);
	if (err)
		return err;

	err = kl_store_file_wait(node);
	if (err)
		NL_SET_ERR_MSG(
			extack,
			"reloaded, but the voters cannot change until the node can write to its state directory");
	return err;
}

static void kl_node_do_stop(struct kl_node *node)
{
	u64 now = kl_node_lock(node);
	struct kl_transport *transport = kl_node_transport(node);

	kl_roster_greet_all(&node->roster, now, KL_HELLO_LEAVING);
	kl_send_flush(node);
	node->running = false;
	node->roster.core.quarantine_end = KL_NEVER;
	kl_node_unlock(node);

	kl_leases_interrupt(node, KLEASE_REASON_NODE_DOWN);
	hrtimer_cancel(&node->timer);
	hrtimer_cancel(&node->nudge);
	tasklet_kill(&node->nudge_tasklet);
	cancel_work_sync(&node->clock_work);
	cancel_work_sync(&node->store_work);
	kl_store_file_close(&node->store);
	wake_up_all(&node->stored);

	kl_node_lock(node);
	node->ops->node_event(node, KLEASE_EVENT_NODE_DOWN, NULL);
	RCU_INIT_POINTER(node->transport, NULL);
	node->roster.peers = (struct kl_peers){};
	memset(node->roster.slot, 0, sizeof(node->roster.slot));
	node->roster.self = NULL;
	kl_node_unlock(node);

	synchronize_rcu();
	kl_transport_free(transport, NULL);
	list_del(&node->list);
}

int kl_node_stop(struct net *net)
{
	struct kl_node *node = kl_node_find(net);
	int err = -ENETDOWN;

	if (!node)
		return err;
	mutex_lock(&kl_nodes_mutex);
	if (node->running) {
		kl_node_do_stop(node);
		err = 0;
	}
	mutex_unlock(&kl_nodes_mutex);
	kl_defer_await_events(node);
	return err;
}

/* Stop every node, and refuse any further start. */
void kl_nodes_stop(void)
{
	struct kl_node *node, *next;

	mutex_lock(&kl_nodes_mutex);
	kl_unloading = true;
	list_for_each_entry_safe(node, next, &kl_running_nodes, list)
		kl_node_do_stop(node);
	mutex_unlock(&kl_nodes_mutex);
	kl_defer_drain();
}

/*
 * The clock stops while the machine sleeps, so tenures must end first. A node that resumes from a
 * hibernation image has also forgotten every vote since the image was taken, so it serves a
 * quarantine.
 */
static void kl_node_sleep(struct kl_node *node, bool sleep)
{
	u64 now = kl_node_lock(node);

	if (sleep) {
		node->halt = KLEASE_REASON_SUSPEND;
		node->awake_quarantine = node->roster.core.quarantine_end;
		node->roster.core.quarantine_end = KL_NEVER;
	} else {
		node->roster.core.quarantine_end = node->awake_quarantine;
		kl_core_quarantine(&node->roster.core, now);
	}
	kl_roster_review(&node->roster, now);
	kl_node_unlock(node);

	if (sleep)
		kl_leases_interrupt(node, KLEASE_REASON_SUSPEND);
}

static void kl_nodes_sleep(bool sleep)
{
	struct kl_node *node;

	mutex_lock(&kl_nodes_mutex);
	if (sleep != kl_suspending) {
		kl_suspending = sleep;
		list_for_each_entry(node, &kl_running_nodes, list)
			kl_node_sleep(node, sleep);
	}
	mutex_unlock(&kl_nodes_mutex);
}

/*
 * A holder may trust a deadline that it has seen, without checking again. If the clock stopped
 * before the deadline, the holder would wake up and act at the same time as its successor.
 */
static int kl_nodes_outwait_deadlines(void)
{
	u64 left;

	while ((left = kl_remaining(kl_leases_promised(), ktime_get_ns()))) {
		if (left > KL_SUSPEND_TIMEOUT) {
			pr_err("cannot suspend until the deadline of a lease, in %llu s\n",
			       div_u64(left, NSEC_PER_SEC));
			return -EBUSY;
		}
		msleep(div_u64(left, NSEC_PER_MSEC) + 1);
	}
	kl_node_ops->finish_signals();
	return 0;
}

static int kl_pm_event(struct notifier_block *nb, unsigned long action, void *data)
{
	bool sleep = action == PM_SUSPEND_PREPARE || action == PM_HIBERNATION_PREPARE ||
		     action == PM_RESTORE_PREPARE;
	int err;

	kl_nodes_sleep(sleep);
	err = sleep ? kl_nodes_outwait_deadlines() : 0;
	/* The notifier that refuses a suspend is not called again when the attempt is over. */
	if (err)
		kl_nodes_sleep(false);
	return notifier_from_errno(err);
}

static struct notifier_block kl_pm_notifier = {
	.notifier_call = kl_pm_event,
};

static void __net_exit kl_net_pre_exit(struct net *net)
{
	struct kl_node *node = kl_node_find(net);

	if (!node)
		return;
	kl_node_stop(net);
	kl_node_lock(node);
	WRITE_ONCE(node->net, NULL);
	kl_node_unlock(node);
	kl_defer_node_flush(node);
}

static void __net_exit kl_net_exit(struct net *net)
{
	struct kl_node *node = kl_node_find(net);

	if (node)
		kl_node_put(node);
}

static struct pernet_operations kl_net_ops = {
	.pre_exit = kl_net_pre_exit,
	.exit = kl_net_exit,
	.id = &kl_net_id,
	.size = sizeof(struct kl_node *),
};

int kl_nodes_init(const struct kl_node_ops *ops)
{
	int err;

	kl_node_ops = ops;
	err = register_pernet_subsys(&kl_net_ops);
	if (err)
		return err;
	err = register_pm_notifier(&kl_pm_notifier);
	if (err)
		unregister_pernet_subsys(&kl_net_ops);
	return err;
}

void kl_nodes_exit(void)
{
	unregister_pm_notifier(&kl_pm_notifier);
	unregister_pernet_subsys(&kl_net_ops);
}
