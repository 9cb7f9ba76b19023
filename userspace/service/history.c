// SPDX-License-Identifier: GPL-2.0
/*
 * A supervisor records each start and stop in klease-log. It has a fixed number of keys, and uses
 * them in turn. Events wait in memory while the log does not work, and nothing waits for them.
 */
#include "service.h"

#define EVENTS_KEPT 64

struct history {
	json_t *queue; /* each event for all users, and for root */
	struct log_call *call;
	json_int_t next; /* the number of the next event; 0 until the log has been read */
};

/* The keys of @service, or of all services if that is NULL. The caller frees the result. */
char *history_prefix(const char *service)
{
	char *plain = service ? plain_name(service) : NULL;
	char *prefix = compose(KEY_HISTORY "%s%s", plain ?: "", plain ? "/" : "");

	free(plain);
	return prefix;
}

static void take_result(struct history *history)
{
	const char *key;
	json_t *event;

	if (history->next) {
		json_array_remove(history->queue, 0);
	} else {
		json_object_foreach(history->call->results, key, event)
			if (state_number(event, "number") > history->next)
				history->next = state_number(event, "number");
	}
	history->next++;
	log_end(&history->call);
}

static void advance(void *data)
{
	struct service *service = data;
	struct history *history = service->history;
	json_t *versions, *event;
	char *prefix, *key;
	size_t i;

	if (history->call && history->call->done)
		take_result(history);
	versions = json_array_get(history->queue, 0);
	if (history->call || !versions)
		return;

	prefix = history_prefix(service->name);
	if (history->next) {
		key = compose("%s%s/%lld", prefix, service->node, history->next % EVENTS_KEPT);
		json_array_foreach(versions, i, event)
			json_object_set_new(event, "number", json_integer(history->next));
		history->call = log_put(key, json_array_get(versions, 0),
					json_array_get(versions, 1), NULL, 0);
	} else {
		key = compose("%s%s/", prefix, service->node);
		history->call = log_get(key, LOG_PREFIX);
	}
	history->call->on_done = advance;
	history->call->data = service;
	free(key);
	free(prefix);
}

static json_t *describe(const struct service *service, const char *event, const char *why,
			uint64_t lost_at)
{
	return json_pack("{s:o, s:s, s:s, s:I, s:I, s:o*, s:o*}", "name", json_text(service->name),
			 "node", service->node, "event", event, "token", (json_int_t)service->token,
			 "time_us", (json_int_t)(kl_clock(CLOCK_REALTIME) / NSEC_PER_USEC), "why",
			 *why ? json_text(why) : NULL, "lost_us",
			 lost_at ? json_integer(lost_at / NSEC_PER_USEC) : NULL);
}

/* @lost_at, if not 0, is when the previous holder fell silent, supposing that its lease expired. */
void history_add(struct service *service, const char *event, const struct note *why,
		 uint64_t lost_at)
{
	if (!service->control)
		return;
	if (!service->history) {
		service->history = allocate(sizeof(*service->history));
		service->history->queue = json_array();
	}
	/* The first may be under way. */
	if (json_array_size(service->history->queue) > EVENTS_KEPT)
		json_array_remove(service->history->queue, 1);
	json_array_append_new(service->history->queue,
			      json_pack("[oo]", describe(service, event, why->for_all, lost_at),
					describe(service, event, why->for_root, lost_at)));
	advance(service);
}

/* Before the supervisor exits. */
void history_flush(struct service *service)
{
	struct history *history = service->history;
	uint64_t end = time_after(SHORT_GRACE);

	while (history && history->call && !history->call->status && monotonic() < end)
		loop_once(end);
}
