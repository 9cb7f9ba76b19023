// SPDX-License-Identifier: GPL-2.0
/*
 * Who is up, and whether that makes a quorum. Every node greets the voters, and
 * voters only answer the others, so non-voters never hear from each other.
 */
#include "roster.h"

bool kl_peer_voting(const struct kl_peer *peer)
{
	return peer->link.up && peer->link.votes && !peer->link.disputed;
}

enum klease_role kl_peer_role(const struct kl_roster *roster, const struct kl_peer *peer)
{
	if (kl_slot_bit(peer) & roster->core.voters)
		return peer->member.voter ? KLEASE_ROLE_VOTER : KLEASE_ROLE_LEAVING;
	if (peer->member.voter)
		return KLEASE_ROLE_JOINING;
	return peer->listed ? KLEASE_ROLE_NON_VOTER : KLEASE_ROLE_REMOVED;
}

enum klease_fault kl_peer_fault(const struct kl_roster *roster, const struct kl_peer *peer, u64 now)
{
	const struct kl_link *link = &peer->link;

	if (link->disputed)
		return KLEASE_FAULT_CLASH;
	/* Junk that bears the address of a working peer is not its fault. */
	if (!kl_recent(roster, link->fault_at, now) ||
	    (link->up && link->fault != KLEASE_FAULT_CLASH))
		return KLEASE_FAULT_NONE;
	return link->fault;
}

/* A node that is being removed would lose its leases, so they hold the change up. */
enum kl_standing kl_peer_standing(const struct kl_roster *roster, const struct kl_peer *peer,
				  const struct kl_view *theirs)
{
	enum kl_standing standing = kl_view_standing(&roster->core.view, theirs);

	return standing == KL_SHARED && !peer->listed ? KL_PLAIN : standing;
}

bool kl_peer_behind(const struct kl_roster *roster, const struct kl_peer *peer, u64 now)
{
	const struct kl_view *ours = &roster->core.view;

	return ours->stage && peer->listed && kl_peer_heard(roster, peer, now) &&
	       kl_view_standing(ours, &peer->link.view) == KL_PLAIN;
}

/* Does any other voter hear an incarnation of @peer that is not @nonce? */
bool kl_peer_contradicted(const struct kl_roster *roster, const struct kl_peer *peer, u64 nonce,
			  u64 now)
{
	const struct kl_peer *witness;
	const struct kl_sighting *seen;

	kl_for_each_voter(witness, roster) {
		if (witness == peer || !kl_peer_heard(roster, witness, now))
			continue;
		for (seen = witness->link.seen;
		     seen < witness->link.seen + KLEASE_VOTERS_MAX && seen->nonce; seen++)
			if (seen->node == peer->id && seen->nonce != nonce)
				return true;
	}
	return false;
}

static void kl_peer_greet(struct kl_roster *roster, struct kl_peer *peer, u64 now, u8 flags,
			  u64 stamp)
{
	const struct kl_view *ours = &roster->core.view, *theirs = &peer->link.view;
	struct kl_hello hello = { .stamp = stamp, .flags = flags };
	const struct kl_peer *other;

	if (!kl_peer_is_member(roster, roster->self))
		return;
	if (kl_peer_heard(roster, peer, now))
		hello.flags |= KL_HELLO_HEARS;
	if (roster->voting)
		hello.flags |= KL_HELLO_VOTING;
	if (kl_peer_fault(roster, peer, now) == KLEASE_FAULT_CLASH)
		hello.flags |= KL_HELLO_CLASH;
	/* A node of an earlier release cannot tell from our view. */
	if (ours->stage == KLEASE_CHANGE_CLOSED && theirs->voters == ours->voters && !theirs->stage)
		hello.flags &= ~KL_HELLO_VOTING;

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

/* The non-voters too, for news that cannot wait until they ask. */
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

static void kl_roster_advance(struct kl_roster *roster, u64 now)
{
	const struct kl_view *ours = &roster->core.view;
	struct kl_census census = {};
	const struct kl_peer *peer;

	if (!kl_quarantined(&roster->core, now))
		kl_census_add(&census, ours, ours, roster->core.own_slot);
	kl_for_each_voter(peer, roster)
		if (kl_peer_voting(peer))
			kl_census_add(&census, ours, &peer->link.view, kl_slot_bit(peer));
	kl_for_each_peer(peer, &roster->peers)
		census.behind |= kl_peer_behind(roster, peer, now);
	kl_change_advance(&roster->core, now, &census);
}

static u16 kl_roster_support(const struct kl_roster *roster)
{
	const struct kl_view *ours = &roster->core.view;
	u16 support = roster->voting ? roster->core.own_slot : 0;
	const struct kl_peer *peer;

	if (!kl_peer_is_member(roster, roster->self))
		return 0;
	kl_for_each_voter(peer, roster)
		if (kl_peer_voting(peer) &&
		    kl_view_admits(&peer->link.view, kl_view_standing(&peer->link.view, ours)))
			support |= kl_slot_bit(peer);
	return support & kl_electorate(&roster->core);
}

/* The shortest time in which a quorum answers; this node's own vote takes none. */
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

/* Work out which voters are up and what follows from that, and report changes. */
void kl_roster_review(struct kl_roster *roster, u64 now)
{
	struct kl_core *core = &roster->core;
	bool was_voting = roster->voting, had_quorum = core->quorum_seen, moved_on;
	struct kl_peer *peer;
	u16 support;

	kl_for_each_voter(peer, roster) {
		peer->link.disputed =
			kl_peer_heard(roster, peer, now) &&
			kl_peer_contradicted(roster, peer, peer->link.session.peer.nonce, now);
		kl_peer_review(roster, peer, now);
	}
	if (core->view.stage)
		kl_roster_advance(roster, now);
	moved_on = roster->stage != core->view.stage;
	roster->stage = core->view.stage;
	roster->voting = !kl_quarantined(core, now);

	support = kl_roster_support(roster);
	roster->support = support;
	roster->voters_up = hweight16(support & core->voters);
	core->quorum_seen = kl_is_quorum(core, support);
	if (core->quorum_seen)
		kl_roster_time_quorum(roster, support);

	if (moved_on)
		roster->host->event(roster, KLEASE_EVENT_RELOADED, NULL);
	if (roster->voting != was_voting)
		roster->host->event(roster, KLEASE_EVENT_NODE_STATE, NULL);
	if (moved_on || roster->voting != was_voting)
		kl_roster_greet(roster, now, 0);
	if (core->quorum_seen != had_quorum)
		roster->host->event(roster, KLEASE_EVENT_QUORUM, NULL);
}

void kl_roster_heartbeat(struct kl_roster *roster, u64 now)
{
	struct kl_peer *peer;

	kl_for_each_peer(peer, &roster->peers) {
		if (!kl_peer_is_voter(roster, peer)) {
			peer->link.disputed = false;
			kl_peer_review(roster, peer, now);
		}
	}
	kl_roster_review(roster, now);
	kl_roster_greet(roster, now, KL_HELLO_PING);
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

		/* Quick to fall, so that one stall does not slow retries for long. */
		link->rtt = !link->rtt	    ? rtt :
			    rtt < link->rtt ? (link->rtt + 3 * rtt) / 4 :
					      (7 * link->rtt + rtt) / 8;
	}

	memset(link->seen, 0, sizeof(link->seen));
	memcpy(link->seen, hello->seen, hello->count * sizeof(*hello->seen));

	if (kl_peer_is_voter(roster, peer))
		kl_roster_review(roster, now);
	else
		kl_peer_review(roster, peer, now);
	if (hello->flags & KL_HELLO_PING)
		kl_peer_greet(roster, peer, now, KL_HELLO_PONG, hello->stamp);
}

/*
 * Send an output of the core for the lease @s, but for what this node addresses
 * to itself. @record has its name and value; @sender caused it, or is NULL.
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
			peer = slot < roster->slots ? roster->slot[slot] : sender;
			if (peer)
				roster->host->send_record(roster, peer, record);
		}
	}
	if (!(out->events & KL_EV_TURN))
		return;

	/* Releases go only to voters. Any Withdraw makes a waiter ask again. */
	peer = kl_peers_by_id(&roster->peers, s->acceptor.turn_node);
	if (peer && peer != roster->self && !kl_peer_is_voter(roster, peer)) {
		record->msg = (struct kl_msg){ .type = KL_WITHDRAW };
		record->value_len = 0;
		roster->host->send_record(roster, peer, record);
	}
}
