/* SPDX-License-Identifier: GPL-2.0 */
/* Helpers to find the devices that a block device is stacked on. */
#ifndef _KL_BENEATH_H
#define _KL_BENEATH_H

#include <linux/blkdev.h>

typedef int kl_beneath_fn(struct block_device *lower, void *data);

int kl_walk_beneath(struct block_device *bdev, kl_beneath_fn *fn, void *data);
bool kl_is_multipath(struct block_device *bdev);
bool kl_is_whole_disk(struct block_device *bdev);

#endif /* _KL_BENEATH_H */
