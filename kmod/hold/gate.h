/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _KL_GATE_H
#define _KL_GATE_H

#include <klease/gate.h>

#include "alarm.h"
#include "hold.h"

/* The counters only increase, so that the number in flight over all CPUs is never too low. */
struct kl_gate_counts {
	unsigned long entered;
	unsigned long left;
	unsigned long refused;
};

/* Protected by the node's lock, except for the fields that the lockless checks and timers read. */
struct klease_gate {
	atomic64_t token; /* equals tenure, or 0 once the gate is shut for the rest of it */
	struct klease_watch watch; /* holds the safety margin that is in effect */
	struct kl_gate_counts __percpu *counts;

	u64 tenure;
	u64 margin; /* the safety margin as configured */
	unsigned int openings;
	int overran; /* work was in flight at the last deadline; keeps both timers from acting */
	int stuck; /* stuck work was found and has not been reported yet */
	bool open; /* as last reported */
	bool reopen;
	u64 give_up_at; /* when to stop waiting for work in flight; 0 for never */
	bool fenced; /* the resource keeps such work from affecting the next owner */
	u8 reason;
	u8 type;
	u8 on_stuck;
	struct hrtimer timer; /* fires at the start of the safety margin */
	struct kl_alarm alarm; /* fires at the deadline */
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
bool kl_gates_cover_node(const struct kl_node *node, const struct kl_peers *peers);

#endif /* _KL_GATE_H */
