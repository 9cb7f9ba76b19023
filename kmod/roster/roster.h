/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The roster is one node's view of the cluster: who the other nodes are, whether they answer, and
 * which of their datagrams are accepted. The module, the witness and the simulator each host a
 * roster, and do its I/O and its hashing.
 */
#ifndef _KL_ROSTER_H
#define _KL_ROSTER_H

#include "session.h"

#define KL_HEARTBEAT (250 * KL_MS)
#define KL_KEYS 2
/* The id of a key is the first 4 bytes of the MAC of this text. */
#define KL_KEY_ID_TEXT KL_WIRE_MAGIC " key"

/* Each voter has a slot. This node has one too, even if it does not vote. */
#define KL_SLOTS (KL_LIST_MAX + 1)
/* The slot number used for the sender of a request if the sender has no slot. */
#define KL_NO_SLOT 15

struct kl_member {
	char name[KLEASE_NODE_NAME_MAX + 1];
	struct kl_endpoint configured[KL_PATHS];
	bool voter;
};

/* Returns 0 if no address of @member is known. */
static inline sa_family_t kl_member_family(const struct kl_member *member)
{
	return member->configured[0].family ?: member->configured[1].family;
}

static inline bool kl_member_has(const struct kl_member *member, const struct kl_endpoint *endpoint)
{
	return endpoint->family && kl_path_of(member->configured, endpoint) >= 0;
}

/* What a node keeps on its disk. */
struct kl_saved {
	struct kl_vote vote;
	struct kl_list goal; /* the voters in the config file */
	u64 high_water; /* well above the counter; a start resumes counting from here */
	u64 longest_grant;
	u64 epoch;
};

/*
 * How far the high-water mark is set above the counter. The mark is raised when half of this
 * distance is used. A start may skip the whole distance, which puts the counter only a second ahead
 * of a correct wall clock.
 */
#define KL_HIGH_WATER_AHEAD BIT_ULL(20)

/* The file holds two copies, far enough apart that a torn write damages only one. */
#define KL_COPY_LEN 2048
#define KL_COPY_STEP 4096
#define KL_FILE_LEN (KL_COPY_STEP + KL_COPY_LEN)

struct kl_store {
	struct kl_saved saved;
	struct kl_saved saving;
	u8 copy; /* index of the copy to write next */
	u8 left; /* number of copies of saving that remain to be written */
	bool stale; /* the state has changed since saving was filled in */
};

/* The stored state that a node finds when it starts. */
struct kl_past {
	const u8 *file; /* KL_FILE_LEN bytes, with zeroes after its end */
	const struct kl_member *old_voters; /* the voters in a version 1 file, if there is one */
	unsigned int nr_old_voters;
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
	u64 counter; /* the wall clock, at a start or a recovery */
	/* The remaining fields are used only at a start. */
	u32 restart;
	u64 least_quarantine;
	struct kl_store store; /* kl_store_recall() fills in this and vote_state */
	u8 vote_state;
};

/* Everything that this node has learnt about a peer. A reload keeps this state. */
struct kl_link {
	struct kl_session session;
	struct kl_endpoint at[KL_PATHS]; /* current addresses, which may not be configured yet */
	struct kl_report report;
	struct kl_sighting seen[KLEASE_VOTERS_MAX]; /* the voters that the peer hears */
	u64 rtt;
	/* The time of the latest event of each kind, or 0 if there has been none. */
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
	/* The run that this node or a voter heard most recently, and when it was heard. */
	u64 run;
	u64 run_at;
	u64 muted_until;
	u64 longest_grant; /* as last reported by any run of the peer */
	u64 epoch; /* as the peer has stored it */
	u64 holds_until; /* every lease that the peer asked this node for ends by this time */
	u32 key_ids[KL_KEYS]; /* the keys that the peer has */
	u8 fault;
	bool votes; /* the peer has told this node that it votes */
	bool left;
	bool up;
	bool disputed; /* a voter hears a different run of the peer */
	bool muted; /* the peer's records and its vote on proposals are ignored */
};

struct kl_peer {
	struct kl_member member;
	struct kl_link link;
	u32 id;
	u8 slot;
	bool listed; /* in the config file; false for a voter that is leaving or has left */
};

/* The host allocates the array, with room for KL_PEERS_SPARE peers beyond the listed ones. */
struct kl_peers {
	struct kl_peer *all;
	unsigned int listed; /* number of listed peers, which come first, sorted by id */
	unsigned int count;
	struct kl_list voters; /* the voters that the config file lists */
};

/* Room for voters that the config file does not list, or no longer lists. */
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
	u8 path; /* index of the local address at which the datagram arrived */
};

struct kl_roster;

struct kl_host {
	/* Returns the first 8 bytes of the BLAKE2s hash. */
	u64 (*digest)(const void *data, size_t len);
	u64 (*random)(void);
	/* These two add a record to the next datagram for @peer. */
	void (*send_hello)(struct kl_roster *roster, struct kl_peer *peer,
			   const struct kl_hello *hello);
	void (*send_record)(struct kl_roster *roster, struct kl_peer *peer,
			    const struct kl_record *record);
	/* Send a separate datagram back along the path of @cause, under the same key. */
	void (*answer)(struct kl_roster *roster, const struct kl_arrival *cause,
		       const struct kl_header *header, const struct kl_hello *hello);
	void (*receive)(struct kl_roster *roster, struct kl_peer *peer, u64 now,
			const struct kl_record *record);
	/* @peer is NULL for an event of this node. */
	void (*event)(struct kl_roster *roster, enum klease_event event,
		      const struct kl_peer *peer);
	/* Start writing the output of kl_store_next() in the background. */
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
	u64 epoch; /* the highest that this node knows; see epoch.c */
	u64 datagrams; /* number sent in this run; a new session numbers on from here */
	u16 support; /* the voters that would vote for this node now */
	u8 voters_up;
	u8 change; /* enum klease_change */
	bool voting; /* this node is out of quarantine */
	bool votes; /* this node is out of quarantine, and its stored vote is valid */
	bool matched; /* at some time in this run, the config file had the cluster's voters */
	bool reconnected; /* a silent voter was heard again; the host clears this flag */
	bool moved; /* the addresses of this node have changed in this run */
	u32 cluster_id;
	u64 timeout; /* a peer that is silent for this long is down */
	u64 started_at;
	u64 clash_at;
	u64 stranger_at;
};

/* Why a configuration is refused. */
struct kl_refusal {
	const char *why;
	const char *node; /* the node concerned, or NULL; valid as long as the peers are */
};

/* The destination of one copy of a datagram. */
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

/* Is @peer a voter in the current membership? The config file may say otherwise. */
static inline bool kl_peer_is_voter(const struct kl_roster *roster, const struct kl_peer *peer)
{
	return kl_slot_bit(peer) & roster->core.voters;
}

static inline bool kl_peer_in_cluster(const struct kl_roster *roster, const struct kl_peer *peer)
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

/* Iterate over the voters other than this node. */
#define kl_for_each_voter(peer, roster) \
	for (peer = kl_voter_after(roster, NULL); peer; peer = kl_voter_after(roster, peer))

/* Iterate over all peers, including this node. */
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
	return &roster->core.vote.membership;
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

/* epoch.c */
void kl_epoch_raise(struct kl_roster *roster, u64 epoch);
u64 kl_epoch_settled(const struct kl_roster *roster);

/* voters.c */
enum klease_role kl_peer_role(const struct kl_roster *roster, const struct kl_peer *peer);
void kl_voters_assign_slots(struct kl_roster *roster);
void kl_voters_learn(struct kl_roster *roster, u64 now, const struct kl_membership *membership);
void kl_voters_hear(struct kl_roster *roster, u64 now, const struct kl_report *report);
void kl_voters_review(struct kl_roster *roster, u64 now, bool propose);
void kl_voters_report(const struct kl_roster *roster, u64 now, struct kl_report *report);
enum klease_change kl_voters_change(const struct kl_roster *roster, u64 now);
enum klease_awaits kl_voters_awaits(const struct kl_roster *roster);
unsigned int kl_voters_awaited(const struct kl_roster *roster, u64 now, u32 *ids);
bool kl_voters_present(const struct kl_roster *roster, u64 now);
bool kl_peer_blocks_change(const struct kl_roster *roster, const struct kl_peer *peer, u64 now);
bool kl_peer_disagrees(const struct kl_roster *roster, const struct kl_peer *peer);
bool kl_peer_supports(const struct kl_roster *roster, const struct kl_peer *peer);

/* start.c; these fail with -EINVAL, or with -EBUSY for a step that is not safe yet. */
void kl_roster_start(struct kl_roster *roster, const struct kl_host *host,
		     const struct kl_config *config, const struct kl_peers *peers, u64 now);
int kl_roster_reload(struct kl_roster *roster, const struct kl_config *config,
		     struct kl_peers *peers, u64 now, struct kl_refusal *refusal);

/* recover.c, with the same errors. */
int kl_roster_recover(struct kl_roster *roster, const struct kl_config *config,
		      struct kl_peers *peers, const char *lost, u64 now,
		      struct kl_refusal *refusal);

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
void kl_link_note_run(struct kl_roster *roster, struct kl_peer *peer, u64 now, u64 nonce);
void kl_link_blame(struct kl_roster *roster, u64 now, const struct kl_endpoint *from,
		   enum klease_fault fault);
void kl_link_stamp(struct kl_roster *roster, struct kl_peer *peer, u64 now,
		   struct kl_header *header);
unsigned int kl_link_key(const struct kl_roster *roster, const struct kl_peer *peer, u64 now);
unsigned int kl_link_routes(const struct kl_roster *roster, const struct kl_peer *peer, u64 now,
			    struct kl_route *routes);

#endif /* _KL_ROSTER_H */
