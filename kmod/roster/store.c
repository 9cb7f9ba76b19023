// SPDX-License-Identifier: GPL-2.0
/*
 * This file encodes the state that a node keeps on its disk, and decodes it at a start. The host
 * only reads and writes the bytes, whose format is in Documentation/interfaces.md.
 *
 * The file holds two copies. They are written one after the other, beginning with a copy that the
 * node does not rely on, and the node acts only when both are written. So neither a power cut nor
 * damage to one copy can undo anything that the node has acted on.
 */
#include "bytes.h"
#include "roster.h"

#define KL_STORE_MAGIC "KLSM"
#define KL_STORE_MAGIC_LEN 4
#define KL_STORE_VERSION 2
#define KL_CHECKED_LEN (KL_COPY_LEN - 8)
#define KL_LONGEST_GRANT_AT (KL_CHECKED_LEN - 8)
#define KL_EPOCH_AT (KL_LONGEST_GRANT_AT - 8)

static void kl_put_member(u8 **pos, const struct kl_member *member)
{
	const struct kl_endpoint *configured;

	memcpy(*pos, member->name, strlen(member->name));
	*pos += sizeof(member->name);
	for (configured = member->configured; configured < member->configured + KL_PATHS;
	     configured++) {
		kl_put(pos, configured->family ? kl_endpoint_len(configured) : 0, 1);
		memcpy(*pos, &configured->v6, sizeof(configured->v6));
		memcpy(*pos + sizeof(configured->v6), &configured->port, sizeof(configured->port));
		*pos += sizeof(configured->v6) + sizeof(configured->port);
	}
}

static void kl_get_member(const u8 **pos, struct kl_member *member)
{
	struct kl_endpoint *configured;
	size_t len;

	*member = (struct kl_member){};
	memcpy(member->name, *pos, KLEASE_NODE_NAME_MAX);
	*pos += sizeof(member->name);
	for (configured = member->configured; configured < member->configured + KL_PATHS;
	     configured++) {
		len = kl_get(pos, 1);
		if (len)
			configured->family = len == sizeof(configured->v4) ? AF_INET : AF_INET6;
		memcpy(&configured->v6, *pos, sizeof(configured->v6));
		memcpy(&configured->port, *pos + sizeof(configured->v6), sizeof(configured->port));
		*pos += sizeof(configured->v6) + sizeof(configured->port);
	}
}

static void kl_store_encode(const struct kl_roster *roster, const struct kl_saved *saved, u8 *copy)
{
	const struct kl_list *voters = &saved->vote.membership.voters;
	u8 *pos = copy + KL_STORE_MAGIC_LEN;
	unsigned int i;

	memset(copy, 0, KL_COPY_LEN);
	memcpy(copy, KL_STORE_MAGIC, KL_STORE_MAGIC_LEN);
	kl_put(&pos, KL_STORE_VERSION, 4);
	kl_put(&pos, saved->high_water, 8);
	kl_put(&pos, roster->cluster_id, 4);
	kl_put(&pos, roster->config.generation, 4);
	kl_put_vote(&pos, &saved->vote);
	kl_put_list(&pos, &saved->goal);
	for (i = 0; i < voters->count; i++) {
		const struct kl_peer *peer = kl_peers_by_id(&roster->peers, voters->ids[i]);

		if (peer)
			kl_put_member(&pos, &peer->member);
	}
	pos = copy + KL_EPOCH_AT;
	kl_put(&pos, saved->epoch, 8);
	kl_put(&pos, saved->longest_grant, 8);
	kl_put(&pos, roster->host->digest(copy, KL_CHECKED_LEN), 8);
}

static bool kl_copy_intact(const struct kl_host *host, const u8 *copy)
{
	const u8 *check = copy + KL_CHECKED_LEN;

	return !memcmp(copy, KL_STORE_MAGIC, KL_STORE_MAGIC_LEN) &&
	       kl_get(&check, 8) == host->digest(copy, KL_CHECKED_LEN);
}

static bool kl_copy_unwritten(const u8 *copy)
{
	return !*copy && !memcmp(copy, copy + 1, KL_COPY_LEN - 1);
}

static int kl_store_damaged(struct kl_refusal *refusal)
{
	return kl_refuse(refusal, -EBADMSG, NULL, "the stored membership is corrupt");
}

static int kl_store_decode(struct kl_config *config, struct kl_peers *peers,
			   const struct kl_host *host, const u8 *copy, struct kl_refusal *refusal)
{
	const u8 *pos = copy + KL_STORE_MAGIC_LEN, *end = copy + KL_CHECKED_LEN;
	struct kl_saved *saved = &config->store.saved;
	const u8 *epoch = copy + KL_EPOCH_AT;
	const struct kl_list *voters = &saved->vote.membership.voters;
	struct kl_member member;
	unsigned int i;
	int err;

	if (kl_get(&pos, 4) != KL_STORE_VERSION)
		return kl_refuse(refusal, -EPROTO, NULL,
				 "the stored membership was written by a later klease");
	saved->high_water = kl_min(kl_get(&pos, 8), KL_COUNTER_MAX);
	saved->epoch = kl_min(kl_get(&epoch, 8), KL_COUNTER_MAX);
	/* Another name or generation means another cluster. Only the two above carry over. */
	if (kl_get(&pos, 4) != kl_name_id(host, config->cluster) ||
	    kl_get(&pos, 4) != config->generation)
		return 0;
	if (!kl_get_vote(&pos, end, &saved->vote) || !kl_get_list(&pos, end, &saved->goal))
		return kl_store_damaged(refusal);

	for (i = 0; i < voters->count && *pos; i++) {
		kl_get_member(&pos, &member);
		err = kl_peers_retain(peers, host, &member, refusal);
		if (err)
			return err;
	}
	pos = copy + KL_LONGEST_GRANT_AT;
	saved->longest_grant = kl_min(kl_get(&pos, 8), KL_QUARANTINE_MAX);
	config->vote_state = saved->goal.digest == voters->digest ? KL_VOTE_VALID :
								    KL_VOTE_UNCONFIRMED;
	return 0;
}

/*
 * If a version 1 file has the same voters as the config file, they become membership 1. Every node
 * derives the same membership in this way.
 */
static void kl_store_migrate(struct kl_config *config, const struct kl_peers *peers,
			     const struct kl_past *past)
{
	struct kl_saved *saved = &config->store.saved;
	unsigned int i;

	if (past->nr_old_voters != peers->voters.count)
		return;
	for (i = 0; i < past->nr_old_voters; i++) {
		const struct kl_peer *peer = kl_peers_by_name(peers, past->old_voters[i].name);

		if (!peer || !peer->member.voter)
			return;
	}
	saved->vote.membership = (struct kl_membership){ .voters = peers->voters, .number = 1 };
	saved->goal = peers->voters;
	config->vote_state = KL_VOTE_VALID;
}

/*
 * Called before a start, to complete @config and to add to @peers the voters that the config file
 * lacks. Returns -EBADMSG if the stored state is damaged, and -EPROTO if a newer version of klease
 * wrote it.
 */
int kl_store_recall(struct kl_config *config, struct kl_peers *peers, const struct kl_host *host,
		    const struct kl_past *past, struct kl_refusal *refusal)
{
	const u8 *first = past->file, *second = first + KL_COPY_STEP;

	config->store = (struct kl_store){ .copy = 1 };
	config->vote_state = KL_VOTE_MISSING;
	if (kl_copy_intact(host, first))
		return kl_store_decode(config, peers, host, first, refusal);
	if (kl_copy_intact(host, second)) {
		config->store.copy = 0;
		return kl_store_decode(config, peers, host, second, refusal);
	}
	/* The very first write goes to the second copy, and may have been torn. */
	if (!kl_copy_unwritten(first))
		return kl_store_damaged(refusal);
	kl_store_migrate(config, peers, past);
	return 0;
}

/* A node with a missing vote stores nothing, because a restart would read the vote as valid. */
void kl_store_request(struct kl_roster *roster)
{
	if (roster->core.vote_state == KL_VOTE_MISSING)
		return;
	roster->store.stale = true;
	roster->host->store(roster);
}

bool kl_store_pending(const struct kl_roster *roster)
{
	return roster->store.stale || roster->store.left;
}

/*
 * Store the two values that no vote waits for: the high-water mark, long before the counter reaches
 * it, and the length of the longest grant.
 */
void kl_store_review(struct kl_roster *roster)
{
	u64 wanted = kl_min(roster->core.counter + KL_HIGH_WATER_AHEAD / 2, KL_COUNTER_MAX);
	const struct kl_saved *saved = &roster->store.saved;
	u64 longest = roster->core.longest_grant;

	if (!kl_store_pending(roster) &&
	    (wanted > saved->high_water || longest > saved->longest_grant ||
	     longest < saved->longest_grant / 2))
		kl_store_request(roster);
}

/*
 * Fills @copy with KL_COPY_LEN bytes and returns their offset in the file, or -ENOENT if everything
 * is stored. The host writes and syncs the bytes, calls kl_roster_written() on success, and then
 * calls this function again.
 */
int kl_store_next(struct kl_roster *roster, u8 *copy)
{
	const struct kl_core *core = &roster->core;
	struct kl_store *store = &roster->store;

	if (!kl_store_pending(roster))
		return -ENOENT;
	if (!store->left) {
		store->saving = (struct kl_saved){
			.vote = core->draft,
			/* An unconfirmed vote must remain unconfirmed after another restart. */
			.goal = core->vote_state == KL_VOTE_UNCONFIRMED ? store->saved.goal :
									  roster->peers.voters,
			.high_water = kl_min(core->counter + KL_HIGH_WATER_AHEAD, KL_COUNTER_MAX),
			.longest_grant = core->longest_grant,
			.epoch = roster->epoch,
		};
		store->stale = false;
		store->left = 2;
	}
	kl_store_encode(roster, &store->saving, copy);
	return store->copy * KL_COPY_STEP;
}

/* Record that one more copy is written. Returns true if both copies are now written. */
bool kl_store_advance(struct kl_roster *roster)
{
	struct kl_store *store = &roster->store;

	store->copy = !store->copy;
	if (--store->left)
		return false;
	store->saved = store->saving;
	kl_store_review(roster);
	return true;
}
