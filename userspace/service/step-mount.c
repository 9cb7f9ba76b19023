// SPDX-License-Identifier: GPL-2.0
/*
 * mount = [DEVICE] DIR [OPTIONS]
 *
 * A file system that cannot be unmounted keeps its device for as long as anything uses it.
 * So that device is always one of ours, which can be set aside: a gate, or a mirror of the
 * volume. Whatever a stop leaves is cleared away with the disk.
 */
#include <blkid/blkid.h>
#include <fcntl.h>
#include <libmount/libmount.h>
#include <poll.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "service.h"

/* The lowest status of fsck that means a fault is left. */
#define FSCK_UNCORRECTED 4

struct mount {
	struct step step;
	const char *device; /* NULL for the last disk */
	const char *options;
	/* The sentry's memory. */
	dev_t source;
	dev_t identity;
};

static struct mount *mount_of(struct step *step)
{
	return (struct mount *)step;
}

static struct step *last_disk(struct step *step)
{
	while (step && step->kind != &disk_kind)
		step = step->before;
	return step;
}

/* There must be a disk before it. */
struct step *mount_add(struct service *service, const char *device, const char *dir,
		       const char *options)
{
	struct mount *mount = step_add(service, &mount_kind, sizeof(*mount), dir);

	service->mounts = true;
	mount->device = device;
	mount->options = options ?: "defaults";
	return &mount->step;
}

static const char *mount_parse(struct service *service, char *text)
{
	static const struct gate_options safe = { .reserve = RESERVE_AUTO, .hidden = true };
	const char *device = step_next_word(&text), *dir = step_next_word(&text);
	const char *options = step_next_word(&text);

	if (!options && (!dir || *dir != '/')) {
		options = dir;
		dir = device;
		device = NULL;
	}
	if (!dir || *dir != '/' || step_next_word(&text) ||
	    (device && *device != '/' && !mnt_tag_is_valid(device)))
		return "write [DEVICE] DIR [OPTIONS] with whole paths, as in /dev/vg/data /srv noatime";
	if (!dir[strspn(dir, "/")])
		return "a service cannot mount on /; choose a directory";
	if (!last_disk(service->last)) {
		if (!device || *device != '/')
			return "there is no disk to mount; add 'disk = DEVICE' above";
		disk_add(service, device, &safe);
		device = NULL;
	}
	mount_add(service, device, dir, options);
	return NULL;
}

static char *mirror_name(struct step *step, dev_t volume)
{
	return compose("%s+%u.%u", disk_gate(last_disk(step)), major(volume), minor(volume));
}

/* The path to mount, or NULL after an error. */
static char *find_source(struct step *step)
{
	const char *device = mount_of(step)->device;
	char name[DM_NAME_MAX + 2];
	dev_t volume, gate;

	if (!device)
		return compose(MAPPER_DIR "%s", disk_gate(last_disk(step)));
	volume = block_number(mnt_resolve_spec(device, NULL) ?: "");
	gate = volume ? disk_gate_under(step, volume) : 0;
	if (!gate) {
		say(volume ? "%s does not lie on a disk of this service; add its disk" :
			     "there is no block device %s",
		    device);
		return NULL;
	}
	if (block_lies_on(gate, volume) && block_read(gate, "dm/name", name, sizeof(name)))
		return compose(MAPPER_DIR "%s", name);
	if (mapper_mirror(mirror_name(step, volume), volume))
		return NULL;
	return compose(MAPPER_DIR "%s", mirror_name(step, volume));
}

static const char *find_type(const char *source)
{
	blkid_probe probe = blkid_new_probe_from_filename(source);
	const char *type = NULL;

	if (probe && !blkid_do_safeprobe(probe) &&
	    !blkid_probe_lookup_value(probe, "TYPE", &type, NULL))
		type = compose("%s", type);
	blkid_free_probe(probe);
	return type;
}

static bool wants_read_only(struct step *step)
{
	return !mnt_optstr_get_option(mount_of(step)->options, "ro", NULL, NULL);
}

static int is_mounted(const char *dir, void *unused)
{
	return 1;
}

/* The other types recover by themselves when they are mounted. */
static int check_file_system(struct step *step, const char *source, const char *type)
{
	static const char *const checked[] = { "ext2", "ext3", "ext4", "vfat", "f2fs", "jfs" };
	const char *fsck = compose("fsck.%s", type);
	size_t i;
	int status;

	for (i = 0; i < ARRAY_SIZE(checked) && strcmp(type, checked[i]);)
		i++;
	if (i == ARRAY_SIZE(checked) || wants_read_only(step) ||
	    block_each_mount(block_number(source), is_mounted, NULL))
		return 0;
	status = child_call(ARGV(fsck, "-p", source));
	if (status < FSCK_UNCORRECTED || status == EXIT_NOT_FOUND)
		return 0;
	say("%s gave status %d; repair the file system by hand", fsck, status);
	return EX_OSERR;
}

static int make_directory(const char *dir)
{
	return access(dir, F_OK) ? child_call(ARGV("mkdir", "-p", "--", dir)) : 0;
}

static int attach(struct step *step)
{
	struct libmnt_context *context = mnt_new_context();
	const char *source = find_source(step), *type;
	char why[WHY_MAX] = "";
	int err;

	if (!source || !context || make_directory(step->subject))
		return EX_OSERR;
	type = find_type(source);
	if (type && check_file_system(step, source, type))
		return EX_OSERR;

	mnt_context_set_source(context, source);
	mnt_context_set_target(context, step->subject);
	mnt_context_set_fstype(context, type);
	mnt_context_set_options(context, mount_of(step)->options);
	mnt_context_enable_rwonly_mount(context, !wants_read_only(step));
	/* XFS would take the one that was set aside for a second mount of the same disk. */
	if (type && !strcmp(type, "xfs") && stack_any_set_aside())
		mnt_context_append_options(context, "nouuid");
	err = mnt_context_mount(context);
	if (mnt_context_get_excode(context, err, why, sizeof(why)) == MNT_EX_SUCCESS)
		return 0;
	say("cannot mount %s: %s", source, *why ? why : "its helper failed");
	return EX_OSERR;
}

/* From Linux 6.15 on, it does so without the flag that says it is read-only. */
static bool ext4_refuses_writes(dev_t source)
{
	char path[64], options[2048] = "";
	bool refuses;
	int fd;

	snprintf(path, sizeof(path), "/proc/fs/ext4/dm-%u/options", minor(source));
	fd = open(path, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return false;
	refuses = read(fd, options, sizeof(options) - 1) > 0 && strstr(options, "emergency_ro");
	close(fd);
	return refuses;
}

static int follow_growth(dev_t volume, void *step)
{
	char *name = mirror_name(step, volume);

	if (block_mapped(name) == mount_of(step)->source)
		mapper_mirror(name, volume);
	free(name);
	return 0;
}

static int look(struct step *step)
{
	struct mount *mount = mount_of(step);
	const char *dir = step->subject;
	struct statvfs fs;
	struct stat st;

	if (!mount->source)
		mount->source = block_mounted_on(dir);
	/* One that has shut down fails these, though what it has cached can still be read. */
	if (stat(dir, &st) || statvfs(dir, &fs) ||
	    (getxattr(dir, "trusted.klease", NULL, 0) < 0 && errno == EIO))
		return step_fail(step, EX_IOERR,
				 errno == EIO ? "the file system has shut down" : "%m");
	if (!mount->identity && mount->source && disk_gate_under(step, mount->source))
		mount->identity = st.st_dev;
	if (st.st_dev != mount->identity)
		return step_fail(step, EX_UNAVAILABLE, "it is no longer mounted");
	if (!wants_read_only(step) &&
	    ((fs.f_flag & ST_RDONLY) || ext4_refuses_writes(mount->source)))
		return step_fail(step, EX_IOERR, "the file system has turned read-only");
	if (mount->device)
		block_each_slave(mount->source, follow_growth, step);
	return 0;
}

static int open_mount_table(void)
{
	return open(MOUNT_TABLE, O_RDONLY | O_CLOEXEC);
}

static const struct sentry_ops mount_sentry = { look, open_mount_table, NULL, POLLPRI };

static int mount_start(struct step *step)
{
	int status = job_run(step, attach, step->service->start_timeout);

	if (!status)
		sentry_post(step, &mount_sentry);
	return status;
}

/* One that is busy is left with a clean journal if no file on it is open for writing. */
static int detach(struct step *step)
{
	dev_t source = block_mounted_on(step->subject);
	int status;

	if (!source || !disk_gate_under(step, source))
		return 0;
	status = stack_flush(source);
	if (!umount(step->subject))
		return status;
	say("cannot unmount: %m");
	stack_make_read_only(source);
	return EX_OSERR;
}

static int mount_stop(struct step *step)
{
	return job_run(step, detach, step->service->stop_timeout);
}

const struct step_kind mount_kind = {
	.name = "mount",
	.parse = mount_parse,
	.start = mount_start,
	.watch = sentry_verdict,
	.stop = mount_stop,
};
