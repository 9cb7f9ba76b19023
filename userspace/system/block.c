// SPDX-License-Identifier: GPL-2.0
#include <dirent.h>
#include <fcntl.h>
#include <libmount/libmount.h>
#include <limits.h>
#include <sys/stat.h>
#include <systemd/sd-device.h>
#include <unistd.h>

#include "block.h"

/* Returns 0 if @path is not a block device. */
dev_t block_number(const char *path)
{
	struct stat st;

	return !stat(path, &st) && S_ISBLK(st.st_mode) ? st.st_rdev : 0;
}

static char *block_path(char path[PATH_MAX], dev_t device, const char *attribute)
{
	snprintf(path, PATH_MAX, "/sys/dev/block/%u:%u/%s", major(device), minor(device),
		 attribute);
	return path;
}

static bool read_line(const char *path, char *text, size_t size)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t len = fd < 0 ? -1 : read(fd, text, size - 1);

	if (fd >= 0)
		close(fd);
	text[len > 0 ? len : 0] = '\0';
	text[strcspn(text, "\n")] = '\0';
	return len >= 0;
}

static dev_t read_number(const char *path)
{
	unsigned int major, minor;
	char text[32];

	if (!read_line(path, text, sizeof(text)) || sscanf(text, "%u:%u", &major, &minor) != 2)
		return 0;
	return makedev(major, minor);
}

/* @text is empty if there is no such attribute. */
bool block_read(dev_t device, const char *attribute, char *text, size_t size)
{
	char path[PATH_MAX];

	return read_line(block_path(path, device, attribute), text, size);
}

uint64_t block_sectors(dev_t device)
{
	char text[32];

	block_read(device, "size", text, sizeof(text));
	return strtoull(text, NULL, 10);
}

/* The entries of @directory that are block devices. @fn may remove them. */
static int each_device(const char *directory, block_fn *fn, void *data)
{
	struct dirent **entries = NULL;
	int count = scandir(directory, &entries, NULL, NULL), result = 0, i;

	for (i = 0; i < count; i++) {
		char *path = compose("%s/%s/dev", directory, entries[i]->d_name);
		dev_t device = result || entries[i]->d_name[0] == '.' ? 0 : read_number(path);

		if (device)
			result = fn ? fn(device, data) : 1;
		free(path);
		free(entries[i]);
	}
	free(entries);
	return result;
}

int block_each_holder(dev_t device, block_fn *fn, void *data)
{
	char path[PATH_MAX];

	return each_device(block_path(path, device, "holders"), fn, data);
}

int block_each_slave(dev_t device, block_fn *fn, void *data)
{
	char path[PATH_MAX];

	return each_device(block_path(path, device, "slaves"), fn, data);
}

struct selection {
	const char *prefix;
	block_fn *fn;
	void *data;
};

static int select_mapped(dev_t device, void *data)
{
	const struct selection *selection = data;
	char name[DM_NAME_MAX + 2];

	if (!block_read(device, "dm/name", name, sizeof(name)) ||
	    strncmp(name, selection->prefix, strlen(selection->prefix)))
		return 0;
	return selection->fn ? selection->fn(device, selection->data) : 1;
}

/* The devices of device-mapper whose names start with @prefix. */
int block_each_mapped(const char *prefix, block_fn *fn, void *data)
{
	struct selection selection = { prefix, fn, data };

	return each_device("/sys/block", select_mapped, &selection);
}

/* Returns 0 if no device has @name. Without udev, a node in /dev/mapper may be stale. */
dev_t block_mapped(const char *name)
{
	char *path = compose(MAPPER_DIR "%s", name), found[DM_NAME_MAX + 2];
	dev_t device = block_number(path);

	free(path);
	block_read(device, "dm/name", found, sizeof(found));
	return strcmp(found, name) ? 0 : device;
}

/* The whole disk, if @device is a partition; otherwise 0. */
static dev_t block_whole(dev_t device)
{
	char path[PATH_MAX];

	if (access(block_path(path, device, "partition"), F_OK))
		return 0;
	return read_number(block_path(path, device, "../dev"));
}

static int reaches(dev_t device, void *lower)
{
	dev_t whole = block_whole(device);

	return device == *(dev_t *)lower || (whole && reaches(whole, lower)) ||
	       block_each_slave(device, reaches, lower);
}

/* Also true if the two devices are the same. */
bool block_lies_on(dev_t upper, dev_t lower)
{
	return reaches(upper, &lower);
}

static dev_t block_of_mount(struct libmnt_fs *fs)
{
	const char *source = mnt_fs_get_srcpath(fs);
	dev_t number = mnt_fs_get_devno(fs);

	/* Btrfs reports an anonymous device number. */
	if (!major(number) && source && !strncmp(source, "/dev/", 5))
		return block_number(source);
	return number;
}

/* Returns 0 if nothing is mounted. Following links in @dir may wait for a disk. */
dev_t block_mounted_on(const char *dir)
{
	struct libmnt_table *table = mnt_new_table_from_file(MOUNT_TABLE);
	struct libmnt_cache *cache = mnt_new_cache();
	struct libmnt_fs *fs;
	dev_t device;

	mnt_table_set_cache(table, cache);
	fs = mnt_table_find_target(table, dir, MNT_ITER_BACKWARD);
	device = fs ? block_of_mount(fs) : 0;
	mnt_unref_cache(cache);
	mnt_unref_table(table);
	return device;
}

/* Visits the mounts of @device itself, the latest first. */
int block_each_mount(dev_t device, int (*fn)(const char *dir, void *data), void *data)
{
	struct libmnt_table *table = mnt_new_table_from_file(MOUNT_TABLE);
	struct libmnt_iter *iter = mnt_new_iter(MNT_ITER_BACKWARD);
	struct libmnt_fs *fs;
	int result = 0;

	while (!result && !mnt_table_next_fs(table, iter, &fs))
		if (block_of_mount(fs) == device)
			result = fn ? fn(mnt_fs_get_target(fs), data) : 1;
	mnt_free_iter(iter);
	mnt_unref_table(table);
	return result;
}

struct user {
	dev_t except;
	char *why;
	size_t size;
};

static int name_mount(const char *dir, void *data)
{
	const struct user *user = data;

	return snprintf(user->why, user->size, "the disk is mounted on %s; unmount it first", dir);
}

static int name_holder(dev_t holder, void *data)
{
	char name[DM_NAME_MAX + 2], uuid[sizeof(MULTIPATH_UUID)], path[PATH_MAX];
	const struct user *user = data;
	char *real, *dev;

	if (holder == user->except)
		return 0;
	block_read(holder, "dm/uuid", uuid, sizeof(uuid));
	real = realpath(block_path(path, holder, ""), NULL);
	dev = block_read(holder, "dm/name", name, sizeof(name)) ?
		      compose(MAPPER_DIR "%s", name) :
		      compose("/dev/%s", real ? basename(real) : "?");
	snprintf(user->why, user->size,
		 strcmp(uuid, MULTIPATH_UUID) ?
			 "the disk is in use by %s; deactivate that device first" :
			 "this is one path of a multipath disk; use %s",
		 dev);
	free(real);
	free(dev);
	return 1;
}

static int name_user(dev_t device, void *user)
{
	return block_each_holder(device, name_holder, user) ||
	       block_each_mount(device, name_mount, user);
}

/* The rules of multipath-tools label a path before the multipath device exists. */
static bool block_is_path(dev_t number)
{
	const char *property = "";
	sd_device *device;
	bool path;

	if (sd_device_new_from_devnum(&device, 'b', number) < 0)
		return false;
	sd_device_get_property_value(device, "DM_MULTIPATH_DEVICE_PATH", &property);
	path = !strcmp(property, "1");
	sd_device_unref(device);
	return path;
}

/* Does anything but the holder @except keep a gate from opening @device exclusively? */
bool block_explain_user(dev_t device, dev_t except, char *why, size_t size)
{
	struct user user = { except, why, size };
	dev_t whole = block_whole(device);
	char path[PATH_MAX];

	if (name_user(device, &user) || (whole && name_user(whole, &user)) ||
	    each_device(block_path(path, device, ""), name_user, &user))
		return true;
	if (!block_is_path(whole ?: device))
		return false;
	snprintf(why, size, "this is one path of a multipath disk; use the multipath device");
	return true;
}
