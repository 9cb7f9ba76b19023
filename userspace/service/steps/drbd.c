// SPDX-License-Identifier: GPL-2.0
/*
 * drbd = RESOURCE
 *
 * A disk step for each volume follows this step, and puts the gate on it. When DRBD loses its peer,
 * it freezes writes and runs drbd-fence-peer, which asks the supervisor as a unit asks to start.
 * The answer comes when the record lists this node alone. With no answer, the writes stay frozen.
 */
#include "service/drbd.h"
#include "service/unit.h"

#define NAME_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._+-"
#define NAME_MAX_LEN 63
#define TURN_INTERVAL (250 * NSEC_PER_MSEC)
#define LOG_PATIENCE (10 * NSEC_PER_SEC)

static const char *drbd_parse(struct service *service, char *text)
{
	const char *name = kl_ini_next_word(&text);
	struct step *other;
	struct drbd *drbd;
	char *plain;

	if (!name || kl_ini_next_word(&text) || name[strspn(name, NAME_CHARS)] || *name == '-' ||
	    strlen(name) > NAME_MAX_LEN || !strcmp(name, "all"))
		return "name one DRBD resource, as in 'drbd = r0'";
	for_each_step(other, service)
		if (other->kind == &drbd_kind && !strcmp(other->subject, name))
			return step_reject("%s is a resource of this service already", name);
	drbd = step_add(service, &drbd_kind, sizeof(*drbd), name);
	plain = plain_name(service->name);
	drbd->key = compose(KEY_REPLICA "%s/%s", plain, name);
	drbd->admission = compose("drbd:%s", name);
	free(plain);
	disk_add_volume(&drbd->step, 0);
	return NULL;
}

static char *drbd_resource(struct step *step)
{
	return compose("%s", drbd_of(step)->admission);
}

static int print_config(struct step *step)
{
	struct drbd_resource resource;
	const char *problem = drbd_read_config(step->subject, &resource);
	unsigned int i;

	if (problem) {
		say("%s", problem);
		return EX_CONFIG;
	}
	printf("%s", resource.peer);
	for (i = 0; i < resource.volumes; i++)
		printf(" %u", resource.minors[i]);
	return fflush(stdout) ? EX_OSERR : 0;
}

/* Reads the configuration once, and gives each volume its disk step. */
static int drbd_prepare(struct step *step)
{
	struct drbd_resource *resource = &drbd_of(step)->resource;
	struct step *disk = step->after;
	char *text, *rest, *word;
	int status;

	if (resource->volumes)
		return 0;
	status = job_capture(step, print_config, CLEAR_TIMEOUT, &text);
	if (status)
		return status;
	rest = text;
	snprintf(resource->peer, sizeof(resource->peer), "%s", strsep(&rest, " "));
	while ((word = strsep(&rest, " ")) && resource->volumes < DRBD_VOLUMES_MAX) {
		if (resource->volumes)
			disk = disk_add_volume(disk, resource->volumes);
		resource->minors[resource->volumes++] = atoi(word);
		disk_set_device(disk, compose("/dev/drbd%s", word));
	}
	free(text);
	return 0;
}

static int take_turn(sd_event_source *timer, uint64_t usec, void *drbd)
{
	record_advance(drbd);
	upkeep_turn(drbd);
	loop_set_timer(timer, time_after(TURN_INTERVAL));
	return 0;
}

static const char *explain_copy(const struct drbd *drbd)
{
	if (drbd->now.resynced >= 0)
		return "it is being resynced";
	if (!drbd->now.disk)
		return *drbd->trouble ? drbd->trouble : "its disk is not attached";
	return drbd->now.connected ? "it has not been resynced" : "the two are not connected";
}

/* Returns NULL if nothing keeps this node from promoting. */
static const char *explain(struct drbd *drbd, unsigned int record, const struct sight *sight)
{
	const char *peer = drbd->resource.peer;

	switch (replica_judge(record, sight, monotonic() < drbd->step.service->forced_until)) {
	case NO_RECORD_YET:
		return step_reject(
			"the first start needs this node and %s connected and up to date; %s", peer,
			explain_copy(drbd));
	case NOT_LISTED:
		if (!(record & LISTED_PEER))
			return "the record lists neither host; see 'klease promote'";
		return step_reject(
			"this copy is stale, and %s has the data; %s", peer,
			drbd->now.disk == DRBD_UP_TO_DATE && drbd->now.connected ?
				"it has been resynced, but is not yet recorded as current" :
				explain_copy(drbd));
	case NOT_UP_TO_DATE:
		return step_reject("this copy may lack writes that %s has; %s", peer,
				   explain_copy(drbd));
	default:
		return NULL;
	}
}

/* The record may be behind here. The start reads it again. */
static enum fitness drbd_fit(struct step *step)
{
	struct drbd *drbd = drbd_of(step);
	struct sight sight;
	bool new;

	if (!drbd->resource.volumes)
		return FITNESS_UNKNOWN;
	if (!drbd->watch) {
		drbd->watch = log_get(drbd->key, LOG_FOLLOW);
		drbd->watched_since = monotonic();
		drbd->timer = loop_add_timer(take_turn, drbd);
		loop_set_timer(drbd->timer, monotonic());
	}
	new = monotonic() < drbd->watched_since + LOG_PATIENCE;
	if (new && (!drbd->watch->done || !drbd->adjusted))
		return FITNESS_UNKNOWN;
	if (!drbd->watch->done)
		return step_fail(step, UNFIT, "the replica record cannot be read: %s",
				 drbd->watch->status ? drbd->watch->error :
						       "see 'klease-log status'");
	sight = drbd_look(drbd);
	return step_fitness(step, explain(drbd, record_in(drbd, drbd->watch), &sight) ?:
					  drbd->adjusted			      ? NULL :
				  *drbd->trouble ? drbd->trouble :
						   "DRBD has not been set up yet");
}

static int promote(struct step *step)
{
	struct drbd *drbd = drbd_of(step);

	return drbdadm(drbd, "primary", drbd->holder.forced ? "--force" : NULL);
}

static const char *drbd_watch(struct step *step)
{
	struct drbd *drbd = drbd_of(step);

	if (drbd->call && drbd->call->status == EXIT_LOST)
		return "a later holder has written the replica record";
	if (!drbd->holder.promoted)
		return NULL;
	if (!drbd->now.primary)
		return "the resource is no longer primary";
	if (drbd->now.disk == DRBD_UP_TO_DATE)
		return NULL;
	/* The peer may have to be listed first. */
	record_advance(drbd);
	return drbd->call && drbd->holder.record == LISTED_SELF ? NULL : "its disk has failed";
}

static int drbd_start(struct step *step)
{
	struct service *service = step->service;
	struct drbd *drbd = drbd_of(step);
	uint64_t began = monotonic();
	struct sight sight;
	int status = admission_open(drbd->admission, service->name);

	if (status)
		return step_fail(step, EX_OSERR, RUN_DIR ": %s", strerror(-status));
	drbd->holder = (struct holder){ .forced = began < service->forced_until };
	drbd->next = DO_NOTHING;
	log_end(&drbd->call);
	for (record_advance(drbd); drbd->next != DO_PROMOTE || drbd->helper.pid;) {
		if (drbd->next == DO_REFUSE) {
			sight = drbd_look(drbd);
			return step_fail(step, EX_UNAVAILABLE, "%s",
					 explain(drbd, drbd->holder.record, &sight) ?: "try again");
		}
		if (drbd_watch(step))
			return step_fail(step, EXIT_LOST, "%s", drbd_watch(step));
		if (drbd->next == DO_DISCONNECT)
			upkeep_turn(drbd);
		status = step_wait(step, service->start_timeout, began, false);
		if (status)
			return step_fail(step, status, "%s%s", step->why,
					 drbd->call ? ", while it waited for klease-log" : "");
	}
	status = job_run_agent(step, promote, service->start_timeout);
	drbd->holder.promoted = !status;
	drbd_look(drbd);
	return status;
}

static enum admission drbd_admit(struct step *step, const char *name)
{
	struct drbd *drbd = drbd_of(step);

	if (strcmp(name, drbd->admission) || !drbd_is_active(drbd))
		return ADMISSION_REFUSED;
	record_advance(drbd);
	return replica_may_resume(&drbd->holder) ? ADMISSION_GRANTED : ADMISSION_PENDING;
}

static int demote(struct step *step)
{
	struct drbd *drbd = drbd_of(step);

	if (drbd->now.frozen)
		drbd_thaw(step);
	return drbdadm(drbd, "secondary", NULL);
}

/* The resource stays up, so that this node's copy stays current. */
static int drbd_clear(struct step *step)
{
	struct drbd *drbd = drbd_of(step);

	if (!drbd->resource.volumes)
		return 0;
	admission_shut(drbd->admission);
	log_end(&drbd->call);
	drbd_look(drbd);
	return drbd->now.primary ? job_run_agent(step, demote, CLEAR_TIMEOUT) : 0;
}

static void drbd_discard(struct step *step)
{
	struct drbd *drbd = drbd_of(step);

	child_kill_contained(&drbd->helper);
	child_forget(&drbd->helper);
	output_close(&drbd->output);
	loop_remove(&drbd->timer);
	log_end(&drbd->watch);
	log_end(&drbd->fresh);
	free(drbd->key);
	free(drbd->admission);
}

const struct step_kind drbd_kind = {
	.name = "drbd",
	.fence = FENCE_DISK " and replica record",
	.parse = drbd_parse,
	.resource = drbd_resource,
	.inspect = drbd_prepare,
	.prepare = drbd_prepare,
	.fit = drbd_fit,
	.start = drbd_start,
	.watch = drbd_watch,
	.stop = drbd_clear,
	.clear = drbd_clear,
	.admit = drbd_admit,
	.describe = record_describe,
	.discard = drbd_discard,
};
