// SPDX-License-Identifier: GPL-2.0
/*
 * What a resource needs between starts and stops: bringing it up, connecting it again, and letting
 * frozen writes go once the gate fails them. One helper at a time runs drbdadm for that.
 */
#include <strings.h>
#include <unistd.h>

#include "drbd.h"

#define OUTPUT_MAX 4096
#define HELPER_PAUSE NSEC_PER_SEC
/* A disk that has failed is tried again after this long. */
#define FAILURE_PAUSE (10 * NSEC_PER_SEC)
/* Three heartbeats. */
#define LEAST_SILENCE (750 * NSEC_PER_MSEC)

/* For a child. @option may be NULL. */
int drbdadm(const struct drbd *drbd, const char *command, const char *option)
{
	const char *name = drbd->step.subject;

	return child_call(option ? ARGV("drbdadm", "--", option, command, name) :
				   ARGV("drbdadm", command, name));
}

static int disconnect(struct step *step)
{
	return drbdadm(drbd_of(step), "disconnect", "--force");
}

/* For a child. DRBD reports a frozen write as done, so first the gates must be sure to fail it. */
int drbd_thaw(struct step *step)
{
	struct step *disk = step->after;
	unsigned int i;

	for (i = 0; i < drbd_of(step)->resource.volumes; i++, disk = disk->after)
		gate_retire(disk_gate(disk));
	disconnect(step);
	return drbdadm(drbd_of(step), "resume-io", NULL);
}

static int connect_holder(struct step *step)
{
	return drbdadm(drbd_of(step), "connect", NULL);
}

/* The configuration may have been edited since it was checked. */
static int join(struct step *step)
{
	struct drbd *drbd = drbd_of(step);
	const char *problem = drbd_read_config(step->subject, &(struct drbd_resource){});
	bool discards = replica_discards(record_in(drbd, drbd->fresh));

	if (problem) {
		say("%s", problem);
		return EX_CONFIG;
	}
	if (!drbd->now.configured) {
		if (drbdadm(drbd, "new-resource", NULL) || drbdadm(drbd, "new-minor", NULL) ||
		    drbdadm(drbd, "attach", NULL))
			return drbdadm(drbd, "adjust", NULL);
	} else if (!drbd->now.standalone || !drbd->now.disk || !drbd->adjusted) {
		return drbdadm(drbd, "adjust", NULL);
	}
	return drbdadm(drbd, "connect", discards ? "--discard-my-data" : NULL);
}

static void take_exit(void *data)
{
	struct drbd *drbd = data;
	bool failed = drbd->helper.status;

	output_summarise(&drbd->output, drbd->trouble, failed ? sizeof(drbd->trouble) : 1);
	output_close(&drbd->output);
	drbd->adjusted |= !failed && drbd->fresh;
	log_end(&drbd->fresh);
	drbd_look(drbd);
	drbd->helper_at = time_after(failed && !drbd->now.disk ? FAILURE_PAUSE : HELPER_PAUSE);
	record_advance(drbd);
}

static void run_helper(struct drbd *drbd, int (*fn)(struct step *step))
{
	drbd->helper = (struct child){ .exited = take_exit, .data = drbd };
	if (output_fork(&drbd->output, OUTPUT_MAX, &drbd->helper))
		return;
	child_keep_only(NULL, 0);
	child_contain(KILL_LEFTOVERS);
	_exit(fn(&drbd->step));
}

/* A node has the short form of its host's name, unless it was given another. */
static int is_silent(const struct klease_msg *msg, void *data)
{
	const char *node = klease_msg_string(msg, KLEASE_A_NODE), *host;
	const struct drbd *drbd = data;
	uint64_t limit = drbd->step.service->ttl / 2;

	host = drbd->resource.peer;
	return !strncasecmp(host, node, strlen(node)) && strchr(".", host[strlen(node)]) &&
	       klease_msg_uint(msg, KLEASE_A_SILENCE) >
		       (limit > LEAST_SILENCE ? limit : LEAST_SILENCE);
}

/* DRBD's own timeouts are longer than a TTL. If only the leases' network is cut, this acts once. */
static bool peer_has_just_died(struct drbd *drbd)
{
	bool before = drbd->peer_was_silent;
	struct klease_conn *conn;

	if (!before && !(drbd->now.connected && drbd->now.waits_for_peer))
		return false;
	conn = klease_connect();
	drbd->peer_was_silent = conn && klease_get_peers(conn, is_silent, drbd) > 0;
	klease_disconnect(conn);
	return drbd->peer_was_silent && !before;
}

static int is_held_elsewhere(const struct klease_msg *msg, void *unused)
{
	return klease_msg_has(msg, KLEASE_A_HINT_NODE) && !klease_msg_has(msg, KLEASE_A_TOKEN);
}

static bool peer_has_lease(struct drbd *drbd)
{
	struct klease_conn *conn = klease_connect();
	bool held = conn &&
		    klease_get_leases(conn, drbd->step.service->name, is_held_elsewhere, NULL) > 0;

	klease_disconnect(conn);
	return held || drbd->now.peer_primary;
}

static void stand_by(struct drbd *drbd, const struct sight *sight)
{
	if (drbd->now.primary || (drbd->adjusted && drbd->now.disk && !drbd->now.standalone))
		log_end(&drbd->fresh);
	else if (!drbd->fresh)
		drbd->fresh = log_get(drbd->key, 0);
	else if (!drbd->fresh->done)
		return;
	else if (replica_may_join(record_in(drbd, drbd->fresh), sight, peer_has_lease(drbd)))
		run_helper(drbd, join);
	else
		log_end(&drbd->fresh);
}

void upkeep_turn(struct drbd *drbd)
{
	const struct sight sight = drbd_look(drbd);
	bool active = drbd_is_active(drbd), rested = monotonic() >= drbd->helper_at;

	if (drbd->helper.pid)
		return;
	/* A record that was read before a tenure must not be used after it. */
	if (drbd->step.state != STEP_STOPPED)
		log_end(&drbd->fresh);
	if (drbd->now.frozen && !active)
		run_helper(drbd, drbd_thaw);
	else if (active && (drbd->next == DO_DISCONNECT || peer_has_just_died(drbd)))
		run_helper(drbd, disconnect);
	else if (active && rested && drbd->holder.promoted && drbd->now.standalone)
		run_helper(drbd, connect_holder);
	else if (drbd->step.state == STEP_STOPPED && rested)
		stand_by(drbd, &sight);
}
