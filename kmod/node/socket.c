// SPDX-License-Identifier: GPL-2.0
/* The UDP socket, for IPv4 and IPv6. Nothing here waits once it is open. */
#include <linux/pkt_sched.h>
#include <net/addrconf.h>
#include <net/ip6_route.h>
#include <net/ipv6_stubs.h>
#include <net/route.h>

#include "compat.h"
#include "node.h"

/* CS6, as routing protocols use: a late renewal costs a failover. */
#define KL_TOS 0xc0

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
	bool ours = false;
	int err;

	/* bind() would not tell where ip_nonlocal_bind is on, as on many HA hosts. */
	if (local->family == AF_INET) {
		port.local_ip = local->v4;
		ours = inet_addr_type(node->net, local->v4.s_addr) == RTN_LOCAL;
#if IS_ENABLED(CONFIG_IPV6)
	} else {
		port.local_ip6 = local->v6;
		ours = ipv6_chk_addr(node->net, &local->v6, NULL, 0);
#endif
	}
	if (!ours) {
		NL_SET_ERR_MSG(extack, "the address of this node is not on this machine");
		return ERR_PTR(-EADDRNOTAVAIL);
	}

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
	udp_tunnel_xmit_skb(rt, sk, skb, fl.saddr, fl.daddr, KL_TOS, ip4_dst_hoplimit(&rt->dst), 0,
			    from->port, to->port, false, false);
	return 0;
}

static int kl_socket_send6(struct sock *sk, struct sk_buff *skb, const struct kl_endpoint *from,
			   const struct kl_endpoint *to, struct dst_cache *route)
{
#if IS_ENABLED(CONFIG_IPV6)
	struct flowi6 fl = {
		.flowi6_proto = IPPROTO_UDP,
		.saddr = from->v6,
		.daddr = to->v6,
		.fl6_sport = from->port,
		.fl6_dport = to->port,
	};
	struct dst_entry *dst = route ? dst_cache_get_ip6(route, &fl.saddr) : NULL;

	if (!dst) {
		dst = ipv6_stub->ipv6_dst_lookup_flow(sock_net(sk), sk, &fl, NULL);
		if (IS_ERR(dst))
			return PTR_ERR(dst);
		if (route)
			dst_cache_set_ip6(route, dst, &fl.saddr);
	}
	udp_tunnel6_xmit_skb(dst, sk, skb, NULL, &fl.saddr, &fl.daddr, KL_TOS,
			     ip6_dst_hoplimit(dst), 0, from->port, to->port, false);
	return 0;
#else
	return -EAFNOSUPPORT;
#endif
}

/* Always from the configured address. Consumes @skb; bottom halves are off. */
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
