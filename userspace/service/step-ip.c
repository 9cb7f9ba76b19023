// SPDX-License-Identifier: GPL-2.0
/* ip = ADDRESS[/LENGTH] [INTERFACE] */
#include <ifaddrs.h>
#include <libmnl/libmnl.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "common/prefix.h"
#include "service.h"

struct ip {
	struct step step;
	struct kl_prefix prefix; /* as it was given */
	const char *wanted; /* the interface, if that was */
	uint64_t guard;
	/* As last worked out; fixed while it runs. */
	char interface[IF_NAMESIZE];
	char address[INET6_ADDRSTRLEN + 4];
	unsigned int ifindex;
	bool current; /* no event has come since the problem was */
	bool disturbed; /* it may have to be put back */
	const char *problem;
	char words[WHY_MAX];
};

/* One for all steps. */
static int events = -1;

static struct ip *ip_of(struct step *step)
{
	return (struct ip *)step;
}

/* @address has been checked. */
struct step *ip_add(struct service *service, const char *address, const char *interface,
		    uint64_t guard)
{
	struct ip *ip = step_add(service, &ip_kind, sizeof(*ip), address);

	kl_prefix_parse(&ip->prefix, address);
	ip->wanted = interface;
	ip->guard = guard;
	return &ip->step;
}

static bool can_float(const struct kl_prefix *prefix)
{
	const struct in6_addr *v6 = (const void *)prefix->address;
	unsigned int first = prefix->address[0];

	if (prefix->size == sizeof(struct in_addr))
		return first && first != IN_LOOPBACKNET && first < 224;
	return !IN6_IS_ADDR_UNSPECIFIED(v6) && !IN6_IS_ADDR_LOOPBACK(v6) &&
	       !IN6_IS_ADDR_MULTICAST(v6);
}

static bool is_address(const struct ip *ip, const void *address, size_t size)
{
	return size == ip->prefix.size && !memcmp(address, ip->prefix.address, size);
}

static const char *ip_parse(struct service *service, char *text)
{
	const char *address = step_next_word(&text), *interface = step_next_word(&text);
	struct kl_prefix prefix;
	struct step *other;

	if (!address || !kl_prefix_parse(&prefix, address) || step_next_word(&text))
		return "write ADDRESS[/LENGTH] [INTERFACE], as in 192.0.2.100/24 eth0";
	if (!can_float(&prefix))
		return step_reject("%s cannot be a floating address; choose one of a host",
				   address);
	if (interface && (strlen(interface) >= IF_NAMESIZE || strpbrk(interface, "/ \t")))
		return step_reject("'%s' is not the name of an interface; see 'ip link'",
				   interface);
	for_each_step(other, service)
		if (other->kind == &ip_kind &&
		    is_address(ip_of(other), prefix.address, prefix.size))
			return step_reject("%s is an address of this service already", address);
	ip_add(service, address, interface, 0);
	return NULL;
}

/* Another floating address changes nothing for this one, and there may be hundreds. */
static void take_address_event(struct ip *ip, const struct nlmsghdr *nlh)
{
	const struct ifaddrmsg *ifa = mnl_nlmsg_get_payload(nlh);
	bool ours = false, floating = false;
	const struct nlattr *attr;

	mnl_attr_for_each(attr, nlh, sizeof(*ifa)) {
		if (mnl_attr_get_type(attr) == IFA_ADDRESS)
			ours = is_address(ip, mnl_attr_get_payload(attr),
					  mnl_attr_get_payload_len(attr));
		if (mnl_attr_get_type(attr) == IFA_RT_PRIORITY)
			floating = mnl_attr_get_u32(attr) == KL_FLOATING_METRIC;
	}
	if (ours ? nlh->nlmsg_type == RTM_NEWADDR : floating)
		return;
	ip->current = false;
	ip->disturbed |= ifa->ifa_index == ip->ifindex;
}

static void take_event(struct service *service, const struct nlmsghdr *nlh)
{
	struct step *step;

	for_each_step(step, service) {
		if (step->kind != &ip_kind)
			continue;
		if (nlh && (nlh->nlmsg_type == RTM_NEWADDR || nlh->nlmsg_type == RTM_DELADDR)) {
			take_address_event(ip_of(step), nlh);
		} else {
			ip_of(step)->current = false;
			ip_of(step)->disturbed |= !nlh || ip_of(step)->problem;
		}
	}
}

static int take_events(sd_event_source *source, int fd, uint32_t unused, void *service)
{
	uint64_t buffer[1024];
	const struct nlmsghdr *nlh;
	int len;

	while ((len = recv(fd, buffer, sizeof(buffer), 0)) >= 0 || errno == ENOBUFS) {
		if (len < 0)
			take_event(service, NULL);
		for (nlh = (void *)buffer; mnl_nlmsg_ok(nlh, len); nlh = mnl_nlmsg_next(nlh, &len))
			take_event(service, nlh);
	}
	return 0;
}

static void subscribe(struct service *service)
{
	const struct sockaddr_nl groups = {
		.nl_family = AF_NETLINK,
		.nl_groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR,
	};

	if (events >= 0)
		return;
	events = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_ROUTE);
	loop_add_input(bind(events, (const void *)&groups, sizeof(groups)) ? -1 : events,
		       take_events, service);
}

/* The length of the subnet of @ifa, if the address of @ip is in that; else -1. */
static int subnet_length(const struct ip *ip, const struct ifaddrs *ifa)
{
	bool v6 = ip->prefix.size == sizeof(struct in6_addr);
	size_t at = v6 ? offsetof(struct sockaddr_in6, sin6_addr) :
			 offsetof(struct sockaddr_in, sin_addr);
	const unsigned char *address, *mask;
	int length = 0;
	size_t i;

	if (!ifa->ifa_addr || !ifa->ifa_netmask ||
	    ifa->ifa_addr->sa_family != (v6 ? AF_INET6 : AF_INET))
		return -1;
	address = (const unsigned char *)ifa->ifa_addr + at;
	mask = (const unsigned char *)ifa->ifa_netmask + at;
	for (i = 0; i < ip->prefix.size; i++)
		length += __builtin_popcount(mask[i]);
	return !is_address(ip, address, ip->prefix.size) &&
			       kl_prefix_covers(address, length, ip->prefix.address) ?
		       length :
		       -1;
}

/* What was not given is that of the narrowest subnet of this node that has the address. */
static void find_place(struct ip *ip)
{
	struct ifaddrs *all = NULL, *ifa;
	int best = -1, length;

	snprintf(ip->interface, sizeof(ip->interface), "%s", ip->wanted ?: "");
	if (!ip->wanted || ip->prefix.length < 0)
		getifaddrs(&all);
	for (ifa = all; ifa; ifa = ifa->ifa_next) {
		/* An address with a label has a name like eth0:1. */
		ifa->ifa_name[strcspn(ifa->ifa_name, ":")] = '\0';
		length = subnet_length(ip, ifa);
		if (length <= best || (ip->wanted && strcmp(ifa->ifa_name, ip->wanted)))
			continue;
		best = length;
		snprintf(ip->interface, sizeof(ip->interface), "%s", ifa->ifa_name);
	}
	if (all)
		freeifaddrs(all);

	length = ip->prefix.length < 0 ? best : ip->prefix.length;
	snprintf(ip->address, sizeof(ip->address), "%.*s/%d", (int)strcspn(ip->step.subject, "/"),
		 ip->step.subject, (unsigned char)(length < 0 ? 8 * (int)ip->prefix.size : length));
	ip->ifindex = if_nametoindex(ip->interface);
}

static const char *link_problem(struct ip *ip)
{
	struct ifreq request = {};
	const char *format = NULL;

	memcpy(request.ifr_name, ip->interface, sizeof(request.ifr_name));
	if (!*ip->interface)
		return "no interface is on its subnet";
	if (ioctl(events, SIOCGIFFLAGS, &request) || if_nametoindex(ip->interface) != ip->ifindex)
		format = "there is no interface %s";
	else if (!(request.ifr_flags & IFF_UP))
		format = "%s is down";
	else if (!(request.ifr_flags & IFF_RUNNING))
		format = "%s has no carrier";
	if (format)
		snprintf(ip->words, sizeof(ip->words), format, ip->interface);
	return format ? ip->words : NULL;
}

static const char *ip_fit(struct step *step)
{
	struct ip *ip = ip_of(step);

	subscribe(step->service);
	if (!ip->current) {
		ip->current = true;
		find_place(ip);
		ip->problem = link_problem(ip);
	}
	return ip->problem;
}

static int put_in_place(struct ip *ip)
{
	struct klease_conn *conn = klease_connect();
	int err = conn ? klease_fence_ip(conn, ip->step.service->name, ip->address, ip->interface,
					 ip->guard) :
			 -errno;

	klease_disconnect(conn);
	ip->disturbed = false;
	return err ? step_fail(&ip->step, exit_status(err), "%s", klease_error()) : 0;
}

static int ip_start(struct step *step)
{
	struct ip *ip = ip_of(step);

	ip->current = false;
	if (ip_fit(step))
		return step_fail(step, EX_UNAVAILABLE, "%s", ip->problem);
	return put_in_place(ip);
}

static const char *ip_watch(struct step *step)
{
	struct ip *ip = ip_of(step);

	if (ip->current)
		return ip->problem;
	ip->current = true;
	ip->problem = link_problem(ip);
	if (!ip->problem && ip->disturbed && put_in_place(ip))
		ip->problem = memcpy(ip->words, step->why, sizeof(ip->words));
	return ip->problem;
}

static int is_our_gate(const struct klease_msg *msg, void *data)
{
	const struct ip *ip = data;
	const void *address;
	size_t len;

	address = klease_msg_bytes(msg, KLEASE_A_ADDRESS, &len);
	return is_address(ip, address, len) &&
	       !strcmp(klease_msg_string(msg, KLEASE_A_NAME), ip->step.service->name);
}

static int ip_clear(struct step *step)
{
	struct klease_conn *conn = klease_connect();
	struct ip *ip = ip_of(step);
	int err;

	ip->current = false;
	/* Without the module there is no gate. */
	if (!conn)
		return 0;
	err = klease_get_gates(conn, is_our_gate, ip);
	if (err > 0)
		err = klease_unfence_ip(conn, step->subject);
	klease_disconnect(conn);
	return err ? step_fail(step, exit_status(err), "%s", klease_error()) : 0;
}

const struct step_kind ip_kind = {
	.name = "ip",
	.parse = ip_parse,
	.fit = ip_fit,
	.start = ip_start,
	.watch = ip_watch,
	.stop = ip_clear,
	.clear = ip_clear,
};
