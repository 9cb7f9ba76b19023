// SPDX-License-Identifier: GPL-2.0
/*
 * Packet gates.
 *
 *                address gate            mark gate
 *   prerouting   destination, first
 *   input                                last, after any rule that marks
 *   postrouting  source, last (SNAT)     last
 *   ARP output   sender
 *
 * Each kind has its hooks only while a namespace has a gate of that kind.
 */
#include <linux/hashtable.h>
#include <linux/if_arp.h>
#include <linux/inetdevice.h>
#include <linux/module.h>
#include <linux/netfilter_arp.h>
#include <linux/netfilter_ipv4.h>
#include <linux/udp.h>
#include <net/addrconf.h>
#include <net/arp.h>
#include <net/ip.h>
#include <net/ndisc.h>
#include <net/netns/generic.h>
#include <net/route.h>

#include "compat.h"
#include "packet.h"

/*
 * Any announcement may be lost, and a neighbour may miss them all for a while. After the first few
 * announcements, the interval doubles up to a limit, and stays at the limit while the gate is open.
 */
#define KL_ANNOUNCE_INTERVAL (HZ / 2)
#define KL_ANNOUNCE_QUICKLY 3
#define KL_ANNOUNCE_DOUBLINGS 7

struct kl_packet_gate {
	struct hlist_node node;
	struct kl_match match;
	struct klease_gate *gate;
	struct net *net;
	int ifindex;
	atomic_t announcements; /* number sent since the gate opened or the link changed */
	struct delayed_work announce;
	char lease[];
};

/* Read under RCU; changed under kl_packet_mutex. */
struct kl_packet_net {
	struct hlist_head marks;
	DECLARE_HASHTABLE(addresses, 5);
	unsigned int nr_marks, nr_addresses;
};

static DEFINE_MUTEX(kl_packet_mutex);
static unsigned int kl_packet_net_id __read_mostly;

static struct kl_packet_net *kl_packet_net(const struct net *net)
{
	return net_generic(net, kl_packet_net_id);
}

/* Floating addresses of one network differ in their last byte. */
static struct hlist_head *kl_bucket(struct kl_packet_net *pn, const void *address, size_t len)
{
	if (!len)
		return &pn->marks;
	return &pn->addresses[((const u8 *)address)[len - 1] % HASH_SIZE(pn->addresses)];
}

static __always_inline bool kl_address_refused(struct kl_packet_net *pn, const void *address,
					       size_t len, const struct net_device *dev)
{
	struct kl_packet_gate *pg;

	hlist_for_each_entry_rcu(pg, kl_bucket(pn, address, len), node) {
		if (pg->match.address_len != len || memcmp(&pg->match.address, address, len) ||
		    (pg->match.link && pg->match.link != dev->ifindex))
			continue;
		if (klease_gate_passes(pg->gate))
			return false;
		klease_gate_refuse(pg->gate);
		return true;
	}
	return false;
}

/*
 * Returns the transport protocol and sets *@offset to its header, or returns -1 for a later
 * fragment.
 */
static int kl_transport(const struct sk_buff *skb, u8 family, int *offset)
{
	__be16 fragment;
	u8 protocol;

	if (family == NFPROTO_IPV4) {
		*offset = skb_network_offset(skb) + ip_hdrlen(skb);
		return ip_hdr(skb)->frag_off & htons(IP_OFFSET) ? -1 : ip_hdr(skb)->protocol;
	}
	protocol = ipv6_hdr(skb)->nexthdr;
	*offset = ipv6_skip_exthdr(skb, skb_network_offset(skb) + sizeof(struct ipv6hdr), &protocol,
				   &fragment);
	return *offset < 0 || (fragment & htons(IP6_OFFSET)) ? -1 : protocol;
}

/* A gate always passes the node's own datagrams, and the neighbour discovery that they need. */
static bool kl_spared(const struct klease_gate *gate, const struct sk_buff *skb,
		      const struct nf_hook_state *state)
{
	bool in = state->hook == NF_INET_LOCAL_IN;
	int offset, protocol = kl_transport(skb, state->pf, &offset);
	struct udphdr udp;
	__be16 port;
	u8 type;

	if (protocol == IPPROTO_ICMPV6)
		return !skb_copy_bits(skb, offset, &type, sizeof(type)) &&
		       (type == NDISC_NEIGHBOUR_SOLICITATION ||
			type == NDISC_NEIGHBOUR_ADVERTISEMENT);
	if (protocol != IPPROTO_UDP || skb_copy_bits(skb, offset, &udp, sizeof(udp)))
		return false;

	port = in ? udp.dest : udp.source;
	if (state->pf == NFPROTO_IPV4)
		return klease_gate_spares(gate, in ? &ip_hdr(skb)->daddr : &ip_hdr(skb)->saddr,
					  sizeof(struct in_addr), port);
	return klease_gate_spares(gate, in ? &ipv6_hdr(skb)->daddr : &ipv6_hdr(skb)->saddr,
				  sizeof(struct in6_addr), port);
}

static unsigned int kl_hook_mark(void *priv, struct sk_buff *skb, const struct nf_hook_state *state)
{
	struct kl_packet_gate *pg;

	if (!skb->mark)
		return NF_ACCEPT;
	hlist_for_each_entry_rcu(pg, &kl_packet_net(state->net)->marks, node) {
		if ((skb->mark & pg->match.mask) != pg->match.mark ||
		    klease_gate_passes(pg->gate) || kl_spared(pg->gate, skb, state))
			continue;
		klease_gate_refuse(pg->gate);
		return NF_DROP;
	}
	return NF_ACCEPT;
}

static unsigned int kl_hook_in(void *priv, struct sk_buff *skb, const struct nf_hook_state *state)
{
	struct kl_packet_net *pn = kl_packet_net(state->net);
	bool refused;

	if (state->pf == NFPROTO_IPV4)
		refused = kl_address_refused(pn, &ip_hdr(skb)->daddr, sizeof(struct in_addr),
					     state->in);
	else
		refused = kl_address_refused(pn, &ipv6_hdr(skb)->daddr, sizeof(struct in6_addr),
					     state->in);
	return refused ? NF_DROP : NF_ACCEPT;
}

/* The source address of an advertisement may differ from the address that it advertises. */
static bool kl_advertisement_refused(struct kl_packet_net *pn, const struct sk_buff *skb,
				     const struct net_device *dev)
{
	struct nd_msg msg;

	return ipv6_hdr(skb)->nexthdr == IPPROTO_ICMPV6 &&
	       !skb_copy_bits(skb, skb_network_offset(skb) + sizeof(struct ipv6hdr), &msg,
			      sizeof(msg)) &&
	       msg.icmph.icmp6_type == NDISC_NEIGHBOUR_ADVERTISEMENT &&
	       kl_address_refused(pn, &msg.target, sizeof(msg.target), dev);
}

static unsigned int kl_hook_out(void *priv, struct sk_buff *skb, const struct nf_hook_state *state)
{
	struct kl_packet_net *pn = kl_packet_net(state->net);
	bool refused;

	if (state->pf == NFPROTO_IPV4)
		refused = kl_address_refused(pn, &ip_hdr(skb)->saddr, sizeof(struct in_addr),
					     state->out);
	else
		refused = kl_address_refused(pn, &ipv6_hdr(skb)->saddr, sizeof(struct in6_addr),
					     state->out) ||
			  kl_advertisement_refused(pn, skb, state->out);
	return refused ? NF_DROP : NF_ACCEPT;
}

/* Neighbours learn the sender's address from an ARP request as well as from a reply. */
static unsigned int kl_hook_arp(void *priv, struct sk_buff *skb, const struct nf_hook_state *state)
{
	int offset = skb_network_offset(skb) + sizeof(struct arphdr) + arp_hdr(skb)->ar_hln;
	__be32 sender;

	if (!skb_copy_bits(skb, offset, &sender, sizeof(sender)) &&
	    kl_address_refused(kl_packet_net(state->net), &sender, sizeof(sender), state->out))
		return NF_DROP;
	return NF_ACCEPT;
}

/* The very last priority belongs to connection tracking. */
/* clang-format off */
#define KL_HOOK(function, family, number, when) \
	{ .hook = (function), .pf = (family), .hooknum = (number), .priority = (when) }
/* clang-format on */

static const struct nf_hook_ops kl_address_hooks[] = {
	KL_HOOK(kl_hook_in, NFPROTO_IPV4, NF_INET_PRE_ROUTING, NF_IP_PRI_FIRST + 1),
	KL_HOOK(kl_hook_out, NFPROTO_IPV4, NF_INET_POST_ROUTING, NF_IP_PRI_LAST - 1),
	KL_HOOK(kl_hook_in, NFPROTO_IPV6, NF_INET_PRE_ROUTING, NF_IP_PRI_FIRST + 1),
	KL_HOOK(kl_hook_out, NFPROTO_IPV6, NF_INET_POST_ROUTING, NF_IP_PRI_LAST - 1),
	KL_HOOK(kl_hook_arp, NFPROTO_ARP, NF_ARP_OUT, NF_IP_PRI_LAST - 1),
};

static const struct nf_hook_ops kl_mark_hooks[] = {
	KL_HOOK(kl_hook_mark, NFPROTO_IPV4, NF_INET_LOCAL_IN, NF_IP_PRI_LAST - 1),
	KL_HOOK(kl_hook_mark, NFPROTO_IPV4, NF_INET_POST_ROUTING, NF_IP_PRI_LAST - 1),
	KL_HOOK(kl_hook_mark, NFPROTO_IPV6, NF_INET_LOCAL_IN, NF_IP_PRI_LAST - 1),
	KL_HOOK(kl_hook_mark, NFPROTO_IPV6, NF_INET_POST_ROUTING, NF_IP_PRI_LAST - 1),
};

/* Add @change, which is 1 or -1, to the number of gates of this kind, and update the hooks. */
static int kl_packet_count(const struct kl_packet_gate *pg, int change)
{
	bool address = pg->match.address_len;
	const struct nf_hook_ops *hooks = address ? kl_address_hooks : kl_mark_hooks;
	unsigned int nr_hooks = address ? ARRAY_SIZE(kl_address_hooks) : ARRAY_SIZE(kl_mark_hooks);
	struct kl_packet_net *pn = kl_packet_net(pg->net);
	unsigned int *gates = address ? &pn->nr_addresses : &pn->nr_marks;
	int err = *gates ? 0 : nf_register_net_hooks(pg->net, hooks, nr_hooks);

	if (err)
		return err;
	*gates += change;
	if (!*gates)
		nf_unregister_net_hooks(pg->net, hooks, nr_hooks);
	return 0;
}

static void kl_packet_advertise(struct net_device *dev, const struct in6_addr *address)
{
#if IS_ENABLED(CONFIG_IPV6)
	const struct in6_addr all_nodes = IN6ADDR_LINKLOCAL_ALLNODES_INIT;
	bool router = dev_net(dev)->ipv6.devconf_all->forwarding;

	kl_ndisc_send_na(dev, &all_nodes, address, router, false, true, true);
#endif
}

/* Announcements go through the hooks like any packet, so a late one is dropped. */
static void kl_packet_announce(struct work_struct *work)
{
	struct kl_packet_gate *pg = container_of(to_delayed_work(work), typeof(*pg), announce);
	__be32 v4 = pg->match.address.s6_addr32[0];
	struct klease_gate *gate = smp_load_acquire(&pg->gate); /* see kl_packet_insert() */
	struct net_device *dev;
	int doublings;

	if (gate && !klease_gate_lasts(gate))
		return;
	dev = dev_get_by_index(pg->net, pg->ifindex);
	if (dev && netif_running(dev)) {
		if (pg->match.address_len == sizeof(v4))
			arp_send(ARPOP_REQUEST, ETH_P_ARP, v4, dev, v4, NULL, dev->dev_addr, NULL);
		else
			kl_packet_advertise(dev, &pg->match.address);
	}
	dev_put(dev);
	doublings = atomic_inc_return(&pg->announcements) - KL_ANNOUNCE_QUICKLY;
	schedule_delayed_work(&pg->announce,
			      KL_ANNOUNCE_INTERVAL << clamp(doublings, 0, KL_ANNOUNCE_DOUBLINGS));
}

static void kl_packet_announce_anew(void *priv)
{
	struct kl_packet_gate *pg = priv;

	atomic_set(&pg->announcements, 0);
	mod_delayed_work(system_wq, &pg->announce, 0);
}

/* Announce again when a link comes back, fails over, or changes its hardware address. */
static int kl_packet_link_event(struct notifier_block *block, unsigned long event, void *info)
{
	const struct net_device *dev = netdev_notifier_info_to_dev(info);
	struct kl_packet_gate *pg;
	int bucket;

	if (event != NETDEV_UP && event != NETDEV_CHANGE && event != NETDEV_CHANGEADDR &&
	    event != NETDEV_NOTIFY_PEERS && event != NETDEV_BONDING_FAILOVER)
		return NOTIFY_DONE;
	rcu_read_lock();
	hash_for_each_rcu(kl_packet_net(dev_net(dev))->addresses, bucket, pg, node)
		if (pg->ifindex == dev->ifindex)
			kl_packet_announce_anew(pg);
	rcu_read_unlock();
	return NOTIFY_DONE;
}

static struct notifier_block kl_packet_link_notifier = { .notifier_call = kl_packet_link_event };

static struct kl_packet_gate *kl_packet_find(struct kl_packet_net *pn, const struct kl_match *match)
{
	struct kl_packet_gate *pg;

	hlist_for_each_entry(pg, kl_bucket(pn, &match->address, match->address_len), node)
		if (!memcmp(&pg->match, match, sizeof(*match)))
			return pg;
	return NULL;
}

static void kl_packet_free(struct kl_packet_gate *pg)
{
	struct klease_gate *gate = xchg(&pg->gate, NULL);

	/* Cancel twice, because the work uses the gate and the gate queues the work. */
	cancel_delayed_work_sync(&pg->announce);
	klease_gate_destroy(gate);
	cancel_delayed_work_sync(&pg->announce);
	kfree(pg);
}

static int kl_packet_insert(struct net *net, const struct kl_match *match,
			    struct klease_gate_config *config)
{
	struct kl_packet_net *pn = kl_packet_net(net);
	struct kl_packet_gate *pg = kl_packet_find(pn, match);
	size_t size = strlen(config->lease) + 1;
	struct klease_gate *gate;
	int err;

	if (pg && strcmp(pg->lease, config->lease))
		return -EBUSY;
	if (pg) {
		/* The caller is putting the address back. */
		if (match->address_len)
			kl_packet_announce_anew(pg);
		return -EEXIST;
	}
	pg = kzalloc(struct_size(pg, lease, size), GFP_KERNEL);
	if (!pg)
		return -ENOMEM;
	pg->match = *match;
	pg->net = net;
	pg->ifindex = config->ifindex;
	memcpy(pg->lease, config->lease, size);
	INIT_DELAYED_WORK(&pg->announce, kl_packet_announce);

	config->type = match->address_len ? KLEASE_GATE_TYPE_IP : KLEASE_GATE_TYPE_MARK;
	config->reopen = true;
	config->opened = match->address_len ? kl_packet_announce_anew : NULL;
	config->priv = pg;
	config->address = &match->address;
	config->address_len = match->address_len;
	gate = klease_gate_create(net, config);
	if (IS_ERR(gate)) {
		kfree(pg);
		return PTR_ERR(gate);
	}
	smp_store_release(&pg->gate, gate); /* the first announcement may be under way */

	err = kl_packet_count(pg, 1);
	if (err) {
		kl_packet_free(pg);
		return err;
	}
	hlist_add_head_rcu(&pg->node, kl_bucket(pn, &match->address, match->address_len));
	return 0;
}

int kl_packet_gate_add(struct net *net, const struct kl_match *match,
		       struct klease_gate_config *config)
{
	int err;

	/* Unloading would let everything through, so each gate pins the module. */
	if (!try_module_get(THIS_MODULE))
		return -ENODEV;
	mutex_lock(&kl_packet_mutex);
	err = kl_packet_insert(net, match, config);
	mutex_unlock(&kl_packet_mutex);
	if (err)
		module_put(THIS_MODULE);
	return err;
}

static void kl_packet_remove(struct kl_packet_gate *pg)
{
	hlist_del_rcu(&pg->node);
	kl_packet_count(pg, -1);
	synchronize_net();
	kl_packet_free(pg);
	module_put(THIS_MODULE);
}

static bool kl_address_assigned(struct net *net, const struct kl_match *match)
{
	struct net_device *dev;
	bool found = false;

	if (match->address_len == sizeof(struct in_addr))
		return __ip_dev_find(net, match->address.s6_addr32[0], false);
	if (!IS_ENABLED(CONFIG_IPV6) || !match->address_len)
		return false;

	/* A lookup covers one VRF; the loopback device stands for the default one. */
	rcu_read_lock();
	for_each_netdev_rcu(net, dev)
		if (match->link ? dev->ifindex == match->link :
				  netif_is_l3_master(dev) || dev == net->loopback_dev)
			found |= ipv6_chk_addr_and_flags(net, &match->address, dev, !match->link,
							 true, 0);
	rcu_read_unlock();
	return found;
}

int kl_packet_gate_del(struct net *net, const struct kl_match *match)
{
	struct kl_packet_net *pn = kl_packet_net(net);
	struct kl_packet_gate *pg;
	int err = 0;

	mutex_lock(&kl_packet_mutex);
	pg = kl_packet_find(pn, match);
	if (!pg)
		err = -ENXIO;
	else if (kl_address_assigned(net, match))
		err = -EBUSY;
	else
		kl_packet_remove(pg);
	mutex_unlock(&kl_packet_mutex);
	return err;
}

/* Interfaces leave the namespace before this runs, so no address is left without its gate. */
static void __net_exit kl_packet_net_exit(struct net *net)
{
	struct kl_packet_net *pn = kl_packet_net(net);
	struct kl_packet_gate *pg;
	struct hlist_node *next;
	int bucket;

	mutex_lock(&kl_packet_mutex);
	hlist_for_each_entry_safe(pg, next, &pn->marks, node)
		kl_packet_remove(pg);
	hash_for_each_safe(pn->addresses, bucket, next, pg, node)
		kl_packet_remove(pg);
	mutex_unlock(&kl_packet_mutex);
}

static struct pernet_operations kl_packet_net_ops = {
	.exit = kl_packet_net_exit,
	.id = &kl_packet_net_id,
	.size = sizeof(struct kl_packet_net),
};

int kl_packet_init(void)
{
	int err = register_pernet_subsys(&kl_packet_net_ops);

	if (err)
		return err;
	err = register_netdevice_notifier(&kl_packet_link_notifier);
	if (err)
		unregister_pernet_subsys(&kl_packet_net_ops);
	return err;
}

void kl_packet_exit(void)
{
	unregister_netdevice_notifier(&kl_packet_link_notifier);
	unregister_pernet_subsys(&kl_packet_net_ops);
}
