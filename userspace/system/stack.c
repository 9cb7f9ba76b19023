// SPDX-License-Identifier: GPL-2.0
/* Each operation works from the top down, so an interrupted one can be run again. */
#include <fcntl.h>
#include <sys/mount.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "block.h"

static int sync_mount(const char *dir, void *status)
{
	int fd = open(dir, O_RDONLY | O_CLOEXEC);

	/* Neither sync() nor umount() would report a failed write. */
	if (fd < 0 || syncfs(fd)) {
		say("%s: the last writes may be lost: %m", dir);
		*(int *)status = EX_OSERR;
	}
	if (fd >= 0)
		close(fd);
	return 1;
}

static int flush(dev_t device, void *status)
{
	char name[DM_NAME_MAX + 2], *path;
	int fd;

	block_each_holder(device, flush, status);
	if (block_each_mount(device, sync_mount, status) ||
	    !block_read(device, "dm/name", name, sizeof(name)))
		return 0;

	path = compose(MAPPER_DIR "%s", name);
	fd = open(path, O_RDONLY | O_CLOEXEC);
	if (fd >= 0 && fsync(fd)) {
		say("%s: the last writes may be lost: %m", path);
		*(int *)status = EX_OSERR;
	}
	if (fd >= 0)
		close(fd);
	free(path);
	return 0;
}

/* Writes out everything that is cached above @device. */
int stack_flush(dev_t device)
{
	int status = 0;

	flush(device, &status);
	return status;
}

static int remount(const char *dir, void *busy)
{
	unsigned long kept = MS_NOSUID | MS_NODEV | MS_NOEXEC | MS_SYNCHRONOUS;
	struct statvfs fs;

	/* statvfs() has these flags under the same numbers. */
	if (!statvfs(dir, &fs) &&
	    mount(NULL, dir, NULL, MS_REMOUNT | MS_RDONLY | (fs.f_flag & kept), NULL))
		*(bool *)busy |= errno == EBUSY;
	return 1;
}

static int make_read_only(dev_t device, void *busy)
{
	block_each_holder(device, make_read_only, busy);
	block_each_mount(device, remount, busy);
	return 0;
}

/* Returns false while a file on @device is open for writing. */
bool stack_make_read_only(dev_t device)
{
	bool busy = false;

	make_read_only(device, &busy);
	return !busy;
}

static int remove_mount(const char *dir, void *unused)
{
	if (!umount2(dir, UMOUNT_NOFOLLOW))
		return 0;
	say("%s: cannot unmount: %m", dir);
	return EX_OSERR;
}

static int remove_stack(dev_t device, void *unused)
{
	char name[DM_NAME_MAX + 2];
	int status;

	status = block_each_holder(device, remove_stack, NULL);
	if (status)
		return status;
	status = block_each_mount(device, remove_mount, NULL);
	if (status)
		return status;
	return block_read(device, "dm/name", name, sizeof(name)) ? mapper_remove(name) : 0;
}

/* Removes the stack cleanly, and stops at the first part that is in use. */
int stack_remove(dev_t device)
{
	return remove_stack(device, NULL);
}

/* This detaches only the topmost mount on @dir, so the caller checks again. */
static int detach(const char *dir, void *unused)
{
	return umount2(dir, MNT_DETACH | UMOUNT_NOFOLLOW) ? 0 : 1;
}

static int clear(dev_t device, void *unused)
{
	char name[DM_NAME_MAX + 2];
	int status = block_each_holder(device, clear, NULL);

	if (status)
		return status;
	while (block_each_mount(device, detach, NULL))
		;
	if (!block_read(device, "dm/name", name, sizeof(name)))
		return 0;
	return mapper_set_aside(name, device);
}

/* Removes the stack even if it is in use: what cannot be removed is set aside. */
int stack_clear(dev_t device)
{
	return clear(device, NULL);
}

bool stack_any_set_aside(void)
{
	return block_each_mapped(ASIDE_PREFIX, NULL, NULL);
}
