// SPDX-License-Identifier: GPL-2.0
/*
 * Datagrams between this node and one peer: which of them count, and where and
 * under which key ours go.
 *
 * Two machines with one name would vote twice, and quorums would no longer
 * intersect. So a name belongs to one incarnation at a time: one that began at
 * a configured address, for as long as it is heard here or by any voter.
 */
#include "roster.h"

/* A voter that can be reached is heard at least once in each heartbeat. */
#define KL_SILENCE (KL_HEARTBEAT * 5 / 4)

static void kl_link_fault(struct kl_link *link, u64 now, enum klease_fault fault)
{
	link->fault = fault;
	link->fault_at = now;
}

/* For a datagram that is not authentic, or not for this cluster. */
void kl_link_blame(struct kl_roster *roster, u64 now, const struct kl_endpoint *from,
		   enum klease_fault fault)
{
	struct kl_peer *peer;

	kl_for_each_peer(peer, &roster->peers)
		if (kl_path_of(peer->member.home, from) >= 0)
			kl_link_fault(&peer->link, now, fault);
}

static void kl_link_header(struct kl_roster *roster, u32 dst, struct kl_header *header)
{
	const struct kl_config *config = &roster->config;

	*header = (struct kl_header){
		.src = roster->core.self,
		.voters = kl_membership(roster)->voters.digest,
		.counter = roster->core.counter,
		.cluster = roster->cluster_id,
		.generation = config->generation,
		.drift_ppm = config->drift_ppm,
		.dst = dst,
		.keys = config->key_ids[0] ^ config->key_ids[config->keys - 1],
		.flags = KL_WIRE_NUMBERED,
	};
	roster->datagrams++;
	/* The header has no way to give a second address alone. */
	if (roster->moved && roster->self->member.home[0].family)
		memcpy(header->moved, roster->self->member.home, sizeof(header->moved));
}

/* The header of the next datagram for @peer. */
void kl_link_stamp(struct kl_roster *roster, struct kl_peer *peer, u64 now,
		   struct kl_header *header)
{
	kl_link_header(roster, peer->id, header);
	kl_session_stamp(&peer->link.session, header);
	/* It may have restarted, and greets only those that it takes for voters. */
	if (!kl_peer_heard(roster, peer, now))
		header->offer = peer->link.session.cookie + 1;
}

/* The later key that @peer has. One that is not heard gets both in turn. */
unsigned int kl_link_key(const struct kl_roster *roster, const struct kl_peer *peer, u64 now)
{
	const struct kl_link *link = &peer->link;
	u32 later = roster->config.key_ids[1];

	if (roster->config.keys == 1)
		return 0;
	if (!kl_peer_heard(roster, peer, now))
		return link->session.tx_seq & 1;
	return link->key_ids[0] == later || link->key_ids[1] == later;
}

/*
 * A datagram goes over every network that both nodes are on, so losing one
 * loses nothing. A peer that has fallen silent may have gone home.
 *
 * A few short stalls can swallow all probes of a neighbour, and the next comes a second
 * later. So a route is confirmed if the peer hears us, and there is no other to explain that.
 */
unsigned int kl_link_routes(const struct kl_roster *roster, const struct kl_peer *peer, u64 now,
			    struct kl_route *routes)
{
	const struct kl_endpoint *at = peer->link.at, *home = peer->member.home;
	bool silent = now >= peer->link.heard_at + roster->timeout / 4;
	unsigned int path, count = 0;

	for (path = 0; path < KL_PATHS; path++) {
		if (!roster->self->member.home[path].family)
			continue;
		if (at[path].family)
			routes[count++] = (struct kl_route){ .to = &at[path], .path = path };
		if (silent && home[path].family && !kl_endpoint_eq(&at[path], &home[path]))
			routes[count++] = (struct kl_route){ .to = &home[path], .path = path };
	}
	if (count == 1)
		routes[0].confirmed = kl_recent(roster, peer->link.hears_us_at, now);
	return count;
}

/* The only answer to a datagram that is dropped, so it is rationed. */
static void kl_link_challenge(struct kl_roster *roster, struct kl_peer *peer, u64 now,
			      const struct kl_arrival *cause, bool clash)
{
	struct kl_hello hello = { .flags = clash ? KL_HELLO_CLASH : 0 };
	struct kl_link *link = &peer->link;
	struct kl_header header;

	if ((cause->header.flags & KL_WIRE_CHALLENGE) ||
	    now < link->challenged_at + roster->timeout / 40)
		return;
	link->challenged_at = now;
	kl_link_header(roster, peer->id, &header);
	kl_session_challenge(&link->session, &cause->header, &header);
	roster->host->answer(roster, cause, &header, &hello);
}

/*
 * A node that is not a member here may be about to join, or have been removed. Told
 * of the membership, it does not take itself and its like for a cluster.
 */
static void kl_link_tell_stranger(struct kl_roster *roster, u64 now, const struct kl_arrival *cause)
{
	struct kl_hello hello = {};
	struct kl_header header;

	if ((cause->header.flags & (KL_WIRE_CHALLENGE | KL_WIRE_NUMBERED)) != KL_WIRE_NUMBERED ||
	    now < roster->stranger_at)
		return;
	/* As many as challenges to one peer, but a few at once, since heartbeats may coincide. */
	roster->stranger_at = kl_max(roster->stranger_at, kl_remaining(now, roster->timeout / 8)) +
			      roster->timeout / 40;
	kl_link_header(roster, cause->header.src.node, &header);
	header.flags |= KL_WIRE_CHALLENGE;
	header.seq = roster->datagrams;
	header.echo = cause->header.offer;
	kl_voters_report(roster, NULL, &hello.report);
	roster->host->answer(roster, cause, &header, &hello);
}

/* A live machine claims the name of @peer and cannot have it, or not yet. */
static enum kl_stat kl_link_rival(struct kl_roster *roster, struct kl_peer *peer, u64 now,
				  const struct kl_arrival *arrival, bool at_home)
{
	struct kl_link *link = &peer->link;
	u64 nonce = arrival->header.src.nonce;

	if (link->rival != nonce || !kl_recent(roster, link->rival_at, now)) {
		link->rival = nonce;
		link->rival_since = now;
	}
	link->rival_at = now;
	/* By then the former run of a restarted node has timed out everywhere. */
	if (at_home && now < link->rival_since + 2 * roster->timeout)
		return KL_DROP_REPLAY;

	kl_link_fault(link, now, KLEASE_FAULT_CLASH);
	kl_link_challenge(roster, peer, now, arrival, true);
	return KL_DROP_CLASH;
}

/* What the newest datagram of a peer says about that peer. */
static void kl_link_update(struct kl_peer *peer, const struct kl_arrival *arrival, bool at_home)
{
	const struct kl_header *header = &arrival->header;
	struct kl_link *link = &peer->link;

	link->numbered = header->flags & KL_WIRE_NUMBERED;
	link->key_ids[0] = arrival->key_id;
	link->key_ids[1] = arrival->key_id ^ header->keys;
	if (header->moved[0].family == arrival->from.family)
		memcpy(link->at, header->moved, sizeof(link->at));
	else if (at_home && (kl_path_of(link->at, &arrival->from) < 0 ||
			     kl_endpoint_eq(link->at, peer->member.home)))
		memcpy(link->at, peer->member.home, sizeof(link->at));
}

/* Returns KL_RX_DATAGRAMS to go on with the datagram. */
static enum kl_stat kl_link_admit(struct kl_roster *roster, struct kl_peer *peer, u64 now,
				  const struct kl_arrival *arrival)
{
	const struct kl_header *header = &arrival->header;
	const struct kl_endpoint *from = &arrival->from;
	struct kl_link *link = &peer->link;
	enum kl_admission admission = kl_session_check(&link->session, header);
	bool known = kl_owner_eq(&header->src, &link->session.peer);
	bool at_home = kl_path_of(peer->member.home, from) >= 0;
	bool was_heard = kl_peer_heard(roster, peer, now);
	int path = kl_path_of(link->at, from);

	if (known && !at_home && path < 0 && kl_path_of(header->moved, from) < 0)
		return KL_DROP_REPLAY;
	if (known && path >= 0 && admission != KL_UNPROVEN)
		link->path_at[path] = now;
	/* With two networks, every datagram comes twice. */
	if (admission == KL_REPLAYED)
		return link->at[1].family && roster->self->member.home[1].family ? KL_STATS :
										   KL_DROP_REPLAY;
	if (admission == KL_UNPROVEN) {
		kl_link_challenge(roster, peer, now, arrival, false);
		return header->echo || known ? KL_DROP_REPLAY : KL_STATS;
	}
	if (!known) {
		if (!at_home || was_heard ||
		    kl_peer_contradicted(roster, peer, header->src.nonce, now))
			return kl_link_rival(roster, peer, now, arrival, at_home);
		link->left = false;
		link->votes = false;
		link->met_blank = false;
		link->report = (struct kl_report){};
		link->hears_us_at = 0;
		memcpy(link->at, peer->member.home, sizeof(link->at));
	}

	kl_session_accept(&link->session, header);
	if (now > link->heard_at + KL_SILENCE && kl_peer_is_voter(roster, peer))
		roster->reconnected = true;
	link->heard_at = now;
	if (header->seq == link->session.rx_seq)
		kl_link_update(peer, arrival, at_home);
	if (!was_heard && !link->left && kl_peer_is_voter(roster, peer)) {
		kl_roster_review(roster, now);
		kl_roster_greet(roster, now, KL_HELLO_PING);
	}
	return KL_RX_DATAGRAMS;
}

static enum klease_fault kl_link_mismatch(const struct kl_roster *roster,
					  const struct kl_header *theirs)
{
	if (theirs->cluster != roster->cluster_id)
		return KLEASE_FAULT_CLUSTER;
	/* Others settle that by the numbers in their hellos. */
	if (!(theirs->flags & KL_WIRE_NUMBERED) &&
	    theirs->voters != kl_membership(roster)->voters.digest)
		return KLEASE_FAULT_VOTERS;
	if (theirs->generation != roster->config.generation)
		return KLEASE_FAULT_GENERATION;
	/* T2 needs one bound for the owner's clock and the voters'. */
	if (theirs->drift_ppm != roster->config.drift_ppm)
		return KLEASE_FAULT_DRIFT;
	return KLEASE_FAULT_NONE;
}

static void kl_link_take_record(struct kl_roster *roster, struct kl_peer *peer, u64 now,
				const struct kl_header *header, struct kl_record *record)
{
	struct kl_core *core = &roster->core;
	struct kl_link *link = &peer->link;
	struct kl_msg *msg = &record->msg;

	/* The session is between exactly these two incarnations. */
	msg->ballot.owner = kl_is_reply(msg) ? core->self : link->session.peer;
	msg->standing = kl_change_standing(core, header->voters);
	if (msg->type == KL_ACCEPT)
		link->holds_until = kl_max(link->holds_until, now + msg->time_us * KL_US);

	/* One of the two has missed a change. A short lease cannot wait for the heartbeat. */
	if (header->voters != core->draft.membership.voters.digest &&
	    now >= link->corrected_at + roster->timeout / 400) {
		link->corrected_at = now;
		kl_peer_greet(roster, peer, now, KL_HELLO_PING, now);
	}
	roster->host->receive(roster, peer, now, record);
}

static void kl_link_deliver(struct kl_roster *roster, struct kl_peer *peer, u64 now,
			    struct kl_arrival *arrival)
{
	enum kl_wire_result result;
	struct kl_record record;
	struct kl_hello hello;

	kl_core_observe(&roster->core, now, arrival->header.counter);
	kl_store_review(roster);
	for (;;) {
		result = kl_wire_next(&arrival->reader, &record, &hello);
		if (result == KL_WIRE_GOT_HELLO) {
			/* A report that was overtaken would take back a later one. */
			if (arrival->header.seq != peer->link.session.rx_seq)
				hello.report = (struct kl_report){};
			kl_peer_hello(roster, peer, now, &hello);
		} else if (result != KL_WIRE_GOT_RECORD) {
			return;
		} else if (!peer->link.disputed) {
			kl_link_take_record(roster, peer, now, &arrival->header, &record);
		}
	}
}

/* Returns the counter that the datagram falls under, or KL_STATS for none. */
enum kl_stat kl_link_receive(struct kl_roster *roster, u64 now, struct kl_arrival *arrival)
{
	const struct kl_header *header = &arrival->header;
	enum klease_fault fault = kl_link_mismatch(roster, header);
	struct kl_peer *peer = kl_peers_by_id(&roster->peers, header->src.node);
	enum kl_stat stat;

	if (fault)
		kl_link_blame(roster, now, &arrival->from, fault);
	if (fault || peer == roster->self || header->dst != roster->self->id)
		return KL_DROP_FOREIGN;
	if (!peer || !kl_peer_is_member(roster, peer)) {
		kl_link_tell_stranger(roster, now, arrival);
		return KL_DROP_FOREIGN;
	}
	/* It cannot be told from a rival, and must not be called one. */
	if (kl_endpoint_unknown(&peer->member.home[arrival->path]))
		return KL_DROP_FOREIGN;

	stat = kl_link_admit(roster, peer, now, arrival);
	if (stat == KL_RX_DATAGRAMS)
		kl_link_deliver(roster, peer, now, arrival);
	return stat;
}
