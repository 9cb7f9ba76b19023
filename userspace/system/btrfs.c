// SPDX-License-Identifier: GPL-2.0
/*
 * Btrfs identifies a file system by its UUID. Unless the kernel can give a mount a temporary UUID,
 * a new mount joins the mount that was set aside, with its stale cache and its dead device. That
 * old mount ends only with the processes that use it.
 */
#include <fcntl.h>
#include <glob.h>
#include <linux/btrfs.h>
#include <linux/magic.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <systemd/sd-id128.h>
#include <unistd.h>

#include "block.h"

#define SYSFS "/sys/fs/btrfs/"
#define END_TRIES 100
#define END_PAUSE_US 100000

/* Returns @device if the Btrfs with @uuid has it, and else 0. */
static int match_device(dev_t device, void *uuid)
{
	char *path = compose(SYSFS "%s/devices/dm-%u", (const char *)uuid, minor(device));
	bool matches = !access(path, F_OK);

	free(path);
	return matches ? device : 0;
}

static bool is_set_aside(dev_t device)
{
	char name[sizeof(ASIDE_PREFIX)];

	block_read(device, "dm/name", name, sizeof(name));
	return !strcmp(name, ASIDE_PREFIX);
}

/* Opening a device or a pipe could have effects, so none is opened. */
static bool lies_on(const char *path, const sd_id128_t *uuid)
{
	struct btrfs_ioctl_fs_info_args info = {};
	struct statfs fs;
	struct stat st;
	bool same;
	int fd;

	if (statfs(path, &fs) || (uint32_t)fs.f_type != BTRFS_SUPER_MAGIC || stat(path, &st) ||
	    !(S_ISREG(st.st_mode) || S_ISDIR(st.st_mode)))
		return false;
	fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	if (fd < 0)
		return false;
	same = !ioctl(fd, BTRFS_IOC_FS_INFO, &info) && !memcmp(info.fsid, uuid, sizeof(*uuid));
	close(fd);
	return same;
}

static void kill_users(const char *text)
{
	pid_t pid, last = 0;
	glob_t links = {};
	sd_id128_t uuid;
	size_t i;

	if (sd_id128_from_string(text, &uuid) < 0)
		return;
	glob("/proc/[0-9]*/{cwd,root,fd/*,map_files/*}", GLOB_BRACE | GLOB_NOSORT, NULL, &links);
	for (i = 0; i < links.gl_pathc; i++) {
		pid = strtol(links.gl_pathv[i] + strlen("/proc/"), NULL, 10);
		if (pid == last || pid == getpid() || pid == getppid() ||
		    !lies_on(links.gl_pathv[i], &uuid))
			continue;
		say("killing process %d, which still uses the Btrfs mount of an earlier tenure",
		    pid);
		kill(pid, SIGKILL);
		last = pid;
	}
	globfree(&links);
}

/*
 * Call this before mounting a Btrfs with @uuid. It waits for the old device to go, because Btrfs
 * leaves sysfs before it closes that device, and a mount in between would still use the device.
 */
int btrfs_end_old_mount(const char *uuid)
{
	unsigned int old = block_each_mapped(ASIDE_PREFIX, match_device, (void *)uuid);
	int tries = END_TRIES;

	if (!access(SYSFS "features/temp_fsid", F_OK) || !old)
		return 0;
	kill_users(uuid);
	while (is_set_aside(old)) {
		if (!tries--) {
			say("the Btrfs mount of an earlier tenure is still in use, perhaps in a container");
			return EXIT_NOT_HELD;
		}
		usleep(END_PAUSE_US);
	}
	return 0;
}
