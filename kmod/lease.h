/* SPDX-License-Identifier: GPL-2.0 */
/* Leases and the local requests for them. Unless noted, under the node's lock. */
#ifndef _KL_LEASE_H
#define _KL_LEASE_H

#include <klease/api.h>
#include <linux/uidgid.h>

#include "node.h"

struct kl_fuse;
struct kl_tree;

struct kl_lease {
	struct kl_node *node;
	struct kl_lease_state state;
	struct timerqueue_node due; /* in the due or the stalled queue of the node */
	struct list_head holds; /* in order of arrival; the first is being served */
	struct hlist_head watches;
	/* The tenure, for kl_lease_held(). */
	atomic64_t token;
	atomic64_t deadline;
	u8 *hint_value;
	struct rb_node index;
	unsigned int users; /* holds and watches, which keep the entry */
	bool stalled;
	u8 turn; /* for kl_bare_quorum() */
	u8 hint_value_len;
	u8 name_len;
	char name[]; /* NUL-terminated */
};

/* One request: a place in the queue, and then one tenure at most. */
struct klease_hold {
	struct list_head queue; /* empty once the request is over */
	struct kl_lease *lease;
	struct kl_tree *tree;
	struct kl_fuse *fuse; /* with an on-loss policy */
	klease_notify_t notify;
	void *priv;
	atomic64_t token;
	u64 keepalive_until;
	u32 keepalive_us;
	u32 heir; /* id of the node that is to go first, with has_heir */
	kuid_t uid;
	u32 ttl_us;
	u8 state; /* enum klease_state */
	u8 reason; /* enum klease_reason */
	u8 on_loss; /* enum klease_policy */
	bool once : 1;
	bool charged : 1; /* counts against the limit of uid */
	bool detached : 1; /* stays held with no owner */
	bool orphan : 1; /* has no owner, so frees itself when it is over */
	bool handover : 1; /* its owner has been asked to let go */
	bool has_heir : 1;
	bool supervised : 1; /* its owner stops the bound processes for a handover */
	u8 value_len;
	u8 value[];
};

struct klease_watch {
	struct hlist_node list;
	struct kl_lease *lease;
	klease_notify_t notify;
	void *priv;
	u64 pinned; /* token of the tenure whose release waits for this watch */
	u64 guard; /* while pinned, the TTL must cover this */
};

static inline struct klease_hold *kl_lease_head(const struct kl_lease *lease)
{
	if (list_empty(&lease->holds))
		return NULL;
	return list_first_entry(&lease->holds, struct klease_hold, queue);
}

static inline bool kl_lease_state_is_held(enum klease_state state)
{
	return state == KLEASE_STATE_HELD || state == KLEASE_STATE_OVERDUE;
}

/* A gate with more would shut in every term, before the renewal could complete. */
static inline bool kl_ttl_covers(u32 ttl_us, u64 guard)
{
	return guard <= ttl_us * KL_US / 2;
}

/* lease.c */
int kl_leases_init(void);
void kl_leases_exit(void);
struct kl_lease *kl_lease_find(struct kl_node *node, const char *name, size_t len);
struct kl_lease *kl_lease_after(struct kl_node *node, const char *name, size_t len);
struct kl_lease *kl_lease_get(struct kl_node *node, const char *name, size_t len);
void kl_lease_put(struct kl_lease *lease, u64 now);
void kl_lease_sync(struct kl_lease *lease, u64 now);
void kl_lease_receive(struct kl_roster *roster, struct kl_peer *peer, u64 now,
		      const struct kl_record *record);
u64 kl_leases_next(struct kl_node *node);
void kl_leases_run_due(struct kl_node *node, u64 now);
/* These two are called without the lock. */
void kl_leases_interrupt(struct kl_node *node, enum klease_reason reason);
bool kl_lease_held(const struct kl_lease *lease, u64 token, u64 margin);

/* hold.c; the first is called without the lock. */
struct klease_hold *kl_hold_alloc(const struct klease_request *request);
void kl_hold_discard(struct klease_hold *hold);
int kl_hold_submit(struct kl_node *node, struct klease_hold *hold,
		   const struct klease_request *request, u64 now);
void kl_hold_release(struct klease_hold *hold, u64 now);
void kl_hold_ask_to_leave(struct klease_hold *hold, bool asked);
void kl_hold_disown(struct klease_hold *hold, u64 now);
int kl_hold_keepalive(struct klease_hold *hold, u64 now);
int kl_hold_set_ttl(struct klease_hold *hold, u64 ttl);
void kl_hold_set_tree(struct klease_hold *hold, struct kl_tree *tree);
void kl_holds_prepare(struct kl_lease *lease, u64 now);
void kl_holds_event(struct kl_lease *lease, u64 now, const struct kl_out *out);
bool kl_holds_advance(struct kl_lease *lease, u64 now, struct kl_out *out);

/* handover.c; called without the lock. */
int kl_handover_release(struct kl_node *node, const char *name, u64 token);
int kl_handover(struct kl_node *node, struct klease_handover *arg);

/* api.c; called without the lock. */
int kl_watch_attach(struct klease_watch *watch, struct net *net, const char *name);
void kl_watch_detach(struct klease_watch *watch);

#endif /* _KL_LEASE_H */
