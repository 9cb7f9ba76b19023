// SPDX-License-Identifier: GPL-2.0
/* From a configuration to a table of peers, and putting that in force. */
#include "roster.h"

#define KL_PEER_TIMEOUT (8 * KL_HEARTBEAT)

static int kl_refuse(struct kl_refusal *refusal, int err, const struct kl_peer *peer,
		     const char *why)
{
	*refusal = (struct kl_refusal){ why, peer ? peer->member.name : NULL };
	return err;
}

static u32 kl_name_id(const struct kl_host *host, const char *name)
{
	return host->digest(name, strlen(name)) >> 32;
}

static int kl_compare_ids(const void *a, const void *b)
{
	u32 x = ((const struct kl_peer *)a)->id, y = ((const struct kl_peer *)b)->id;

	return (x > y) - (x < y);
}

/* Of the names in order, each with its NUL. There are KLEASE_VOTERS_MAX at most. */
static u64 kl_voters_digest(const struct kl_host *host, const struct kl_member *members,
			    unsigned int count)
{
	char names[KLEASE_VOTERS_MAX * (KLEASE_NODE_NAME_MAX + 1)];
	const char *last = "", *next;
	unsigned int i;
	size_t len = 0;

	for (;; last = next) {
		next = NULL;
		for (i = 0; i < count; i++)
			if (members[i].voter && strcmp(members[i].name, last) > 0 &&
			    (!next || strcmp(members[i].name, next) < 0))
				next = members[i].name;
		if (!next)
			return host->digest(names, len);
		memcpy(names + len, next, strlen(next) + 1);
		len += strlen(next) + 1;
	}
}

static void kl_peer_init(struct kl_peer *peer, const struct kl_host *host,
			 const struct kl_member *member)
{
	memset(peer, 0, sizeof(*peer));
	peer->member = *member;
	peer->id = kl_name_id(host, member->name);
	peer->slot = KL_NO_SLOT;
	memcpy(peer->link.at, member->home, sizeof(member->home));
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

	*peers = (struct kl_peers){
		.all = all,
		.listed = count,
		.count = count,
		.digest = kl_voters_digest(host, members, count),
	};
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

static int kl_peers_too_far(struct kl_refusal *refusal)
{
	return kl_refuse(refusal, -EINVAL, NULL,
			 "more than one voter differs; add, remove or replace one at a time");
}

static int kl_peers_add_former(struct kl_peers *peers, const struct kl_host *host,
			       const struct kl_member *member, struct kl_refusal *refusal)
{
	struct kl_peer *peer = kl_peers_by_id(peers, kl_name_id(host, member->name));

	if (!peer) {
		if (peers->count == peers->listed + KL_PEERS_SPARE)
			return kl_peers_too_far(refusal);
		peer = &peers->all[peers->count++];
		kl_peer_init(peer, host, member);
		peer->member.voter = false;
	}
	if (strcmp(peer->member.name, member->name))
		return kl_refuse(refusal, -EINVAL, peer, "two node names hash alike; rename one");
	peer->former = true;
	return 0;
}

static int kl_peers_check_step(const struct kl_peers *peers, struct kl_refusal *refusal)
{
	unsigned int added = 0, removed = 0;
	const struct kl_peer *peer;

	kl_for_each_peer(peer, peers) {
		added += peer->member.voter && !peer->former;
		removed += peer->former && !peer->member.voter;
	}
	return added > 1 || removed > 1 ? kl_peers_too_far(refusal) : 0;
}

/* For a node that starts in the midst of a change from @former, or may do. */
int kl_peers_set_former(struct kl_peers *peers, const struct kl_host *host,
			const struct kl_member *former, unsigned int count,
			struct kl_refusal *refusal)
{
	unsigned int i;
	int err;

	if (!count)
		return 0;
	if (count > KLEASE_VOTERS_MAX)
		return kl_peers_too_far(refusal);
	for (i = 0; i < count; i++) {
		err = kl_peers_add_former(peers, host, &former[i], refusal);
		if (err)
			return err;
	}
	peers->former_digest = kl_voters_digest(host, former, count);
	return kl_peers_check_step(peers, refusal);
}

/* Gives out the slots. Sets @former and returns the listed voters. */
static u16 kl_roster_seat(struct kl_roster *roster, const struct kl_peers *peers, u16 *former)
{
	struct kl_peer *peer;
	u16 listed = 0;

	roster->peers = *peers;
	roster->self = kl_peers_by_name(peers, roster->config.node);
	roster->slots = 0;
	*former = 0;
	kl_for_each_peer(peer, peers) {
		if (!peer->member.voter && !peer->former && peer != roster->self)
			continue;
		peer->slot = roster->slots;
		roster->slot[roster->slots++] = peer;
		listed |= peer->member.voter ? BIT(peer->slot) : 0;
		*former |= peer->former ? BIT(peer->slot) : 0;
	}
	roster->core.own_slot = BIT(roster->self->slot);
	return listed;
}

/* @peers has this node in it. */
void kl_roster_start(struct kl_roster *roster, const struct kl_host *host,
		     const struct kl_config *config, const struct kl_peers *peers, u64 now)
{
	struct kl_core *core = &roster->core;
	u16 listed, former;

	*roster = (struct kl_roster){
		.host = host,
		.config = *config,
		.cluster_id = kl_name_id(host, config->cluster),
		.timeout = KL_PEER_TIMEOUT,
		.core = {
			.counter = config->counter,
			.max_ttl_us = config->max_ttl_us,
			.drift_ppm = config->drift_ppm,
			.fast_path = config->fast_path,
			.view.voters = peers->digest,
		},
	};
	listed = kl_roster_seat(roster, peers, &former);
	core->self = (struct kl_owner){ host->random() ?: 1, config->restart, roster->self->id };
	core->voters = listed;
	kl_core_start(core, now, config->least_quarantine);
	if (!former || former == listed)
		return;

	/* It may have closed before it stopped, and others may have counted on that. */
	core->view.voters = peers->former_digest;
	core->voters = former;
	kl_change_begin(core, peers->digest, listed);
	core->view.stage = KLEASE_CHANGE_CLOSED;
	roster->stage = KLEASE_CHANGE_CLOSED;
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
	const struct kl_view *view = &roster->core.view;
	const struct kl_peer *peer;

	if (!view->stage || peers->digest == view->next)
		return 0;
	if (peers->digest == view->voters && view->stage != KLEASE_CHANGE_CLOSED)
		return 0;
	if (peers->digest == view->voters)
		return kl_refuse(
			refusal, -EBUSY, NULL,
			"the last change of voters is too far on to be undone; complete it first");
	if (view->stage == KLEASE_CHANGE_PENDING)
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

/* Fill @peers with what is known of its peers, and with the voters in force. */
static int kl_roster_carry_over(const struct kl_roster *roster, const struct kl_config *config,
				struct kl_peers *peers, u64 now, struct kl_refusal *refusal)
{
	const struct kl_peer *old;
	struct kl_peer *peer;
	int err = 0;

	kl_for_each_peer(old, &roster->peers) {
		if (kl_slot_bit(old) & roster->core.voters)
			err = kl_peers_add_former(peers, roster->host, &old->member, refusal);
		peer = kl_peers_by_id(peers, old->id);
		if (peer && !err)
			err = kl_roster_check_peer(roster, config, old, now, refusal);
		if (err)
			return err;
		if (peer)
			peer->link = old->link;
	}
	if (!kl_peers_by_name(peers, config->node))
		return kl_refuse(refusal, -EINVAL, roster->self,
				 "this node is not among the members; stop it instead");
	return kl_peers_check_step(peers, refusal);
}

/*
 * After success, the host frees the former table and calls kl_roster_greet_all().
 * After failure, nothing has changed.
 */
int kl_roster_reload(struct kl_roster *roster, const struct kl_config *config,
		     struct kl_peers *peers, u64 now, struct kl_refusal *refusal)
{
	const struct kl_member *was = &roster->self->member;
	struct kl_core *core = &roster->core;
	u16 listed;
	int err;

	err = kl_roster_check_settings(roster, config, refusal);
	if (!err)
		err = kl_roster_check_change(roster, peers, now, refusal);
	if (!err)
		err = kl_roster_carry_over(roster, config, peers, now, refusal);
	if (err)
		return err;

	memcpy(roster->config.key_ids, config->key_ids, sizeof(config->key_ids));
	roster->config.keys = config->keys;
	roster->config.fast_path = config->fast_path;
	core->fast_path = config->fast_path;
	/* The slots are numbered anew. */
	core->void_counter = core->counter;
	listed = kl_roster_seat(roster, peers, &core->voters);
	roster->moved |= !!memcmp(was->home, roster->self->member.home, sizeof(was->home));

	if (peers->digest == core->view.voters)
		kl_change_cancel(core);
	else if (core->view.stage)
		core->next_voters = listed;
	else
		kl_change_begin(core, peers->digest, listed);
	roster->stage = core->view.stage;
	roster->host->event(roster, KLEASE_EVENT_RELOADED, NULL);
	return 0;
}
