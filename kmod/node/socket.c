// SPDX-License-Identifier: GPL-2.0
/* The UDP socket, for IPv4 and IPv6. Once the socket is open, sending never sleeps. */
#include <linux/pkt_sched.h>
#include <net/addrconf.h>
#include <net/ip6_route.h>
#include <net/route.h>

#include "compat.h"
#include "node.h"

#if !IS_ENABLED(CONFIG_NET_UDP_TUNNEL)
#error "klease needs CONFIG_NET_UDP_TUNNEL, which CONFIG_VXLAN selects"
#endif

/* Use CS6, as routing protocols do, because a late renewal causes a failover. */
#define KL_TOS 0xc0

/* Is @local an address in @vrf, or outside every VRF if @vrf is NULL? Called under RCU. */
static bool kl_address_in(struct net *net, const struct net_device *vrf,
			  const struct kl_endpoint *local)
{
	if (local->family == AF_INET)
		return inet_addr_type_dev_table(net, vrf, local->v4.s_addr) == RTN_LOCAL;
	return IS_ENABLED(CONFIG_IPV6) && ipv6_chk_addr(net, &local->v6, vrf, 0);
}

/*
 * Returns the ifindex of the VRF that has @local, or 0 if the address is outside every VRF, which
 * takes precedence. bind() cannot answer this where ip_nonlocal_bind is on, as it is on many HA
 * hosts.
 */
static int kl_socket_find_vrf(struct net *net, const struct kl_endpoint *local,
			      struct netlink_ext_ack *extack)
{
	int ifindex = 0, found = 0;
	struct net_device *dev;

	if (local->family == AF_INET6 && !ipv6_mod_enabled()) {
		NL_SET_ERR_MSG(extack, "IPv6 is disabled in this kernel; use IPv4 addresses");
		return -EAFNOSUPPORT;
	}

	rcu_read_lock();
	if (kl_address_in(net, NULL, local)) {
		found = 1;
	} else {
		for_each_netdev_rcu(net, dev) {
			if (netif_is_l3_master(dev) && kl_address_in(net, dev, local)) {
				ifindex = dev->ifindex;
				found++;
			}
		}
	}
	rcu_read_unlock();

	if (!found) {
		NL_SET_ERR_MSG(extack, "the address of this node is not on this machine");
		return -EADDRNOTAVAIL;
	}
	if (found > 1) {
		NL_SET_ERR_MSG(extack, "the address of this node is in more than one VRF");
		return -EINVAL;
	}
	return ifindex;
}

/* Rebind a socket whose address has moved to another VRF. A missing address may still come back. */
int kl_socket_follow(struct socket *sock, const struct kl_endpoint *local)
{
	int vrf = kl_socket_find_vrf(sock_net(sock->sk), local, NULL);

	if (vrf < 0 || vrf == READ_ONCE(sock->sk->sk_bound_dev_if))
		return 0;
	return sock_bindtoindex(sock->sk, vrf, true);
}

struct socket *kl_socket_open(struct kl_node *node, const struct kl_endpoint *local,
			      udp_tunnel_encap_rcv_t receive, struct netlink_ext_ack *extack)
{
	struct udp_tunnel_sock_cfg tunnel = {
		.sk_user_data = node,
		.encap_type = 1,
		.encap_rcv = receive,
	};
	struct udp_port_cfg port = {
		.family = local->family,
		.local_udp_port = local->port,
		.use_udp_checksums = true,
		.use_udp6_tx_checksums = true,
		.use_udp6_rx_checksums = true,
		.ipv6_v6only = true,
	};
	struct socket *sock;
	int err;

	port.bind_ifindex = kl_socket_find_vrf(node->net, local, extack);
	if (port.bind_ifindex < 0)
		return ERR_PTR(port.bind_ifindex);
	if (local->family == AF_INET)
		port.local_ip = local->v4;
#if IS_ENABLED(CONFIG_IPV6)
	else
		port.local_ip6 = local->v6;
#endif

	err = udp_sock_create(node->net, &port, &sock);
	if (err) {
		NL_SET_ERR_MSG(extack, "cannot bind the UDP port of this node");
		return ERR_PTR(err);
	}
	sock->sk->sk_allocation = GFP_ATOMIC;
	kl_udp_tunnel_init(node->net, sock, &tunnel);
	return sock;
}

static int kl_socket_send4(struct sock *sk, struct sk_buff *skb, const struct kl_endpoint *from,
			   const struct kl_endpoint *to, struct dst_cache *route)
{
	struct flowi4 fl = {
		.flowi4_oif = READ_ONCE(sk->sk_bound_dev_if),
		.flowi4_proto = IPPROTO_UDP,
		.saddr = from->v4.s_addr,
		.daddr = to->v4.s_addr,
		.fl4_sport = from->port,
		.fl4_dport = to->port,
	};
	struct rtable *rt = route ? dst_cache_get_ip4(route, &fl.saddr) : NULL;

	if (!rt) {
		rt = ip_route_output_flow(sock_net(sk), &fl, sk);
		if (IS_ERR(rt))
			return PTR_ERR(rt);
		if (route)
			dst_cache_set_ip4(route, &rt->dst, fl.saddr);
	}
	kl_udp_tunnel_xmit(rt, sk, skb, fl.saddr, fl.daddr, KL_TOS, ip4_dst_hoplimit(&rt->dst), 0,
			   from->port, to->port, false, false);
	return 0;
}

static int kl_socket_send6(struct sock *sk, struct sk_buff *skb, const struct kl_endpoint *from,
			   const struct kl_endpoint *to, struct dst_cache *route)
{
#if IS_ENABLED(CONFIG_IPV6)
	struct flowi6 fl = {
		.flowi6_oif = READ_ONCE(sk->sk_bound_dev_if),
		.flowi6_proto = IPPROTO_UDP,
		.saddr = from->v6,
		.daddr = to->v6,
		.fl6_sport = from->port,
		.fl6_dport = to->port,
	};
	struct dst_entry *dst = route ? dst_cache_get_ip6(route, &fl.saddr) : NULL;

	if (!dst) {
		dst = ip6_dst_lookup_flow(sock_net(sk), sk, &fl, NULL);
		if (IS_ERR(dst))
			return PTR_ERR(dst);
		if (route)
			dst_cache_set_ip6(route, dst, &fl.saddr);
	}
	kl_udp_tunnel6_xmit(dst, sk, skb, NULL, &fl.saddr, &fl.daddr, KL_TOS, ip6_dst_hoplimit(dst),
			    0, from->port, to->port, false);
	return 0;
#else
	return -EAFNOSUPPORT;
#endif
}

/* Send from the configured address. Consumes @skb. Called with bottom halves disabled. */
int kl_socket_send(struct socket *sock, struct sk_buff *skb, const struct kl_endpoint *from,
		   const struct kl_endpoint *to, struct dst_cache *route)
{
	struct sock *sk = sock->sk;
	int err;

	skb->priority = TC_PRIO_CONTROL;
	skb->ignore_df = 1;
	rcu_read_lock();
	if (to->family != from->family)
		err = -EAFNOSUPPORT;
	else if (to->family == AF_INET)
		err = kl_socket_send4(sk, skb, from, to, route);
	else
		err = kl_socket_send6(sk, skb, from, to, route);
	rcu_read_unlock();
	if (err)
		kfree_skb(skb);
	return err;
}
