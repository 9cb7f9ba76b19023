// SPDX-License-Identifier: GPL-2.0
/*
 * dm_get_device() claims a device on behalf of all of device-mapper, so a volume on the bare disk
 * could bypass the gate. This file claims the device for one mapped device, whose tables and
 * segments can still share it.
 */
#include "claim.h"
#include "compat.h"

static int kl_claim_find(const char *path, dev_t *number)
{
	unsigned int major, minor;
	char rest;

	if (sscanf(path, "%u:%u%c", &major, &minor, &rest) != 2)
		return lookup_bdev(path, number);
	*number = MKDEV(major, minor);
	return MAJOR(*number) == major && MINOR(*number) == minor ? 0 : -EOVERFLOW;
}

/* Add the holders and slaves links in sysfs. A new mapped device is not in sysfs yet. */
int kl_claim_link(struct kl_claim *claim)
{
	struct gendisk *disk = dm_disk(claim->md);
	int err;

	if (claim->linked || !disk->slave_dir)
		return 0;
	err = bd_link_disk_holder(claim->dev.bdev, disk);
	claim->linked = !err;
	return err;
}

/* Called from a target's constructor. The target's preresume must call kl_claim_link() again. */
int kl_claim_take(struct kl_claim *claim, struct dm_target *ti, const char *path)
{
	dev_t number;
	int err;

	*claim = (struct kl_claim){ .md = dm_table_get_md(ti->table) };
	ti->error = "Device lookup failed";
	err = kl_claim_find(path, &number);
	if (err)
		return err;
	if (number == disk_devt(dm_disk(claim->md)))
		return -EINVAL;

	claim->dev.mode = dm_table_get_mode(ti->table);
	format_dev_t(claim->dev.name, number);
	claim->handle = kl_bdev_open(number, &claim->dev, claim->md);
	if (claim->handle == ERR_PTR(-EBUSY))
		ti->error = "Device is in use";
	if (IS_ERR(claim->handle))
		return PTR_ERR(claim->handle);

	err = kl_claim_link(claim);
	if (err)
		kl_claim_drop(claim);
	return err;
}

void kl_claim_drop(struct kl_claim *claim)
{
	if (claim->linked)
		bd_unlink_disk_holder(claim->dev.bdev, dm_disk(claim->md));
	kl_bdev_close(claim->handle, &claim->dev, claim->md);
}
