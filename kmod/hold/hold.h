/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Holds, which are local requests for leases, and watches. Unless a comment says otherwise, these
 * functions are called under the node's lock.
 */
#ifndef _KL_HOLD_H
#define _KL_HOLD_H

#include <klease/api.h>
#include <klease/gate.h>
#include <linux/uidgid.h>

#include "bound.h"
#include "node/lease.h"
#include "policy.h"

/* The callbacks from this layer to the layer above. They are called under the node's lock. */
struct kl_hold_ops {
	void (*hold_event)(const struct klease_hold *hold, enum klease_event event, u64 now);
	void (*gate_event)(const struct klease_gate *gate, enum klease_event event);
};

extern const struct kl_hold_ops *kl_hold_ops;

/* One request for a lease. It waits in the queue, and then has at most one tenure. */
struct klease_hold {
	struct list_head queue; /* empty once the request is over */
	struct kl_lease *lease;
	struct kl_bound *bound; /* the bound processes, if the hold ever had any */
	struct kl_on_loss *on_loss; /* applies the policy, if there is one */
	klease_notify_t notify;
	void *priv;
	atomic64_t token;
	u64 keepalive_until;
	u32 keepalive_us;
	union {
		u32 notice_us; /* used until the lease is granted */
		u32 target; /* id of the node that gets the lease next, if has_target */
	};
	kuid_t uid;
	u32 ttl_us;
	u8 state; /* enum klease_state */
	u8 reason; /* enum klease_reason */
	u8 policy; /* enum klease_policy */
	u8 rank; /* 0 for none */
	bool once : 1;
	bool must_release : 1; /* KLEASE_ACQUIRE_MUST_RELEASE */
	bool charged : 1; /* counts against the limit of uid */
	bool detached : 1; /* stays held although it has no owner */
	bool orphan : 1; /* has no owner, so it is freed when the request is over */
	bool handover : 1; /* the owner has been asked to release the lease */
	bool has_target : 1;
	bool counted_eager : 1; /* counts in nr_eager of the node */
	bool supervised : 1; /* the owner stops the bound processes for a handover */
	u8 value_len;
	u8 value[];
};

/* A watch follows this node's tenures of a lease, whoever holds them. Each gate has a watch. */
struct klease_watch {
	struct hlist_node list;
	struct kl_lease *lease;
	klease_notify_t notify;
	void *priv;
	u64 pinned; /* token of the tenure whose release waits for this watch */
	u64 margin; /* while pinned, the TTL must cover this safety margin */
};

static inline struct klease_hold *kl_lease_head(const struct kl_lease *lease)
{
	if (list_empty(&lease->holds))
		return NULL;
	return list_first_entry(&lease->holds, struct klease_hold, queue);
}

static inline bool kl_is_held(enum klease_state state)
{
	return state == KLEASE_STATE_HELD || state == KLEASE_STATE_OVERDUE;
}

/* With a larger safety margin, a gate would shut in every term before the renewal completed. */
static inline bool kl_ttl_covers(u32 ttl_us, u64 margin)
{
	return margin <= ttl_us * KL_US / 2;
}

/* hold.c; the first three are called without the lock. */
int kl_holds_init(const struct kl_hold_ops *ops);
void kl_holds_exit(void);
struct klease_hold *kl_hold_alloc(const struct klease_request *request);
void kl_hold_discard(struct klease_hold *hold);
int kl_hold_submit(struct kl_node *node, struct klease_hold *hold,
		   const struct klease_request *request, u64 now);
void kl_hold_release(struct klease_hold *hold, u64 now);
void kl_hold_abandon(struct klease_hold *hold, u64 now);
void kl_hold_set_rank(struct klease_hold *hold, u8 rank);
void kl_hold_ask_to_leave(struct klease_hold *hold, bool asked);
void kl_hold_disown(struct klease_hold *hold, u64 now);
int kl_hold_keepalive(struct klease_hold *hold, u64 now);
int kl_hold_set_ttl(struct klease_hold *hold, u64 ttl);
void kl_hold_set_bound(struct klease_hold *hold, struct kl_bound *bound);
/* These implement struct kl_node_ops, and are called only for a lease that has a hold. */
void kl_holds_prepare(struct kl_lease *lease, u64 now);
void kl_holds_outcome(struct kl_lease *lease, u64 now, const struct kl_out *out);
bool kl_holds_advance(struct kl_lease *lease, u64 now, struct kl_out *out);
void kl_holds_fill_value(const struct kl_lease *lease, struct kl_record *record);

/* handover.c; the last two are called without the lock. */
int kl_handover_check_target(const struct kl_node *node, const struct kl_peer *target);
void kl_handover_ask(struct klease_hold *hold, const struct kl_peer *target, u64 now);
bool kl_handover_time_up(struct klease_hold *hold, bool kill);
int kl_handover_release(struct kl_node *node, const char *name, u64 token);
int kl_handover(struct kl_node *node, struct klease_handover *arg);

/* handover-request.c; the second is called without the lock. */
void kl_handover_request_receive(struct kl_lease *lease, u64 now, const struct kl_msg *msg);
int kl_handover_request(struct kl_node *node, const struct klease_petition *arg);

/* revoke.c; called without the lock. */
int kl_revoke(struct kl_node *node, struct klease_revoke *arg);

/* watch.c; called without the lock. */
int kl_watch_attach(struct klease_watch *watch, struct net *net, const char *name);
void kl_watch_detach(struct klease_watch *watch);

#endif /* _KL_HOLD_H */
