// SPDX-License-Identifier: GPL-2.0
/*
 * Killing QEMU does not recall the writes that it has submitted, or those in the page cache. So each
 * writable disk of a domain must lie on a gate of the service.
 */
#include <fcntl.h>
#include <libgen.h>
#include <sys/stat.h>

#include "guest.h"

/* The device of the file system that has @path, or 0. The st_dev of Btrfs names no device. */
static dev_t device_with(const char *path)
{
	char *real = realpath(path, NULL), *dir = real;
	struct statx st;
	dev_t device;

	if (!real)
		return 0;
	while (strcmp(dir, "/") && !statx(AT_FDCWD, dir, 0, 0, &st) &&
	       !(st.stx_attributes & STATX_ATTR_MOUNT_ROOT))
		dir = dirname(dir);
	device = block_mounted_on(dir);
	free(real);
	return device;
}

/* The disk under a gate does not count, because writes to that disk bypass the gate. */
static bool is_gated(const struct step *step, const char *path)
{
	dev_t device = block_number(path) ?: device_with(path);
	dev_t gate = device ? disk_gate_under(step, device) : 0;

	return gate && block_lies_on(device, gate);
}

static bool is_below(const char *path, const char *dir)
{
	size_t len = strlen(dir);

	while (len && dir[len - 1] == '/')
		len--;
	return !strncmp(path, dir, len) && (!path[len] || path[len] == '/');
}

/* Could the steps before @step still create @path, or mount a file system over it? */
static bool may_appear(const struct step *step, const char *path)
{
	bool missing = faccessat(AT_FDCWD, path, F_OK, 0);

	for (; step; step = step->before)
		if ((step->kind == &disk_kind && missing) ||
		    (step->kind == &mount_kind && is_below(path, step->subject)))
			return true;
	return false;
}

static int refuse(struct step *step, const struct domain_disk *disk)
{
	const struct step *above = step;

	while (above && above->kind != &disk_kind)
		above = above->before;
	if (!disk->path)
		return step_fail(step, EX_CONFIG,
				 "the writable disk %s is of the type '%s', and so has no gate; %s",
				 disk->name, disk->type, "use a block device or a file");
	if (!above)
		return step_fail(step, EX_CONFIG, "the writable disk %s, %s, has no gate; %s",
				 disk->name, disk->path, "add a 'disk' or 'mount' step above");
	return step_fail(step, EX_CONFIG,
			 "the writable disk %s, %s, is not on a gate of this service; use %s%s, %s",
			 disk->name, disk->path, MAPPER_DIR, disk_gate(above),
			 "a volume on that gate, or a file on a 'mount' step");
}

/* Unless the steps before @step have @started, this finds only what is certain to be wrong. */
int vm_check_disks(struct step *step, const struct domain *domain, bool started)
{
	const struct domain_disk *disk;

	for (disk = domain->disks; disk; disk = disk->next)
		if (!disk->path ||
		    !((!started && may_appear(step, disk->path)) || is_gated(step, disk->path)))
			return refuse(step, disk);
	return 0;
}
