// SPDX-License-Identifier: GPL-2.0
/*
 * A cluster manager must not run without the guard, and the guard must not stop before the manager
 * has stopped. So the manager has its own watchdog lease, which the guard waits for.
 */
#include "guard.h"

#define ACQUIRE_TIMEOUT (60 * NSEC_PER_SEC)

static int is_held(const struct klease_msg *msg, void *unused)
{
	return klease_msg_has(msg, KLEASE_A_TOKEN);
}

static __noreturn void refuse(const char *name, const char *cause)
{
	die(EX_UNAVAILABLE,
	    "%s must not run without the guard, which other nodes rely on for fencing: %s", name,
	    cause);
}

static char *own_lease(const struct node *node, const char *name)
{
	return compose("%s/%s", guard_lease(node->name), name);
}

/* If this machine has never had a guard, no other node takes its free lease as proof of a reset. */
int dependant_enter(const char *name)
{
	struct klease_conn *conn;
	struct klease *lease;
	struct node node;
	uint64_t ttl;
	char *own;

	if (!records_exist())
		return 0;
	conn = klease_connect();
	lease = conn ? klease_open() : NULL;
	if (!lease || node_get(conn, &node))
		refuse(name, klease_error());
	own = own_lease(&node, name);
	/* The cluster manager is restarting after a crash. */
	if (klease_get_leases(conn, own, is_held, NULL) > 0)
		return 0;

	/* The earliest deadline stops the feeding, so this TTL must be no shorter. */
	ttl = guard_ttl_here(conn, &node);
	if (ttl)
		klease_set_ttl(lease, ttl);
	klease_set_on_loss(lease, KLEASE_POLICY_WATCHDOG);
	if (klease_acquire(lease, own, ACQUIRE_TIMEOUT))
		refuse(name, klease_error());
	/* Only now is it certain that a guard which runs will stay. */
	if (!guard_ttl_here(conn, &node)) {
		klease_release(lease);
		refuse(name, "the guard is still waiting for its lease");
	}
	return klease_detach(lease) ? EXIT_LOST : 0;
}

int dependant_leave(const char *name)
{
	struct klease_conn *conn = records_exist() ? klease_connect() : NULL;
	struct klease *lease;
	struct node node;
	int err;

	if (!conn || node_get(conn, &node))
		return 0;
	lease = klease_open();
	err = lease ? klease_release_name(lease, own_lease(&node, name), 0) : -errno;
	if (err && err != -ENOLCK)
		die(exit_status(err), "%s: %s", name, klease_error());
	return 0;
}
