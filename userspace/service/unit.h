/* SPDX-License-Identifier: GPL-2.0 */
/* Shared by the files that implement the unit step. */
#ifndef SERVICE_UNIT_H
#define SERVICE_UNIT_H

#include "service.h"
#include "system/systemd.h"

#define UNIT_NAME_MAX 255

enum binding {
	UNBOUND,
	ADMITTED,
	BOUND,
};

/* When a part stops, following systemd's ordering. */
enum stop_phase {
	STOPS_FIRST,
	STOPS_SECOND,
	STOPS_LAST,
	STOP_PHASES,
};

/* A part is the unit itself, a unit that it triggers, or one that it pulls in and that is its own. */
struct part {
	struct unit *unit;
	struct part *next;
	char *name;
	enum stop_phase phase;
	bool triggered; /* by a timer, a socket or a path, so it may come, go and fail */
	char cgroup[KLEASE_CGROUP_MAX + 1];
	int lock; /* if not 0, no other supervisor can manage this part */
	enum binding binding;
	struct unit_status status;
};

struct unit {
	struct step step;
	struct part *parts;
	bool may_restart; /* a restart by Restart= is not a failure */
	unsigned int seen; /* systemd_changes() when the statuses were read */
	bool known;
	char problem[WHY_MAX];
	char no_fence[WHY_MAX]; /* for step.unfenced */
	json_t *argv; /* for a job */
};

#define for_each_part(part, unit) for (part = (unit)->parts; part; part = part->next)

static inline struct unit *unit_of(struct step *step)
{
	return (struct unit *)step;
}

/* A timer, a socket or a path. */
static inline bool is_trigger(const char *name)
{
	return has_suffix(name, ".timer") || has_suffix(name, ".socket") ||
	       has_suffix(name, ".path");
}

/* A condition on a target would not hold back the units that it pulls in. */
static inline bool needs_drop_in(const struct part *part)
{
	return !has_suffix(part->name, TARGET_SUFFIX);
}

static inline bool is_service(const struct part *part)
{
	return has_suffix(part->name, UNIT_SUFFIX);
}

/* admission.c */
char *admission_link(const char *unit);
int admission_require(const char *unit);
int admission_open(const char *unit, const char *service);
void admission_shut(const char *unit);
bool admission_is_granted(const char *unit, const char *details, int timeout_ms);
int admission_ask(const char *unit);
void admission_await_stop(const char *unit);

/* unit-inspect.c */
int unit_inspect(struct step *step);

/* unit-cleanup.c */
int unit_clean_up(struct part *part);

#endif /* SERVICE_UNIT_H */
