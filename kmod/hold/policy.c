// SPDX-License-Identifier: GPL-2.0
/* An alarm triggers the policy, so the policy applies even if the machine is too busy to renew. */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/reboot.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "alarm.h"
#include "node/defer.h"
#include "policy.h"
#include "signaller.h"
#include "watchdog.h"

struct kl_on_loss {
	struct kl_alarm alarm;
	struct kl_signaller signaller;
	struct kl_watchdog_lease watchdog_lease;
	struct pid *holder;
	enum klease_policy policy;
	int fired;
	char name[];
};

/* May be called from any context. Does not return if the policy is to reboot or panic. */
void kl_policy_apply(enum klease_policy policy, const char *what, const char *name)
{
	int len = strlen(name);

	if (policy == KLEASE_POLICY_PANIC)
		panic(KBUILD_MODNAME ": %*pE: %s", len, name, what);
	if (policy == KLEASE_POLICY_REBOOT || policy == KLEASE_POLICY_WATCHDOG) {
		pr_emerg("%*pE: %s; rebooting\n", len, name, what);
		emergency_restart();
	}
	if (policy == KLEASE_POLICY_KILL)
		kl_log_info("%*pE: %s", len, name, what);
	else
		kl_log_error("%*pE: %s", len, name, what);
}

static void kl_on_loss_fire(struct kl_on_loss *on_loss)
{
	if (xchg(&on_loss->fired, true))
		return;
	if (on_loss->policy == KLEASE_POLICY_KILL)
		kill_pid(on_loss->holder, SIGKILL, 1);
	kl_policy_apply(on_loss->policy, "the lease is being lost", on_loss->name);
}

static void kl_on_loss_turn(struct kl_signaller *signaller)
{
	kl_on_loss_fire(container_of(signaller, struct kl_on_loss, signaller));
}

static void kl_on_loss_ring(struct kl_alarm *alarm)
{
	struct kl_on_loss *on_loss = container_of(alarm, struct kl_on_loss, alarm);

	if (on_loss->policy == KLEASE_POLICY_KILL)
		kl_signaller_ask(&on_loss->signaller);
	else
		kl_on_loss_fire(on_loss);
}

struct kl_on_loss *kl_on_loss_alloc(enum klease_policy policy, const char *name, const void *owner)
{
	size_t size = strlen(name) + 1;
	struct kl_on_loss *on_loss = kzalloc(struct_size(on_loss, name, size), GFP_KERNEL_ACCOUNT);

	if (!on_loss)
		return NULL;
	kl_alarm_init(&on_loss->alarm, kl_on_loss_ring);
	kl_signaller_init(&on_loss->signaller, kl_on_loss_turn);
	if (policy == KLEASE_POLICY_KILL)
		on_loss->holder = get_pid(task_tgid(current));
	on_loss->watchdog_lease.owner = owner;
	on_loss->policy = policy;
	memcpy(on_loss->name, name, size);
	return on_loss;
}

/* Returns false if the policy could not be applied before @deadline. */
bool kl_on_loss_begin(struct kl_on_loss *on_loss, u64 deadline)
{
	return on_loss->policy != KLEASE_POLICY_WATCHDOG ||
	       kl_watchdog_lease_add(&on_loss->watchdog_lease, deadline);
}

void kl_on_loss_arm(struct kl_on_loss *on_loss, u64 when, u64 deadline)
{
	if (on_loss->policy == KLEASE_POLICY_WATCHDOG)
		kl_watchdog_lease_extend(&on_loss->watchdog_lease, deadline);
	kl_alarm_set(&on_loss->alarm, when);
}

void kl_on_loss_end(struct kl_on_loss *on_loss, bool fire)
{
	kl_alarm_cancel(&on_loss->alarm);
	kl_signaller_cancel(&on_loss->signaller);
	if (fire)
		kl_on_loss_fire(on_loss);
	if (on_loss->policy == KLEASE_POLICY_WATCHDOG)
		kl_watchdog_lease_remove(&on_loss->watchdog_lease);
}

bool kl_on_loss_fired(const struct kl_on_loss *on_loss)
{
	return on_loss && READ_ONCE(on_loss->fired);
}

void kl_on_loss_free(struct kl_on_loss *on_loss)
{
	if (on_loss)
		put_pid(on_loss->holder);
	kfree(on_loss);
}
