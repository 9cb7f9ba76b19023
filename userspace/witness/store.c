// SPDX-License-Identifier: GPL-2.0
/* The file with the membership. A thread writes it, so that a slow disk delays no vote. */
#include <pthread.h>
#include <sys/eventfd.h>

#include "witness.h"

static int file = -1, done = -1;
static u8 bytes[KL_FILE_LEN];
static pthread_t writer;
static bool writing;
static int offset, error;

/* Reads @fd, and keeps it. Returns its bytes, or NULL with errno. */
const u8 *store_open(int fd)
{
	file = fd;
	done = eventfd(0, EFD_CLOEXEC);
	return done < 0 || pread(file, bytes, sizeof(bytes), 0) < 0 ? NULL : bytes;
}

/* Readable when store_finish() is due. */
int store_fd(void)
{
	return done;
}

static void *write_copy(void *unused)
{
	bool failed;

	/* What a short write means; it sets no errno itself. */
	errno = ENOSPC;
	failed = pwrite(file, bytes, KL_COPY_LEN, offset) != KL_COPY_LEN || fdatasync(file);
	error = failed ? errno : 0;
	eventfd_write(done, 1);
	return NULL;
}

/* After a failure, the heartbeat asks again. */
void store_begin(struct kl_roster *ours)
{
	if (writing)
		return;
	offset = kl_store_next(ours, bytes);
	writing = offset >= 0 && !pthread_create(&writer, NULL, write_copy, NULL);
}

/* True if it leaves nothing to store. */
bool store_finish(struct kl_roster *ours)
{
	static int told;
	eventfd_t count;

	eventfd_read(done, &count);
	pthread_join(writer, NULL);
	writing = false;
	if (error && error != told)
		say("cannot store the membership: %s", strerror(error));
	told = error;
	if (error)
		return false;
	kl_roster_written(ours, monotonic());
	store_begin(ours);
	return !kl_store_pending(ours);
}
