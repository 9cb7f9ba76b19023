// SPDX-License-Identifier: GPL-2.0
/* klease-nf and its netlink family; uapi/klease_nf.yaml is the contract. */
#include <linux/in.h>
#include <linux/klease_nf_netlink.h>
#include <linux/module.h>
#include <net/genetlink.h>
#include <net/ipv6.h>

#include "compat.h"
#include "packet.h"

static const struct nla_policy kl_nf_add_policy[KLEASE_NF_A_MAX + 1] = {
	[KLEASE_NF_A_LEASE] = { .type = NLA_NUL_STRING, .len = KLEASE_NAME_MAX },
	[KLEASE_NF_A_GUARD] = { .type = NLA_U64 },
	[KLEASE_NF_A_ADDRESS] = { .type = NLA_BINARY, .len = sizeof(struct in6_addr) },
	[KLEASE_NF_A_PREFIX] = { .type = NLA_U8 },
	[KLEASE_NF_A_IFINDEX] = { .type = NLA_U32 },
	[KLEASE_NF_A_MARK] = { .type = NLA_U32 },
	[KLEASE_NF_A_MASK] = { .type = NLA_U32 },
};

static const struct nla_policy kl_nf_del_policy[KLEASE_NF_A_MAX + 1] = {
	[KLEASE_NF_A_ADDRESS] = { .type = NLA_BINARY, .len = sizeof(struct in6_addr) },
	[KLEASE_NF_A_IFINDEX] = { .type = NLA_U32 },
	[KLEASE_NF_A_MARK] = { .type = NLA_U32 },
	[KLEASE_NF_A_MASK] = { .type = NLA_U32 },
};

static bool kl_nf_can_float(const struct kl_match *match)
{
	__be32 v4 = match->address.s6_addr32[0];

	if (match->address_len == sizeof(v4))
		return v4 && !ipv4_is_multicast(v4) && !ipv4_is_lbcast(v4) && !ipv4_is_loopback(v4);
	return match->address_len == sizeof(match->address) &&
	       (ipv6_addr_type(&match->address) & (IPV6_ADDR_UNICAST | IPV6_ADDR_LOOPBACK)) ==
		       IPV6_ADDR_UNICAST;
}

static int kl_nf_parse_link(struct genl_info *info, struct kl_match *match)
{
	if (match->address_len != sizeof(match->address) ||
	    !(ipv6_addr_type(&match->address) & IPV6_ADDR_LINKLOCAL))
		return 0;
	if (GENL_REQ_ATTR_CHECK(info, KLEASE_NF_A_IFINDEX))
		return -EINVAL;
	match->link = nla_get_u32(info->attrs[KLEASE_NF_A_IFINDEX]);
	return 0;
}

static int kl_nf_parse_match(struct genl_info *info, struct kl_match *match)
{
	struct nlattr *address = info->attrs[KLEASE_NF_A_ADDRESS];
	struct nlattr *mark = info->attrs[KLEASE_NF_A_MARK], *mask = info->attrs[KLEASE_NF_A_MASK];

	memset(match, 0, sizeof(*match));
	if (address && !mark && !mask) {
		match->address_len = nla_memcpy(&match->address, address, sizeof(match->address));
		if (match->address_len == sizeof(match->address) && !ipv6_mod_enabled()) {
			NL_SET_ERR_MSG_ATTR(info->extack, address,
					    "IPv6 is disabled in this kernel");
			return -EAFNOSUPPORT;
		}
		if (kl_nf_can_float(match))
			return kl_nf_parse_link(info, match);
		NL_SET_ERR_MSG_ATTR(info->extack, address,
				    "this address cannot be a floating address");
	} else if (mark && !address) {
		match->mark = nla_get_u32(mark);
		match->mask = mask ? nla_get_u32(mask) : U32_MAX;
		if (match->mark && !(match->mark & ~match->mask))
			return 0;
		NL_SET_ERR_MSG_ATTR(info->extack, mark,
				    "the mark must be within its mask, and not 0");
	} else {
		GENL_SET_ERR_MSG(info, "give either an address or a mark");
	}
	return -EINVAL;
}

static int kl_nf_parse_interface(struct genl_info *info, const struct kl_match *match, char *name,
				 int *ifindex)
{
	struct net_device *dev;
	u8 prefix;

	if (GENL_REQ_ATTR_CHECK(info, KLEASE_NF_A_PREFIX) ||
	    GENL_REQ_ATTR_CHECK(info, KLEASE_NF_A_IFINDEX))
		return -EINVAL;
	prefix = nla_get_u8(info->attrs[KLEASE_NF_A_PREFIX]);
	if (prefix > match->address_len * 8) {
		GENL_SET_ERR_MSG(info, "the prefix is longer than the address");
		return -EINVAL;
	}
	*ifindex = nla_get_u32(info->attrs[KLEASE_NF_A_IFINDEX]);
	dev = dev_get_by_index(genl_info_net(info), *ifindex);
	if (!dev) {
		GENL_SET_ERR_MSG(info, "no such interface");
		return -ENXIO;
	}

	if (match->address_len == sizeof(struct in_addr))
		snprintf(name, KLEASE_GATE_NAME_MAX, "%pI4/%u", &match->address, prefix);
	else
		snprintf(name, KLEASE_GATE_NAME_MAX, "%pI6c%s%s/%u", &match->address,
			 match->link ? "%" : "", match->link ? dev->name : "", prefix);
	dev_put(dev);
	return 0;
}

static int kl_nf_add(struct sk_buff *skb, struct genl_info *info)
{
	char name[KLEASE_GATE_NAME_MAX + 1];
	struct klease_gate_config config = { .name = name };
	struct kl_match match;
	int err;

	if (GENL_REQ_ATTR_CHECK(info, KLEASE_NF_A_LEASE))
		return -EINVAL;
	config.lease = nla_data(info->attrs[KLEASE_NF_A_LEASE]);
	if (info->attrs[KLEASE_NF_A_GUARD])
		config.guard = nla_get_u64(info->attrs[KLEASE_NF_A_GUARD]);

	err = kl_nf_parse_match(info, &match);
	if (err)
		return err;
	if (match.address_len)
		err = kl_nf_parse_interface(info, &match, name, &config.ifindex);
	else if (match.mask == U32_MAX)
		snprintf(name, sizeof(name), "%#x", match.mark);
	else
		snprintf(name, sizeof(name), "%#x/%#x", match.mark, match.mask);
	if (err)
		return err;

	err = kl_packet_gate_add(genl_info_net(info), &match, &config);
	if (err == -EEXIST)
		GENL_SET_ERR_MSG(info, "that gate exists already");
	else if (err == -EBUSY)
		GENL_SET_ERR_MSG(
			info, "this address or mark is under another lease; remove its gate first");
	else if (err == -EADDRINUSE)
		GENL_SET_ERR_MSG(info, "this is the address of a node; choose another address");
	else if (err == -ERANGE)
		GENL_SET_ERR_MSG(info, "the guard is more than half the TTL; lower it");
	return err;
}

static int kl_nf_del(struct sk_buff *skb, struct genl_info *info)
{
	struct kl_match match;
	int err;

	err = kl_nf_parse_match(info, &match);
	if (err)
		return err;
	err = kl_packet_gate_del(genl_info_net(info), &match);
	if (err == -ENXIO)
		GENL_SET_ERR_MSG(info, "no such gate");
	else if (err == -EBUSY)
		GENL_SET_ERR_MSG(info,
				 "an interface still has the address; remove the address first");
	return err;
}

static const struct genl_ops kl_nf_ops[] = {
	{
		.cmd = KLEASE_NF_CMD_GATE_ADD,
		.doit = kl_nf_add,
		.policy = kl_nf_add_policy,
		.maxattr = KLEASE_NF_A_MAX,
		.flags = GENL_ADMIN_PERM,
	},
	{
		.cmd = KLEASE_NF_CMD_GATE_DEL,
		.doit = kl_nf_del,
		.policy = kl_nf_del_policy,
		.maxattr = KLEASE_NF_A_MAX,
		.flags = GENL_ADMIN_PERM,
	},
};

static struct genl_family kl_nf_family __ro_after_init = {
	.name = KLEASE_NF_FAMILY_NAME,
	.version = KLEASE_NF_FAMILY_VERSION,
	.module = THIS_MODULE,
	.netnsok = true,
	.parallel_ops = true,
	.ops = kl_nf_ops,
	.n_ops = ARRAY_SIZE(kl_nf_ops),
};

static int __init kl_nf_init(void)
{
	int err = kl_packet_init();

	if (err)
		return err;
	err = genl_register_family(&kl_nf_family);
	if (err)
		kl_packet_exit();
	return err;
}

static void __exit kl_nf_exit(void)
{
	genl_unregister_family(&kl_nf_family);
	kl_packet_exit();
}

module_init(kl_nf_init);
module_exit(kl_nf_exit);

MODULE_DESCRIPTION("Passes packets only while a klease lease is held");
MODULE_LICENSE("GPL");
MODULE_ALIAS_GENL_FAMILY(KLEASE_NF_FAMILY_NAME);
