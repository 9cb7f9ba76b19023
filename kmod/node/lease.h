/* SPDX-License-Identifier: GPL-2.0 */
/* The leases that a node knows of. Unless noted, these functions need the node's lock. */
#ifndef _KL_LEASE_H
#define _KL_LEASE_H

#include "node.h"

struct kl_lease {
	struct kl_node *node;
	struct kl_lease_state state;
	struct timerqueue_node due; /* in the due or the stalled queue of the node */
	/* The code in hold/ maintains these three fields. */
	struct list_head holds; /* in order of arrival; the first is being served */
	struct hlist_head watches;
	unsigned int nr_holds;
	kuid_t creator; /* the user whose quota the entry counts against, or INVALID_UID */
	/* A copy of the tenure, which kl_lease_held() reads without the lock. */
	atomic64_t token;
	atomic64_t deadline;
	u8 *hint_value;
	u64 hint_began; /* wraps around for a tenure that began before this machine booted */
	u64 foreign_token; /* the latest token that a hint gave for another node */
	struct rb_node index;
	unsigned int users; /* number of holds and watches, which keep the entry alive */
	bool stalled : 1;
	bool superseded : 1; /* a resource has reported a later owner than this tenure */
	u8 turn; /* for kl_bare_quorum() */
	u8 hint_value_len;
	u8 name_len;
	char name[] __aligned(8); /* NUL-terminated, and padded with NULs to a whole word */
};

int kl_leases_init(void);
void kl_leases_exit(void);
struct kl_lease *kl_lease_find(struct kl_node *node, const char *name, size_t len);
struct kl_lease *kl_lease_after(struct kl_node *node, const char *name, size_t len);
struct kl_lease *kl_lease_get(struct kl_node *node, const char *name, size_t len, kuid_t creator);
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
