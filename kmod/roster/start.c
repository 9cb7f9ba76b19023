// SPDX-License-Identifier: GPL-2.0
/*
 * This file puts a configuration in force. The voters in the configuration are only a goal: the
 * node uses the voters of its membership until the cluster agrees on others.
 */
#include "roster.h"

#define KL_PEER_TIMEOUT (8 * KL_HEARTBEAT)

/* @peers must include this node, and kl_store_recall() must have completed @peers and @config. */
void kl_roster_start(struct kl_roster *roster, const struct kl_host *host,
		     const struct kl_config *config, const struct kl_peers *peers, u64 now)
{
	const struct kl_saved *saved = &config->store.saved;
	struct kl_core *core = &roster->core;
	struct kl_peer *peer;

	*roster = (struct kl_roster){
		.host = host,
		.config = *config,
		.peers = *peers,
		.self = kl_peers_by_name(peers, config->node),
		.store = config->store,
		.epoch = saved->epoch,
		.cluster_id = kl_name_id(host, config->cluster),
		.timeout = KL_PEER_TIMEOUT,
		.started_at = now,
		.core = {
			.counter = kl_max(config->counter, saved->high_water),
			.max_ttl_us = config->max_ttl_us,
			.drift_ppm = config->drift_ppm,
			.fast_path = config->fast_path,
		},
	};
	core->self = (struct kl_owner){ host->random() ?: 1, config->restart, roster->self->id };
	kl_core_start(core, now, config->least_quarantine);
	kl_change_recall(core, &saved->vote, &peers->voters, config->vote_state);
	kl_voters_assign_slots(roster);
	core->longest_grant = kl_max(core->longest_grant, saved->longest_grant);
	kl_for_each_voter(peer, roster)
		peer->link.longest_grant = saved->longest_grant;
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
		why = "a running node keeps its name; stop the node to rename it";
	else if (strcmp(config->cluster, old->cluster) || config->generation != old->generation ||
		 config->drift_ppm != old->drift_ppm)
		why = "the cluster name, generation and drift-ppm can change only with every node stopped";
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

/* Is @peer a voter, or could a proposal that is under way make it one? */
static bool kl_peer_needed(const struct kl_roster *roster, const struct kl_peer *peer)
{
	const struct kl_vote *draft = &roster->core.draft;

	return kl_list_find(&draft->membership.voters, peer->id) >= 0 ||
	       (draft->promised.round && draft->promised.node == peer->id);
}

/* Copy the state of each link into @peers, and add the voters that @peers lacks. */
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
		return kl_refuse(
			refusal, -EINVAL, roster->self,
			"this node is not among the members in the file; stop the node instead of reloading it");
	return 0;
}

/*
 * After success, the host frees the old peers and calls kl_roster_greet_all().
 * After failure, nothing has changed.
 */
int kl_roster_reload(struct kl_roster *roster, const struct kl_config *config,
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
	roster->moved |=
		!!memcmp(was->configured, roster->self->member.configured, sizeof(was->configured));
	/* A node that has not heard of any membership uses the voters of its config file. */
	if (!core->draft.membership.number)
		kl_change_recall(core, NULL, &peers->voters, core->vote_state);
	kl_voters_assign_slots(roster);
	kl_store_request(roster);
	roster->change = kl_voters_change(roster, now);
	roster->host->event(roster, KLEASE_EVENT_RELOADED, NULL);
	return 0;
}
