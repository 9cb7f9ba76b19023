/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _KL_DISK_H
#define _KL_DISK_H

#include <klease/gate.h>

#include "claim.h"
#include "retry.h"

struct kl_disk {
	struct klease_gate *gate;
	struct kl_claim claim;
	struct kl_retry *retry; /* only for a multipath disk with a reservation */
	sector_t start;
	struct mapped_device *md;
	struct list_head list;
	u64 margin_us;
	/* The last tenure that reserved the device, and its key; under kl_disks_mutex. */
	u64 reserved_in;
	u64 key;
	enum klease_policy on_stuck;
	bool reserve;
	bool retired; /* the gate is shut permanently; under kl_disks_mutex */
	atomic_long_t failed; /* writes that the device has failed */
	/*
	 * Bios that arrived during the safety margin wait here until the tenure is renewed or lost.
	 */
	spinlock_t parked_lock;
	struct bio_list parked;
	struct work_struct parked_work;
	char lease[KLEASE_NAME_MAX + 1];
};

/* disk-io.c */
int kl_disk_io_init(void);
void kl_disk_io_exit(void);
void kl_disk_io_prepare(struct kl_disk *disk, struct dm_target *ti);
void kl_disk_io_gate_changed(void *priv);
int kl_disk_io_map(struct dm_target *ti, struct bio *bio);
int kl_disk_io_end_io(struct dm_target *ti, struct bio *bio, blk_status_t *error);

#endif /* _KL_DISK_H */
