// SPDX-License-Identifier: GPL-2.0
/*
 * This file turns the attributes of node-start, node-reload and node-recover into checked settings.
 */
#include <linux/ctype.h>
#include <linux/in.h>
#include <net/ipv6.h>

#include "netlink.h"

#define KL_MEMBERS_MAX (KLEASE_VOTERS_MAX + KLEASE_NON_VOTERS_MAX)
/* The limit lets both the config file path and the state directory fit in one reply. */
#define KL_PATH_MAX 1023

static const struct nla_policy kl_member_policy[KLEASE_A_MEMBER_MAX + 1] = {
	[KLEASE_A_MEMBER_NAME] = { .type = NLA_NUL_STRING, .len = KLEASE_NODE_NAME_MAX },
	[KLEASE_A_MEMBER_ADDRESS] = { .type = NLA_BINARY, .len = sizeof(struct in6_addr) },
	[KLEASE_A_MEMBER_PORT] = NLA_POLICY_MIN(NLA_U16, 1),
	[KLEASE_A_MEMBER_SECOND_ADDRESS] = { .type = NLA_BINARY, .len = sizeof(struct in6_addr) },
	[KLEASE_A_MEMBER_SECOND_PORT] = NLA_POLICY_MIN(NLA_U16, 1),
	[KLEASE_A_MEMBER_NON_VOTER] = { .type = NLA_FLAG },
};

const struct nla_policy kl_start_policy[KLEASE_A_LOST + 1] = {
	[KLEASE_A_CLUSTER] = { .type = NLA_NUL_STRING, .len = KLEASE_NODE_NAME_MAX },
	[KLEASE_A_NODE] = { .type = NLA_NUL_STRING, .len = KLEASE_NODE_NAME_MAX },
	[KLEASE_A_MEMBER] = NLA_POLICY_NESTED(kl_member_policy),
	[KLEASE_A_KEY] = NLA_POLICY_EXACT_LEN(KLEASE_KEY_LEN),
	[KLEASE_A_GENERATION] = { .type = NLA_U32 },
	[KLEASE_A_MAX_TTL] = { .type = NLA_U64 },
	[KLEASE_A_DRIFT_PPM] = { .type = NLA_U32 },
	[KLEASE_A_NO_FAST_PATH] = { .type = NLA_FLAG },
	[KLEASE_A_RESTART] = { .type = NLA_U32 },
	[KLEASE_A_COUNTER] = { .type = NLA_U64 },
	[KLEASE_A_QUARANTINE] = { .type = NLA_U64 },
	[KLEASE_A_SECOND_KEY] = NLA_POLICY_EXACT_LEN(KLEASE_KEY_LEN),
	[KLEASE_A_FORMER] = NLA_POLICY_NESTED(kl_member_policy),
	[KLEASE_A_CONFIG_FILE] = { .type = NLA_NUL_STRING, .len = KL_PATH_MAX },
	[KLEASE_A_STATE_DIR] = { .type = NLA_NUL_STRING, .len = KL_PATH_MAX },
	[KLEASE_A_STORE_FD] = { .type = NLA_U32 },
	[KLEASE_A_LOST] = { .type = NLA_NUL_STRING },
};

static int kl_parse_name(char *name, const struct nlattr *attr, struct netlink_ext_ack *extack)
{
	const char *c = name;

	nla_strscpy(name, attr, KLEASE_NODE_NAME_MAX + 1);
	while ((isascii(*c) && isalnum(*c)) || *c == '.' || *c == '-' || *c == '_')
		c++;
	if (!*c && c != name)
		return 0;
	NL_SET_ERR_MSG_ATTR(extack, attr, "a name is made of letters, digits, '.', '-' and '_'");
	return -EINVAL;
}

static bool kl_parse_address(struct kl_endpoint *endpoint, const struct nlattr *attr)
{
	if (nla_len(attr) == sizeof(endpoint->v4)) {
		__be32 addr = nla_get_in_addr(attr);

		endpoint->family = AF_INET;
		endpoint->v4.s_addr = addr;
		return addr && !ipv4_is_multicast(addr) && !ipv4_is_lbcast(addr);
	}
	if (nla_len(attr) != sizeof(endpoint->v6))
		return false;

	endpoint->family = AF_INET6;
	endpoint->v6 = nla_get_in6_addr(attr);
	return (ipv6_addr_type(&endpoint->v6) & (IPV6_ADDR_UNICAST | IPV6_ADDR_LINKLOCAL)) ==
	       IPV6_ADDR_UNICAST;
}

static int kl_parse_endpoint(struct kl_endpoint *endpoint, const struct nlattr *nest,
			     struct nlattr **tb, int address, int port,
			     struct netlink_ext_ack *extack)
{
	if (NL_REQ_ATTR_CHECK(extack, nest, tb, address) ||
	    NL_REQ_ATTR_CHECK(extack, nest, tb, port))
		return -EINVAL;
	if (nla_len(tb[address]) && !kl_parse_address(endpoint, tb[address])) {
		NL_SET_ERR_MSG_ATTR(extack, tb[address],
				    "the address must be unicast, and not an IPv6 link-local one");
		return -EINVAL;
	}
	endpoint->port = htons(nla_get_u16(tb[port]));
	return 0;
}

static int kl_parse_member(struct kl_member *member, const struct nlattr *nest,
			   struct netlink_ext_ack *extack)
{
	struct nlattr *tb[KLEASE_A_MEMBER_MAX + 1];
	int err;

	err = nla_parse_nested(tb, KLEASE_A_MEMBER_MAX, nest, kl_member_policy, extack);
	if (err)
		return err;
	if (NL_REQ_ATTR_CHECK(extack, nest, tb, KLEASE_A_MEMBER_NAME))
		return -EINVAL;
	member->voter = !tb[KLEASE_A_MEMBER_NON_VOTER] || nla_type(nest) == KLEASE_A_FORMER;

	err = kl_parse_name(member->name, tb[KLEASE_A_MEMBER_NAME], extack);
	if (err)
		return err;
	err = kl_parse_endpoint(&member->configured[0], nest, tb, KLEASE_A_MEMBER_ADDRESS,
				KLEASE_A_MEMBER_PORT, extack);
	if (err)
		return err;
	if (!tb[KLEASE_A_MEMBER_SECOND_ADDRESS] && !tb[KLEASE_A_MEMBER_SECOND_PORT])
		return 0;
	return kl_parse_endpoint(&member->configured[1], nest, tb, KLEASE_A_MEMBER_SECOND_ADDRESS,
				 KLEASE_A_MEMBER_SECOND_PORT, extack);
}

static bool kl_families_differ(sa_family_t a, sa_family_t b)
{
	return a && b && a != b;
}

/* Check @member for conflicts between its own addresses, and with the members before it. */
static int kl_check_member(const struct kl_member *first, const struct kl_member *member,
			   const struct nlattr *nest, struct netlink_ext_ack *extack)
{
	const struct kl_endpoint *configured = member->configured;
	bool shared = configured[0].family && kl_endpoint_eq(&configured[0], &configured[1]);
	bool mixed = kl_families_differ(configured[0].family, configured[1].family);
	const struct kl_member *other;

	for (other = first; other < member; other++) {
		mixed |= kl_families_differ(kl_member_family(other), kl_member_family(member));
		shared |= !strcmp(other->name, member->name) ||
			  kl_member_has(other, &configured[0]) ||
			  kl_member_has(other, &configured[1]);
	}
	if (mixed) {
		NL_SET_ERR_MSG_ATTR(extack, nest, "members must be all IPv4 or all IPv6");
		return -EINVAL;
	}
	if (!shared)
		return 0;
	NL_SET_ERR_MSG_ATTR(extack, nest, "two members share a name or an address");
	return -EINVAL;
}

/* Parse all attributes of @type. The caller frees *@members, even after a failure. */
static int kl_parse_members(struct genl_info *info, int type, struct kl_member **members,
			    unsigned int *count)
{
	unsigned int room = 0, voters = 0;
	const struct nlattr *attr;
	int rem, err;

	nlmsg_for_each_attr(attr, info->nlhdr, GENL_HDRLEN, rem)
		room += nla_type(attr) == type;
	*members = kvcalloc(min_t(unsigned int, room, KL_MEMBERS_MAX + 1), sizeof(**members),
			    GFP_KERNEL);
	if (!*members)
		return -ENOMEM;

	nlmsg_for_each_attr(attr, info->nlhdr, GENL_HDRLEN, rem) {
		struct kl_member *member = *members + *count;

		if (nla_type(attr) != type)
			continue;
		err = kl_parse_member(member, attr, info->extack);
		if (err)
			return err;
		voters += member->voter;
		if (voters > KLEASE_VOTERS_MAX || ++*count - voters > KLEASE_NON_VOTERS_MAX) {
			NL_SET_ERR_MSG_ATTR(info->extack, attr,
					    "more than 9 voters or 1024 non-voters");
			return -E2BIG;
		}
		err = kl_check_member(*members, member, attr, info->extack);
		if (err)
			return err;
		cond_resched();
	}
	return 0;
}

static int kl_parse_key(struct kl_settings *settings, const struct nlattr *attr,
			struct netlink_ext_ack *extack)
{
	if (!attr)
		return 0;
	settings->keys[settings->config.keys++] = nla_data(attr);
	if (memchr_inv(nla_data(attr), 0, KLEASE_KEY_LEN))
		return 0;
	NL_SET_ERR_MSG_ATTR(extack, attr, "the key is all zeroes");
	return -EINVAL;
}

static const char *kl_parse_string(const struct nlattr *attr)
{
	return attr ? nla_data(attr) : "";
}

/* Parse the settings that a start and a reload have in common. */
static int kl_parse_settings(struct kl_settings *settings, struct genl_info *info)
{
	struct netlink_ext_ack *extack = info->extack;
	struct kl_config *config = &settings->config;
	struct nlattr **tb = info->attrs;
	u64 max_ttl;
	int err;

	if (GENL_REQ_ATTR_CHECK(info, KLEASE_A_CLUSTER) ||
	    GENL_REQ_ATTR_CHECK(info, KLEASE_A_NODE) ||
	    GENL_REQ_ATTR_CHECK(info, KLEASE_A_MEMBER) || GENL_REQ_ATTR_CHECK(info, KLEASE_A_KEY) ||
	    GENL_REQ_ATTR_CHECK(info, KLEASE_A_MAX_TTL) ||
	    GENL_REQ_ATTR_CHECK(info, KLEASE_A_DRIFT_PPM))
		return -EINVAL;

	max_ttl = nla_get_u64(tb[KLEASE_A_MAX_TTL]);
	config->max_ttl_us = div_u64(max_ttl, KL_US);
	config->drift_ppm = nla_get_u32(tb[KLEASE_A_DRIFT_PPM]);
	config->fast_path = !nla_get_flag(tb[KLEASE_A_NO_FAST_PATH]);
	if (tb[KLEASE_A_GENERATION])
		config->generation = nla_get_u32(tb[KLEASE_A_GENERATION]);
	if (tb[KLEASE_A_COUNTER])
		config->counter = nla_get_u64(tb[KLEASE_A_COUNTER]);
	settings->lost = kl_parse_string(tb[KLEASE_A_LOST]);
	settings->config_file = kl_parse_string(tb[KLEASE_A_CONFIG_FILE]);
	settings->state_dir = kl_parse_string(tb[KLEASE_A_STATE_DIR]);

	if (max_ttl < KLEASE_TTL_MIN || max_ttl > KLEASE_TTL_MAX) {
		NL_SET_ERR_MSG_ATTR(extack, tb[KLEASE_A_MAX_TTL], "max-ttl must be 10 ms to 1 h");
		return -ERANGE;
	}
	if (config->drift_ppm < KLEASE_DRIFT_PPM_MIN || config->drift_ppm > KLEASE_DRIFT_PPM_MAX) {
		NL_SET_ERR_MSG_ATTR(extack, tb[KLEASE_A_DRIFT_PPM],
				    "drift-ppm must be 100 to 500000");
		return -ERANGE;
	}
	if (config->counter > KL_SEED_MAX) {
		NL_SET_ERR_MSG_ATTR(extack, tb[KLEASE_A_COUNTER],
				    "the counter is too high; is the wall clock right?");
		return -ERANGE;
	}
	err = kl_parse_key(settings, tb[KLEASE_A_KEY], extack);
	if (err)
		return err;
	err = kl_parse_key(settings, tb[KLEASE_A_SECOND_KEY], extack);
	if (err)
		return err;
	err = kl_parse_name(config->cluster, tb[KLEASE_A_CLUSTER], extack);
	if (err)
		return err;
	err = kl_parse_name(config->node, tb[KLEASE_A_NODE], extack);
	if (err)
		return err;
	return kl_parse_members(info, KLEASE_A_MEMBER, &settings->members, &settings->nr_members);
}

static int kl_parse_start(struct kl_settings *settings, struct genl_info *info)
{
	struct kl_config *config = &settings->config;
	struct nlattr **tb = info->attrs;

	if (GENL_REQ_ATTR_CHECK(info, KLEASE_A_RESTART) ||
	    GENL_REQ_ATTR_CHECK(info, KLEASE_A_COUNTER))
		return -EINVAL;
	config->restart = nla_get_u32(tb[KLEASE_A_RESTART]);
	if (tb[KLEASE_A_QUARANTINE])
		config->least_quarantine = nla_get_u64(tb[KLEASE_A_QUARANTINE]);

	settings->store_fd = KL_NO_FILE;
	if (tb[KLEASE_A_STORE_FD])
		settings->store_fd = min_t(u32, nla_get_u32(tb[KLEASE_A_STORE_FD]), INT_MAX);

	if (config->least_quarantine > KL_QUARANTINE_MAX) {
		NL_SET_ERR_MSG_ATTR(info->extack, tb[KLEASE_A_QUARANTINE],
				    "quarantine must be at most 3 h");
		return -ERANGE;
	}
	return kl_parse_members(info, KLEASE_A_FORMER, &settings->old_voters,
				&settings->nr_old_voters);
}

static void kl_settings_free(struct kl_settings *settings, struct genl_info *info)
{
	const struct nlattr *attr;
	int rem;

	kvfree(settings->members);
	kvfree(settings->old_voters);
	/* Wipe the keys: netlink frees the request without wiping it, and echoes it in an error. */
	nlmsg_for_each_attr(attr, info->nlhdr, GENL_HDRLEN, rem)
		if (nla_type(attr) == KLEASE_A_KEY || nla_type(attr) == KLEASE_A_SECOND_KEY)
			memzero_explicit(nla_data(attr), nla_len(attr));
}

int kl_netlink_start(struct sk_buff *skb, struct genl_info *info)
{
	struct kl_settings settings = {};
	int err;

	err = kl_parse_settings(&settings, info);
	if (err)
		goto out;
	err = kl_parse_start(&settings, info);
	if (err)
		goto out;
	err = kl_node_start(genl_info_net(info), &settings, info->extack);
out:
	kl_settings_free(&settings, info);
	return err;
}

int kl_netlink_reload(struct sk_buff *skb, struct genl_info *info)
{
	struct kl_settings settings = { .recover = info->genlhdr->cmd == KLEASE_CMD_NODE_RECOVER };
	int err = kl_parse_settings(&settings, info);

	if (!err)
		err = kl_node_reload(genl_info_net(info), &settings, info->extack);
	kl_settings_free(&settings, info);
	return err;
}
