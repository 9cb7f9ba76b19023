/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A gate is what a module needs to put a resource under a lease. A gate passes work during one
 * tenure, and stops a safety margin before each deadline. It delays a release until the work has
 * drained, and is visible through netlink.
 */
#ifndef _KLEASE_GATE_H
#define _KLEASE_GATE_H

#include <klease/api.h>

#define KLEASE_GATE_NAME_MAX 127

struct klease_gate;

/**
 * struct klease_gate_config - a new gate; zero unused fields
 * @lease: name of the lease
 * @name: name of the gate, for display; truncated to KLEASE_GATE_NAME_MAX
 * @type: the kind of resource behind the gate
 * @guard: the safety margin; at most half the TTL, or 0 for a fifth of the TTL
 * @on_stuck: policy for work in flight at the deadline; not KLEASE_POLICY_KILL or _WATCHDOG
 * @reopen: open with each tenure, without klease_gate_open()
 * @opened: may be NULL; called whenever the gate opens, under the rules of klease_notify_t
 * @priv: for @opened
 * @address: a floating address, which no node may then have as its own
 * @address_len: 4, 16 or 0
 * @ifindex: shown in netlink
 * @changed: may be NULL; called likewise whenever klease_gate_passes() may have become true
 *	or klease_gate_lasts() false
 */
struct klease_gate_config {
	const char *lease;
	const char *name;
	enum klease_gate_type type;
	u64 guard;
	enum klease_policy on_stuck;
	bool reopen;
	void (*opened)(void *priv);
	void *priv;
	const void *address;
	size_t address_len;
	int ifindex;
	void (*changed)(void *priv);
};

/**
 * struct klease_gate_info - a snapshot of a gate
 * @open: the gate passes work
 * @token: the tenure that the gate belongs or last belonged to, or 0
 * @current_token: the tenure that klease_gate_open() would accept, or 0
 * @refused: number of work items refused
 * @in_flight: number of work items that have entered and not left
 * @completed: number of work items that have left; may wrap around
 * @foreign_token: the last tenure that another node was heard to have, or 0; a hint
 */
struct klease_gate_info {
	bool open;
	u64 token;
	u64 current_token;
	u64 refused;
	u64 in_flight;
	u64 completed;
	u64 foreign_token;
};

struct klease_gate *klease_gate_create(struct net *net, const struct klease_gate_config *config);
void klease_gate_destroy(struct klease_gate *gate);
void klease_gate_info(struct klease_gate *gate, struct klease_gate_info *info);
int klease_gate_open(struct klease_gate *gate, u64 token);
int klease_gate_outbid(struct klease_gate *gate, u64 token, u64 *counter);
void klease_gate_shut(struct klease_gate *gate, enum klease_reason reason);
void klease_gate_abandon(struct klease_gate *gate, bool fenced);

bool klease_gate_passes(const struct klease_gate *gate);
bool klease_gate_lasts(const struct klease_gate *gate);
void klease_gate_refuse(struct klease_gate *gate);
bool klease_gate_try_enter(struct klease_gate *gate);
bool klease_gate_enter(struct klease_gate *gate);
bool klease_gate_leave(struct klease_gate *gate);
bool klease_gate_spares(const struct klease_gate *gate, const void *address, size_t len,
			__be16 port);

#endif /* _KLEASE_GATE_H */
