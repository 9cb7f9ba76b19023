// SPDX-License-Identifier: LGPL-2.1-or-later
/*
 * Adding a floating address to an interface, and removing it, without harm to the other addresses.
 * The node's own packets must not get the floating address as their source. In IPv6, the address is
 * deprecated to ensure this. In IPv4, the source comes from the route and from the first address of
 * the subnet, so the floating address avoids both roles if one of the node's addresses can serve.
 */
#include <libmnl/libmnl.h>
#include <linux/inet_diag.h>
#include <linux/ip.h>
#include <linux/rtnetlink.h>
#include <linux/sock_diag.h>
#include <net/if.h>
#include <netinet/tcp.h>

#include "common/file.h"
#include "internal.h"

#define KL_REQUEST_WORDS 32
#define KL_REPLY_WORDS 2048

/* An address that an interface has. */
struct kl_assigned {
	struct kl_floating at;
	uint32_t flags;
	unsigned int scope;
	bool floating; /* klease added this address */
};

/* The wanted address, as something other than klease has assigned it. */
struct kl_copy {
	const struct kl_floating *wanted;
	struct kl_assigned assigned;
	bool found;
	bool spare; /* the node has another address to use in its place */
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

static struct kl_assigned kl_assigned_parse(const struct nlmsghdr *nlh)
{
	const struct ifaddrmsg *ifa = mnl_nlmsg_get_payload(nlh);
	struct kl_assigned assigned = { .scope = ifa->ifa_scope };
	struct kl_prefix *prefix = &assigned.at.prefix;
	const struct nlattr *attr;

	assigned.at.ifindex = ifa->ifa_index;
	prefix->length = ifa->ifa_prefixlen;
	mnl_attr_for_each(attr, nlh, sizeof(*ifa)) {
		uint16_t type = mnl_attr_get_type(attr);

		/* IFA_ADDRESS is that of the peer, if there is an IFA_LOCAL. */
		if (type == IFA_LOCAL || (type == IFA_ADDRESS && !prefix->size)) {
			prefix->size = mnl_attr_get_payload_len(attr);
			memcpy(prefix->address, mnl_attr_get_payload(attr), prefix->size);
		} else if (type == IFA_FLAGS) {
			assigned.flags = mnl_attr_get_u32(attr);
		} else if (type == IFA_RT_PRIORITY) {
			assigned.floating = mnl_attr_get_u32(attr) == KL_FLOATING_METRIC;
		}
	}
	return assigned;
}

static bool kl_same_address(const struct kl_floating *a, const struct kl_floating *b)
{
	return !memcmp(a->prefix.address, b->prefix.address, b->prefix.size);
}

static bool kl_covers(const struct kl_floating *subnet, const struct kl_floating *host)
{
	return kl_prefix_covers(subnet->prefix.address, subnet->prefix.length,
				host->prefix.address);
}

/* Those of the family of @floating. */
static int kl_each_assigned(const struct kl_floating *floating, mnl_cb_t fn, void *data)
{
	uint64_t buffer[KL_REQUEST_WORDS];
	struct nlmsghdr *nlh = kl_begin(buffer, RTM_GETADDR, NLM_F_DUMP);
	struct ifaddrmsg *ifa = mnl_nlmsg_put_extra_header(nlh, sizeof(*ifa));

	ifa->ifa_family = kl_is_v6(floating) ? AF_INET6 : AF_INET;
	return kl_exchange(NETLINK_ROUTE, nlh, fn, data);
}

/* Without IPv6, the kernel answers a dump with the addresses of all other families. */
static bool kl_is_copy(const struct kl_assigned *assigned, const struct kl_floating *wanted)
{
	return !assigned->floating && assigned->at.prefix.size == wanted->prefix.size &&
	       kl_same_address(&assigned->at, wanted) &&
	       (!kl_prefix_is_link_local(&wanted->prefix) ||
		assigned->at.ifindex == wanted->ifindex);
}

static int kl_survey_address(const struct nlmsghdr *nlh, void *data)
{
	const struct kl_assigned other = kl_assigned_parse(nlh);
	struct kl_survey *survey = data;
	const struct kl_floating *ours = survey->floating;
	int length = other.at.prefix.length;

	survey->copied |= kl_is_copy(&other, ours);
	if (other.at.ifindex != ours->ifindex || !kl_covers(&other.at, ours))
		return MNL_CB_OK;

	if (length == ours->prefix.length && kl_same_address(&other.at, ours)) {
		survey->present = true;
		survey->flags = other.flags;
	} else if (!other.floating) {
		survey->covered |= length < ours->prefix.length;
		survey->ahead |= length == ours->prefix.length && (other.flags & IFA_F_SECONDARY);
	}
	return MNL_CB_OK;
}

static int kl_find_copy(const struct nlmsghdr *nlh, void *data)
{
	const struct kl_assigned assigned = kl_assigned_parse(nlh);
	struct kl_copy *copy = data;

	if (kl_is_copy(&assigned, copy->wanted)) {
		copy->assigned = assigned;
		copy->found = true;
	}
	return MNL_CB_OK;
}

/* Would @other keep the node's routes and source address as they are, if @copy were removed? */
static bool kl_stands_in(const struct kl_assigned *other, const struct kl_assigned *copy)
{
	bool same_link = other->at.ifindex == copy->at.ifindex;
	const struct kl_prefix *prefix = &copy->at.prefix;

	if (other->floating || other->scope != copy->scope ||
	    kl_same_address(&other->at, &copy->at))
		return false;
	if (prefix->length == 8 * (int)prefix->size)
		return same_link || kl_covers(&other->at, &copy->at);
	if (!same_link || !kl_covers(&other->at, &copy->at))
		return false;
	if (other->at.prefix.length != prefix->length)
		return other->at.prefix.length < prefix->length;
	/* IPv6 has no primary address, but an autoconfigured address cannot stand in. */
	return kl_is_v6(&copy->at) ? other->flags & IFA_F_PERMANENT : copy->flags & IFA_F_SECONDARY;
}

static int kl_find_stand_in(const struct nlmsghdr *nlh, void *data)
{
	const struct kl_assigned other = kl_assigned_parse(nlh);
	struct kl_copy *copy = data;

	copy->spare |= kl_stands_in(&other, &copy->assigned);
	return MNL_CB_OK;
}

/*
 * Returns 1, and fills in @stray, if the address is assigned here but not by klease, and 0 if
 * it is not. -EADDRINUSE if the node depends on that address.
 */
int kl_floating_find_stray(const struct kl_floating *floating, struct kl_floating *stray)
{
	struct kl_copy copy = { .wanted = floating };
	char name[IF_NAMESIZE] = "";
	int err;

	err = kl_each_assigned(floating, kl_find_copy, &copy);
	if (err || !copy.found)
		return err;
	err = kl_each_assigned(floating, kl_find_stand_in, &copy);
	if (err)
		return err;
	*stray = copy.assigned.at;
	if (copy.spare && (copy.assigned.flags & IFA_F_PERMANENT))
		return 1;
	if_indextoname(stray->ifindex, name);
	return kl_fail(EADDRINUSE, "this is the node's own address on %s; %s", name,
		       "choose another, or remove it from the interface");
}

/* Fails as kl_floating_find_stray() does. */
int kl_floating_survey(const struct kl_floating *floating, struct kl_survey *survey)
{
	struct kl_floating stray;
	int err;

	*survey = (struct kl_survey){ .floating = floating };
	err = kl_each_assigned(floating, kl_survey_address, survey);
	if (!err && survey->copied)
		err = kl_floating_find_stray(floating, &stray);
	return err < 0 ? err : 0;
}

/* Without this, the kernel would remove all addresses of a subnet along with the first. */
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

/* To set it again would send a link event to every listener. */
static bool kl_promotes_secondaries(unsigned int ifindex)
{
	char name[IF_NAMESIZE] = "", path[128], *text;
	bool promotes;
	size_t len;

	if_indextoname(ifindex, name);
	snprintf(path, sizeof(path), "/proc/sys/net/ipv4/conf/%s/promote_secondaries", name);
	if (kl_read_file(path, 16, &text, &len))
		return false;
	promotes = *text == '1';
	free(text);
	return promotes;
}

static int kl_delete(const struct kl_floating *floating)
{
	int err = 0;

	if (!kl_is_v6(floating) && !kl_promotes_secondaries(floating->ifindex))
		err = kl_promote_secondaries(floating->ifindex);
	return err ?: kl_change(floating, RTM_DELADDR, 0);
}

/* An existing address stays, unless it must move behind addresses that have changed. */
int kl_floating_add(const struct kl_survey *survey)
{
	const struct kl_floating *floating = survey->floating;
	uint32_t flags = survey->covered ? IFA_F_NOPREFIXROUTE : 0;
	int err;

	/* Any node may have the address, so duplicate detection would only disable it. */
	if (kl_is_v6(floating))
		return kl_change(floating, RTM_NEWADDR, IFA_F_NODAD);

	if (survey->present && (flags != (survey->flags & IFA_F_NOPREFIXROUTE) ||
				(survey->ahead && !(survey->flags & IFA_F_SECONDARY)))) {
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
	    memcmp(local, floating->prefix.address, floating->prefix.size) ||
	    (kl_prefix_is_link_local(&floating->prefix) &&
	     socket->id.idiag_if != floating->ifindex))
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
