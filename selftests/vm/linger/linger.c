// SPDX-License-Identifier: GPL-2.0
/*
 * /dev/linger has the reservations of /dev/nvme0n1, and no data. A registration waits while
 * "hold" is set, as if the machine were frozen just before it.
 */
#include <linux/blkdev.h>
#include <linux/delay.h>
#include <linux/module.h>
#include <linux/pr.h>

static bool hold = true;
module_param(hold, bool, 0644);

static struct block_device *real;
static const struct pr_ops *ops;

static int linger_register(struct block_device *bdev, u64 old_key, u64 new_key, u32 flags)
{
	while (new_key != old_key && READ_ONCE(hold)) {
		pr_info_once("lingering\n");
		msleep(20);
	}
	return ops->pr_register(real, old_key, new_key, flags);
}

static int linger_reserve(struct block_device *bdev, u64 key, enum pr_type type, u32 flags)
{
	return ops->pr_reserve(real, key, type, flags);
}

static int linger_preempt(struct block_device *bdev, u64 old_key, u64 new_key, enum pr_type type,
			  bool abort)
{
	return ops->pr_preempt(real, old_key, new_key, type, abort);
}

static int linger_read(struct block_device *bdev, struct pr_held_reservation *held)
{
	return ops->pr_read_reservation(real, held);
}

static const struct pr_ops linger_pr_ops = {
	.pr_register = linger_register,
	.pr_reserve = linger_reserve,
	.pr_preempt = linger_preempt,
	.pr_read_reservation = linger_read,
};

static void linger_submit(struct bio *bio)
{
	zero_fill_bio(bio);
	bio_endio(bio);
}

static const struct block_device_operations linger_fops = {
	.owner = THIS_MODULE,
	.submit_bio = linger_submit,
	.pr_ops = &linger_pr_ops,
};

/* It is never unloaded, and keeps the real disk open. */
static int __init linger_init(void)
{
	struct file *file = bdev_file_open_by_path("/dev/nvme0n1", BLK_OPEN_READ, NULL, NULL);
	struct gendisk *disk;

	if (IS_ERR(file))
		return PTR_ERR(file);
	real = file_bdev(file);
	ops = real->bd_disk->fops->pr_ops;
	disk = blk_alloc_disk(NULL, NUMA_NO_NODE);
	if (IS_ERR(disk))
		return PTR_ERR(disk);
	strscpy(disk->disk_name, "linger");
	disk->fops = &linger_fops;
	set_capacity(disk, 2048);
	return add_disk(disk);
}
module_init(linger_init);

MODULE_DESCRIPTION("Delays the registration of reservation keys, to test klease");
MODULE_LICENSE("GPL");
