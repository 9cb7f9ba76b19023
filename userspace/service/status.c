// SPDX-License-Identifier: GPL-2.0
#include "service.h"
#include "system/notify.h"

/* A supervisor reports each change to the journal, to systemd and on its socket. */
void state_set_note(struct service *service, enum service_state state, const struct note *reason)
{
	const char *colon = *reason->for_root ? ": " : "";
	bool changed = state != service->state;
	char *status;

	if (!changed && !strcmp(reason->for_root, service->reason.for_root))
		return;
	if (changed)
		service->changed_at = kl_clock(CLOCK_REALTIME);
	service->state = state;
	service->reason = *reason;
	if (!service->control)
		return;

	say("%s: %s%s%s", service->name, state_name(state), colon, reason->for_root);
	/* Every user can read this from systemd. */
	status = compose("%s%s%s", state_name(state), colon, reason->for_all);
	notify_status(status);
	free(status);
	control_announce(service);
	if (changed)
		notifier_add(service);
}

void state_set(struct service *service, enum service_state state, const char *reason)
{
	const struct note note = plain_note(reason);

	state_set_note(service, state, &note);
}
