// SPDX-License-Identifier: GPL-2.0
/*
 * This file tracks which peers are up, and whether they make a quorum. Every node sends hellos to
 * the voters, and voters only answer the non-voters, so non-voters never hear from each other.
 */
#include "roster.h"

enum klease_fault kl_peer_fault(const struct kl_roster *roster, const struct kl_peer *peer, u64 now)
{
	const struct kl_link *link = &peer->link;

	if (link->disputed)
		return KLEASE_FAULT_CLASH;
	if (kl_peer_heard(roster, peer, now) && kl_peer_disagrees(roster, peer))
		return KLEASE_FAULT_VOTERS;
	/* Bad datagrams that carry the address of a working peer are not the fault of the peer. */
	if (!kl_recent(roster, link->fault_at, now) ||
	    (link->up && link->fault != KLEASE_FAULT_CLASH))
		return KLEASE_FAULT_NONE;
	return link->fault;
}

/* Does any other voter hear an incarnation of @peer other than @nonce? */
bool kl_peer_contradicted(const struct kl_roster *roster, const struct kl_peer *peer, u64 nonce,
			  u64 now)
{
	const struct kl_peer *voter;
	const struct kl_sighting *seen;

	kl_for_each_voter(voter, roster) {
		if (voter == peer || !kl_peer_heard(roster, voter, now))
			continue;
		for (seen = voter->link.seen;
		     seen < voter->link.seen + KLEASE_VOTERS_MAX && seen->nonce; seen++)
			if (seen->node == peer->id && seen->nonce != nonce)
				return true;
	}
	return false;
}

static bool kl_peer_lags(const struct kl_roster *roster, const struct kl_peer *peer)
{
	return peer->link.report.vote.membership.number < kl_membership(roster)->number;
}

/*
 * Send a hello to @peer. A node that has been removed only answers peers with an older membership,
 * because they may have no other way to learn of the change.
 */
void kl_peer_greet(struct kl_roster *roster, struct kl_peer *peer, u64 now, u8 flags, u64 stamp)
{
	struct kl_hello hello = { .stamp = stamp, .flags = flags };
	const struct kl_peer *other;

	if (!kl_peer_in_cluster(roster, roster->self) &&
	    !((flags & KL_HELLO_PONG) && kl_peer_lags(roster, peer)))
		return;
	if (kl_peer_heard(roster, peer, now))
		hello.flags |= KL_HELLO_HEARS;
	if (roster->votes)
		hello.flags |= KL_HELLO_VOTING;
	if (kl_peer_fault(roster, peer, now) == KLEASE_FAULT_CLASH)
		hello.flags |= KL_HELLO_CLASH;
	kl_voters_report(roster, now, &hello.report);

	kl_for_each_voter(other, roster)
		if (other != peer && kl_peer_heard(roster, other, now) &&
		    hello.count < KLEASE_VOTERS_MAX)
			hello.seen[hello.count++] =
				(struct kl_sighting){ other->link.session.peer.nonce, other->id };
	roster->host->send_hello(roster, peer, &hello);
}

void kl_roster_greet(struct kl_roster *roster, u64 now, u8 flags)
{
	struct kl_peer *peer;

	kl_for_each_voter(peer, roster)
		kl_peer_greet(roster, peer, now, flags, now);
}

/* Greet the non-voters as well, for news that cannot wait until their next ping. */
void kl_roster_greet_all(struct kl_roster *roster, u64 now, u8 flags)
{
	struct kl_peer *peer;

	kl_roster_greet(roster, now, flags);
	kl_for_each_peer(peer, &roster->peers)
		if (!kl_peer_is_voter(roster, peer) && peer->listed &&
		    kl_peer_heard(roster, peer, now))
			kl_peer_greet(roster, peer, now, flags, now);
}

static void kl_peer_review(struct kl_roster *roster, struct kl_peer *peer, u64 now)
{
	struct kl_link *link = &peer->link;

	if (link->up ==
	    (kl_peer_heard(roster, peer, now) && kl_recent(roster, link->hears_us_at, now)))
		return;
	link->up = !link->up;
	roster->host->event(roster, link->up ? KLEASE_EVENT_PEER_UP : KLEASE_EVENT_PEER_DOWN, peer);
}

static u16 kl_roster_support(const struct kl_roster *roster)
{
	u16 support = roster->votes ? roster->core.own_slot : 0;
	const struct kl_peer *peer;

	if (!roster->matched || !kl_peer_in_cluster(roster, roster->self))
		return 0;
	kl_for_each_voter(peer, roster)
		if (kl_peer_supports(roster, peer))
			support |= kl_slot_bit(peer);
	return support & roster->core.voters;
}

/* Set core.rtt to the shortest time in which a quorum answers. The local vote takes no time. */
static void kl_roster_time_quorum(struct kl_roster *roster, u16 support)
{
	u16 answered = support & roster->core.own_slot;
	struct kl_peer *peer, *next;

	while (!kl_is_quorum(&roster->core, answered)) {
		next = NULL;
		kl_for_each_voter(peer, roster)
			if ((kl_slot_bit(peer) & support & ~answered) &&
			    (!next || peer->link.rtt < next->link.rtt))
				next = peer;
		if (!next)
			return;
		answered |= kl_slot_bit(next);
		roster->core.rtt = next->link.rtt;
	}
}

static void kl_roster_update(struct kl_roster *roster, u64 now, bool propose)
{
	struct kl_core *core = &roster->core;
	bool was_voting = roster->voting, had_quorum = core->quorum_seen;
	u8 change = roster->change, vote_state = core->vote_state;
	struct kl_peer *peer;

	kl_for_each_voter(peer, roster) {
		peer->link.disputed =
			kl_peer_heard(roster, peer, now) &&
			kl_peer_contradicted(roster, peer, peer->link.session.peer.nonce, now);
		peer->link.muted = peer->link.disputed || now < peer->link.muted_until;
		kl_peer_review(roster, peer, now);
	}
	kl_voters_review(roster, now, propose);
	roster->voting = !kl_quarantined(core, now);
	roster->votes = roster->voting && core->vote_state == KL_VOTE_VALID;
	roster->change = kl_voters_change(roster, now);

	roster->support = kl_roster_support(roster);
	roster->voters_up = hweight16(roster->support);
	core->quorum_seen = kl_is_quorum(core, roster->support);
	if (core->quorum_seen)
		kl_roster_time_quorum(roster, roster->support);

	if (roster->change != change)
		roster->host->event(roster, KLEASE_EVENT_RELOADED, NULL);
	if (roster->voting != was_voting)
		roster->host->event(roster, KLEASE_EVENT_NODE_STATE, NULL);
	if (roster->voting != was_voting || core->vote_state != vote_state)
		kl_roster_greet(roster, now, 0);
	if (core->quorum_seen != had_quorum)
		roster->host->event(roster, KLEASE_EVENT_QUORUM, NULL);
}

/* Work out which voters are up and whether they make a quorum, and report any change. */
void kl_roster_review(struct kl_roster *roster, u64 now)
{
	kl_roster_update(roster, now, false);
}

void kl_roster_heartbeat(struct kl_roster *roster, u64 now)
{
	struct kl_core *core = &roster->core;
	struct kl_peer *peer;

	core->longest_grant = kl_exclusion(core->max_ttl_us, core->drift_ppm);
	kl_for_each_peer(peer, &roster->peers) {
		core->longest_grant = kl_max(core->longest_grant, peer->link.longest_grant);
		if (kl_peer_is_voter(roster, peer) || peer == roster->self)
			continue;
		peer->link.disputed = false;
		peer->link.muted = false;
		kl_peer_review(roster, peer, now);
		/* The config file may be newer than the membership that this node knows. */
		if (peer->member.voter)
			kl_peer_greet(roster, peer, now, KL_HELLO_PING, now);
	}
	kl_roster_update(roster, now, true);
	kl_roster_greet(roster, now, KL_HELLO_PING);
	/* A write that failed is tried again. */
	if (kl_store_pending(roster))
		roster->host->store(roster);
	kl_store_review(roster);
}

/* The host calls this when the copy from kl_store_next() has reached the disk. */
void kl_roster_written(struct kl_roster *roster, u64 now)
{
	u32 number = kl_membership(roster)->number;

	if (!kl_store_advance(roster))
		return;
	kl_change_stored(&roster->core, &roster->store.saved.vote);
	if (kl_membership(roster)->number != number)
		kl_voters_assign_slots(roster);
	kl_roster_review(roster, now);
	kl_roster_greet_all(roster, now, 0);
}

static void kl_peer_take_sightings(struct kl_roster *roster, struct kl_peer *peer, u64 now,
				   const struct kl_hello *hello)
{
	const struct kl_sighting *seen;
	struct kl_peer *other;

	memset(peer->link.seen, 0, sizeof(peer->link.seen));
	memcpy(peer->link.seen, hello->seen, hello->count * sizeof(*hello->seen));
	if (!kl_peer_is_voter(roster, peer))
		return;
	for (seen = hello->seen; seen < hello->seen + hello->count; seen++) {
		other = kl_peers_by_id(&roster->peers, seen->node);
		if (other && other != peer && seen->nonce)
			kl_link_note_run(roster, other, now, seen->nonce);
	}
}

void kl_peer_hello(struct kl_roster *roster, struct kl_peer *peer, u64 now,
		   const struct kl_hello *hello)
{
	struct kl_link *link = &peer->link;

	if (hello->flags & KL_HELLO_HEARS)
		link->hears_us_at = now;
	if (hello->flags & KL_HELLO_CLASH)
		roster->clash_at = now;
	if (hello->flags & KL_HELLO_LEAVING)
		link->left = true;
	link->votes = hello->flags & KL_HELLO_VOTING;

	if ((hello->flags & KL_HELLO_PONG) && hello->stamp < now) {
		u64 rtt = kl_min(now - hello->stamp, roster->timeout);

		/* The estimate falls quickly, so that one stall does not slow retries for long. */
		link->rtt = !link->rtt	    ? rtt :
			    rtt < link->rtt ? (link->rtt + 3 * rtt) / 4 :
					      (7 * link->rtt + rtt) / 8;
	}

	kl_peer_take_sightings(roster, peer, now, hello);
	if (hello->report.vote.membership.voters.count) {
		link->report = hello->report;
		link->longest_grant = hello->report.longest_grant;
	}
	kl_voters_hear(roster, now, &link->report);

	if (kl_peer_is_voter(roster, peer))
		kl_roster_review(roster, now);
	else
		kl_peer_review(roster, peer, now);
	if (hello->flags & KL_HELLO_PING)
		kl_peer_greet(roster, peer, now, KL_HELLO_PONG, hello->stamp);
}

/*
 * Send an output of the core for the lease @s, except for the messages that this node addresses to
 * itself. @record holds the name and value of the lease. @sender is the peer whose message caused
 * the output, or NULL.
 */
void kl_roster_send(struct kl_roster *roster, struct kl_peer *sender,
		    const struct kl_lease_state *s, const struct kl_out *out,
		    struct kl_record *record)
{
	u8 value_len = record->value_len;
	struct kl_peer *peer;
	unsigned int i, slot;

	for (i = 0; i < out->count; i++) {
		u16 to = out->to[i] & ~roster->core.own_slot;

		record->msg = out->msg[i];
		record->value_len = record->msg.type == KL_LEARN ? value_len : 0;
		for (slot = 0; to; slot++, to >>= 1) {
			if (!(to & 1))
				continue;
			peer = slot < KL_SLOTS ? roster->slot[slot] : sender;
			if (peer)
				roster->host->send_record(roster, peer, record);
		}
	}
	if (!(out->events & KL_EV_TURN))
		return;

	/*
	 * Only voters get Releases. Send a waiting non-voter a Withdraw, which makes it ask again.
	 */
	peer = kl_peers_by_id(&roster->peers, s->acceptor.turn_node);
	if (peer && peer != roster->self && !kl_peer_is_voter(roster, peer)) {
		record->msg = (struct kl_msg){ .type = KL_WITHDRAW };
		record->value_len = 0;
		roster->host->send_record(roster, peer, record);
	}
}
