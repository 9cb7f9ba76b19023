// SPDX-License-Identifier: GPL-2.0
/* The part of 'klease reload' that applies edited service files on this node. */
#include <unistd.h>

#include "cli.h"

/* Ends the program if the file is wrong. */
static json_t *check_file(json_t *state, const struct klease_config *cluster)
{
	struct service service;
	const char *refusal;

	service_init(&service, state_text(state, "name"));
	service_load(&service, state_text(state, "file"), cluster);
	service_digest(&service);
	refusal = service_refusal(&service, folder_resources_beside(&service), true);
	if (refusal)
		die(EX_CONFIG, "%s", refusal);
	return json_sprintf(REQUEST_RELOAD "%016" PRIx64, service.digest[true]);
}

/* Returns a request for each supervisor with an edited file, by name. @cluster may be NULL. */
json_t *edits_check(const char *only, const struct klease_config *cluster)
{
	json_t *states = json_deep_copy(supervisors_ask(only, REQUEST_STATE)), *state;
	json_t *requests = json_object();
	const char *name;

	if (geteuid())
		die(EX_NOPERM, "only root can reload");
	json_object_foreach(states, name, state) {
		if (only && !*state_text(state, "file"))
			die(EXIT_NOT_HELD, "%s: no supervisor with a file answers on this node",
			    name);
		if (state_is_named(state, STATE_UNKNOWN))
			say("%s: not reloaded, because its supervisor does not answer", name);
		if (file_is_edited(state))
			json_object_set_new(requests, name, check_file(state, cluster));
	}
	return requests;
}

static int apply(const char *name, const char *request)
{
	json_t *states = supervisors_ask(name, request), *state = json_object_get(states, name);
	const char *problem;

	while (state_flag(state, "reloading")) {
		loop_once(NEVER);
		state = json_object_get(states, name);
	}
	if (!strcmp(state_text(state, "digest"), request + strlen(REQUEST_RELOAD)) &&
	    !json_object_get(state, "reload_problem"))
		return 0;
	problem = has_supervisor(state) ? state_text(state, "reload_problem") :
					  "its supervisor does not answer";
	say("%s: %s", name, *problem ? problem : "another reload was in progress; try again");
	return EX_CONFIG;
}

/* A supervisor that is starting or stopping its service finishes that first. */
int edits_apply(json_t *requests)
{
	const char *name;
	json_t *request;
	int status = 0;

	json_object_foreach(requests, name, request)
		status = apply(name, json_string_value(request)) ?: status;
	return status;
}
