/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The members of a cluster as one of them sees them: who they are, whether they
 * answer, and which of their datagrams count. The module, the witness and the
 * simulator each host a roster, and do its I/O and its hashing.
 */
#ifndef _KL_ROSTER_H
#define _KL_ROSTER_H

#include "session.h"

#define KL_HEARTBEAT (250 * KL_MS)
#define KL_KEYS 2
/* The id of a key is the first 4 bytes of the MAC of this. */
#define KL_KEY_ID_TEXT KL_WIRE_MAGIC " key"

/* The voters of both lists of a change have slots, and so has this node. */
#define KL_SLOTS (KLEASE_VOTERS_MAX + 2)
/* Stands for the sender of a request, if that has no slot. */
#define KL_NO_SLOT 15

struct kl_member {
	char name[KLEASE_NODE_NAME_MAX + 1];
	struct kl_endpoint home[KL_PATHS];
	bool voter;
};

struct kl_config {
	char cluster[KLEASE_NODE_NAME_MAX + 1];
	char node[KLEASE_NODE_NAME_MAX + 1];
	u32 key_ids[KL_KEYS];
	u32 generation;
	u32 max_ttl_us;
	u32 drift_ppm;
	u8 keys;
	bool fast_path;
	/* These matter only at the start. */
	u32 restart;
	u64 counter;
	u64 least_quarantine;
};

/* All that was learnt of a peer; it outlasts a reload. */
struct kl_link {
	struct kl_session session;
	struct kl_endpoint at[KL_PATHS]; /* where it is, which may not be home yet */
	struct kl_view view;
	struct kl_sighting seen[KLEASE_VOTERS_MAX]; /* the voters that it hears */
	u64 rtt;
	/* Times of the latest of each kind; 0 for never. */
	u64 heard_at;
	u64 path_at[KL_PATHS];
	u64 hears_us_at;
	u64 fault_at;
	u64 challenged_at;
	u64 rival_at;
	/* Another incarnation that is waiting to take the session over. */
	u64 rival;
	u64 rival_since;
	u32 key_ids[KL_KEYS]; /* those that it has */
	u8 fault;
	bool votes; /* by its own account, and for this node */
	bool left;
	bool up;
	bool disputed;
};

struct kl_peer {
	struct kl_member member;
	struct kl_link link;
	u32 id;
	u8 slot;
	bool listed; /* false for a voter that is leaving, or has left */
	bool former; /* it was a voter before the last reload */
};

/* The host provides all, with room for KL_PEERS_SPARE more than are listed. */
struct kl_peers {
	struct kl_peer *all;
	unsigned int listed; /* these come first, in order of their ids */
	unsigned int count;
	u64 digest; /* of the listed voters */
	u64 former_digest; /* at a start with former voters */
};

#define KL_PEERS_SPARE 1

enum kl_stat {
	KL_TX_DATAGRAMS,
	KL_TX_RECORDS,
	KL_TX_ERRORS,
	KL_RX_DATAGRAMS,
	KL_RX_RECORDS,
	KL_DROP_MALFORMED,
	KL_DROP_AUTH,
	KL_DROP_REPLAY,
	KL_DROP_FOREIGN,
	KL_DROP_CLASH,
	KL_STATS,
};

/* An authentic datagram that is well formed. */
struct kl_arrival {
	struct kl_header header;
	struct kl_reader reader;
	struct kl_endpoint from;
	u32 key_id;
	u8 path; /* which address of this node it came to */
};

struct kl_roster;

struct kl_host {
	/* The first 8 bytes of the BLAKE2s hash. */
	u64 (*digest)(const void *data, size_t len);
	u64 (*random)(void);
	/* Add to the next datagram for @peer. */
	void (*send_hello)(struct kl_roster *roster, struct kl_peer *peer,
			   const struct kl_hello *hello);
	void (*send_record)(struct kl_roster *roster, struct kl_peer *peer,
			    const struct kl_record *record);
	/* Send a datagram of its own back the way that @cause came, under the same key. */
	void (*answer)(struct kl_roster *roster, const struct kl_arrival *cause,
		       const struct kl_header *header, const struct kl_hello *hello);
	void (*receive)(struct kl_roster *roster, struct kl_peer *peer, u64 now,
			const struct kl_record *record);
	/* @peer is NULL for an event of this node. */
	void (*event)(struct kl_roster *roster, enum klease_event event,
		      const struct kl_peer *peer);
};

struct kl_roster {
	const struct kl_host *host;
	struct kl_core core;
	struct kl_config config;
	struct kl_peers peers;
	struct kl_peer *self;
	struct kl_peer *slot[KL_SLOTS];
	u16 support; /* the voters that would vote for this node now */
	u8 slots;
	u8 voters_up;
	u8 stage; /* as last reported */
	bool voting;
	bool moved; /* its addresses have changed in this run */
	u32 cluster_id;
	u64 timeout; /* after which a silent peer is down */
	u64 clash_at;
};

/* Why a configuration is refused. */
struct kl_refusal {
	const char *why;
	const char *node; /* the one that it is about, or NULL; lives as long as the peers */
};

/* Where one copy of a datagram goes. */
struct kl_route {
	const struct kl_endpoint *to;
	u8 path;
};

#define KL_ROUTES_MAX (2 * KL_PATHS)

static inline u16 kl_slot_bit(const struct kl_peer *peer)
{
	return peer->slot == KL_NO_SLOT ? 0 : BIT(peer->slot);
}

/* Is it a voter of either list? */
static inline bool kl_peer_is_voter(const struct kl_roster *roster, const struct kl_peer *peer)
{
	return kl_slot_bit(peer) & (roster->core.voters | roster->core.next_voters);
}

static inline bool kl_peer_is_member(const struct kl_roster *roster, const struct kl_peer *peer)
{
	return peer->listed || kl_peer_is_voter(roster, peer);
}

static inline struct kl_peer *kl_voter_after(const struct kl_roster *roster,
					     const struct kl_peer *peer)
{
	unsigned int i;

	for (i = peer ? peer->slot + 1 : 0; i < roster->slots; i++)
		if (roster->slot[i] != roster->self && kl_peer_is_voter(roster, roster->slot[i]))
			return roster->slot[i];
	return NULL;
}

/* The other voters, of either list. */
#define kl_for_each_voter(peer, roster) \
	for (peer = kl_voter_after(roster, NULL); peer; peer = kl_voter_after(roster, peer))

/* This node too. */
#define kl_for_each_peer(peer, peers) \
	for (peer = (peers)->all; peer < (peers)->all + (peers)->count; peer++)

static inline bool kl_recent(const struct kl_roster *roster, u64 when, u64 now)
{
	return when && now < when + roster->timeout;
}

static inline bool kl_peer_heard(const struct kl_roster *roster, const struct kl_peer *peer,
				 u64 now)
{
	return !peer->link.left && kl_recent(roster, peer->link.heard_at, now);
}

/* peers.c; the errors are -EINVAL, and -EBUSY for a step that is not safe yet. */
int kl_peers_fill(struct kl_peers *peers, const struct kl_host *host,
		  const struct kl_member *members, unsigned int count, struct kl_refusal *refusal);
int kl_peers_set_former(struct kl_peers *peers, const struct kl_host *host,
			const struct kl_member *former, unsigned int count,
			struct kl_refusal *refusal);
struct kl_peer *kl_peers_by_id(const struct kl_peers *peers, u32 id);
struct kl_peer *kl_peers_by_name(const struct kl_peers *peers, const char *name);
void kl_roster_start(struct kl_roster *roster, const struct kl_host *host,
		     const struct kl_config *config, const struct kl_peers *peers, u64 now);
int kl_roster_reload(struct kl_roster *roster, const struct kl_config *config,
		     struct kl_peers *peers, u64 now, struct kl_refusal *refusal);

/* roster.c */
void kl_roster_review(struct kl_roster *roster, u64 now);
void kl_roster_heartbeat(struct kl_roster *roster, u64 now);
void kl_roster_greet(struct kl_roster *roster, u64 now, u8 flags);
void kl_roster_greet_all(struct kl_roster *roster, u64 now, u8 flags);
void kl_roster_send(struct kl_roster *roster, struct kl_peer *sender,
		    const struct kl_lease_state *s, const struct kl_out *out,
		    struct kl_record *record);
void kl_peer_hello(struct kl_roster *roster, struct kl_peer *peer, u64 now,
		   const struct kl_hello *hello);
bool kl_peer_contradicted(const struct kl_roster *roster, const struct kl_peer *peer, u64 nonce,
			  u64 now);
enum kl_standing kl_peer_standing(const struct kl_roster *roster, const struct kl_peer *peer,
				  const struct kl_view *theirs);
enum klease_fault kl_peer_fault(const struct kl_roster *roster, const struct kl_peer *peer,
				u64 now);
enum klease_role kl_peer_role(const struct kl_roster *roster, const struct kl_peer *peer);
bool kl_peer_voting(const struct kl_peer *peer);
bool kl_peer_behind(const struct kl_roster *roster, const struct kl_peer *peer, u64 now);

/* link.c */
enum kl_stat kl_link_receive(struct kl_roster *roster, u64 now, struct kl_arrival *arrival);
void kl_link_blame(struct kl_roster *roster, u64 now, const struct kl_endpoint *from,
		   enum klease_fault fault);
void kl_link_stamp(const struct kl_roster *roster, struct kl_peer *peer, u64 now,
		   struct kl_header *header);
unsigned int kl_link_key(const struct kl_roster *roster, const struct kl_peer *peer, u64 now);
unsigned int kl_link_routes(const struct kl_roster *roster, const struct kl_peer *peer, u64 now,
			    struct kl_route *routes);

#endif /* _KL_ROSTER_H */
