// SPDX-License-Identifier: GPL-2.0
/* The file with the membership. */
#include "witness.h"

static int file = -1;
static u8 bytes[KL_FILE_LEN];
static struct task writer;
static int offset, error;

static void write_copy(void)
{
	bool failed;

	/* What a short write means; it sets no errno itself. */
	errno = ENOSPC;
	failed = pwrite(file, bytes, KL_COPY_LEN, offset) != KL_COPY_LEN || fdatasync(file);
	error = failed ? errno : 0;
}

/* Reads @fd, and keeps it. Returns its bytes, or NULL with errno. */
const u8 *store_open(int fd)
{
	file = fd;
	if (!task_init(&writer, write_copy) || pread(file, bytes, sizeof(bytes), 0) < 0)
		return NULL;
	return bytes;
}

/* Readable when store_finish() is due. */
int store_fd(void)
{
	return writer.done;
}

/* After a failure, the heartbeat asks again. */
void store_begin(struct kl_roster *ours)
{
	if (writer.busy)
		return;
	offset = kl_store_next(ours, bytes);
	if (offset >= 0)
		task_begin(&writer);
}

/* Returns true if nothing is left to store. */
bool store_finish(struct kl_roster *ours)
{
	static int told;

	task_finish(&writer);
	if (error && error != told)
		say("cannot store the membership: %s", strerror(error));
	told = error;
	if (error)
		return false;
	kl_roster_written(ours, monotonic());
	store_begin(ours);
	return !kl_store_pending(ours);
}
