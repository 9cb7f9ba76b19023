// SPDX-License-Identifier: GPL-2.0
/*
 * The lease of a service stops that service from running twice. The lease ip:ADDRESS keeps
 * different services from using one address, even if no node has both of their files. Its value
 * names the service.
 *
 * No gate depends on this lease, and a lost lease is simply requested again. The TTL is shorter
 * than the service's, so that the address is free by the time the service has failed over.
 */
#include "service.h"

#define LOOK_INTERVAL (200 * NSEC_PER_MSEC)

struct address_lease {
	char *name, *value;
	uint64_t ttl;
	struct klease *handle;
	sd_event_source *events, *timer;
	bool usable; /* held here, or by the same service on its previous node */
	char rival[WHY_MAX];
};

static int take_hint(const struct klease_msg *msg, void *data)
{
	const char *node = klease_msg_string(msg, KLEASE_A_HINT_NODE), *value;
	struct address_lease *lease = data;
	size_t len, ours = strcspn(lease->value, ",");

	if (!node)
		return 0;
	value = klease_msg_bytes(msg, KLEASE_A_HINT_VALUE, &len) ?: "";
	/* What follows a comma may differ from node to node. */
	lease->usable = len >= ours && !memcmp(value, lease->value, ours) &&
			(len == ours || value[ours] == ',');
	if (!lease->usable)
		snprintf(lease->rival, sizeof(lease->rival), "the address is in use on %s, by %.*s",
			 node, (int)strcspn(strndupa(value, len), ","), value);
	return 0;
}

static void close_handle(struct address_lease *lease)
{
	loop_remove(&lease->events);
	if (lease->handle)
		klease_release(lease->handle);
	klease_close(lease->handle);
	lease->handle = NULL;
}

static void review(struct address_lease *lease);

static int take_news(sd_event_source *source, int fd, uint32_t events, void *lease)
{
	review(lease);
	return 0;
}

static int take_time(sd_event_source *source, uint64_t usec, void *lease)
{
	review(lease);
	return 0;
}

/* Without a request, no descriptor is left to keep the module loaded. */
static void request(struct address_lease *lease)
{
	close_handle(lease);
	lease->handle = klease_open();
	if (!lease->handle || klease_set_ttl(lease->handle, lease->ttl) ||
	    klease_set_value(lease->handle, lease->value, strlen(lease->value)) ||
	    klease_request(lease->handle, lease->name, 0))
		close_handle(lease);
	else
		lease->events = loop_watch(klease_fd(lease->handle), take_news, lease);
}

static void look_for_holder(struct address_lease *lease)
{
	struct klease_conn *conn = klease_connect();

	if (conn)
		klease_get_leases(conn, lease->name, take_hint, lease);
	klease_disconnect(conn);
}

static void review(struct address_lease *lease)
{
	int state = lease->handle ? klease_update(lease->handle) : KLEASE_STATE_IDLE;
	bool held = state == KLEASE_STATE_HELD || state == KLEASE_STATE_OVERDUE;

	lease->usable = held;
	*lease->rival = '\0';
	loop_set_timer(lease->timer, held ? NEVER : time_after(LOOK_INTERVAL));
	if (state == KLEASE_STATE_WAITING)
		look_for_holder(lease);
	else if (!held)
		request(lease);
}

/* Requests the lease until address_lease_drop(). Other nodes see @user as its value. */
void address_lease_want(struct step *step, const char *user)
{
	struct address_lease *lease = allocate(sizeof(*lease));
	uint64_t ttl = step->service->ttl ?: KLEASE_TTL_DEFAULT;

	if (step->service->max_ttl && ttl > step->service->max_ttl)
		ttl = step->service->max_ttl;
	step->address_lease = lease;
	lease->name = step->kind->resource(step);
	lease->value = compose("%s", user);
	lease->ttl = ttl - ttl / 5 > KLEASE_TTL_MIN ? ttl - ttl / 5 : KLEASE_TTL_MIN;
	lease->timer = loop_add_timer(take_time, lease);
	review(lease);
}

bool address_lease_usable(const struct step *step)
{
	return step->address_lease->usable;
}

/* A message that names another known user of the address, or NULL. */
const char *address_lease_rival(const struct step *step)
{
	return step->address_lease && *step->address_lease->rival ? step->address_lease->rival :
								    NULL;
}

void address_lease_drop(struct step *step)
{
	struct address_lease *lease = step->address_lease;

	if (!lease)
		return;
	close_handle(lease);
	loop_remove(&lease->timer);
	free(lease->name);
	free(lease->value);
	free(lease);
	step->address_lease = NULL;
}
