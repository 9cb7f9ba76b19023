// SPDX-License-Identifier: GPL-2.0
#include <stdarg.h>
#include <unistd.h>

#include "cli.h"

#define WATCH_INTERVAL NSEC_PER_SEC
#define CLEAR_SCREEN "\033[H\033[2J"

/* STATE, or STATE (WHY). It lasts until the next step_reject(). */
static const char *describe_node(json_t *node)
{
	const char *why = state_text(node, "why");

	if (state_is(node, SERVICE_WAITING))
		return "ready";
	if (state_is(node, SERVICE_STOPPED) && !has_supervisor(node) && !*why)
		why = "it has no supervisor";
	return step_reject(*why ? "%s (%s)" : "%s", state_text(node, "state"), why);
}

static char *describe_standbys(json_t *service)
{
	const char *why = state_text(service, "cluster_why"), *comma = "";
	json_t *node;
	size_t size, i;
	char *text;
	FILE *out;

	if (*why && !json_object_get(service, "node"))
		return compose("%s", why);
	out = text_open(&text, &size);
	json_array_foreach(json_object_get(service, "nodes"), i, node) {
		if (!strcmp(state_text(node, "node"), state_text(service, "node")))
			continue;
		fprintf(out, "%s%s %s", comma, state_text(node, "node"), describe_node(node));
		comma = ", ";
	}
	fclose(out);
	return text;
}

__printf(2, 3) static void remark(json_t *table, const char *format, ...)
{
	char text[REPORT_MAX] = "  ";
	va_list args;

	va_start(args, format);
	vsnprintf(text + 2, sizeof(text) - 2, format, args);
	va_end(args);
	table_add(table, ARGV(text));
}

static void remark_on_files(json_t *table, json_t *service)
{
	json_t *node, *first = NULL;
	size_t i;

	json_array_foreach(json_object_get(service, "nodes"), i, node) {
		if (!has_supervisor(node))
			continue;
		first = first ?: node;
		if (strcmp(state_text(node, "digest"), state_text(first, "digest")))
			remark(table, "%s and %s use different files", state_text(first, "node"),
			       state_text(node, "node"));
		if (state_flag(node, "edit_pending"))
			remark(table, "the file on %s has been edited; run 'klease reload' there",
			       state_text(node, "node"));
	}
}

static void remark_on_replicas(json_t *table, json_t *service)
{
	json_t *replica, *current, *progress;
	const char *resource, *first, *second;

	json_object_foreach(json_object_get(service, "replicas"), resource, replica) {
		current = json_object_get(replica, "current");
		progress = json_object_get(replica, "resync_percent");
		first = json_string_value(json_array_get(current, 0));
		second = json_string_value(json_array_get(current, 1));
		if (second)
			remark(table, "drbd %s: current on %s and %s", resource, first, second);
		else if (first && progress)
			remark(table, "drbd %s: current on %s only; the resync is at %lld%%",
			       resource, first, json_integer_value(progress));
		else if (first)
			remark(table, "drbd %s: current on %s only", resource, first);
		if (state_flag(replica, "frozen"))
			remark(table, "drbd %s: writes are frozen until klease-log has the record",
			       resource);
	}
}

static void add_service(json_t *table, json_t *service)
{
	const char *node = state_text(service, "node"), *why = state_text(service, "cluster_why");
	char *standbys = describe_standbys(service);

	table_add(table,
		  ARGV(state_text(service, "name"), state_text(service, "cluster_state"), node,
		       *node ? format_time(state_number(service, "since_us")).s : "", standbys));
	if (*node && *why)
		remark(table, "%s", why);
	remark_on_replicas(table, service);
	remark_on_files(table, service);
	free(standbys);
}

static void print_node(json_t *node)
{
	json_t *table = json_array(), *step;
	size_t i;

	putchar('\n');
	table_add(table,
		  ARGV(step_reject("%s: %s", state_text(node, "node"), describe_node(node))));
	json_array_foreach(json_object_get(node, "steps"), i, step)
		remark(table, "%-9s%s %s  [fence: %s]", state_text(step, "state"),
		       state_text(step, "kind"), state_text(step, "subject"),
		       state_text(step, "fence"));
	if (json_object_get(node, "last_failure"))
		remark(table, "last failure, %s: %s",
		       format_time(state_number(node, "last_failure_us")).s,
		       state_text(node, "last_failure"));
	table_print(table);
}

static void print_view(const struct view *view, bool in_detail)
{
	json_t *table = json_array(), *service, *node;
	size_t i;

	if (json_array_size(view->services))
		table_add(table, ARGV("SERVICE", "STATE", "NODE", "SINCE", "STANDBYS"));
	json_array_foreach(view->services, i, service)
		add_service(table, service);
	table_print(table);
	if (in_detail)
		json_array_foreach(json_object_get(json_array_get(view->services, 0), "nodes"), i,
				   node)
			print_node(node);
	if (*view->problem && json_array_size(view->services))
		printf("\nThe other nodes were not asked: %s.\n", view->problem);
}

static void show(const struct view *view, bool json, bool in_detail)
{
	if (json)
		json_print(json_incref(view->services), "\n");
	else
		print_view(view, in_detail);
}

/* The times come from the age of a hint, and so differ a little at each look. */
static json_t *without_times(json_t *services)
{
	json_t *copy = json_deep_copy(services), *service;
	size_t i;

	json_array_foreach(copy, i, service)
		json_object_del(service, "since_us");
	return copy;
}

static int watch_services(const char *name, bool json)
{
	json_t *shown = NULL, *now;
	struct klease_conn *conn;
	struct view view;
	uint64_t next;

	while (!fflush(stdout)) {
		for (next = time_after(shown ? WATCH_INTERVAL : 0); monotonic() < next;)
			loop_once(next);
		conn = klease_connect();
		view_take(&view, conn, name);
		klease_disconnect(conn);
		now = without_times(view.services);
		if (!json_equal(now, shown)) {
			if (!json)
				fputs(isatty(STDOUT_FILENO) ? CLEAR_SCREEN :
				      shown		    ? "\n" :
							      "",
				      stdout);
			show(&view, json, name);
		}
		json_decref(shown);
		json_decref(view.services);
		shown = now;
	}
	return EX_OSERR;
}

static int services(int argc, char **argv)
{
	static const struct option options[] = { WITHOUT_VALUE("json", 'j'),
						 WITHOUT_VALUE("watch", 'W'),
						 {} };
	bool json = false, watch = false;
	const char *name;
	struct view view;
	int c;

	while ((c = next_option(argc, argv, "", options)) != -1)
		*(c == 'j' ? &json : &watch) = true;
	name = optind < argc ? argv[optind++] : NULL;
	no_more_operands(argc, argv);
	if (name)
		check_lease_name(name);

	if (watch)
		return watch_services(name, json);
	if (name)
		view_of_service(&view, klease_connect(), name);
	else
		view_take(&view, klease_connect(), NULL);
	show(&view, json, name);
	return 0;
}

const struct command cmd_services = {
	.name = "services",
	.arguments = "[NAME] [--json] [--watch]",
	.summary = "Show where each service runs, and which nodes could take it over",
	.details = "  NAME     also show its steps and its last failure on each node\n"
		   "  --watch  show it again whenever it changes\n"
		   "\nThe other nodes are asked through klease-log. One that does not answer is\n"
		   "shown as unknown, or as down.\n",
	.run = services,
};
