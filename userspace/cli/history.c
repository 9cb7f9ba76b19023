// SPDX-License-Identifier: GPL-2.0
/* Merges the events that each supervisor has put in klease-log. */
#include "cli.h"

static bool is_start(json_t *event)
{
	return !strcmp(state_text(event, "event"), "started");
}

/* Tokens give the true order, whatever the nodes' clocks say. */
static int by_tenure(const void *one, const void *other)
{
	json_t *a = *(json_t *const *)one, *b = *(json_t *const *)other;
	json_int_t later = state_number(a, "token") - state_number(b, "token");

	return strcmp(state_text(a, "name"), state_text(b, "name")) ?:
		       (later > 0) - (later < 0)		    ?:
								      is_start(b) - is_start(a);
}

/* @up is the previous start of the service, and @ended the event that ended that run, if any. */
static void explain_start(json_t *event, json_t *up, json_t *ended)
{
	json_int_t since = ended ? state_number(ended, "time_us") : state_number(event, "lost_us");

	if (!up)
		return;
	json_object_set(event, "from", json_object_get(up, "node"));
	json_object_set_new(event, "why",
			    ended ? json_incref(json_object_get(ended, "why")) :
				    json_sprintf("%s went down, or was cut off",
						 state_text(up, "node")));
	if (since && since <= state_number(event, "time_us"))
		json_object_set_new(event, "down_us",
				    json_integer(state_number(event, "time_us") - since));
}

static json_t *in_order(json_t *by_key)
{
	json_t **events = allocate((json_object_size(by_key) + 1) * sizeof(*events));
	json_t *list = json_array(), *event, *up = NULL, *ended = NULL;
	size_t count = 0, i;
	const char *key;

	json_object_foreach(by_key, key, event)
		events[count++] = event;
	qsort(events, count, sizeof(*events), by_tenure);
	for (i = 0; i < count; i++) {
		event = events[i];
		if (strcmp(state_text(event, "name"), state_text(up, "name")))
			up = NULL;
		if (is_start(event)) {
			explain_start(event, up, ended);
			up = event;
			ended = NULL;
		} else if (state_number(event, "token") == state_number(up, "token")) {
			ended = event;
		}
		json_object_del(event, "lost_us");
		json_object_del(event, "number");
		json_array_append(list, event);
	}
	free(events);
	return list;
}

static void add_event(json_t *table, json_t *event)
{
	const char *from = state_text(event, "from"), *node = state_text(event, "node");
	json_t *down = json_object_get(event, "down_us");

	table_add(table,
		  ARGV(format_time(state_number(event, "time_us")).s, state_text(event, "name"),
		       *from && strcmp(from, node) ? step_reject("moved from %s", from) :
						     state_text(event, "event"),
		       node,
		       down ? format_duration(json_integer_value(down) * NSEC_PER_USEC).s : "",
		       state_text(event, "why")));
}

static int history(int argc, char **argv)
{
	bool json = json_option(argc, argv);
	const char *name = optind < argc ? argv[optind++] : NULL;
	json_t *events, *event, *table = json_array();
	struct log_call *call;
	size_t i;

	no_more_operands(argc, argv);
	if (name)
		check_lease_name(name);
	call = log_get(history_prefix(name), LOG_PREFIX);
	if (!log_wait(call, time_after(LOG_TIMEOUT)))
		die(call->status ?: EX_UNAVAILABLE, "%s", call->error);
	events = in_order(call->results);
	if (json) {
		json_print(events, "\n");
		return 0;
	}
	if (name && !json_array_size(events))
		die(EXIT_NOT_HELD, "%s: no start of such a service is recorded", name);
	table_add(table, ARGV("TIME", "SERVICE", "EVENT", "NODE", "DOWN", "CAUSE"));
	json_array_foreach(events, i, event)
		add_event(table, event);
	table_print(table);
	return 0;
}

const struct command cmd_history = {
	.name = "history",
	.arguments = "[NAME] [--json]",
	.summary = "Show each start, move and failure of the services, with its cause",
	.details = "klease-log keeps the last 64 events of each service on each node.\n",
	.run = history,
};
