// SPDX-License-Identifier: GPL-2.0
/*
 * Applies an edited service file. An independent step, such as an address, comes or goes alone.
 * Any other step may rest on those above it, so from the first that differs, all are restarted,
 * and so are the checks among them.
 */
#include <limits.h>

#include "service.h"

static bool is_same(const struct step *a, const struct step *b)
{
	return a->kind == b->kind && !strcmp(a->subject, b->subject) &&
	       !strcmp(a->text ?: "", b->text ?: "");
}

static struct step *next_dependent(struct step *step)
{
	while (step && step->kind->independent)
		step = step->after;
	return step;
}

static void pair(struct step *old, struct step *new)
{
	old->twin = new;
	new->twin = old;
}

/* Sets the twin of each step that stays as it is. */
static void pair_steps(struct service *service, struct service *edited)
{
	struct step *old = next_dependent(service->first), *new = next_dependent(edited->first);
	int restarted_from;

	while (old && new) {
		if (!is_same(old, new))
			break;
		pair(old, new);
		old = next_dependent(old->after);
		new = next_dependent(new->after);
	}
	restarted_from = old ? old->line : INT_MAX;
	for_each_step(new, edited) {
		for (old = service->first; old && new->kind->independent && !new->twin;
		     old = old->after)
			if (!old->twin && is_same(old, new) &&
			    (old->kind != &check_kind || old->line < restarted_from))
				pair(old, new);
	}
}

static void step_discard(struct step *step)
{
	monitor_stop(step);
	probe_end(step);
	address_lease_drop(step);
	child_forget(&step->job);
	if (step->kind->discard)
		step->kind->discard(step);
	free(step->delegation);
	free((void *)step->subject);
	free((void *)step->text);
	free(step);
}

static void discard_edit(struct service *service, struct service *edited)
{
	struct step *step;

	for_each_step(step, service)
		step->twin = NULL;
	while ((step = edited->first)) {
		edited->first = step->after;
		step_discard(step);
	}
	free(edited->cwd);
	free(edited);
}

/* The service keeps running if a new step is not fit to start. */
static int try_step(struct step *step, const struct service *edited)
{
	struct service *service = step->service;
	uint64_t began = monotonic();
	enum fitness fitness = FIT;
	int status = step->kind->prepare ? step->kind->prepare(step) : 0;

	if (!status)
		status = step_find_delegation(step);
	if (!status && step_unfenced(step) &&
	    (!edited->accepts_unfenced || edited->on_loss != service->held_on_loss))
		return step_fail(
			step, EX_CONFIG,
			"it needs on-loss, which takes effect at the next start; add the setting first, and move the service");
	while (!status && step->kind->fit && (fitness = step->kind->fit(step)) == FITNESS_UNKNOWN)
		status = step_wait(step, service->start_timeout, began, false);
	return status ?: fitness == UNFIT;
}

static const char *try_edit(struct service *service, struct service *edited)
{
	struct step *step;

	if (edited->digest[true] != service->reload_digest)
		return "the file has changed again; repeat the reload";
	if (service->max_ttl && edited->ttl > service->max_ttl)
		return "the TTL is above the max-ttl of the cluster; lower it";
	/* A DRBD resource shows only now how many disk steps it has. */
	for_each_step(step, edited)
		if (step->kind == &drbd_kind && step->kind->prepare(step))
			return step_reject("%s:%d: %s", service->path, step->line,
					   step_note(step, "").for_root);
	pair_steps(service, edited);
	for_each_step(step, edited) {
		step->service = service;
		if (!step->twin && service->state >= SERVICE_STARTING && try_step(step, edited))
			return step_reject("%s:%d: %s", service->path, step->line,
					   step_note(step, "cannot start here").for_root);
	}
	return NULL;
}

/* Answers the request; @problem is NULL after a success. */
void reload_end(struct service *service, const char *problem)
{
	free(service->reload_problem);
	service->reload_problem = problem ? compose("%s", problem) : NULL;
	service->reload_digest = 0;
	say("%s: %s%s", service->name, problem ? "not reloaded: " : "reloaded", problem ?: "");
	control_announce(service);
}

/* Returns the edited service, or NULL if it is refused. The old steps that must stop have no twin. */
struct service *reload_begin(struct service *service)
{
	struct service *edited = allocate(sizeof(*edited));
	const char *problem = "the file has a mistake; see 'klease config'";

	service_init(edited, service->name);
	if (service_read(edited, service->path)) {
		service_digest(edited);
		problem = try_edit(service, edited);
	}
	if (!problem)
		return edited;
	reload_end(service, problem);
	discard_edit(service, edited);
	return NULL;
}

static void adopt_settings(struct service *service, const struct service *edited)
{
	service->ttl = edited->ttl;
	service->notice = edited->notice;
	service->on_loss = edited->on_loss;
	service->accepts_unfenced = edited->accepts_unfenced;
	service->prefer = edited->prefer;
	service->failback = edited->failback;
	service->interval = edited->interval;
	service->failures = edited->failures;
	service->successes = edited->successes;
	service->check_timeout = edited->check_timeout;
	service->check_timeout_set = edited->check_timeout_set;
	service->start_timeout = edited->start_timeout;
	service->start_timeout_set = edited->start_timeout_set;
	service->stop_timeout = edited->stop_timeout;
	service->stop_timeout_set = edited->stop_timeout_set;
	service->user = edited->user;
	service->notify = edited->notify;
	service->mounts = edited->mounts;
	memcpy(service->digest, edited->digest, sizeof(service->digest));
}

/* The old steps with no twin go to @edited, to be discarded with it. Nothing here waits. */
static void swap_steps(struct service *service, struct service *edited)
{
	struct step *old = service->first, *new = edited->first, *step;

	service->first = NULL;
	service->last = NULL;
	edited->first = NULL;
	edited->last = NULL;
	while ((step = old)) {
		old = step->after;
		if (!step->twin)
			step_append(edited, step);
	}
	while ((step = new)) {
		new = step->after;
		step_append(service, step->twin ?: step);
		if (step->twin) {
			step->twin->line = step->line;
			step_append(edited, step);
		}
	}
}

/*
 * Puts the edited file in force, once the old steps with no twin have stopped. If one of those has
 * left something behind, it stays, so that it is cleared later, and the reload fails.
 */
bool reload_apply(struct service *service, struct service *edited)
{
	bool retimed = edited->interval != service->interval ||
		       monitor_hang_timeout(edited) != monitor_hang_timeout(service);
	struct step *step;
	int status;

	for_each_step_reverse(step, service) {
		status = step->twin || !step->kind->clear ? 0 : step->kind->clear(step);
		/* With these two the step is wrong, or another program has its disk. */
		if (!status || status == EX_CONFIG || status == EXIT_NOT_HELD)
			continue;
		reload_end(service, step_note(step, "cannot be removed").for_root);
		discard_edit(service, edited);
		return false;
	}
	adopt_settings(service, edited);
	swap_steps(service, edited);
	discard_edit(service, edited);
	for_each_step(step, service)
		if (retimed)
			monitor_restart(step);
	return true;
}
