// SPDX-License-Identifier: GPL-2.0
/*
 * A node keeps its membership in a file. Whoever starts the node opens the file, as for a loop
 * device, so the module knows no path. A work item writes the file, so that a change of voters
 * needs no daemon, and a slow disk delays only the change.
 */
#include <linux/file.h>
#include <linux/fs.h>

#include "node.h"

/*
 * Take a reference to the caller's file @fd, and read the file. The caller must call
 * kl_store_file_close() afterwards, even on failure.
 */
int kl_store_file_open(struct kl_store_file *store, int fd, struct netlink_ext_ack *extack)
{
	const fmode_t mode = FMODE_READ | FMODE_WRITE;
	loff_t pos = 0;
	ssize_t got;

	store->buf = kzalloc(KL_FILE_LEN, GFP_KERNEL);
	if (!store->buf)
		return -ENOMEM;
	if (fd == KL_NO_FILE)
		return 0;

	store->file = fget(fd);
	if (!store->file || !S_ISREG(file_inode(store->file)->i_mode) ||
	    (store->file->f_mode & mode) != mode ||
	    (store->file->f_flags & (O_APPEND | O_DIRECT))) {
		NL_SET_ERR_MSG(extack, "store-fd is not a regular file, open to read and write");
		return -EBADF;
	}
	do
		got = kernel_read(store->file, store->buf + pos, KL_FILE_LEN - pos, &pos);
	while (got > 0 && pos < KL_FILE_LEN);
	if (got >= 0)
		return 0;
	NL_SET_ERR_MSG(extack, "cannot read the stored membership");
	return got;
}

void kl_store_file_close(struct kl_store_file *store)
{
	if (store->file)
		fput(store->file);
	kfree(store->buf);
	*store = (struct kl_store_file){};
}

static int kl_store_file_write(struct kl_store_file *store, loff_t pos)
{
	ssize_t done;

	if (!store->file)
		return 0;
	done = kernel_write(store->file, store->buf, KL_COPY_LEN, &pos);
	if (done != KL_COPY_LEN)
		return done < 0 ? done : -ENOSPC;
	return vfs_fsync(store->file, 1);
}

/* After a failed write, the next heartbeat queues this work again. */
void kl_store_file_work(struct work_struct *work)
{
	struct kl_node *node = container_of(work, struct kl_node, store_work);
	int offset, err = 0;
	u64 now;

	kl_node_lock(node);
	while (node->running && !err) {
		offset = kl_store_next(&node->roster, node->store.buf);
		if (offset < 0)
			break;
		kl_node_unlock(node);
		err = kl_store_file_write(&node->store, offset);
		now = kl_node_lock(node);

		if (err && !node->store.error)
			kl_log_error("%s: cannot store the membership: %pe",
				     node->roster.config.node, ERR_PTR(err));
		node->store.error = err;
		if (node->running && !err)
			kl_roster_written(&node->roster, now);
	}
	kl_node_unlock(node);
	wake_up_all(&node->stored);
}

void kl_store_file_request(struct kl_roster *roster)
{
	queue_work(system_unbound_wq, &kl_node_of(roster)->store_work);
}

static bool kl_store_file_done(struct kl_node *node, int *err)
{
	bool done;

	kl_node_lock(node);
	*err = node->running ? node->store.error : 0;
	done = *err || !node->running || !kl_store_pending(&node->roster);
	kl_node_unlock(node);
	return done;
}

/* Wait until the node has nothing more to store, or a write has failed. */
int kl_store_file_wait(struct kl_node *node)
{
	int err;

	if (wait_event_killable(node->stored, kl_store_file_done(node, &err)))
		return -EINTR;
	return err;
}
