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

/* The voters have slots, and so has this node. */
#define KL_SLOTS (KL_LIST_MAX + 1)
/* Stands for the sender of a request, if that has no slot. */
#define KL_NO_SLOT 15

struct kl_member {
	char name[KLEASE_NODE_NAME_MAX + 1];
	struct kl_endpoint home[KL_PATHS];
	bool voter;
};

/* 0 if none of its addresses is known. */
static inline sa_family_t kl_member_family(const struct kl_member *member)
{
	return member->home[0].family ?: member->home[1].family;
}

static inline bool kl_member_has(const struct kl_member *member, const struct kl_endpoint *endpoint)
{
	return endpoint->family && kl_path_of(member->home, endpoint) >= 0;
}

/* What a node keeps on its disk. */
struct kl_saved {
	struct kl_stance stance;
	struct kl_list goal; /* the voters of its file */
	u64 mark; /* well above its counter, which a start resumes from there */
};

/* The file has two copies, this far apart, so that a torn write spoils only one. */
#define KL_COPY_LEN 2048
#define KL_COPY_STEP 4096
#define KL_FILE_LEN (KL_COPY_STEP + KL_COPY_LEN)

struct kl_store {
	struct kl_saved saved;
	struct kl_saved saving;
	u8 copy; /* the one to write next */
	u8 left; /* copies of saving that are yet to be written */
	bool stale; /* there is more to save than that */
};

/* What a start finds. */
struct kl_past {
	const u8 *file; /* KL_FILE_LEN bytes, with zeroes after its end */
	const struct kl_member *former; /* the voters that release 0.2.1 kept, if any */
	unsigned int nr_former;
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
	struct kl_store store; /* from kl_store_recall(), like memory */
	u8 memory;
};

/* All that was learnt of a peer; it outlasts a reload. */
struct kl_link {
	struct kl_session session;
	struct kl_endpoint at[KL_PATHS]; /* where it is, which may not be home yet */
	struct kl_report report;
	struct kl_sighting seen[KLEASE_VOTERS_MAX]; /* the voters that it hears */
	u64 rtt;
	/* Times of the latest of each kind; 0 for never. */
	u64 heard_at;
	u64 path_at[KL_PATHS];
	u64 hears_us_at;
	u64 fault_at;
	u64 challenged_at;
	u64 corrected_at;
	u64 rival_at;
	/* Another incarnation that is waiting to take the session over. */
	u64 rival;
	u64 rival_since;
	u64 holds_until; /* no lease that it asked this node for lasts longer */
	u32 key_ids[KL_KEYS]; /* those that it has */
	u8 fault;
	bool votes; /* by its own account, and for this node */
	bool numbered; /* see KL_WIRE_NUMBERED */
	bool met_blank; /* this node had no membership when it met this run */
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
};

/* The host provides all, with room for KL_PEERS_SPARE more than are listed. */
struct kl_peers {
	struct kl_peer *all;
	unsigned int listed; /* these come first, in order of their ids */
	unsigned int count;
	struct kl_list voters; /* the listed ones */
};

/* For voters that the file does not have, or no longer has. */
#define KL_PEERS_SPARE (KL_LIST_MAX + 1)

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
	/* Soon, and while the node goes on, write what kl_store_next() gives. */
	void (*store)(struct kl_roster *roster);
};

struct kl_roster {
	const struct kl_host *host;
	struct kl_core core;
	struct kl_config config;
	struct kl_peers peers;
	struct kl_peer *self;
	struct kl_peer *slot[KL_SLOTS]; /* NULL for a voter whose address is not known */
	struct kl_store store;
	u64 datagrams; /* sent in this run; a new session counts on from there */
	u16 support; /* the voters that would vote for this node now */
	u8 voters_up;
	u8 change; /* enum klease_change */
	bool voting; /* it is out of quarantine */
	bool votes; /* and its memory is whole */
	bool matched; /* in this run, its file has had the voters of the cluster */
	bool reconnected; /* a voter that had fallen silent was heard; the host clears it */
	bool moved; /* its addresses have changed in this run */
	u32 cluster_id;
	u64 timeout; /* after which a silent peer is down */
	u64 clash_at;
	u64 stranger_at;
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
	bool confirmed; /* datagrams arrive this way, so ARP need not check the next hop */
};

#define KL_ROUTES_MAX (2 * KL_PATHS)

static inline u16 kl_slot_bit(const struct kl_peer *peer)
{
	return peer->slot == KL_NO_SLOT ? 0 : BIT(peer->slot);
}

/* Of the membership, whatever the file says. */
static inline bool kl_peer_is_voter(const struct kl_roster *roster, const struct kl_peer *peer)
{
	return kl_slot_bit(peer) & roster->core.voters;
}

static inline bool kl_peer_is_member(const struct kl_roster *roster, const struct kl_peer *peer)
{
	return peer->listed || kl_peer_is_voter(roster, peer);
}

static inline struct kl_peer *kl_voter_after(const struct kl_roster *roster,
					     const struct kl_peer *peer)
{
	unsigned int i;

	for (i = peer ? peer->slot + 1 : 0; i < KL_LIST_MAX; i++)
		if (roster->slot[i] && roster->slot[i] != roster->self)
			return roster->slot[i];
	return NULL;
}

/* The other voters. */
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

static inline const struct kl_membership *kl_membership(const struct kl_roster *roster)
{
	return &roster->core.stance.membership;
}

/* peers.c */
int kl_refuse(struct kl_refusal *refusal, int err, const struct kl_peer *peer, const char *why);
u32 kl_name_id(const struct kl_host *host, const char *name);
int kl_peers_fill(struct kl_peers *peers, const struct kl_host *host,
		  const struct kl_member *members, unsigned int count, struct kl_refusal *refusal);
void kl_peers_inherit(struct kl_peers *peers, const struct kl_peers *old);
int kl_peers_retain(struct kl_peers *peers, const struct kl_host *host,
		    const struct kl_member *member, struct kl_refusal *refusal);
bool kl_peers_digest(const struct kl_peers *peers, const struct kl_host *host,
		     struct kl_list *list);
struct kl_peer *kl_peers_by_id(const struct kl_peers *peers, u32 id);
struct kl_peer *kl_peers_by_name(const struct kl_peers *peers, const char *name);
bool kl_peer_voting(const struct kl_peer *peer);

/* store.c */
int kl_store_recall(struct kl_config *config, struct kl_peers *peers, const struct kl_host *host,
		    const struct kl_past *past, struct kl_refusal *refusal);
void kl_store_request(struct kl_roster *roster);
void kl_store_review(struct kl_roster *roster);
bool kl_store_pending(const struct kl_roster *roster);
int kl_store_next(struct kl_roster *roster, u8 *copy);
bool kl_store_advance(struct kl_roster *roster);

/* voters.c */
enum klease_role kl_peer_role(const struct kl_roster *roster, const struct kl_peer *peer);
void kl_voters_seat(struct kl_roster *roster);
void kl_voters_learn(struct kl_roster *roster, u64 now, const struct kl_membership *membership);
void kl_voters_review(struct kl_roster *roster, u64 now, bool propose);
void kl_voters_report(const struct kl_roster *roster, const struct kl_peer *peer,
		      struct kl_report *report);
enum klease_change kl_voters_change(const struct kl_roster *roster, u64 now);
enum klease_awaits kl_voters_awaits(const struct kl_roster *roster);
bool kl_voters_present(const struct kl_roster *roster, u64 now);
bool kl_peer_behind(const struct kl_roster *roster, const struct kl_peer *peer, u64 now);
bool kl_peer_dissents(const struct kl_roster *roster, const struct kl_peer *peer);
bool kl_peer_supports(const struct kl_roster *roster, const struct kl_peer *peer);

/* start.c; the errors are -EINVAL, and -EBUSY for a step that is not safe yet. */
void kl_roster_start(struct kl_roster *roster, const struct kl_host *host,
		     const struct kl_config *config, const struct kl_peers *peers, u64 now);
int kl_roster_reload(struct kl_roster *roster, const struct kl_config *config,
		     struct kl_peers *peers, u64 now, struct kl_refusal *refusal);
int kl_roster_recover(struct kl_roster *roster, const struct kl_config *config,
		      struct kl_peers *peers, u64 now, struct kl_refusal *refusal);

/* roster.c */
void kl_roster_review(struct kl_roster *roster, u64 now);
void kl_roster_heartbeat(struct kl_roster *roster, u64 now);
void kl_roster_written(struct kl_roster *roster, u64 now);
void kl_peer_greet(struct kl_roster *roster, struct kl_peer *peer, u64 now, u8 flags, u64 stamp);
void kl_roster_greet(struct kl_roster *roster, u64 now, u8 flags);
void kl_roster_greet_all(struct kl_roster *roster, u64 now, u8 flags);
void kl_roster_send(struct kl_roster *roster, struct kl_peer *sender,
		    const struct kl_lease_state *s, const struct kl_out *out,
		    struct kl_record *record);
void kl_peer_hello(struct kl_roster *roster, struct kl_peer *peer, u64 now,
		   const struct kl_hello *hello);
bool kl_peer_contradicted(const struct kl_roster *roster, const struct kl_peer *peer, u64 nonce,
			  u64 now);
enum klease_fault kl_peer_fault(const struct kl_roster *roster, const struct kl_peer *peer,
				u64 now);

/* link.c */
enum kl_stat kl_link_receive(struct kl_roster *roster, u64 now, struct kl_arrival *arrival);
void kl_link_blame(struct kl_roster *roster, u64 now, const struct kl_endpoint *from,
		   enum klease_fault fault);
void kl_link_stamp(struct kl_roster *roster, struct kl_peer *peer, u64 now,
		   struct kl_header *header);
unsigned int kl_link_key(const struct kl_roster *roster, const struct kl_peer *peer, u64 now);
unsigned int kl_link_routes(const struct kl_roster *roster, const struct kl_peer *peer, u64 now,
			    struct kl_route *routes);

#endif /* _KL_ROSTER_H */
