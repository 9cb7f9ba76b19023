// SPDX-License-Identifier: GPL-2.0
/* The services of this node: what their supervisors say, and what their files and leases show. */
#include <unistd.h>

#include "cli.h"

struct survey {
	json_t *supervisors, *resources;
	const char *only; /* the name of one service, or NULL */
	json_t *all; /* what is to be shown, by name */
};

static void set_step_states(json_t *state, const char *name)
{
	json_t *step;
	size_t i;

	json_array_foreach(json_object_get(state, "steps"), i, step)
		json_object_set_new(step, "state", json_string(name));
}

/* Where no supervisor answers, the file shows which steps there are. */
static void add_file(const char *name, const char *path, void *data)
{
	struct survey *survey = data;
	json_t *state = json_incref(json_object_get(survey->supervisors, name));
	struct service service;
	const char *refusal;

	if (survey->only && strcmp(name, survey->only))
		return;
	if (!state)
		state = json_pack("{s:o, s:s}", "name", json_text(name), "state", "stopped");
	json_object_set_new_nocheck(survey->all, name, state);
	if (json_object_get(state, "steps") || access(path, R_OK))
		return;

	service_init(&service, name);
	refusal = service_read(&service, path) ?
			  service_refusal(&service, survey->resources, true) :
			  "its file has a mistake; see 'klease config'";
	json_object_set_new(state, "steps", state_of_steps(&service, !geteuid()));
	if (!state_is(state, SERVICE_STOPPED))
		set_step_states(state, STATE_UNKNOWN);
	else if (refusal)
		json_object_set_new(state, "why", json_text(refusal));
}

static int add_files(const struct klease_msg *node, void *survey)
{
	const char *config = node ? klease_msg_string(node, KLEASE_A_CONFIG_FILE) : NULL;
	char *dir = services_beside(config ?: KLEASE_CONFIG_FILE);

	((struct survey *)survey)->resources = folder_resources(dir);
	each_service_file(dir, add_file, survey);
	free(dir);
	return 0;
}

static int note_lost_socket(const struct klease_msg *msg, void *service)
{
	size_t len;
	const void *value = klease_msg_bytes(msg, KLEASE_A_VALUE, &len);

	if (!stop_time_in_value(value, len, NULL))
		return 0;
	json_object_update_new(
		service, json_pack("{s:s, s:s}", "state", STATE_UNKNOWN, "why",
				   "its lease is held here, but the supervisor's socket is gone"));
	set_step_states(service, STATE_UNKNOWN);
	return 0;
}

/* Has the file of a supervisor changed since the supervisor read it? */
bool file_is_edited(json_t *state)
{
	const char *path = state_text(state, "file");
	struct service service;

	if (!*path || (access(path, R_OK) && errno == EACCES))
		return false;
	service_init(&service, state_text(state, "name"));
	if (!service_read(&service, path))
		return true;
	service_digest(&service);
	return service.digest[!geteuid()] != strtoull(state_text(state, "digest"), NULL, 16);
}

/* The states by name, of the service @only or of all. @conn may be NULL. */
json_t *survey_services(struct klease_conn *conn, const char *only)
{
	struct survey survey = { .only = only, .all = json_object() };
	const char *name;
	json_t *state;

	/* A copy, because questions to systemd run the event loop, which updates the original. */
	survey.supervisors = json_deep_copy(supervisors_ask(only, REQUEST_STATE));
	if (!conn || klease_get_node(conn, add_files, &survey))
		add_files(NULL, &survey);
	json_object_foreach(survey.supervisors, name, state)
		if (has_supervisor(state) || !state_is(state, SERVICE_STOPPED))
			json_object_set_nocheck(survey.all, name, state);
	json_object_foreach(survey.all, name, state) {
		if (conn && !has_supervisor(state) && state_is(state, SERVICE_STOPPED))
			klease_get_leases(conn, name, note_lost_socket, state);
		if (file_is_edited(state))
			json_object_set_new(state, "edit_pending", json_true());
	}
	return survey.all;
}
