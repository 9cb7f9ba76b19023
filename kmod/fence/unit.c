// SPDX-License-Identifier: GPL-2.0
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/sched/signal.h>

#include "compat.h"
#include "unit.h"

/* Multipath needs this type. */
#define KL_TYPE PR_WRITE_EXCLUSIVE_REG_ONLY
#define KL_PAUSE (HZ / 5)
#define KL_READ_TRIES 5
/*
 * These come from enum pr_status, in which the codes for a failed path use the bits above 0xffff.
 */
#define KL_PR_STS_CONFLICT 0x18
#define KL_PR_STS_OF_DISK 0xffff

void kl_unit_get(struct kl_unit *unit, struct block_device *bdev)
{
	unit->bdev = bdev;
	unit->ops = bdev->bd_disk->fops->pr_ops;
	kl_scsi_paths_get(&unit->paths, bdev);
}

void kl_unit_put(struct kl_unit *unit)
{
	kl_scsi_paths_put(&unit->paths);
}

/*
 * Sleep before asking the disk again. Returns false once @end has passed or the caller is killed.
 */
bool kl_unit_pause(unsigned long end)
{
	schedule_timeout_killable(KL_PAUSE);
	return time_before(jiffies, end) && !fatal_signal_pending(current);
}

static int kl_pr_errno(int status)
{
	if (!status)
		return 0;
	if (status == KL_PR_STS_CONFLICT)
		return -EBADE;
	if (status == -EOPNOTSUPP || status == -EINVAL || status == -ENOTTY)
		return -EOPNOTSUPP;
	/* NVMe has no usable path during an ANA transition. */
	return status == -EWOULDBLOCK || status > KL_PR_STS_OF_DISK ? -EAGAIN : -EIO;
}

static int kl_unit_try_read(const struct kl_unit *unit, struct kl_holder *holder)
{
	int tries = KL_READ_TRIES, err;

	if (unit->paths.count)
		return kl_scsi_read_holder(&unit->paths, &holder->key, &holder->generation);
	/* Below a linear mapping, a SCSI disk may have unit attentions to report. */
	do
		err = kl_pr_errno(kl_pr_read_key(unit->bdev, &holder->key, &holder->generation));
	while (err == -EIO && --tries);
	return err;
}

/* Waits for a disk that is not ready yet, so the only errors are -EOPNOTSUPP and -EIO. */
int kl_unit_read(const struct kl_unit *unit, struct kl_holder *holder)
{
	unsigned long end = jiffies + KL_UNIT_TIMEOUT;
	int err;

	do
		err = kl_unit_try_read(unit, holder);
	while (err == -EAGAIN && kl_unit_pause(end));
	return !err || err == -EOPNOTSUPP ? err : -EIO;
}

/*
 * The NVMe driver asks for every key to survive a power loss, and a namespace without this ability
 * rejects the command. Replacing a key that nobody has detects such a namespace, and changes
 * nothing.
 */
bool kl_unit_takes_keys(const struct kl_unit *unit, u64 unused_key)
{
	return unit->paths.count ||
	       kl_pr_errno(unit->ops->pr_register(unit->bdev, unused_key, unused_key, 0)) !=
		       -EOPNOTSUPP;
}

/* If this machine holds the reservation, registering also changes the key of the reservation. */
int kl_unit_register(const struct kl_unit *unit, u64 key)
{
	if (unit->paths.count) {
		kl_scsi_register(&unit->paths, key);
		return 0;
	}
	if (!unit->ops->pr_register(unit->bdev, 0, key, PR_FL_IGNORE_KEY))
		return 0;
	/* NVMe replaces a key only if it is given an old one, even one to ignore. */
	return kl_pr_errno(unit->ops->pr_register(unit->bdev, key, key, PR_FL_IGNORE_KEY));
}

/*
 * @key must not be the key of the reservation. The NVMe driver cannot unregister: given the new key
 * 0, it registers 0 as a key. But preempting one's own key removes the registration.
 */
void kl_unit_unregister(const struct kl_unit *unit, u64 key)
{
	if (unit->paths.count)
		kl_scsi_change_key(&unit->paths, key, 0);
	else
		unit->ops->pr_preempt(unit->bdev, key, key, KL_TYPE, false);
}

int kl_unit_reserve(const struct kl_unit *unit, u64 key)
{
	if (unit->paths.count)
		return kl_scsi_reserve(&unit->paths, key);
	return kl_pr_errno(unit->ops->pr_reserve(unit->bdev, key, KL_TYPE, 0));
}

static int kl_unit_try_preempt(const struct kl_unit *unit, u64 key, u64 victim, bool abort)
{
	if (unit->paths.count)
		return kl_scsi_preempt(&unit->paths, key, victim, abort);
	return kl_pr_errno(unit->ops->pr_preempt(unit->bdev, key, victim, KL_TYPE, abort));
}

/* Preempt and abort, or only preempt if the disk does not support the abort. */
int kl_unit_preempt(const struct kl_unit *unit, u64 key, u64 victim)
{
	int err = kl_unit_try_preempt(unit, key, victim, true);

	if (err != -EOPNOTSUPP)
		return err;
	err = kl_unit_try_preempt(unit, key, victim, false);
	if (!err)
		pr_notice_ratelimited(
			"%pg: PR command failed with abort; preempted without abort\n", unit->bdev);
	return err;
}
