// SPDX-License-Identifier: GPL-2.0
#include <linux/sysfs.h>

#include "beneath.h"
#include "compat.h"

/*
 * Call @fn for each device beneath @bdev. Device-mapper tells modules nothing about another table,
 * but sysfs lists the devices that the table has open. A nonzero result of @fn ends the walk and is
 * returned.
 */
int kl_walk_beneath(struct block_device *bdev, kl_beneath_fn *fn, void *data)
{
	struct class_dev_iter iter;
	struct kernfs_node *link;
	struct device *other;
	int err = 0;

	class_dev_iter_init(&iter, disk_to_dev(bdev->bd_disk)->class, NULL, NULL);
	while (!err && (other = class_dev_iter_next(&iter))) {
		link = sysfs_get_dirent(bdev->bd_disk->slave_dir->sd, dev_name(other));
		if (link)
			err = fn(dev_to_bdev(other), data);
		sysfs_put(link);
	}
	class_dev_iter_exit(&iter);
	return err;
}

/* Among disks with pr_ops, only dm-multipath is request-based and has no parent device. */
bool kl_is_multipath(struct block_device *bdev)
{
	return queue_is_mq(bdev->bd_disk->queue) && !disk_to_dev(bdev->bd_disk)->parent;
}

static int kl_is_more(struct block_device *lower, void *upper)
{
	return bdev_nr_sectors(lower) != bdev_nr_sectors(upper) || !kl_is_whole_disk(lower);
}

/*
 * Returns false for a partition or a logical volume. A multipath disk is not compared with its
 * paths, because its size may lag behind theirs as they grow.
 */
bool kl_is_whole_disk(struct block_device *bdev)
{
	if (bdev_is_partition(bdev))
		return false;
	return kl_is_multipath(bdev) || !kl_walk_beneath(bdev, kl_is_more, bdev);
}
