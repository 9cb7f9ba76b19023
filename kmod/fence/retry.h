/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _KL_RETRY_H
#define _KL_RETRY_H

#include <linux/device-mapper.h>

struct kl_retry;

struct kl_retry *kl_retry_create(struct dm_target *ti, struct block_device *bdev, const u64 *key);
void kl_retry_destroy(struct kl_retry *retry);
bool kl_retry_hold(struct kl_retry *retry, struct bio *bio);
bool kl_retry_again(struct kl_retry *retry, struct bio *bio, blk_status_t error);

#endif /* _KL_RETRY_H */
