// SPDX-License-Identifier: GPL-2.0
/* The timer is a hard-interrupt one, so that it fires on a machine that is too busy to renew. */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/reboot.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "compat.h"
#include "fuse.h"

struct kl_fuse {
	struct hrtimer timer;
	struct pid *holder;
	enum klease_policy policy;
	int blown;
	char name[];
};

/* Any context. It does not return from a reboot or a panic. */
void kl_policy_apply(enum klease_policy policy, const char *what, const char *name)
{
	int len = strlen(name);

	if (policy == KLEASE_POLICY_PANIC)
		panic(KBUILD_MODNAME ": %*pE: %s", len, name, what);
	if (policy == KLEASE_POLICY_REBOOT) {
		pr_emerg("%*pE: %s; rebooting\n", len, name, what);
		emergency_restart();
	}
	pr_err_ratelimited("%*pE: %s\n", len, name, what);
}

static void kl_fuse_blow(struct kl_fuse *fuse)
{
	if (xchg(&fuse->blown, true))
		return;
	if (fuse->policy == KLEASE_POLICY_KILL)
		kill_pid(fuse->holder, SIGKILL, 1);
	kl_policy_apply(fuse->policy, "the lease is being lost", fuse->name);
}

static enum hrtimer_restart kl_fuse_timer(struct hrtimer *timer)
{
	kl_fuse_blow(container_of(timer, struct kl_fuse, timer));
	return HRTIMER_NORESTART;
}

struct kl_fuse *kl_fuse_alloc(enum klease_policy policy, const char *name)
{
	size_t size = strlen(name) + 1;
	struct kl_fuse *fuse = kzalloc(struct_size(fuse, name, size), GFP_KERNEL_ACCOUNT);

	if (!fuse)
		return NULL;
	kl_hrtimer_setup(&fuse->timer, kl_fuse_timer, HRTIMER_MODE_ABS);
	if (policy == KLEASE_POLICY_KILL)
		fuse->holder = get_pid(task_tgid(current));
	fuse->policy = policy;
	memcpy(fuse->name, name, size);
	return fuse;
}

void kl_fuse_arm(struct kl_fuse *fuse, u64 when)
{
	hrtimer_start(&fuse->timer, when, HRTIMER_MODE_ABS);
}

void kl_fuse_end(struct kl_fuse *fuse, bool blow)
{
	hrtimer_cancel(&fuse->timer);
	if (blow)
		kl_fuse_blow(fuse);
}

bool kl_fuse_blown(const struct kl_fuse *fuse)
{
	return fuse && READ_ONCE(fuse->blown);
}

void kl_fuse_free(struct kl_fuse *fuse)
{
	if (fuse)
		put_pid(fuse->holder);
	kfree(fuse);
}
