// SPDX-License-Identifier: GPL-2.0
/*
 * A process sets up a watchdog and keeps asking the module to feed it. The module does so only
 * while the reset would still come before the deadline of every watchdog lease.
 *
 * The module does the feeding, and not the process, for two reasons. A process can be stopped
 * between checking the deadline and writing to the device. And the last close of a watchdog feeds
 * it once more, which the module's reference to the file prevents.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/cdev.h>
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/klease.h>
#include <linux/major.h>
#include <linux/miscdevice.h>
#include <linux/reboot.h>
#include <linux/watchdog.h>

#include "core/timing.h"
#include "watchdog.h"

/* Feeding stops this much earlier than necessary, to allow for the time that the driver takes. */
#define KL_FEED_TIME (50 * KL_MS)
/* The reach is rounded up to a multiple of this, so that the least TTL is a round number. */
#define KL_REACH_GRID (10 * KL_MS)

static DEFINE_MUTEX(kl_watchdog_mutex);
static struct file *kl_watchdog;
static const void *kl_feeder;

/* This lock nests inside the lock of a node. */
static DEFINE_SPINLOCK(kl_watchdog_leases_lock);
static LIST_HEAD(kl_watchdog_leases);
/* The longest time from a feeding to the reset, or 0 if not armed. Writers hold both locks. */
static u64 kl_reach;

/* Returns 0 if no watchdog is armed. */
u64 kl_watchdog_least_ttl(void)
{
	return KLEASE_WATCHDOG_TTL(READ_ONCE(kl_reach));
}

/* Returns false if a watchdog that was fed just now would reset the machine after @deadline. */
bool kl_watchdog_lease_add(struct kl_watchdog_lease *lease, u64 deadline)
{
	bool covered;

	spin_lock_bh(&kl_watchdog_leases_lock);
	covered = kl_reach && kl_remaining(deadline, ktime_get_ns()) >= kl_reach + KL_FEED_TIME;
	if (covered) {
		lease->deadline = deadline;
		list_add(&lease->list, &kl_watchdog_leases);
	}
	spin_unlock_bh(&kl_watchdog_leases_lock);
	return covered;
}

void kl_watchdog_lease_extend(struct kl_watchdog_lease *lease, u64 deadline)
{
	spin_lock_bh(&kl_watchdog_leases_lock);
	lease->deadline = deadline;
	spin_unlock_bh(&kl_watchdog_leases_lock);
}

void kl_watchdog_lease_remove(struct kl_watchdog_lease *lease)
{
	spin_lock_bh(&kl_watchdog_leases_lock);
	list_del(&lease->list);
	spin_unlock_bh(&kl_watchdog_leases_lock);
}

/* If the watchdog were fed @delay from now, would the reset come before every deadline? */
static bool kl_watchdog_leases_allow(u64 delay)
{
	const struct kl_watchdog_lease *lease;
	u64 first = KL_NEVER;

	spin_lock_bh(&kl_watchdog_leases_lock);
	list_for_each_entry(lease, &kl_watchdog_leases, list)
		first = min(first, lease->deadline);
	spin_unlock_bh(&kl_watchdog_leases_lock);
	return kl_remaining(first, ktime_get_ns()) >= kl_reach + delay;
}

/*
 * Stop accepting watchdog leases. Returns false, and changes nothing, while there is one whose
 * owner is not @spared.
 */
static bool kl_watchdog_leases_close(const void *spared)
{
	const struct kl_watchdog_lease *lease;
	bool alone = true;

	spin_lock_bh(&kl_watchdog_leases_lock);
	list_for_each_entry(lease, &kl_watchdog_leases, list)
		alone &= lease->owner == spared;
	if (alone)
		WRITE_ONCE(kl_reach, 0);
	spin_unlock_bh(&kl_watchdog_leases_lock);
	return alone;
}

static void kl_watchdog_reboot(const char *why)
{
	pr_emerg("%s; rebooting\n", why);
	emergency_restart();
}

/* The first watchdog has a fixed device number. The others are recognised by their device class. */
static bool kl_is_watchdog(const struct file *file)
{
	const struct inode *inode = file_inode(file);
	struct kobject *parent;
	struct device *device;

	if (!S_ISCHR(inode->i_mode) || !inode->i_cdev || !file->f_op->unlocked_ioctl)
		return false;
	if (inode->i_rdev == MKDEV(MISC_MAJOR, WATCHDOG_MINOR))
		return true;
	parent = inode->i_cdev->kobj.parent;
	if (!parent || !parent->kset || strcmp(kobject_name(&parent->kset->kobj), "devices"))
		return false;
	device = kobj_to_dev(parent);
	return device->class && !strcmp(device->class->name, "watchdog");
}

/* WDIOC_KEEPALIVE is the only watchdog ioctl that takes no user pointer. */
static int kl_watchdog_ping(struct file *file)
{
	return file->f_op->unlocked_ioctl(file, WDIOC_KEEPALIVE, 0) ? -EIO : 0;
}

/* KLEASE_IOC_ARM */
int kl_watchdog_arm(const void *feeder, int fd, u64 reach)
{
	struct file *file;
	int err;

	if (reach < KLEASE_REACH_MIN || reach > KLEASE_TTL_MAX / 2)
		return -ERANGE;
	file = fget(fd);
	if (!file)
		return -EBADF;
	if (!kl_is_watchdog(file)) {
		fput(file);
		return -EIO;
	}

	mutex_lock(&kl_watchdog_mutex);
	/* Leases left from a previous feeder may depend on a watchdog with a longer reach. */
	err = kl_watchdog || !kl_watchdog_leases_close(NULL) ? -EBUSY : kl_watchdog_ping(file);
	if (!err) {
		kl_watchdog = file;
		WRITE_ONCE(kl_feeder, feeder);
		spin_lock_bh(&kl_watchdog_leases_lock);
		WRITE_ONCE(kl_reach, DIV_ROUND_UP_ULL(reach, KL_REACH_GRID) * KL_REACH_GRID);
		spin_unlock_bh(&kl_watchdog_leases_lock);
	}
	mutex_unlock(&kl_watchdog_mutex);
	if (err)
		fput(file);
	return err;
}

static int kl_watchdog_feed_locked(void)
{
	int err;

	if (!kl_watchdog_leases_allow(KL_FEED_TIME))
		return -ETIME;
	err = kl_watchdog_ping(kl_watchdog);
	if (!kl_watchdog_leases_allow(0))
		kl_watchdog_reboot("the watchdog was fed too late");
	return err;
}

/* KLEASE_IOC_FEED */
int kl_watchdog_feed(const void *feeder)
{
	int err;

	mutex_lock(&kl_watchdog_mutex);
	err = kl_feeder == feeder ? kl_watchdog_feed_locked() : -ENODEV;
	mutex_unlock(&kl_watchdog_mutex);
	return err;
}

static int kl_watchdog_let_go(const void *feeder, const void *spared)
{
	int err = 0;

	/* Every descriptor gets here at its last close, so check first without the mutex. */
	if (READ_ONCE(kl_feeder) != feeder)
		return -ENODEV;

	mutex_lock(&kl_watchdog_mutex);
	if (kl_feeder != feeder) {
		err = -ENODEV;
	} else if (!kl_watchdog_leases_close(spared)) {
		err = -EBUSY;
	} else {
		fput(kl_watchdog);
		kl_watchdog = NULL;
		WRITE_ONCE(kl_feeder, NULL);
	}
	mutex_unlock(&kl_watchdog_mutex);
	return err;
}

/* KLEASE_IOC_DISARM. The feeder's own tenure does not prevent disarming. */
int kl_watchdog_disarm(const void *feeder)
{
	return kl_watchdog_let_go(feeder, feeder);
}

/* Called at the last close of every descriptor. Does nothing unless @feeder is the feeder. */
void kl_watchdog_feeder_closed(const void *feeder)
{
	if (kl_watchdog_let_go(feeder, NULL) == -EBUSY)
		kl_watchdog_reboot("nobody feeds the watchdog any more");
}
