// SPDX-License-Identifier: GPL-2.0
/* Disk gates, and the other devices that a service needs, through libdevmapper. */
#include <libdevmapper.h>
#include <linux/klease.h>
#include <unistd.h>

#include "block.h"

/* udev opens a device for a moment after each change to it. */
#define BUSY_TRIES 20
#define BUSY_PAUSE_US 50000
#define UDEV_HIDE (DM_UDEV_DISABLE_DISK_RULES_FLAG | DM_UDEV_DISABLE_OTHER_RULES_FLAG)
#define NO_NODES (-1)

bool gate_takes_policy(const char *on_stuck)
{
	return !strcmp(on_stuck, "log") || !strcmp(on_stuck, "reboot") ||
	       !strcmp(on_stuck, "panic");
}

static int mapper_fail(const char *name, int err)
{
	const char *cause;

	switch (err) {
	case ERANGE:
		cause = "the safety margin is more than half the TTL; lower --guard or raise --ttl";
		break;
	case ENOTUNIQ:
		cause = "the disk takes this node and the previous holder for the same initiator, and so cannot fence one from the other; give each its own initiator name or NVMe host ID";
		break;
	case EINPROGRESS:
		cause = "the disk has not finished aborting the previous holder's writes; try again";
		break;
	case EIO:
		cause = "the disk does not answer, or did not grant its reservation; see dmesg";
		break;
	case EBADE:
		cause = "the disk is reserved by a later tenure or other software; see sg_persist";
		break;
	case ESTALE:
		cause = "the gate was shut for good; remove it and create a new one";
		break;
	case ENOLCK:
		cause = "this node does not hold its lease; acquire the lease first";
		break;
	case EBUSY:
		cause = "the device is in use; unmount it, and stop the processes that have it open";
		break;
	case EPERM:
	case EACCES:
		cause = "this needs CAP_SYS_ADMIN, and CAP_SYS_BOOT to reboot or panic";
		break;
	case ENODEV:
		cause = "the dm-klease module is not loaded; try 'modprobe dm-klease'";
		break;
	default:
		say("%s: device-mapper: %s; see dmesg", name, strerror(err));
		return EX_OSERR;
	}
	say("%s: %s", name, cause);
	return exit_status(-err);
}

static void quiet(int level, const char *file, int line, int dm_errno, const char *format, ...)
{
}

/* If libdevmapper cannot reach the driver, it prints a lot but does not give the cause. */
static struct dm_task *task_new(int type, const char *name)
{
	struct dm_task *task;

	dm_log_with_errno_init(quiet);
	task = dm_task_create(type);
	if (!task)
		errno = geteuid() ? EPERM : ENODEV;
	if (task && !dm_task_set_name(task, name)) {
		dm_task_destroy(task);
		errno = EINVAL;
		return NULL;
	}
	return task;
}

/*
 * Returns an errno, and destroys @task. Unless @udev is NO_NODES, @udev has the flags for udev's
 * rules, and this function waits until /dev/mapper is updated.
 */
static int task_finish(struct dm_task *task, bool ready, int udev)
{
	uint32_t cookie = 0;
	int err = 0;

	if (!task)
		return errno;
	if (!ready || (udev != NO_NODES && !dm_task_set_cookie(task, &cookie, udev)))
		err = ENOMEM;
	else if (!dm_task_run(task))
		err = dm_task_get_errno(task) ?: EINVAL;
	if (udev != NO_NODES)
		dm_udev_wait(cookie);
	dm_task_destroy(task);
	return err;
}

static int mapper_message(const char *name, const char *message)
{
	struct dm_task *task = task_new(DM_DEVICE_TARGET_MSG, name);

	return task_finish(task, task && dm_task_set_message(task, message), NO_NODES);
}

/* A file system above the device may be stale or stuck, so it is not synced. */
static int mapper_load(const char *name, uint64_t sectors, const char *target, const char *table,
		       int udev)
{
	struct dm_task *task = task_new(DM_DEVICE_RELOAD, name);
	int err;

	err = task_finish(task, task && dm_task_add_target(task, 0, sectors, target, table),
			  NO_NODES);
	if (err)
		return err;
	task = task_new(DM_DEVICE_RESUME, name);
	return task_finish(task, task && dm_task_skip_lockfs(task) && dm_task_no_flush(task), udev);
}

/* A program that is killed while waiting for a reservation leaves a device with no table. */
static bool mapper_has_no_table(const char *name)
{
	struct dm_task *task = task_new(DM_DEVICE_INFO, name);
	struct dm_info info = {};

	if (!task)
		return false;
	if (dm_task_run(task))
		dm_task_get_info(task, &info);
	dm_task_destroy(task);
	return info.exists && !info.live_table && !info.inactive_table;
}

/* Loads the table separately, because otherwise libdevmapper hides the cause of a failure. */
static int mapper_create(const char *name, uint64_t sectors, const char *target, const char *table,
			 int udev)
{
	int err = task_finish(task_new(DM_DEVICE_CREATE, name), true, NO_NODES);

	if (err && !mapper_has_no_table(name))
		return err;
	err = mapper_load(name, sectors, target, table, udev);
	if (err)
		task_finish(task_new(DM_DEVICE_REMOVE, name), true, 0);
	return err;
}

int gate_check_device(const char *device, dev_t *number)
{
	if (access(device, R_OK)) {
		int status = errno == EACCES ? EX_NOPERM : EX_USAGE;

		say("%s: %m", device);
		return status;
	}
	*number = block_number(device);
	if (block_sectors(*number))
		return 0;
	say("%s: not a block device, or an empty one", device);
	return EX_USAGE;
}

static int gate_load(const char *lease, dev_t number, const char *name,
		     const struct gate_options *options)
{
	bool reserve = !options->no_reserve;
	char table[3 * KLEASE_NAME_MAX + 128], *end = table;

	end += sprintf(end, "%u:%u 0 ", major(number), minor(number));
	for (; *lease; lease++)
		end += sprintf(end, "%%%02x", (unsigned char)*lease);
	end += sprintf(end, " %d on_stuck %s%s", 2 + reserve + 2 * !!options->margin,
		       options->on_stuck ?: "log", reserve ? " reserve" : "");
	if (options->margin)
		sprintf(end, " guard_us %" PRIu64, options->margin / 1000);
	return mapper_create(name, block_sectors(number), "klease", table,
			     options->hidden ? UDEV_HIDE : 0);
}

/* The message for a disk that cannot be reserved. It lasts until the next call. */
const char *gate_refusal(const char *cause, const struct gate_options *options)
{
	static char words[REPORT_MAX / 2];

	snprintf(
		words, sizeof(words),
		"the disk cannot be reserved, because %s. A late write from a previous holder could still reach the disk; to accept that risk, use %s",
		cause, options->waiver);
	return words;
}

int gate_create(const char *lease, const char *device, const char *name,
		const struct gate_options *options)
{
	int tries = BUSY_TRIES, err;
	char why[REPORT_MAX / 2];
	dev_t number;

	err = gate_check_device(device, &number);
	if (err)
		return err;
	if (block_mapped(name)) {
		say(MAPPER_DIR "%s exists; re-arm it, remove it or choose another name", name);
		return exit_status(-EEXIST);
	}

	/* Whoever scans a disk may claim it for a moment. */
	do {
		if (block_explain_user(number, 0, why, sizeof(why))) {
			say("%s: %s", device, why);
			return exit_status(-EBUSY);
		}
		err = gate_load(lease, number, name, options);
	} while (err == EBUSY && --tries && !usleep(BUSY_PAUSE_US));

	if (err == EINVAL && access("/sys/module/dm_klease", F_OK))
		err = ENODEV;
	if (err != EOPNOTSUPP)
		return err ? mapper_fail(device, err) : 0;
	say("%s: %s", device,
	    gate_refusal(block_unreservable(number) ?:
				 "it has no persistent reservations that this kernel can use",
			 options));
	return EX_USAGE;
}

int gate_rearm(const char *name)
{
	int tries = BUSY_TRIES, err;

	do
		err = mapper_message(name, "rearm");
	while (err == EBUSY && --tries && !usleep(BUSY_PAUSE_US));
	return err ? mapper_fail(name, err) : 0;
}

/* False if there is no such gate. */
bool gate_count(const char *name, struct gate_counts *counts)
{
	struct dm_task *task = task_new(DM_DEVICE_STATUS, name);
	char *type = NULL, *status = NULL;
	uint64_t start, length;
	bool found;

	if (!task)
		return false;
	if (dm_task_no_flush(task) && dm_task_run(task))
		dm_get_next_target(task, NULL, &start, &length, &type, &status);
	found = type && !strcmp(type, "klease") &&
		sscanf(status, "%*s %*u %*u %" SCNu64 " %" SCNu64 " %" SCNu64, &counts->in_flight,
		       &counts->completed, &counts->failed) == 3;
	dm_task_destroy(task);
	return found;
}

/* Shuts the gate for good, if it exists. Does not wait for the disk. */
void gate_retire(const char *name)
{
	struct gate_counts counts;

	if (gate_count(name, &counts))
		mapper_message(name, "retire");
}

static int mapper_remove_if_idle(const char *name)
{
	int tries = BUSY_TRIES, err;

	do
		err = task_finish(task_new(DM_DEVICE_REMOVE, name), true, 0);
	while (err == EBUSY && --tries && !usleep(BUSY_PAUSE_US));
	return err == ENXIO ? 0 : err;
}

/* Creates @name as a linear mapping of @lower, or grows the mapping to the size of @lower. */
int mapper_make_linear(const char *name, dev_t lower)
{
	uint64_t sectors = block_sectors(lower);
	dev_t upper = block_mapped(name);
	char table[32];
	int err = 0;

	snprintf(table, sizeof(table), "%u:%u 0", major(lower), minor(lower));
	if (!upper) {
		/* A device whose creator was killed halfway has a name but no table. */
		mapper_remove_if_idle(name);
		err = mapper_create(name, sectors, "linear", table, UDEV_HIDE);
	} else if (sectors > block_sectors(upper)) {
		err = mapper_load(name, sectors, "linear", table, UDEV_HIDE);
	}
	return err ? mapper_fail(name, err) : 0;
}

int mapper_remove(const char *name)
{
	int err = mapper_remove_if_idle(name);

	return err ? mapper_fail(name, err) : 0;
}

/*
 * Removes a device. A device that is in use releases the devices below it, fails all further I/O,
 * and disappears at its last close. If klease created the device, the device is also renamed.
 */
int mapper_set_aside(const char *name, dev_t number)
{
	int err = mapper_remove_if_idle(name);
	char aside[DM_NAME_MAX + 1];
	struct dm_task *task;

	if (err != EBUSY)
		return err ? mapper_fail(name, err) : 0;
	err = mapper_load(name, block_sectors(number), "error", "", UDEV_HIDE);
	if (!err && !strncmp(name, MAPPER_PREFIX, strlen(MAPPER_PREFIX))) {
		snprintf(aside, sizeof(aside), ASIDE_PREFIX "%u", minor(number));
		task = task_new(DM_DEVICE_RENAME, name);
		err = task_finish(task, task && dm_task_set_newname(task, aside), UDEV_HIDE);
		if (!err)
			say("%s is still in use; it is set aside as %s, and fails all I/O", name,
			    aside);
		name = aside;
	}
	if (!err) {
		task = task_new(DM_DEVICE_REMOVE, name);
		err = task_finish(task, task && dm_task_deferred_remove(task), 0);
	}
	return err ? mapper_fail(name, err) : 0;
}
