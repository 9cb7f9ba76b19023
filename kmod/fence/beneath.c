// SPDX-License-Identifier: GPL-2.0
#include <linux/sysfs.h>

#include "beneath.h"
#include "compat.h"

/*
 * Device-mapper tells modules nothing of another table, but sysfs lists what that has open.
 * Any result of @fn but 0 ends the walk, and is returned.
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

/* Of the disks with pr_ops, only dm-multipath takes requests and has no device of its own. */
bool kl_is_multipath(struct block_device *bdev)
{
	return queue_is_mq(bdev->bd_disk->queue) && !disk_to_dev(bdev->bd_disk)->parent;
}

static int kl_is_more(struct block_device *lower, void *upper)
{
	return bdev_nr_sectors(lower) != bdev_nr_sectors(upper) || !kl_is_whole_disk(lower);
}

/* Not a partition or a logical volume. A multipath disk may lag behind its paths as they grow. */
bool kl_is_whole_disk(struct block_device *bdev)
{
	if (bdev_is_partition(bdev))
		return false;
	return kl_is_multipath(bdev) || !kl_walk_beneath(bdev, kl_is_more, bdev);
}
