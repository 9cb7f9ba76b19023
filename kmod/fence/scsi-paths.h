/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Persistent reservations of a SCSI disk, over each of its paths. Everything here may sleep
 * for as long as the disk takes. The errors are those of unit.h.
 */
#ifndef _KL_SCSI_PATHS_H
#define _KL_SCSI_PATHS_H

#include <linux/blkdev.h>

/* Any further paths get no registration, so I/O over them is refused. */
#define KL_PATHS_MAX 64

struct scsi_device;

struct kl_scsi_paths {
	struct scsi_device *sdev[KL_PATHS_MAX];
	unsigned int count; /* 0 if the disk is not a SCSI one */
};

void kl_scsi_paths_get(struct kl_scsi_paths *paths, struct block_device *bdev);
void kl_scsi_paths_put(struct kl_scsi_paths *paths);

int kl_scsi_read_holder(const struct kl_scsi_paths *paths, u64 *key, u32 *generation);
int kl_scsi_find_key(const struct kl_scsi_paths *paths, u64 least, u64 below, u64 *key);
void kl_scsi_register(const struct kl_scsi_paths *paths, u64 key);
void kl_scsi_change_key(const struct kl_scsi_paths *paths, u64 from, u64 to);
int kl_scsi_reserve(const struct kl_scsi_paths *paths, u64 key);
int kl_scsi_preempt(const struct kl_scsi_paths *paths, u64 key, u64 victim, bool abort);

#endif /* _KL_SCSI_PATHS_H */
