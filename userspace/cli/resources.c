// SPDX-License-Identifier: GPL-2.0
/*
 * Up: disks, mounts, addresses. Down: the reverse, and all of it while the
 * lease is still held, so that clients leave first and the last writes land.
 */
#include <fcntl.h>
#include <net/if.h>
#include <spawn.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/prefix.h"
#include "fence.h"

#define PLAIN_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-"
#define PLAIN_MAX 64
#define LOCK_TRIES 600
#define LOCK_PAUSE_US 50000

void resources_option(struct resources *r, int option)
{
	size_t i;

	if ((option == 'D' && r->nr_disks == RESOURCES_MAX) ||
	    (option == 'i' && r->nr_ips == RESOURCES_MAX))
		die_usage("at most %d disks and as many addresses", RESOURCES_MAX);
	if ((option == 'm' || option == 'o') && !r->nr_disks)
		die_usage("--mount and --mount-options go after their --disk");

	switch (option) {
	case 'D':
		r->disks[r->nr_disks++].device = optarg;
		break;
	case 'm':
		if (r->disks[r->nr_disks - 1].dir)
			die_usage("one --mount for each --disk");
		r->disks[r->nr_disks - 1].dir = optarg;
		break;
	case 'o':
		r->disks[r->nr_disks - 1].mount_options = optarg;
		break;
	case 'i':
		r->ips[r->nr_ips++].address = optarg;
		break;
	case 'd':
		r->interface = optarg;
		for (i = 0; i < r->nr_ips; i++)
			r->ips[i].interface = r->ips[i].interface ?: optarg;
		break;
	default:
		gate_option(&r->options, option);
	}
}

/* klease-NAME, with a hash standing in for a name that a file could not have. */
static void plain_name(char *to, const char *lease)
{
	size_t plain = strspn(lease, PLAIN_CHARS);
	uint64_t hash = 14695981039346656037ULL;

	to += sprintf(to, "klease-%.*s", (int)(plain < PLAIN_MAX ? plain : PLAIN_MAX), lease);
	if (!lease[plain] && plain <= PLAIN_MAX)
		return;
	for (; *lease; lease++)
		hash = (hash ^ (unsigned char)*lease) * 1099511628211ULL;
	sprintf(to, "+%016" PRIx64, hash);
}

/* All that can be known before the wait for the lease. */
void resources_check(struct resources *r, const char *lease)
{
	struct kl_prefix prefix;
	struct stat st;
	size_t i;

	if (!r->nr_disks && (r->options.reserve || r->options.on_stuck))
		die_usage("--reserve and --on-stuck need --disk");
	if (!r->nr_ips && (r->interface || (r->options.guard && !r->nr_disks)))
		die_usage("--dev needs --ip, and --guard needs --disk or --ip");

	for (i = 0; i < r->nr_ips; i++) {
		r->ips[i].interface = r->ips[i].interface ?: r->interface;
		if (!kl_prefix_parse(&prefix, r->ips[i].address) || prefix.length < 0)
			die_usage(KL_NOT_A_PREFIX, r->ips[i].address);
		if (!r->ips[i].interface)
			die_usage("--ip needs --dev");
		if (!if_nametoindex(r->ips[i].interface))
			die(EX_USAGE, "there is no interface '%s'", r->ips[i].interface);
	}
	for (i = 0; i < r->nr_disks; i++) {
		const char *dir = r->disks[i].dir;
		char *name = r->disks[i].name;

		disk_check(r->disks[i].device);
		if (!dir && r->disks[i].mount_options)
			die_usage("--mount-options needs --mount");
		/* A later one may lie on the file system of an earlier. */
		if (dir && !i && (stat(dir, &st) ? errno != EIO : !S_ISDIR(st.st_mode)))
			die(EX_USAGE, "%s: not a directory to mount on; make it first", dir);
		plain_name(name, lease);
		if (i)
			sprintf(name + strlen(name), ".%zu", i + 1);
	}
}

/* An earlier run on this node may have lost the lease and still be tearing down. */
static int take_lock(struct resources *r, const char *lease)
{
	char name[DM_NAME_MAX + 1], path[2 * DM_NAME_MAX];
	struct stat net = {};
	int tries;

	plain_name(name, lease);
	stat("/proc/self/ns/net", &net);
	snprintf(path, sizeof(path), "/run/%s.%ju.lock", name, (uintmax_t)net.st_ino);
	r->lock = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
	if (r->lock < 0) {
		int status = exit_status(-errno);

		say("%s: %m; gates need root", path);
		return status;
	}
	for (tries = LOCK_TRIES; tries; tries--) {
		if (!flock(r->lock, LOCK_EX | LOCK_NB))
			return 0;
		usleep(LOCK_PAUSE_US);
	}
	say("%s: an earlier 'klease run' has not finished cleaning up; end it", lease);
	return EXIT_NOT_HELD;
}

/* mount(8) knows the file system types and their helpers. */
static int mount_disk(const char *device, const char *dir, const char *options)
{
	const char *argv[7] = { "mount", "-o", options ?: "defaults", "--", device, dir };
	int status = 0;
	pid_t child;

	errno = posix_spawnp(&child, argv[0], NULL, NULL, (char **)argv, environ);
	if (errno)
		say("cannot run mount: %m");
	else if (waitpid(child, &status, 0) < 0 || status)
		say("cannot mount %s on %s", device, dir);
	else
		return 0;
	return EX_OSERR;
}

static int unmount_disk(const char *dir)
{
	int fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC), status = 0;

	/* umount() would not tell of a write that failed. */
	if (fd < 0 || syncfs(fd)) {
		say("%s: the last writes may be lost: %m", dir);
		status = EX_OSERR;
	}
	if (fd >= 0)
		close(fd);
	if (umount(dir)) {
		say("%s: cannot unmount: %m; detaching it", dir);
		umount2(dir, MNT_DETACH);
		status = EX_OSERR;
	}
	return status;
}

/* What a run that was killed left behind is shut by now, and of no use. */
static int clear_leftovers(struct resources *r)
{
	int status = 0;
	struct stat st;
	dev_t number;
	size_t i;

	for (i = r->nr_disks; !status && i--;) {
		const char *dir = r->disks[i].dir;

		if (!disk_exists(r->disks[i].name, &number))
			continue;
		if (dir && (stat(dir, &st) ? errno == EIO : st.st_dev == number))
			umount(dir);
		status = disk_remove(r->disks[i].name, false);
	}
	return status;
}

static int set_up_disk(struct resources *r, const char *lease, size_t i)
{
	char path[sizeof("/dev/mapper/") + DM_NAME_MAX], variable[48] = "KLEASE_DISK";
	int status = disk_create(lease, r->disks[i].device, r->disks[i].name, &r->options);

	if (status)
		return status;
	r->disks[i].created = true;
	snprintf(path, sizeof(path), "/dev/mapper/%s", r->disks[i].name);
	if (i)
		snprintf(variable, sizeof(variable), "KLEASE_DISK_%zu", i + 1);
	setenv(variable, path, 1);

	if (r->disks[i].dir) {
		status = mount_disk(path, r->disks[i].dir, r->disks[i].mount_options);
		r->disks[i].mounted = !status;
	}
	return status;
}

/* After a failure too, the caller tears down. */
int resources_set_up(struct resources *r, const char *lease)
{
	int status, err;
	size_t i;

	r->lock = -1;
	if (!r->nr_disks && !r->nr_ips)
		return 0;
	r->conn = connect_or_die();
	status = take_lock(r, lease);
	if (status)
		return status;
	status = clear_leftovers(r);

	for (i = 0; !status && i < r->nr_disks; i++)
		status = set_up_disk(r, lease, i);
	for (i = 0; !status && i < r->nr_ips; i++) {
		err = klease_fence_ip(r->conn, lease, r->ips[i].address, r->ips[i].interface,
				      r->options.guard);
		r->ips[i].added = !err;
		if (err) {
			say("%s: %s", r->ips[i].address, klease_error());
			status = exit_status(err);
		}
	}
	return status;
}

/* Goes on after a failure, and returns the status of the last. */
int resources_tear_down(struct resources *r)
{
	int status = 0;
	size_t i;

	for (i = r->nr_ips; i--;) {
		if (r->ips[i].added && klease_unfence_ip(r->conn, r->ips[i].address)) {
			say("%s: %s", r->ips[i].address, klease_error());
			status = EX_OSERR;
		}
	}
	for (i = r->nr_disks; i--;) {
		if (r->disks[i].mounted && unmount_disk(r->disks[i].dir))
			status = EX_OSERR;
		if (r->disks[i].created && disk_remove(r->disks[i].name, true))
			status = EX_OSERR;
	}
	if (r->lock >= 0)
		close(r->lock);
	klease_disconnect(r->conn);
	return status;
}
