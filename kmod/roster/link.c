// SPDX-License-Identifier: GPL-2.0
/*
 * A link is the exchange of datagrams between this node and one peer. This file decides which
 * received datagrams are accepted, and to which address and under which key datagrams are sent.
 *
 * Two machines with the same name would vote twice, and quorums would no longer intersect. So a
 * name belongs to one incarnation at a time. The incarnation must begin at a configured address,
 * and keeps the name as long as this node or any voter hears it. The next incarnation counts only
 * after the grants of the previous one have expired.
 */
#include "roster.h"

/* A reachable voter is heard at least once in each heartbeat interval. */
#define KL_SILENCE (KL_HEARTBEAT * 5 / 4)

static void kl_link_fault(struct kl_link *link, u64 now, enum klease_fault fault)
{
	link->fault = fault;
	link->fault_at = now;
}

/* Record a fault for the peer at @from, whose datagram is not authentic or not for this cluster. */
void kl_link_blame(struct kl_roster *roster, u64 now, const struct kl_endpoint *from,
		   enum klease_fault fault)
{
	struct kl_peer *peer;

	kl_for_each_peer(peer, &roster->peers)
		if (kl_path_of(peer->member.configured, from) >= 0)
			kl_link_fault(&peer->link, now, fault);
}

/*
 * Record that this node or a voter has heard the run @nonce of @peer. A node that restarts serves a
 * quarantine, but a clone that has been running unheard does not. So a new run is muted until the
 * grants of the previous run have expired, and until a voter that still hears the previous run has
 * had time to report it.
 */
void kl_link_note_run(struct kl_roster *roster, struct kl_peer *peer, u64 now, u64 nonce)
{
	struct kl_link *link = &peer->link;
	u64 grants_end = link->run_at + (link->longest_grant ?: roster->core.longest_grant);

	if (link->run && link->run != nonce)
		link->muted_until = kl_max(grants_end, now + roster->timeout / 4);
	link->run = nonce;
	link->run_at = now;
}

static void kl_link_header(struct kl_roster *roster, u32 dst, struct kl_header *header)
{
	const struct kl_config *config = &roster->config;

	*header = (struct kl_header){
		.src = roster->core.self,
		.voters = kl_membership(roster)->voters.digest,
		.counter = roster->core.counter,
		.epoch = roster->store.saved.epoch,
		.cluster = roster->cluster_id,
		.generation = config->generation,
		.drift_ppm = config->drift_ppm,
		.dst = dst,
		.keys = config->key_ids[0] ^ config->key_ids[config->keys - 1],
	};
	roster->datagrams++;
	/* The header cannot carry a second address without a first one. */
	if (roster->moved && roster->self->member.configured[0].family)
		memcpy(header->moved, roster->self->member.configured, sizeof(header->moved));
}

/* Fill in the header of the next datagram for @peer. */
void kl_link_stamp(struct kl_roster *roster, struct kl_peer *peer, u64 now,
		   struct kl_header *header)
{
	kl_link_header(roster, peer->id, header);
	kl_session_stamp(&peer->link.session, header);
	/*
	 * Offer a new session: the peer may have restarted, and only greets nodes it knows as
	 * voters.
	 */
	if (!kl_peer_heard(roster, peer, now))
		header->offer = peer->link.session.cookie + 1;
}

/* Choose the newest key that @peer has. For a peer that is not heard, the two keys alternate. */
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
 * A datagram is sent over every network that both nodes are on, so the failure of one network loses
 * nothing. A peer that has fallen silent may have returned to its configured address, so that
 * address is tried too.
 *
 * A few short stalls can swallow all the probes of a neighbour entry, and the next probe comes a
 * second later. So a route is reported as confirmed if the peer hears this node and there is no
 * other route by which it could.
 */
unsigned int kl_link_routes(const struct kl_roster *roster, const struct kl_peer *peer, u64 now,
			    struct kl_route *routes)
{
	const struct kl_endpoint *at = peer->link.at, *configured = peer->member.configured;
	bool silent = now >= peer->link.heard_at + roster->timeout / 4;
	unsigned int path, count = 0;

	for (path = 0; path < KL_PATHS; path++) {
		if (!roster->self->member.configured[path].family)
			continue;
		if (at[path].family)
			routes[count++] = (struct kl_route){ .to = &at[path], .path = path };
		if (silent && configured[path].family &&
		    !kl_endpoint_eq(&at[path], &configured[path]))
			routes[count++] =
				(struct kl_route){ .to = &configured[path], .path = path };
	}
	if (count == 1)
		routes[0].confirmed = kl_recent(roster, peer->link.hears_us_at, now);
	return count;
}

/* A challenge is the only answer to a dropped datagram, so its rate is limited. */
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
 * A stranger is a node that has the key but is not in the cluster as this node knows it. It may be
 * about to join, or may have been removed. Telling strangers the membership keeps them from forming
 * a cluster of their own.
 */
static void kl_link_tell_stranger(struct kl_roster *roster, u64 now, const struct kl_arrival *cause)
{
	struct kl_hello hello = {};
	struct kl_header header;

	if ((cause->header.flags & KL_WIRE_CHALLENGE) || now < roster->stranger_at)
		return;
	/*
	 * The rate is that of challenges to one peer, with a small burst for coinciding heartbeats.
	 */
	roster->stranger_at = kl_max(roster->stranger_at, kl_remaining(now, roster->timeout / 8)) +
			      roster->timeout / 40;
	kl_link_header(roster, cause->header.src.node, &header);
	header.flags |= KL_WIRE_CHALLENGE;
	header.seq = roster->datagrams;
	header.echo = cause->header.offer;
	header.offer = roster->core.self.nonce;
	kl_voters_report(roster, now, &hello.report);
	roster->host->answer(roster, cause, &header, &hello);
}

/*
 * A datagram that belongs to no session can still report a later membership, which may have voters
 * that this node does not know. The report is trusted if the datagram echoes the offer that
 * strangers get in this run. Any other datagram could be a replay, even from before the cluster was
 * founded again. Its only effect is to extend the quarantine of a node that does not vote yet.
 */
static void kl_link_overhear(struct kl_roster *roster, u64 now, const struct kl_arrival *arrival)
{
	struct kl_core *core = &roster->core;
	bool recent = arrival->header.echo == core->self.nonce;
	struct kl_reader reader = arrival->reader;
	enum kl_wire_result result;
	struct kl_record record;
	struct kl_hello hello;

	if (!recent && roster->votes)
		return;
	do
		result = kl_wire_next(&reader, &record, &hello);
	while (result == KL_WIRE_GOT_RECORD);
	if (result != KL_WIRE_GOT_HELLO ||
	    hello.report.vote.membership.number <= core->draft.membership.number)
		return;

	if (recent) {
		kl_core_observe(core, now, arrival->header.counter);
		kl_voters_hear(roster, now, &hello.report);
	} else {
		core->quarantine_end = kl_max(core->quarantine_end, now + roster->timeout / 4);
	}
	kl_roster_review(roster, now);
}

/* A live machine claims the name of @peer, but may not have the name, or not yet. */
static enum kl_stat kl_link_rival(struct kl_roster *roster, struct kl_peer *peer, u64 now,
				  const struct kl_arrival *arrival, bool from_configured)
{
	struct kl_link *link = &peer->link;
	u64 nonce = arrival->header.src.nonce;

	if (link->rival != nonce || !kl_recent(roster, link->rival_at, now)) {
		link->rival = nonce;
		link->rival_since = now;
	}
	link->rival_at = now;
	/* After this delay, the previous run of a restarted node has timed out everywhere. */
	if (from_configured && now < link->rival_since + 2 * roster->timeout)
		return KL_DROP_REPLAY;

	kl_link_fault(link, now, KLEASE_FAULT_CLASH);
	kl_link_challenge(roster, peer, now, arrival, true);
	return KL_DROP_CLASH;
}

/* Record the keys and addresses of a peer from its newest datagram. */
static void kl_link_update(struct kl_peer *peer, const struct kl_arrival *arrival,
			   bool from_configured)
{
	const struct kl_header *header = &arrival->header;
	struct kl_link *link = &peer->link;

	link->key_ids[0] = arrival->key_id;
	link->key_ids[1] = arrival->key_id ^ header->keys;
	if (header->moved[0].family == arrival->from.family)
		memcpy(link->at, header->moved, sizeof(link->at));
	else if (from_configured && (kl_path_of(link->at, &arrival->from) < 0 ||
				     kl_endpoint_eq(link->at, peer->member.configured)))
		memcpy(link->at, peer->member.configured, sizeof(link->at));
}

/* Returns KL_RX_DATAGRAMS if the datagram is to be processed further. */
static enum kl_stat kl_link_admit(struct kl_roster *roster, struct kl_peer *peer, u64 now,
				  const struct kl_arrival *arrival)
{
	const struct kl_header *header = &arrival->header;
	const struct kl_endpoint *from = &arrival->from;
	struct kl_link *link = &peer->link;
	enum kl_admission admission = kl_session_check(&link->session, header);
	bool known = kl_owner_eq(&header->src, &link->session.peer);
	bool from_configured = kl_path_of(peer->member.configured, from) >= 0;
	bool was_heard = kl_peer_heard(roster, peer, now);
	int path = kl_path_of(link->at, from);

	if (known && !from_configured && path < 0 && kl_path_of(header->moved, from) < 0)
		return KL_DROP_REPLAY;
	if (known && path >= 0 && admission != KL_UNPROVEN)
		link->path_at[path] = now;
	/*
	 * With two networks every datagram arrives twice, so the copy is not counted as a replay.
	 */
	if (admission == KL_REPLAYED)
		return link->at[1].family && roster->self->member.configured[1].family ?
			       KL_STATS :
			       KL_DROP_REPLAY;
	if (admission == KL_UNPROVEN) {
		kl_link_challenge(roster, peer, now, arrival, false);
		return header->echo || known ? KL_DROP_REPLAY : KL_STATS;
	}
	if (!known) {
		if (!from_configured || was_heard ||
		    kl_peer_contradicted(roster, peer, header->src.nonce, now))
			return kl_link_rival(roster, peer, now, arrival, from_configured);
		link->left = false;
		link->votes = false;
		link->report = (struct kl_report){};
		link->hears_us_at = 0;
		memcpy(link->at, peer->member.configured, sizeof(link->at));
	}

	kl_session_accept(&link->session, header);
	if (now > link->heard_at + KL_SILENCE && kl_peer_is_voter(roster, peer))
		roster->reconnected = true;
	link->heard_at = now;
	kl_link_note_run(roster, peer, now, header->src.nonce);
	if (header->seq == link->session.rx_seq)
		kl_link_update(peer, arrival, from_configured);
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
	if (theirs->generation != roster->config.generation)
		return KLEASE_FAULT_GENERATION;
	/* T2 requires the same drift bound for the clocks of the owner and of the voters. */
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

	/* The session is between exactly these two incarnations, so it identifies the owner. */
	msg->ballot.owner = kl_is_reply(msg) ? core->self : link->session.peer;
	msg->list_match = kl_change_match_list(core, header->voters);
	if (msg->type == KL_ACCEPT)
		link->holds_until = kl_max(link->holds_until, now + msg->time_us * KL_US);

	/* One of the two nodes has missed a change. A short lease cannot wait for the heartbeat. */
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
	peer->link.epoch = arrival->header.epoch;
	kl_epoch_raise(roster, arrival->header.epoch);
	for (;;) {
		result = kl_wire_next(&arrival->reader, &record, &hello);
		if (result == KL_WIRE_GOT_HELLO) {
			/*
			 * Ignore a report that arrives out of order, because it would undo a newer
			 * one.
			 */
			if (arrival->header.seq != peer->link.session.rx_seq)
				hello.report = (struct kl_report){};
			kl_peer_hello(roster, peer, now, &hello);
		} else if (result != KL_WIRE_GOT_RECORD) {
			return;
		} else if (!peer->link.muted) {
			kl_link_take_record(roster, peer, now, &arrival->header, &record);
		}
	}
}

/* Returns the statistics counter for the datagram, or KL_STATS if it is not counted. */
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
	if (!peer || !kl_peer_in_cluster(roster, peer)) {
		kl_link_overhear(roster, now, arrival);
		kl_link_tell_stranger(roster, now, arrival);
		return KL_DROP_FOREIGN;
	}
	/* A peer whose address is unknown cannot be told from a clone, so do not report a clash. */
	if (kl_endpoint_unknown(&peer->member.configured[arrival->path]))
		return KL_DROP_FOREIGN;

	stat = kl_link_admit(roster, peer, now, arrival);
	if (stat == KL_RX_DATAGRAMS)
		kl_link_deliver(roster, peer, now, arrival);
	else
		kl_link_overhear(roster, now, arrival);
	return stat;
}
