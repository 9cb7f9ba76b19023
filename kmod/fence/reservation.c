// SPDX-License-Identifier: GPL-2.0
/*
 * Persistent reservations. The key is the fencing token, and only a lower one
 * is ever preempted. PREEMPT names the key that it replaces, so an owner that
 * was frozen at any point in here cannot take the disk back from a later one.
 * For the same reason a reservation is never released: it is the disk's record
 * of the highest token so far.
 *
 * A cluster that has lost all its state may find a higher key than its tokens. A tenure
 * that has not had the disk yet then has the voters vouch for it, after it has read
 * that key, and uses the counter of that renewal in place of its token.
 *
 * The type is "write exclusive, registrants only", which multipath needs.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include "beneath.h"
#include "compat.h"
#include "reservation.h"
#include "scsi-paths.h"

/* Above the 53 bits of a token; tells our keys from those of other software. */
#define KL_KEY_TAG (0x6b6ULL << 52)
#define KL_TOKEN_MASK GENMASK_ULL(52, 0)
#define KL_TYPE PR_WRITE_EXCLUSIVE_REG_ONLY
#define KL_TRIES 5
/* The codes of enum pr_status for a path that has failed have bits above these. */
#define KL_PR_STS_OF_DISK 0xffff

/* A SCSI disk is reached over its paths, and any other through its pr_ops. */
struct kl_unit {
	struct block_device *bdev;
	const struct pr_ops *ops;
	struct kl_scsi_paths paths;
};

static void kl_unit_get(struct kl_unit *unit, struct block_device *bdev)
{
	unit->bdev = bdev;
	unit->ops = bdev->bd_disk->fops->pr_ops;
	kl_scsi_paths_get(&unit->paths, bdev);
}

static void kl_unit_put(struct kl_unit *unit)
{
	kl_scsi_paths_put(&unit->paths);
}

/* The key of the holder, or 0. -EOPNOTSUPP if the disk is there and does not tell. */
static int kl_unit_read(const struct kl_unit *unit, u64 *key)
{
	int tries = KL_TRIES, err;

	if (unit->paths.count)
		return kl_scsi_read_holder(&unit->paths, key);
	do
		err = kl_pr_read_key(unit->bdev, key);
	while (err && --tries);

	if (!err)
		return 0;
	if (err == -EOPNOTSUPP || err == -EINVAL || err == -ENOTTY ||
	    (err > 0 && err <= KL_PR_STS_OF_DISK))
		return -EOPNOTSUPP;
	return -EIO;
}

/* If this machine is the holder, that changes the key of the reservation. */
static void kl_unit_register(const struct kl_unit *unit, u64 key)
{
	if (unit->paths.count)
		kl_scsi_register(&unit->paths, key);
	/* NVMe replaces a key only if it is given an old one, even one to ignore. */
	else if (unit->ops->pr_register(unit->bdev, 0, key, PR_FL_IGNORE_KEY))
		unit->ops->pr_register(unit->bdev, key, key, PR_FL_IGNORE_KEY);
}

/* Any other key of this machine stays, for it may be that of the reservation. */
static void kl_unit_unregister(const struct kl_unit *unit, u64 key)
{
	if (unit->paths.count)
		kl_scsi_change_key(&unit->paths, key, 0);
	else
		unit->ops->pr_register(unit->bdev, key, 0, 0);
}

static int kl_unit_reserve(const struct kl_unit *unit, u64 key)
{
	if (unit->paths.count)
		return kl_scsi_reserve(&unit->paths, key);
	return unit->ops->pr_reserve(unit->bdev, key, KL_TYPE, 0);
}

static int kl_unit_try_preempt(const struct kl_unit *unit, u64 key, u64 victim, bool abort)
{
	if (unit->paths.count)
		return kl_scsi_preempt(&unit->paths, key, victim, abort);
	return unit->ops->pr_preempt(unit->bdev, key, victim, KL_TYPE, abort);
}

static int kl_unit_preempt(const struct kl_unit *unit, u64 key, u64 victim)
{
	int err;

	if (!kl_unit_try_preempt(unit, key, victim, true))
		return 0;
	err = kl_unit_try_preempt(unit, key, victim, false);
	if (!err)
		pr_notice_ratelimited("%pg: PR command failed with abort; preempted without\n",
				      unit->bdev);
	return err;
}

/*
 * Every registrant may write, and a path that was down when its machine changed its key
 * still has the former one. On NVMe, a machine has one registration for all its paths.
 */
static int kl_unit_evict_earlier(const struct kl_unit *unit, u64 key)
{
	int err, failures = 0;
	u64 earlier, last = key;

	while (unit->paths.count) {
		err = kl_scsi_find_key(&unit->paths, KL_KEY_TAG, key, &earlier);
		if (err || !earlier)
			return err;
		/* The highest goes first, so each should be lower than the last. */
		failures += earlier >= last;
		if (failures == KL_TRIES)
			return -EIO;
		last = earlier;
		kl_unit_preempt(unit, key, earlier);
	}
	return 0;
}

int kl_reservation_probe(struct block_device *bdev, char **why)
{
	const struct pr_ops *ops = bdev->bd_disk->fops->pr_ops;
	struct kl_unit unit;
	u64 key;
	int err;

	*why = "A reservation covers a whole disk, not a partition or a volume";
	if (!kl_is_whole_disk(bdev))
		return -EOPNOTSUPP;
	*why = "Device has no persistent reservations that this kernel can read";
	if (!ops || !ops->pr_register || !ops->pr_reserve || !ops->pr_preempt)
		return -EOPNOTSUPP;

	kl_unit_get(&unit, bdev);
	err = kl_unit_read(&unit, &key);
	kl_unit_put(&unit);
	if (!err || err == -EOPNOTSUPP)
		return err;
	*why = "Device does not answer";
	return -EIO;
}

static bool kl_key_is_ours(u64 key)
{
	return (key & ~KL_TOKEN_MASK) == KL_KEY_TAG;
}

/* Make *@key one that may preempt @holder. */
static int kl_key_outrank(u64 *key, u64 holder, struct klease_gate *gate, u64 token, bool had_disk)
{
	u64 counter = holder & KL_TOKEN_MASK;
	int err;

	if (!holder || (kl_key_is_ours(holder) && holder < *key))
		return 0;
	if (had_disk || !kl_key_is_ours(holder))
		return -EBADE;
	err = klease_gate_outbid(gate, token, &counter);
	if (!err)
		*key = KL_KEY_TAG | counter;
	return err;
}

/* That it has worked is judged only by what the disk reports afterwards. */
static int kl_unit_take(const struct kl_unit *unit, struct klease_gate *gate, u64 token, u64 *key,
			bool had_disk)
{
	u64 holder;
	int tries, err;

	for (tries = 0;; tries++) {
		/* A registration stays then, for the reservation may rest on it. */
		if (kl_unit_read(unit, &holder))
			return -EIO;
		if (holder == *key)
			return kl_unit_evict_earlier(unit, *key) ? -EIO : 0;
		/* A registrant may write. */
		if (tries)
			kl_unit_unregister(unit, *key);
		if (tries == KL_TRIES)
			return -EIO;
		err = kl_key_outrank(key, holder, gate, token, had_disk);
		if (err)
			return err;

		kl_unit_register(unit, *key);
		if (!holder)
			kl_unit_reserve(unit, *key);
		else if (!kl_unit_read(unit, &holder) && kl_key_is_ours(holder) && holder < *key)
			kl_unit_preempt(unit, *key, holder);
	}
}

/* *@taken is the key with which this tenure has had the disk, or 0; it is set on success. */
int kl_reservation_take(struct block_device *bdev, struct klease_gate *gate, u64 token, u64 *taken,
			char **why)
{
	u64 key = *taken ?: KL_KEY_TAG | token;
	struct kl_unit unit;
	int err;

	kl_unit_get(&unit, bdev);
	err = kl_unit_take(&unit, gate, token, &key, *taken);
	kl_unit_put(&unit);

	if (!err)
		*taken = key;
	else if (err == -EBADE)
		*why = "Device is reserved by a later tenure or by other software";
	else
		*why = "Device did not grant the reservation";
	return err;
}

static int kl_unit_extend(const struct kl_unit *unit, u64 key)
{
	u64 holder;
	int err;

	err = kl_unit_read(unit, &holder);
	if (err)
		return err;
	if (holder != key)
		return -EBADE;
	kl_scsi_change_key(&unit->paths, 0, key);

	/* A successor that comes after this read takes the new registrations away too. */
	err = kl_unit_read(unit, &holder);
	if (err || holder == key)
		return err;
	kl_unit_unregister(unit, key);
	return -EBADE;
}

/*
 * Registers the paths that have no key, if the reservation is still that of @key. No I/O
 * may go to the disk meanwhile, nor afterwards if it fails.
 */
int kl_reservation_extend(struct block_device *bdev, u64 key)
{
	struct kl_unit unit;
	int err;

	kl_unit_get(&unit, bdev);
	err = kl_unit_extend(&unit, key);
	kl_unit_put(&unit);
	return err;
}
