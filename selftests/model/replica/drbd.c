// SPDX-License-Identifier: GPL-2.0
/*
 * DRBD 8.4 with protocol C and resource-and-stonith. Each side notices a lost link by itself. One
 * fault is left out: the disk of a resync's source fails between the end of the resync and the
 * update of its metadata. Documentation/drbd.md says what that can cost.
 */
#include "sim.h"

struct world sim;
struct counts counts;

static bool linked(void)
{
	return sim.link && sim.node[0].drbd.sight.connected && sim.node[1].drbd.sight.connected;
}

static void store(struct node *node)
{
	const struct sight *sight = &node->drbd.sight;

	if (sight->own == COPY_MISSING)
		return;
	node->disk.stored = sight->own == COPY_UP_TO_DATE ? COPY_UNPROVEN : sight->own;
	node->disk.peer_outdated = sight->peer == COPY_PARTIAL || sight->peer == COPY_OUTDATED;
}

static void begin_generation(struct node *node)
{
	if (node->drbd.sight.own != COPY_UP_TO_DATE || node->disk.shared)
		return;
	node->disk.shared = node->disk.generation;
	node->disk.generation = 1 + draw(UINT64_MAX);
}

static void call_handler(struct drbd *drbd)
{
	drbd->handler = true;
	drbd->handler_allowed = false;
	drbd->handler_connections = drbd->connections;
}

/* Whichever side drops the connection, the other must notice before there is a new one. */
void drbd_disconnect(unsigned int n)
{
	struct drbd *drbd = &sim.node[n].drbd;

	if (!drbd->sight.connected)
		return;
	drbd->sight.connected = false;
	drbd->sight.peer_primary = false;
	drbd->resyncing = false;
	if (drbd->sight.peer == COPY_PARTIAL || drbd->sight.peer == COPY_OUTDATED)
		return;
	drbd->sight.peer = COPY_MISSING;
	if (drbd->primary) {
		drbd->frozen = true;
		call_handler(drbd);
	}
}

void drbd_power_off(unsigned int n)
{
	sim.node[n].up = false;
	sim.node[n].drbd = (struct drbd){};
}

/* While connected, a real attach leads to the same comparison as a new connection does. */
void drbd_attach(unsigned int n)
{
	struct node *node = &sim.node[n];
	struct sight *sight = &node->drbd.sight;

	if (node->disk.broken || sight->own != COPY_MISSING)
		return;
	sight->own = node->disk.stored;
	if (sight->connected)
		return;
	sight->peer = node->disk.peer_outdated ? COPY_OUTDATED : COPY_MISSING;
	if (sight->own == COPY_UNPROVEN && node->disk.peer_outdated)
		sight->own = COPY_UP_TO_DATE;
}

/* No handler runs, and a primary on either side goes on with the disk that is left. */
void drbd_fail_disk(unsigned int n)
{
	struct node *node = &sim.node[n], *peer = &sim.node[!n];

	if (node->drbd.sight.own == COPY_MISSING ||
	    (node->drbd.resyncing && peer->drbd.sight.own == COPY_UP_TO_DATE))
		return;
	node->disk.broken = true;
	node->drbd.sight.own = COPY_MISSING;
	node->drbd.resyncing = false;
	counts.failed_disks++;
	if (!linked()) {
		drbd_disconnect(n);
		return;
	}
	peer->drbd.resyncing = false;
	peer->drbd.sight.peer = COPY_MISSING;
	store(peer);
	if (node->drbd.primary || peer->drbd.primary)
		begin_generation(peer);
}

/* False if it has to wait for the handler, or cannot be done. */
bool drbd_promote(unsigned int n)
{
	struct node *node = &sim.node[n];
	struct drbd *drbd = &node->drbd;

	if (drbd->sight.own < COPY_UNPROVEN || (drbd->sight.connected && !linked()) ||
	    drbd->sight.peer_primary)
		return false;
	/* The request reaches the peer after the news that its resync has ended. */
	if (drbd->sight.connected && sim.node[!n].drbd.resyncing)
		return false;
	if (!drbd->sight.connected && drbd->sight.peer == COPY_MISSING) {
		if (!drbd->handler)
			call_handler(drbd);
		return false;
	}
	require(!(sim.acknowledged & ~node->disk.data), "PromotedCopyHasEveryWrite");
	drbd->sight.own = COPY_UP_TO_DATE;
	drbd->primary = true;
	drbd->discards = false;
	if (!drbd->sight.connected || drbd->sight.peer == COPY_MISSING)
		begin_generation(node);
	sim.node[!n].drbd.sight.peer_primary |= linked();
	counts.promotions++;
	return true;
}

/* Frozen writes are let go first, and the gate fails them. */
void drbd_demote(unsigned int n)
{
	struct node *node = &sim.node[n];

	if (node->drbd.frozen)
		begin_generation(node);
	node->drbd.frozen = false;
	node->drbd.primary = false;
	if (linked())
		sim.node[!n].drbd.sight.peer_primary = false;
}

void drbd_end_handler(unsigned int n)
{
	struct node *node = &sim.node[n];
	struct drbd *drbd = &node->drbd;

	drbd->handler = false;
	if (!drbd->handler_allowed || drbd->sight.connected ||
	    drbd->handler_connections != drbd->connections)
		return;
	drbd->handler_allowed = false;
	drbd->sight.peer = COPY_OUTDATED;
	if (drbd->frozen)
		begin_generation(node);
	counts.resumed += drbd->frozen;
	drbd->frozen = false;
	store(node);
}

/* Through an open gate. */
void drbd_write(unsigned int n)
{
	struct node *node = &sim.node[n], *peer = &sim.node[!n];
	const struct sight *sight = &node->drbd.sight;
	uint64_t write = 1ULL << sim.writes;

	if (sim.writes == 64 || !node->drbd.primary || node->drbd.frozen ||
	    (sight->own != COPY_UP_TO_DATE && sight->peer != COPY_UP_TO_DATE))
		return;
	sim.writes++;
	if (sight->own != COPY_MISSING)
		node->disk.data |= write;
	if (sight->connected && !linked())
		return;
	if (sight->connected && sight->peer != COPY_MISSING)
		peer->disk.data |= write;
	sim.acknowledged |= write;
	counts.acknowledged++;
}

static void drop_both(void)
{
	unsigned int n;

	for (n = 0; n < 2; n++) {
		drbd_disconnect(n);
		sim.node[n].drbd.listening = false;
	}
}

static int resolve_split_brain(const struct drbd *a, const struct drbd *b)
{
	if (a->discards == b->discards)
		return -1;
	counts.discards++;
	return a->discards;
}

/* Returns the source of a resync, NOBODY if none is needed, or -1 if the two cannot connect. */
static int choose_source(void)
{
	const struct node *a = &sim.node[0], *b = &sim.node[1];
	bool a_whole = a->drbd.sight.own > COPY_PARTIAL, b_whole = b->drbd.sight.own > COPY_PARTIAL;
	bool same = a->disk.generation == b->disk.generation;
	int source;

	if (!a->drbd.sight.own || !b->drbd.sight.own) {
		/* A primary without a disk takes only the data that it has been using. */
		return (a->drbd.primary && !a->drbd.sight.own) ||
				       (b->drbd.primary && !b->drbd.sight.own) ?
			       -1 :
			       NOBODY;
	}
	if (!a_whole || !b_whole)
		source = a_whole == b_whole ? -1 : b_whole;
	else if (same && !a->disk.shared && !b->disk.shared)
		return NOBODY;
	else if (same || a->disk.shared == b->disk.generation)
		source = !a->disk.shared;
	else if (b->disk.shared == a->disk.generation)
		source = 1;
	else
		source = resolve_split_brain(&a->drbd, &b->drbd);
	if (source < 0 || sim.node[!source].drbd.primary)
		return -1;
	return source;
}

static void compare(void)
{
	int source = choose_source();
	bool both = sim.node[0].drbd.sight.own && sim.node[1].drbd.sight.own;
	unsigned int n;

	if (source < 0 || (sim.node[0].drbd.primary && sim.node[1].drbd.primary)) {
		drop_both();
		return;
	}
	if (source != NOBODY) {
		require(!(sim.acknowledged & ~sim.node[source].disk.data), "NoResyncLosesAWrite");
		sim.node[source].drbd.resyncing = true;
		sim.node[source].disk.shared = 1 + draw(UINT64_MAX);
	}
	for (n = 0; both && n < 2; n++)
		sim.node[n].drbd.sight.own =
			source == NOBODY || source == (int)n ? COPY_UP_TO_DATE : COPY_PARTIAL;
	for (n = 0; n < 2; n++) {
		struct drbd *drbd = &sim.node[n].drbd, *other = &sim.node[!n].drbd;

		drbd->connections += !drbd->sight.connected;
		drbd->sight.connected = true;
		drbd->sight.peer = other->sight.own;
		drbd->sight.peer_primary = other->primary;
		if (drbd->primary && !other->sight.own)
			begin_generation(&sim.node[n]);
		drbd->frozen = false;
		drbd->discards = false;
		store(&sim.node[n]);
	}
}

/* The target is done one step before the source knows. */
static void resync(struct node *source, struct node *target)
{
	if (target->drbd.sight.own == COPY_PARTIAL) {
		target->disk.data = source->disk.data;
		target->disk.generation = source->disk.generation;
		target->disk.shared = 0;
		target->drbd.sight.own = COPY_UP_TO_DATE;
		store(target);
		return;
	}
	source->drbd.resyncing = false;
	source->drbd.sight.peer = COPY_UP_TO_DATE;
	source->disk.shared = 0;
	store(source);
	counts.resyncs++;
}

void drbd_step(unsigned int n)
{
	struct node *node = &sim.node[n], *peer = &sim.node[!n];
	struct drbd *drbd = &node->drbd;

	if (drbd->sight.connected && !linked())
		drbd_disconnect(n);
	else if (drbd->resyncing)
		resync(node, peer);
	else if (linked() ? drbd->sight.own && !peer->drbd.sight.peer :
			    sim.link && drbd->listening && peer->drbd.listening &&
				    !peer->drbd.sight.connected)
		compare();
}
