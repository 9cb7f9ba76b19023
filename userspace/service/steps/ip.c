// SPDX-License-Identifier: GPL-2.0
/* ip = ADDRESS[/LENGTH] [[dev] INTERFACE] */
#include <ifaddrs.h>
#include <libmnl/libmnl.h>
#include <linux/filter.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "common/prefix.h"
#include "common/socket.h"
#include "service/service.h"

#define SYNTAX "write ADDRESS[/LENGTH] [[dev] INTERFACE], as in 192.0.2.100/24 eth0"
#define ONE_EACH "name one address; use one 'ip =' line for each"

struct ip {
	struct step step;
	struct kl_prefix prefix; /* as configured */
	const char *wanted; /* the configured interface, or NULL */
	uint64_t margin;
	/* As last determined; fixed while the step runs. */
	char interface[IF_NAMESIZE];
	char address[INET6_ADDRSTRLEN + 4];
	char gate[INET6_ADDRSTRLEN + IF_NAMESIZE + 8]; /* the name of a gate to remove */
	unsigned int ifindex;
	bool subscribed;
	bool placed; /* this tenure has made the gate */
	bool gone; /* the gate has been removed, and not made again */
	/* False after an event that may concern this address. */
	bool fit_is_current, watch_is_current;
	bool primary; /* the address is on its interface, as the first of its subnet */
	bool may_have_stray; /* something else may have put the address on an interface */
	bool may_be_missing; /* the address may have to be added again */
	const char *problem;
	char words[WHY_MAX];
};

/* The rtnetlink socket, which all ip steps share. */
static int events = -1;

static struct ip *ip_of(struct step *step)
{
	return (struct ip *)step;
}

/* @address has been checked. */
struct step *ip_add(struct service *service, const char *address, const char *interface,
		    uint64_t margin)
{
	struct ip *ip = step_add(service, &ip_kind, sizeof(*ip), address);

	kl_prefix_parse(&ip->prefix, address);
	ip->wanted = interface;
	ip->margin = margin;
	ip->may_have_stray = true;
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

static bool is_same(const struct ip *ip, const struct kl_prefix *prefix, const char *interface)
{
	return is_address(ip, prefix->address, prefix->size) &&
	       (!kl_prefix_is_link_local(prefix) || !ip->wanted || !interface ||
		!strcmp(ip->wanted, interface));
}

/* @text is what follows the address. */
static const char *parse_interface(char *text, const char **interface)
{
	const char *word = kl_ini_next_word(&text), *more = kl_ini_next_word(&text);
	struct kl_prefix prefix;

	if (more && !strcasecmp(word, "dev")) {
		word = more;
		more = kl_ini_next_word(&text);
	}
	*interface = word;
	if (word && (!strcasecmp(word, "netmask") || !strncmp(word, "255.", 4)))
		return "give a length in place of the netmask, as in 192.0.2.100/24";
	if ((word && kl_prefix_parse(&prefix, word)) || (more && kl_prefix_parse(&prefix, more)))
		return ONE_EACH;
	if (more || (word && !strcasecmp(word, "dev")))
		return step_reject("'%s' is not understood; " SYNTAX, more ?: word);
	if (word && (strlen(word) >= IF_NAMESIZE || strpbrk(word, "/ \t")))
		return step_reject("'%s' is not the name of an interface; see 'ip link'", word);
	return NULL;
}

static const char *ip_parse(struct service *service, char *text)
{
	const char *address, *interface, *problem;
	struct kl_prefix prefix;
	struct step *other;

	if (strchr(text, ','))
		return ONE_EACH;
	address = kl_ini_next_word(&text);
	if (!address || !kl_prefix_parse(&prefix, address))
		return SYNTAX;
	problem = parse_interface(text, &interface);
	if (problem)
		return problem;
	if (!can_float(&prefix))
		return step_reject("%s cannot be a floating address; choose a unicast address",
				   address);
	for_each_step(other, service)
		if (other->kind == &ip_kind && is_same(ip_of(other), &prefix, interface))
			return step_reject("%s is an address of this service already", address);
	ip_add(service, address, interface, 0);
	return NULL;
}

/* ip:ADDRESS, with %INTERFACE for a link-local address. This also names the address lease. */
static char *ip_resource(struct step *step)
{
	const struct ip *ip = ip_of(step);
	bool zone = ip->wanted && kl_prefix_is_link_local(&ip->prefix);
	char address[INET6_ADDRSTRLEN];

	inet_ntop(ip->prefix.size == sizeof(struct in_addr) ? AF_INET : AF_INET6,
		  ip->prefix.address, address, sizeof(address));
	return compose("ip:%s%s%s", address, zone ? "%" : "", zone ? ip->wanted : "");
}

static int ip_inspect(struct step *step)
{
	if (klease_check_ip(step->subject, ip_of(step)->wanted) == -EADDRINUSE)
		return step_fail(step, EX_CONFIG, "%s", klease_error());
	return 0;
}

static void outdate(struct ip *ip)
{
	ip->fit_is_current = false;
	ip->watch_is_current = false;
}

/*
 * There may be hundreds of steps, so each ignores the events that cannot concern it: events for
 * other floating addresses, for other subnets, and for secondary addresses, which add no subnet.
 */
static void take_address_event(struct ip *ip, const struct nlmsghdr *nlh)
{
	const struct ifaddrmsg *ifa = mnl_nlmsg_get_payload(nlh);
	bool ours = false, floating = false, covers = false, added = nlh->nlmsg_type == RTM_NEWADDR;
	bool secondary = ifa->ifa_flags & IFA_F_SECONDARY;
	const struct nlattr *attr;

	mnl_attr_for_each(attr, nlh, sizeof(*ifa)) {
		const void *address = mnl_attr_get_payload(attr);
		uint16_t type = mnl_attr_get_type(attr);

		if (type == IFA_RT_PRIORITY)
			floating = mnl_attr_get_u32(attr) == KL_FLOATING_METRIC;
		if ((type != IFA_ADDRESS && type != IFA_LOCAL) ||
		    mnl_attr_get_payload_len(attr) != ip->prefix.size)
			continue;
		ours |= is_address(ip, address, ip->prefix.size);
		covers |= kl_prefix_covers(address, ifa->ifa_prefixlen, ip->prefix.address);
	}
	if (ours && floating)
		ip->primary = added && !secondary;
	ip->may_have_stray |= ours && !floating;
	if (floating ? !ours || added :
		       !ip->may_have_stray && (!covers || (secondary && !ip->primary)))
		return;
	outdate(ip);
	ip->may_be_missing |= ifa->ifa_index == ip->ifindex;
}

/* An @nlh of NULL means that events were lost. */
static void take_event(struct ip *ip, const struct nlmsghdr *nlh)
{
	const struct ifinfomsg *link = nlh ? mnl_nlmsg_get_payload(nlh) : NULL;

	if (!nlh) {
		outdate(ip);
		ip->may_have_stray = true;
		ip->may_be_missing = true;
		ip->primary = true;
	} else if (nlh->nlmsg_type == RTM_NEWADDR || nlh->nlmsg_type == RTM_DELADDR) {
		take_address_event(ip, nlh);
	} else if (ip->problem || link->ifi_index == (int)ip->ifindex) {
		outdate(ip);
		ip->may_be_missing |= !!ip->problem;
	}
}

static void spread_event(struct service *service, const struct nlmsghdr *nlh)
{
	struct step *step;

	for_each_step(step, service)
		if (step->kind == &ip_kind)
			take_event(ip_of(step), nlh);
}

static int take_events(sd_event_source *source, int fd, uint32_t unused, void *service)
{
	uint64_t buffer[1024];
	const struct nlmsghdr *nlh;
	int len;

	while ((len = recv(fd, buffer, sizeof(buffer), 0)) >= 0 || errno == ENOBUFS) {
		if (len < 0)
			spread_event(service, NULL);
		for (nlh = (void *)buffer; mnl_nlmsg_ok(nlh, len); nlh = mnl_nlmsg_next(nlh, &len))
			spread_event(service, nlh);
	}
	return 0;
}

/*
 * Has the kernel drop the events of other services' floating addresses, each of which would wake
 * every supervisor. The filter compares the last four bytes of the address.
 */
static void filter_events(struct service *service)
{
	const unsigned int attributes = NLMSG_SPACE(sizeof(struct ifaddrmsg));
	const struct sock_filter pass = BPF_STMT(BPF_RET | BPF_K, UINT32_MAX);
	struct sock_filter code[2 * STEPS_MAX + 32] = {
		BPF_STMT(BPF_LD | BPF_H | BPF_ABS, offsetof(struct nlmsghdr, nlmsg_type)),
		BPF_JUMP(BPF_JMP | BPF_JEQ, htons(RTM_NEWADDR), 1, 0),
		BPF_JUMP(BPF_JMP | BPF_JEQ, htons(RTM_DELADDR), 0, 7),
		BPF_STMT(BPF_LD | BPF_IMM, attributes),
		BPF_STMT(BPF_LDX | BPF_IMM, IFA_RT_PRIORITY),
		BPF_STMT(BPF_LD | BPF_ABS, SKF_AD_OFF + SKF_AD_NLATTR),
		BPF_JUMP(BPF_JMP | BPF_JEQ, 0, 3, 0),
		BPF_STMT(BPF_MISC | BPF_TAX, 0),
		BPF_STMT(BPF_LD | BPF_IND, NLA_HDRLEN),
		BPF_JUMP(BPF_JMP | BPF_JEQ, htonl(KL_FLOATING_METRIC), 1, 0),
		pass,
		/* IFA_ADDRESS is the first attribute. */
		BPF_STMT(BPF_LD | BPF_B | BPF_ABS, NLMSG_HDRLEN),
		BPF_JUMP(BPF_JMP | BPF_JEQ, AF_INET, 0, 2),
		BPF_STMT(BPF_LD | BPF_ABS, attributes + NLA_HDRLEN),
		BPF_STMT(BPF_JMP | BPF_JA, 1),
		BPF_STMT(BPF_LD | BPF_ABS, attributes + NLA_HDRLEN + 12),
	};
	struct sock_fprog program = { .len = 16, .filter = code };
	struct step *step;
	uint32_t tail;

	for_each_step(step, service) {
		if (step->kind != &ip_kind)
			continue;
		ip_of(step)->subscribed = true;
		memcpy(&tail, ip_of(step)->prefix.address + ip_of(step)->prefix.size - 4, 4);
		code[program.len++] =
			(struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ, ntohl(tail), 0, 1);
		code[program.len++] = pass;
	}
	code[program.len++] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, 0);
	if (setsockopt(events, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof(program)))
		socket_set(events, SOL_SOCKET, SO_DETACH_FILTER, 0);
}

static void subscribe(struct service *service)
{
	const struct sockaddr_nl groups = {
		.nl_family = AF_NETLINK,
		.nl_groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR,
	};

	if (events < 0) {
		events = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_ROUTE);
		loop_add_input(bind(events, (const void *)&groups, sizeof(groups)) ? -1 : events,
			       take_events, service);
	}
	filter_events(service);
}

/* The prefix length of @ifa, if its subnet contains the address of @ip; otherwise -1. */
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

/* A missing interface or length comes from the narrowest local subnet with the address. */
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

/*
 * A copy of the address with no gate would answer as well as the holder, so the copy is removed.
 * The node's own address stays, and its address lease keeps the other nodes from using it.
 */
static const char *remove_stray(struct ip *ip)
{
	struct step *step = &ip->step;
	int err = klease_check_ip(step->subject, ip->interface);
	struct klease_conn *conn;

	if (err > 0) {
		conn = klease_connect();
		err = conn ? klease_remove_stray_ip(conn, step->service->name, step->subject,
						    ip->interface) :
			     -errno;
		klease_disconnect(conn);
		if (!err)
			say("%s: removed %s, which this node had without the lease",
			    step->service->name, step->subject);
	}
	snprintf(ip->words, sizeof(ip->words), "%s", klease_error());

	if (err != -EADDRINUSE)
		address_lease_drop(step);
	else if (!step->address_lease && !step->service->foreground)
		address_lease_want(step, "that node itself");
	ip->may_have_stray = err;
	ip->fit_is_current = !err || err == -EADDRINUSE;
	return err ? ip->words : NULL;
}

static enum fitness ip_fit(struct step *step)
{
	struct ip *ip = ip_of(step);

	if (!ip->subscribed)
		subscribe(step->service);
	if (!ip->fit_is_current) {
		ip->fit_is_current = true;
		find_place(ip);
		ip->problem = (ip->may_have_stray ? remove_stray(ip) : NULL) ?: link_problem(ip);
	}
	return step_fitness(step, ip->problem);
}

static int put_in_place(struct ip *ip)
{
	struct service *service = ip->step.service;
	int err;

	service->conn = service->conn ?: klease_connect();
	err = service->conn ? klease_fence_ip(service->conn, service->name, ip->address,
					      ip->interface, ip->margin) :
			      -errno;
	ip->may_be_missing = false;
	ip->gone = false;
	ip->placed = !err;
	return err ? step_fail(&ip->step, exit_status(err), "%s", klease_error()) : 0;
}

/* Also for the addresses below @step, so that they all share one round trip. */
static void want_address_leases(struct step *step)
{
	char *user = service_lease_value(step->service);

	for (; step; step = step->after)
		if (step->kind == &ip_kind && !step->address_lease)
			address_lease_want(step, user);
	free(user);
}

static int await_address_lease(struct step *step)
{
	uint64_t began = monotonic();
	int status = 0;

	if (!step->address_lease)
		want_address_leases(step);
	while (!status && !address_lease_usable(step)) {
		if (address_lease_rival(step))
			return step_fail(step, EXIT_NOT_HELD, "%s", address_lease_rival(step));
		status = step_wait(step, step->service->start_timeout, began, false);
	}
	return status ? step_fail(step, status, "%s; does another service use this address?",
				  step->why) :
			0;
}

static int ip_start(struct step *step)
{
	struct ip *ip = ip_of(step);

	take_events(NULL, events, 0, step->service);
	if (ip_fit(step) != FIT)
		return EX_UNAVAILABLE;
	ip->watch_is_current = true;
	return (step->service->foreground ? 0 : await_address_lease(step)) ?: put_in_place(ip);
}

static const char *ip_watch(struct step *step)
{
	struct ip *ip = ip_of(step);

	if (address_lease_rival(step))
		return address_lease_rival(step);
	if (ip->watch_is_current)
		return ip->problem;
	ip->watch_is_current = true;
	ip->problem = link_problem(ip);
	if (!ip->problem && ip->may_be_missing && put_in_place(ip))
		ip->problem = memcpy(ip->words, step->why, sizeof(ip->words));
	return ip->problem;
}

/* The gate of a link-local address is named ADDRESS%INTERFACE/LENGTH. */
static int take_our_gate(const struct klease_msg *msg, void *data)
{
	const char *name = klease_msg_string(msg, KLEASE_A_GATE), *zone = strchr(name, '%');
	struct ip *ip = data;
	const void *address;
	size_t len;

	address = klease_msg_bytes(msg, KLEASE_A_ADDRESS, &len);
	if (!is_address(ip, address, len) ||
	    strcmp(klease_msg_string(msg, KLEASE_A_NAME), ip->step.service->name) ||
	    (zone && ip->wanted && strcmp(strndupa(zone + 1, strcspn(zone + 1, "/")), ip->wanted)))
		return 0;
	return snprintf(ip->gate, sizeof(ip->gate), "%s", name);
}

/* Unless @known, the gate is looked for first. It may belong to another lease, or not exist. */
static int remove_gate(struct ip *ip, bool known)
{
	struct klease_conn *conn = klease_connect();
	int err;

	/* Without the module there is no gate. */
	if (!conn)
		return 0;
	err = known ? 1 : klease_get_gates(conn, take_our_gate, ip);
	if (err > 0)
		err = klease_unfence_ip(conn, known ? ip->address : ip->gate);
	klease_disconnect(conn);
	if (!err || err == -ENXIO)
		return 0;
	return step_fail(&ip->step, exit_status(err), "%s", klease_error());
}

static int ip_stop(struct step *step)
{
	struct ip *ip = ip_of(step);
	int status = remove_gate(ip, ip->placed && !kl_prefix_is_link_local(&ip->prefix));

	ip->gone = !status;
	return status;
}

static int ip_clear(struct step *step)
{
	struct ip *ip = ip_of(step);

	ip->placed = false;
	return ip->gone ? 0 : ip_stop(step);
}

const struct step_kind ip_kind = {
	.name = "ip",
	.fence = FENCE_PACKET,
	.independent = true,
	.parse = ip_parse,
	.resource = ip_resource,
	.inspect = ip_inspect,
	.fit = ip_fit,
	.start = ip_start,
	.watch = ip_watch,
	.stop = ip_stop,
	.clear = ip_clear,
};
