/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The reservation commands of a disk. A SCSI disk is reached over its paths, and any other
 * through its pr_ops. All of these may sleep for as long as the disk takes. The errors are:
 *
 *   -EBADE       a reservation conflict
 *   -EOPNOTSUPP  the disk rejects the command as illegal
 *   -EAGAIN      the disk is not ready yet, as in an ALUA transition
 *   -EIO         anything else, and the command may or may not have been carried out
 */
#ifndef _KL_UNIT_H
#define _KL_UNIT_H

#include "scsi-paths.h"

/* This is as long as the kernel's ALUA handler waits for a transition. */
#define KL_UNIT_TIMEOUT (60 * HZ)

struct kl_unit {
	struct block_device *bdev;
	const struct pr_ops *ops;
	struct kl_scsi_paths paths;
};

struct kl_holder {
	u64 key; /* 0 if there is no reservation */
	u32 generation; /* counts the registrations and preemptions that have completed */
};

void kl_unit_get(struct kl_unit *unit, struct block_device *bdev);
void kl_unit_put(struct kl_unit *unit);
bool kl_unit_pause(unsigned long end);

int kl_unit_read(const struct kl_unit *unit, struct kl_holder *holder);
bool kl_unit_takes_keys(const struct kl_unit *unit, u64 unused_key);
int kl_unit_register(const struct kl_unit *unit, u64 key);
void kl_unit_unregister(const struct kl_unit *unit, u64 key);
int kl_unit_reserve(const struct kl_unit *unit, u64 key);
int kl_unit_preempt(const struct kl_unit *unit, u64 key, u64 victim);

#endif /* _KL_UNIT_H */
