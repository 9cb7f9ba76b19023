// SPDX-License-Identifier: GPL-2.0
/* The replica record in klease-log, and the holder's requests for it. */
#include <sys/utsname.h>

#include "drbd.h"

static const enum copy copies[] = {
	[DRBD_NO_DISK] = COPY_MISSING,	     [DRBD_INCONSISTENT] = COPY_PARTIAL,
	[DRBD_OUTDATED] = COPY_OUTDATED,     [DRBD_CONSISTENT] = COPY_UNPROVEN,
	[DRBD_UP_TO_DATE] = COPY_UP_TO_DATE,
};

/* Also brings drbd->now up to date. */
struct sight drbd_look(struct drbd *drbd)
{
	drbd_read_state(&drbd->resource, &drbd->now);
	return (struct sight){ .own = copies[drbd->now.disk],
			       .peer = copies[drbd->now.peer_disk],
			       .connected = drbd->now.connected,
			       .peer_primary = drbd->now.peer_primary };
}

/* The record has the names that DRBD uses. */
static const char *own_host(void)
{
	static struct utsname self;

	uname(&self);
	return self.nodename;
}

/* @call is a get of the record. One that cannot be understood lists neither node. */
unsigned int record_in(const struct drbd *drbd, const struct log_call *call)
{
	json_t *value = json_object_get(call->results, drbd->key), *host;
	unsigned int record = 0;
	size_t i;

	json_array_foreach(json_object_get(value, "current"), i, host) {
		const char *name = json_string_value(host) ?: "";

		record |= !strcmp(name, own_host())	     ? LISTED_SELF :
			  !strcmp(name, drbd->resource.peer) ? LISTED_PEER :
							       LISTED_OTHER;
	}
	return record ?: value ? LISTED_OTHER : 0;
}

static json_t *hosts_of(const struct drbd *drbd, unsigned int record)
{
	bool self_first = strcmp(own_host(), drbd->resource.peer) < 0;
	json_t *hosts = json_array();

	if (record & LISTED_PEER)
		json_array_append_new(hosts, json_text(drbd->resource.peer));
	if (record & LISTED_SELF)
		json_array_insert_new(hosts, self_first ? 0 : json_array_size(hosts),
				      json_text(own_host()));
	return hosts;
}

/* Each record has a fence of its own, by the name of its key. */
static struct log_call *put(struct drbd *drbd, const char *suffix, json_t *value)
{
	char *key = compose("%s%s", drbd->key, suffix);
	struct log_call *call = log_put(key, value, NULL, drbd->key, drbd->step.service->token);

	json_decref(value);
	free(key);
	return call;
}

/* Takes the result of the holder's request, and makes the next. A handler may call this. */
void record_advance(void *data)
{
	struct drbd *drbd = data;
	struct holder *holder = &drbd->holder;
	struct sight sight;

	if (!drbd_is_active(drbd) || (drbd->call && (!drbd->call->done || drbd->call->status)))
		return;
	if (drbd->call)
		replica_done(holder, record_in(drbd, drbd->call));
	log_end(&drbd->call);

	sight = drbd_look(drbd);
	drbd->next = replica_next(holder, &sight);
	if (drbd->next == DO_CLAIM)
		drbd->call =
			put(drbd, "/holder", json_pack("{s:o}", "host", json_text(own_host())));
	else if (drbd->next == DO_READ)
		drbd->call = log_get(drbd->key, 0);
	else if (drbd->next == DO_WRITE)
		drbd->call = put(drbd, "",
				 json_pack("{s:o, s:I}", "current", hosts_of(drbd, holder->writing),
					   "time_us",
					   (json_int_t)(kl_clock(CLOCK_REALTIME) / NSEC_PER_USEC)));
	if (drbd->call) {
		drbd->call->on_done = record_advance;
		drbd->call->data = drbd;
	}
}

/* The record is left out unless it is known to be current. */
void record_describe(const struct step *step, json_t *json)
{
	static const char *const names[] = { "missing", "inconsistent", "outdated", "consistent",
					     "up-to-date" };
	const struct drbd *drbd = (const struct drbd *)step;
	bool held = step->state == STEP_RUNNING && drbd->holder.read;
	json_t *replica, *value;

	if (!drbd->watch)
		return;
	replica = json_pack("{s:o, s:s, s:b, s:b}", "peer", json_text(drbd->resource.peer), "copy",
			    names[drbd->now.disk], "connected", drbd->now.connected, "frozen",
			    drbd->now.frozen);
	value = json_object_get(drbd->watch->results, drbd->key);
	if (held || drbd->watch->done)
		json_object_set_new(replica, "current",
				    hosts_of(drbd, held ? drbd->holder.record :
							  record_in(drbd, drbd->watch)));
	if (drbd->watch->done && value)
		json_object_set(replica, "recorded_us", json_object_get(value, "time_us"));
	if (drbd->now.resynced >= 0)
		json_object_set_new(replica, "resync_percent", json_integer(drbd->now.resynced));
	json_object_set_new(json, "replica", replica);
}
