/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _KL_GATE_H
#define _KL_GATE_H

#include <klease/gate.h>

#include "hold.h"

/* They only grow, so that a sum over all CPUs is never too low. */
struct kl_gate_counts {
	unsigned long entered;
	unsigned long left;
	unsigned long refused;
};

/* Under the node's lock, but for what the checks and the timer read. */
struct klease_gate {
	atomic64_t token; /* tenure, or 0 once it is shut for the rest of that */
	struct klease_watch watch; /* has the guard in effect */
	struct kl_gate_counts __percpu *counts;

	u64 tenure;
	atomic64_t deadline; /* the last that was heard of for tenure */
	u64 guard; /* as configured */
	unsigned int openings;
	int stuck; /* and not yet reported */
	bool open; /* as last reported */
	bool reopen;
	u64 give_up_at; /* on what is in flight; 0 for never */
	bool fenced; /* the resource keeps that from the next owner */
	u8 reason;
	u8 type;
	u8 on_stuck;
	struct hrtimer timer;
	struct delayed_work work;
	void (*opened)(void *priv);
	void (*changed)(void *priv);
	void *priv;

	struct list_head list;
	unsigned long id;
	struct in6_addr address;
	u8 address_len;
	int ifindex;
	char name[KLEASE_GATE_NAME_MAX + 1];
};

unsigned long kl_gate_in_flight(const struct klease_gate *gate);
u64 kl_gate_refused(const struct klease_gate *gate);
/* These two run under the node's lock. */
void kl_gate_review(struct klease_gate *gate);
bool kl_gates_cover_member(const struct kl_node *node, const struct kl_peers *peers);

#endif /* _KL_GATE_H */
