// SPDX-License-Identifier: GPL-2.0
/* The I/O path of a disk gate. A bio passes, fails, or waits for the outcome of a renewal. */
#include "compat.h"
#include "disk.h"

/* The per-bio data. */
enum kl_bio_state {
	KL_KEPT_OUT,
	KL_PASSED, /* a read, which cannot harm a later owner, so no release waits for it */
	KL_ENTERED,
};

static struct workqueue_struct *kl_disk_io_wq;

static enum kl_bio_state *kl_bio_state_of(struct bio *bio)
{
	return dm_per_bio_data(bio, sizeof(u64));
}

static bool kl_disk_io_admit(struct kl_disk *disk, struct bio *bio)
{
	bool read = bio_op(bio) == REQ_OP_READ;

	if (read ? !klease_gate_passes(disk->gate) : !klease_gate_try_enter(disk->gate))
		return false;
	*kl_bio_state_of(bio) = read ? KL_PASSED : KL_ENTERED;
	return true;
}

/* Returns the first parked bio once the gate has decided on it. Until then the bio stays parked. */
static struct bio *kl_disk_io_unpark(struct kl_disk *disk)
{
	struct bio *bio;

	spin_lock_irq(&disk->parked_lock);
	bio = bio_list_peek(&disk->parked);
	if (bio && (kl_disk_io_admit(disk, bio) || !klease_gate_lasts(disk->gate)))
		bio_list_pop(&disk->parked);
	else
		bio = NULL;
	spin_unlock_irq(&disk->parked_lock);
	return bio;
}

static void kl_disk_io_parked_work(struct work_struct *work)
{
	struct kl_disk *disk = container_of(work, struct kl_disk, parked_work);
	struct bio *bio;

	while ((bio = kl_disk_io_unpark(disk))) {
		if (*kl_bio_state_of(bio) == KL_KEPT_OUT) {
			klease_gate_refuse(disk->gate);
			bio_io_error(bio);
		} else if (!disk->retry || !kl_retry_hold(disk->retry, bio)) {
			submit_bio_noacct(bio);
		}
		cond_resched();
	}
}

void kl_disk_io_gate_changed(void *priv)
{
	struct kl_disk *disk = priv;
	unsigned long flags;

	spin_lock_irqsave(&disk->parked_lock, flags);
	if (!bio_list_empty(&disk->parked))
		queue_work(kl_disk_io_wq, &disk->parked_work);
	spin_unlock_irqrestore(&disk->parked_lock, flags);
}

/*
 * Park the bio instead of failing it. A file system does not survive an I/O error, and a renewal
 * may still open the gate again.
 */
static int kl_disk_io_park(struct kl_disk *disk, struct bio *bio)
{
	unsigned long flags;

	if (!klease_gate_lasts(disk->gate)) {
		klease_gate_refuse(disk->gate);
		return DM_MAPIO_KILL;
	}
	*kl_bio_state_of(bio) = KL_KEPT_OUT;
	if (bio->bi_opf & REQ_NOWAIT) {
		bio_wouldblock_error(bio);
		return DM_MAPIO_SUBMITTED;
	}
	spin_lock_irqsave(&disk->parked_lock, flags);
	bio_list_add(&disk->parked, bio);
	/* The gate may have changed since the check above. */
	queue_work(kl_disk_io_wq, &disk->parked_work);
	spin_unlock_irqrestore(&disk->parked_lock, flags);
	return DM_MAPIO_SUBMITTED;
}

int kl_disk_io_map(struct dm_target *ti, struct bio *bio)
{
	struct kl_disk *disk = ti->private;

	bio_set_dev(bio, disk->claim.dev.bdev);
	bio->bi_iter.bi_sector = disk->start + dm_target_offset(ti, bio->bi_iter.bi_sector);
	if (unlikely(!kl_disk_io_admit(disk, bio)))
		return kl_disk_io_park(disk, bio);
	if (disk->retry && kl_retry_hold(disk->retry, bio))
		return DM_MAPIO_SUBMITTED;
	return DM_MAPIO_REMAPPED;
}

int kl_disk_io_end_io(struct dm_target *ti, struct bio *bio, blk_status_t *error)
{
	struct kl_disk *disk = ti->private;

	if (*kl_bio_state_of(bio) == KL_KEPT_OUT)
		return DM_ENDIO_DONE;
	if (disk->retry && kl_retry_again(disk->retry, bio, *error))
		return DM_ENDIO_INCOMPLETE;
	/* The disk knows of another owner, whatever the local clock says. */
	if (unlikely(*error == BLK_STS_RESV_CONFLICT))
		klease_gate_shut(disk->gate, KLEASE_REASON_CONFLICT);
	if (unlikely(*error && *error != BLK_STS_AGAIN && bio_op(bio) == REQ_OP_WRITE))
		atomic_long_inc(&disk->failed);
	/*
	 * The next owner may have read the disk before this write reached it. Once the gate is
	 * retired, a device that was stuck may be made to complete writes that it has not stored.
	 */
	if (*kl_bio_state_of(bio) == KL_ENTERED &&
	    (!klease_gate_leave(disk->gate) || READ_ONCE(disk->retired)) && !*error)
		*error = BLK_STS_IOERR;
	return DM_ENDIO_DONE;
}

/* Called from the constructor, before anything else adds to the per-bio data. */
void kl_disk_io_prepare(struct kl_disk *disk, struct dm_target *ti)
{
	spin_lock_init(&disk->parked_lock);
	INIT_WORK(&disk->parked_work, kl_disk_io_parked_work);
	ti->per_io_data_size = sizeof(u64);
}

int kl_disk_io_init(void)
{
	kl_disk_io_wq = alloc_workqueue("dm_klease", WQ_MEM_RECLAIM | WQ_HIGHPRI | WQ_UNBOUND, 0);
	return kl_disk_io_wq ? 0 : -ENOMEM;
}

void kl_disk_io_exit(void)
{
	destroy_workqueue(kl_disk_io_wq);
}
