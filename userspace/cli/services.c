// SPDX-License-Identifier: GPL-2.0
/* Where a service runs comes from the module, and the rest from its supervisor here. */
#include <dirent.h>
#include <time.h>
#include <unistd.h>

#include "cli.h"

#define SUFFIX ".conf"

/* @fn gets the name and the path of each service file, in order. */
void each_service_file(const char *dir, void (*fn)(const char *name, const char *path, void *data),
		       void *data)
{
	struct dirent **entries = NULL;
	int count = scandir(dir, &entries, NULL, alphasort), i;

	for (i = 0; i < count; i++) {
		char *name = entries[i]->d_name, *suffix = strrchr(name, '.');
		char *path = compose("%s/%s", dir, name);

		if (*name != '.' && suffix && !strcmp(suffix, SUFFIX)) {
			*suffix = '\0';
			fn(name, path, data);
		}
		free(path);
		free(entries[i]);
	}
	free(entries);
}

static void add_file(const char *name, const char *path, void *all)
{
	json_object_set_new(all, name, json_pack("{s:s, s:s}", "name", name, "state", "stopped"));
}

static int add_files(const struct klease_msg *node, void *all)
{
	const char *config = node ? klease_msg_string(node, KLEASE_A_CONFIG_FILE) : NULL;
	char *dir = services_beside(config ?: KLEASE_CONFIG_FILE);

	each_service_file(dir, add_file, all);
	free(dir);
	return 0;
}

static void add_state(json_t *state, void *all)
{
	const char *name = state_text(state, "name");

	if (json_object_get(all, name) || !state_is(state, SERVICE_STOPPED))
		json_object_set(all, name, state);
}

static int add_owner(const struct klease_msg *msg, void *service)
{
	const char *node = klease_msg_string(msg, KLEASE_A_HINT_NODE);
	uint64_t since = kl_clock(CLOCK_REALTIME) - klease_msg_uint(msg, KLEASE_A_HINT_AGE);

	if (node)
		json_object_update_new(service, json_pack("{s:s, s:I}", "node", node, "since_us",
							  (json_int_t)(since / 1000)));
	return 0;
}

struct text format_time(json_t *microseconds)
{
	time_t seconds = json_integer_value(microseconds) / 1000000;
	struct text text;

	strftime(text.s, sizeof(text.s), "%F %T", localtime(&seconds));
	return text;
}

static void print_text(const char *before, json_t *object, const char *key)
{
	const char *text = state_text(object, key);

	if (!*text)
		return;
	fputs(before, stdout);
	print_inert(stdout, text, strlen(text));
}

/* NAME: STATE[: WHY] */
void print_service_state(json_t *state)
{
	print_text("", state, "name");
	print_text(": ", state, "state");
	print_text(": ", state, "why");
	putchar('\n');
}

static void print_service(json_t *service)
{
	json_t *step;
	size_t i;

	print_text("", service, "name");
	print_text(": on ", service, "node");
	if (json_object_get(service, "node"))
		printf(" since %s", format_time(json_object_get(service, "since_us")).s);
	else
		fputs(": not known to run anywhere", stdout);
	print_text("\n  here: ", service, "state");
	print_text(": ", service, "why");
	json_array_foreach(json_object_get(service, "steps"), i, step) {
		printf("\n    %-9s", state_text(step, "state"));
		print_text("", step, "kind");
		print_text(" ", step, "subject");
	}
	if (json_object_get(service, "last_failure"))
		printf("\n  last failure here, %s",
		       format_time(json_object_get(service, "last_failure_us")).s);
	print_text(": ", service, "last_failure");
	putchar('\n');
}

static int services(int argc, char **argv)
{
	json_t *all = json_object(), *service;
	bool json = json_option(argc, argv);
	struct klease_conn *conn;
	const char *name;
	size_t count = 0;

	no_more_operands(argc, argv);
	conn = klease_connect();
	if (!conn || klease_get_node(conn, add_files, all))
		add_files(NULL, all);
	state_each(add_state, all);

	json_object_foreach(all, name, service) {
		if (conn)
			klease_get_leases(conn, name, add_owner, service);
		if (json) {
			fputs(count++ ? ",\n" : "[", stdout);
			json_print(json_incref(service), "");
		} else {
			print_service(service);
		}
	}
	if (json)
		puts(count ? "]" : "[]");
	return 0;
}

const struct command cmd_services = {
	.name = "services",
	.arguments = "[--json]",
	.summary = "Show where each service runs, and how it fares on this node",
	.details = "What it shows of other nodes is a hint, and may be out of date.\n",
	.run = services,
};
