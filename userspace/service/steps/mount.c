// SPDX-License-Identifier: GPL-2.0
/*
 * mount = [DEVICE] DIR [TYPE] [OPTIONS]
 *
 * A file system that cannot be unmounted keeps its device open for as long as the file system is in
 * use. So the mounted device is always one that klease can set aside: a gate, or a linear mapping
 * of the volume. The disk step removes whatever a stop leaves.
 */
#include <blkid/blkid.h>
#include <fcntl.h>
#include <libmount/libmount.h>
#include <poll.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "service/service.h"

/* The lowest exit status of fsck that means errors remain. */
#define FSCK_UNCORRECTED 4

struct mount {
	struct step step;
	const char *device; /* NULL for the last disk */
	const char *type; /* NULL to detect the type */
	const char *options;
	bool type_loaded;
	/* What the monitor remembers between tests. */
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

/* The service must already have a disk step. */
struct step *mount_add(struct service *service, const char *device, const char *dir,
		       const char *options)
{
	struct mount *mount = step_add(service, &mount_kind, sizeof(*mount), dir);

	service->mounts = true;
	mount->device = device;
	mount->options = options ?: "defaults";
	return &mount->step;
}

/* Is @word a file system type that blkid knows, or another name that fstab accepts? */
static bool is_type(const char *word)
{
	return word && (blkid_known_fstype(word) || is_one_of(word, ARGV("auto", "ntfs3")));
}

static bool is_number(const char *word)
{
	return !word[strspn(word, "0123456789")];
}

/* Without a 'disk' or 'drbd' line above, each device that is mounted is a disk of the service. */
static bool needs_own_disk(const struct service *service, const char *device)
{
	const struct step *step;

	for_each_step(step, service)
		if (step->kind == &drbd_kind ||
		    (step->kind == &disk_kind && (step->text || !strcmp(step->subject, device))))
			return false;
	return true;
}

static const char *mount_parse(struct service *service, char *text)
{
	static const struct gate_options safe = { .hidden = true };
	const char *device = kl_ini_next_word(&text), *dir = device, *type = NULL, *options = NULL;
	const char *word = kl_ini_next_word(&text);

	if (word && *word == '/') {
		dir = word;
		word = kl_ini_next_word(&text);
	} else {
		device = NULL;
	}
	if (word && (mnt_fstype_is_netfs(word) || is_one_of(word, ARGV("tmpfs", "none"))))
		return step_reject("a mount of the type %s is not on a disk, and so has no gate",
				   word);
	if (is_type(word)) {
		type = strcmp(word, "auto") ? word : NULL;
		word = kl_ini_next_word(&text);
	}
	if (word && !is_number(word)) {
		options = word;
		word = kl_ini_next_word(&text);
	}
	/* The last two fields of fstab mean nothing here. */
	while (word && is_number(word))
		word = kl_ini_next_word(&text);

	if (!dir || *dir != '/' || word || (device && !block_is_spec(device)))
		return "write [DEVICE] DIR [TYPE] [OPTIONS] with whole paths, as in /dev/vg/data /srv ro";
	if (!dir[strspn(dir, "/")])
		return "a service cannot mount on /; choose a directory";
	if (device && needs_own_disk(service, device)) {
		disk_add(service, device, &safe);
		device = NULL;
	}
	if (!last_disk(service->last))
		return "there is no disk to mount; add 'disk = DEVICE' above";
	mount_of(mount_add(service, device, dir, options))->type = type;
	return NULL;
}

/* A standby has the kernel load the driver of the file system, so that a takeover need not. */
static enum fitness mount_fit(struct step *step)
{
	struct mount *mount = mount_of(step);
	struct child loader = {};

	if (mount->type && !mount->type_loaded && !child_fork(&loader)) {
		child_keep_only(NULL, 0);
		_exit(syscall(SYS_fsopen, mount->type, 0) < 0);
	}
	child_forget(&loader);
	mount->type_loaded = true;
	return FIT;
}

static char *linear_name(struct step *step, dev_t volume)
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
	volume = block_number(block_find(device));
	gate = volume ? disk_gate_under(step, volume) : 0;
	if (!gate) {
		say(volume ? "%s is not on a disk of this service; add its disk" :
			     "there is no block device %s",
		    device);
		return NULL;
	}
	if (block_lies_on(gate, volume) && block_read(gate, "dm/name", name, sizeof(name)))
		return compose(MAPPER_DIR "%s", name);
	if (mapper_make_linear(linear_name(step, volume), volume))
		return NULL;
	return compose(MAPPER_DIR "%s", linear_name(step, volume));
}

/* The value of the blkid tag @tag, such as TYPE; NULL if there is none. */
static const char *find_tag(const char *source, const char *tag)
{
	blkid_probe probe = blkid_new_probe_from_filename(source);
	const char *value = NULL;

	if (probe && !blkid_do_safeprobe(probe) &&
	    !blkid_probe_lookup_value(probe, tag, &value, NULL))
		value = compose("%s", value);
	blkid_free_probe(probe);
	return value;
}

static bool wants_read_only(struct step *step)
{
	return !mnt_optstr_get_option(mount_of(step)->options, "ro", NULL, NULL);
}

/* The other types recover by themselves when they are mounted. */
static int check_file_system(struct step *step, const char *source, const char *type)
{
	const char *fsck = compose("fsck.%s", type);
	int status;

	if (!is_one_of(type, ARGV("ext2", "ext3", "ext4", "vfat", "f2fs", "jfs")) ||
	    wants_read_only(step) || block_each_mount(block_number(source), NULL, NULL))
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
	type = find_tag(source, "TYPE");
	if (type && check_file_system(step, source, type))
		return EX_OSERR;
	if (type && !strcmp(type, "btrfs") && stack_any_set_aside() &&
	    btrfs_end_old_mount(find_tag(source, "UUID") ?: ""))
		return EX_OSERR;

	mnt_context_set_source(context, source);
	mnt_context_set_target(context, step->subject);
	mnt_context_set_fstype(context, mount_of(step)->type ?: type);
	mnt_context_set_options(context, mount_of(step)->options);
	mnt_context_enable_rwonly_mount(context, !wants_read_only(step));
	/* XFS would reject this as a duplicate of the mount that was set aside. */
	if (type && !strcmp(type, "xfs") && stack_any_set_aside())
		mnt_context_append_options(context, "nouuid");
	err = mnt_context_mount(context);
	if (mnt_context_get_excode(context, err, why, sizeof(why)) == MNT_EX_SUCCESS)
		return 0;
	say("cannot mount %s: %s", source, *why ? why : "the mount helper failed");
	return EX_OSERR;
}

/* From Linux 6.15 on, ext4 refuses writes after an error without setting ST_RDONLY. */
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
	char *name = linear_name(step, volume);

	if (block_mapped(name) == mount_of(step)->source)
		mapper_make_linear(name, volume);
	free(name);
	return 0;
}

static int test(struct step *step)
{
	struct mount *mount = mount_of(step);
	const char *dir = step->subject;
	struct statvfs fs;
	struct stat st;

	if (!mount->source)
		mount->source = block_mounted_on(dir);
	/* A file system that has shut down fails these calls, but may still serve its cache. */
	if (stat(dir, &st) || statvfs(dir, &fs) ||
	    (getxattr(dir, "trusted.klease", NULL, 0) < 0 && errno == EIO))
		return step_fail(step, EX_IOERR,
				 errno == EIO ? "the file system has shut down" : "%m");
	if (!mount->identity && mount->source && disk_gate_under(step, mount->source))
		mount->identity = st.st_dev;
	if (st.st_dev != mount->identity)
		return step_fail(step, EX_UNAVAILABLE, "the file system is no longer mounted");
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

static const struct monitor_ops mount_monitor = { test, open_mount_table, NULL, POLLPRI };

/*
 * There is no timeout, because fsck or a journal replay would take as long on any other node. If
 * the disk hangs, the disk step fails.
 */
static int mount_start(struct step *step)
{
	int status = job_run(step, attach, NEVER);

	if (!status)
		monitor_start(step, &mount_monitor);
	return status;
}

/* The linear mapping would keep an earlier step, such as LUKS, from closing the volume. */
static int remove_idle_linear(dev_t linear, void *unused)
{
	char name[DM_NAME_MAX + 2];

	if (block_each_mount(linear, NULL, NULL))
		return 0;
	block_read(linear, "dm/name", name, sizeof(name));
	return stack_flush(linear) ?: mapper_set_aside(name, linear);
}

/* A busy file system is left with a clean journal, unless a file is open for writing. */
static int detach(struct step *step)
{
	dev_t source = block_mounted_on(step->subject);
	int status = 0;

	if (source && disk_gate_under(step, source)) {
		status = stack_flush(source);
		if (umount(step->subject)) {
			say("cannot unmount: %m");
			stack_make_read_only(source);
			return EX_OSERR;
		}
	}
	return block_each_mapped(compose("%s+", disk_gate(last_disk(step))), remove_idle_linear, NULL) ?:
		       status;
}

static int mount_stop(struct step *step)
{
	return job_run(step, detach, step->service->stop_timeout);
}

const struct step_kind mount_kind = {
	.name = "mount",
	.fence = FENCE_DISK,
	.parse = mount_parse,
	.fit = mount_fit,
	.start = mount_start,
	.watch = monitor_problem,
	.stop = mount_stop,
};
