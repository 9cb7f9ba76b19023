// SPDX-License-Identifier: GPL-2.0
/* /dev/klease; uapi/linux/klease.h is the contract. */
#include <linux/fs.h>
#include <linux/module.h>
#include <linux/poll.h>
#include <linux/uaccess.h>

#include "compat.h"
#include "device.h"
#include "hold/cgroup.h"
#include "hold/hold.h"
#include "hold/watchdog.h"

#define KL_REQUEST_PAUSE_MS 1

/* The smallest argument sizes that a caller may pass. */
#define KL_ACQUIRE_SIZE_V1 offsetofend(struct klease_acquire, value)
#define KL_STATUS_SIZE_V1 offsetofend(struct klease_status, reserved)
#define KL_ARG_SIZE_V1 offsetofend(struct klease_arg, value)
#define KL_RELEASE_NAME_SIZE_V1 offsetofend(struct klease_release_name, name)
#define KL_HANDOVER_SIZE_V1 offsetofend(struct klease_handover, node)
#define KL_PETITION_SIZE_V1 offsetofend(struct klease_petition, node)
#define KL_CGROUP_SIZE_V1 offsetofend(struct klease_cgroup, path)
#define KL_REVOKE_SIZE_V1 offsetofend(struct klease_revoke, name)
#define KL_ARM_SIZE_V1 offsetofend(struct klease_arm, reach)

/*
 * An open descriptor, protected by the node's lock. It does not keep the network namespace alive.
 */
struct kl_file {
	struct kl_node *node;
	struct klease_hold *hold;
	struct klease_status status; /* the deadline is in ktime_get() */
	u64 read_seq;
	unsigned int request; /* changes whenever hold does, so that sleepers can tell */
	wait_queue_head_t wait;
	struct work_struct wake_work;
	u32 notice_us;
	u8 rank;
	bool unprivileged; /* the latest request came from an unprivileged user */
	struct klease_page *page;
	s64 page_offset;
};

static void kl_file_update_page(struct kl_file *kf)
{
	struct klease_page *page = kf->page;
	u64 deadline = kf->status.deadline;

	if (!page)
		return;
	/* A reader spins while seq is odd, and under PREEMPT_RT it could preempt this writer. */
	preempt_disable();
	WRITE_ONCE(page->seq, page->seq + 1);
	smp_wmb(); /* make seq odd before writing the fields; pairs with user space */
	page->token = deadline ? kf->status.token : 0;
	page->deadline = deadline ? deadline + kf->page_offset : 0;
	smp_wmb(); /* write the fields before making seq even */
	WRITE_ONCE(page->seq, page->seq + 1);
	preempt_enable();
}

static void kl_file_wake_work(struct work_struct *work)
{
	wake_up_poll(&container_of(work, struct kl_file, wake_work)->wait, EPOLLIN | EPOLLRDNORM);
}

/*
 * A user can poll a descriptor any number of times, so such wake-ups are not done under the lock.
 */
static void kl_file_wake(struct kl_file *kf)
{
	if (!kf->unprivileged)
		wake_up_poll(&kf->wait, EPOLLIN | EPOLLRDNORM);
	else if (wq_has_sleeper(&kf->wait))
		queue_work(system_highpri_wq, &kf->wake_work);
}

static void kl_file_notify(void *priv, const struct klease_status *status)
{
	struct kl_file *kf = priv;
	bool changed = status->state != kf->status.state || status->flags != kf->status.flags;
	u64 seq = kf->status.seq + changed;

	kf->status = *status;
	kf->status.seq = seq;
	if (status->state == KLEASE_STATE_IDLE)
		kf->status.token = 0;
	kl_file_update_page(kf);
	if (changed)
		kl_file_wake(kf);
}

static void kl_file_drop_hold(struct kl_file *kf, u64 now)
{
	const struct klease_status idle = { .state = KLEASE_STATE_IDLE };

	if (!kf->hold)
		return;
	kl_file_notify(kf, &idle);
	kl_hold_disown(kf->hold, now);
	kf->hold = NULL;
	kf->request++;
}

/* Take the lock, and bring the state up to date even if the timer is late. */
static u64 kl_file_lock(struct kl_file *kf) __acquires(&kf->node->lock)
{
	u64 now = kl_node_lock(kf->node);

	if (kf->hold)
		kl_lease_sync(kf->hold->lease, now);
	return now;
}

static bool kl_file_held(const struct kl_file *kf)
{
	return kl_is_held(kf->status.state);
}

static bool kl_file_left(const struct kl_file *kf, unsigned int request, enum klease_state state)
{
	return READ_ONCE(kf->request) != request || READ_ONCE(kf->status.state) != state;
}

static int kl_refusal_errno(enum klease_reason reason)
{
	switch (reason) {
	case KLEASE_REASON_BUSY:
		return -EAGAIN;
	case KLEASE_REASON_NODE_DOWN:
		return -ENETDOWN;
	case KLEASE_REASON_TTL:
		return -ERANGE;
	case KLEASE_REASON_FULL:
		return -ENOSPC;
	case KLEASE_REASON_UNGUARDED:
		return -ENODEV;
	default:
		return -ENOLINK;
	}
}

static int kl_file_await(struct kl_file *kf, unsigned int request, u64 timeout, u64 *token)
{
	ktime_t limit = timeout && timeout < KTIME_MAX / 2 ? timeout : KTIME_MAX;
	u64 now;
	int err;

	err = wait_event_interruptible_hrtimeout(
		kf->wait, kl_file_left(kf, request, KLEASE_STATE_WAITING), limit);

	now = kl_file_lock(kf);
	if (kf->request != request) {
		err = -ECANCELED;
	} else if (kl_file_held(kf)) {
		*token = kf->status.token;
		err = 0;
	} else if (kf->status.state == KLEASE_STATE_WAITING) {
		kl_file_drop_hold(kf, now);
		/* Restarting the system call would start the timeout again. */
		if (err == -ETIME)
			err = -ETIMEDOUT;
		else if (timeout)
			err = -EINTR;
	} else if (kf->status.state == KLEASE_STATE_REFUSED) {
		err = kl_refusal_errno(kf->status.reason);
	} else {
		err = -ENOLCK;
	}
	/* The return value reports this state, so poll() reports only later changes. */
	if (err != -ECANCELED && kf->status.state != KLEASE_STATE_OVERDUE && !kf->status.flags)
		kf->read_seq = kf->status.seq;
	kl_node_unlock(kf->node);
	return err;
}

static int kl_file_submit(struct kl_file *kf, const struct klease_acquire *arg,
			  unsigned int *request)
{
	const struct klease_request req = {
		.name = arg->name,
		.ttl = arg->ttl,
		.keepalive = arg->keepalive,
		.flags = arg->flags & ~(KLEASE_ACQUIRE_ASYNC | KLEASE_ACQUIRE_MUST_RELEASE),
		.value = arg->value,
		.value_len = arg->value_len,
		.on_loss = arg->on_loss,
		.notify = kl_file_notify,
		.priv = kf,
	};
	struct klease_hold *hold = kl_hold_alloc(&req);
	u64 now;
	int err;

	if (IS_ERR(hold))
		return PTR_ERR(hold);
	hold->charged = !ns_capable_noaudit(&init_user_ns, CAP_SYS_RESOURCE);
	hold->must_release = (arg->flags & KLEASE_ACQUIRE_MUST_RELEASE) ||
			     arg->on_loss == KLEASE_POLICY_WATCHDOG;

	now = kl_file_lock(kf);
	if (kf->hold && !list_empty(&kf->hold->queue)) {
		err = -EALREADY;
	} else {
		kl_file_drop_hold(kf, now);
		kf->unprivileged = hold->charged;
		hold->rank = kf->rank;
		hold->notice_us = kf->notice_us;
		err = kl_hold_submit(kf->node, hold, &req, now);
	}
	if (!err) {
		kf->hold = hold;
		*request = kf->request;
		if (kf->status.state == KLEASE_STATE_WAITING)
			kf->read_seq = kf->status.seq;
	}
	kl_node_unlock(kf->node);

	if (err)
		kl_hold_discard(hold);
	return err;
}

static int kl_copy_in(void *to, size_t size, size_t least, const void __user *from, size_t usize)
{
	return usize < least ? -EINVAL : copy_struct_from_user(to, size, from, usize);
}

/* Other nodes trust these leases to show that a node has a watchdog, or that a service runs. */
static bool kl_is_reserved(const struct klease_acquire *arg)
{
	static const char *const names[] = { "fence_klease", "klease-log" };
	const size_t prefix_len = strlen(KLEASE_SERVICE_VALUE);

	return match_string(names, ARRAY_SIZE(names), arg->name) >= 0 ||
	       str_has_prefix(arg->name, "node:") || str_has_prefix(arg->name, "ip:") ||
	       (arg->value_len >= prefix_len &&
		!memcmp(arg->value, KLEASE_SERVICE_VALUE, prefix_len));
}

static int kl_ioctl_acquire(struct kl_file *kf, struct klease_acquire __user *uarg, size_t usize)
{
	struct klease_acquire arg;
	unsigned int request;
	u64 token = 0;
	int err;

	err = kl_copy_in(&arg, sizeof(arg), KL_ACQUIRE_SIZE_V1, uarg, usize);
	if (err)
		return err;
	if (((arg.flags & KLEASE_ACQUIRE_ASYNC) && arg.timeout) || arg.reserved)
		return -EINVAL;
	if ((arg.flags & KLEASE_ACQUIRE_MUST_RELEASE) && !arg.on_loss)
		return -EINVAL;
	if (!klease_policy_permitted(arg.on_loss))
		return -EPERM;
	if (kl_is_reserved(&arg) && !capable(CAP_NET_ADMIN))
		return -EACCES;
	/* Fail on read-only memory now, instead of after the lease has been granted. */
	if (copy_to_user(&uarg->token, &token, sizeof(token)))
		return -EFAULT;

	kl_node_give_way(kf->node, KL_REQUEST_PAUSE_MS);
	err = kl_file_submit(kf, &arg, &request);
	if (err || (arg.flags & KLEASE_ACQUIRE_ASYNC))
		return err;
	err = kl_file_await(kf, request, arg.timeout, &token);
	if (!err && copy_to_user(&uarg->token, &token, sizeof(token)))
		return -EFAULT;
	return err;
}

static int kl_ioctl_release(struct kl_file *kf)
{
	u64 now = kl_file_lock(kf);
	unsigned int request = kf->request;
	int err = 0;

	if (kl_file_held(kf)) {
		if (kf->hold->bound && !kl_bound_empty(kf->hold->bound)) {
			kl_node_unlock(kf->node);
			return -EBUSY;
		}
		kl_hold_release(kf->hold, now);
	}

	if (kf->status.state == KLEASE_STATE_RELEASING) {
		kl_node_unlock(kf->node);
		err = wait_event_interruptible(kf->wait,
					       kl_file_left(kf, request, KLEASE_STATE_RELEASING));
		now = kl_file_lock(kf);
	}

	if (!err && kf->request == request) {
		if (!kf->hold || kf->status.state == KLEASE_STATE_LOST)
			err = -ENOLCK;
		kl_file_drop_hold(kf, now);
	}
	kl_node_unlock(kf->node);
	return err;
}

static int kl_check_name(const char *name)
{
	size_t len = strnlen(name, KLEASE_NAME_MAX + 1);

	if (len > KLEASE_NAME_MAX)
		return -ENAMETOOLONG;
	return len ? 0 : -EINVAL;
}

static int kl_ioctl_release_name(struct kl_node *node, const void __user *uarg, size_t usize)
{
	struct klease_release_name arg;
	int err;

	err = kl_copy_in(&arg, sizeof(arg), KL_RELEASE_NAME_SIZE_V1, uarg, usize);
	if (err)
		return err;
	err = kl_check_name(arg.name);
	if (err)
		return err;
	return arg.flags || arg.reserved ? -EINVAL : kl_handover_release(node, arg.name, arg.token);
}

static int kl_ioctl_handover(struct kl_node *node, struct klease_handover __user *uarg,
			     size_t usize)
{
	struct klease_handover arg;
	int err;

	err = kl_copy_in(&arg, sizeof(arg), KL_HANDOVER_SIZE_V1, uarg, usize);
	if (err)
		return err;
	err = kl_check_name(arg.name);
	if (err)
		return err;
	if (arg.flags || arg.reserved || !memchr(arg.node, 0, sizeof(arg.node)))
		return -EINVAL;
	err = kl_handover(node, &arg);
	if (!err && copy_to_user(&uarg->token, &arg.token, sizeof(arg.token)))
		return -EFAULT;
	return err;
}

static int kl_ioctl_petition(struct kl_node *node, const void __user *uarg, size_t usize)
{
	struct klease_petition arg;
	int err;

	err = kl_copy_in(&arg, sizeof(arg), KL_PETITION_SIZE_V1, uarg, usize);
	if (err)
		return err;
	err = kl_check_name(arg.name);
	if (err)
		return err;
	if (!memchr(arg.node, 0, sizeof(arg.node)))
		return -EINVAL;
	return capable(CAP_SYS_ADMIN) ? kl_handover_request(node, &arg) : -EPERM;
}

static int kl_ioctl_revoke(struct kl_node *node, struct klease_revoke __user *uarg, size_t usize)
{
	struct klease_revoke arg;
	int err;

	err = kl_copy_in(&arg, sizeof(arg), KL_REVOKE_SIZE_V1, uarg, usize);
	if (err)
		return err;
	err = kl_check_name(arg.name);
	if (err)
		return err;
	if (arg.flags || arg.reserved)
		return -EINVAL;
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	err = kl_revoke(node, &arg);
	if (!err && copy_to_user(&uarg->token, &arg.token, sizeof(arg.token)))
		return -EFAULT;
	return err;
}

static int kl_ioctl_arm(struct kl_file *kf, const void __user *uarg, size_t usize)
{
	struct klease_arm arg;
	int err;

	err = kl_copy_in(&arg, sizeof(arg), KL_ARM_SIZE_V1, uarg, usize);
	if (err)
		return err;
	if (arg.flags)
		return -EINVAL;
	return capable(CAP_SYS_BOOT) ? kl_watchdog_arm(kf, arg.fd, arg.reach) : -EPERM;
}

/* Returns false if the status has not changed since it was last consumed. */
static bool kl_file_status(struct kl_file *kf, struct klease_status *status, bool consume)
{
	struct kl_bound *bound;
	bool news;

	kl_file_lock(kf);
	*status = kf->status;
	bound = kf->hold ? kf->hold->bound : NULL;
	if (bound && kl_bound_signalled(bound))
		status->flags |= KLEASE_STATUS_SIGNALLED;
	if (bound && !kl_bound_empty(bound))
		status->flags |= KLEASE_STATUS_BOUND;
	news = kf->read_seq != status->seq;
	if (consume)
		kf->read_seq = status->seq;
	kl_node_unlock(kf->node);

	if (status->deadline)
		status->deadline += kl_time_offset();
	return news;
}

static int kl_ioctl_status(struct kl_file *kf, void __user *uarg, size_t usize)
{
	size_t size = min(usize, sizeof(struct klease_status));
	struct klease_status status;

	if (usize < KL_STATUS_SIZE_V1)
		return -EINVAL;
	kl_file_status(kf, &status, false);
	if (copy_to_user(uarg, &status, size) || clear_user(uarg + size, usize - size))
		return -EFAULT;
	return 0;
}

static int kl_file_bind(struct klease_hold *hold, unsigned int cmd, u64 pid)
{
	int err;

	if (cmd == KLEASE_IOC_BIND_PID) {
		err = pid > INT_MAX ? -ESRCH : kl_bound_add_other(hold->bound, pid);
		hold->supervised |= !err;
		return err;
	}
	err = kl_bound_add_process(hold->bound, task_tgid(current));
	if (!err && hold->handover && !hold->supervised)
		kl_bound_stop(hold->bound, SIGTERM);
	return err;
}

/* The ioctls that act on a lease that is held. */
static int kl_ioctl_held(struct kl_file *kf, unsigned int cmd, u64 value)
{
	struct kl_bound *bound = NULL;
	struct klease_hold *hold;
	int err = 0;
	u64 now;

	if (cmd == KLEASE_IOC_BIND || cmd == KLEASE_IOC_BIND_PID) {
		bound = kl_bound_alloc();
		if (!bound)
			return -ENOMEM;
	}

	now = kl_file_lock(kf);
	hold = kf->hold;
	if (!kl_file_held(kf)) {
		err = -ENOLCK;
		goto out;
	}
	switch (cmd) {
	case KLEASE_IOC_KEEPALIVE:
		err = kl_hold_keepalive(hold, now);
		break;
	case KLEASE_IOC_SET_TTL:
		err = kl_hold_set_ttl(hold, value);
		break;
	case KLEASE_IOC_ABANDON:
		kl_hold_abandon(hold, now);
		break;
	case KLEASE_IOC_DETACH:
		if (hold->bound || hold->keepalive_us || hold->policy == KLEASE_POLICY_KILL) {
			err = -EINVAL;
			break;
		}
		hold->detached = true;
		kl_file_drop_hold(kf, now);
		break;
	case KLEASE_IOC_BIND:
	case KLEASE_IOC_BIND_PID:
		if (!hold->bound) {
			kl_hold_set_bound(hold, bound);
			bound = NULL;
		}
		err = kl_file_bind(hold, cmd, value);
		break;
	}
out:
	kl_node_unlock(kf->node);
	kl_bound_free(bound);
	return err;
}

static int kl_ioctl_kill(struct kl_file *kf, u64 sig)
{
	struct kl_bound *bound = NULL;
	int err = 0;

	rcu_read_lock();
	kl_file_lock(kf);
	if (!kl_file_held(kf))
		err = -ENOLCK;
	else if (!sig || sig > _NSIG)
		err = -EINVAL;
	else
		bound = kf->hold->bound;
	kl_node_unlock(kf->node);
	if (bound)
		kl_bound_signal(bound, sig);
	rcu_read_unlock();
	return err;
}

static int kl_file_bind_cgroup(struct kl_file *kf, const struct klease_cgroup *arg)
{
	struct kl_bound *bound = kl_bound_alloc();
	struct kl_lease *lease = NULL;
	u64 token;

	if (!bound)
		return -ENOMEM;
	kl_file_lock(kf);
	token = kf->status.token;
	if (kl_file_held(kf)) {
		if (!kf->hold->bound) {
			kl_hold_set_bound(kf->hold, bound);
			bound = NULL;
		}
		kf->hold->supervised = true;
		lease = kf->hold->lease;
		lease->users++;
		kref_get(&kf->node->ref);
	}
	kl_node_unlock(kf->node);
	kl_bound_free(bound);
	return lease ? kl_cgroup_bind(arg, lease, token) : -ENOLCK;
}

static noinline int kl_ioctl_cgroup(struct kl_file *kf, const void __user *uarg, size_t usize)
{
	struct klease_cgroup arg;
	int err;

	err = kl_copy_in(&arg, sizeof(arg), KL_CGROUP_SIZE_V1, uarg, usize);
	if (err)
		return err;
	err = kl_check_name(arg.label);
	if (err)
		return err;
	if ((arg.flags & ~KLEASE_CGROUP_STARTING) || arg.reserved ||
	    !memchr(arg.path, 0, sizeof(arg.path)))
		return -EINVAL;
	if (!capable(CAP_KILL))
		return -EPERM;
	if (*arg.path)
		return kl_file_bind_cgroup(kf, &arg);
	kl_cgroup_unbind(arg.label);
	return 0;
}

static int kl_ioctl_rank(struct kl_file *kf, u64 rank)
{
	if (rank > KLEASE_RANK_MAX)
		return -EINVAL;
	kl_file_lock(kf);
	kf->rank = rank;
	if (kf->hold)
		kl_hold_set_rank(kf->hold, rank);
	kl_node_unlock(kf->node);
	return 0;
}

static int kl_ioctl_notice(struct kl_file *kf, u64 notice)
{
	if (notice > KLEASE_TTL_MAX / 2)
		return -ERANGE;
	kl_node_lock(kf->node);
	kf->notice_us = DIV_ROUND_UP_ULL(notice, KL_US);
	kl_node_unlock(kf->node);
	return 0;
}

static int kl_ioctl_number(struct kl_file *kf, unsigned int cmd, void __user *uarg, size_t usize)
{
	struct klease_arg arg;
	int err = kl_copy_in(&arg, sizeof(arg), KL_ARG_SIZE_V1, uarg, usize);

	if (err)
		return err;
	if (arg.flags || arg.reserved)
		return -EINVAL;
	if (cmd == KLEASE_IOC_KILL)
		return kl_ioctl_kill(kf, arg.value);
	if (cmd == KLEASE_IOC_SET_RANK)
		return kl_ioctl_rank(kf, arg.value);
	if (cmd == KLEASE_IOC_SET_NOTICE)
		return kl_ioctl_notice(kf, arg.value);
	return kl_ioctl_held(kf, cmd, arg.value);
}

#define KL_ANY_SIZE(cmd) ((cmd) & ~IOCSIZE_MASK)

static long kl_device_ioctl(struct file *file, unsigned int cmd, unsigned long arg)
{
	struct kl_file *kf = file->private_data;
	void __user *uarg = (void __user *)arg;
	size_t usize = _IOC_SIZE(cmd);

	if (KL_ANY_SIZE(cmd) == KL_ANY_SIZE(KLEASE_IOC_STATUS))
		return kl_ioctl_status(kf, uarg, usize);
	/* All other ioctls need the device to be open for writing. */
	if (_IOC_TYPE(cmd) == KLEASE_IOC_MAGIC && !(file->f_mode & FMODE_WRITE))
		return -EBADF;

	switch (KL_ANY_SIZE(cmd)) {
	case KL_ANY_SIZE(KLEASE_IOC_ACQUIRE):
		return kl_ioctl_acquire(kf, uarg, usize);
	case KL_ANY_SIZE(KLEASE_IOC_RELEASE_NAME):
		return kl_ioctl_release_name(kf->node, uarg, usize);
	case KL_ANY_SIZE(KLEASE_IOC_HANDOVER):
		return kl_ioctl_handover(kf->node, uarg, usize);
	case KL_ANY_SIZE(KLEASE_IOC_PETITION):
		return kl_ioctl_petition(kf->node, uarg, usize);
	case KL_ANY_SIZE(KLEASE_IOC_REVOKE):
		return kl_ioctl_revoke(kf->node, uarg, usize);
	case KL_ANY_SIZE(KLEASE_IOC_ARM):
		return kl_ioctl_arm(kf, uarg, usize);
	case KL_ANY_SIZE(KLEASE_IOC_BIND_CGROUP):
		return kl_ioctl_cgroup(kf, uarg, usize);
	case KL_ANY_SIZE(KLEASE_IOC_SET_RANK):
		return kl_ioctl_number(kf, KLEASE_IOC_SET_RANK, uarg, usize);
	case KL_ANY_SIZE(KLEASE_IOC_SET_NOTICE):
		return kl_ioctl_number(kf, KLEASE_IOC_SET_NOTICE, uarg, usize);
	case KL_ANY_SIZE(KLEASE_IOC_SET_TTL):
		return kl_ioctl_number(kf, KLEASE_IOC_SET_TTL, uarg, usize);
	case KL_ANY_SIZE(KLEASE_IOC_KILL):
		return kl_ioctl_number(kf, KLEASE_IOC_KILL, uarg, usize);
	case KL_ANY_SIZE(KLEASE_IOC_BIND_PID):
		return capable(CAP_KILL) ? kl_ioctl_number(kf, KLEASE_IOC_BIND_PID, uarg, usize) :
					   -EPERM;
	case KLEASE_IOC_RELEASE:
		return arg || usize ? -EINVAL : kl_ioctl_release(kf);
	case KLEASE_IOC_FEED:
		return arg || usize ? -EINVAL : kl_watchdog_feed(kf);
	case KLEASE_IOC_DISARM:
		return arg || usize ? -EINVAL : kl_watchdog_disarm(kf);
	case KLEASE_IOC_KEEPALIVE:
	case KLEASE_IOC_DETACH:
	case KLEASE_IOC_ABANDON:
	case KLEASE_IOC_BIND:
		return arg || usize ? -EINVAL : kl_ioctl_held(kf, cmd, 0);
	default:
		return -ENOTTY;
	}
}

static bool kl_file_readable(struct kl_file *kf)
{
	bool readable;

	kl_node_lock(kf->node);
	readable = kf->read_seq != kf->status.seq;
	kl_node_unlock(kf->node);
	return readable;
}

static ssize_t kl_device_read(struct file *file, char __user *buf, size_t count, loff_t *pos)
{
	struct kl_file *kf = file->private_data;
	struct klease_status status;

	if (count < KL_STATUS_SIZE_V1)
		return -EINVAL;
	while (!kl_file_status(kf, &status, true)) {
		if (file->f_flags & O_NONBLOCK)
			return -EAGAIN;
		if (wait_event_interruptible(kf->wait, kl_file_readable(kf)))
			return -ERESTARTSYS;
	}
	count = min(count, sizeof(status));
	return copy_to_user(buf, &status, count) ? -EFAULT : count;
}

static __poll_t kl_device_poll(struct file *file, poll_table *table)
{
	struct kl_file *kf = file->private_data;

	poll_wait(file, &kf->wait, table);
	return kl_file_readable(kf) ? EPOLLIN | EPOLLRDNORM : 0;
}

static int kl_device_mmap(struct file *file, struct vm_area_struct *vma)
{
	struct kl_file *kf = file->private_data;
	unsigned long spare;

	if (vma->vm_pgoff || vma_pages(vma) != 1)
		return -EINVAL;
	if (vma->vm_flags & (VM_WRITE | VM_EXEC))
		return -EPERM;
	if (kl_time_offset() != kf->page_offset)
		return -EXDEV;
	vm_flags_clear(vma, VM_MAYWRITE | VM_MAYEXEC);

	spare = get_zeroed_page(GFP_KERNEL_ACCOUNT);
	if (!spare)
		return -ENOMEM;
	kl_node_lock(kf->node);
	if (!kf->page) {
		kf->page = (void *)spare;
		spare = 0;
		kl_file_update_page(kf);
	}
	kl_node_unlock(kf->node);
	free_page(spare);

	return vm_insert_page(vma, vma->vm_start, virt_to_page(kf->page));
}

static int kl_device_open(struct inode *inode, struct file *file)
{
	struct kl_file *kf = kzalloc(sizeof(*kf), GFP_KERNEL_ACCOUNT);

	if (!kf)
		return -ENOMEM;
	kf->node = kl_node_get(current->nsproxy->net_ns);
	if (!kf->node) {
		kfree(kf);
		return -ENOMEM;
	}
	init_waitqueue_head(&kf->wait);
	INIT_WORK(&kf->wake_work, kl_file_wake_work);
	kf->page_offset = kl_time_offset();
	file->private_data = kf;
	return stream_open(inode, file);
}

static int kl_device_release(struct inode *inode, struct file *file)
{
	struct kl_file *kf = file->private_data;

	kl_file_drop_hold(kf, kl_node_lock(kf->node));
	kl_node_unlock(kf->node);
	kl_watchdog_feeder_closed(kf);
	cancel_work_sync(&kf->wake_work);
	kl_node_put(kf->node);
	free_page((unsigned long)kf->page);
	kfree(kf);
	return 0;
}

static const struct file_operations kl_device_fops = {
	.owner = THIS_MODULE,
	.open = kl_device_open,
	.release = kl_device_release,
	.read = kl_device_read,
	.poll = kl_device_poll,
	.mmap = kl_device_mmap,
	.unlocked_ioctl = kl_device_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

struct miscdevice kl_device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "klease",
	.fops = &kl_device_fops,
	.mode = 0600,
};
