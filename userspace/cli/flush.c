// SPDX-License-Identifier: GPL-2.0
/* A detached lease has no holder to write out what is cached above its gates. */
#include <unistd.h>

#include "cli.h"

struct flush {
	const char *lease;
	json_t *gates;
	struct klease_conn *conn;
};

static int is_detached(const struct klease_msg *msg, void *unused)
{
	return klease_msg_has(msg, KLEASE_A_DETACHED);
}

static int add_gate(const struct klease_msg *msg, void *data)
{
	const char *lease = klease_msg_string(msg, KLEASE_A_NAME);
	struct flush *flush = data;
	dev_t gate;

	if (klease_msg_uint(msg, KLEASE_A_GATE_TYPE) != KLEASE_GATE_TYPE_DISK ||
	    !klease_msg_has(msg, KLEASE_A_OPEN) || (flush->lease && strcmp(flush->lease, lease)) ||
	    klease_get_leases(flush->conn, lease, is_detached, NULL) <= 0)
		return 0;
	gate = block_mapped(klease_msg_string(msg, KLEASE_A_GATE));
	if (gate)
		json_array_append_new(flush->gates, json_integer(gate));
	return 0;
}

static int flush_all(json_t *gates, uint64_t writers_until)
{
	json_t *gate;
	int status = 0;
	size_t i;

	json_array_foreach(gates, i, gate) {
		while (writers_until && !stack_make_read_only(json_integer_value(gate)) &&
		       monotonic() < writers_until)
			usleep(POLL_US);
		if (stack_flush(json_integer_value(gate)))
			status = EX_OSERR;
	}
	return status;
}

/*
 * Flushes the gates of @lease, or of all detached leases. Unless @writers is 0, file systems are
 * first made read-only, and writing processes get @writers to finish. A hanging disk gets at most
 * STOP_TIMEOUT more.
 */
void flush_detached(const char *lease, uint64_t writers)
{
	struct flush flush = { lease, json_array(), klease_connect() };
	uint64_t end = time_after(writers + STOP_TIMEOUT);
	struct child child = {};

	if (flush.conn && !geteuid())
		klease_get_gates(flush.conn, add_gate, &flush);
	klease_disconnect(flush.conn);

	if (json_array_size(flush.gates) && !child_fork(&child))
		_exit(flush_all(flush.gates, writers ? time_after(writers) : 0));
	while (child.pid && monotonic() < end)
		loop_once(end);
	if (child.pid)
		say("a disk hangs, so the last writes above its gate may be lost");
	child_forget(&child);
	json_decref(flush.gates);
}
