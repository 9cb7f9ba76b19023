/* SPDX-License-Identifier: GPL-2.0 */
/* The leases that a node knows of. Unless noted, under the node's lock. */
#ifndef _KL_LEASE_H
#define _KL_LEASE_H

#include "node.h"

struct kl_lease {
	struct kl_node *node;
	struct kl_lease_state state;
	struct timerqueue_node due; /* in the due or the stalled queue of the node */
	/* hold/ keeps these three. */
	struct list_head holds; /* in order of arrival; the first is being served */
	struct hlist_head watches;
	unsigned int nr_holds;
	kuid_t maker; /* whom the entry counts against, or INVALID_UID */
	/* The tenure, for kl_lease_held(). */
	atomic64_t token;
	atomic64_t deadline;
	u8 *hint_value;
	u64 hint_began; /* it wraps for a tenure from before the boot */
	struct rb_node index;
	unsigned int users; /* holds and watches, which keep the entry */
	bool stalled : 1;
	bool superseded : 1; /* a resource has told of a later owner than this tenure */
	u8 turn; /* for kl_bare_quorum() */
	u8 hint_value_len;
	u8 name_len;
	char name[] __aligned(8); /* NULs fill its last word, and end it */
};

int kl_leases_init(void);
void kl_leases_exit(void);
struct kl_lease *kl_lease_find(struct kl_node *node, const char *name, size_t len);
struct kl_lease *kl_lease_after(struct kl_node *node, const char *name, size_t len);
struct kl_lease *kl_lease_get(struct kl_node *node, const char *name, size_t len, kuid_t maker);
void kl_lease_put(struct kl_lease *lease, u64 now);
void kl_lease_sync(struct kl_lease *lease, u64 now);
void kl_lease_receive(struct kl_roster *roster, struct kl_peer *peer, u64 now,
		      const struct kl_record *record);
void kl_leases_run_due(struct kl_node *node, u64 now);
/* These three are called without the lock. */
u64 kl_leases_promised(void);
void kl_leases_interrupt(struct kl_node *node, enum klease_reason reason);
bool kl_lease_held(const struct kl_lease *lease, u64 token, u64 margin);

#endif /* _KL_LEASE_H */
