// SPDX-License-Identifier: GPL-2.0
/*
 * What a node keeps on its disk, and what a start makes of that. The host only moves
 * the bytes; Documentation/interfaces.md has their format.
 *
 * The file has two copies. They are written one after the other, beginning with one
 * that the node does not rely on, and the node acts when both are there. So neither
 * a power cut nor damage to one copy takes back anything that it has acted on.
 */
#include "bytes.h"
#include "roster.h"

#define KL_STORE_MAGIC "KLSM"
#define KL_STORE_MAGIC_LEN 4
#define KL_STORE_VERSION 2
#define KL_CHECKED_LEN (KL_COPY_LEN - 8)
/*
 * How far the mark is set above the counter; it is set anew when half of that is used.
 * A start may skip as far, and so get ahead of a right wall clock by only a second.
 */
#define KL_MARK_AHEAD BIT_ULL(20)

static void kl_put_member(u8 **pos, const struct kl_member *member)
{
	const struct kl_endpoint *home;

	memcpy(*pos, member->name, strlen(member->name));
	*pos += sizeof(member->name);
	for (home = member->home; home < member->home + KL_PATHS; home++) {
		kl_put(pos, home->family ? kl_endpoint_len(home) : 0, 1);
		memcpy(*pos, &home->v6, sizeof(home->v6));
		memcpy(*pos + sizeof(home->v6), &home->port, sizeof(home->port));
		*pos += sizeof(home->v6) + sizeof(home->port);
	}
}

static void kl_get_member(const u8 **pos, struct kl_member *member)
{
	struct kl_endpoint *home;
	size_t len;

	*member = (struct kl_member){};
	memcpy(member->name, *pos, KLEASE_NODE_NAME_MAX);
	*pos += sizeof(member->name);
	for (home = member->home; home < member->home + KL_PATHS; home++) {
		len = kl_get(pos, 1);
		if (len)
			home->family = len == sizeof(home->v4) ? AF_INET : AF_INET6;
		memcpy(&home->v6, *pos, sizeof(home->v6));
		memcpy(&home->port, *pos + sizeof(home->v6), sizeof(home->port));
		*pos += sizeof(home->v6) + sizeof(home->port);
	}
}

static void kl_store_encode(const struct kl_roster *roster, const struct kl_saved *saved, u8 *copy)
{
	const struct kl_list *voters = &saved->stance.membership.voters;
	u8 *pos = copy + KL_STORE_MAGIC_LEN;
	unsigned int i;

	memset(copy, 0, KL_COPY_LEN);
	memcpy(copy, KL_STORE_MAGIC, KL_STORE_MAGIC_LEN);
	kl_put(&pos, KL_STORE_VERSION, 4);
	kl_put(&pos, saved->mark, 8);
	kl_put(&pos, roster->cluster_id, 4);
	kl_put(&pos, roster->config.generation, 4);
	kl_put_stance(&pos, &saved->stance);
	kl_put_list(&pos, &saved->goal);
	for (i = 0; i < voters->count; i++) {
		const struct kl_peer *peer = kl_peers_by_id(&roster->peers, voters->ids[i]);

		if (peer)
			kl_put_member(&pos, &peer->member);
	}
	pos = copy + KL_CHECKED_LEN;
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
	const struct kl_list *voters = &saved->stance.membership.voters;
	struct kl_member member;
	unsigned int i;
	int err;

	if (kl_get(&pos, 4) != KL_STORE_VERSION)
		return kl_refuse(refusal, -EPROTO, NULL,
				 "the stored membership was written by a later klease");
	saved->mark = kl_min(kl_get(&pos, 8), KL_COUNTER_MAX);
	/* With another name or generation, it is another cluster. Only the tokens go on. */
	if (kl_get(&pos, 4) != kl_name_id(host, config->cluster) ||
	    kl_get(&pos, 4) != config->generation)
		return 0;
	if (!kl_get_stance(&pos, end, &saved->stance) || !kl_get_list(&pos, end, &saved->goal))
		return kl_store_damaged(refusal);

	for (i = 0; i < voters->count && *pos; i++) {
		kl_get_member(&pos, &member);
		err = kl_peers_retain(peers, host, &member, refusal);
		if (err)
			return err;
	}
	config->memory = saved->goal.digest == voters->digest ? KL_WHOLE : KL_DOUBTED;
	return 0;
}

/* Voters that release 0.2.1 had settled on are membership 1, on every node alike. */
static void kl_store_migrate(struct kl_config *config, const struct kl_peers *peers,
			     const struct kl_past *past)
{
	struct kl_saved *saved = &config->store.saved;
	unsigned int i;

	config->memory = KL_UNNUMBERED;
	if (past->nr_former != peers->voters.count)
		return;
	for (i = 0; i < past->nr_former; i++) {
		const struct kl_peer *peer = kl_peers_by_name(peers, past->former[i].name);

		if (!peer || !peer->member.voter)
			return;
	}
	saved->stance.membership = (struct kl_membership){ .voters = peers->voters, .number = 1 };
	saved->goal = peers->voters;
	config->memory = KL_WHOLE;
}

/*
 * Before a start: complete @config, and add to @peers the voters that the file lacks.
 * -EBADMSG if what is stored is damaged, and -EPROTO if it is of a later release.
 */
int kl_store_recall(struct kl_config *config, struct kl_peers *peers, const struct kl_host *host,
		    const struct kl_past *past, struct kl_refusal *refusal)
{
	const u8 *first = past->file, *second = first + KL_COPY_STEP;

	config->store = (struct kl_store){ .copy = 1 };
	config->memory = KL_BLANK;
	if (kl_copy_intact(host, first))
		return kl_store_decode(config, peers, host, first, refusal);
	if (kl_copy_intact(host, second)) {
		config->store.copy = 0;
		return kl_store_decode(config, peers, host, second, refusal);
	}
	/* The very first write goes to the second copy, and may have been torn. */
	if (!kl_copy_unwritten(first))
		return kl_store_damaged(refusal);
	if (past->nr_former)
		kl_store_migrate(config, peers, past);
	return 0;
}

/* A node that has lost its memory stores nothing: a start would take that for whole. */
void kl_store_request(struct kl_roster *roster)
{
	if (roster->core.memory >= KL_BLANK)
		return;
	roster->store.stale = true;
	roster->host->store(roster);
}

bool kl_store_pending(const struct kl_roster *roster)
{
	return roster->store.stale || roster->store.left;
}

/* Move the mark on long before the counter gets there. Nothing waits for that. */
void kl_store_review(struct kl_roster *roster)
{
	u64 wanted = kl_min(roster->core.counter + KL_MARK_AHEAD / 2, KL_COUNTER_MAX);

	if (wanted > roster->store.saved.mark && !kl_store_pending(roster))
		kl_store_request(roster);
}

/*
 * Fills @copy with KL_COPY_LEN bytes and returns their offset in the file, or -ENOENT
 * if all is stored. The host writes and syncs them, calls kl_roster_written() if that
 * worked, and asks again.
 */
int kl_store_next(struct kl_roster *roster, u8 *copy)
{
	const struct kl_core *core = &roster->core;
	struct kl_store *store = &roster->store;

	if (!kl_store_pending(roster))
		return -ENOENT;
	if (!store->left) {
		store->saving = (struct kl_saved){
			.stance = core->draft,
			/* A doubt outlasts another restart. */
			.goal = core->memory == KL_DOUBTED ? store->saved.goal :
							     roster->peers.voters,
			.mark = kl_min(core->counter + KL_MARK_AHEAD, KL_COUNTER_MAX),
		};
		store->stale = false;
		store->left = 2;
	}
	kl_store_encode(roster, &store->saving, copy);
	return store->copy * KL_COPY_STEP;
}

/* One more copy is written. True if that was the second. */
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
