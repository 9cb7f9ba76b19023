// SPDX-License-Identifier: GPL-2.0
/*
 * unit = NAME [restart=yes|no]
 *
 * Each start of the unit waits for admission. Before admitting the unit, the supervisor gives the
 * kernel a rule: bind every process that runs a program in the unit's cgroup. Until the unit is
 * active, the rule outlasts the tenure and kills any process that starts too late. From then on,
 * the rule ends with the tenure's processes, so that ExecStop= and ExecStopPost= can clean up.
 */
#include <unistd.h>

#include "service/unit.h"

#define NAME_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789:_.@\\-"

/* Returns NULL if @name is not the name of a systemd unit. */
struct step *unit_add(struct service *service, const char *name, bool may_restart)
{
	bool typed = has_suffix(name, UNIT_SUFFIX) || has_suffix(name, TARGET_SUFFIX) ||
		     is_trigger(name);
	char *whole = compose("%s%s", name, typed ? "" : UNIT_SUFFIX);
	struct unit *unit = NULL;

	if (strrchr(whole, '.') != whole && strlen(whole) <= UNIT_NAME_MAX &&
	    !whole[strspn(whole, NAME_CHARS)]) {
		unit = step_add(service, &unit_kind, sizeof(*unit), whole);
		unit->may_restart = may_restart;
	}
	free(whole);
	return (struct step *)unit;
}

static const char *unit_parse(struct service *service, char *text)
{
	const char *name = kl_ini_next_word(&text) ?: "", *option = kl_ini_next_word(&text);

	if (strchr(name, ',') || (option && !strchr(option, '=')))
		return "name one systemd service or other unit; use one 'unit =' line for each";
	if (kl_ini_next_word(&text) ||
	    (option && !is_one_of(option, ARGV("restart=yes", "restart=no"))))
		return "a unit takes one option, restart=yes or restart=no";
	if (has_suffix(name, ".mount"))
		return step_reject("%s has no processes to bind; use a 'mount' step", name);
	if (!unit_add(service, name, option && !strcasecmp(option, "restart=yes")))
		return step_reject("'%s' is not the name of a systemd unit", name);
	return NULL;
}

static char *unit_resource(struct step *step)
{
	return compose("unit:%s", step->subject);
}

static bool is(const struct part *part, const char *state)
{
	return !strcmp(part->status.state, state);
}

static bool is_down(const struct part *part)
{
	return !part->status.has_job && (is(part, "inactive") || is(part, "failed"));
}

static bool is_up(const struct part *part)
{
	return is(part, "active") || is(part, "reloading") || is(part, "refreshing");
}

static void unbind(struct part *part)
{
	struct klease *handle = klease_open();

	if (handle)
		klease_bind_cgroup(handle, part->name, NULL, 0);
	klease_close(handle);
	part->binding = UNBOUND;
}

/* systemd counts a main process as started once it is forked, which may be before its exec. */
static void settle(struct part *part)
{
	struct klease *lease = part->unit->step.service->lease;
	pid_t pid = systemd_main_process(part->name);
	int err = pid > 0 ? klease_bind_process(lease, pid) : pid;

	if ((!err || err == -ESRCH) && !klease_bind_cgroup(lease, part->name, part->cgroup, 0))
		part->binding = BOUND;
}

/* False while systemd does not answer. */
static bool refresh(struct unit *unit)
{
	struct part *part;

	if (unit->seen == systemd_changes())
		return unit->known;
	unit->seen = systemd_changes();
	unit->known = true;
	for_each_part(part, unit) {
		if (systemd_status(part->name, &part->status))
			unit->known = false;
		else if (part->binding == ADMITTED && is_up(part) &&
			 unit->step.state != STEP_STOPPING)
			settle(part);
	}
	return unit->known;
}

static bool may_start(struct part *part)
{
	struct unit *unit = part->unit;
	struct step *step = &unit->step;

	if (step->state == STEP_STARTING)
		return true;
	if (step->state != STEP_RUNNING || step->service->state == SERVICE_STOPPING)
		return false;
	if (unit->may_restart || step->service->paused || part != unit->parts)
		return true;
	snprintf(unit->problem, sizeof(unit->problem),
		 "the unit stopped, and systemd tried to restart it");
	return false;
}

static enum admission unit_admit(struct step *step, const char *name)
{
	struct part *part = unit_of(step)->parts;
	struct service *service = step->service;

	while (part && strcmp(part->name, name))
		part = part->next;
	if (!part || !may_start(part) || service_must_end(service) ||
	    systemd_text(name, SERVICE_INTERFACE, "ControlGroup", part->cgroup,
			 sizeof(part->cgroup)))
		return ADMISSION_REFUSED;
	if (klease_bind_cgroup(service->lease, name, part->cgroup, KLEASE_CGROUP_STARTING)) {
		say("%s: %s: %s", service->name, name, klease_error());
		return ADMISSION_REFUSED;
	}
	part->binding = ADMITTED;
	return ADMISSION_GRANTED;
}

static int take_charge(struct step *step, struct part *part)
{
	int err = part->lock ?: run_lock(0, part->name);

	if (err == -EBUSY)
		return step_fail(step, EX_CONFIG, "%s has another supervisor", part->name);
	if (err < 0)
		return step_fail(step, exit_status(err), RUN_DIR ": %s", strerror(-err));
	if (!part->lock)
		admission_shut(part->name);
	part->lock = err;

	err = systemd_follow(part->name);
	if (!err && needs_drop_in(part))
		err = admission_require(part->name);
	if (err == -ENOENT)
		return step_fail(step, EX_OSERR,
				 "%s has no drop-in; is klease-generator installed?", part->name);
	if (err)
		return step_fail(step, EX_OSERR, "cannot set up %s: %s", part->name,
				 systemd_error());
	return 0;
}

static int unit_start(struct step *step)
{
	struct unit *unit = unit_of(step);
	struct part *part, *own = unit->parts;
	uint64_t began = monotonic();
	char result[64];
	int status = 0;

	*unit->problem = '\0';
	/* ResetFailedUnit also resets the count towards StartLimitBurst=. */
	for_each_part(part, unit) {
		systemd_call("ResetFailedUnit", "s", part->name);
		status = admission_open(part->name, step->service->name);
		if (status)
			return step_fail(step, EX_OSERR, "%s: %s", RUN_DIR, strerror(-status));
	}
	if (systemd_call("StartUnit", "ss", own->name, "replace"))
		return step_fail(step, EX_OSERR, "%s", systemd_error());
	while (!status && (!refresh(unit) || own->status.has_job))
		status = step_wait(step, step->service->start_timeout, began, false);
	if (status)
		return status;

	if (is_service(own) && is_up(own) && own->binding == UNBOUND)
		return step_fail(step, EX_CONFIG,
				 "the unit started without asking klease; does a drop-in reset %s?",
				 "ExecCondition=");
	if (is_up(own) || (unit->may_restart && !is_down(own)))
		return 0;
	systemd_text(own->name, SERVICE_INTERFACE, "Result", result, sizeof(result));
	return step_fail(step, EX_OSERR,
			 "the unit did not become active (%s); see 'systemctl status'",
			 *result ? result : own->status.state);
}

static const char *unit_watch(struct step *step)
{
	struct unit *unit = unit_of(step);
	struct part *part;

	if (*unit->problem)
		return unit->problem;
	if (!refresh(unit))
		return NULL;
	for_each_part(part, unit) {
		if (part != unit->parts ? part->triggered || !is(part, "failed") :
		    unit->may_restart	? !is_down(part) :
					  is_up(part))
			continue;
		return part == unit->parts ? "the unit is no longer active" :
					     step_reject("%s has failed", part->name);
	}
	return NULL;
}

/* Are all parts down that stop in @phase or earlier? */
static bool are_down(struct unit *unit, enum stop_phase phase)
{
	struct part *part;

	if (!refresh(unit))
		return false;
	for_each_part(part, unit)
		if (part->phase <= phase && !is_down(part))
			return false;
	return true;
}

static int await_down(struct step *step, enum stop_phase phase, uint64_t limit, uint64_t began)
{
	int status = 0;

	while (!status && !are_down(unit_of(step), phase))
		status = step_wait(step, limit, began, false);
	return status;
}

/* Each kill ends one stage of the stop, and the next may hang too. */
static void kill_parts(struct step *step)
{
	struct part *part;
	char why[WHY_MAX];
	int stages = 3;

	memcpy(why, step->why, sizeof(why));
	do {
		for_each_part(part, unit_of(step))
			systemd_call("KillUnit", "ssi", part->name, "all", SIGKILL);
	} while (await_down(step, STOP_PHASES, SHORT_GRACE, monotonic()) && --stages);
	step_fail(step, 0, "%s, and was killed", why);
}

/*
 * At a shutdown, the stop jobs exist already, and may wait for units that wait for the supervisor.
 * This happens to a unit with Before=network.target. So systemd's ordering is ignored then.
 */
static int stop_parts(struct step *step)
{
	const char *mode = systemd_is_shutting_down() ? "ignore-dependencies" : "replace";
	struct unit *unit = unit_of(step);
	uint64_t began = monotonic();
	struct part *part;
	enum stop_phase phase;
	int status = 0;

	for_each_part(part, unit) {
		admission_shut(part->name);
		if (part->binding == BOUND)
			unbind(part);
	}
	for (phase = 0; !status && phase < STOP_PHASES; phase++) {
		for_each_part(part, unit)
			if (part->phase == phase &&
			    systemd_call("StopUnit", "ss", part->name, mode))
				return step_fail(step, EX_OSERR, "%s", systemd_error());
		status = await_down(step, phase, step->service->stop_timeout, began);
	}
	if (status)
		kill_parts(step);
	return status;
}

/* Call this once all parts are down. */
static int clean_up(struct step *step)
{
	struct part *part;
	int status = 0;

	for_each_part(part, unit_of(step))
		if (!status && step_unfenced(step) && is_service(part) && is(part, "failed"))
			status = unit_clean_up(part);
	return status;
}

static int unit_stop(struct step *step)
{
	return stop_parts(step) ?: clean_up(step);
}

/* The cgroup rule of an interrupted start is removed only when all parts are down. */
static int unit_clear(struct step *step)
{
	struct unit *unit = unit_of(step);
	struct part *part;
	int status = 0;

	if (!unit->parts)
		return 0;
	for_each_part(part, unit)
		if (!status)
			status = take_charge(step, part);
	if (status)
		return status;
	if (!are_down(unit, STOP_PHASES)) {
		status = stop_parts(step);
		if (!are_down(unit, STOP_PHASES))
			return status;
	}
	for_each_part(part, unit)
		unbind(part);
	return clean_up(step);
}

static void unit_discard(struct step *step)
{
	struct part *part;

	for_each_part(part, unit_of(step))
		if (part->lock)
			close(part->lock);
}

const struct step_kind unit_kind = {
	.name = "unit",
	.fence = FENCE_UNKNOWN,
	.has_processes = true,
	.parse = unit_parse,
	.resource = unit_resource,
	.inspect = unit_inspect,
	.prepare = unit_inspect,
	.start = unit_start,
	.watch = unit_watch,
	.stop = unit_stop,
	.clear = unit_clear,
	.admit = unit_admit,
	.discard = unit_discard,
};
