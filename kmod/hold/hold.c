// SPDX-License-Identifier: GPL-2.0
/*
 * A hold is a local request for a lease. Holds are served one at a time in order of arrival:
 *
 *   WAITING -> HELD <-> OVERDUE -> RELEASING -> IDLE
 *      |         `---------+----------'
 *   REFUSED, IDLE         LOST
 *
 * Entry points change a hold and call kl_lease_sync(). Only kl_holds_advance()
 * turns such changes into inputs of the core, so nothing here recurses.
 */
#include <linux/moduleparam.h>

#include "cgroup.h"
#include "hold.h"
#include "node/trace.h"
#include "signaller.h"
#include "watchdog.h"

static unsigned int max_eager = 64;
module_param(max_eager, uint, 0644);
MODULE_PARM_DESC(max_eager,
		 "Most leases of a node that renew early, not counting those that always do");

const struct kl_hold_ops *kl_hold_ops __ro_after_init;

int kl_holds_init(const struct kl_hold_ops *ops)
{
	int err = kl_signallers_init();

	if (err)
		return err;
	kl_hold_ops = ops;
	err = kl_bound_init();
	if (err)
		kl_signallers_exit();
	else
		kl_cgroups_init();
	return err;
}

void kl_holds_exit(void)
{
	kl_cgroups_exit();
	kl_signallers_exit();
	kl_bound_exit();
}

/* Undoes kl_hold_alloc(). */
void kl_hold_discard(struct klease_hold *hold)
{
	kl_on_loss_free(hold->on_loss);
	kfree(hold);
}

static void kl_hold_free(struct klease_hold *hold, u64 now)
{
	if (hold->charged)
		kl_quota_drop_request(hold->lease->node, hold->uid);
	kl_lease_put(hold->lease, now);
	kl_hold_discard(hold);
}

static bool kl_hold_finished(const struct klease_hold *hold)
{
	return hold->orphan && list_empty(&hold->queue);
}

/* A hold with bound processes is freed by the work item of their set, after they have exited. */
static void kl_hold_reap(struct klease_hold *hold, u64 now)
{
	if (!kl_hold_finished(hold))
		return;
	if (hold->bound)
		kl_bound_poke(hold->bound);
	else
		kl_hold_free(hold, now);
}

static void kl_hold_set_state(struct klease_hold *hold, enum klease_state state,
			      enum klease_reason reason)
{
	struct kl_lease *lease = hold->lease;
	struct klease_status status = {
		.state = state,
		.reason = reason,
		.flags = hold->handover ? KLEASE_STATUS_HANDOVER : 0,
		.token = atomic64_read(&hold->token),
		.deadline = kl_is_held(state) ? lease->state.proposer.deadline : 0,
	};
	struct klease_watch *watch;

	/*
	 * A holder that released the lease has stopped acting, so the policy applies only to a
	 * loss.
	 */
	if (hold->on_loss && kl_is_held(hold->state) && !kl_is_held(state))
		kl_on_loss_end(hold->on_loss, state == KLEASE_STATE_LOST);
	WRITE_ONCE(hold->state, state);
	hold->reason = reason;
	trace_klease_state(lease->name, lease->name_len, &status);
	if (hold->notify)
		hold->notify(hold->priv, &status);
	if (!status.token)
		return;

	/* Watches that drain their work need to know how much time they have. */
	if (state == KLEASE_STATE_RELEASING)
		status.deadline = lease->state.proposer.deadline;
	hlist_for_each_entry(watch, &lease->watches, list)
		if (watch->notify)
			watch->notify(watch->priv, &status);
}

static void kl_hold_uncount_eager(struct klease_hold *hold)
{
	hold->lease->node->nr_eager -= hold->counted_eager;
	hold->counted_eager = false;
}

/* May free @hold. */
static void kl_hold_end(struct klease_hold *hold, enum klease_state state,
			enum klease_reason reason, u64 now)
{
	list_del_init(&hold->queue);
	hold->lease->nr_holds--;
	kl_hold_uncount_eager(hold);
	if (hold->bound)
		kl_bound_kill(hold->bound);
	kl_hold_set_state(hold, state, reason);
	if (atomic64_read(&hold->token)) {
		kl_hold_ops->hold_event(hold,
					state == KLEASE_STATE_LOST ? KLEASE_EVENT_LOST :
								     KLEASE_EVENT_RELEASED,
					now);
		kl_defer_released(hold->lease->node);
	}
	kl_hold_reap(hold, now);
}

static void kl_hold_arm(struct klease_hold *hold)
{
	const struct kl_proposer *p = &hold->lease->state.proposer;
	u64 kill_at = kl_kill_at(p->deadline, p->held_ttl_us);

	if (hold->bound)
		kl_bound_arm(hold->bound, kl_proposer_overdue_at(p), kill_at);
	if (hold->on_loss && hold->state != KLEASE_STATE_RELEASING)
		kl_on_loss_arm(hold->on_loss, kill_at, p->deadline);
}

/*
 * Renewing early causes five times the traffic, so max_eager limits how many tenures do it. A
 * tenure is exempt from the limit if its loss would stop something and its owner is not subject to
 * quotas.
 */
static void kl_hold_pace(struct klease_hold *hold)
{
	struct kl_lease *lease = hold->lease;
	bool attended = hold->bound || hold->on_loss || !hlist_empty(&lease->watches);
	bool exempt = hold->policy == KLEASE_POLICY_WATCHDOG || (attended && !hold->charged);

	if (exempt) {
		kl_hold_uncount_eager(hold);
	} else if (!lease->state.proposer.eager && lease->node->nr_eager < READ_ONCE(max_eager)) {
		lease->node->nr_eager++;
		hold->counted_eager = true;
	}
	if ((exempt || hold->counted_eager) && !lease->state.proposer.eager)
		kl_proposer_make_eager(&lease->state);
}

/* Called when the tenure has begun, has a new deadline, or is overdue. */
static void kl_hold_update(struct klease_hold *hold, u64 now)
{
	const struct kl_proposer *p = &hold->lease->state.proposer;
	enum klease_state was = hold->state;

	if (was == KLEASE_STATE_WAITING) {
		/* If the policy cannot be enforced, kl_holds_advance() gives the grant back. */
		if (hold->on_loss && !kl_on_loss_begin(hold->on_loss, p->deadline))
			return;
		atomic64_set(&hold->token, p->token);
		hold->keepalive_until = now + hold->keepalive_us * KL_US;
		/* Report the tenure before the gates that it opens report their events. */
		kl_hold_ops->hold_event(hold, KLEASE_EVENT_ACQUIRED, now);
	}
	kl_hold_arm(hold);

	if (was == KLEASE_STATE_RELEASING) {
		kl_hold_set_state(hold, was, KLEASE_REASON_NONE);
	} else if (p->overdue) {
		kl_hold_set_state(hold, KLEASE_STATE_OVERDUE,
				  kl_proposer_lateness(&hold->lease->state));
		if (was != KLEASE_STATE_OVERDUE)
			kl_hold_ops->hold_event(hold, KLEASE_EVENT_OVERDUE, now);
	} else {
		kl_hold_set_state(hold, KLEASE_STATE_HELD, KLEASE_REASON_NONE);
		if (was == KLEASE_STATE_OVERDUE)
			kl_hold_ops->hold_event(hold, KLEASE_EVENT_RECOVERED, now);
	}
}

/* Apply the events from the core to the first hold. */
void kl_holds_outcome(struct kl_lease *lease, u64 now, const struct kl_out *out)
{
	struct klease_hold *hold = kl_lease_head(lease);

	if (out->events & KL_EV_LOST) {
		kl_hold_end(hold, KLEASE_STATE_LOST, out->reason, now);
	} else if (out->events & KL_EV_REFUSED) {
		/*
		 * A waiting hold outlasts a suspend or a clock fault: kl_holds_advance() asks
		 * again.
		 */
		if (hold->once ||
		    (out->reason != KLEASE_REASON_SUSPEND && out->reason != KLEASE_REASON_CLOCK))
			kl_hold_end(hold, KLEASE_STATE_REFUSED, out->reason, now);
	} else if (out->events & (KL_EV_ACQUIRED | KL_EV_RENEWED | KL_EV_OVERDUE)) {
		if (out->events & (KL_EV_ACQUIRED | KL_EV_RENEWED))
			kl_hold_pace(hold);
		kl_hold_update(hold, now);
	}
}

/* Called before each tick, because renewals start in a tick. */
void kl_holds_prepare(struct kl_lease *lease, u64 now)
{
	const struct klease_hold *hold = kl_lease_head(lease);
	const struct kl_proposer *p = &lease->state.proposer;

	/* A waiter that was too slow to win lost its rank. Restore the rank once voters answer. */
	if (hold->rank && p->ttl_us && !p->once && !p->token && !p->failures)
		kl_proposer_set_ticket(&lease->state, hold->rank);
	if (hold->keepalive_us)
		kl_proposer_pause(&lease->state, now >= hold->keepalive_until);
}

void kl_holds_fill_value(const struct kl_lease *lease, struct kl_record *record)
{
	const struct klease_hold *hold = kl_lease_head(lease);

	record->value = hold->value;
	record->value_len = hold->value_len;
}

static bool kl_hold_pinned(const struct klease_hold *hold)
{
	const struct klease_watch *watch;

	hlist_for_each_entry(watch, &hold->lease->watches, list)
		if (watch->pinned == atomic64_read(&hold->token))
			return true;
	return false;
}

/* Take the next step for the first hold. Returns false if there is nothing to do. */
bool kl_holds_advance(struct kl_lease *lease, u64 now, struct kl_out *out)
{
	struct klease_hold *hold = kl_lease_head(lease);
	struct kl_node *node = lease->node;
	struct kl_lease_state *s = &lease->state;

	if (hold->state == KLEASE_STATE_WAITING && !hold->orphan) {
		if (s->proposer.token) {
			kl_proposer_release(s, &node->roster.core, out);
			kl_hold_end(hold, KLEASE_STATE_REFUSED, KLEASE_REASON_UNGUARDED, now);
			return true;
		}
		if (s->proposer.ttl_us)
			return false;
		if (!node->running) {
			kl_hold_end(hold, KLEASE_STATE_REFUSED, KLEASE_REASON_NODE_DOWN, now);
			return true;
		}
		kl_proposer_set_ticket(s, hold->once ? 0 : hold->rank);
		kl_proposer_set_notice(s, hold->notice_us);
		kl_proposer_want(s, &node->roster.core, now, hold->ttl_us, hold->once, out);
		return true;
	}

	if (kl_is_held(hold->state)) {
		if ((hold->bound && kl_bound_killed(hold->bound)) ||
		    kl_on_loss_fired(hold->on_loss)) {
			kl_proposer_interrupt(s, kl_proposer_lateness(s), out);
			return true;
		}
		if (!hold->orphan || hold->detached)
			return false;
		if (hold->must_release) {
			kl_proposer_interrupt(s, KLEASE_REASON_ABANDONED, out);
			return true;
		}
		if (hold->bound && !kl_bound_empty(hold->bound))
			return false;
		kl_hold_set_state(hold, KLEASE_STATE_RELEASING, KLEASE_REASON_NONE);
	}

	if (s->proposer.token && kl_hold_pinned(hold))
		return false;
	/*
	 * The hold was abandoned, and a process may still finish a system call. Treat it as lost.
	 */
	if (s->proposer.token && hold->bound && !kl_bound_empty(hold->bound)) {
		kl_proposer_interrupt(s, KLEASE_REASON_ABANDONED, out);
		return true;
	}
	if (s->proposer.token && hold->has_target)
		kl_proposer_hand_over(s, &node->roster.core, hold->target, out);
	else
		kl_proposer_release(s, &node->roster.core, out);
	atomic64_set(&lease->token, 0);
	kl_hold_end(hold, KLEASE_STATE_IDLE, KLEASE_REASON_NONE, now);
	return true;
}

static bool kl_ttl_in_range(u64 ttl)
{
	return ttl >= KLEASE_TTL_MIN && ttl <= KLEASE_TTL_MAX;
}

/* Allocate a hold on behalf of the calling user. */
struct klease_hold *kl_hold_alloc(const struct klease_request *request)
{
	size_t len = request->name ? strnlen(request->name, KLEASE_NAME_MAX + 1) : 0;
	struct klease_hold *hold;

	if (len > KLEASE_NAME_MAX)
		return ERR_PTR(-ENAMETOOLONG);
	if (!len || (request->flags & ~KLEASE_ACQUIRE_TRY) ||
	    request->value_len > KLEASE_VALUE_MAX || (u32)request->on_loss > KLEASE_POLICY_WATCHDOG)
		return ERR_PTR(-EINVAL);
	if ((request->ttl && !kl_ttl_in_range(request->ttl)) ||
	    (request->keepalive && !kl_ttl_in_range(request->keepalive)))
		return ERR_PTR(-ERANGE);

	hold = kzalloc(struct_size(hold, value, request->value_len), GFP_KERNEL_ACCOUNT);
	if (!hold)
		return ERR_PTR(-ENOMEM);
	hold->policy = request->on_loss;
	if (hold->policy) {
		hold->on_loss = kl_on_loss_alloc(hold->policy, request->name, request->priv);
		if (!hold->on_loss) {
			kfree(hold);
			return ERR_PTR(-ENOMEM);
		}
	}
	INIT_LIST_HEAD(&hold->queue);
	hold->notify = request->notify;
	hold->priv = request->priv;
	hold->keepalive_us = div_u64(request->keepalive, KL_US);
	hold->uid = current_euid();
	hold->ttl_us = div_u64(request->ttl, KL_US);
	hold->once = request->flags & KLEASE_ACQUIRE_TRY;
	hold->value_len = request->value_len;
	if (request->value_len)
		memcpy(hold->value, request->value, request->value_len);
	return hold;
}

/* Give @hold the default TTL if it has none, and check that the TTL is allowed. */
static int kl_hold_settle_ttl(struct klease_hold *hold, u32 max_ttl_us)
{
	u64 least = 0;

	if (hold->policy == KLEASE_POLICY_WATCHDOG) {
		least = kl_watchdog_least_ttl();
		if (!least)
			return -ENODEV;
	}
	if (!hold->ttl_us)
		hold->ttl_us =
			kl_min(div_u64(kl_max(KLEASE_TTL_DEFAULT, least), KL_US), max_ttl_us);
	return hold->ttl_us > max_ttl_us || hold->ttl_us * KL_US < least ? -ERANGE : 0;
}

/* After success, the caller must give up @hold with kl_hold_disown() and in no other way. */
int kl_hold_submit(struct kl_node *node, struct klease_hold *hold,
		   const struct klease_request *request, u64 now)
{
	struct kl_lease *lease;
	int err;

	if (!node->running)
		return -ENETDOWN;
	err = kl_hold_settle_ttl(hold, node->roster.core.max_ttl_us);
	if (err)
		return err;

	err = hold->charged ? kl_quota_add_request(node, hold->uid) : 0;
	if (err)
		return err;
	lease = kl_lease_get(node, request->name, strlen(request->name),
			     hold->charged ? hold->uid : INVALID_UID);
	if (IS_ERR(lease)) {
		if (hold->charged)
			kl_quota_drop_request(node, hold->uid);
		return PTR_ERR(lease);
	}
	hold->lease = lease;

	if (hold->once) {
		kl_lease_sync(lease, now);
		if (kl_lease_head(lease)) {
			kl_hold_set_state(hold, KLEASE_STATE_REFUSED, KLEASE_REASON_BUSY);
			return 0;
		}
	}
	list_add_tail(&hold->queue, &lease->holds);
	lease->nr_holds++;
	kl_hold_set_state(hold, KLEASE_STATE_WAITING, KLEASE_REASON_NONE);
	kl_lease_sync(lease, now);
	return 0;
}

/* Release a held lease that has no bound processes left. This may free an orphaned hold. */
void kl_hold_release(struct klease_hold *hold, u64 now)
{
	struct kl_lease *lease = hold->lease;

	lease->users++;
	kl_hold_set_state(hold, KLEASE_STATE_RELEASING, KLEASE_REASON_NONE);
	kl_lease_sync(lease, now);
	kl_lease_put(lease, now);
}

/* Like kl_hold_release(), but kills any bound processes that are left. */
void kl_hold_abandon(struct klease_hold *hold, u64 now)
{
	if (hold->must_release || (hold->bound && hold->on_loss && !kl_bound_empty(hold->bound)))
		kl_on_loss_end(hold->on_loss, true);
	if (hold->bound)
		kl_bound_kill(hold->bound);
	kl_hold_release(hold, now);
}

void kl_hold_set_rank(struct klease_hold *hold, u8 rank)
{
	if (hold->rank && !rank && hold == kl_lease_head(hold->lease) &&
	    hold->state == KLEASE_STATE_WAITING)
		kl_proposer_set_ticket(&hold->lease->state, 0);
	hold->rank = rank;
}

/* Tell the owner of a tenure that a handover is requested, or is no longer requested. */
void kl_hold_ask_to_leave(struct klease_hold *hold, bool asked)
{
	hold->handover = asked;
	if (kl_is_held(hold->state))
		kl_hold_set_state(hold, hold->state, hold->reason);
}

/*
 * The owner has finished with @hold and gets no more notifications. Unless the hold is detached, it
 * is withdrawn, or released when its processes have exited.
 */
void kl_hold_disown(struct klease_hold *hold, u64 now)
{
	struct kl_lease *lease = hold->lease;

	lease->users++;
	hold->notify = NULL;
	hold->orphan = true;
	if (hold == kl_lease_head(lease))
		kl_lease_sync(lease, now);
	else if (!list_empty(&hold->queue))
		kl_hold_end(hold, KLEASE_STATE_IDLE, KLEASE_REASON_NONE, now);
	else
		kl_hold_reap(hold, now);
	kl_lease_put(lease, now);
}

int kl_hold_keepalive(struct klease_hold *hold, u64 now)
{
	if (!hold->keepalive_us)
		return -EINVAL;
	hold->keepalive_until = now + hold->keepalive_us * KL_US;
	kl_lease_sync(hold->lease, now);
	return kl_is_held(hold->state) ? 0 : -ENOLCK;
}

/* @hold must be held. */
int kl_hold_set_ttl(struct klease_hold *hold, u64 ttl)
{
	struct kl_lease *lease = hold->lease;
	const struct klease_watch *watch;
	u32 ttl_us = div_u64(ttl, KL_US);

	if (!kl_ttl_in_range(ttl) || ttl_us > lease->node->roster.core.max_ttl_us)
		return -ERANGE;
	if (hold->policy == KLEASE_POLICY_WATCHDOG && ttl < kl_watchdog_least_ttl())
		return -ERANGE;
	hlist_for_each_entry(watch, &lease->watches, list)
		if (watch->pinned == lease->state.proposer.token &&
		    !kl_ttl_covers(ttl_us, watch->margin))
			return -ERANGE;
	kl_proposer_set_ttl(&lease->state, ttl_us);
	return 0;
}

/* Called when bound processes have exited or were killed. Returns true if the hold was freed. */
static bool kl_hold_bound_changed(void *priv)
{
	struct klease_hold *hold = priv;
	struct kl_node *node = hold->lease->node;
	u64 now = kl_node_lock(node);
	bool done;

	kl_lease_sync(hold->lease, now);
	done = kl_hold_finished(hold) && kl_bound_empty(hold->bound);
	if (done)
		kl_hold_free(hold, now);
	kl_node_unlock(node);
	if (done)
		kl_node_put(node);
	return done;
}

/* @hold must be held, and must never have had bound processes. */
void kl_hold_set_bound(struct klease_hold *hold, struct kl_bound *bound)
{
	kref_get(&hold->lease->node->ref);
	hold->bound = bound;
	kl_bound_attach(bound, kl_hold_bound_changed, hold);
	kl_hold_arm(hold);
}
