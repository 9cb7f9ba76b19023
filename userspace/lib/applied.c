// SPDX-License-Identifier: LGPL-2.1-or-later
/*
 * Which configuration the node of this network namespace was last given. A process that keeps
 * looking for a missing address must not undo a later reload or a stop. So every start, reload and
 * stop locks a file that only its owner can open and lock.
 *
 * Nothing else depends on the file, so callers continue if it cannot be opened. The descriptor is
 * then -1, which reads as no configuration.
 */
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include "internal.h"

int kl_applied_lock(void)
{
	struct stat net;
	char path[64];
	int fd;

	if (stat("/proc/thread-self/ns/net", &net))
		return -1;
	snprintf(path, sizeof(path), KL_RUN_DIR "/net-%ju.order", (uintmax_t)net.st_ino);
	mkdir(KL_RUN_DIR, 0755);
	fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
	if (fd < 0 || !TEMP_FAILURE_RETRY(flock(fd, LOCK_EX)))
		return fd;
	close(fd);
	return -1;
}

/* Keeps errno. A child that another thread has forked meanwhile must not keep the lock. */
void kl_applied_unlock(int fd)
{
	int cause = errno;

	if (fd >= 0) {
		flock(fd, LOCK_UN);
		close(fd);
	}
	errno = cause;
}

struct kl_applied kl_applied_read(int fd)
{
	struct kl_applied applied;

	if (pread(fd, &applied, sizeof(applied), 0) != sizeof(applied))
		return (struct kl_applied){};
	return applied;
}

/* Keeps errno. Fails only while the file is empty, which also reads as no configuration. */
bool kl_applied_write(int fd, struct kl_applied applied)
{
	int cause = errno;
	bool written = pwrite(fd, &applied, sizeof(applied), 0) == sizeof(applied);

	errno = cause;
	return written;
}
