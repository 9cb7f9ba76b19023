// SPDX-License-Identifier: GPL-2.0
/*
 * The block layer's pr_ops are not sufficient for SCSI. They cannot read a reservation before Linux
 * 6.5, and they ask for keys to survive a power loss, which some targets refuse. Through
 * dm-multipath, a registration fails on all paths if one path is down, and the abort flag of a
 * preemption is dropped.
 */
#include <scsi/scsi_proto.h>

#include "beneath.h"
#include "compat.h"
#include "scsi-paths.h"

/* The service actions of PERSISTENT RESERVE IN and OUT, from SPC-4. */
#define KL_READ_KEYS 0x00
#define KL_READ_RESERVATION 0x01
#define KL_REGISTER 0x00
#define KL_RESERVE 0x01
#define KL_PREEMPT 0x04
#define KL_PREEMPT_AND_ABORT 0x05
#define KL_REGISTER_AND_IGNORE 0x06

#define KL_ASC_NOT_READY 0x04
#define KL_ASCQ_BECOMING_READY 0x01
#define KL_ASCQ_ALUA_TRANSITION 0x0a
#define KL_ASC_NO_SUCH_UNIT 0x25

#define KL_WRITE_EXCLUSIVE_REG_ONLY 0x05
#define KL_APTPL 0x01
#define KL_KEYS_LEN 8192
#define KL_TIMEOUT (30 * HZ)
/* A pending unit attention fails one command, and there can be several. */
#define KL_TRIES 5

struct kl_pr_list {
	__be64 key;
	__be64 action_key;
	__be32 obsolete;
	u8 flags;
	u8 reserved[3];
};

struct kl_pr_answer {
	__be32 generation;
	__be32 len;
	__be64 keys[]; /* for a reservation, its key and then its type */
};

static int kl_scsi_paths_add(struct block_device *bdev, void *data)
{
	struct device *parent = disk_to_dev(bdev->bd_disk)->parent;
	struct kl_scsi_paths *paths = data;

	if (IS_ENABLED(CONFIG_SCSI) && parent && scsi_is_sdev_device(parent) &&
	    !scsi_device_get(to_scsi_device(parent)))
		paths->sdev[paths->count++] = to_scsi_device(parent);
	return paths->count == KL_PATHS_MAX;
}

void kl_scsi_paths_get(struct kl_scsi_paths *paths, struct block_device *bdev)
{
	paths->count = 0;
	if (kl_is_multipath(bdev))
		kl_walk_beneath(bdev, kl_scsi_paths_add, paths);
	else
		kl_scsi_paths_add(bdev, paths);
}

void kl_scsi_paths_put(struct kl_scsi_paths *paths)
{
	while (IS_ENABLED(CONFIG_SCSI) && paths->count)
		scsi_device_put(paths->sdev[--paths->count]);
}

static int kl_scsi_sense_to_errno(const struct scsi_sense_hdr *sense)
{
	if (sense->sense_key == ILLEGAL_REQUEST && sense->asc != KL_ASC_NO_SUCH_UNIT)
		return -EOPNOTSUPP;
	if (sense->sense_key == UNIT_ATTENTION ||
	    (sense->sense_key == NOT_READY && sense->asc == KL_ASC_NOT_READY &&
	     (sense->ascq == KL_ASCQ_BECOMING_READY || sense->ascq == KL_ASCQ_ALUA_TRANSITION)))
		return -EAGAIN;
	return -EIO;
}

static int kl_scsi_send(const struct kl_scsi_paths *paths, unsigned int path, const u8 *cdb,
			void *buf, unsigned int len)
{
	struct scsi_device *sdev = paths->sdev[path];
	int tries = KL_TRIES, result;
	struct scsi_sense_hdr sense;

	/* A command would wait for a blocked path to come back. */
	if (!IS_ENABLED(CONFIG_SCSI) || (paths->count > 1 && scsi_device_blocked(sdev)))
		return -EIO;
	do {
		sense = (struct scsi_sense_hdr){};
		result = kl_scsi_execute(sdev, cdb, *cdb == PERSISTENT_RESERVE_OUT, buf, len,
					 &sense, KL_TIMEOUT, KL_TRIES);
	} while (result > 0 && sense.sense_key == UNIT_ATTENTION && --tries);

	if (!result)
		return 0;
	if (scsi_status_is_check_condition(result))
		return kl_scsi_sense_to_errno(&sense);
	return result > 0 && (result & 0xff) == SAM_STAT_RESERVATION_CONFLICT ? -EBADE : -EIO;
}

/*
 * Try each path until one succeeds. If all fail, an error from the disk is reported in preference
 * to a dead path, and "not ready yet" is reported in preference to both.
 */
static int kl_scsi_send_any(const struct kl_scsi_paths *paths, const u8 *cdb, void *buf,
			    unsigned int len)
{
	int err, verdict = -EIO;
	unsigned int path;

	for (path = 0; path < paths->count; path++) {
		err = kl_scsi_send(paths, path, cdb, buf, len);
		if (!err)
			return 0;
		if (err != -EIO && verdict != -EAGAIN)
			verdict = err;
	}
	return verdict;
}

/* The caller frees the answer. */
static struct kl_pr_answer *kl_scsi_read(const struct kl_scsi_paths *paths, u8 action, u16 len)
{
	const u8 cdb[16] = { PERSISTENT_RESERVE_IN, action, [7] = len >> 8, len & 0xff };
	struct kl_pr_answer *answer = kzalloc(len, GFP_NOIO);
	int err;

	if (!answer)
		return ERR_PTR(-ENOMEM);
	err = kl_scsi_send_any(paths, cdb, answer, len);
	if (!err)
		return answer;
	kfree(answer);
	return ERR_PTR(err);
}

/* *@key is 0 if there is no reservation. */
int kl_scsi_read_holder(const struct kl_scsi_paths *paths, u64 *key, u32 *generation)
{
	struct kl_pr_answer *answer =
		kl_scsi_read(paths, KL_READ_RESERVATION, struct_size(answer, keys, 2));

	if (IS_ERR(answer))
		return PTR_ERR(answer);
	*key = answer->len ? be64_to_cpu(answer->keys[0]) : 0;
	*generation = be32_to_cpu(answer->generation);
	kfree(answer);
	return 0;
}

/*
 * Set *@key to the highest registered key in the range [@least, @below), or to 0 if there is none.
 */
int kl_scsi_find_key(const struct kl_scsi_paths *paths, u64 least, u64 below, u64 *key)
{
	struct kl_pr_answer *answer = kl_scsi_read(paths, KL_READ_KEYS, KL_KEYS_LEN);
	size_t i, len;

	if (IS_ERR(answer))
		return PTR_ERR(answer);
	len = min_t(size_t, be32_to_cpu(answer->len), KL_KEYS_LEN - sizeof(*answer));
	*key = 0;
	for (i = 0; i < len / sizeof(*answer->keys); i++)
		if (be64_to_cpu(answer->keys[i]) >= least && be64_to_cpu(answer->keys[i]) < below)
			*key = max(*key, be64_to_cpu(answer->keys[i]));
	kfree(answer);
	return 0;
}

static struct kl_pr_list *kl_scsi_list(u64 key, u64 action_key)
{
	struct kl_pr_list *list = kzalloc(sizeof(*list), GFP_NOIO | __GFP_NOFAIL);

	list->key = cpu_to_be64(key);
	list->action_key = cpu_to_be64(action_key);
	return list;
}

/* Each path has its own registration. The caller learns the result by reading from the disk. */
static void kl_scsi_register_each(const struct kl_scsi_paths *paths, u8 action, u64 from, u64 to)
{
	const u8 cdb[16] = { PERSISTENT_RESERVE_OUT, action, [8] = sizeof(struct kl_pr_list) };
	struct kl_pr_list *list = kl_scsi_list(from, to);
	unsigned int path;

	for (path = 0; path < paths->count; path++) {
		list->flags = KL_APTPL;
		if (kl_scsi_send(paths, path, cdb, list, sizeof(*list)) != -EOPNOTSUPP)
			continue;
		list->flags = 0;
		kl_scsi_send(paths, path, cdb, list, sizeof(*list));
	}
	kfree(list);
}

/* Register @key on every path that is up, replacing any key that the path had. */
void kl_scsi_register(const struct kl_scsi_paths *paths, u64 key)
{
	kl_scsi_register_each(paths, KL_REGISTER_AND_IGNORE, 0, key);
}

/* Change the key only on the paths that have the key @from. A key of 0 means no registration. */
void kl_scsi_change_key(const struct kl_scsi_paths *paths, u64 from, u64 to)
{
	kl_scsi_register_each(paths, KL_REGISTER, from, to);
}

static int kl_scsi_acquire(const struct kl_scsi_paths *paths, u8 action, u64 key, u64 victim)
{
	const u8 cdb[16] = { PERSISTENT_RESERVE_OUT, action,
			     KL_WRITE_EXCLUSIVE_REG_ONLY, [8] = sizeof(struct kl_pr_list) };
	struct kl_pr_list *list = kl_scsi_list(key, victim);
	int err = kl_scsi_send_any(paths, cdb, list, sizeof(*list));

	kfree(list);
	return err;
}

int kl_scsi_reserve(const struct kl_scsi_paths *paths, u64 key)
{
	return kl_scsi_acquire(paths, KL_RESERVE, key, 0);
}

int kl_scsi_preempt(const struct kl_scsi_paths *paths, u64 key, u64 victim, bool abort)
{
	return kl_scsi_acquire(paths, abort ? KL_PREEMPT_AND_ABORT : KL_PREEMPT, key, victim);
}
