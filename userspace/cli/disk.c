// SPDX-License-Identifier: GPL-2.0
/* Disk gates, through libdevmapper. */
#include <fcntl.h>
#include <libdevmapper.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "fence.h"

/* udev opens a device for a moment after each change to it. */
#define BUSY_TRIES 20
#define BUSY_PAUSE_US 50000

void gate_option(struct gate_options *options, int option)
{
	switch (option) {
	case 'g':
		options->guard = duration_option("--guard");
		if (options->guard < 1000 || options->guard > KLEASE_TTL_MAX / 2)
			die_usage("--guard must be from 1us to half the TTL");
		break;
	case 's':
		if (strcmp(optarg, "log") && strcmp(optarg, "reboot") && strcmp(optarg, "panic"))
			die_usage("--on-stuck takes log, reboot or panic");
		options->on_stuck = optarg;
		break;
	case 'r':
		options->reserve = true;
		break;
	}
}

static int disk_fail(const char *name, int err)
{
	const char *cause;

	switch (err) {
	case ERANGE:
		cause = "the guard is more than half the TTL; lower --guard or raise --ttl";
		break;
	case EOPNOTSUPP:
		cause = "--reserve needs a whole disk with SCSI or NVMe persistent reservations";
		break;
	case EBADE:
		cause = "the disk is reserved by a later tenure or other software; see sg_persist";
		break;
	case ENOLCK:
		cause = "this node does not hold its lease; acquire that first";
		break;
	case EBUSY:
		cause = "it is in use; unmount it and close all that has it open";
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

/* The library says too much, and too little of why, when it cannot reach the driver. */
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

/* Returns an errno, and destroys @task. With @nodes, waits for /dev/mapper to follow. */
static int task_finish(struct dm_task *task, bool ready, bool nodes)
{
	uint32_t cookie = 0;
	int err = 0;

	if (!task)
		return errno;
	if (!ready || (nodes && !dm_task_set_cookie(task, &cookie, 0)))
		err = ENOMEM;
	else if (!dm_task_run(task))
		err = dm_task_get_errno(task) ?: EINVAL;
	if (nodes)
		dm_udev_wait(cookie);
	dm_task_destroy(task);
	return err;
}

bool disk_exists(const char *name, dev_t *number)
{
	struct dm_task *task = task_new(DM_DEVICE_INFO, name);
	struct dm_info info = {};

	if (!task)
		return false;
	if (dm_task_run(task))
		dm_task_get_info(task, &info);
	dm_task_destroy(task);
	*number = makedev(info.major, info.minor);
	return info.exists;
}

static int disk_measure(const char *device, dev_t *number, uint64_t *bytes)
{
	int fd = open(device, O_RDONLY | O_NONBLOCK | O_CLOEXEC), status = 0;
	struct stat st;

	if (fd < 0) {
		status = errno == EACCES ? EX_NOPERM : EX_USAGE;
		say("%s: %m", device);
		return status;
	}
	if (fstat(fd, &st) || !S_ISBLK(st.st_mode) || ioctl(fd, BLKGETSIZE64, bytes) || !*bytes) {
		say("%s: not a block device, or an empty one", device);
		status = EX_USAGE;
	}
	*number = st.st_rdev;
	close(fd);
	return status;
}

/* So that a slip of the keyboard shows before the wait for the lease. */
void disk_check(const char *device)
{
	uint64_t bytes;
	dev_t number;
	int status = disk_measure(device, &number, &bytes);

	if (status)
		exit(status);
}

static void format_table(char *table, dev_t number, const char *lease,
			 const struct gate_options *options)
{
	table += sprintf(table, "%u:%u 0 ", major(number), minor(number));
	for (; *lease; lease++)
		table += sprintf(table, "%%%02x", (unsigned char)*lease);
	table += sprintf(table, " %d on_stuck %s%s", 2 + options->reserve + 2 * !!options->guard,
			 options->on_stuck ?: "log", options->reserve ? " reserve" : "");
	if (options->guard)
		sprintf(table, " guard_us %" PRIu64, options->guard / 1000);
}

int disk_create(const char *lease, const char *device, const char *name,
		const struct gate_options *options)
{
	char table[3 * KLEASE_NAME_MAX + 128];
	struct dm_task *task;
	dev_t number, other;
	uint64_t bytes;
	int err;

	err = disk_measure(device, &number, &bytes);
	if (err)
		return err;
	if (disk_exists(name, &other)) {
		say("/dev/mapper/%s exists; re-arm it, remove it or choose another name", name);
		return exit_status(-EEXIST);
	}

	format_table(table, number, lease, options);
	err = task_finish(task_new(DM_DEVICE_CREATE, name), true, false);
	if (err)
		return disk_fail(name, err);

	/* In steps: given the table at once, the library would not tell why it failed. */
	task = task_new(DM_DEVICE_RELOAD, name);
	err = task_finish(task, task && dm_task_add_target(task, 0, bytes / 512, "klease", table),
			  false);
	if (!err)
		err = task_finish(task_new(DM_DEVICE_RESUME, name), true, true);
	if (err)
		task_finish(task_new(DM_DEVICE_REMOVE, name), true, true);
	if (err == EINVAL && access("/sys/module/dm_klease", F_OK))
		err = ENODEV;
	return err ? disk_fail(device, err) : 0;
}

int disk_rearm(const char *name)
{
	int tries = BUSY_TRIES, err;

	do {
		struct dm_task *task = task_new(DM_DEVICE_TARGET_MSG, name);

		err = task_finish(task, task && dm_task_set_message(task, "rearm"), false);
	} while (err == EBUSY && --tries && !usleep(BUSY_PAUSE_US));
	return err ? disk_fail(name, err) : 0;
}

/* With @defer, one that is in use goes at its last close. */
int disk_remove(const char *name, bool defer)
{
	int tries = BUSY_TRIES, err;
	struct dm_task *task;

	do
		err = task_finish(task_new(DM_DEVICE_REMOVE, name), true, true);
	while (err == EBUSY && --tries && !usleep(BUSY_PAUSE_US));

	if (err == EBUSY && defer) {
		task = task_new(DM_DEVICE_REMOVE, name);
		task_finish(task, task && dm_task_deferred_remove(task), true);
	}
	return err ? disk_fail(name, err) : 0;
}
