// SPDX-License-Identifier: GPL-2.0
/*
 * Who the peers are and whether they answer.
 *
 * Two machines with one name would vote twice, and quorums would no longer
 * intersect. So a name belongs to one incarnation at a time: at the configured
 * address, for as long as that incarnation is heard here or by any peer.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/random.h>
#include <linux/sort.h>

#include "compat.h"
#include "netlink.h"

#define KL_PEER_TIMEOUT (2000 * KL_MS)
/* By then the former run of a restarted node has timed out everywhere. */
#define KL_CLASH_AFTER (2 * KL_PEER_TIMEOUT)
#define KL_CHALLENGE_INTERVAL (50 * KL_MS)

bool kl_recent(u64 when, u64 now)
{
	return when && now < when + KL_PEER_TIMEOUT;
}

static u64 kl_digest(const void *data, size_t len)
{
	u8 hash[BLAKE2S_HASH_SIZE];
	__be64 first;

	kl_blake2s(hash, sizeof(hash), data, len, NULL, 0);
	memcpy(&first, hash, sizeof(first));
	return be64_to_cpu(first);
}

static u32 kl_name_id(const char *name)
{
	return kl_digest(name, strlen(name)) >> 32;
}

/* On failure too, the caller calls kl_peers_destroy(). */
int kl_peers_init(struct kl_node *node, struct netlink_ext_ack *extack)
{
	char names[KLEASE_VOTERS_MAX * (KLEASE_NODE_NAME_MAX + 1)];
	const struct kl_config *config = &node->config;
	size_t len = 0;
	int i, j;

	for (i = 0; i < config->voters; i++) {
		struct kl_peer *peer = &node->peers[i];

		peer->member = &config->members[i];
		peer->id = kl_name_id(peer->member->name);
		for (j = 0; j < i; j++) {
			if (node->peers[j].id == peer->id) {
				NL_SET_ERR_MSG(extack, "two node names hash alike; rename one");
				return -EINVAL;
			}
		}
		len += strscpy(names + len, peer->member->name, sizeof(names) - len) + 1;
		kl_session_init(&peer->session, get_random_u64());
		if (dst_cache_init(&peer->route, GFP_KERNEL))
			return -ENOMEM;
	}

	node->identity = (struct kl_header){
		.cluster = kl_name_id(config->cluster),
		.voters = kl_digest(names, len),
		.generation = config->generation,
		.drift_ppm = config->drift_ppm,
	};
	return 0;
}

void kl_peers_destroy(struct kl_node *node)
{
	int i;

	for (i = 0; i < node->config.voters; i++)
		dst_cache_destroy(&node->peers[i].route);
}

/* Finds this node too. */
struct kl_peer *kl_peer_by_id(struct kl_node *node, u32 id)
{
	int i;

	for (i = 0; i < node->config.voters; i++)
		if (node->peers[i].id == id)
			return &node->peers[i];
	return NULL;
}

struct kl_peer *kl_peer_by_endpoint(struct kl_node *node, const struct kl_endpoint *endpoint)
{
	struct kl_peer *peer;

	kl_for_each_peer(peer, node)
		if (kl_endpoint_eq(&peer->member->endpoint, endpoint))
			return peer;
	return NULL;
}

static bool kl_peer_heard(const struct kl_peer *peer, u64 now)
{
	return !peer->left && kl_recent(peer->heard_at, now);
}

bool kl_peer_voting(const struct kl_peer *peer)
{
	return peer->up && peer->votes && !peer->disputed;
}

void kl_peer_blame(struct kl_peer *peer, u64 now, enum klease_fault fault)
{
	peer->fault = fault;
	peer->fault_at = now;
}

enum klease_fault kl_peer_fault(const struct kl_peer *peer, u64 now)
{
	if (peer->disputed)
		return KLEASE_FAULT_CLASH;
	/* Junk that bears the address of a working peer is not its fault. */
	if (!kl_recent(peer->fault_at, now) || (peer->up && peer->fault != KLEASE_FAULT_CLASH))
		return KLEASE_FAULT_NONE;
	return peer->fault;
}

/* Does any other peer hear an incarnation of @peer that is not @nonce? */
static bool kl_peer_contradicted(struct kl_node *node, const struct kl_peer *peer, u64 nonce,
				 u64 now)
{
	struct kl_peer *witness;

	kl_for_each_peer(witness, node) {
		u64 sighted = witness->sighted[peer - node->peers];

		if (witness != peer && kl_peer_heard(witness, now) && sighted && sighted != nonce)
			return true;
	}
	return false;
}

static void kl_peer_greet(struct kl_node *node, struct kl_peer *peer, u64 now, u8 flags, u64 stamp)
{
	struct kl_hello hello = { .stamp = stamp, .flags = flags };
	struct kl_peer *other;

	if (kl_peer_heard(peer, now))
		hello.flags |= KL_HELLO_HEARS;
	if (node->voting)
		hello.flags |= KL_HELLO_VOTING;
	if (kl_peer_fault(peer, now) == KLEASE_FAULT_CLASH)
		hello.flags |= KL_HELLO_CLASH;

	kl_for_each_peer(other, node)
		if (other != peer && kl_peer_heard(other, now))
			hello.seen[hello.count++] =
				(struct kl_sighting){ other->session.peer.nonce, other->id };
	kl_send_hello(node, peer, &hello);
}

void kl_peers_greet(struct kl_node *node, u64 now, u8 flags)
{
	struct kl_peer *peer;

	kl_for_each_peer(peer, node)
		kl_peer_greet(node, peer, now, flags, now);
}

static int kl_compare_u64(const void *a, const void *b)
{
	u64 x = *(const u64 *)a, y = *(const u64 *)b;

	return (x > y) - (x < y);
}

/* Work out who is up and whether that makes a quorum, and report changes. */
void kl_peers_review(struct kl_node *node, u64 now)
{
	bool voting = !kl_quarantined(&node->core, now);
	unsigned int needed = kl_quorum(&node->core) - 1;
	bool had_quorum = node->core.quorum_seen;
	u64 rtt[KLEASE_VOTERS_MAX];
	unsigned int others = 0;
	struct kl_peer *peer;

	kl_for_each_peer(peer, node) {
		bool heard = kl_peer_heard(peer, now);

		peer->disputed = heard &&
				 kl_peer_contradicted(node, peer, peer->session.peer.nonce, now);
		if (peer->up != (heard && kl_recent(peer->hears_us_at, now))) {
			peer->up = !peer->up;
			kl_notify_peer(node, peer);
		}
		if (kl_peer_voting(peer))
			rtt[others++] = peer->rtt;
	}

	node->voters_up = others + voting;
	node->core.quorum_seen = node->voters_up > needed;
	if (voting != node->voting) {
		node->voting = voting;
		kl_notify_node(node, KLEASE_EVENT_NODE_STATE);
		kl_peers_greet(node, now, 0);
	}
	if (node->core.quorum_seen != had_quorum)
		kl_notify_node(node, KLEASE_EVENT_QUORUM);
	if (needed && others >= needed) {
		sort(rtt, others, sizeof(*rtt), kl_compare_u64, NULL);
		node->core.rtt = rtt[needed - 1];
	}
}

void kl_peer_hello(struct kl_node *node, struct kl_peer *peer, u64 now,
		   const struct kl_hello *hello)
{
	int i;

	if (hello->flags & KL_HELLO_HEARS)
		peer->hears_us_at = now;
	if (hello->flags & KL_HELLO_CLASH)
		node->clash_at = now;
	if (hello->flags & KL_HELLO_LEAVING)
		peer->left = true;
	peer->votes = hello->flags & KL_HELLO_VOTING;

	if ((hello->flags & KL_HELLO_PONG) && hello->stamp < now) {
		u64 rtt = min(now - hello->stamp, KL_PEER_TIMEOUT);

		/* Quick to fall, so that one stall does not slow retries for long. */
		peer->rtt = !peer->rtt	    ? rtt :
			    rtt < peer->rtt ? (peer->rtt + 3 * rtt) / 4 :
					      (7 * peer->rtt + rtt) / 8;
	}

	memset(peer->sighted, 0, sizeof(peer->sighted));
	for (i = 0; i < hello->count; i++) {
		struct kl_peer *seen = kl_peer_by_id(node, hello->seen[i].node);

		if (seen)
			peer->sighted[seen - node->peers] = hello->seen[i].nonce;
	}

	kl_peers_review(node, now);
	if (hello->flags & KL_HELLO_PING)
		kl_peer_greet(node, peer, now, KL_HELLO_PONG, hello->stamp);
}

/* The only answer to a datagram that is dropped, so it is rationed. */
static void kl_peer_challenge(struct kl_node *node, struct kl_peer *peer, u64 now,
			      const struct kl_header *cause, const struct kl_endpoint *to,
			      bool clash)
{
	struct kl_hello hello = { .flags = clash ? KL_HELLO_CLASH : 0 };

	if ((cause->flags & KL_WIRE_CHALLENGE) || now < peer->challenged_at + KL_CHALLENGE_INTERVAL)
		return;
	peer->challenged_at = now;
	kl_send_challenge(node, peer, cause, to, &hello);
}

/* A live machine claims the name of @peer and cannot have it, or not yet. */
static enum kl_stat kl_peer_rival(struct kl_node *node, struct kl_peer *peer, u64 now,
				  const struct kl_header *header, const struct kl_endpoint *from,
				  bool at_home)
{
	if (peer->rival != header->src.nonce || !kl_recent(peer->rival_at, now)) {
		peer->rival = header->src.nonce;
		peer->rival_since = now;
	}
	peer->rival_at = now;
	if (at_home && now < peer->rival_since + KL_CLASH_AFTER)
		return KL_DROP_REPLAY;

	kl_peer_blame(peer, now, KLEASE_FAULT_CLASH);
	kl_peer_challenge(node, peer, now, header, from, true);
	net_err_ratelimited("%s: a second machine uses this node name\n", peer->member->name);
	return KL_DROP_CLASH;
}

/*
 * Decide on an authentic datagram. Returns the counter that it falls under:
 * KL_RX_DATAGRAMS to go on with it, or KL_STATS for a first greeting.
 */
enum kl_stat kl_peer_admit(struct kl_node *node, struct kl_peer *peer, u64 now,
			   const struct kl_header *header, const struct kl_endpoint *from)
{
	enum kl_admission admission = kl_session_check(&peer->session, header);
	bool known = kl_owner_eq(&header->src, &peer->session.peer);
	bool at_home = kl_endpoint_eq(from, &peer->member->endpoint);
	bool was_heard = kl_peer_heard(peer, now);

	if (admission == KL_REPLAYED || (known && !at_home))
		return KL_DROP_REPLAY;
	if (admission == KL_UNPROVEN) {
		kl_peer_challenge(node, peer, now, header, from, false);
		return header->echo || known ? KL_DROP_REPLAY : KL_STATS;
	}
	if (!known) {
		if (!at_home || was_heard ||
		    kl_peer_contradicted(node, peer, header->src.nonce, now))
			return kl_peer_rival(node, peer, now, header, from, at_home);
		peer->left = false;
		peer->votes = false;
		peer->hears_us_at = 0;
	}

	kl_session_accept(&peer->session, header);
	peer->heard_at = now;
	if (!was_heard && !peer->left) {
		kl_peers_review(node, now);
		kl_peers_greet(node, now, KL_HELLO_PING);
	}
	return KL_RX_DATAGRAMS;
}
