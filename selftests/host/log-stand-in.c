// SPDX-License-Identifier: GPL-2.0
/*
 * Preloaded into klease-log, this takes the place of the module. $STAND_IN is a directory
 * that the nodes share. The lease is a lock on its file "lease", and "voters" has the number
 * of the membership and the names. With $NO_MODULE, the node is as a witness.
 *
 * It also has two faults of the store: see mdb_env_set_mapsize() and pwrite().
 */
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <klease.h>
#include <linux/klease_netlink.h>
#include <lmdb.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/inotify.h>
#include <unistd.h>

struct klease {
	int lock, never_ready;
	bool requested, held;
	uint64_t tenure;
};

struct klease_conn {
	int changes;
};

struct klease_msg {
	unsigned int event, membership;
	char voters[1024];
};

static const char *shared(const char *name)
{
	static char path[4096];

	snprintf(path, sizeof(path), "%s/%s", getenv("STAND_IN"), name);
	return path;
}

struct klease *klease_open(void)
{
	static struct klease lease;

	if (getenv("NO_MODULE"))
		return NULL;
	lease.lock = open(shared("lease"), O_RDONLY);
	lease.never_ready = eventfd(0, 0);
	return &lease;
}

void klease_close(struct klease *lease)
{
}

int klease_fd(const struct klease *lease)
{
	return lease->never_ready;
}

int klease_set_ttl(struct klease *lease, uint64_t ttl)
{
	return 0;
}

int klease_set_value(struct klease *lease, const void *value, size_t len)
{
	return 0;
}

int klease_set_keepalive(struct klease *lease, uint64_t interval)
{
	return 0;
}

int klease_keepalive(struct klease *lease)
{
	return 0;
}

int klease_request(struct klease *lease, const char *name, unsigned int flags)
{
	lease->requested = true;
	return 0;
}

uint64_t klease_held(struct klease *lease, uint64_t *deadline)
{
	if (lease->requested && !lease->held && !flock(lease->lock, LOCK_EX | LOCK_NB)) {
		lease->held = true;
		lease->tenure++;
	}
	return lease->held ? lease->tenure : 0;
}

int klease_release(struct klease *lease)
{
	lease->requested = false;
	lease->held = false;
	return flock(lease->lock, LOCK_UN);
}

struct klease_conn *klease_connect(void)
{
	static struct klease_conn conn;

	return getenv("NO_MODULE") ? NULL : &conn;
}

void klease_disconnect(struct klease_conn *conn)
{
}

int klease_get_node(struct klease_conn *conn, klease_msg_fn fn, void *data)
{
	FILE *file = fopen(shared("voters"), "r");
	struct klease_msg msg = {};

	if (!file || fscanf(file, "%u %1023[^\n]", &msg.membership, msg.voters) != 2)
		abort();
	fclose(file);
	return fn(&msg, data);
}

int klease_get_leases(struct klease_conn *conn, const char *name, klease_msg_fn fn, void *data)
{
	return 0;
}

/* To rename a file into the directory is to reload every node. */
int klease_subscribe(struct klease_conn *conn)
{
	conn->changes = inotify_init1(IN_NONBLOCK);
	inotify_add_watch(conn->changes, shared(""), IN_MOVED_TO);
	return conn->changes;
}

int klease_read_events(struct klease_conn *conn, klease_msg_fn fn, void *data)
{
	const struct klease_msg msg = { .event = KLEASE_EVENT_RELOADED };
	char events[4096];

	return read(conn->changes, events, sizeof(events)) > 0 ? fn(&msg, data) : 0;
}

uint64_t klease_msg_uint(const struct klease_msg *msg, unsigned int attr)
{
	return attr == KLEASE_A_EVENT ? msg->event : msg->membership;
}

const char *klease_msg_string(const struct klease_msg *msg, unsigned int attr)
{
	return attr == KLEASE_A_AGREED ? msg->voters : NULL;
}

/* With $FIRST_MAP, the first map has that many bytes, and later ones are in proportion. */
int mdb_env_set_mapsize(MDB_env *env, size_t size)
{
	typeof(&mdb_env_set_mapsize) real = dlsym(RTLD_NEXT, __func__);
	static size_t first;

	first = first ?: size;
	return real(env, getenv("FIRST_MAP") ? size / first * atol(getenv("FIRST_MAP")) : size);
}

/* LMDB writes less than a page only to a meta page. That fails once, if the file is there. */
ssize_t pwrite(int fd, const void *bytes, size_t len, off_t offset)
{
	typeof(&pwrite) real = dlsym(RTLD_NEXT, __func__);

	if (len < 512 && !unlink(shared("fail a write"))) {
		errno = EIO;
		return -1;
	}
	return real(fd, bytes, len, offset);
}
