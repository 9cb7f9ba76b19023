/* SPDX-License-Identifier: GPL-2.0 */
/* Shared by the files that implement the drbd step. */
#ifndef SERVICE_DRBD_H
#define SERVICE_DRBD_H

#include "replica/core/replica.h"
#include "service.h"
#include "system/drbd.h"

struct drbd {
	struct step step;
	char *key; /* of the record */
	char *admission; /* the name under which the handler asks */
	struct drbd_resource resource; /* has no volumes until the configuration has been read */
	struct drbd_state now;
	sd_event_source *timer;

	/* drbd-record.c */
	struct log_call *watch; /* may be behind, so no action rests on it */
	uint64_t watched_since;
	struct holder holder;
	enum action next; /* the holder's, unless that is a request to the log */
	struct log_call *call; /* the holder's */

	/* drbd-upkeep.c */
	struct log_call *fresh; /* the record, read for one action */
	struct child helper;
	struct output output;
	uint64_t helper_at; /* when the next may run */
	bool adjusted; /* DRBD runs with the configuration that was checked */
	bool peer_was_silent;
	char trouble[WHY_MAX / 2]; /* of the last helper */
};

static inline struct drbd *drbd_of(struct step *step)
{
	return (struct drbd *)step;
}

static inline bool drbd_is_active(const struct drbd *drbd)
{
	return (drbd->step.state == STEP_STARTING || drbd->step.state == STEP_RUNNING) &&
	       service_held(drbd->step.service);
}

/* drbd-record.c */
struct sight drbd_look(struct drbd *drbd);
unsigned int record_in(const struct drbd *drbd, const struct log_call *call);
void record_advance(void *drbd);
void record_describe(const struct step *step, json_t *json);

/* drbd-upkeep.c */
int drbdadm(const struct drbd *drbd, const char *command, const char *option);
int drbd_thaw(struct step *step);
void upkeep_turn(struct drbd *drbd);

#endif /* SERVICE_DRBD_H */
