// SPDX-License-Identifier: GPL-2.0
#include <unistd.h>

#include "common/file.h"
#include "service.h"

/* A failure this old no longer shows that the service fails on this node. */
#define FAILING_FOR (300 * NSEC_PER_SEC)

static const char *const state_names[] = {
	[SERVICE_STOPPED] = "stopped",	 [SERVICE_STANDBY] = "standby",
	[SERVICE_UNFIT] = "unfit",	 [SERVICE_RESTING] = "resting",
	[SERVICE_WAITING] = "waiting",	 [SERVICE_STARTING] = "starting",
	[SERVICE_RUNNING] = "running",	 [SERVICE_PAUSED] = "paused",
	[SERVICE_STOPPING] = "stopping",
};

static const char *const step_state_names[] = {
	[STEP_STOPPED] = "stopped",
	[STEP_STARTING] = "starting",
	[STEP_RUNNING] = "running",
	[STEP_STOPPING] = "stopping",
};

const char *state_name(enum service_state state)
{
	return state_names[state];
}

/* When this process started, in clock ticks since the boot: field 22 of its stat file. */
static json_int_t own_start(void)
{
	static json_int_t ticks;
	char *text, *field;
	size_t len;
	int i;

	if (ticks || kl_read_file("/proc/self/stat", 4096, &text, &len))
		return ticks;
	for (i = 2, field = strrchr(text, ')'); field && i < 22; i++)
		field = strchr(field + 1, ' ');
	ticks = field ? strtoll(field, NULL, 10) : 0;
	free(text);
	return ticks;
}

/* Names and the output of programs need not be UTF-8. */
json_t *json_text(const char *text)
{
	json_t *json = json_string(text);
	char *copy, *c;

	if (json)
		return json;
	copy = compose("%s", text);
	for (c = copy; *c; c++)
		if (*c & 0x80)
			*c = '?';
	json = json_string(copy);
	free(copy);
	return json;
}

json_t *state_of_steps(const struct service *service, bool for_root)
{
	json_t *steps = json_array(), *json;
	const struct step *step;

	for_each_step(step, service) {
		json = json_pack("{s:s, s:o, s:s, s:s}", "kind", step->kind->name, "subject",
				 json_text(step_subject(step, for_root)), "state",
				 step_state_names[step->state], "fence", step_fence(step));
		if (step->kind->describe)
			step->kind->describe(step, json);
		json_array_append_new(steps, json);
	}
	return steps;
}

static json_t *json_note(const struct note *note, bool for_root)
{
	return *note->for_root ? json_text(for_root ? note->for_root : note->for_all) : NULL;
}

/* A flag is left out unless it is set. */
static json_t *json_flag(bool set)
{
	return set ? json_true() : NULL;
}

static json_t *state_of_file(const struct service *service, bool for_root)
{
	bool relative = *service->path != '/';

	return json_pack("{s:o, s:o, s:o*, s:o*}", "file",
			 json_sprintf("%s%s%s", relative ? service->cwd : "", relative ? "/" : "",
				      service->path),
			 "digest", json_sprintf("%016" PRIx64, service->digest[for_root]),
			 "reloading", json_flag(service->reload_digest), "reload_problem",
			 for_root && service->reload_problem ? json_text(service->reload_problem) :
							       NULL);
}

json_t *state_to_json(const struct service *service, bool for_root)
{
	bool active = service->state >= SERVICE_STARTING;
	bool recent = kl_clock(CLOCK_REALTIME) < service->failed_at + FAILING_FOR;
	json_t *state = json_pack(
		"{s:o*, s:o, s:s, s:I, s:o*, s:o*, s:I, s:o*, s:o*, s:o*, s:o*, s:o*, s:o, s:i, s:I}",
		"value", service->value ? json_text(service->value) : NULL, "name",
		json_text(service->name), "state", state_names[service->state], "changed_us",
		(json_int_t)(service->changed_at / NSEC_PER_USEC), "why",
		json_note(&service->reason, for_root), "token",
		active ? json_integer(service->token) : NULL, "failures",
		(json_int_t)service->failure_count, "last_failure",
		json_note(&service->failure, for_root), "last_failure_us",
		service->failure_count ? json_integer(service->failed_at / NSEC_PER_USEC) : NULL,
		"failing", json_flag(service->failing && recent), "stop_in_force",
		json_flag(service->stopped), "leftovers", json_flag(service->uncleared), "steps",
		state_of_steps(service, for_root), "pid", getpid(), "pid_start", own_start());

	if (service->path)
		json_object_update_new(state, state_of_file(service, for_root));
	return state;
}

/* Never NULL. */
const char *state_text(json_t *state, const char *key)
{
	return json_string_value(json_object_get(state, key)) ?: "";
}

json_int_t state_number(json_t *state, const char *key)
{
	return json_integer_value(json_object_get(state, key));
}

bool state_flag(json_t *state, const char *key)
{
	return json_is_true(json_object_get(state, key));
}

/* Is this the answer of a supervisor, and not what was presumed for want of one? */
bool has_supervisor(json_t *state)
{
	return json_object_get(state, "pid");
}

bool state_is_named(json_t *state, const char *name)
{
	return !strcmp(state_text(state, "state"), name);
}

bool state_is(json_t *state, enum service_state wanted)
{
	return state_is_named(state, state_names[wanted]);
}
