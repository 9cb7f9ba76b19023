// SPDX-License-Identifier: GPL-2.0
/*
 * Persistent reservations. The key is the fencing token, and only a lower key is ever preempted.
 * PREEMPT names the key that it replaces, so an owner that was frozen at any point in this code
 * cannot take the disk back from a later owner. For the same reason a reservation is never
 * released: it is the disk's record of the highest token so far.
 *
 * A cluster that has lost all its state may find a key that is higher than its tokens. A tenure
 * that has not had the disk yet then reads the key, has the voters renew the lease, and uses the
 * counter of the renewal in place of its token.
 *
 * A gate opens only when the previous holder's writes are known to have ended. The key of the
 * reservation does not prove this, because a target may change the key before the abort has
 * finished.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/blkdev.h>
#include <linux/pr.h>
#include <linux/slab.h>

#include "beneath.h"
#include "reservation.h"
#include "unit.h"

/*
 * The tag lies above the 53 bits of a token, and tells klease's keys from those of other software.
 */
#define KL_KEY_TAG (0x6b6ULL << 52)
#define KL_TOKEN_MASK GENMASK_ULL(52, 0)
#define KL_TRIES 5

/* What a failed attempt to reserve a disk leaves for later tenures on this machine to resolve. */
struct kl_unresolved {
	struct list_head list;
	u64 diskseq;
	/* The reservation as it was before a preemption whose outcome is not known. */
	struct kl_holder preempted;
	u64 shared_key; /* a key that another node registered under this node's identity */
};

static LIST_HEAD(kl_unresolved_list);
static DEFINE_MUTEX(kl_unresolved_mutex);

/* Called under kl_unresolved_mutex. */
static struct kl_unresolved *kl_unresolved_find(const struct kl_unit *unit)
{
	struct kl_unresolved *unresolved;

	list_for_each_entry(unresolved, &kl_unresolved_list, list)
		if (unresolved->diskseq == unit->bdev->bd_disk->diskseq)
			return unresolved;
	return NULL;
}

/* Returns all zeroes if nothing is recorded for the disk. */
static struct kl_unresolved kl_unresolved_load(const struct kl_unit *unit)
{
	struct kl_unresolved *unresolved, copy = {};

	mutex_lock(&kl_unresolved_mutex);
	unresolved = kl_unresolved_find(unit);
	if (unresolved)
		copy = *unresolved;
	mutex_unlock(&kl_unresolved_mutex);
	return copy;
}

static void kl_unresolved_store(const struct kl_unit *unit, const struct kl_unresolved *now)
{
	struct kl_unresolved *unresolved;

	mutex_lock(&kl_unresolved_mutex);
	unresolved = kl_unresolved_find(unit);
	if (unresolved)
		list_del(&unresolved->list);
	kfree(unresolved);
	if (now->preempted.key || now->shared_key) {
		unresolved = kmemdup(now, sizeof(*now), GFP_NOIO | __GFP_NOFAIL);
		unresolved->diskseq = unit->bdev->bd_disk->diskseq;
		list_add(&unresolved->list, &kl_unresolved_list);
	}
	mutex_unlock(&kl_unresolved_mutex);
}

void kl_reservations_exit(void)
{
	struct kl_unresolved *unresolved, *next;

	list_for_each_entry_safe(unresolved, next, &kl_unresolved_list, list)
		kfree(unresolved);
}

int kl_reservation_probe(struct block_device *bdev, char **why)
{
	const struct pr_ops *ops = bdev->bd_disk->fops->pr_ops;
	struct kl_holder holder;
	struct kl_unit unit;
	int err;

	*why = "A reservation covers a whole disk, not a partition or a volume";
	if (!kl_is_whole_disk(bdev))
		return -EOPNOTSUPP;
	*why = "Device has no persistent reservations that this kernel can read";
	if (!ops || !ops->pr_register || !ops->pr_reserve || !ops->pr_preempt)
		return -EOPNOTSUPP;

	kl_unit_get(&unit, bdev);
	err = kl_unit_read(&unit, &holder);
	if (!err && !kl_unit_takes_keys(&unit, KL_KEY_TAG)) {
		*why = "Device cannot keep a reservation through a power loss, which its driver asks for";
		err = -EOPNOTSUPP;
	}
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

/* Raise *@key, if necessary and allowed, so that it may preempt @holder. */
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

/*
 * Remove the keys of earlier tenures. Every registrant may write, and a path that was down when its
 * machine changed keys still has the old key. On NVMe, a machine has one registration for all its
 * paths.
 */
static int kl_evict_earlier(const struct kl_unit *unit, u64 key)
{
	int err, failures = 0;
	u64 earlier, last = key;

	while (unit->paths.count) {
		err = kl_scsi_find_key(&unit->paths, KL_KEY_TAG, key, &earlier);
		if (err || !earlier)
			return err;
		/* The highest key is removed first, so each key should be lower than the last. */
		failures += earlier >= last;
		if (failures == KL_TRIES)
			return -EIO;
		last = earlier;
		/* A conflict means that the key is already gone. */
		err = kl_unit_preempt(unit, key, earlier);
		if (err && err != -EBADE)
			return err;
	}
	return 0;
}

/* One attempt of a tenure to take the reservation of a disk. */
struct kl_takeover {
	struct kl_unit unit;
	struct klease_gate *gate;
	u64 token;
	u64 key;
	bool had_disk;
	struct kl_unresolved unresolved;
	u64 previous_key; /* the key of the previous holder, or 0 if this attempt preempted it */
};

/*
 * Read the reservation, after waiting for any preemption whose outcome is unknown. The generation
 * advances when such a command completes. If the key has not changed, the command has not begun.
 */
static int kl_takeover_read(struct kl_takeover *t, struct kl_holder *holder)
{
	struct kl_holder *before = &t->unresolved.preempted;
	unsigned long end = jiffies + KL_UNIT_TIMEOUT;
	int err;

	while (!(err = kl_unit_read(&t->unit, holder)) && before->key &&
	       holder->key != before->key && holder->generation == before->generation)
		if (!kl_unit_pause(end))
			return -EINPROGRESS;
	if (err)
		return -EIO;
	before->key = 0;
	return 0;
}

/*
 * If registering alone has changed the key of the reservation, the disk regards this machine as the
 * previous holder. If the previous holder was in fact another node, the disk cannot tell the two
 * nodes apart.
 */
static int kl_takeover_check_identity(struct kl_takeover *t)
{
	struct klease_gate_info info;

	klease_gate_info(t->gate, &info);
	if (!t->previous_key || (t->previous_key != (KL_KEY_TAG | info.foreign_token) &&
				 t->previous_key != t->unresolved.shared_key))
		return 0;
	kl_unit_register(&t->unit, t->previous_key);
	t->unresolved.shared_key = t->previous_key;
	return -ENOTUNIQ;
}

static int kl_takeover_try(struct kl_takeover *t, struct kl_holder *holder)
{
	int err = kl_key_outrank(&t->key, holder->key, t->gate, t->token, t->had_disk);

	if (err)
		return err;
	t->previous_key = holder->key;
	if (kl_unit_register(&t->unit, t->key) == -EOPNOTSUPP)
		return -EOPNOTSUPP;

	if (!holder->key) {
		kl_unit_reserve(&t->unit, t->key);
	} else if (!kl_unit_read(&t->unit, holder) && kl_key_is_ours(holder->key) &&
		   holder->key < t->key) {
		t->previous_key = 0;
		if (kl_unit_preempt(&t->unit, t->key, holder->key))
			t->unresolved.preempted = *holder;
	}
	return 0;
}

static int kl_takeover_run(struct kl_takeover *t)
{
	struct kl_holder holder;
	int tries, err;

	for (tries = 0; tries <= KL_TRIES; tries++) {
		/*
		 * Keep the registration after an error, because the reservation may depend on it.
		 */
		err = kl_takeover_read(t, &holder);
		if (err)
			return err;
		if (holder.key == t->key) {
			err = kl_takeover_check_identity(t);
			if (err || !kl_evict_earlier(&t->unit, t->key))
				return err;
			continue;
		}
		/* A registrant may write, so remove the registration of the failed try. */
		if (tries)
			kl_unit_unregister(&t->unit, t->key);
		err = tries < KL_TRIES ? kl_takeover_try(t, &holder) : 0;
		if (err)
			return err;
	}
	return -EIO;
}

/* *@taken is the key with which this tenure has had the disk, or 0. Success updates *@taken. */
int kl_reservation_take(struct block_device *bdev, struct klease_gate *gate, u64 token, u64 *taken,
			char **why)
{
	struct kl_takeover t = {
		.gate = gate,
		.token = token,
		.key = *taken ?: KL_KEY_TAG | token,
		.had_disk = *taken,
	};
	int err;

	kl_unit_get(&t.unit, bdev);
	t.unresolved = kl_unresolved_load(&t.unit);
	err = kl_takeover_run(&t);
	if (!err)
		t.unresolved.shared_key = 0;
	kl_unresolved_store(&t.unit, &t.unresolved);
	kl_unit_put(&t.unit);

	if (!err)
		*taken = t.key;
	else if (err == -EBADE)
		*why = "Device is reserved by a later tenure or by other software";
	else if (err == -ENOTUNIQ)
		*why = "Device takes this node and another for the same initiator";
	else if (err == -EINPROGRESS)
		*why = "Device has not finished aborting the former owner's writes";
	else
		*why = "Device did not grant the reservation";
	return err;
}

static int kl_extend(const struct kl_unit *unit, u64 key)
{
	struct kl_holder holder;
	int err;

	err = kl_unit_read(unit, &holder);
	if (err)
		return err;
	if (holder.key != key)
		return -EBADE;
	kl_scsi_change_key(&unit->paths, 0, key);

	/* A successor that arrives after this read also removes the new registrations. */
	err = kl_unit_read(unit, &holder);
	if (err || holder.key == key)
		return err;
	kl_unit_unregister(unit, key);
	return -EBADE;
}

/*
 * Register the paths that have no key, if the reservation still has @key. No I/O may go to the disk
 * during the call, or after the call has failed.
 */
int kl_reservation_extend(struct block_device *bdev, u64 key)
{
	struct kl_unit unit;
	int err;

	kl_unit_get(&unit, bdev);
	err = kl_extend(&unit, key);
	kl_unit_put(&unit);
	return err;
}
