// SPDX-License-Identifier: GPL-2.0
/*
 * A lease that is free looks the same whether its guard has died or never ran. So each
 * guard keeps a file for every node that it has seen guarded, its own first of all.
 */
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/file.h"
#include "guard.h"

#define RECORD_TEXT "klease-guard 1\n"
/* A write that has failed is tried again. */
#define REVIEW_MS 60000

/* Has a guard ever run on this machine? */
bool records_exist(void)
{
	return !access(GUARD_RECORDS, F_OK) || errno != ENOENT;
}

bool records_have(const char *node)
{
	char *path = compose(GUARD_RECORDS "/%s", node);
	struct stat st;
	bool have = !strchr(node, '/') && !stat(path, &st) && S_ISREG(st.st_mode);

	free(path);
	return have;
}

/* A record that exists needs no room on the disk. */
static int write_record(const char *node)
{
	char *path = compose(GUARD_RECORDS "/%s", node);
	int err = kl_make_directory(GUARD_RECORDS);

	if (!err)
		err = records_have(node) ? kl_sync_parent(path) : kl_write_file(path, RECORD_TEXT);
	free(path);
	return err;
}

/* Writes the record durably, and reports any failure. */
bool records_add(const char *node)
{
	int err = write_record(node);

	if (err)
		say("cannot record the guard of %s in " GUARD_RECORDS ": %s", node, strerror(-err));
	return !err;
}

/* For a lease, or an event. */
static int note_guard(const struct klease_msg *msg, void *failed)
{
	const char *node = klease_msg_string(msg, KLEASE_A_HINT_NODE);
	const void *value;
	size_t len = 0;
	char *name;

	value = klease_msg_bytes(msg, KLEASE_A_HINT_VALUE, &len);
	if (!node || len != strlen(GUARD_VALUE) || memcmp(value, GUARD_VALUE, len))
		return 0;
	name = guard_lease(node);
	if (!strcmp(name, klease_msg_string(msg, KLEASE_A_NAME)) && !records_have(node))
		*(bool *)failed |= !records_add(node);
	free(name);
	return 0;
}

/* Follows the hints, which only a voter gets. */
void records_keep(void)
{
	struct klease_conn *conn = klease_connect();
	struct pollfd events = { .fd = conn ? klease_subscribe(conn) : -1, .events = POLLIN };
	int err = -ENOBUFS;
	bool failed = false;

	while (events.fd >= 0 && (!err || err == -ENOBUFS)) {
		if (err) {
			failed = false;
			klease_get_leases(conn, NULL, note_guard, &failed);
		}
		if (poll(&events, 1, failed ? REVIEW_MS : -1))
			err = klease_read_events(conn, note_guard, &failed);
		else
			err = -ENOBUFS;
	}
	say("cannot follow the guards of other nodes: %s", klease_error());
	_exit(EX_UNAVAILABLE);
}
