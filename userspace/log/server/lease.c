// SPDX-License-Identifier: GPL-2.0
/*
 * The lease that elects the leader; its value is the leader's name. A node asks
 * for it only while it could lead. Without the module, a node still votes.
 * The module also tells which voters the cluster has agreed on.
 */
#include "server.h"

#define LEASE "klease-log"

static struct klease *lease;
static struct klease_conn *conn;
static uint64_t lease_ttl, backoff_until, ask_at, epoch;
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

/* Options that were not given come from the running node. */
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

/* "?" stands for a name that the node does not know. */
static int take_voters(const struct klease_msg *msg, void *data)
{
	const char *names = klease_msg_string(msg, KLEASE_A_AGREED) ?: "";
	struct members *voters = data;
	unsigned int seat;

	epoch = klease_msg_uint(msg, KLEASE_A_EPOCH);
	for (seat = 0; *names && seat < PAXOS_SEATS; seat++) {
		int len = strcspn(names, " ");

		snprintf(voters->names[seat], NAME_SIZE, "%.*s", len, names);
		names += len + !!names[len];
	}
	if (seat && members_seat(voters, "?") < 0)
		voters->number = klease_msg_uint(msg, KLEASE_A_MEMBERSHIP);
	return 0;
}

static void fetch_voters(void)
{
	struct members voters = {};

	ask_at = now + NSEC_PER_SEC;
	klease_get_node(conn, take_voters, &voters);
	agreed = voters.number ? voters : (struct members){};
}

static void note_reload(void)
{
	loader_request_reload();
	ask_at = 0;
}

static int take_event(const struct klease_msg *msg, void *unused)
{
	unsigned int event = klease_msg_uint(msg, KLEASE_A_EVENT);

	if (event == KLEASE_EVENT_NODE_DOWN ||
	    (event == KLEASE_EVENT_OWNER_HINT &&
	     !strcmp(klease_msg_string(msg, KLEASE_A_NAME), LEASE)))
		take_hint(msg, NULL);
	if (event == KLEASE_EVENT_RELOADED || event == KLEASE_EVENT_NODE_UP)
		note_reload();
	return 0;
}

static void fetch_hint(void)
{
	*hint = '\0';
	klease_get_leases(conn, LEASE, take_hint, NULL);
}

/* The open device keeps the module loaded, so the connection lasts. */
static int hints_ready(sd_event_source *source, int fd, uint32_t events, void *unused)
{
	if (klease_read_events(conn, take_event, NULL) == -ENOBUFS) {
		fetch_hint();
		note_reload();
	}
	return 0;
}

void lease_give_up(void)
{
	if (requested)
		klease_release(lease);
	requested = false;
}

static int lease_ready(sd_event_source *source, int fd, uint32_t events, void *unused)
{
	int state = klease_update(lease);

	if (klease_last_flags(lease) & KLEASE_STATUS_HANDOVER) {
		/* This thread is the only one that acts on it. */
		backoff_until = time_after(NSEC_PER_SEC);
		lease_give_up();
	} else if (state == KLEASE_STATE_LOST || state == KLEASE_STATE_REFUSED) {
		say("the lease was %s: %s", klease_state_name(state),
		    klease_reason_name(klease_last_reason(lease)));
		backoff_until = state == KLEASE_STATE_REFUSED ? time_after(NSEC_PER_SEC) : 0;
		lease_give_up();
	}
	return 0;
}

static void note_problem(void)
{
	snprintf(problem, sizeof(problem), "this node cannot lead: %s", klease_error());
	backoff_until = now + NSEC_PER_SEC;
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
	    klease_set_value(lease, identity.self, strlen(identity.self))) {
		note_problem();
		klease_disconnect(conn);
		klease_close(lease);
		lease = NULL;
		return false;
	}
	loop_watch(klease_fd(lease), lease_ready, NULL);
	loop_watch(events, hints_ready, NULL);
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

/* The cluster does not remove a voter that holds a lease, and only the others may know that. */
static bool is_leaving(void)
{
	unsigned int i;

	for (i = 0; i < paxos.nodes; i++)
		if (paxos.peer[i].connected && paxos_is_member(&paxos, i) && contacts[i].unlists)
			return true;
	return members_seat(&listed, identity.self) < 0;
}

/* A leader whose disk is full takes no entries, though the others may have room for them. */
static bool lacks_room_alone(void)
{
	uint32_t roomy = 0;
	unsigned int i;

	for (i = 0; i < paxos.nodes; i++)
		if (paxos.peer[i].voter && !paxos.peer[i].full)
			roomy |= 1U << i;
	return paxos.full && paxos_is_majority(&paxos, roomy);
}

/* Yield only to a node with no such reasons itself, or each could wait for the other. */
static bool should_make_way(void)
{
	unsigned int i;

	for (i = 0; i < paxos.nodes; i++)
		if (paxos.peer[i].able)
			return is_leaving() || lacks_room_alone();
	return false;
}

static bool could_lead(void)
{
	unsigned int i;

	if (*db_problem || !paxos_can_lead(&paxos) || should_make_way())
		return false;
	/* If no one has the lease, it is better to catch up than to wait. */
	for (i = 0; i < paxos.nodes && *hint && !paxos.tenure; i++)
		if (paxos.peer[i].chosen > paxos.state.chosen.slot + LAG_MAX)
			return false;
	return true;
}

void lease_tick(void)
{
	paxos.able = requested && !paxos.full && !is_leaving();
	if (!lease && (now < backoff_until || !lease_open()))
		return;
	if (now >= ask_at)
		fetch_voters();
	if (now < backoff_until)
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

/* The node's epoch, as of a second ago at most. */
uint64_t lease_epoch(void)
{
	return epoch;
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
