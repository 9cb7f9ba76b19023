// SPDX-License-Identifier: LGPL-2.1-or-later
/*
 * Which configuration the node of this network namespace was last given. Whoever goes on
 * looking for a missing address must not undo a later reload or a stop. So all who start,
 * reload or stop the node take turns at a file that only its owner can open and lock.
 *
 * Nothing else depends on the file, so they go on without it if it cannot be had: -1
 * stands for it everywhere, and reads as no order.
 */
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include "internal.h"

int kl_order_lock(void)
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
void kl_order_unlock(int fd)
{
	int cause = errno;

	if (fd >= 0) {
		flock(fd, LOCK_UN);
		close(fd);
	}
	errno = cause;
}

struct kl_order kl_order_read(int fd)
{
	struct kl_order order;

	if (pread(fd, &order, sizeof(order), 0) != sizeof(order))
		return (struct kl_order){};
	return order;
}

/* Keeps errno. It fails only while the file is empty, which is no order either. */
bool kl_order_write(int fd, struct kl_order order)
{
	int cause = errno;
	bool written = pwrite(fd, &order, sizeof(order), 0) == sizeof(order);

	errno = cause;
	return written;
}
