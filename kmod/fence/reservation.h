/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _KL_RESERVATION_H
#define _KL_RESERVATION_H

#include <klease/gate.h>
#include <linux/blkdev.h>

/* Both may sleep for as long as the disk takes, and set *@why when they fail. */
int kl_reservation_probe(struct block_device *bdev, char **why);
int kl_reservation_take(struct block_device *bdev, struct klease_gate *gate, u64 token, u64 *taken,
			char **why);
/* This may sleep too. */
int kl_reservation_extend(struct block_device *bdev, u64 key);

void kl_reservations_exit(void);

#endif /* _KL_RESERVATION_H */
