// SPDX-License-Identifier: GPL-2.0
/* Asks systemd what belongs to a unit, and whether killing its processes would end it. */
#include <unistd.h>

#include "unit.h"

/* The drop-in makes every unit of a service pull one of these in. */
#define ORDER_UNIT_PREFIX "klease-order@"

/* Returns NULL if the unit has that part already. */
static struct part *add_part(struct unit *unit, const char *name, enum stop_phase phase)
{
	struct part **link = &unit->parts;

	for (; *link; link = &(*link)->next)
		if (!strcmp((*link)->name, name))
			return NULL;
	*link = allocate(sizeof(**link));
	(*link)->unit = unit;
	(*link)->name = compose("%s", name);
	(*link)->phase = phase;
	return *link;
}

/* The services that any of these properties name. */
static json_t *related(const char *name, const char *const *properties)
{
	json_t *all = json_object(), *value;
	const char *key;

	for (; *properties; properties++) {
		json_t *list = systemd_list(name, UNIT_INTERFACE, *properties);

		json_object_foreach(list, key, value)
			if (has_suffix(key, UNIT_SUFFIX) &&
			    strncmp(key, ORDER_UNIT_PREFIX, strlen(ORDER_UNIT_PREFIX)))
				json_object_set(all, key, value);
		json_decref(list);
	}
	return all;
}

/* Does the unit have no ExecStart= other than true(1)? */
static bool starts_nothing(const char *name)
{
	json_t *commands = systemd_commands(name, "ExecStart"), *command;
	bool nothing = commands;
	size_t i;

	json_array_foreach(commands, i, command)
		nothing &= !strcmp(basename(systemd_program(command)), "true");
	json_decref(commands);
	return nothing;
}

static int refuse_wrapper(struct step *step, json_t *pulled)
{
	const char *name;
	json_t *value;

	step_fail(step, 0, "this unit has no processes of its own; name the unit that has them:");
	json_object_foreach(pulled, name, value)
		step_fail(step, 0, "%s %s", step->why, name);
	return EX_CONFIG;
}

static int find_parts(struct step *step, const char *name)
{
	json_t *pulled = related(name, ARGV("Wants", "Requires", "BindsTo"));
	json_t *stopped = related(name, ARGV("ConsistsOf", "BoundBy"));
	json_t *later = related(name, ARGV("Before")), *value;
	const char *other;
	int status = 0;

	if (starts_nothing(name) && json_object_size(pulled) + json_object_size(stopped)) {
		status = refuse_wrapper(step, json_object_size(stopped) ? stopped : pulled);
	} else {
		add_part(unit_of(step), name, STOPS_SECOND);
		json_object_foreach(stopped, other, value)
			if (json_object_get(pulled, other))
				add_part(unit_of(step), other,
					 json_object_get(later, other) ? STOPS_FIRST : STOPS_LAST);
	}
	json_decref(pulled);
	json_decref(stopped);
	json_decref(later);
	return status;
}

static bool is_part(struct unit *unit, const char *name)
{
	struct part *part = unit->parts;

	while (part && strcmp(part->name, name))
		part = part->next;
	return part;
}

static bool lists(const char *unit, const char *property, const char *name)
{
	json_t *list = systemd_list(unit, UNIT_INTERFACE, property);
	bool found = json_object_get(list, name);

	json_decref(list);
	return found;
}

static bool stops_with(const char *member, const char *target)
{
	return lists(member, "PartOf", target) || lists(member, "BindsTo", target);
}

/* A unit that the rest of the system needs must not be held back on the other nodes. */
static int refuse_shared(struct step *step, const char *member, const char *target)
{
	const char *const *property = ARGV("WantedBy", "RequiredBy");
	const char *other;
	json_t *list, *value;
	int status = 0;

	for (; *property && !stops_with(member, target); property++) {
		list = systemd_list(member, UNIT_INTERFACE, *property);
		json_object_foreach(list, other, value)
			if (!is_part(unit_of(step), other) && !lists(target, "Wants", other) &&
			    !lists(target, "Requires", other))
				status = step_fail(
					step, EX_CONFIG,
					"%s also pulls in %s; give that unit PartOf=%s, or take it out of one of them",
					other, member, target);
		json_decref(list);
	}
	return status;
}

static int add_group(struct step *step, const char *name, bool triggered);

/* Other targets are points in the boot, unless they stop with this one. */
static int add_member(struct step *step, const char *member, const char *target, bool triggered)
{
	if (!has_suffix(member, UNIT_SUFFIX) && !is_trigger(member) &&
	    !(has_suffix(member, TARGET_SUFFIX) && stops_with(member, target)))
		return 0;
	return refuse_shared(step, member, target) ?: add_group(step, member, triggered);
}

/* Adds a unit of any type, with what it triggers or, for a target, pulls in. */
static int add_group(struct step *step, const char *name, bool triggered)
{
	bool service = has_suffix(name, UNIT_SUFFIX), trigger = is_trigger(name);
	const char *const *property = trigger ? ARGV("Triggers") :
						ARGV("Wants", "Requires", "BindsTo");
	struct part *part = add_part(unit_of(step), name, service ? STOPS_SECOND : STOPS_FIRST);
	json_t *list, *value;
	const char *other;
	int status = 0;

	if (part)
		part->triggered = triggered;
	if (has_suffix(name, ".socket") && systemd_flag(name, SOCKET_INTERFACE, "Accept") > 0)
		return step_fail(step, EX_CONFIG,
				 "%s has Accept=yes, and klease cannot bind its instances", name);
	for (; part && !service && *property; property++) {
		list = systemd_list(name, UNIT_INTERFACE, *property);
		if (!list)
			status = step_fail(step, EX_UNAVAILABLE, "%s", systemd_error());
		json_object_foreach(list, other, value)
			if (!status)
				status = trigger ? add_group(step, other, true) :
						   add_member(step, other, name, triggered);
		json_decref(list);
	}
	return status;
}

/* After a failure the parts are incomplete, so they are not kept. */
static int find_group(struct step *step, const char *name)
{
	int status = add_group(step, name, false);

	if (status)
		unit_of(step)->parts = NULL;
	return status;
}

/* Prints each command on a line. Returns false if systemd does not answer. */
static bool print_start_commands(FILE *out, const char *name)
{
	const char *const *property = ARGV("ExecStartPre", "ExecStart", "ExecStartPost");
	json_t *commands, *command, *word;
	size_t i, j;

	for (; *property; property++) {
		commands = systemd_commands(name, *property);
		if (!commands)
			return false;
		json_array_foreach(commands, i, command) {
			json_array_foreach(json_object_get(command, "argv"), j, word)
				fprintf(out, "%s ", json_string_value(word));
			fputc('\n', out);
		}
		json_decref(commands);
	}
	return true;
}

/* Only a unit with RemainAfterExit=yes or Type=oneshot can be active without a process. */
static bool note_if_processless(struct unit *unit, const struct part *part)
{
	const char *name = part->name;
	int remains = systemd_flag(name, SERVICE_INTERFACE, "RemainAfterExit");
	char type[32];

	if (remains < 0 || systemd_text(name, SERVICE_INTERFACE, "Type", type, sizeof(type)))
		return false;
	if (!*unit->no_fence && (remains || (!strcmp(type, "oneshot") && !part->triggered)))
		snprintf(unit->no_fence, sizeof(unit->no_fence),
			 "%s has %s, and may leave no process to kill", name,
			 remains ? "RemainAfterExit=yes" : "Type=oneshot");
	return true;
}

static int find_fence(struct step *step)
{
	struct unit *unit = unit_of(step);
	struct part *part;
	bool answered = true;
	size_t size;
	FILE *out;

	free(step->commands);
	out = text_open(&step->commands, &size);
	*unit->no_fence = '\0';
	for_each_part(part, unit)
		if (answered && is_service(part))
			answered = note_if_processless(unit, part) &&
				   print_start_commands(out, part->name);
	fclose(out);
	if (!answered)
		return step_fail(step, EX_OSERR, "%s", systemd_error());
	step->unfenced = *unit->no_fence ? unit->no_fence : NULL;
	step->fence = FENCE_KILL;
	return 0;
}

int unit_inspect(struct step *step)
{
	char text[UNIT_NAME_MAX + 1];

	if (systemd_text(step->subject, UNIT_INTERFACE, "LoadState", text, sizeof(text)))
		return step_fail(step, EX_UNAVAILABLE, "%s", systemd_error());
	if (strcmp(text, "loaded"))
		return step_fail(step, EX_UNAVAILABLE, "systemd cannot load the unit (%s)", text);
	if (access("/sys/fs/cgroup/cgroup.controllers", F_OK))
		return step_fail(step, EX_OSERR, "a unit step needs the unified cgroup hierarchy");
	if (systemd_text(step->subject, UNIT_INTERFACE, "Id", text, sizeof(text)))
		return step_fail(step, EX_UNAVAILABLE, "%s", systemd_error());
	if (has_suffix(text, UNIT_SUFFIX))
		return find_parts(step, text) ?: find_fence(step);
	return find_group(step, text) ?: find_fence(step);
}
