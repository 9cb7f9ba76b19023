// SPDX-License-Identifier: GPL-2.0
/* stop and start; service/order.c explains how an order binds a node that is down. */
#include <unistd.h>

#include "cli.h"

#define DEFAULT_WAIT (300 * NSEC_PER_SEC)
#define LOOK_INTERVAL (200 * NSEC_PER_MSEC)
/* Supervisors that follow the log need no request. */
#define REQUEST_AFTER (2 * NSEC_PER_SEC)
#define UNSURE "do not rely on it, and repeat the command"

struct target {
	const char *name;
	struct klease_conn *conn;
	uint64_t end;
	bool local;
};

static struct target parse(int argc, char **argv, const char *letters, const struct option *options)
{
	uint64_t timeout = DEFAULT_WAIT;
	struct target target = {};
	int c;

	while ((c = next_option(argc, argv, letters, options)) != -1) {
		if (c == 'w')
			timeout = duration_option("-w");
		target.local |= c == 'l';
	}
	target.name = operand(argc, argv, "the service");
	no_more_operands(argc, argv);
	check_lease_name(target.name);
	if (geteuid())
		die(EX_NOPERM, "%s: only root can %s a service", target.name, argv[0]);
	target.end = time_after(timeout);
	target.conn = connect_or_die();
	return target;
}

/* Returns the slot of the order in the log. */
static uint64_t record(const struct target *target, bool stopped)
{
	uint64_t end = time_after(LOG_TIMEOUT);
	struct log_call *call;

	call = log_put(order_key(target->name), json_pack("{s:b}", "stopped", stopped), NULL, NULL,
		       0);
	if (!log_wait(call, end < target->end ? end : target->end))
		die(call->status ?: EX_UNAVAILABLE, "%s: %s", target->name, call->error);
	return call->number;
}

static void pause_until(const struct target *target, const char *what)
{
	uint64_t next = time_after(LOOK_INTERVAL);

	if (monotonic() >= target->end)
		die(EXIT_NOT_HELD, "%s: %s; " UNSURE, target->name, what);
	while (monotonic() < next)
		loop_once(next);
}

struct epochs {
	uint64_t known, settled;
};

static int take_epochs(const struct klease_msg *msg, void *epochs)
{
	*(struct epochs *)epochs = (struct epochs){ klease_msg_uint(msg, KLEASE_A_EPOCH),
						    klease_msg_uint(msg, KLEASE_A_SETTLED_EPOCH) };
	return 0;
}

/* Slots put concurrent stops in order. Only in a log that has been started anew are they too low. */
static void settle_epoch(const struct target *target, uint64_t slot)
{
	struct epochs epochs;
	int err = klease_get_node(target->conn, take_epochs, &epochs);
	uint64_t epoch = err || slot > epochs.known ? slot : epochs.known + 1;

	while (!err) {
		err = klease_raise_epoch(target->conn, epoch) ?:
			      klease_get_node(target->conn, take_epochs, &epochs);
		if (!err && epochs.settled >= epoch)
			return;
		pause_until(target, "too few voters have stored the order");
	}
	die(exit_status(err), "%s: %s; " UNSURE, target->name, klease_error());
}

/* 1 if a supervisor holds the lease here, 2 if another program is known to hold it. */
static int classify_holder(const struct klease_msg *msg, void *service)
{
	bool here = klease_msg_has(msg, KLEASE_A_TOKEN);
	size_t len;
	const void *value =
		klease_msg_bytes(msg, here ? KLEASE_A_VALUE : KLEASE_A_HINT_VALUE, &len);

	if (stop_time_in_value(value, len, state_text(service, "value")))
		return here;
	return here || klease_msg_has(msg, KLEASE_A_HINT_NODE) ? 2 : 0;
}

/* A tenure that begins after this one has the epoch, so to hold the lease once is the proof. */
static void hold_lease_once(const struct target *target, json_t *service)
{
	struct klease *lease = open_or_die(), *other = open_or_die();
	uint64_t request_at = time_after(REQUEST_AFTER);
	int holder, err;

	klease_set_rank(lease, 1);
	klease_set_value(lease, "klease stop", strlen("klease stop"));
	err = klease_request(lease, target->name, 0);
	if (err)
		die_library(err, target->name);
	while (klease_update(lease) != KLEASE_STATE_HELD) {
		holder = klease_get_leases(target->conn, target->name, classify_holder, service);
		if (holder == 1 && monotonic() >= request_at)
			klease_handover(other, target->name, NULL, DEFAULT_WAIT);
		else if (!holder && monotonic() >= request_at)
			klease_petition(other, target->name, NULL, 0, 0);
		pause_until(target, holder == 2 ?
					    "another program holds its lease; see 'klease list'" :
					    "its lease is still held");
	}
	klease_close(lease);
	klease_close(other);
}

/* Returns the name of a node that is still cleaning up, or NULL. */
static const char *busy_node(const struct target *target, json_t *service)
{
	json_t *node;
	size_t i;

	json_array_foreach(json_object_get(service, "nodes"), i, node) {
		if (json_object_get(node, "token"))
			return state_text(node, "node");
		if (state_flag(node, "leftovers"))
			die(EXIT_NOT_HELD,
			    "%s: no node will start it, but %s has not cleaned up: %s",
			    target->name, state_text(node, "node"), state_text(node, "why"));
	}
	return NULL;
}

static int stop(int argc, char **argv)
{
	static const struct option options[] = { WITH_VALUE("wait", 'w'), {} };
	struct target target = parse(argc, argv, "w:", options);
	const char *busy;
	struct view view;
	json_t *service = view_of_service(&view, target.conn, target.name);

	settle_epoch(&target, record(&target, true));
	hold_lease_once(&target, service);
	for (;;) {
		json_decref(view.services);
		view_take(&view, target.conn, target.name);
		busy = busy_node(&target, json_array_get(view.services, 0));
		if (!busy)
			return 0;
		pause_until(&target, step_reject("%s is still stopping it", busy));
	}
}

static int start(int argc, char **argv)
{
	static const struct option options[] = { WITHOUT_VALUE("local", 'l'), {} };
	struct target target = parse(argc, argv, "", options);
	struct view view;

	if (!target.local) {
		view_of_service(&view, target.conn, target.name);
		record(&target, false);
	} else if (!has_supervisor(json_object_get(supervisors_ask(target.name, REQUEST_START),
						   target.name))) {
		die(EXIT_NOT_HELD, "%s: no supervisor answers on this node", target.name);
	}
	return 0;
}

const struct command cmd_stop = {
	.name = "stop",
	.arguments = "NAME [-w T]",
	.summary = "Stop a service on the whole cluster, until 'klease start'",
	.details =
		"  -w, --wait T  how long to wait for the service to stop (default 5min)\n"
		"\nAfter exit status 0, the service runs nowhere and no node starts it, not even\n"
		"one that is down now. This needs klease-log.\n",
	.run = stop,
};

const struct command cmd_start = {
	.name = "start",
	.arguments = "NAME [--local]",
	.summary = "Let a service run again after 'klease stop'",
	.details =
		"  --local  for when klease-log is lost: tell only this node, which obeys the log\n"
		"           again once that answers\n",
	.run = start,
};
