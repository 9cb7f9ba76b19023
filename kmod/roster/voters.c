// SPDX-License-Identifier: GPL-2.0
/*
 * This file connects the peers to the rules in core/change.c. It assigns the slots, collects what
 * the voters report, and chooses the step that brings the membership closer to the config file.
 * Safety depends only on the view of the votes. The choice of a step only decides whether a lease
 * is lost during the change.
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

/* Assign the slots again after the membership or the peers have changed. */
void kl_voters_assign_slots(struct kl_roster *roster)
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
		/*
		 * The peer may remember sequence numbers from an earlier time in or outside the
		 * cluster.
		 */
		peer->link.session.tx_seq = roster->datagrams;
	}
}

/* Called when the draft has changed. While the vote is missing, the draft is in force at once. */
static void kl_voters_changed(struct kl_roster *roster)
{
	if (roster->core.vote_state == KL_VOTE_MISSING)
		kl_voters_assign_slots(roster);
	kl_store_request(roster);
}

void kl_voters_learn(struct kl_roster *roster, u64 now, const struct kl_membership *membership)
{
	if (kl_change_learn(&roster->core, now, membership))
		kl_voters_changed(roster);
}

void kl_voters_hear(struct kl_roster *roster, u64 now, const struct kl_report *report)
{
	roster->core.longest_grant = kl_max(roster->core.longest_grant, report->longest_grant);
	kl_voters_learn(roster, now, &report->vote.membership);
}

/* Returns the digest of the voters in the config file. Peers are told only once it is stored. */
static u64 kl_voters_goal(const struct kl_roster *roster)
{
	if (kl_vote_unstored(roster->core.vote_state))
		return roster->peers.voters.digest;
	return roster->store.saved.goal.digest;
}

void kl_voters_report(const struct kl_roster *roster, u64 now, struct kl_report *report)
{
	const struct kl_core *core = &roster->core;

	*report = (struct kl_report){
		.vote = core->vote,
		.goal = kl_voters_goal(roster),
		/* The quarantine is the longer of the two after max-ttl has been lowered. */
		.longest_grant = kl_max(kl_exclusion(core->max_ttl_us, core->drift_ppm),
					kl_remaining(core->quarantine_end, now)),
	};
	if (kl_vote_unstored(core->vote_state))
		report->flags |= KL_REPORT_UNSTORED;
	if (kl_voters_awaits(roster) == KLEASE_AWAITS_AGREEMENT)
		report->flags |= KL_REPORT_WAITS;
}

static const struct kl_membership *kl_peer_membership(const struct kl_peer *peer)
{
	return &peer->link.report.vote.membership;
}

static bool kl_peer_in_step(const struct kl_roster *roster, const struct kl_peer *peer)
{
	const struct kl_membership *ours = kl_membership(roster),
				   *theirs = kl_peer_membership(peer);

	return theirs->number == ours->number && theirs->voters.digest == ours->voters.digest;
}

/* Do this node and @peer disagree about the voters in a way that only the operator can settle? */
bool kl_peer_disagrees(const struct kl_roster *roster, const struct kl_peer *peer)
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

/* Would @peer vote for this node, now or after one round trip? */
bool kl_peer_supports(const struct kl_roster *roster, const struct kl_peer *peer)
{
	const struct kl_membership *ours = kl_membership(roster),
				   *theirs = kl_peer_membership(peer);

	return kl_peer_voting(peer) && (theirs->voters.digest == ours->voters.digest ||
					theirs->previous_digest == ours->voters.digest ||
					theirs->voters.digest == ours->previous_digest);
}

/*
 * A change waits for a peer that stays in the cluster and has a different config file or
 * membership, because the peer could lose its leases. A change does not begin while a peer has no
 * stored vote. A change that has begun still completes, because such a peer may be unable to
 * rebuild its vote until then.
 */
bool kl_peer_blocks_change(const struct kl_roster *roster, const struct kl_peer *peer, u64 now)
{
	const struct kl_report *report = &peer->link.report;
	bool begun = roster->core.vote.promised.round;

	if (!roster->change || !peer->listed || !kl_peer_heard(roster, peer, now))
		return false;
	if (report->goal != roster->peers.voters.digest || !kl_peer_in_step(roster, peer))
		return true;
	return !begun && (report->flags & KL_REPORT_UNSTORED);
}

/* A peer still counts as up for seconds after it has died. Planning a step needs fresher news. */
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
	if (roster->core.vote.accepted.round)
		return KLEASE_CHANGE_CLOSED;
	return kl_list_works(roster, goal, now) ? KLEASE_CHANGE_JOINT : KLEASE_CHANGE_PENDING;
}

enum klease_awaits kl_voters_awaits(const struct kl_roster *roster)
{
	if (!roster->matched && roster->change)
		return KLEASE_AWAITS_AGREEMENT;
	if (kl_vote_unstored(roster->core.vote_state))
		return KLEASE_AWAITS_VOTERS;
	return roster->core.vote_state == KL_VOTE_UNCONFIRMED ? KLEASE_AWAITS_OUTCOME :
								KLEASE_AWAITS_NOTHING;
}

/* Is @peer heard and not muted, and does it have the same membership as this node? */
static bool kl_peer_counts(const struct kl_roster *roster, const struct kl_peer *peer, u64 now)
{
	return kl_peer_heard(roster, peer, now) && !peer->link.muted &&
	       kl_peer_in_step(roster, peer);
}

static void kl_view_take(const struct kl_roster *roster, u64 now, struct kl_view *view)
{
	const struct kl_core *core = &roster->core;
	const struct kl_peer *peer;

	*view = (struct kl_view){};
	if ((core->own_slot & core->voters) && !kl_vote_unstored(core->vote_state))
		view->vote[roster->self->slot] = &core->vote;
	kl_for_each_voter(peer, roster)
		if (kl_peer_counts(roster, peer, now) &&
		    !(peer->link.report.flags & KL_REPORT_UNSTORED))
			view->vote[peer->slot] = &peer->link.report.vote;
}

/* List the nodes that a node with no stored vote has yet to hear. @ids holds KL_NEEDED_MAX ids. */
unsigned int kl_voters_awaited(const struct kl_roster *roster, u64 now, u32 *ids)
{
	unsigned int i, needed, count = 0;
	const struct kl_peer *peer;
	struct kl_view view;

	if (roster->core.vote_state != KL_VOTE_MISSING)
		return 0;
	kl_view_take(roster, now, &view);
	needed = kl_change_needed(&roster->core, &view, &roster->peers.voters, ids);
	for (i = 0; i < needed; i++) {
		peer = kl_peers_by_id(&roster->peers, ids[i]);
		if (peer != roster->self && !(peer && kl_peer_counts(roster, peer, now)))
			ids[count++] = ids[i];
	}
	return count;
}

/* Could the voters still agree on a change? */
bool kl_voters_present(const struct kl_roster *roster, u64 now)
{
	const struct kl_core *core = &roster->core;
	u16 absent = core->vote_state == KL_VOTE_VALID ? 0 : core->own_slot;
	struct kl_view view;

	kl_view_take(roster, now, &view);
	return kl_is_quorum(core, kl_view_slots(&view) & ~absent);
}

/* Do a majority of the voters want the same list as this node, and is every peer ready? */
static bool kl_voters_consent(const struct kl_roster *roster, u64 now)
{
	u64 goal = roster->peers.voters.digest;
	u16 consent = kl_voters_goal(roster) == goal ? roster->core.own_slot : 0;
	const struct kl_peer *peer;

	kl_for_each_peer(peer, &roster->peers) {
		if (kl_peer_blocks_change(roster, peer, now))
			return false;
		/* A joining node gets time to finish its quarantine. */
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

/*
 * Make adding or removing @node the next step, if the config file asks for it and a majority of the
 * resulting voters are working. A node does not propose its own removal, because only the other
 * nodes can see whether it holds leases.
 */
static bool kl_view_try_step(const struct kl_roster *roster, u64 now, struct kl_view *view,
			     u32 node)
{
	struct kl_list next = kl_membership(roster)->voters;

	if ((kl_list_find(&next, node) < 0) == (kl_list_find(&roster->peers.voters, node) < 0) ||
	    node == roster->self->id || !kl_list_toggle(&next, node) ||
	    !kl_list_works(roster, &next, now) ||
	    !kl_peers_digest(&roster->peers, roster->host, &next))
		return false;
	view->step = (struct kl_proposal){ next.digest, node, 0 };
	return true;
}

/* Try a step for each of @nodes that is working, or for each that is not, as @working says. */
static bool kl_view_try_steps(const struct kl_roster *roster, u64 now, struct kl_view *view,
			      const struct kl_list *nodes, bool working)
{
	unsigned int i;

	for (i = 0; i < nodes->count; i++)
		if (kl_peer_works(roster, nodes->ids[i], now) == working &&
		    kl_view_try_step(roster, now, view, nodes->ids[i]))
			return true;
	return false;
}

/*
 * A step that is already under way comes first. The other steps are tried in the order that keeps
 * the most working voters: remove a voter that is down, add one that works, remove one that works,
 * add one that is down.
 */
static bool kl_view_plan(const struct kl_roster *roster, u64 now, struct kl_view *view)
{
	const struct kl_proposal *promised = &roster->core.draft.promised;
	const struct kl_list *voters = &kl_membership(roster)->voters;
	const struct kl_list *goal = &roster->peers.voters;

	if (!kl_list_works(roster, goal, now) || !kl_voters_consent(roster, now))
		return false;
	return (promised->round && kl_view_try_step(roster, now, view, promised->node)) ||
	       kl_view_try_steps(roster, now, view, voters, false) ||
	       kl_view_try_steps(roster, now, view, goal, true) ||
	       kl_view_try_steps(roster, now, view, voters, true) ||
	       kl_view_try_steps(roster, now, view, goal, false);
}

/*
 * A node that stopped during a change may have lost its last writes, if its disk does not keep
 * synced data. Its vote is confirmed when it hears half of the voters that the change was leading
 * to, or so many of the current voters that the change cannot have been chosen without one of them.
 */
static bool kl_voters_confirm(const struct kl_roster *roster, u64 now, const struct kl_view *view)
{
	const struct kl_core *core = &roster->core;
	const struct kl_list *goal = &roster->store.saved.goal;
	unsigned int i, silent = 0;

	for (i = 0; i < goal->count; i++) {
		const struct kl_peer *peer = kl_peers_by_id(&roster->peers, goal->ids[i]);

		silent += peer != roster->self && !(peer && kl_peer_heard(roster, peer, now) &&
						    kl_peer_membership(peer)->voters.count);
	}
	return silent <= goal->count / 2 ||
	       !kl_is_quorum(core, ~kl_view_slots(view) | core->own_slot);
}

void kl_voters_review(struct kl_roster *roster, u64 now, bool propose)
{
	struct kl_core *core = &roster->core;
	u32 awaited[KL_NEEDED_MAX];
	struct kl_view view;

	kl_view_take(roster, now, &view);
	if (core->vote_state == KL_VOTE_UNCONFIRMED && kl_voters_confirm(roster, now, &view)) {
		core->vote_state = KL_VOTE_VALID;
		kl_store_request(roster);
	}
	view.all_heard = !kl_voters_awaited(roster, now, awaited);
	view.has_step = roster->change && kl_view_plan(roster, now, &view);
	if (kl_change_advance(core, now, &view, propose))
		kl_voters_changed(roster);

	if (!kl_quarantined(core, now) && !kl_vote_unstored(core->vote_state) &&
	    roster->peers.voters.digest == core->draft.membership.voters.digest)
		roster->matched = true;
}
