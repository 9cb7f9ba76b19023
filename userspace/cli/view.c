// SPDX-License-Identifier: GPL-2.0
/*
 * The services of the whole cluster. Each node is asked anew, through klease-log. Of a node that
 * does not answer, only the module's knowledge is used: whether it is up, and the hints of leases.
 */
#include <strings.h>

#include "cli.h"

#define LOOK_INTERVAL (200 * NSEC_PER_MSEC)
#define STATE_DOWN "down"

static int take_self(const struct klease_msg *msg, void *data)
{
	struct view *view = data;

	snprintf(view->self, sizeof(view->self), "%s", klease_msg_string(msg, KLEASE_A_NODE));
	view->quorum = klease_msg_uint(msg, KLEASE_A_QUORUM);
	return 0;
}

static int take_peer(const struct klease_msg *msg, void *peers)
{
	if (klease_msg_uint(msg, KLEASE_A_ROLE) != KLEASE_ROLE_REMOVED)
		json_object_set_new(peers, klease_msg_string(msg, KLEASE_A_NODE),
				    json_boolean(klease_msg_has(msg, KLEASE_A_UP)));
	return 0;
}

/* A callback for klease_get_node() or klease_get_peers(). */
int node_is_named(const struct klease_msg *msg, void *name)
{
	return !strcasecmp(klease_msg_string(msg, KLEASE_A_NODE), name);
}

/* Whether each peer is up, by name. */
static json_t *peers_up(struct klease_conn *conn)
{
	json_t *peers = json_object();

	if (conn)
		klease_get_peers(conn, take_peer, peers);
	return peers;
}

/* klease-log takes longer than the module to notice that a node has gone. */
static bool awaits_only_the_dead(struct log_call *call, struct klease_conn *conn)
{
	json_t *peers = peers_up(conn), *answer;
	bool only = json_object_size(call->results);
	const char *node;

	json_object_foreach(call->results, node, answer)
		only &= !json_is_null(answer) || json_is_false(json_object_get(peers, node));
	json_decref(peers);
	return only;
}

static json_t *silent(const char *state)
{
	return json_pack("{s:s}", "state", state);
}

/* A witness has no klease to answer, and no services. */
static void take_answer(struct view *view, const char *node, json_t *answer)
{
	const char *output = "";
	json_t *services;
	int status = -1;

	json_unpack(answer, "[is]", &status, &output);
	services = status == EXIT_NOT_FOUND ? json_object() : json_loads(output, 0, NULL);
	if (json_is_object(services))
		json_object_set_new(view->answers, node, services);
	else if (!json_object_get(view->silent, node))
		json_object_set_new(view->silent, node, silent(STATE_UNKNOWN));
}

static void gather(struct view *view, struct klease_conn *conn, const char *only)
{
	struct log_call *call = log_ask(NULL, ARGV("services", only));
	uint64_t end = time_after(ANSWER_TIMEOUT);
	json_t *peers, *value;
	const char *node;

	json_object_set_new(view->answers, view->self, survey_services(conn, only));
	while (!log_wait(call, time_after(LOOK_INTERVAL)) && !call->status && monotonic() < end &&
	       !awaits_only_the_dead(call, conn))
		;
	if (!call->done && !json_object_size(call->results))
		snprintf(view->problem, sizeof(view->problem), "%s", call->error);

	peers = peers_up(conn);
	json_object_foreach(peers, node, value)
		json_object_set_new(view->silent, node,
				    silent(json_is_true(value) || !view->quorum ? STATE_UNKNOWN :
										  STATE_DOWN));
	json_object_foreach(call->results, node, value)
		take_answer(view, node, value);
	json_object_foreach(view->answers, node, value)
		json_object_del(view->silent, node);
	json_decref(peers);
	log_end(&call);
}

static void add_node(json_t *nodes, const char *name, json_t *state)
{
	json_t *copy = json_copy(state);
	size_t at = 0;

	json_object_set_new(copy, "node", json_text(name));
	json_object_del(copy, "name");
	while (at < json_array_size(nodes) &&
	       strcmp(state_text(json_array_get(nodes, at), "node"), name) < 0)
		at++;
	json_array_insert_new(nodes, at, copy);
}

static json_t *nodes_of(const struct view *view, const char *service)
{
	json_t *nodes = json_array(), *value;
	const char *node;

	json_object_foreach(view->answers, node, value)
		if (json_object_get(value, service))
			add_node(nodes, node, json_object_get(value, service));
	json_object_foreach(view->silent, node, value)
		add_node(nodes, node, value);
	return nodes;
}

/* What the nodes of one service add up to. */
struct tally {
	json_t *holder; /* the node with the latest tenure, if that has not ended */
	json_t *failed; /* the node with the latest failure */
	unsigned int supervisors, stopped, idle, failing, ready, unknown;
	const char *digest;
	bool differ, edited;
};

static void count(struct tally *tally, json_t *node)
{
	const char *digest = state_text(node, "digest");

	tally->unknown += state_is_named(node, STATE_UNKNOWN);
	if (!has_supervisor(node))
		return;
	tally->supervisors++;
	tally->stopped += state_flag(node, "stop_in_force");
	tally->ready += state_is(node, SERVICE_WAITING);
	tally->edited |= state_flag(node, "edit_pending");
	tally->differ |= tally->digest && strcmp(tally->digest, digest);
	tally->digest = digest;
	if (state_number(node, "token") > state_number(tally->holder, "token"))
		tally->holder = node;
	tally->idle += !state_flag(node, "failing") &&
		       (state_is(node, SERVICE_UNFIT) || state_is(node, SERVICE_STANDBY));
	tally->failing += state_flag(node, "failing");
	if (state_flag(node, "failing") &&
	    state_number(node, "last_failure_us") > state_number(tally->failed, "last_failure_us"))
		tally->failed = node;
}

/* Any user of the device can take the name of a service, but not the value of a supervisor. */
static int add_hint(const struct klease_msg *msg, void *service)
{
	const char *node = klease_msg_string(msg, KLEASE_A_HINT_NODE);
	uint64_t since = kl_clock(CLOCK_REALTIME) - klease_msg_uint(msg, KLEASE_A_HINT_AGE);
	size_t len;
	const void *value = klease_msg_bytes(msg, KLEASE_A_HINT_VALUE, &len);

	if (!node)
		return 0;
	json_object_set_new(service, "lease_node", json_string(node));
	if (stop_time_in_value(value, len, state_text(service, "value")))
		json_object_update_new(service, json_pack("{s:s, s:I}", "node", node, "since_us",
							  (json_int_t)(since / NSEC_PER_USEC)));
	return 0;
}

static void conclude(json_t *service, const char *state, const char *why)
{
	json_object_update_new(service,
			       json_pack("{s:s, s:o*}", "cluster_state", state, "cluster_why",
					 why && *why ? json_text(why) : NULL));
}

static void judge(json_t *service, const struct tally *tally)
{
	const char *hinted = state_text(service, "node"),
		   *taken = state_text(service, "lease_node");
	bool elsewhere = *hinted && strcmp(hinted, state_text(tally->holder, "node"));
	json_t *holder = elsewhere ? NULL : tally->holder;

	if (holder && !*hinted)
		json_object_update_new(
			service, json_pack("{s:O, s:O}", "node", json_object_get(holder, "node"),
					   "since_us", json_object_get(holder, "changed_us")));
	if (tally->failing && tally->failing + tally->idle == tally->supervisors &&
	    !tally->unknown && !tally->stopped)
		conclude(service, "failing",
			 step_reject("failed on every node%s: %s",
				     tally->idle ? " that could run it" : "",
				     state_text(tally->failed, "last_failure")));
	else if (holder)
		conclude(service, state_text(holder, "state"), state_text(holder, "why"));
	else if (elsewhere)
		conclude(service, STATE_UNKNOWN, NULL);
	else if (tally->stopped && tally->stopped == tally->supervisors)
		conclude(service, state_name(SERVICE_STOPPED), STOPPED_BY_ORDER);
	else
		conclude(service, tally->unknown ? STATE_UNKNOWN : STATE_DOWN,
			 *taken ? step_reject("another program holds its lease, on %s", taken) :
				  NULL);
}

/* The holder knows the record best, and any node that knows it will do. */
static json_t *replicas_of(json_t *nodes, json_t *holder)
{
	json_t *replicas = json_object(), *node, *step, *replica;
	size_t i, j;

	json_array_foreach(nodes, i, node) {
		json_array_foreach(json_object_get(node, "steps"), j, step) {
			const char *resource = state_text(step, "subject");

			replica = json_object_get(step, "replica");
			if (json_object_get(replica, "current") &&
			    (node == holder || !json_object_get(replicas, resource)))
				json_object_set(replicas, resource, replica);
		}
	}
	return replicas;
}

/* The state on this node, with that of the cluster added. */
static json_t *describe(const struct view *view, struct klease_conn *conn, const char *name)
{
	json_t *own = json_object_get(json_object_get(view->answers, view->self), name), *node;
	json_t *nodes = nodes_of(view, name);
	json_t *service = own ? json_copy(own) :
				json_pack("{s:o, s:s}", "name", json_text(name), "state",
					  state_name(SERVICE_STOPPED));
	struct tally tally = {};
	size_t i;

	json_array_foreach(nodes, i, node)
		count(&tally, node);
	if (conn)
		klease_get_leases(conn, name, add_hint, service);
	judge(service, &tally);
	json_object_set_new(service, "replicas", replicas_of(nodes, tally.holder));
	json_object_update_new(service, json_pack("{s:i, s:i, s:b, s:b, s:o}", "fit_standbys",
						  tally.ready, "unknown_nodes", tally.unknown,
						  "files_differ", tally.differ, "edit_pending",
						  tally.edited, "nodes", nodes));
	return service;
}

static int by_name(const void *a, const void *b)
{
	return strcmp(*(const char *const *)a, *(const char *const *)b);
}

/* Of the service @only, or of all. @conn may be NULL. The caller unrefs view->services. */
void view_take(struct view *view, struct klease_conn *conn, const char *only)
{
	json_t *names = json_object(), *value;
	const char *key, **sorted;
	size_t count = 0, i;

	*view = (struct view){ .self = "here",
			       .answers = json_object(),
			       .silent = json_object(),
			       .services = json_array() };
	if (conn)
		klease_get_node(conn, take_self, view);
	gather(view, conn, only);

	json_object_foreach(view->answers, key, value)
		json_object_update(names, value);
	sorted = allocate((json_object_size(names) + 1) * sizeof(*sorted));
	json_object_foreach(names, key, value)
		sorted[count++] = key;
	qsort(sorted, count, sizeof(*sorted), by_name);
	for (i = 0; i < count; i++)
		json_array_append_new(view->services, describe(view, conn, sorted[i]));
	free(sorted);
	json_decref(names);
	json_decref(view->answers);
	json_decref(view->silent);
}

/* Ends the program if no node that answers has the service. */
json_t *view_of_service(struct view *view, struct klease_conn *conn, const char *name)
{
	view_take(view, conn, name);
	if (!json_array_size(view->services))
		die(EXIT_NOT_HELD, "%s: no such service is known%s%s", name,
		    *view->problem ? " here, and " : "; see 'klease services'", view->problem);
	return json_array_get(view->services, 0);
}
