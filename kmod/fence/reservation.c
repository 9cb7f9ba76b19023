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
#include <scsi/scsi_proto.h>

#include "compat.h"
#include "reservation.h"

/* Above the 53 bits of a token; tells our keys from those of other software. */
#define KL_KEY_TAG (0x6b6ULL << 52)
#define KL_TOKEN_MASK GENMASK_ULL(52, 0)
#define KL_TYPE PR_WRITE_EXCLUSIVE_REG_ONLY

#define KL_SCSI_READ_RESERVATION 0x01
#define KL_SCSI_REGISTER_AND_IGNORE 0x06
#define KL_SCSI_DATA_LEN 24
#define KL_SCSI_TIMEOUT (30 * HZ)
/* A pending unit attention fails one command, and there can be several. */
#define KL_TRIES 5

/* For what pr_ops cannot do. @data is the parameter list or the answer. */
static int kl_scsi_command(struct block_device *bdev, u8 opcode, u8 action, __be64 *data)
{
	struct device *parent = disk_to_dev(bdev->bd_disk)->parent;
	const u8 cdb[16] = { opcode, action, [8] = KL_SCSI_DATA_LEN };
	void *buf;
	int err;

	if (!IS_ENABLED(CONFIG_SCSI) || !parent || !scsi_is_sdev_device(parent))
		return -EOPNOTSUPP;
	buf = kmemdup(data, KL_SCSI_DATA_LEN, GFP_NOIO);
	if (!buf)
		return -ENOMEM;
	err = kl_scsi_execute(to_scsi_device(parent), cdb, opcode == PERSISTENT_RESERVE_OUT, buf,
			      KL_SCSI_DATA_LEN, KL_SCSI_TIMEOUT, KL_TRIES);
	memcpy(data, buf, KL_SCSI_DATA_LEN);
	kfree(buf);
	return err;
}

/* The key of the holder, or 0. */
static int kl_reservation_read(struct block_device *bdev, u64 *key)
{
	int tries = KL_TRIES, err;

	do {
		__be64 data[KL_SCSI_DATA_LEN / 8] = {};

		err = kl_pr_read_key(bdev, key);
		if (err != -EOPNOTSUPP)
			continue;
		err = kl_scsi_command(bdev, PERSISTENT_RESERVE_IN, KL_SCSI_READ_RESERVATION, data);
		/* A generation and a length, then the key if the length is not 0. */
		*key = lower_32_bits(be64_to_cpu(data[0])) ? be64_to_cpu(data[1]) : 0;
	} while (err && --tries);
	return err;
}

/* With @key 0, unregister. */
static void kl_reservation_register(struct block_device *bdev, u64 key)
{
	__be64 data[KL_SCSI_DATA_LEN / 8] = { 0, cpu_to_be64(key) };

	/* sd asks for the key to survive a power loss, which some targets refuse. */
	if (bdev->bd_disk->fops->pr_ops->pr_register(bdev, 0, key, PR_FL_IGNORE_KEY))
		kl_scsi_command(bdev, PERSISTENT_RESERVE_OUT, KL_SCSI_REGISTER_AND_IGNORE, data);
}

int kl_reservation_probe(struct block_device *bdev, char **why)
{
	const struct pr_ops *ops = bdev->bd_disk->fops->pr_ops;
	u64 key;

	if (bdev_is_partition(bdev))
		*why = "A reservation covers a whole disk, not a partition";
	else if (!ops || !ops->pr_register || !ops->pr_reserve || !ops->pr_preempt ||
		 kl_reservation_read(bdev, &key))
		*why = "Device has no persistent reservations that this kernel can read";
	else
		return 0;
	return -EOPNOTSUPP;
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

/*
 * *@taken is the key with which this tenure has had the disk, or 0; it is set on success.
 * That is judged only by what the disk reports afterwards.
 */
int kl_reservation_take(struct block_device *bdev, struct klease_gate *gate, u64 token, u64 *taken,
			char **why)
{
	const struct pr_ops *ops = bdev->bd_disk->fops->pr_ops;
	u64 key = *taken ?: KL_KEY_TAG | token, holder;
	int tries, err = 0;

	*why = "Device did not grant the reservation";
	for (tries = 0; !kl_reservation_read(bdev, &holder); tries++) {
		if (holder == key) {
			*taken = key;
			return 0;
		}
		err = kl_key_outrank(&key, holder, gate, token, *taken);
		if (err || tries == KL_TRIES)
			break;

		/* If this machine is the holder, registering changes the key of the reservation. */
		kl_reservation_register(bdev, key);
		if (!holder)
			ops->pr_reserve(bdev, key, KL_TYPE, 0);
		else if (!kl_reservation_read(bdev, &holder) && kl_key_is_ours(holder) &&
			 holder < key && ops->pr_preempt(bdev, key, holder, KL_TYPE, true))
			ops->pr_preempt(bdev, key, holder, KL_TYPE, false);
	}

	if (err == -EBADE)
		*why = "Device is reserved by a later tenure or by other software";
	/* A registrant may write. */
	if (tries)
		kl_reservation_register(bdev, 0);
	return err ?: -EIO;
}
