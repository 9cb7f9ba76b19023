// SPDX-License-Identifier: GPL-2.0
/*
 * unit = NAME
 *
 * Each start of the unit waits for its admission, and before that is given, the kernel is
 * told to bind whatever runs a program in the unit's cgroup. Until the unit is active, that
 * rule outlasts the tenure and kills what comes too late. From then on it ends with the
 * tenure's processes, so that ExecStop= and ExecStopPost= can clean up.
 */
#include <unistd.h>

#include "common/socket.h"
#include "service.h"
#include "systemd.h"

#define NAME_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789:_.@\\-"
#define UNIT_NAME_MAX 255

enum binding {
	UNBOUND,
	ADMITTED,
	BOUND,
};

/* The unit itself, and then those that it pulls in and that stop with it. */
struct member {
	struct unit *unit;
	struct member *next;
	char *name;
	char cgroup[KLEASE_CGROUP_MAX + 1];
	sd_event_source *listener;
	enum binding binding;
	struct unit_status status;
};

struct unit {
	struct step step;
	struct member *members;
	bool may_restart; /* as Restart= has it, and that is no failure */
	unsigned int seen; /* systemd_changes() as of the statuses */
	bool known;
	char problem[WHY_MAX];
};

#define for_each_member(member, unit) for (member = (unit)->members; member; member = member->next)

static struct unit *unit_of(struct step *step)
{
	return (struct unit *)step;
}

static bool has_suffix(const char *name, const char *suffix)
{
	size_t len = strlen(name);

	return len >= strlen(suffix) && !strcmp(name + len - strlen(suffix), suffix);
}

/* NULL if that is not the name of a service. */
struct step *unit_add(struct service *service, const char *name, bool may_restart)
{
	char *whole = compose("%s%s", name, has_suffix(name, UNIT_SUFFIX) ? "" : UNIT_SUFFIX);
	struct unit *unit = NULL;

	if (strcmp(whole, UNIT_SUFFIX) && strlen(whole) <= UNIT_NAME_MAX &&
	    !whole[strspn(whole, NAME_CHARS)]) {
		unit = step_add(service, &unit_kind, sizeof(*unit), whole);
		unit->may_restart = may_restart;
	}
	free(whole);
	return (struct step *)unit;
}

static const char *unit_parse(struct service *service, char *text)
{
	static const char *const others[] = { ".target", ".socket", ".mount", ".timer", ".path" };
	size_t i;

	for (i = 0; i < ARRAY_SIZE(others); i++)
		if (has_suffix(text, others[i]))
			return step_reject("%s has no processes to bind; name each service", text);
	if (!unit_add(service, text, false))
		return step_reject("'%s' is not the name of a systemd service", text);
	return NULL;
}

static bool is(const struct member *member, const char *state)
{
	return !strcmp(member->status.state, state);
}

static bool is_down(const struct member *member)
{
	return !member->status.has_job && (is(member, "inactive") || is(member, "failed"));
}

static bool is_up(const struct member *member)
{
	return is(member, "active") || is(member, "reloading") || is(member, "refreshing");
}

static void unbind(struct member *member)
{
	struct klease *handle = klease_open();

	if (handle)
		klease_bind_cgroup(handle, member->name, NULL, 0);
	klease_close(handle);
	member->binding = UNBOUND;
}

/* A main process counts as started when it has been forked, so it may be yet to run a program. */
static void settle(struct member *member)
{
	struct klease *lease = member->unit->step.service->lease;
	pid_t pid = systemd_main_process(member->name);
	int err = pid > 0 ? klease_bind_process(lease, pid) : pid;

	if ((!err || err == -ESRCH) && !klease_bind_cgroup(lease, member->name, member->cgroup, 0))
		member->binding = BOUND;
}

/* False while systemd does not answer. */
static bool refresh(struct unit *unit)
{
	struct member *member;

	if (unit->seen == systemd_changes())
		return unit->known;
	unit->seen = systemd_changes();
	unit->known = true;
	for_each_member(member, unit) {
		if (systemd_status(member->name, &member->status))
			unit->known = false;
		else if (member->binding == ADMITTED && is_up(member) &&
			 unit->step.state != STEP_STOPPING)
			settle(member);
	}
	return unit->known;
}

static bool may_start(struct member *member)
{
	struct unit *unit = member->unit;
	struct step *step = &unit->step;

	if (step->state == STEP_STARTING)
		return true;
	if (step->state != STEP_RUNNING || step->service->state == SERVICE_STOPPING)
		return false;
	if (unit->may_restart || step->service->paused || member != unit->members)
		return true;
	snprintf(unit->problem, sizeof(unit->problem), "it has stopped, and was to start again");
	return false;
}

static int admit(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct member *member = data;
	struct service *service = member->unit->step.service;
	int asker = socket_accept(fd);
	bool admitted;

	if (asker < 0)
		return 0;
	admitted = may_start(member) && !service_must_end(service) &&
		   !systemd_text(member->name, SERVICE_INTERFACE, "ControlGroup", member->cgroup,
				 sizeof(member->cgroup));
	if (admitted && klease_bind_cgroup(service->lease, member->name, member->cgroup,
					   KLEASE_CGROUP_STARTING)) {
		say("%s: %s: %s", service->name, member->name, klease_error());
		admitted = false;
	}
	if (admitted)
		member->binding = ADMITTED;
	admission_answer(asker, admitted);
	return 0;
}

static void add_member(struct unit *unit, const char *name)
{
	struct member **link = &unit->members;

	for (; *link; link = &(*link)->next)
		if (!strcmp((*link)->name, name))
			return;
	*link = allocate(sizeof(**link));
	(*link)->unit = unit;
	(*link)->name = compose("%s", name);
}

/* The services that any of these properties name. */
static json_t *related(const char *name, const char *const *properties)
{
	json_t *all = json_object(), *value;
	const char *key;

	for (; *properties; properties++) {
		json_t *list = systemd_list(name, *properties);

		json_object_foreach(list, key, value)
			if (has_suffix(key, UNIT_SUFFIX))
				json_object_set(all, key, value);
		json_decref(list);
	}
	return all;
}

static int refuse_wrapper(struct step *step, json_t *pulled)
{
	const char *name;
	json_t *value;

	step_fail(step, 0, "it has no processes of its own; name the unit that has them:");
	json_object_foreach(pulled, name, value)
		step_fail(step, 0, "%s %s", step->why, name);
	return EX_CONFIG;
}

static int find_members(struct step *step, const char *name)
{
	static const char *const pulls[] = { "Wants", "Requires", "BindsTo", NULL };
	static const char *const stops[] = { "ConsistsOf", "BoundBy", NULL };
	json_t *pulled = related(name, pulls), *stopped = related(name, stops), *value;
	const char *other;
	int status = 0;

	/* One that runs nothing and pulls nothing in is just a flag, and harms no one. */
	if (systemd_starts_nothing(name) && json_object_size(pulled) + json_object_size(stopped)) {
		status = refuse_wrapper(step, json_object_size(stopped) ? stopped : pulled);
	} else {
		add_member(unit_of(step), name);
		json_object_foreach(stopped, other, value)
			if (json_object_get(pulled, other))
				add_member(unit_of(step), other);
	}
	json_decref(pulled);
	json_decref(stopped);
	return status;
}

/* Can it be bound at all? */
int unit_inspect(struct step *step)
{
	char text[UNIT_NAME_MAX + 1];

	if (systemd_text(step->subject, UNIT_INTERFACE, "LoadState", text, sizeof(text)))
		return step_fail(step, EX_CONFIG, "%s", systemd_error());
	if (strcmp(text, "loaded"))
		return step_fail(step, EX_CONFIG, "systemd cannot load it (%s)", text);
	if (access("/sys/fs/cgroup/cgroup.controllers", F_OK))
		return step_fail(step, EX_OSERR, "this needs the unified cgroup hierarchy");
	if (systemd_text(step->subject, UNIT_INTERFACE, "Id", text, sizeof(text)))
		return step_fail(step, EX_CONFIG, "%s", systemd_error());
	return find_members(step, text);
}

static int take_charge(struct step *step, struct member *member)
{
	int fd = member->listener ? 0 : admission_listen(member->name), err;

	if (fd == -EADDRINUSE)
		return step_fail(step, EX_CONFIG, "%s has another supervisor", member->name);
	if (fd < 0)
		return step_fail(step, exit_status(fd), "cannot listen: %s", strerror(-fd));
	if (!member->listener)
		member->listener = loop_add_input(fd, admit, member);

	err = systemd_follow(member->name);
	if (!err)
		err = admission_require(member->name);
	if (err)
		return step_fail(step, EX_OSERR, "cannot control its start: %s", strerror(-err));
	return 0;
}

static int unit_start(struct step *step)
{
	struct unit *unit = unit_of(step);
	struct member *member, *own = unit->members;
	uint64_t began = monotonic();
	char result[64];
	int status = 0;

	*unit->problem = '\0';
	/* That also resets the count towards its StartLimitBurst=. */
	for_each_member(member, unit)
		systemd_call("ResetFailedUnit", "s", member->name);
	if (systemd_call("StartUnit", "ss", own->name, "replace"))
		return step_fail(step, EX_OSERR, "%s", systemd_error());
	while (!status && (!refresh(unit) || own->status.has_job))
		status = step_wait(step, step->service->start_timeout, began, false);
	if (status)
		return status;

	if (is_up(own) && own->binding == UNBOUND)
		return step_fail(step, EX_CONFIG, "it started unasked; does it reset %s?",
				 "ExecCondition=");
	if (is_up(own) || (unit->may_restart && !is_down(own)))
		return 0;
	systemd_text(own->name, SERVICE_INTERFACE, "Result", result, sizeof(result));
	return step_fail(step, EX_OSERR, "it did not become active (%s); see 'systemctl status'",
			 result);
}

static const char *unit_watch(struct step *step)
{
	struct unit *unit = unit_of(step);
	struct member *member;

	if (*unit->problem)
		return unit->problem;
	if (!refresh(unit))
		return NULL;
	for_each_member(member, unit) {
		if (member != unit->members ? !is(member, "failed") :
		    unit->may_restart	    ? !is_down(member) :
					      is_up(member))
			continue;
		/* At a shutdown, systemd stops it before its supervisor. */
		if (systemd_is_shutting_down()) {
			step->service->quitting = true;
			return NULL;
		}
		return member == unit->members ? "it is no longer active" :
						 step_reject("%s has failed", member->name);
	}
	return NULL;
}

static bool all_down(struct unit *unit)
{
	struct member *member;

	if (!refresh(unit))
		return false;
	for_each_member(member, unit)
		if (!is_down(member))
			return false;
	return true;
}

static int await_down(struct step *step, uint64_t limit)
{
	uint64_t began = monotonic();
	int status = 0;

	while (!status && !all_down(unit_of(step)))
		status = step_wait(step, limit, began, false);
	return status;
}

/* Each kill ends one stage of the stop, and the next may hang too. */
static void kill_members(struct step *step)
{
	struct member *member;
	char why[WHY_MAX];
	int stages = 3;

	memcpy(why, step->why, sizeof(why));
	do {
		for_each_member(member, unit_of(step))
			systemd_call("KillUnit", "ssi", member->name, "all", SIGKILL);
	} while (await_down(step, SHORT_GRACE) && --stages);
	step_fail(step, 0, "%s, and was killed", why);
}

static int unit_stop(struct step *step)
{
	struct unit *unit = unit_of(step);
	struct member *member;
	int status;

	for_each_member(member, unit)
		if (member->binding == BOUND)
			unbind(member);
	for_each_member(member, unit)
		if (systemd_call("StopUnit", "ss", member->name, "replace"))
			return step_fail(step, EX_OSERR, "%s", systemd_error());
	status = await_down(step, step->service->stop_timeout);
	if (status)
		kill_members(step);
	return status;
}

/* The rule of a start that was cut short goes only when nothing more can come of that start. */
static int unit_clear(struct step *step)
{
	struct unit *unit = unit_of(step);
	struct member *member;
	int status = unit_inspect(step);

	for_each_member(member, unit)
		if (!status)
			status = take_charge(step, member);
	if (status)
		return status;
	if (!all_down(unit)) {
		status = unit_stop(step);
		if (!all_down(unit))
			return status;
	}
	for_each_member(member, unit)
		unbind(member);
	return 0;
}

static void unit_finish(struct step *step)
{
	struct member *member;

	for_each_member(member, unit_of(step))
		if (member->listener)
			admission_waive(member->name);
}

const struct step_kind unit_kind = {
	.name = "unit",
	.has_processes = true,
	.parse = unit_parse,
	.start = unit_start,
	.watch = unit_watch,
	.stop = unit_stop,
	.clear = unit_clear,
	.finish = unit_finish,
};
