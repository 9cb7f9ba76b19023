/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _KL_PACKET_H
#define _KL_PACKET_H

#include <klease/gate.h>
#include <linux/in6.h>

/* What a packet gate matches: an address, or else a firewall mark. Unused fields are 0. */
struct kl_match {
	struct in6_addr address;
	u32 address_len;
	int link; /* for a link-local address, the index of its interface */
	u32 mark;
	u32 mask;
};

int kl_packet_init(void);
void kl_packet_exit(void);

/* The caller sets the fields lease, name, guard and ifindex of @config. */
int kl_packet_gate_add(struct net *net, const struct kl_match *match,
		       struct klease_gate_config *config);
int kl_packet_gate_del(struct net *net, const struct kl_match *match);

#endif /* _KL_PACKET_H */
