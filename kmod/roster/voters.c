// SPDX-License-Identifier: GPL-2.0
/*
 * Between the peers and the rules of core/change.c: who has which slot, what the
 * voters report, and which step would bring the membership nearer to their files.
 * Safety rests on the census alone. The choice of a step is about not losing a lease.
 */
#include "roster.h"

enum klease_role kl_peer_role(const struct kl_roster *roster, const struct kl_peer *peer)
{
	if (kl_slot_bit(peer) & roster->core.voters)
		return peer->member.voter ? KLEASE_ROLE_VOTER : KLEASE_ROLE_LEAVING;
	if (peer->member.voter)
		return KLEASE_ROLE_JOINING;
	return peer->listed ? KLEASE_ROLE_NON_VOTER : KLEASE_ROLE_REMOVED;
}

/* Give out the slots, after the membership or the peers have changed. */
void kl_voters_seat(struct kl_roster *roster)
{
	const struct kl_list *voters = &kl_membership(roster)->voters;
	struct kl_peer *peer;
	int slot;

	memset(roster->slot, 0, sizeof(roster->slot));
	kl_for_each_peer(peer, &roster->peers) {
		slot = kl_list_find(voters, peer->id);
		if (slot < 0)
			slot = peer == roster->self ? KL_LIST_MAX : KL_NO_SLOT;
		peer->slot = slot;
		if (slot != KL_NO_SLOT)
			roster->slot[slot] = peer;
		/* It may remember numbers from a time when it was a member, or a stranger. */
		peer->link.session.tx_seq = roster->datagrams;
	}
}

/* Follow up a change of the draft, which for a blank node is in force at once. */
static void kl_voters_changed(struct kl_roster *roster)
{
	if (roster->core.memory >= KL_BLANK)
		kl_voters_seat(roster);
	kl_store_request(roster);
}

void kl_voters_learn(struct kl_roster *roster, u64 now, const struct kl_membership *membership)
{
	if (kl_change_learn(&roster->core, now, membership))
		kl_voters_changed(roster);
}

/* The voters of this node's file; it tells of them once they are stored. */
static u64 kl_voters_goal(const struct kl_roster *roster)
{
	if (kl_memory_lost(roster->core.memory))
		return roster->peers.voters.digest;
	return roster->store.saved.goal.digest;
}

/* @peer is NULL for a stranger. */
void kl_voters_report(const struct kl_roster *roster, const struct kl_peer *peer,
		      struct kl_report *report)
{
	*report = (struct kl_report){ roster->core.stance, kl_voters_goal(roster), 0 };
	if (kl_memory_lost(roster->core.memory))
		report->flags |= KL_REPORT_LOST;
	if (peer && peer->link.met_blank)
		report->flags |= KL_REPORT_FRESH;
	if (kl_voters_awaits(roster) == KLEASE_AWAITS_AGREEMENT)
		report->flags |= KL_REPORT_WAITS;
}

static const struct kl_membership *kl_peer_membership(const struct kl_peer *peer)
{
	return &peer->link.report.stance.membership;
}

static bool kl_peer_in_step(const struct kl_roster *roster, const struct kl_peer *peer)
{
	const struct kl_membership *ours = kl_membership(roster),
				   *theirs = kl_peer_membership(peer);

	return theirs->number == ours->number && theirs->voters.digest == ours->voters.digest;
}

/* Is there a difference over the voters that only the operator can settle? */
bool kl_peer_dissents(const struct kl_roster *roster, const struct kl_peer *peer)
{
	const struct kl_membership *theirs = kl_peer_membership(peer);
	const struct kl_report *report = &peer->link.report;

	if (!theirs->voters.count)
		return false;
	if (theirs->number == kl_membership(roster)->number && !kl_peer_in_step(roster, peer))
		return true;
	return report->goal != roster->peers.voters.digest &&
	       ((report->flags & KL_REPORT_WAITS) ||
		kl_voters_awaits(roster) == KLEASE_AWAITS_AGREEMENT);
}

/* Would it vote for this node, now or a round trip from now? */
bool kl_peer_supports(const struct kl_roster *roster, const struct kl_peer *peer)
{
	const struct kl_membership *ours = kl_membership(roster),
				   *theirs = kl_peer_membership(peer);

	return kl_peer_voting(peer) &&
	       (!peer->link.numbered || theirs->voters.digest == ours->voters.digest ||
		theirs->former == ours->voters.digest || theirs->voters.digest == ours->former);
}

/*
 * Does the change wait for it? It might otherwise lose its leases, or its vote. Once there is
 * a motion, one that has lost its stance needs every voter to get it back, even one that it has
 * no address for. Then it is the change that it waits for.
 */
bool kl_peer_behind(const struct kl_roster *roster, const struct kl_peer *peer, u64 now)
{
	const struct kl_report *report = &peer->link.report;
	bool restoring = (report->flags & KL_REPORT_LOST) && !roster->core.stance.promised.round;

	return roster->change && peer->listed && kl_peer_heard(roster, peer, now) &&
	       (report->goal != roster->peers.voters.digest || restoring ||
		!kl_peer_in_step(roster, peer));
}

/* A peer counts as up for seconds after it has died, which is too long to build on. */
static bool kl_peer_works(const struct kl_roster *roster, u32 id, u64 now)
{
	const struct kl_peer *peer = kl_peers_by_id(&roster->peers, id);

	if (peer == roster->self)
		return roster->votes;
	return peer && kl_peer_voting(peer) && now < peer->link.heard_at + roster->timeout / 4;
}

static bool kl_list_works(const struct kl_roster *roster, const struct kl_list *list, u64 now)
{
	unsigned int i, up = 0;

	for (i = 0; i < list->count; i++)
		up += kl_peer_works(roster, list->ids[i], now);
	return up > list->count / 2;
}

enum klease_change kl_voters_change(const struct kl_roster *roster, u64 now)
{
	const struct kl_list *goal = &roster->peers.voters;

	if (goal->digest == kl_membership(roster)->voters.digest)
		return KLEASE_CHANGE_NONE;
	if (roster->core.stance.accepted.round)
		return KLEASE_CHANGE_CLOSED;
	return kl_list_works(roster, goal, now) ? KLEASE_CHANGE_JOINT : KLEASE_CHANGE_PENDING;
}

enum klease_awaits kl_voters_awaits(const struct kl_roster *roster)
{
	if (!roster->matched && roster->change)
		return KLEASE_AWAITS_AGREEMENT;
	if (kl_memory_lost(roster->core.memory))
		return KLEASE_AWAITS_VOTERS;
	return roster->core.memory == KL_DOUBTED ? KLEASE_AWAITS_OUTCOME : KLEASE_AWAITS_NOTHING;
}

static void kl_census_take(const struct kl_roster *roster, u64 now, struct kl_census *census)
{
	const struct kl_core *core = &roster->core;
	u16 self = core->own_slot & core->voters;
	const struct kl_peer *peer;

	*census = (struct kl_census){ .heard = self, .fresh = core->memory == KL_BLANK ? self : 0 };
	if (self && !kl_memory_lost(core->memory)) {
		census->stance[roster->self->slot] = &core->stance;
		census->whole = self;
	}

	kl_for_each_voter(peer, roster) {
		const struct kl_link *link = &peer->link;
		u16 slot = kl_slot_bit(peer);

		if (!kl_peer_heard(roster, peer, now) || link->disputed)
			continue;
		/* Release 0.2.1 has no membership to lose, and votes on no motion. */
		if (!link->numbered && link->votes) {
			census->heard |= slot;
			census->whole |= slot;
			census->fresh |= slot;
		} else if (kl_peer_in_step(roster, peer)) {
			census->heard |= slot;
			census->fresh |= link->report.flags & KL_REPORT_FRESH ? slot : 0;
			if (link->report.flags & KL_REPORT_LOST)
				continue;
			census->whole |= slot;
			census->stance[peer->slot] = &link->report.stance;
		}
	}
}

/* Could the voters still agree on a change? */
bool kl_voters_present(const struct kl_roster *roster, u64 now)
{
	struct kl_census census;

	kl_census_take(roster, now, &census);
	if (roster->core.memory == KL_DOUBTED)
		census.whole &= ~roster->core.own_slot;
	return kl_is_quorum(&roster->core, census.whole);
}

/* Have a majority of the voters been given this node's list, and is everyone ready for it? */
static bool kl_voters_consent(const struct kl_roster *roster, u64 now)
{
	u64 goal = roster->peers.voters.digest;
	u16 consent = kl_voters_goal(roster) == goal ? roster->core.own_slot : 0;
	const struct kl_peer *peer;

	kl_for_each_peer(peer, &roster->peers) {
		if (kl_peer_behind(roster, peer, now))
			return false;
		/* One that joins is given the time to serve its quarantine. */
		if (kl_peer_role(roster, peer) == KLEASE_ROLE_JOINING && peer->link.up &&
		    !peer->link.votes)
			return false;
		/* A node that is being removed would lose its leases. */
		if (!peer->listed && now < peer->link.holds_until)
			return false;
		if (kl_peer_voting(peer) && peer->link.report.goal == goal)
			consent |= kl_slot_bit(peer);
	}
	return kl_is_quorum(&roster->core, consent);
}

/* A node does not move its own removal: only the others see whether it holds leases. */
static void kl_census_offer(const struct kl_roster *roster, u64 now, struct kl_census *census,
			    u32 node)
{
	struct kl_list next = kl_membership(roster)->voters;

	if (node != roster->self->id && kl_list_toggle(&next, node) &&
	    kl_list_works(roster, &next, now) &&
	    kl_peers_digest(&roster->peers, roster->host, &next))
		census->steps[census->nr_steps++] = (struct kl_motion){ next.digest, node, 0 };
}

/* A voter is replaced in two steps. It stays for the first only if both it and its heir work. */
static void kl_census_plan(const struct kl_roster *roster, u64 now, struct kl_census *census)
{
	const struct kl_list *voters = &kl_membership(roster)->voters;
	const struct kl_list *goal = &roster->peers.voters;
	bool adds, removes, stays;
	u32 added = 0, removed = 0;

	if (!kl_lists_near(voters, goal) || !kl_list_works(roster, goal, now) ||
	    !kl_voters_consent(roster, now))
		return;
	adds = kl_list_lacks(voters, goal, &added);
	removes = kl_list_lacks(goal, voters, &removed);
	stays = kl_peer_works(roster, added, now) && kl_peer_works(roster, removed, now);

	if (removes && !stays)
		kl_census_offer(roster, now, census, removed);
	if (adds)
		kl_census_offer(roster, now, census, added);
	if (removes && stays)
		kl_census_offer(roster, now, census, removed);
}

/*
 * A node that stopped within a change votes again when the silent nodes could not have
 * finished it without this one's knowledge, or are no majority of the new list. A disk
 * that keeps its word would not need this. It covers one that has lost its last writes.
 */
static bool kl_voters_doubt(const struct kl_roster *roster, u64 now, const struct kl_census *census)
{
	const struct kl_core *core = &roster->core;
	const struct kl_list *goal = &roster->store.saved.goal;
	unsigned int i, silent = 0;

	for (i = 0; i < goal->count; i++) {
		const struct kl_peer *peer = kl_peers_by_id(&roster->peers, goal->ids[i]);

		silent += peer != roster->self && !(peer && kl_peer_heard(roster, peer, now) &&
						    kl_peer_membership(peer)->voters.count);
	}
	return silent > goal->count / 2 && kl_is_quorum(core, ~census->whole | core->own_slot) &&
	       kl_lists_near(goal, &core->draft.membership.voters);
}

void kl_voters_review(struct kl_roster *roster, u64 now, bool propose)
{
	struct kl_core *core = &roster->core;
	bool awake = !kl_quarantined(core, now);
	struct kl_census census;
	struct kl_peer *peer;

	kl_census_take(roster, now, &census);
	if (core->memory == KL_DOUBTED && !kl_voters_doubt(roster, now, &census)) {
		core->memory = KL_WHOLE;
		kl_store_request(roster);
	}
	/* Of two that found a cluster, the first to store it must still count for the other. */
	if (core->memory == KL_BLANK && awake)
		kl_for_each_peer(peer, &roster->peers)
			peer->link.met_blank |= kl_peer_heard(roster, peer, now);

	if (roster->change)
		kl_census_plan(roster, now, &census);
	if (kl_change_advance(core, now, &census, propose))
		kl_voters_changed(roster);

	if (awake && !kl_memory_lost(core->memory) &&
	    roster->peers.voters.digest == core->draft.membership.voters.digest)
		roster->matched = true;
}
