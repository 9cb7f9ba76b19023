// SPDX-License-Identifier: GPL-2.0
/* What the guard and those who fence ask of the running node. */
#include "guard.h"

static int take_node(const struct klease_msg *msg, void *data)
{
	unsigned int role = klease_msg_uint(msg, KLEASE_A_ROLE);
	struct node *node = data;

	snprintf(node->name, sizeof(node->name), "%s", klease_msg_string(msg, KLEASE_A_NODE));
	node->max_ttl = klease_msg_uint(msg, KLEASE_A_MAX_TTL);
	node->voter = role == KLEASE_ROLE_VOTER || role == KLEASE_ROLE_LEAVING;
	node->quorum = klease_msg_uint(msg, KLEASE_A_QUORUM) &&
		       !klease_msg_uint(msg, KLEASE_A_QUARANTINE);
	node->armed = klease_msg_uint(msg, KLEASE_A_WATCHDOG_TTL);
	return 0;
}

int node_get(struct klease_conn *conn, struct node *node)
{
	return klease_get_node(conn, take_node, node);
}

/* At the highest drift-ppm, voters exclude others for three times the TTL. */
uint64_t revocation_timeout(const struct node *node)
{
	return 3 * node->max_ttl + 10 * NSEC_PER_SEC;
}

char *guard_lease(const char *node)
{
	return compose(GUARD_PREFIX "%s", node);
}

static int take_ttl(const struct klease_msg *msg, void *ttl)
{
	if (klease_msg_uint(msg, KLEASE_A_POLICY) == KLEASE_POLICY_WATCHDOG)
		*(uint64_t *)ttl = klease_msg_uint(msg, KLEASE_A_TTL);
	return 0;
}

/* 0 unless the guard of this node holds its lease. */
uint64_t guard_ttl_here(struct klease_conn *conn, const struct node *node)
{
	char *name = guard_lease(node->name);
	uint64_t ttl = 0;

	klease_get_leases(conn, name, take_ttl, &ttl);
	free(name);
	return ttl;
}
