// SPDX-License-Identifier: GPL-2.0
/* dm-klease: a linear mapping that passes I/O during one tenure of a lease. */
#include <klease/gate.h>
#include <linux/ctype.h>
#include <linux/device-mapper.h>
#include <linux/dm-ioctl.h>
#include <linux/module.h>

#include "compat.h"
#include "disk.h"
#include "reservation.h"

#define DM_MSG_PREFIX "klease"

static DEFINE_MUTEX(kl_disks_mutex);
static LIST_HEAD(kl_disks);

static const char *const kl_policy_words[] = {
	[KLEASE_POLICY_NONE] = "log",
	[KLEASE_POLICY_KILL] = "",
	[KLEASE_POLICY_REBOOT] = "reboot",
	[KLEASE_POLICY_PANIC] = "panic",
};

/* A retired device stays retired when a new table is loaded. */
static bool kl_disk_retired(const struct kl_disk *disk)
{
	struct kl_disk *other;
	bool retired = false;

	mutex_lock(&kl_disks_mutex);
	list_for_each_entry(other, &kl_disks, list)
		retired |= other->md == disk->md && other->retired;
	mutex_unlock(&kl_disks_mutex);
	return retired;
}

/* Has the gate of this device been open in this tenure, under this table or the previous one? */
static bool kl_disk_continues(const struct kl_disk *disk, u64 token)
{
	struct klease_gate_info info;
	struct kl_disk *other;
	bool found = false;

	mutex_lock(&kl_disks_mutex);
	list_for_each_entry(other, &kl_disks, list) {
		if (other->md != disk->md || strcmp(other->lease, disk->lease))
			continue;
		klease_gate_info(other->gate, &info);
		found |= klease_gate_lasts(other->gate) && info.token == token;
	}
	mutex_unlock(&kl_disks_mutex);
	return found;
}

/*
 * Whoever has the device open may hold data of an earlier tenure, which would
 * overwrite what the owners in between wrote. The last close has flushed the
 * page cache against the shut gate, and dropped it.
 */
static int kl_disk_open_unused(struct kl_disk *disk, u64 token)
{
	struct gendisk *gendisk = dm_disk(disk->md);
	int err = -EBUSY;

	/* The holder of open_mutex may be closing the device, and waiting for us to resume it. */
	if (!mutex_trylock(&gendisk->open_mutex))
		return err;
	if (!disk_openers(gendisk)) {
		invalidate_bdev(gendisk->part0);
		err = klease_gate_open(disk->gate, token);
	}
	mutex_unlock(&gendisk->open_mutex);
	return err;
}

/* A new table inherits the reservation key from the previous table. */
static int kl_disk_reserve(struct kl_disk *disk, u64 token, char **why)
{
	struct kl_disk *other;
	u64 key = 0;
	int err;

	mutex_lock(&kl_disks_mutex);
	list_for_each_entry(other, &kl_disks, list)
		if (other->claim.dev.bdev == disk->claim.dev.bdev && other->reserved_in == token)
			key = max(key, other->key);
	mutex_unlock(&kl_disks_mutex);

	err = kl_reservation_take(disk->claim.dev.bdev, disk->gate, token, &key, why);
	if (err)
		return err;
	mutex_lock(&kl_disks_mutex);
	disk->reserved_in = token;
	disk->key = key;
	mutex_unlock(&kl_disks_mutex);
	return 0;
}

static int kl_disk_arm(struct kl_disk *disk, char **why)
{
	struct gendisk *gendisk = dm_disk(disk->md);
	struct klease_gate_info info;
	u64 token;
	bool clean;
	int err = 0;

	if (kl_disk_retired(disk)) {
		*why = "Gate is retired";
		return -ESTALE;
	}
	klease_gate_info(disk->gate, &info);
	token = info.current_token;
	clean = !get_capacity(gendisk) || kl_disk_continues(disk, token);

	if (!token)
		err = -ENOLCK;
	else if (!clean && (disk_openers(gendisk) || info.in_flight))
		err = -EBUSY;
	else if (disk->reserve)
		err = kl_disk_reserve(disk, token, why);
	if (!err)
		err = clean ? klease_gate_open(disk->gate, token) :
			      kl_disk_open_unused(disk, token);

	if (err == -ENOLCK)
		*why = "Lease is not held";
	else if (err == -EBUSY)
		*why = "Device is open, or has I/O in flight";
	else if (err == -ERANGE)
		*why = "Guard is more than half the TTL";
	return err;
}

/* The next owner takes the reservation before it writes, and so keeps late writes out. */
static void kl_disk_retire(struct kl_disk *disk)
{
	struct klease_gate_info info;

	mutex_lock(&kl_disks_mutex);
	WRITE_ONCE(disk->retired, true);
	klease_gate_info(disk->gate, &info);
	klease_gate_abandon(disk->gate, info.token && disk->reserved_in == info.token);
	mutex_unlock(&kl_disks_mutex);
}

static int kl_disk_parse_lease(char *to, const char *from)
{
	int len;

	for (len = 0; *from && len < KLEASE_NAME_MAX; len++) {
		to[len] = *from++;
		if (to[len] != '%')
			continue;
		if (hex2bin(&to[len], from, 1) || !to[len])
			return -EINVAL;
		from += 2;
	}
	return *from ? -EINVAL : 0;
}

static int kl_disk_parse_features(struct kl_disk *disk, struct dm_arg_set *args, char **why)
{
	static const struct dm_arg count = { 0, 5, "Invalid number of feature args" };
	unsigned int left = 0;
	int policy;

	if (args->argc && dm_read_arg_group(&count, args, &left, why))
		return -EINVAL;
	*why = "Too many arguments";
	if (left != args->argc)
		return -EINVAL;

	while (args->argc) {
		const char *word = dm_shift_arg(args);

		if (!strcasecmp(word, "reserve")) {
			disk->reserve = true;
		} else if (!strcasecmp(word, "guard_us")) {
			*why = "Invalid guard_us";
			if (kstrtou64(dm_shift_arg(args) ?: "", 10, &disk->margin_us) ||
			    !disk->margin_us || disk->margin_us > U32_MAX)
				return -EINVAL;
		} else if (!strcasecmp(word, "on_stuck")) {
			*why = "on_stuck takes log, reboot or panic";
			policy = match_string(kl_policy_words, ARRAY_SIZE(kl_policy_words),
					      dm_shift_arg(args) ?: "-");
			if (policy < 0)
				return -EINVAL;
			disk->on_stuck = policy;
		} else {
			*why = "Unknown feature";
			return -EINVAL;
		}
	}

	*why = "on_stuck reboot and panic need CAP_SYS_BOOT";
	return klease_policy_permitted(disk->on_stuck) ? 0 : -EPERM;
}

static int kl_disk_parse(struct kl_disk *disk, struct dm_target *ti, unsigned int argc, char **argv)
{
	struct dm_arg_set features = { argc - 3, argv + 3 };
	u64 start;

	if (argc < 3) {
		ti->error = "Expected <dev_path> <offset> <lease>";
		return -EINVAL;
	}
	if (kstrtou64(argv[1], 10, &start)) {
		ti->error = "Invalid device sector";
		return -EINVAL;
	}
	disk->start = start;
	if (kl_disk_parse_lease(disk->lease, argv[2])) {
		ti->error = "Invalid lease name";
		return -EINVAL;
	}
	return kl_disk_parse_features(disk, &features, &ti->error);
}

static int kl_disk_prepare_reserve(struct kl_disk *disk, struct dm_target *ti)
{
	struct kl_retry *retry;
	int err;

	err = kl_reservation_probe(disk->claim.dev.bdev, &ti->error);
	if (err)
		return err;
	ti->error = "Cannot allocate context";
	retry = kl_retry_create(ti, disk->claim.dev.bdev, &disk->key);
	if (IS_ERR(retry))
		return PTR_ERR(retry);
	disk->retry = retry;
	return 0;
}

static int kl_disk_make_gate(struct kl_disk *disk, struct dm_target *ti)
{
	char name[DM_NAME_LEN];
	const struct klease_gate_config config = {
		.lease = disk->lease,
		.name = name,
		.type = KLEASE_GATE_TYPE_DISK,
		.guard = disk->margin_us * NSEC_PER_USEC,
		.on_stuck = disk->on_stuck,
		.changed = kl_disk_io_gate_changed,
		.priv = disk,
	};
	int err;

	if (dm_copy_name_and_uuid(disk->md, name, NULL))
		strscpy(name, dm_device_name(disk->md), sizeof(name));
	disk->gate = klease_gate_create(current->nsproxy->net_ns, &config);
	if (IS_ERR(disk->gate)) {
		err = PTR_ERR(disk->gate);
		ti->error = err == -ERANGE ? "Guard is more than half the TTL" :
					     "Cannot make the gate";
		return err;
	}

	/* The gate starts shut if there is no tenure, or if users from an earlier tenure remain. */
	err = kl_disk_arm(disk, &ti->error);
	if (!err || err == -ENOLCK || err == -EBUSY)
		return 0;
	klease_gate_destroy(disk->gate);
	return err;
}

/*
 * <dev_path> <offset> <lease> [<#feature args> [<arg>]*]
 *
 * The <lease> belongs to the node in the caller's network namespace, and %XX in its name stands for
 * any byte. Feature args:
 *   guard_us <microseconds>     shut this long before the deadline
 *   on_stuck log|reboot|panic   if I/O is in flight at the deadline
 *   reserve                     take the persistent reservation before opening
 */
static int kl_disk_ctr(struct dm_target *ti, unsigned int argc, char **argv)
{
	struct kl_disk *disk = kzalloc(sizeof(*disk), GFP_KERNEL);
	int err;

	if (!disk) {
		ti->error = "Cannot allocate context";
		return -ENOMEM;
	}
	disk->md = dm_table_get_md(ti->table);
	kl_disk_io_prepare(disk, ti);

	err = kl_disk_parse(disk, ti, argc, argv);
	if (err)
		goto err_free;
	err = kl_claim_take(&disk->claim, ti, argv[0]);
	if (err)
		goto err_free;
	if (disk->reserve)
		err = kl_disk_prepare_reserve(disk, ti);
	if (!err)
		err = kl_disk_make_gate(disk, ti);
	if (err)
		goto err_put;

	mutex_lock(&kl_disks_mutex);
	list_add(&disk->list, &kl_disks);
	mutex_unlock(&kl_disks_mutex);

	ti->num_flush_bios = 1;
	ti->num_discard_bios = 1;
	ti->num_secure_erase_bios = 1;
	ti->num_write_zeroes_bios = 1;
	ti->private = disk;
	return 0;

err_put:
	kl_retry_destroy(disk->retry);
	kl_claim_drop(&disk->claim);
err_free:
	kfree(disk);
	return err;
}

static void kl_disk_dtr(struct dm_target *ti)
{
	struct kl_disk *disk = ti->private;

	mutex_lock(&kl_disks_mutex);
	list_del(&disk->list);
	mutex_unlock(&kl_disks_mutex);
	cancel_work_sync(&disk->parked_work);
	kl_retry_destroy(disk->retry);
	klease_gate_destroy(disk->gate);
	kl_claim_drop(&disk->claim);
	kfree(disk);
}

static int kl_disk_preresume(struct dm_target *ti)
{
	struct kl_disk *disk = ti->private;

	return kl_claim_link(&disk->claim);
}

static int KL_DM_IOCTL_FN(kl_disk_prepare_ioctl, struct dm_target *ti, struct block_device **bdev)
{
	struct kl_disk *disk = ti->private;

	if (!klease_gate_passes(disk->gate)) {
		/* On this error, device-mapper retries after a moment. */
		if (klease_gate_lasts(disk->gate))
			return -ENOTCONN;
		klease_gate_refuse(disk->gate);
		return -EIO;
	}
	*bdev = disk->claim.dev.bdev;
	/* Returning 1 requires CAP_SYS_RAWIO, as the ioctl could reach beyond the mapping. */
	return disk->start || ti->len != bdev_nr_sectors(*bdev);
}

/*
 * rearm    give the gate to the current tenure
 * retire   shut the gate permanently; see klease_gate_abandon()
 */
static int kl_disk_message(struct dm_target *ti, unsigned int argc, char **argv, char *result,
			   unsigned int maxlen)
{
	char *why = "Unknown message";
	int err = -EINVAL;

	if (argc == 1 && !strcasecmp(argv[0], "retire")) {
		kl_disk_retire(ti->private);
		return 0;
	}
	if (argc == 1 && !strcasecmp(argv[0], "rearm"))
		err = kl_disk_arm(ti->private, &why);
	if (err)
		DMWARN_LIMIT("%s: %s", dm_table_device_name(ti->table), why);
	return err;
}

/* The status is: open|shut <token> <refused> <in flight> <completed> <failed> */
static void kl_disk_status(struct dm_target *ti, status_type_t type, unsigned int flags,
			   char *result, unsigned int maxlen)
{
	struct kl_disk *disk = ti->private;
	unsigned int sz = 0, features;
	struct klease_gate_info info;
	const char *c;

	switch (type) {
	case STATUSTYPE_INFO:
		klease_gate_info(disk->gate, &info);
		DMEMIT("%s %llu %llu %llu %llu %lu", info.open ? "open" : "shut", info.token,
		       info.refused, info.in_flight, info.completed,
		       atomic_long_read(&disk->failed));
		break;
	case STATUSTYPE_TABLE:
		DMEMIT("%s %llu ", disk->claim.dev.name, (u64)disk->start);
		for (c = disk->lease; *c; c++)
			DMEMIT(isascii(*c) && isgraph(*c) && !strchr("%\\#", *c) ? "%c" : "%%%02x",
			       (u8)*c);
		features = 2 * !!disk->margin_us + 2 * !!disk->on_stuck + disk->reserve;
		if (features)
			DMEMIT(" %u", features);
		if (disk->margin_us)
			DMEMIT(" guard_us %llu", disk->margin_us);
		if (disk->on_stuck)
			DMEMIT(" on_stuck %s", kl_policy_words[disk->on_stuck]);
		if (disk->reserve)
			DMEMIT(" reserve");
		break;
	case STATUSTYPE_IMA:
		*result = '\0';
		break;
	}
}

static int kl_disk_iterate_devices(struct dm_target *ti, iterate_devices_callout_fn fn, void *data)
{
	struct kl_disk *disk = ti->private;

	return fn(ti, &disk->claim.dev, disk->start, ti->len, data);
}

/* DAX is not supported, because it would reach the medium without a bio. */
static struct target_type kl_disk_target = {
	.name = "klease",
	.version = { 1, 1, 0 },
	.features = DM_TARGET_PASSES_INTEGRITY | DM_TARGET_NOWAIT | DM_TARGET_PASSES_CRYPTO,
	.module = THIS_MODULE,
	.ctr = kl_disk_ctr,
	.dtr = kl_disk_dtr,
	.map = kl_disk_io_map,
	.end_io = kl_disk_io_end_io,
	.preresume = kl_disk_preresume,
	.prepare_ioctl = kl_disk_prepare_ioctl,
	.message = kl_disk_message,
	.status = kl_disk_status,
	.iterate_devices = kl_disk_iterate_devices,
};

static int __init kl_disk_init(void)
{
	int err = kl_disk_io_init();

	if (err)
		return err;
	err = dm_register_target(&kl_disk_target);
	if (err)
		kl_disk_io_exit();
	return err;
}

static void __exit kl_disk_exit(void)
{
	dm_unregister_target(&kl_disk_target);
	kl_reservations_exit();
	kl_disk_io_exit();
}

module_init(kl_disk_init);
module_exit(kl_disk_exit);

MODULE_DESCRIPTION(DM_NAME " target that passes I/O only while a klease lease is held");
MODULE_LICENSE("GPL");
