// SPDX-License-Identifier: GPL-2.0
/* The generic netlink family and its queries; uapi/klease.yaml is the contract. */
#include <net/sock.h>

#include "device.h"
#include "hold/watchdog.h"
#include "netlink.h"

#define KL_DUMP_PAUSE_MS 100

static const u16 kl_stat_attr[KL_STATS] = {
	[KL_TX_DATAGRAMS] = KLEASE_A_TX_DATAGRAMS, [KL_TX_RECORDS] = KLEASE_A_TX_RECORDS,
	[KL_TX_ERRORS] = KLEASE_A_TX_ERRORS,	   [KL_RX_DATAGRAMS] = KLEASE_A_RX_DATAGRAMS,
	[KL_RX_RECORDS] = KLEASE_A_RX_RECORDS,	   [KL_DROP_MALFORMED] = KLEASE_A_DROP_MALFORMED,
	[KL_DROP_AUTH] = KLEASE_A_DROP_AUTH,	   [KL_DROP_REPLAY] = KLEASE_A_DROP_REPLAY,
	[KL_DROP_FOREIGN] = KLEASE_A_DROP_FOREIGN, [KL_DROP_CLASH] = KLEASE_A_DROP_CLASH,
};

/*
 * A query adds the attributes of one reply. It runs under the node's lock, and only while the node
 * is running, except for the query for gates. It returns 0, -EMSGSIZE, -ENOENT if there is nothing
 * (more) to report, or -EAGAIN if it has moved the cursor past an entry that is not worth
 * reporting.
 */
typedef int (*kl_query_t)(struct sk_buff *skb, struct kl_node *node, u64 now, void *cursor);

static int kl_netlink_down(struct netlink_ext_ack *extack)
{
	NL_SET_ERR_MSG(extack, "the node is not running");
	return -ENETDOWN;
}

static int kl_put_endpoint(struct sk_buff *skb, int address, int port,
			   const struct kl_endpoint *endpoint)
{
	return endpoint->family &&
	       (nla_put(skb, address, kl_endpoint_len(endpoint), &endpoint->v6) ||
		nla_put_u16(skb, port, ntohs(endpoint->port)));
}

static int kl_put_member(struct sk_buff *skb, const struct kl_roster *roster,
			 const struct kl_peer *peer, const struct kl_endpoint *at)
{
	return kl_put_endpoint(skb, KLEASE_A_ADDRESS, KLEASE_A_PORT, &at[0]) ||
	       kl_put_endpoint(skb, KLEASE_A_SECOND_ADDRESS, KLEASE_A_SECOND_PORT, &at[1]) ||
	       nla_put_u32(skb, KLEASE_A_ROLE, kl_peer_role(roster, peer));
}

static int kl_put_path(struct sk_buff *skb, int attr, const char *path)
{
	return *path && nla_put_string(skb, attr, path);
}

static const char *kl_name_of(const struct kl_roster *roster, u32 id)
{
	const struct kl_peer *peer = kl_peers_by_id(&roster->peers, id);

	return peer ? peer->member.name : "?";
}

/* Add the names of @ids as one string, separated by spaces. */
static int kl_put_names(struct sk_buff *skb, int type, const struct kl_roster *roster,
			const u32 *ids, unsigned int count)
{
	struct nlattr *attr;
	unsigned int i;
	size_t len = 0;
	char *pos;

	if (!count)
		return nla_put_string(skb, type, "");
	for (i = 0; i < count; i++)
		len += strlen(kl_name_of(roster, ids[i])) + 1;
	attr = nla_reserve(skb, type, len);
	if (!attr)
		return -EMSGSIZE;
	for (pos = nla_data(attr), i = 0; i < count; i++) {
		len = strlen(kl_name_of(roster, ids[i]));
		memcpy(pos, kl_name_of(roster, ids[i]), len);
		pos += len;
		*pos++ = i + 1 < count ? ' ' : '\0';
	}
	return 0;
}

static int kl_put_voters(struct sk_buff *skb, const struct kl_roster *roster, u64 now)
{
	const struct kl_list *voters = &kl_membership(roster)->voters;
	u32 awaited[KL_NEEDED_MAX];

	return kl_put_names(skb, KLEASE_A_AGREED, roster, voters->ids, voters->count) ||
	       kl_put_names(skb, KLEASE_A_AWAITED, roster, awaited,
			    kl_voters_awaited(roster, now, awaited));
}

static int kl_query_node(struct sk_buff *skb, struct kl_node *node, u64 now, void *unused)
{
	const struct kl_transport *transport = kl_node_transport(node);
	struct kl_roster *roster = &node->roster;
	const struct kl_config *config = &roster->config;
	bool clash = kl_recent(roster, roster->clash_at, now);
	int i;

	kl_roster_review(roster, now);
	if (nla_put_string(skb, KLEASE_A_CLUSTER, config->cluster) || kl_put_quorum(skb, node) ||
	    kl_put_member(skb, roster, roster->self, transport->local) ||
	    nla_put_u32(skb, KLEASE_A_GENERATION, config->generation) ||
	    kl_put_u64(skb, KLEASE_A_MAX_TTL, config->max_ttl_us * KL_US) ||
	    nla_put_u32(skb, KLEASE_A_DRIFT_PPM, config->drift_ppm) ||
	    (!config->fast_path && nla_put_flag(skb, KLEASE_A_NO_FAST_PATH)) ||
	    nla_put_u32(skb, KLEASE_A_RESTART, config->restart) ||
	    nla_put_u32(skb, KLEASE_A_KEYS, config->keys) ||
	    kl_put_path(skb, KLEASE_A_CONFIG_FILE, transport->config_file) ||
	    kl_put_path(skb, KLEASE_A_STATE_DIR, transport->state_dir) ||
	    kl_put_u64(skb, KLEASE_A_COUNTER, roster->core.counter) ||
	    kl_put_u64(skb, KLEASE_A_QUARANTINE, kl_remaining(roster->core.quarantine_end, now)) ||
	    nla_put_u32(skb, KLEASE_A_VOTERS, hweight16(roster->core.voters)) ||
	    nla_put_u32(skb, KLEASE_A_FAULT, clash ? KLEASE_FAULT_CLASH : KLEASE_FAULT_NONE) ||
	    nla_put_u32(skb, KLEASE_A_MEMBERSHIP, kl_membership(roster)->number) ||
	    kl_put_voters(skb, roster, now) ||
	    nla_put_u32(skb, KLEASE_A_AWAITS, kl_voters_awaits(roster)) ||
	    nla_put_u32(skb, KLEASE_A_STORE_ERROR, -node->store.error) ||
	    kl_put_u64(skb, KLEASE_A_WATCHDOG_TTL, kl_watchdog_least_ttl()) ||
	    kl_put_u64(skb, KLEASE_A_EPOCH, roster->epoch) ||
	    kl_put_u64(skb, KLEASE_A_SETTLED_EPOCH, kl_epoch_settled(roster)) ||
	    nla_put_u32(skb, KLEASE_A_LEASES, node->nr_leases))
		return -EMSGSIZE;
	for (i = 0; i < KL_STATS; i++)
		if (kl_put_u64(skb, kl_stat_attr[i], atomic64_read(&node->stats[i])))
			return -EMSGSIZE;
	return 0;
}

static int kl_put_paths_up(struct sk_buff *skb, const struct kl_roster *roster,
			   const struct kl_link *link, u64 now)
{
	return link->at[1].family && roster->self->member.configured[1].family &&
	       nla_put_u32(skb, KLEASE_A_PATHS_UP,
			   kl_recent(roster, link->path_at[0], now) +
				   2 * kl_recent(roster, link->path_at[1], now));
}

/* Is @peer a voter in the membership or in the config file? */
static bool kl_peer_may_vote(const struct kl_roster *roster, const struct kl_peer *peer)
{
	return peer->member.voter || kl_peer_is_voter(roster, peer);
}

/* Returns the peer whose name sorts next after @name. A non-voter skips the other non-voters. */
static const struct kl_peer *kl_peer_after(const struct kl_roster *roster, const char *name)
{
	bool all = kl_peer_may_vote(roster, roster->self);
	const struct kl_peer *peer, *next = NULL;

	kl_for_each_peer(peer, &roster->peers)
		if (peer != roster->self &&
		    (kl_peer_may_vote(roster, peer) || (all && peer->listed)) &&
		    strcmp(peer->member.name, name) > 0 &&
		    (!next || strcmp(peer->member.name, next->member.name) < 0))
			next = peer;
	return next;
}

static int kl_query_peer(struct sk_buff *skb, struct kl_node *node, u64 now, void *name)
{
	const struct kl_roster *roster = &node->roster;
	const struct kl_peer *peer = kl_peer_after(roster, name);
	const struct kl_link *link;

	if (!peer)
		return -ENOENT;
	link = &peer->link;
	if (nla_put_string(skb, KLEASE_A_NODE, peer->member.name) ||
	    kl_put_member(skb, roster, peer,
			  kl_peer_heard(roster, peer, now) ? link->at : peer->member.configured) ||
	    kl_put_paths_up(skb, roster, link, now) ||
	    (link->up && nla_put_flag(skb, KLEASE_A_UP)) ||
	    (kl_peer_voting(peer) && kl_peer_may_vote(roster, peer) &&
	     nla_put_flag(skb, KLEASE_A_VOTING)) ||
	    (kl_peer_blocks_change(roster, peer, now) && nla_put_flag(skb, KLEASE_A_BEHIND)) ||
	    (link->up &&
	     nla_put_u32(skb, KLEASE_A_KEYS, 1 + (link->key_ids[0] != link->key_ids[1]))) ||
	    (link->up && link->rtt && kl_put_u64(skb, KLEASE_A_RTT, link->rtt)) ||
	    (link->heard_at && kl_put_u64(skb, KLEASE_A_SILENCE, now - link->heard_at)) ||
	    nla_put_u32(skb, KLEASE_A_FAULT, kl_peer_fault(roster, peer, now)))
		return -EMSGSIZE;
	strscpy(name, peer->member.name, KLEASE_NAME_MAX + 1);
	return 0;
}

static int kl_put_tenure(struct sk_buff *skb, const struct klease_hold *hold, u64 now)
{
	const struct kl_proposer *p = &hold->lease->state.proposer;

	return kl_put_u64(skb, KLEASE_A_TOKEN, p->token) ||
	       kl_put_u64(skb, KLEASE_A_TTL, p->held_ttl_us * KL_US) ||
	       kl_put_u64(skb, KLEASE_A_REMAINING, kl_remaining(p->deadline, now)) ||
	       kl_put_u64(skb, KLEASE_A_DEADLINE, p->deadline + kl_time_offset()) ||
	       nla_put_u32(skb, KLEASE_A_UID, from_kuid_munged(current_user_ns(), hold->uid)) ||
	       (hold->policy && nla_put_u32(skb, KLEASE_A_POLICY, hold->policy)) ||
	       (hold->detached && nla_put_flag(skb, KLEASE_A_DETACHED)) ||
	       (hold->value_len && nla_put(skb, KLEASE_A_VALUE, hold->value_len, hold->value));
}

static int kl_put_lease(struct sk_buff *skb, struct kl_lease *lease, u64 now)
{
	const struct klease_hold *hold;
	u32 waiters;

	/*
	 * Sync only when a tick is due. Otherwise repeated queries would keep an idle entry for
	 * ever.
	 */
	if (now >= kl_lease_state_next(&lease->state))
		kl_lease_sync(lease, now);

	hold = kl_lease_head(lease);
	waiters = lease->nr_holds - (hold && hold->state != KLEASE_STATE_WAITING);
	if (!hold && !lease->state.learner.until)
		return -ENOENT;
	if (nla_put_string(skb, KLEASE_A_NAME, lease->name) ||
	    nla_put_u32(skb, KLEASE_A_STATE, hold ? hold->state : KLEASE_STATE_IDLE) ||
	    nla_put_u32(skb, KLEASE_A_WAITERS, waiters) || kl_put_hint(skb, lease) ||
	    (lease->state.proposer.token && kl_put_tenure(skb, hold, now)))
		return -EMSGSIZE;
	return 0;
}

static int kl_query_lease(struct sk_buff *skb, struct kl_node *node, u64 now, void *name)
{
	struct kl_lease *lease = kl_lease_find(node, name, strlen(name));

	return lease ? kl_put_lease(skb, lease, now) : -ENOENT;
}

static int kl_query_next_lease(struct sk_buff *skb, struct kl_node *node, u64 now, void *name)
{
	struct kl_lease *lease = kl_lease_after(node, name, strlen(name));
	int err;

	if (!lease)
		return -ENOENT;
	err = kl_put_lease(skb, lease, now);
	if (err == -EMSGSIZE)
		return err;
	strscpy(name, lease->name, KLEASE_NAME_MAX + 1);
	return err ? -EAGAIN : 0;
}

static int kl_query_gate(struct sk_buff *skb, struct kl_node *node, u64 now, void *cursor)
{
	unsigned long *last = cursor;
	struct klease_gate *gate;

	list_for_each_entry(gate, &node->gates, list) {
		if (gate->id <= *last)
			continue;
		kl_gate_review(gate);
		if (kl_put_gate(skb, gate))
			return -EMSGSIZE;
		*last = gate->id;
		return 0;
	}
	return -ENOENT;
}

/* The lock is held for one reply only, so that a long dump delays no renewal. */
static int kl_netlink_query(struct sk_buff *skb, void *header, struct net *net, kl_query_t query,
			    void *cursor, struct netlink_ext_ack *extack)
{
	struct kl_node *node = kl_node_find(net);
	u64 now;
	int err;

	if (!header)
		return -EMSGSIZE;
	if (!node) {
		genlmsg_cancel(skb, header);
		return kl_netlink_down(extack);
	}

	now = kl_node_lock(node);
	if (!node->running && query != kl_query_gate)
		err = kl_netlink_down(extack);
	else if (kl_put_u64(skb, KLEASE_A_SEQ, node->event_seq))
		err = -EMSGSIZE;
	else
		err = query(skb, node, now, cursor);
	kl_node_unlock(node);

	if (err)
		genlmsg_cancel(skb, header);
	else
		genlmsg_end(skb, header);
	return err;
}

static int kl_netlink_reply(struct genl_info *info, kl_query_t query, void *cursor)
{
	struct sk_buff *skb = genlmsg_new(GENLMSG_DEFAULT_SIZE, GFP_KERNEL);
	int err;

	if (!skb)
		return -ENOMEM;
	err = kl_netlink_query(skb, genlmsg_put_reply(skb, info, &kl_family, 0, info->genlhdr->cmd),
			       genl_info_net(info), query, cursor, info->extack);
	if (!err)
		return genlmsg_reply(skb, info);
	nlmsg_free(skb);
	return err;
}

static int kl_netlink_dump(struct sk_buff *skb, struct netlink_callback *cb, u8 cmd,
			   kl_query_t query, void *cursor)
{
	int err;

	do {
		void *header = genlmsg_put(skb, NETLINK_CB(cb->skb).portid, cb->nlh->nlmsg_seq,
					   &kl_family, NLM_F_MULTI, cmd);

		err = kl_netlink_query(skb, header, sock_net(skb->sk), query, cursor, cb->extack);
		cond_resched();
	} while (!err || err == -EAGAIN);

	if (err == -EMSGSIZE && skb->len)
		return skb->len;
	return err == -ENOENT ? 0 : err;
}

static int kl_netlink_stop(struct sk_buff *skb, struct genl_info *info)
{
	return kl_node_stop(genl_info_net(info)) ? kl_netlink_down(info->extack) : 0;
}

static int kl_netlink_raise_epoch(struct sk_buff *skb, struct genl_info *info)
{
	struct kl_node *node = kl_node_find(genl_info_net(info));
	bool running;
	u64 epoch;

	if (GENL_REQ_ATTR_CHECK(info, KLEASE_A_EPOCH))
		return -EINVAL;
	epoch = nla_get_u64(info->attrs[KLEASE_A_EPOCH]);
	if (epoch > KL_COUNTER_MAX)
		return -ERANGE;
	if (!node)
		return kl_netlink_down(info->extack);

	kl_node_lock(node);
	running = node->running;
	if (running)
		kl_epoch_raise(&node->roster, epoch);
	kl_node_unlock(node);
	return running ? 0 : kl_netlink_down(info->extack);
}

static int kl_netlink_get_node(struct sk_buff *skb, struct genl_info *info)
{
	return kl_netlink_reply(info, kl_query_node, NULL);
}

static int kl_netlink_dump_peers(struct sk_buff *skb, struct netlink_callback *cb)
{
	return kl_netlink_dump(skb, cb, KLEASE_CMD_PEER_GET, kl_query_peer, (void *)cb->args[0]);
}

static int kl_netlink_dump_gates(struct sk_buff *skb, struct netlink_callback *cb)
{
	if (!kl_node_find(sock_net(skb->sk)))
		return 0;
	return kl_netlink_dump(skb, cb, KLEASE_CMD_GATE_GET, kl_query_gate, &cb->args[0]);
}

static int kl_netlink_get_lease(struct sk_buff *skb, struct genl_info *info)
{
	if (GENL_REQ_ATTR_CHECK(info, KLEASE_A_NAME))
		return -EINVAL;
	return kl_netlink_reply(info, kl_query_lease, nla_data(info->attrs[KLEASE_A_NAME]));
}

/* The cursor is the last name sent, so the dump is not disturbed by names that come and go. */
static int kl_netlink_names_start(struct netlink_callback *cb)
{
	/* Attributes are refused rather than ignored, so that filters can be added later. */
	if (nlmsg_attrlen(cb->nlh, GENL_HDRLEN) > 0) {
		NL_SET_ERR_MSG(cb->extack, "a dump takes no attributes");
		return -EINVAL;
	}
	cb->args[0] = (long)kzalloc(KLEASE_NAME_MAX + 1, GFP_KERNEL);
	return cb->args[0] ? 0 : -ENOMEM;
}

static int kl_netlink_dump_leases(struct sk_buff *skb, struct netlink_callback *cb)
{
	const struct kl_node *node = kl_node_find(sock_net(skb->sk));

	if (node)
		kl_node_give_way(node, KL_DUMP_PAUSE_MS);
	return kl_netlink_dump(skb, cb, KLEASE_CMD_LEASE_GET, kl_query_next_lease,
			       (void *)cb->args[0]);
}

static int kl_netlink_names_done(struct netlink_callback *cb)
{
	kfree((void *)cb->args[0]);
	return 0;
}

static const struct nla_policy kl_lease_policy[KLEASE_A_NAME + 1] = {
	[KLEASE_A_NAME] = { .type = NLA_NUL_STRING, .len = KLEASE_NAME_MAX },
};

static const struct nla_policy kl_epoch_policy[KLEASE_A_EPOCH + 1] = {
	[KLEASE_A_EPOCH] = { .type = NLA_U64 },
};

static const struct genl_ops kl_netlink_ops[] = {
	{
		.cmd = KLEASE_CMD_NODE_START,
		.doit = kl_netlink_start,
		.policy = kl_start_policy,
		.maxattr = ARRAY_SIZE(kl_start_policy) - 1,
		.flags = GENL_ADMIN_PERM,
	},
	{
		.cmd = KLEASE_CMD_NODE_STOP,
		.doit = kl_netlink_stop,
		.flags = GENL_ADMIN_PERM,
	},
	{
		.cmd = KLEASE_CMD_NODE_GET,
		.doit = kl_netlink_get_node,
	},
	{
		.cmd = KLEASE_CMD_PEER_GET,
		.start = kl_netlink_names_start,
		.dumpit = kl_netlink_dump_peers,
		.done = kl_netlink_names_done,
	},
	{
		.cmd = KLEASE_CMD_LEASE_GET,
		.doit = kl_netlink_get_lease,
		.start = kl_netlink_names_start,
		.dumpit = kl_netlink_dump_leases,
		.done = kl_netlink_names_done,
		.policy = kl_lease_policy,
		.maxattr = ARRAY_SIZE(kl_lease_policy) - 1,
	},
	{
		.cmd = KLEASE_CMD_GATE_GET,
		.dumpit = kl_netlink_dump_gates,
	},
	{
		.cmd = KLEASE_CMD_NODE_RELOAD,
		.doit = kl_netlink_reload,
		.policy = kl_start_policy,
		.maxattr = ARRAY_SIZE(kl_start_policy) - 1,
		.flags = GENL_ADMIN_PERM,
	},
	{
		.cmd = KLEASE_CMD_NODE_RECOVER,
		.doit = kl_netlink_reload,
		.policy = kl_start_policy,
		.maxattr = ARRAY_SIZE(kl_start_policy) - 1,
		.flags = GENL_ADMIN_PERM,
	},
	{
		.cmd = KLEASE_CMD_EPOCH_RAISE,
		.doit = kl_netlink_raise_epoch,
		.policy = kl_epoch_policy,
		.maxattr = ARRAY_SIZE(kl_epoch_policy) - 1,
		.flags = GENL_ADMIN_PERM,
	},
};

static const struct genl_multicast_group kl_groups[] = {
	{ .name = KLEASE_MCGRP_EVENTS },
};

struct genl_family kl_family __ro_after_init = {
	.name = KLEASE_FAMILY_NAME,
	.version = KLEASE_FAMILY_VERSION,
	.module = THIS_MODULE,
	.netnsok = true,
	.parallel_ops = true,
	.ops = kl_netlink_ops,
	.n_ops = ARRAY_SIZE(kl_netlink_ops),
	.mcgrps = kl_groups,
	.n_mcgrps = ARRAY_SIZE(kl_groups),
};
