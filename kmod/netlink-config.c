// SPDX-License-Identifier: GPL-2.0
/* node-start: from attributes to a checked struct kl_config. */
#include <linux/ctype.h>
#include <linux/in.h>
#include <linux/sort.h>
#include <net/ipv6.h>

#include "netlink.h"

#define KL_QUARANTINE_MAX (3 * KLEASE_TTL_MAX)

static const struct nla_policy kl_member_policy[KLEASE_A_MEMBER_MAX + 1] = {
	[KLEASE_A_MEMBER_NAME] = { .type = NLA_NUL_STRING, .len = KLEASE_NODE_NAME_MAX },
	[KLEASE_A_MEMBER_ADDRESS] = { .type = NLA_BINARY, .len = sizeof(struct in6_addr) },
	[KLEASE_A_MEMBER_PORT] = NLA_POLICY_MIN(NLA_U16, 1),
};

const struct nla_policy kl_start_policy[KLEASE_A_QUARANTINE + 1] = {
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

static int kl_parse_member(struct kl_config *config, const struct nlattr *nest,
			   struct netlink_ext_ack *extack)
{
	struct nlattr *tb[KLEASE_A_MEMBER_MAX + 1];
	struct kl_member *member, *other;
	int err;

	if (config->voters == KLEASE_VOTERS_MAX) {
		NL_SET_ERR_MSG_ATTR(extack, nest, "more than 9 voters");
		return -E2BIG;
	}
	member = &config->members[config->voters++];

	err = nla_parse_nested(tb, KLEASE_A_MEMBER_MAX, nest, kl_member_policy, extack);
	if (err)
		return err;
	if (NL_REQ_ATTR_CHECK(extack, nest, tb, KLEASE_A_MEMBER_NAME) ||
	    NL_REQ_ATTR_CHECK(extack, nest, tb, KLEASE_A_MEMBER_ADDRESS) ||
	    NL_REQ_ATTR_CHECK(extack, nest, tb, KLEASE_A_MEMBER_PORT))
		return -EINVAL;

	err = kl_parse_name(member->name, tb[KLEASE_A_MEMBER_NAME], extack);
	if (err)
		return err;
	if (!kl_parse_address(&member->endpoint, tb[KLEASE_A_MEMBER_ADDRESS])) {
		NL_SET_ERR_MSG_ATTR(extack, tb[KLEASE_A_MEMBER_ADDRESS],
				    "not a unicast address, or an IPv6 link-local one");
		return -EINVAL;
	}
	member->endpoint.port = htons(nla_get_u16(tb[KLEASE_A_MEMBER_PORT]));

	if (member->endpoint.family != config->members[0].endpoint.family) {
		NL_SET_ERR_MSG_ATTR(extack, nest, "members must be all IPv4 or all IPv6");
		return -EINVAL;
	}
	for (other = config->members; other < member; other++) {
		if (!strcmp(other->name, member->name) ||
		    kl_endpoint_eq(&other->endpoint, &member->endpoint)) {
			NL_SET_ERR_MSG_ATTR(extack, nest, "two members share a name or an address");
			return -EINVAL;
		}
	}
	return 0;
}

static int kl_compare_members(const void *a, const void *b)
{
	return strcmp(((const struct kl_member *)a)->name, ((const struct kl_member *)b)->name);
}

static int kl_parse_members(struct kl_config *config, struct genl_info *info)
{
	const struct nlattr *attr;
	int rem, err;

	nlmsg_for_each_attr(attr, info->nlhdr, GENL_HDRLEN, rem) {
		if (nla_type(attr) != KLEASE_A_MEMBER)
			continue;
		err = kl_parse_member(config, attr, info->extack);
		if (err)
			return err;
	}
	sort(config->members, config->voters, sizeof(*config->members), kl_compare_members, NULL);

	attr = info->attrs[KLEASE_A_NODE];
	for (; config->self < config->voters; config->self++)
		if (!nla_strcmp(attr, config->members[config->self].name))
			return 0;
	NL_SET_ERR_MSG_ATTR(info->extack, attr, "this node is not among the members");
	return -EINVAL;
}

static int kl_parse_config(struct kl_config *config, struct genl_info *info)
{
	struct netlink_ext_ack *extack = info->extack;
	struct nlattr **tb = info->attrs;
	u64 max_ttl;

	if (GENL_REQ_ATTR_CHECK(info, KLEASE_A_CLUSTER) ||
	    GENL_REQ_ATTR_CHECK(info, KLEASE_A_NODE) ||
	    GENL_REQ_ATTR_CHECK(info, KLEASE_A_MEMBER) || GENL_REQ_ATTR_CHECK(info, KLEASE_A_KEY) ||
	    GENL_REQ_ATTR_CHECK(info, KLEASE_A_MAX_TTL) ||
	    GENL_REQ_ATTR_CHECK(info, KLEASE_A_DRIFT_PPM) ||
	    GENL_REQ_ATTR_CHECK(info, KLEASE_A_RESTART) ||
	    GENL_REQ_ATTR_CHECK(info, KLEASE_A_COUNTER))
		return -EINVAL;

	nla_memcpy(config->key, tb[KLEASE_A_KEY], sizeof(config->key));
	max_ttl = nla_get_u64(tb[KLEASE_A_MAX_TTL]);
	config->max_ttl_us = div_u64(max_ttl, KL_US);
	config->drift_ppm = nla_get_u32(tb[KLEASE_A_DRIFT_PPM]);
	config->restart = nla_get_u32(tb[KLEASE_A_RESTART]);
	config->counter = nla_get_u64(tb[KLEASE_A_COUNTER]);
	config->fast_path = !nla_get_flag(tb[KLEASE_A_NO_FAST_PATH]);
	if (tb[KLEASE_A_GENERATION])
		config->generation = nla_get_u32(tb[KLEASE_A_GENERATION]);
	if (tb[KLEASE_A_QUARANTINE])
		config->least_quarantine = nla_get_u64(tb[KLEASE_A_QUARANTINE]);

	if (!memchr_inv(config->key, 0, sizeof(config->key))) {
		NL_SET_ERR_MSG_ATTR(extack, tb[KLEASE_A_KEY], "the key is all zeroes");
		return -EINVAL;
	}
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
	if (config->least_quarantine > KL_QUARANTINE_MAX) {
		NL_SET_ERR_MSG_ATTR(extack, tb[KLEASE_A_QUARANTINE],
				    "quarantine must be at most 3 h");
		return -ERANGE;
	}
	return kl_parse_name(config->cluster, tb[KLEASE_A_CLUSTER], extack) ?:
		       kl_parse_members(config, info);
}

int kl_netlink_start(struct sk_buff *skb, struct genl_info *info)
{
	struct kl_config *config = kzalloc(sizeof(*config), GFP_KERNEL);
	struct nlattr *key = info->attrs[KLEASE_A_KEY];
	int err = config ? kl_parse_config(config, info) : -ENOMEM;

	if (!err)
		err = kl_node_start(genl_info_net(info), config, info->extack);
	kfree_sensitive(config);
	/* The request is freed unwiped, and an error echoes it. */
	if (key)
		memzero_explicit(nla_data(key), nla_len(key));
	return err;
}
