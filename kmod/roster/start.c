// SPDX-License-Identifier: GPL-2.0
/*
 * Putting a configuration in force. Its voters are only a wish: the node counts on
 * those of its membership until the cluster agrees on others.
 */
#include "roster.h"

#define KL_PEER_TIMEOUT (8 * KL_HEARTBEAT)
/* A recovery skips to the next multiple, beyond all that the lost voters may have chosen. */
#define KL_RECOVERY_STEP 1000000

/* @peers has this node in it, and has been through kl_store_recall() with @config. */
void kl_roster_start(struct kl_roster *roster, const struct kl_host *host,
		     const struct kl_config *config, const struct kl_peers *peers, u64 now)
{
	const struct kl_saved *saved = &config->store.saved;
	struct kl_core *core = &roster->core;

	*roster = (struct kl_roster){
		.host = host,
		.config = *config,
		.peers = *peers,
		.self = kl_peers_by_name(peers, config->node),
		.store = config->store,
		.cluster_id = kl_name_id(host, config->cluster),
		.timeout = KL_PEER_TIMEOUT,
		.core = {
			.counter = kl_max(config->counter, saved->mark),
			.max_ttl_us = config->max_ttl_us,
			.drift_ppm = config->drift_ppm,
			.fast_path = config->fast_path,
		},
	};
	core->self = (struct kl_owner){ host->random() ?: 1, config->restart, roster->self->id };
	kl_core_start(core, now, config->least_quarantine);
	kl_change_recall(core, &saved->stance, &peers->voters, config->memory);
	kl_voters_seat(roster);
	roster->change = kl_voters_change(roster, now);
	kl_store_request(roster);
}

static bool kl_config_has_key(const struct kl_config *config, u32 id)
{
	return config->key_ids[0] == id || config->key_ids[config->keys - 1] == id;
}

static int kl_roster_check_settings(const struct kl_roster *roster, const struct kl_config *config,
				    struct kl_refusal *refusal)
{
	const struct kl_config *old = &roster->config;
	const char *why = NULL;

	if (strcmp(config->node, old->node))
		why = "a running node keeps its name";
	else if (strcmp(config->cluster, old->cluster) || config->generation != old->generation ||
		 config->drift_ppm != old->drift_ppm)
		why = "name, generation and drift-ppm change only with every node stopped";
	else if (config->max_ttl_us != old->max_ttl_us)
		why = "max-ttl changes only at a start; restart one node at a time";
	return why ? kl_refuse(refusal, -EINVAL, NULL, why) : 0;
}

static int kl_roster_check_peer(const struct kl_roster *roster, const struct kl_config *config,
				const struct kl_peer *peer, u64 now, struct kl_refusal *refusal)
{
	const struct kl_link *link = &peer->link;

	if (!kl_peer_heard(roster, peer, now) || kl_config_has_key(config, link->key_ids[0]) ||
	    kl_config_has_key(config, link->key_ids[1]))
		return 0;
	return kl_refuse(
		refusal, -EBUSY, peer,
		"a peer has none of these keys; keep the old key beside the new one until every node has both");
}

static int kl_roster_check_change(const struct kl_roster *roster, const struct kl_peers *peers,
				  u64 now, struct kl_refusal *refusal)
{
	const struct kl_peer *peer;

	if (peers->voters.digest == roster->peers.voters.digest ||
	    kl_lists_near(&peers->voters, &kl_membership(roster)->voters))
		return 0;
	if (!roster->change || !roster->matched)
		return kl_refuse(
			refusal, -EINVAL, NULL,
			"more than one voter differs; add, remove or replace one at a time");
	if (roster->change == KLEASE_CHANGE_PENDING)
		return kl_refuse(
			refusal, -EBUSY, NULL,
			"the last change of voters waits for a majority of the new ones to be up");
	kl_for_each_peer(peer, &roster->peers)
		if (kl_peer_behind(roster, peer, now))
			return kl_refuse(
				refusal, -EBUSY, peer,
				"the last change of voters waits for a peer to be reloaded");
	return kl_refuse(
		refusal, -EBUSY, NULL,
		"the last change of voters is not complete; leases granted under the former voters must be renewed or over first");
}

/* A voter, or one that a motion under way may make one. */
static bool kl_peer_needed(const struct kl_roster *roster, const struct kl_peer *peer)
{
	const struct kl_stance *draft = &roster->core.draft;

	return kl_list_find(&draft->membership.voters, peer->id) >= 0 ||
	       (draft->promised.round && draft->promised.node == peer->id);
}

/* Fill @peers with what is known of them, and with the voters that it lacks. */
static int kl_roster_carry_over(const struct kl_roster *roster, const struct kl_config *config,
				struct kl_peers *peers, u64 now, struct kl_refusal *refusal)
{
	const struct kl_peer *old;
	struct kl_peer *peer;
	int err;

	kl_for_each_peer(old, &roster->peers) {
		if (kl_peer_needed(roster, old)) {
			err = kl_peers_retain(peers, roster->host, &old->member, refusal);
			if (err)
				return err;
		}
		peer = kl_peers_by_id(peers, old->id);
		if (!peer)
			continue;
		err = kl_roster_check_peer(roster, config, old, now, refusal);
		if (err)
			return err;
		peer->link = old->link;
	}
	if (!kl_peers_by_name(peers, config->node))
		return kl_refuse(refusal, -EINVAL, roster->self,
				 "this node is not among the members; stop it instead");
	return 0;
}

static int kl_roster_replace(struct kl_roster *roster, const struct kl_config *config,
			     struct kl_peers *peers, u64 now, struct kl_refusal *refusal)
{
	const struct kl_member *was = &roster->self->member;
	struct kl_core *core = &roster->core;
	int err;

	err = kl_roster_check_settings(roster, config, refusal);
	if (err)
		return err;
	err = kl_roster_carry_over(roster, config, peers, now, refusal);
	if (err)
		return err;

	memcpy(roster->config.key_ids, config->key_ids, sizeof(config->key_ids));
	roster->config.keys = config->keys;
	roster->config.fast_path = config->fast_path;
	core->fast_path = config->fast_path;
	roster->peers = *peers;
	roster->self = kl_peers_by_name(peers, config->node);
	roster->moved |= !!memcmp(was->home, roster->self->member.home, sizeof(was->home));
	/* A node that has heard of no membership has only its file to go by. */
	if (!core->draft.membership.number)
		kl_change_recall(core, NULL, &peers->voters, core->memory);
	kl_voters_seat(roster);
	kl_store_request(roster);
	roster->change = kl_voters_change(roster, now);
	roster->host->event(roster, KLEASE_EVENT_RELOADED, NULL);
	return 0;
}

/*
 * After success, the host frees the former peers and calls kl_roster_greet_all().
 * After failure, nothing has changed.
 */
int kl_roster_reload(struct kl_roster *roster, const struct kl_config *config,
		     struct kl_peers *peers, u64 now, struct kl_refusal *refusal)
{
	int err = kl_roster_check_change(roster, peers, now, refusal);

	if (err)
		return err;
	return kl_roster_replace(roster, config, peers, now, refusal);
}

/* A reload that makes the voters of the file a membership, on the operator's word alone. */
int kl_roster_recover(struct kl_roster *roster, const struct kl_config *config,
		      struct kl_peers *peers, u64 now, struct kl_refusal *refusal)
{
	struct kl_core *core = &roster->core;
	const struct kl_membership next = {
		.voters = peers->voters,
		.number = (core->draft.membership.number / KL_RECOVERY_STEP + 1) * KL_RECOVERY_STEP,
	};
	int err;

	if (kl_list_find(&next.voters, roster->self->id) < 0)
		return kl_refuse(refusal, -EINVAL, NULL,
				 "this node is not among the voters of the file");
	if (kl_quarantined(core, now))
		return kl_refuse(
			refusal, -EBUSY, NULL,
			"this node is in quarantine, and may yet hear the other voters; try again after it");
	if (kl_voters_present(roster, now))
		return kl_refuse(refusal, -EBUSY, NULL,
				 "a majority of the voters is there; change them with a reload");
	err = kl_roster_replace(roster, config, peers, now, refusal);
	if (err)
		return err;

	core->memory = KL_RESTORED;
	kl_voters_learn(roster, now, &next);
	return 0;
}
