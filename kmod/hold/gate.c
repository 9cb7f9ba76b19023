// SPDX-License-Identifier: GPL-2.0
/*
 * klease_gate_passes() decides from the clock whether a gate passes work. The timer and the work
 * item only report changes, and the alarm checks for stuck work at the deadline. The work item also
 * waits for a shut gate to drain.
 */
#include <linux/export.h>

#include "compat.h"
#include "gate.h"

#define KL_DRAIN_POLL msecs_to_jiffies(4)

static struct kl_node *kl_gate_node(const struct klease_gate *gate)
{
	return gate->watch.lease->node;
}

/**
 * klease_gate_passes - would the gate pass work now?
 * @gate: the gate
 *
 * A release waits for any RCU read-side section in which this function returned true.
 *
 * Context: Any context; takes no lock.
 * Return: true if so.
 */
bool klease_gate_passes(const struct klease_gate *gate)
{
	u64 token = atomic64_read_acquire(&gate->token);

	return kl_lease_held(gate->watch.lease, token, READ_ONCE(gate->watch.margin));
}
EXPORT_SYMBOL_GPL(klease_gate_passes);

/**
 * klease_gate_lasts - does the gate belong to a tenure that is not over?
 * @gate: the gate
 *
 * A gate that lasts but does not pass is in its safety margin, and a renewal can still open it.
 *
 * Context: Any context; takes no lock.
 * Return: true if so.
 */
bool klease_gate_lasts(const struct klease_gate *gate)
{
	return kl_lease_held(gate->watch.lease, atomic64_read_acquire(&gate->token), 0);
}
EXPORT_SYMBOL_GPL(klease_gate_lasts);

/**
 * klease_gate_refuse - count one refusal
 * @gate: the gate
 *
 * Context: Any context; takes no lock.
 */
void klease_gate_refuse(struct klease_gate *gate)
{
	this_cpu_inc(gate->counts->refused);
}
EXPORT_SYMBOL_GPL(klease_gate_refuse);

/**
 * klease_gate_try_enter - pass work that completes later
 * @gate: the gate
 *
 * Context: Any context; takes no lock.
 * Return: true if the work may go ahead; then call klease_gate_leave() when it is done.
 */
bool klease_gate_try_enter(struct klease_gate *gate)
{
	bool passes;

	/* With preemption off, the count follows the check closely, and within one grace period. */
	preempt_disable();
	passes = klease_gate_passes(gate);
	if (passes)
		this_cpu_inc(gate->counts->entered);
	preempt_enable();
	return passes;
}
EXPORT_SYMBOL_GPL(klease_gate_try_enter);

/**
 * klease_gate_enter - klease_gate_try_enter(), or else count the work as refused
 * @gate: the gate
 *
 * Context: Any context; takes no lock.
 * Return: true if the work may go ahead.
 */
bool klease_gate_enter(struct klease_gate *gate)
{
	if (klease_gate_try_enter(gate))
		return true;
	klease_gate_refuse(gate);
	return false;
}
EXPORT_SYMBOL_GPL(klease_gate_enter);

/**
 * klease_gate_leave - report that work which entered the gate is done
 * @gate: the gate
 *
 * Context: Any context; takes no lock.
 * Return: false if the tenure in which the work entered is over. The next owner may then
 * have missed the work, so it must not be reported as a success.
 */
bool klease_gate_leave(struct klease_gate *gate)
{
	/* Check first, while this work still delays a release and the next tenure. */
	bool in_time = kl_lease_held(gate->watch.lease, READ_ONCE(gate->tenure), 0);

	smp_mb(); /* a reader that sees left sees entered too; see kl_gate_in_flight() */
	this_cpu_inc(gate->counts->left);
	return in_time;
}
EXPORT_SYMBOL_GPL(klease_gate_leave);

static unsigned long kl_gate_left(const struct klease_gate *gate)
{
	unsigned long sum = 0;
	int cpu;

	for_each_possible_cpu(cpu)
		sum += READ_ONCE(per_cpu_ptr(gate->counts, cpu)->left);
	return sum;
}

unsigned long kl_gate_in_flight(const struct klease_gate *gate)
{
	unsigned long sum = -kl_gate_left(gate);
	int cpu;

	smp_rmb(); /* pairs with klease_gate_leave() */
	for_each_possible_cpu(cpu)
		sum += READ_ONCE(per_cpu_ptr(gate->counts, cpu)->entered);
	return sum;
}

u64 kl_gate_refused(const struct klease_gate *gate)
{
	u64 sum = 0;
	int cpu;

	for_each_possible_cpu(cpu)
		sum += READ_ONCE(per_cpu_ptr(gate->counts, cpu)->refused);
	return sum;
}

static bool kl_endpoint_has(const struct kl_endpoint *endpoint, const void *address, size_t len)
{
	return endpoint->family && len == kl_endpoint_len(endpoint) &&
	       !memcmp(&endpoint->v6, address, len);
}

/**
 * klease_gate_spares - is this a UDP endpoint of the node itself?
 * @gate: the gate
 * @address: the local address of a datagram
 * @len: 4 or 16
 * @port: its local port
 *
 * A packet gate must pass such datagrams, or the node could not get the lease.
 *
 * Context: Softirq or RCU read-side context; takes no lock.
 * Return: true if so.
 */
bool klease_gate_spares(const struct klease_gate *gate, const void *address, size_t len,
			__be16 port)
{
	const struct kl_transport *transport =
		rcu_dereference_check(kl_gate_node(gate)->transport, rcu_read_lock_bh_held());
	int path;

	for (path = 0; transport && path < KL_PATHS; path++)
		if (transport->local[path].port == port &&
		    kl_endpoint_has(&transport->local[path], address, len))
			return true;
	return false;
}
EXPORT_SYMBOL_GPL(klease_gate_spares);

static bool kl_gate_covers_node(const struct klease_gate *gate, const struct kl_peers *peers)
{
	const struct kl_peer *peer;
	int path;

	kl_for_each_peer(peer, peers)
		for (path = 0; path < KL_PATHS; path++)
			if (kl_endpoint_has(&peer->member.configured[path], &gate->address,
					    gate->address_len))
				return true;
	return false;
}

bool kl_gates_cover_node(const struct kl_node *node, const struct kl_peers *peers)
{
	const struct klease_gate *gate;

	list_for_each_entry(gate, &node->gates, list)
		if (kl_gate_covers_node(gate, peers))
			return true;
	return false;
}

static void kl_gate_kick(struct klease_gate *gate)
{
	mod_delayed_work(system_highpri_wq, &gate->work, 0);
}

/* Report any change in the state of the gate since the last call. */
void kl_gate_review(struct klease_gate *gate)
{
	if (gate->open != klease_gate_passes(gate)) {
		gate->open = !gate->open;
		if (atomic64_read(&gate->token))
			gate->reason = gate->watch.lease->state.proposer.paused ?
					       KLEASE_REASON_KEEPALIVE :
					       KLEASE_REASON_NO_QUORUM;
		else if (gate->reason == KLEASE_REASON_CONFLICT &&
			 gate->tenure == gate->watch.lease->state.proposer.token)
			gate->watch.lease->superseded = true;
		kl_hold_ops->gate_event(gate, gate->open ? KLEASE_EVENT_GATE_OPENED :
							   KLEASE_EVENT_GATE_CLOSED);
		if (gate->open && gate->opened)
			gate->opened(gate->priv);
	}
	if (gate->changed)
		gate->changed(gate->priv);
	if (xchg(&gate->stuck, false))
		kl_hold_ops->gate_event(gate, KLEASE_EVENT_GATE_STUCK);
}

static enum hrtimer_restart kl_gate_timer(struct hrtimer *timer)
{
	kl_gate_kick(container_of(timer, struct klease_gate, timer));
	return HRTIMER_NORESTART;
}

static void kl_gate_ring(struct kl_alarm *alarm)
{
	struct klease_gate *gate = container_of(alarm, struct klease_gate, alarm);

	if (kl_gate_in_flight(gate) && !xchg(&gate->overran, true)) {
		kl_policy_apply(gate->on_stuck, "I/O is still in flight at the deadline",
				gate->name);
		WRITE_ONCE(gate->stuck, true);
	}
	kl_gate_kick(gate);
}

static void kl_gate_set_deadline(struct klease_gate *gate, u64 deadline)
{
	WRITE_ONCE(gate->overran, false);
	kl_alarm_set(&gate->alarm, deadline);
	hrtimer_start(&gate->timer, deadline - gate->watch.margin, HRTIMER_MODE_ABS_HARD);
}

/* Returns true if a release should go ahead although work is still in flight. */
static bool kl_gate_gives_up(struct klease_gate *gate)
{
	bool due, fenced;
	u64 now;

	now = kl_node_lock(kl_gate_node(gate));
	due = gate->give_up_at && now >= gate->give_up_at;
	if (due)
		gate->give_up_at = 0;
	fenced = gate->fenced;
	kl_node_unlock(kl_gate_node(gate));
	if (!due)
		return false;

	kl_policy_apply(gate->on_stuck, "I/O is still in flight after the gate was given up",
			gate->name);
	WRITE_ONCE(gate->stuck, true);
	kl_gate_kick(gate);
	return fenced;
}

static void kl_gate_work(struct work_struct *work)
{
	struct klease_gate *gate = container_of(to_delayed_work(work), struct klease_gate, work);
	struct kl_node *node = kl_gate_node(gate);
	unsigned int openings;
	bool draining;
	u64 now;

	kl_node_lock(node);
	kl_gate_review(gate);
	draining = gate->watch.pinned && !atomic64_read(&gate->token);
	openings = gate->openings;
	kl_node_unlock(node);
	if (!draining)
		return;

	/* After the grace period, all work that found the gate open is counted or has finished. */
	synchronize_rcu();
	if (kl_gate_in_flight(gate) && !kl_gate_gives_up(gate)) {
		queue_delayed_work(system_highpri_wq, &gate->work, KL_DRAIN_POLL);
		return;
	}

	now = kl_node_lock(node);
	if (gate->openings == openings) {
		gate->watch.pinned = 0;
		kl_lease_sync(gate->watch.lease, now);
	}
	kl_node_unlock(node);
}

/**
 * klease_gate_shut - shut a gate until it is opened again
 * @gate: the gate
 * @reason: the reason to report, unless the gate is already shut
 *
 * Context: Any context but NMI.
 */
void klease_gate_shut(struct klease_gate *gate, enum klease_reason reason)
{
	if (!atomic64_read(&gate->token))
		return;
	WRITE_ONCE(gate->reason, reason);
	atomic64_set_release(&gate->token, 0);
	kl_gate_kick(gate);
}
EXPORT_SYMBOL_GPL(klease_gate_shut);

/**
 * klease_gate_abandon - shut a gate whose work may never complete
 * @gate: the gate
 * @fenced: whether the resource itself keeps that work from landing after the next owner's
 *
 * Work that is still in flight after one safety margin counts as stuck, as it would at the
 * deadline. If @fenced, a release then no longer waits for the work.
 *
 * Context: Process or softirq context.
 */
void klease_gate_abandon(struct klease_gate *gate, bool fenced)
{
	u64 now = kl_node_lock(kl_gate_node(gate));

	gate->give_up_at = now + gate->watch.margin;
	gate->fenced = fenced;
	klease_gate_shut(gate, KLEASE_REASON_ABANDONED);
	kl_node_unlock(kl_gate_node(gate));
}
EXPORT_SYMBOL_GPL(klease_gate_abandon);

/* Returns the token of the tenure for which the gate could open, or 0. */
static u64 kl_gate_candidate(const struct klease_gate *gate)
{
	const struct kl_lease *lease = gate->watch.lease;
	u64 token = lease->state.proposer.token;

	if (!kl_lease_held(lease, token, 0) || !kl_is_held(kl_lease_head(lease)->state))
		return 0;
	return token;
}

static u32 kl_gate_ttl_us(const struct klease_gate *gate)
{
	const struct kl_proposer *p = &gate->watch.lease->state.proposer;

	return min(p->held_ttl_us, p->ttl_us);
}

static int kl_gate_open(struct klease_gate *gate, u64 token)
{
	if (!token || token != kl_gate_candidate(gate))
		return -ENOLCK;
	if (token == atomic64_read(&gate->token))
		return 0;
	if (kl_gate_in_flight(gate))
		return -EBUSY;
	if (!kl_ttl_covers(kl_gate_ttl_us(gate), gate->margin)) {
		gate->reason = KLEASE_REASON_GUARD;
		return -ERANGE;
	}

	WRITE_ONCE(gate->tenure, token);
	gate->openings++;
	gate->give_up_at = 0;
	gate->watch.pinned = token;
	WRITE_ONCE(gate->watch.margin, gate->margin ?: kl_gate_ttl_us(gate) / 5 * KL_US);
	kl_gate_set_deadline(gate, gate->watch.lease->state.proposer.deadline);
	atomic64_set_release(&gate->token, token);
	kl_gate_review(gate);
	return 0;
}

/**
 * klease_gate_open - give a gate to a tenure
 * @gate: the gate
 * @token: current_token of klease_gate_info()
 *
 * The caller has made sure that no work from an earlier tenure can still arrive.
 *
 * Context: Process or softirq context.
 * Return: 0; -ENOLCK if that tenure is over or being released; -ERANGE if its TTL
 * does not cover the safety margin; -EBUSY if earlier work is still in flight.
 */
int klease_gate_open(struct klease_gate *gate, u64 token)
{
	int err;

	kl_node_lock(kl_gate_node(gate));
	err = kl_gate_open(gate, token);
	kl_node_unlock(kl_gate_node(gate));
	return err;
}
EXPORT_SYMBOL_GPL(klease_gate_open);

/* Returns -EAGAIN until a renewal has been granted to a ballot above *@counter. */
static int kl_gate_renew_above(struct klease_gate *gate, u64 token, u64 *counter, u64 now)
{
	struct kl_lease *lease = gate->watch.lease;

	if (kl_gate_candidate(gate) != token)
		return -ENOLCK;
	if (lease->superseded)
		return -EBADE;
	if (lease->state.proposer.held > *counter) {
		*counter = lease->state.proposer.held;
		return 0;
	}
	kl_core_observe(&lease->node->roster.core, now, *counter);
	kl_proposer_hasten(&lease->state, now);
	kl_lease_sync(lease, now);
	return -EAGAIN;
}

/**
 * klease_gate_outbid() - prove a tenure against a higher token that a resource has kept
 * @gate: the gate
 * @token: the current tenure
 * @counter: the higher token; becomes a number that is higher still
 *
 * This is for a resource that remembers tokens which the cluster has forgotten. The voters renew
 * the lease in a round that begins after this call, so the lease has no other owner, whatever
 * the clock of this machine did. Later tenures get tokens above the new *@counter.
 *
 * The caller must not have used the resource in this tenure: if it has, the higher
 * token is that of a successor.
 *
 * Context: may sleep, until the renewal or the end of the tenure.
 * Return: 0; -ENOLCK if the tenure is over; -EBADE if one of its gates was shut for a
 * conflict, or if *@counter is too high to continue from; -EINTR.
 */
int klease_gate_outbid(struct klease_gate *gate, u64 token, u64 *counter)
{
	struct kl_node *node = kl_gate_node(gate);
	u64 now;
	int err;

	if (*counter > KL_SEED_MAX)
		return -EBADE;
	now = kl_node_lock(node);
	*counter = max(*counter, node->roster.core.counter);
	while ((err = kl_gate_renew_above(gate, token, counter, now)) == -EAGAIN) {
		kl_node_unlock(node);
		schedule_timeout_killable(1);
		if (fatal_signal_pending(current))
			return -EINTR;
		now = kl_node_lock(node);
	}
	kl_node_unlock(node);
	return err;
}
EXPORT_SYMBOL_GPL(klease_gate_outbid);

static void kl_gate_notify(void *priv, const struct klease_status *status)
{
	struct klease_gate *gate = priv;

	if (status->token != gate->tenure) {
		if (gate->reopen && !list_empty(&gate->list))
			kl_gate_open(gate, status->token);
		return;
	}

	if (status->deadline)
		kl_gate_set_deadline(gate, status->deadline);
	else
		gate->watch.pinned = 0;
	if (!kl_is_held(status->state))
		klease_gate_shut(gate, status->reason ?: KLEASE_REASON_RELEASED);
	kl_gate_review(gate);
}

/**
 * klease_gate_info - take a snapshot of a gate
 * @gate: the gate
 * @info: filled in
 *
 * Context: Process or softirq context.
 */
void klease_gate_info(struct klease_gate *gate, struct klease_gate_info *info)
{
	kl_node_lock(kl_gate_node(gate));
	*info = (struct klease_gate_info){
		.open = klease_gate_passes(gate),
		.token = gate->tenure,
		.current_token = kl_gate_candidate(gate),
		.foreign_token = gate->watch.lease->foreign_token,
		.refused = kl_gate_refused(gate),
		.in_flight = kl_gate_in_flight(gate),
		.completed = kl_gate_left(gate),
	};
	kl_node_unlock(kl_gate_node(gate));
}
EXPORT_SYMBOL_GPL(klease_gate_info);

static int kl_gate_register(struct klease_gate *gate)
{
	struct kl_node *node = kl_gate_node(gate);
	u64 token;
	int err = 0;

	kl_node_lock(node);
	token = kl_gate_candidate(gate);
	gate->id = ++node->gate_id;
	list_add_tail(&gate->list, &node->gates);
	if (kl_gate_covers_node(gate, &node->roster.peers))
		err = -EADDRINUSE;
	else if (node->running &&
		 !kl_ttl_covers(token ? kl_gate_ttl_us(gate) : node->roster.core.max_ttl_us,
				gate->margin))
		err = -ERANGE;

	if (err)
		list_del_init(&gate->list);
	else if (gate->reopen)
		kl_gate_open(gate, token);
	kl_node_unlock(node);
	return err;
}

/**
 * klease_gate_create - make a gate, which is shut unless it reopens by itself
 * @net: namespace of the node, which need not be running
 * @config: the settings of the gate, which are copied
 *
 * Context: Process context; may sleep.
 * Return: the gate, or an ERR_PTR() with -ERANGE if the TTL does not or cannot
 * cover the safety margin, -EADDRINUSE for the address of a node, or an error of
 * klease_watch().
 */
struct klease_gate *klease_gate_create(struct net *net, const struct klease_gate_config *config)
{
	struct klease_gate *gate;
	int err = -ENOMEM;

	if (config->on_stuck == KLEASE_POLICY_KILL || config->address_len > sizeof(gate->address))
		return ERR_PTR(-EINVAL);
	if (!kl_ttl_covers(KLEASE_TTL_MAX / KL_US, config->guard))
		return ERR_PTR(-ERANGE);
	gate = kzalloc(sizeof(*gate), GFP_KERNEL);
	if (!gate)
		return ERR_PTR(err);

	gate->watch = (struct klease_watch){ .notify = kl_gate_notify, .priv = gate };
	gate->margin = config->guard;
	gate->watch.margin = config->guard;
	gate->reopen = config->reopen;
	gate->reason = KLEASE_REASON_UNARMED;
	gate->type = config->type;
	gate->on_stuck = config->on_stuck;
	gate->opened = config->opened;
	gate->changed = config->changed;
	gate->priv = config->priv;
	gate->ifindex = config->ifindex;
	gate->address_len = config->address_len;
	if (config->address_len)
		memcpy(&gate->address, config->address, config->address_len);
	strscpy(gate->name, config->name, sizeof(gate->name));
	INIT_LIST_HEAD(&gate->list);
	kl_hrtimer_setup(&gate->timer, kl_gate_timer, HRTIMER_MODE_ABS_HARD);
	kl_alarm_init(&gate->alarm, kl_gate_ring);
	INIT_DELAYED_WORK(&gate->work, kl_gate_work);

	gate->counts = alloc_percpu(struct kl_gate_counts);
	if (!gate->counts)
		goto err_free;
	err = kl_watch_attach(&gate->watch, net, config->lease);
	if (err)
		goto err_free;
	err = kl_gate_register(gate);
	if (err)
		goto err_detach;
	return gate;

err_detach:
	kl_watch_detach(&gate->watch);
err_free:
	free_percpu(gate->counts);
	kfree(gate);
	return ERR_PTR(err);
}
EXPORT_SYMBOL_GPL(klease_gate_create);

/**
 * klease_gate_destroy - free a gate
 * @gate: must have nothing in flight, and must not be in use by any other call
 *
 * Context: Process context; may sleep.
 */
void klease_gate_destroy(struct klease_gate *gate)
{
	struct kl_node *node = kl_gate_node(gate);

	kl_node_lock(node);
	klease_gate_shut(gate, KLEASE_REASON_REMOVED);
	kl_gate_review(gate);
	gate->watch.notify = NULL;
	gate->watch.pinned = 0;
	list_del(&gate->list);
	kl_node_unlock(node);

	hrtimer_cancel(&gate->timer);
	kl_alarm_cancel(&gate->alarm);
	cancel_delayed_work_sync(&gate->work);
	kl_watch_detach(&gate->watch);
	free_percpu(gate->counts);
	kfree(gate);
}
EXPORT_SYMBOL_GPL(klease_gate_destroy);
