// SPDX-License-Identifier: GPL-2.0
/*
 * /dev/forgetful answers as the NVMe driver does for a namespace that cannot keep reservations
 * through a power loss: it can be read, and every registration is an invalid field. The
 * kernel's own NVMe target ignores that field, and QEMU has no reservations.
 */
#include <linux/blkdev.h>
#include <linux/module.h>
#include <linux/pr.h>

static int forgetful_register(struct block_device *bdev, u64 old_key, u64 new_key, u32 flags)
{
	return -EINVAL;
}

static int forgetful_reserve(struct block_device *bdev, u64 key, enum pr_type type, u32 flags)
{
	return PR_STS_RESERVATION_CONFLICT;
}

static int forgetful_preempt(struct block_device *bdev, u64 old_key, u64 new_key, enum pr_type type,
			     bool abort)
{
	return PR_STS_RESERVATION_CONFLICT;
}

static int forgetful_read(struct block_device *bdev, struct pr_held_reservation *held)
{
	return 0;
}

static const struct pr_ops forgetful_pr_ops = {
	.pr_register = forgetful_register,
	.pr_reserve = forgetful_reserve,
	.pr_preempt = forgetful_preempt,
	.pr_read_reservation = forgetful_read,
};

static void forgetful_submit(struct bio *bio)
{
	zero_fill_bio(bio);
	bio_endio(bio);
}

static const struct block_device_operations forgetful_fops = {
	.owner = THIS_MODULE,
	.submit_bio = forgetful_submit,
	.pr_ops = &forgetful_pr_ops,
};

static int __init forgetful_init(void)
{
	struct gendisk *disk = blk_alloc_disk(NULL, NUMA_NO_NODE);

	if (IS_ERR(disk))
		return PTR_ERR(disk);
	strscpy(disk->disk_name, "forgetful");
	disk->fops = &forgetful_fops;
	set_capacity(disk, 2048);
	return add_disk(disk);
}
module_init(forgetful_init);

MODULE_DESCRIPTION("A disk that takes no reservation key, to test klease");
MODULE_LICENSE("GPL");
