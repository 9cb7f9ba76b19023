// SPDX-License-Identifier: GPL-2.0
/* The timer is a hard-interrupt one, so that it fires on a machine that is too busy to renew. */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/reboot.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "compat.h"
#include "node/defer.h"
#include "policy.h"
#include "signaller.h"
#include "watchdog.h"

struct kl_on_loss {
	struct hrtimer timer;
	struct kl_signaller signaller;
	struct kl_ward ward;
	struct pid *holder;
	enum klease_policy policy;
	int fired;
	char name[];
};

/* Any context. It does not return from a reboot or a panic. */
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

static enum hrtimer_restart kl_on_loss_timer(struct hrtimer *timer)
{
	struct kl_on_loss *on_loss = container_of(timer, struct kl_on_loss, timer);

	if (on_loss->policy == KLEASE_POLICY_KILL)
		kl_signaller_ask(&on_loss->signaller);
	else
		kl_on_loss_fire(on_loss);
	return HRTIMER_NORESTART;
}

struct kl_on_loss *kl_on_loss_alloc(enum klease_policy policy, const char *name, const void *owner)
{
	size_t size = strlen(name) + 1;
	struct kl_on_loss *on_loss = kzalloc(struct_size(on_loss, name, size), GFP_KERNEL_ACCOUNT);

	if (!on_loss)
		return NULL;
	kl_hrtimer_setup(&on_loss->timer, kl_on_loss_timer, HRTIMER_MODE_ABS_HARD);
	kl_signaller_init(&on_loss->signaller, kl_on_loss_turn);
	if (policy == KLEASE_POLICY_KILL)
		on_loss->holder = get_pid(task_tgid(current));
	on_loss->ward.owner = owner;
	on_loss->policy = policy;
	memcpy(on_loss->name, name, size);
	return on_loss;
}

/* False if the policy could not be applied before @deadline. */
bool kl_on_loss_begin(struct kl_on_loss *on_loss, u64 deadline)
{
	return on_loss->policy != KLEASE_POLICY_WATCHDOG || kl_ward_enter(&on_loss->ward, deadline);
}

void kl_on_loss_arm(struct kl_on_loss *on_loss, u64 when, u64 deadline)
{
	if (on_loss->policy == KLEASE_POLICY_WATCHDOG)
		kl_ward_extend(&on_loss->ward, deadline);
	hrtimer_start(&on_loss->timer, when, HRTIMER_MODE_ABS_HARD);
}

void kl_on_loss_end(struct kl_on_loss *on_loss, bool fire)
{
	hrtimer_cancel(&on_loss->timer);
	kl_signaller_cancel(&on_loss->signaller);
	if (fire)
		kl_on_loss_fire(on_loss);
	if (on_loss->policy == KLEASE_POLICY_WATCHDOG)
		kl_ward_leave(&on_loss->ward);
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
