// SPDX-License-Identifier: LGPL-2.1-or-later
/*
 * Putting a floating address on an interface, and taking it off, with no harm to the other
 * addresses there. The node's own packets must not get it as their source. In IPv6, being
 * deprecated sees to that. In IPv4 the source comes from the route and from the first
 * address of the subnet, so a floating address has neither where one of the node's will do.
 */
#include <libmnl/libmnl.h>
#include <linux/inet_diag.h>
#include <linux/ip.h>
#include <linux/rtnetlink.h>
#include <linux/sock_diag.h>
#include <netinet/tcp.h>

#include "internal.h"

#define KL_REQUEST_WORDS 32
#define KL_REPLY_WORDS 2048

/* What the addresses of the interface call for. */
struct kl_survey {
	const struct kl_floating *floating;
	uint32_t flags; /* of the floating address, if it is present */
	bool present;
	bool covered; /* by a wider subnet of the node's own */
	bool ahead; /* of an address of the node's own, in the same subnet */
};

static bool kl_is_v6(const struct kl_floating *floating)
{
	return floating->prefix.size == sizeof(struct in6_addr);
}

static struct nlmsghdr *kl_begin(void *buffer, uint16_t type, uint16_t flags)
{
	struct nlmsghdr *nlh = mnl_nlmsg_put_header(buffer);

	nlh->nlmsg_type = type;
	nlh->nlmsg_flags = NLM_F_REQUEST | flags;
	return nlh;
}

static int kl_exchange(int bus, const struct nlmsghdr *nlh, mnl_cb_t fn, void *data)
{
	struct mnl_socket *sock = mnl_socket_open2(bus, SOCK_CLOEXEC);
	int result = sock ? mnl_socket_sendto(sock, nlh, nlh->nlmsg_len) : MNL_CB_ERROR;
	uint64_t reply[KL_REPLY_WORDS];
	struct nlmsghdr *part;

	while (result > MNL_CB_STOP) {
		int len = TEMP_FAILURE_RETRY(mnl_socket_recvfrom(sock, reply, sizeof(reply)));
		int rest = len;

		/* libmnl would give up at a change during a dump; its event brings us back. */
		for (part = (void *)reply; mnl_nlmsg_ok(part, rest);
		     part = mnl_nlmsg_next(part, &rest))
			part->nlmsg_flags &= ~NLM_F_DUMP_INTR;
		result = len < 0 ? MNL_CB_ERROR : mnl_cb_run(reply, len, 0, 0, fn, data);
	}
	result = result ? kl_fail(errno, "%m") : 0;
	if (sock)
		mnl_socket_close(sock);
	return result;
}

static int kl_survey_address(const struct nlmsghdr *nlh, void *data)
{
	const struct ifaddrmsg *ifa = mnl_nlmsg_get_payload(nlh);
	const unsigned char *address = NULL;
	struct kl_survey *survey = data;
	const struct kl_prefix *ours = &survey->floating->prefix;
	uint32_t flags = 0, metric = 0;
	const struct nlattr *attr;

	mnl_attr_for_each(attr, nlh, sizeof(*ifa)) {
		if (mnl_attr_get_type(attr) == IFA_LOCAL)
			address = mnl_attr_get_payload(attr);
		else if (mnl_attr_get_type(attr) == IFA_FLAGS)
			flags = mnl_attr_get_u32(attr);
		else if (mnl_attr_get_type(attr) == IFA_RT_PRIORITY)
			metric = mnl_attr_get_u32(attr);
	}
	if (ifa->ifa_index != survey->floating->ifindex || !address ||
	    !kl_prefix_covers(address, ifa->ifa_prefixlen, ours->address))
		return MNL_CB_OK;

	if (ifa->ifa_prefixlen == ours->length && !memcmp(address, ours->address, ours->size)) {
		survey->present = true;
		survey->flags = flags;
	} else if (metric != KL_FLOATING_METRIC) {
		survey->covered |= ifa->ifa_prefixlen < ours->length;
		survey->ahead |= ifa->ifa_prefixlen == ours->length && (flags & IFA_F_SECONDARY);
	}
	return MNL_CB_OK;
}

static int kl_survey(struct kl_survey *survey)
{
	uint64_t buffer[KL_REQUEST_WORDS];
	struct nlmsghdr *nlh = kl_begin(buffer, RTM_GETADDR, NLM_F_DUMP);
	struct ifaddrmsg *ifa = mnl_nlmsg_put_extra_header(nlh, sizeof(*ifa));

	ifa->ifa_family = AF_INET;
	return kl_exchange(NETLINK_ROUTE, nlh, kl_survey_address, survey);
}

/* Or the kernel would drop all addresses of a subnet with the first. */
static int kl_promote_secondaries(unsigned int ifindex)
{
	uint64_t buffer[KL_REQUEST_WORDS];
	struct nlmsghdr *nlh = kl_begin(buffer, RTM_SETLINK, NLM_F_ACK);
	struct ifinfomsg *ifi = mnl_nlmsg_put_extra_header(nlh, sizeof(*ifi));
	struct nlattr *families = mnl_attr_nest_start(nlh, IFLA_AF_SPEC);
	struct nlattr *inet = mnl_attr_nest_start(nlh, AF_INET);
	struct nlattr *settings = mnl_attr_nest_start(nlh, IFLA_INET_CONF);

	ifi->ifi_index = ifindex;
	mnl_attr_put_u32(nlh, IPV4_DEVCONF_PROMOTE_SECONDARIES, 1);
	mnl_attr_nest_end(nlh, settings);
	mnl_attr_nest_end(nlh, inet);
	mnl_attr_nest_end(nlh, families);
	return kl_exchange(NETLINK_ROUTE, nlh, NULL, NULL);
}

static int kl_change(const struct kl_floating *floating, uint16_t type, uint32_t flags)
{
	const struct ifa_cacheinfo deprecated = { .ifa_prefered = 0, .ifa_valid = UINT32_MAX };
	uint16_t how = type == RTM_NEWADDR ? NLM_F_CREATE | NLM_F_REPLACE : 0;
	uint64_t buffer[KL_REQUEST_WORDS];
	struct nlmsghdr *nlh = kl_begin(buffer, type, NLM_F_ACK | how);
	struct ifaddrmsg *ifa = mnl_nlmsg_put_extra_header(nlh, sizeof(*ifa));

	ifa->ifa_family = kl_is_v6(floating) ? AF_INET6 : AF_INET;
	ifa->ifa_prefixlen = floating->prefix.length;
	ifa->ifa_index = floating->ifindex;
	mnl_attr_put(nlh, IFA_LOCAL, floating->prefix.size, floating->prefix.address);
	if (type == RTM_NEWADDR) {
		mnl_attr_put_u32(nlh, IFA_FLAGS, flags);
		mnl_attr_put_u32(nlh, IFA_RT_PRIORITY, KL_FLOATING_METRIC);
	}
	if (type == RTM_NEWADDR && kl_is_v6(floating))
		mnl_attr_put(nlh, IFA_CACHEINFO, sizeof(deprecated), &deprecated);
	return kl_exchange(NETLINK_ROUTE, nlh, NULL, NULL);
}

static int kl_delete(const struct kl_floating *floating)
{
	int err = kl_is_v6(floating) ? 0 : kl_promote_secondaries(floating->ifindex);

	if (err)
		return err;
	return kl_change(floating, RTM_DELADDR, 0);
}

/* One that is there stays, unless the other addresses have changed so that it must go behind. */
int kl_floating_add(const struct kl_floating *floating)
{
	struct kl_survey survey = { .floating = floating };
	uint32_t flags;
	int err;

	/* Every node may have it, so duplicate detection would only disable it. */
	if (kl_is_v6(floating))
		return kl_change(floating, RTM_NEWADDR, IFA_F_NODAD);

	err = kl_survey(&survey);
	if (err)
		return err;
	flags = survey.covered ? IFA_F_NOPREFIXROUTE : 0;
	if (survey.present && (flags != (survey.flags & IFA_F_NOPREFIXROUTE) ||
			       (survey.ahead && !(survey.flags & IFA_F_SECONDARY)))) {
		err = kl_delete(floating);
		if (err)
			return err;
	}
	return kl_change(floating, RTM_NEWADDR, flags);
}

static struct nlmsghdr *kl_begin_diag(void *buffer, uint16_t type, uint16_t flags, uint8_t family)
{
	struct nlmsghdr *nlh = kl_begin(buffer, type, flags);
	struct inet_diag_req_v2 *request = mnl_nlmsg_put_extra_header(nlh, sizeof(*request));

	request->sdiag_family = family;
	request->sdiag_protocol = IPPROTO_TCP;
	request->idiag_states = 1 << TCP_ESTABLISHED | 1 << TCP_CLOSE_WAIT | 1 << TCP_FIN_WAIT1;
	return nlh;
}

static int kl_reset_connection(const struct nlmsghdr *reply, void *data)
{
	const struct inet_diag_msg *socket = mnl_nlmsg_get_payload(reply);
	const uint32_t *local = socket->id.idiag_src;
	const struct kl_floating *floating = data;
	bool v6 = socket->idiag_family == AF_INET6;
	uint64_t buffer[KL_REQUEST_WORDS];
	struct inet_diag_req_v2 *request;
	struct nlmsghdr *nlh;

	if (v6 && IN6_IS_ADDR_V4MAPPED(local)) {
		local += 3;
		v6 = false;
	}
	if (v6 != kl_is_v6(floating) ||
	    memcmp(local, floating->prefix.address, floating->prefix.size))
		return MNL_CB_OK;
	nlh = kl_begin_diag(buffer, SOCK_DESTROY, NLM_F_ACK, socket->idiag_family);
	request = mnl_nlmsg_get_payload(nlh);
	request->id = socket->id;
	kl_exchange(NETLINK_SOCK_DIAG, nlh, NULL, NULL);
	return MNL_CB_OK;
}

/* An idle client would not learn of the move. A kernel that cannot do this is no error. */
static void kl_reset_connections(const struct kl_floating *floating, uint8_t family)
{
	uint64_t buffer[KL_REQUEST_WORDS];

	kl_exchange(NETLINK_SOCK_DIAG,
		    kl_begin_diag(buffer, SOCK_DIAG_BY_FAMILY, NLM_F_DUMP, family),
		    kl_reset_connection, (void *)floating);
}

int kl_floating_remove(const struct kl_floating *floating)
{
	kl_reset_connections(floating, AF_INET);
	kl_reset_connections(floating, AF_INET6);
	return kl_delete(floating);
}
