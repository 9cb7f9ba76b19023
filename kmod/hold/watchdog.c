// SPDX-License-Identifier: GPL-2.0
/*
 * A process sets up a watchdog and keeps asking for it to be fed. That is done only
 * while the reset would still come before the deadline of every ward.
 *
 * The feeding is done here, and not by the process, for two reasons. A process can be
 * stopped between a look at the deadline and its write. And the last close of a
 * watchdog feeds it once more, which our reference to the file prevents.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/file.h>
#include <linux/fs.h>
#include <linux/klease.h>
#include <linux/reboot.h>
#include <linux/watchdog.h>

#include "core/timing.h"
#include "watchdog.h"

/* Feeding stops this much sooner than it must, to leave the driver time. */
#define KL_FEED_TIME (50 * KL_MS)
/* So that the least TTL is one that people can type. */
#define KL_REACH_GRID (10 * KL_MS)

static DEFINE_MUTEX(kl_watchdog_mutex);
static struct file *kl_watchdog;
static const void *kl_feeder;

/* It nests in the lock of a node. */
static DEFINE_SPINLOCK(kl_wards_lock);
static LIST_HEAD(kl_wards);
/* The longest from a feeding to the reset; 0 while none is armed. Written under both locks. */
static u64 kl_reach;

/* 0 if no watchdog is armed. */
u64 kl_watchdog_least_ttl(void)
{
	return KLEASE_WATCHDOG_TTL(READ_ONCE(kl_reach));
}

/* False if the watchdog, fed just now, would be too late for @deadline. */
bool kl_ward_enter(struct kl_ward *ward, u64 deadline)
{
	bool covered;

	spin_lock_bh(&kl_wards_lock);
	covered = kl_reach && kl_remaining(deadline, ktime_get_ns()) >= kl_reach + KL_FEED_TIME;
	if (covered) {
		ward->deadline = deadline;
		list_add(&ward->list, &kl_wards);
	}
	spin_unlock_bh(&kl_wards_lock);
	return covered;
}

void kl_ward_extend(struct kl_ward *ward, u64 deadline)
{
	spin_lock_bh(&kl_wards_lock);
	ward->deadline = deadline;
	spin_unlock_bh(&kl_wards_lock);
}

void kl_ward_leave(struct kl_ward *ward)
{
	spin_lock_bh(&kl_wards_lock);
	list_del(&ward->list);
	spin_unlock_bh(&kl_wards_lock);
}

/* Would a feeding, @delay from now, bring the reset before every deadline? */
static bool kl_wards_allow(u64 delay)
{
	const struct kl_ward *ward;
	u64 first = KL_NEVER;

	spin_lock_bh(&kl_wards_lock);
	list_for_each_entry(ward, &kl_wards, list)
		first = min(first, ward->deadline);
	spin_unlock_bh(&kl_wards_lock);
	return kl_remaining(first, ktime_get_ns()) >= kl_reach + delay;
}

/* Take no more wards. False, and no change, while there is one that is not of @spared. */
static bool kl_wards_close(const void *spared)
{
	const struct kl_ward *ward;
	bool alone = true;

	spin_lock_bh(&kl_wards_lock);
	list_for_each_entry(ward, &kl_wards, list)
		alone &= ward->owner == spared;
	if (alone)
		WRITE_ONCE(kl_reach, 0);
	spin_unlock_bh(&kl_wards_lock);
	return alone;
}

static void kl_watchdog_reboot(const char *why)
{
	pr_emerg("%s; rebooting\n", why);
	emergency_restart();
}

/* The one request of that interface which takes no pointer. */
static int kl_watchdog_ping(struct file *file)
{
	if (!S_ISCHR(file_inode(file)->i_mode) || !file->f_op->unlocked_ioctl)
		return -EIO;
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

	mutex_lock(&kl_watchdog_mutex);
	/* Those of a former feeder would depend on a watchdog that may have been slower. */
	err = kl_watchdog || !kl_wards_close(NULL) ? -EBUSY : kl_watchdog_ping(file);
	if (!err) {
		kl_watchdog = file;
		WRITE_ONCE(kl_feeder, feeder);
		spin_lock_bh(&kl_wards_lock);
		WRITE_ONCE(kl_reach, DIV_ROUND_UP_ULL(reach, KL_REACH_GRID) * KL_REACH_GRID);
		spin_unlock_bh(&kl_wards_lock);
	}
	mutex_unlock(&kl_watchdog_mutex);
	if (err)
		fput(file);
	return err;
}

static int kl_watchdog_feed_locked(void)
{
	int err;

	if (!kl_wards_allow(KL_FEED_TIME))
		return -ETIME;
	err = kl_watchdog_ping(kl_watchdog);
	if (!kl_wards_allow(0))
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

	/* Every descriptor comes here at its last close. */
	if (READ_ONCE(kl_feeder) != feeder)
		return -ENODEV;

	mutex_lock(&kl_watchdog_mutex);
	if (kl_feeder != feeder) {
		err = -ENODEV;
	} else if (!kl_wards_close(spared)) {
		err = -EBUSY;
	} else {
		fput(kl_watchdog);
		kl_watchdog = NULL;
		WRITE_ONCE(kl_feeder, NULL);
	}
	mutex_unlock(&kl_watchdog_mutex);
	return err;
}

/* KLEASE_IOC_DISARM. The feeder's own tenure is its own business. */
int kl_watchdog_disarm(const void *feeder)
{
	return kl_watchdog_let_go(feeder, feeder);
}

/* @feeder, if it is one, is gone. */
void kl_watchdog_desert(const void *feeder)
{
	if (kl_watchdog_let_go(feeder, NULL) == -EBUSY)
		kl_watchdog_reboot("nobody feeds the watchdog any more");
}
