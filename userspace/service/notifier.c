// SPDX-License-Identifier: GPL-2.0
/* notify = SHELL. The runs take turns, in the order of the changes, and nothing waits for them. */
#include <unistd.h>

#include "service.h"

#define QUEUE_MAX 64

struct notifier {
	json_t *queue; /* the state, its reason and the token of each change */
	struct child child;
	sd_event_source *timer; /* for the next run, or for the limit of the present one */
};

static __noreturn void run(struct service *service, json_t *change)
{
	child_leave_session();
	child_keep_only(NULL, 0);
	child_contain(KILL_LEFTOVERS);
	setenv("KLEASE_STATE", state_text(change, "state"), 1);
	setenv("KLEASE_WHY", state_text(change, "why"), 1);
	setenv("KLEASE_TOKEN", state_text(change, "token"), 1);
	exec_shell(service->notify, NULL);
}

static int take_turn(sd_event_source *timer, uint64_t usec, void *data)
{
	struct service *service = data;
	struct notifier *notifier = service->notifier;

	if (!service->notify)
		json_array_clear(notifier->queue);
	if (notifier->child.pid) {
		child_kill_contained(&notifier->child);
	} else if (json_array_size(notifier->queue)) {
		if (!child_fork(&notifier->child))
			run(service, json_array_get(notifier->queue, 0));
		json_array_remove(notifier->queue, 0);
		loop_set_timer(timer, time_after(notifier->child.pid ? service->start_timeout : 0));
	}
	return 0;
}

static void take_exit(void *data)
{
	struct service *service = data;

	if (service->notifier->child.status)
		say("%s: the notify command ended with status %d", service->name,
		    service->notifier->child.status);
	loop_set_timer(service->notifier->timer, monotonic());
}

void notifier_add(struct service *service)
{
	struct notifier *notifier = service->notifier;

	if (!service->notify)
		return;
	if (!notifier) {
		notifier = allocate(sizeof(*notifier));
		notifier->queue = json_array();
		notifier->child = (struct child){ .exited = take_exit, .data = service };
		notifier->timer = loop_add_timer(take_turn, service);
		sd_event_source_set_priority(notifier->timer, SD_EVENT_PRIORITY_IDLE);
		service->notifier = notifier;
	}
	if (json_array_size(notifier->queue) >= QUEUE_MAX)
		json_array_remove(notifier->queue, 0);
	json_array_append_new(notifier->queue,
			      json_pack("{s:s, s:o, s:o*}", "state", state_name(service->state),
					"why", json_text(service->reason.for_root), "token",
					service->state >= SERVICE_STARTING ?
						json_sprintf("%" PRIu64, service->token) :
						NULL));
	if (!notifier->child.pid)
		loop_set_timer(notifier->timer, monotonic());
}

/* Before the supervisor exits, when it has no lease any more. */
void notifier_flush(struct service *service)
{
	struct notifier *notifier = service->notifier;
	uint64_t end = time_after(service->check_timeout);

	while (notifier && (notifier->child.pid || json_array_size(notifier->queue)) &&
	       monotonic() < end)
		loop_once(end);
}
