// SPDX-License-Identifier: GPL-2.0
/*
 * A path of a multipath disk has no registration if it is new, or was down when the reservation was
 * taken. The first write on such a path gets a conflict, which no lower layer retries. So the write
 * waits here while the paths are registered, and is then sent again.
 *
 * A previous holder that was frozen could register too, and could then write until it notices and
 * unregisters. So all I/O is drained first, and is held back until the registration has been
 * checked.
 */
#include <linux/blk-crypto.h>

#include "beneath.h"
#include "compat.h"
#include "reservation.h"
#include "retry.h"

#define KL_RETRIES 3

struct kl_retry {
	struct block_device *bdev;
	const u64 *key;
	unsigned int data_size; /* per bio: struct kl_retry_bio, then the target's own data */
	struct workqueue_struct *queue;
	struct work_struct work;
	spinlock_t lock; /* protects the fields below */
	struct bio_list held; /* while this list is not empty, every new bio is added to it */
	unsigned int below; /* number of bios sent and not yet completed */
	bool failed; /* a stale registration may be left, so every bio is held */
};

/* The bio fields that lower layers change, as in dm-bio-record.h, which modules cannot include. */
struct kl_retry_bio {
	struct bvec_iter iter;
	unsigned long flags;
	int remaining;
	int retries;
};

static struct kl_retry_bio *kl_retry_bio(const struct kl_retry *retry, struct bio *bio)
{
	return dm_per_bio_data(bio, retry->data_size);
}

static void kl_retry_restore(const struct kl_retry *retry, struct bio *bio)
{
	const struct kl_retry_bio *saved = kl_retry_bio(retry, bio);

	bio->bi_iter = saved->iter;
	bio->bi_flags = saved->flags;
	atomic_set(&bio->__bi_remaining, saved->remaining);
	bio->bi_status = BLK_STS_OK;
	bio_set_dev(bio, retry->bdev);
}

static void kl_retry_work(struct work_struct *work)
{
	struct kl_retry *retry = container_of(work, struct kl_retry, work);
	int err = kl_reservation_extend(retry->bdev, READ_ONCE(*retry->key));
	struct bio_list bios;
	struct bio *bio;

	spin_lock_irq(&retry->lock);
	bios = retry->held;
	bio_list_init(&retry->held);
	retry->below = bio_list_size(&bios);
	retry->failed = err;
	spin_unlock_irq(&retry->lock);

	while ((bio = bio_list_pop(&bios))) {
		kl_retry_restore(retry, bio);
		if (!err) {
			submit_bio_noacct(bio);
			continue;
		}
		kl_retry_bio(retry, bio)->retries = 0;
		bio->bi_status = err == -EBADE ? BLK_STS_RESV_CONFLICT : BLK_STS_IOERR;
		bio_endio(bio);
	}
}

/*
 * Called from the constructor of @ti, and enlarges its per-bio data. Whenever there is I/O, *@key
 * must be the key of the reservation. Returns NULL for a disk that needs no retries.
 */
struct kl_retry *kl_retry_create(struct dm_target *ti, struct block_device *bdev, const u64 *key)
{
	struct kl_retry *retry;

	if (!kl_is_multipath(bdev))
		return NULL;
	retry = kzalloc(sizeof(*retry), GFP_KERNEL);
	if (!retry)
		return ERR_PTR(-ENOMEM);
	retry->queue =
		alloc_ordered_workqueue("klease-%s", WQ_MEM_RECLAIM, bdev->bd_disk->disk_name);
	if (!retry->queue) {
		kfree(retry);
		return ERR_PTR(-ENOMEM);
	}
	retry->bdev = bdev;
	retry->key = key;
	retry->data_size = sizeof(struct kl_retry_bio) + ALIGN(ti->per_io_data_size, sizeof(u64));
	ti->per_io_data_size = retry->data_size;
	INIT_WORK(&retry->work, kl_retry_work);
	spin_lock_init(&retry->lock);
	return retry;
}

void kl_retry_destroy(struct kl_retry *retry)
{
	if (!retry)
		return;
	destroy_workqueue(retry->queue);
	kfree(retry);
}

/*
 * Called for each bio that is ready for the disk. Returns true if this file will submit it later.
 */
bool kl_retry_hold(struct kl_retry *retry, struct bio *bio)
{
	/* Integrity data and a key for inline encryption do not outlast a completion. */
	bool repeatable = !(bio->bi_opf & REQ_INTEGRITY) && !bio_has_crypt_ctx(bio);
	unsigned long flags;
	bool held;

	*kl_retry_bio(retry, bio) = (struct kl_retry_bio){
		.iter = bio->bi_iter,
		.flags = bio->bi_flags,
		.remaining = atomic_read(&bio->__bi_remaining),
		.retries = repeatable ? KL_RETRIES : 0,
	};
	spin_lock_irqsave(&retry->lock, flags);
	held = retry->failed || !bio_list_empty(&retry->held);
	if (retry->failed && !retry->below && bio_list_empty(&retry->held))
		queue_work(retry->queue, &retry->work);
	if (held)
		bio_list_add(&retry->held, bio);
	else
		retry->below++;
	spin_unlock_irqrestore(&retry->lock, flags);
	return held;
}

/* Called when a bio that kl_retry_hold() has seen completes. Returns true if it will be retried. */
bool kl_retry_again(struct kl_retry *retry, struct bio *bio, blk_status_t error)
{
	bool again = error == BLK_STS_RESV_CONFLICT && kl_retry_bio(retry, bio)->retries-- > 0;
	unsigned long flags;

	spin_lock_irqsave(&retry->lock, flags);
	if (again)
		bio_list_add(&retry->held, bio);
	if (!--retry->below && !bio_list_empty(&retry->held))
		queue_work(retry->queue, &retry->work);
	spin_unlock_irqrestore(&retry->lock, flags);
	return again;
}
