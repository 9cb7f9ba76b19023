// SPDX-License-Identifier: GPL-2.0
/*
 * The lease that elects the leader; its value is the leader's name. A node asks
 * for it only while it could lead. Without the module, a node still votes.
 */
#include "server.h"

#define LEASE "klease-log"
/* A node that is further behind than this leaves the lease to others. */
#define LAG_MAX 4096

static struct klease *lease;
static struct klease_conn *conn;
static struct source lease_events, hint_events;
static uint64_t lease_ttl, rest_until;
static bool requested;
static char hint[NAME_SIZE], problem[256];

static int take_node(const struct klease_msg *msg, void *data)
{
	const char *path = klease_msg_string(msg, KLEASE_A_CONFIG_FILE);
	struct serve_options *options = data;

	if (!options->config && path)
		options->config = strdup(path);
	if (!options->node)
		options->node = strdup(klease_msg_string(msg, KLEASE_A_NODE));
	return 0;
}

/* What was not given is as the running node has it. */
void lease_find_node(struct serve_options *options)
{
	struct klease_conn *asked = klease_connect();

	if (asked)
		klease_get_node(asked, take_node, options);
	klease_disconnect(asked);
}

static int take_hint(const struct klease_msg *msg, void *unused)
{
	size_t len;
	const char *value = klease_msg_bytes(msg, KLEASE_A_HINT_VALUE, &len);

	snprintf(hint, sizeof(hint), "%.*s", (int)len, value ?: "");
	return 0;
}

static int take_event(const struct klease_msg *msg, void *unused)
{
	unsigned int event = klease_msg_uint(msg, KLEASE_A_EVENT);

	if (event == KLEASE_EVENT_NODE_DOWN ||
	    (event == KLEASE_EVENT_OWNER_HINT &&
	     !strcmp(klease_msg_string(msg, KLEASE_A_NAME), LEASE)))
		take_hint(msg, NULL);
	return 0;
}

static void fetch_hint(void)
{
	*hint = '\0';
	klease_get_leases(conn, LEASE, take_hint, NULL);
}

/* The open device keeps the module loaded, so the connection lasts. */
static void hints_ready(struct source *source, uint32_t events)
{
	if (klease_read_events(conn, take_event, NULL) == -ENOBUFS)
		fetch_hint();
}

void lease_give_up(void)
{
	if (requested)
		klease_release(lease);
	requested = false;
}

static void lease_ready(struct source *source, uint32_t events)
{
	int state = klease_update(lease);

	if (klease_last_flags(lease) & KLEASE_STATUS_HANDOVER) {
		/* This thread is the only one that acts on it. */
		rest_until = now + NSEC_PER_SEC;
		lease_give_up();
	} else if (state == KLEASE_STATE_LOST || state == KLEASE_STATE_REFUSED) {
		say("the lease was %s: %s", klease_state_name(state),
		    klease_reason_name(klease_last_reason(lease)));
		rest_until = state == KLEASE_STATE_REFUSED ? now + NSEC_PER_SEC : 0;
		lease_give_up();
	}
}

static void note_problem(void)
{
	snprintf(problem, sizeof(problem), "this node cannot lead: %s", klease_error());
	rest_until = now + NSEC_PER_SEC;
}

static bool lease_open(void)
{
	int events = -1;

	lease = klease_open();
	conn = lease ? klease_connect() : NULL;
	if (conn)
		events = klease_subscribe(conn);
	/* A server that hangs, on its disk for one, must not keep the lease. */
	if (events < 0 || klease_set_ttl(lease, lease_ttl) ||
	    klease_set_keepalive(lease, paxos_max(lease_ttl, 5 * NSEC_PER_SEC)) ||
	    klease_set_value(lease, members.self, strlen(members.self))) {
		note_problem();
		klease_disconnect(conn);
		klease_close(lease);
		lease = NULL;
		return false;
	}
	lease_events.ready = lease_ready;
	hint_events.ready = hints_ready;
	loop_set(&lease_events, klease_fd(lease), EPOLLIN);
	loop_set(&hint_events, events, EPOLLIN);
	fetch_hint();
	return true;
}

void lease_start(uint64_t ttl)
{
	uint64_t most = klease_config_max_ttl(config);

	lease_ttl = ttl ?: paxos_min(KLEASE_TTL_DEFAULT, most);
	if (lease_ttl < KLEASE_TTL_MIN || lease_ttl > most)
		die(EX_USAGE, "--ttl must be from 10ms to the max-ttl of the cluster");
}

static bool could_lead(void)
{
	unsigned int i;

	if (*store_problem || !paxos.state.voter || !paxos_sees_quorum(&paxos))
		return false;
	/* If no one has the lease, it is better to catch up than to wait. */
	for (i = 0; i < paxos.nodes && *hint && !paxos.tenure; i++)
		if (paxos.peer[i].chosen > paxos.state.chosen.slot + LAG_MAX)
			return false;
	return true;
}

void lease_tick(void)
{
	if (now < rest_until || (!lease && !lease_open()))
		return;
	if (!could_lead()) {
		lease_give_up();
	} else if (!requested) {
		requested = !klease_request(lease, LEASE, 0);
		*problem = '\0';
		if (!requested)
			note_problem();
	} else if (paxos.tenure) {
		klease_keepalive(lease);
	}
}

uint64_t lease_tenure(void)
{
	return requested ? klease_held(lease, NULL) : 0;
}

/* The name that the holder of the lease gave; NULL if none is known. */
const char *lease_hint(void)
{
	return *hint ? hint : NULL;
}

const char *lease_problem(void)
{
	return *problem ? problem : NULL;
}
