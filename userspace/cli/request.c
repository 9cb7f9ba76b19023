// SPDX-License-Identifier: GPL-2.0
/* Getting a lease, for run and acquire. */
#include "cli.h"

void request_option(struct request *request, int option)
{
	switch (option) {
	case 't':
		request->ttl = duration_option("--ttl");
		if (request->ttl < KLEASE_TTL_MIN || request->ttl > KLEASE_TTL_MAX)
			die(EX_USAGE, "--ttl must be from 10ms to the max-ttl of the cluster");
		break;
	case 'n':
		request->timeout = 0;
		break;
	case 'w':
		request->timeout = duration_option("-w");
		break;
	case 'v':
		if (strlen(optarg) > KLEASE_VALUE_MAX)
			die(EX_USAGE, "--value has at most %d bytes", KLEASE_VALUE_MAX);
		request->value = optarg;
		break;
	case 'L':
		for (request->on_loss = 0; strcmp(optarg, klease_policy_name(request->on_loss));)
			if (++request->on_loss > KLEASE_POLICY_WATCHDOG)
				die_usage("--on-loss takes none, kill, reboot, panic or watchdog");
		break;
	}
}

static int blame_node(const struct klease_msg *msg, void *data)
{
	uint64_t quarantine = klease_msg_uint(msg, KLEASE_A_QUARANTINE);
	const char *name = data;

	if (quarantine)
		die(EX_UNAVAILABLE, "%s: this node is in quarantine for another %s, as %s; wait",
		    name, format_duration(quarantine).s,
		    explain_reason(klease_msg_uint(msg, KLEASE_A_REASON)));
	if (!klease_msg_uint(msg, KLEASE_A_QUORUM))
		die(EX_UNAVAILABLE, "%s: no quorum, with %u of %u voters up; see 'klease status'",
		    name, (unsigned int)klease_msg_uint(msg, KLEASE_A_VOTERS_UP),
		    (unsigned int)klease_msg_uint(msg, KLEASE_A_VOTERS));
	return 0;
}

static int blame_owner(const struct klease_msg *msg, void *data)
{
	const char *node = klease_msg_string(msg, KLEASE_A_HINT_NODE);

	if (node)
		die(EXIT_NOT_HELD,
		    "%s: the lease is taken (hint: by %s); try later, or wait longer",
		    (const char *)data, node);
	return 0;
}

/* Say why, if the node knows more than the error number does. */
static __noreturn void give_up(const char *name, int err)
{
	char *cause = strdup(klease_error());
	struct klease_conn *conn = klease_connect();

	if (conn && err != -EAGAIN)
		klease_get_node(conn, blame_node, (void *)name);
	if (conn && err != -ENOLINK)
		klease_get_leases(conn, name, blame_owner, (void *)name);
	die(exit_status(err), "%s: %s", name, cause ?: strerror(-err));
}

/* A handle with the options set. */
struct klease *request_open(const struct request *request)
{
	struct klease *lease;
	int err;

	check_lease_name(request->name);
	lease = open_or_die();
	err = klease_set_on_loss(lease, request->on_loss);
	if (!err && request->ttl)
		err = klease_set_ttl(lease, request->ttl);
	if (!err && request->value)
		err = klease_set_value(lease, request->value, strlen(request->value));
	if (err)
		die_library(err, request->name);
	return lease;
}

struct klease *request_acquire(const struct request *request)
{
	uint64_t start = monotonic(), timeout = request->timeout;
	struct klease *lease = request_open(request);
	int err;

	/* Being stopped and continued interrupts the wait, or outlasts a grant. */
	while (err = klease_acquire(lease, request->name, timeout),
	       timeout && (err == -EINTR || err == -ENOLCK)) {
		uint64_t spent = monotonic() - start;

		if (timeout != KLEASE_WAIT_FOREVER)
			timeout = spent < request->timeout ? request->timeout - spent : 0;
	}

	if (err == -EAGAIN || err == -ETIMEDOUT || err == -ENOLINK)
		give_up(request->name, err);
	if (err)
		die_library(err, request->name);
	return lease;
}
