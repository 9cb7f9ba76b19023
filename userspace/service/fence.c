// SPDX-License-Identifier: GPL-2.0
/*
 * The fence of a step guarantees that the step has ended before another node gets the lease. A step
 * that has none runs only if its service sets on-loss.
 */
#include "system/delegation.h"
#include "service.h"

/* Why the step has no fence, or NULL if it has one. */
const char *step_unfenced(const struct step *step)
{
	return step->unfenced ?: step->delegation;
}

const char *step_fence(const struct step *step)
{
	if (!step_unfenced(step))
		return step->fence;
	if (step->state != STEP_STOPPED)
		return klease_policy_name(step->service->held_on_loss);
	return step->service->accepts_unfenced ? klease_policy_name(step->service->on_loss) :
						 "none";
}

bool service_has_unfenced(const struct service *service)
{
	const struct step *step;

	for_each_step(step, service)
		if (step_unfenced(step))
			return true;
	return false;
}

/* Does the machine go down unless every step has stopped cleanly? */
bool service_needs_clean_stop(const struct service *service)
{
	return service->held_on_loss == KLEASE_POLICY_WATCHDOG ||
	       (!service->foreground && (service->held_on_loss == KLEASE_POLICY_REBOOT ||
					 service->held_on_loss == KLEASE_POLICY_PANIC));
}

/* Fails the step for @cause, unless @cause is NULL or the operator has set on-loss. */
int step_refuse_unfenced(struct step *step, const char *cause)
{
	const char *setting = step->service->path ? "on-loss = " : "--on-loss ";

	if (!cause || step->service->accepts_unfenced)
		return 0;
	return step_fail(
		step, EX_CONFIG,
		"this step has no fence, because %s. Set '%swatchdog' or '%sreboot', so that the machine goes down unless the step stops in time; or '%snone', if the gates of the disks and addresses are enough to fence the step",
		cause, setting, setting, setting);
}

static void note_delegation(struct step *step, const char *cause)
{
	free(step->delegation);
	step->delegation = cause ? compose("%s", cause) : NULL;
}

/* No on-loss makes up for this. */
static int refuse_promotion(struct step *step)
{
	const char *text = step->kind->has_processes ? step->commands ?: step->subject : "";

	if (step->service->foreground ||
	    !(((strstr(text, "drbdadm") || strstr(text, "drbdsetup")) && strstr(text, "primary")) ||
	      !strcmp(text, "linbit:drbd")))
		return 0;
	return step_fail(step, EX_CONFIG, "it promotes a DRBD resource; " USE_DRBD_STEP);
}

/* Reading scripts can block, so a running supervisor must not call this. */
int step_inspect(struct step *step)
{
	int status = step->kind->inspect ? step->kind->inspect(step) : 0;

	if (step->commands)
		note_delegation(step, delegation_find(step->commands));
	return status ?: refuse_promotion(step);
}

/*
 * Finds the fence of each step, as far as this machine can tell now. Returns the first step that is
 * refused for having no fence or, with @strictly, for any other configuration error.
 */
struct step *service_inspect(struct service *service, bool strictly)
{
	struct step *step, *refused = NULL;
	int status;

	for_each_step(step, service) {
		status = step_inspect(step);
		if (!refused && ((strictly && status == EX_CONFIG) ||
				 step_refuse_unfenced(step, step_unfenced(step))))
			refused = step;
	}
	return refused;
}

static int look_for_delegation(struct step *step)
{
	const char *cause = delegation_find(step->commands);

	if (cause)
		say("%s", cause);
	return cause ? EX_CONFIG : 0;
}

int step_find_delegation(struct step *step)
{
	int status = step->commands ? job_run(step, look_for_delegation, CLEAR_TIMEOUT) : 0;

	if (status && status != EX_CONFIG)
		return status;
	note_delegation(step, status ? step->why : NULL);
	return 0;
}

/* Runs before each start, as a script may have changed or be on a newly mounted disk. */
int step_check_commands(struct step *step)
{
	return refuse_promotion(step)		  ?:
		       step_find_delegation(step) ?:
						    step_refuse_unfenced(step, step->delegation);
}
