// SPDX-License-Identifier: GPL-2.0
/* The table of peers: the nodes in the configuration, and any voters that it does not list. */
#include "roster.h"

int kl_refuse(struct kl_refusal *refusal, int err, const struct kl_peer *peer, const char *why)
{
	*refusal = (struct kl_refusal){ why, peer ? peer->member.name : NULL };
	return err;
}

u32 kl_name_id(const struct kl_host *host, const char *name)
{
	return host->digest(name, strlen(name)) >> 32;
}

static int kl_compare_ids(const void *a, const void *b)
{
	u32 x = ((const struct kl_peer *)a)->id, y = ((const struct kl_peer *)b)->id;

	return (x > y) - (x < y);
}

/*
 * Set the digest of @list to the hash of the sorted names, each with its NUL. Returns false if a
 * name is not known.
 */
bool kl_peers_digest(const struct kl_peers *peers, const struct kl_host *host, struct kl_list *list)
{
	char names[KL_LIST_MAX * (KLEASE_NODE_NAME_MAX + 1)];
	const char *last = "", *next;
	unsigned int i;
	size_t len = 0;

	for (;; last = next) {
		next = NULL;
		for (i = 0; i < list->count; i++) {
			const struct kl_peer *peer = kl_peers_by_id(peers, list->ids[i]);

			if (!peer)
				return false;
			if (strcmp(peer->member.name, last) > 0 &&
			    (!next || strcmp(peer->member.name, next) < 0))
				next = peer->member.name;
		}
		if (!next)
			break;
		memcpy(names + len, next, strlen(next) + 1);
		len += strlen(next) + 1;
	}
	list->digest = host->digest(names, len);
	return true;
}

static void kl_peer_init(struct kl_peer *peer, const struct kl_host *host,
			 const struct kl_member *member)
{
	memset(peer, 0, sizeof(*peer));
	peer->member = *member;
	peer->id = kl_name_id(host, member->name);
	peer->slot = KL_NO_SLOT;
	memcpy(peer->link.at, member->configured, sizeof(member->configured));
	kl_session_init(&peer->link.session, host->random());
}

int kl_peers_fill(struct kl_peers *peers, const struct kl_host *host,
		  const struct kl_member *members, unsigned int count, struct kl_refusal *refusal)
{
	struct kl_peer *all = peers->all;
	unsigned int i, voters = 0;

	for (i = 0; i < count; i++) {
		kl_peer_init(&all[i], host, &members[i]);
		all[i].listed = true;
		voters += members[i].voter;
	}
	if (!voters || voters > KLEASE_VOTERS_MAX)
		return kl_refuse(refusal, -EINVAL, NULL, "there must be 1 to 9 voters");
	sort(all, count, sizeof(*all), kl_compare_ids, NULL);
	for (i = 1; i < count; i++)
		if (all[i].id == all[i - 1].id)
			return kl_refuse(refusal, -EINVAL, &all[i],
					 "two node names hash alike; rename one");

	*peers = (struct kl_peers){ .all = all, .listed = count, .count = count };
	for (i = 0; i < count; i++)
		if (all[i].member.voter)
			peers->voters.ids[peers->voters.count++] = all[i].id;
	kl_peers_digest(peers, host, &peers->voters);
	return 0;
}

struct kl_peer *kl_peers_by_id(const struct kl_peers *peers, u32 id)
{
	unsigned int low = 0, high = peers->listed;

	while (low < high) {
		unsigned int middle = (low + high) / 2;

		if (peers->all[middle].id == id)
			return &peers->all[middle];
		if (peers->all[middle].id < id)
			low = middle + 1;
		else
			high = middle;
	}
	for (low = peers->listed; low < peers->count; low++)
		if (peers->all[low].id == id)
			return &peers->all[low];
	return NULL;
}

struct kl_peer *kl_peers_by_name(const struct kl_peers *peers, const char *name)
{
	struct kl_peer *peer;

	kl_for_each_peer(peer, peers)
		if (!strcmp(peer->member.name, name))
			return peer;
	return NULL;
}

/* Do the addresses of @member have the same family as the addresses in @peers? */
static bool kl_peers_match(const struct kl_peers *peers, const struct kl_member *member)
{
	sa_family_t family = kl_member_family(member);
	const struct kl_peer *peer;

	kl_for_each_peer(peer, peers)
		if (family && kl_member_family(&peer->member))
			return kl_member_family(&peer->member) == family;
	return true;
}

static bool kl_peers_have(const struct kl_peers *peers, const struct kl_endpoint *endpoint)
{
	const struct kl_peer *peer;

	kl_for_each_peer(peer, peers)
		if (kl_member_has(&peer->member, endpoint))
			return true;
	return false;
}

/* If an address of @peer is unknown, keep its previous address, unless another peer now has it. */
static void kl_peer_inherit(struct kl_peers *peers, struct kl_peer *peer,
			    const struct kl_member *was)
{
	unsigned int path;

	for (path = 0; path < KL_PATHS; path++) {
		struct kl_endpoint *configured = &peer->member.configured[path],
				   last = was->configured[path];

		last.port = configured->port;
		if (kl_endpoint_unknown(configured) && kl_peers_match(peers, was) &&
		    !kl_peers_have(peers, &last))
			*configured = last;
	}
}

/* Called before a reload, so that a failure to resolve a host name does not remove an address. */
void kl_peers_inherit(struct kl_peers *peers, const struct kl_peers *old)
{
	const struct kl_peer *was;
	struct kl_peer *peer;

	kl_for_each_peer(was, old) {
		peer = kl_peers_by_id(peers, was->id);
		if (peer)
			kl_peer_inherit(peers, peer, &was->member);
	}
}

/* Keep the voter @member in @peers, even if the config file does not list it. */
int kl_peers_retain(struct kl_peers *peers, const struct kl_host *host,
		    const struct kl_member *member, struct kl_refusal *refusal)
{
	struct kl_peer *peer = kl_peers_by_id(peers, kl_name_id(host, member->name));

	if (peer && strcmp(peer->member.name, member->name))
		return kl_refuse(refusal, -EINVAL, peer, "two node names hash alike; rename one");
	if (peer)
		kl_peer_inherit(peers, peer, member);
	if (peer || !kl_peers_match(peers, member))
		return 0;
	peer = &peers->all[peers->count++];
	kl_peer_init(peer, host, member);
	peer->member.voter = false;
	return 0;
}

bool kl_peer_voting(const struct kl_peer *peer)
{
	return peer->link.up && peer->link.votes && !peer->link.muted;
}
