/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The node of one network namespace.
 *
 * Locks, outermost first:
 *   kl_nodes_mutex  the list of nodes; starting, reloading, stopping, suspending
 *   node->lock      all protocol state of a node, its leases and their holds
 *   turn_lock       a queue of signallers, during a turn
 *   bound->lock     one set of bound processes
 *
 * The last two are taken in hard interrupts, except under PREEMPT_RT, where all of these
 * sleep. So the timers that are marked as hard take only raw spinlocks themselves.
 *
 * The keys and sockets of node->transport are also used outside node->lock, under
 * RCU. A reload replaces the whole transport.
 */
#ifndef _KL_NODE_H
#define _KL_NODE_H

#include <linux/hrtimer.h>
#include <linux/interrupt.h>
#include <linux/kref.h>
#include <linux/skbuff.h>
#include <linux/timerqueue.h>
#include <linux/workqueue.h>
#include <linux/xarray.h>
#include <net/dst_cache.h>
#include <net/netlink.h>

#include "compat.h"
#include "defer.h"
#include "roster/roster.h"

/* Where a node stores its membership. */
struct kl_store_file {
	struct file *file; /* NULL if the node forgets its membership when it stops */
	u8 *buf; /* holds the data read at the start, and later the data being written */
	int error; /* result of the last write; under node->lock */
};

#define KL_NO_FILE (-1)

/* A request to start or to reload. */
struct kl_settings {
	struct kl_config config;
	struct kl_member *members;
	struct kl_member *old_voters;
	unsigned int nr_members;
	unsigned int nr_old_voters;
	const u8 *keys[KL_KEYS];
	const char *config_file;
	const char *state_dir;
	const u8 *stored; /* at a start, the contents of the store file */
	const char *lost; /* for a recovery, the names of the lost voters */
	int store_fd;
	bool recover;
};

/* What a node needs to talk to its peers, made from its settings. */
struct kl_transport {
	struct kl_config config;
	struct kl_peers peers;
	struct blake2s_ctx keys[KL_KEYS]; /* hash states that have absorbed key and magic */
	struct kl_endpoint local[KL_PATHS];
	struct socket *sock[KL_PATHS];
	struct dst_cache (*routes)[KL_PATHS]; /* per peer; set up only for possible voters */
	unsigned int room; /* number of peers that the arrays have room for */
	struct sk_buff **filling; /* the datagram being filled for each peer; under node->lock */
	char *config_file;
	char *state_dir;
};

struct kl_lease;
struct kl_node;

/* The callbacks from a node to the layers above. They are called under the node's lock. */
struct kl_node_ops {
	/* These four are called only for a lease that has holds. */
	void (*prepare)(struct kl_lease *lease, u64 now);
	void (*outcome)(struct kl_lease *lease, u64 now, const struct kl_out *out);
	bool (*advance)(struct kl_lease *lease, u64 now, struct kl_out *out);
	void (*fill_value)(const struct kl_lease *lease, struct kl_record *record);

	/* This one is called for any lease. */
	void (*handover_request)(struct kl_lease *lease, u64 now, const struct kl_msg *msg);

	/* Does a gate on this node use the address of any of @peers as a floating address? */
	bool (*address_gated)(const struct kl_node *node, const struct kl_peers *peers);

	/* @peer is NULL for an event of this node. */
	void (*node_event)(struct kl_node *node, enum klease_event event,
			   const struct kl_peer *peer);
	void (*hint_event)(const struct kl_lease *lease);

	/* These two are called without the lock, and may sleep. */
	void (*multicast)(struct net *net, struct sk_buff *event);
	void (*finish_signals)(void);
};

/* The struct outlives a stop of the node, and even its namespace, while anything refers to it. */
struct kl_node {
	spinlock_t lock; /* see above */
	const struct kl_node_ops *ops;
	bool running;
	u8 halt; /* enum klease_reason: why the node is in quarantine */
	struct kl_roster roster; /* the peers are freed together with the transport */
	/* Set from just before a start until just after a stop. */
	struct kl_transport __rcu *transport;

	struct rb_root leases;
	struct timerqueue_head due;
	struct timerqueue_head stalled; /* leases that wait for voters as well as for their time */
	bool unstall; /* all stalled leases become due once there is a quorum */
	bool backlog; /* the node cannot keep up with the due leases; also read unlocked */
	unsigned int nr_leases;
	struct xarray requests; /* uid -> number of requests */
	struct xarray created; /* uid -> number of leases */

	/* The code in hold/ uses the following fields. */
	wait_queue_head_t released;
	struct work_struct released_work;
	struct list_head gates; /* sorted by id */
	unsigned long gate_id;
	unsigned int nr_eager; /* tenures that count against max_eager; see kl_hold_pace() */

	u64 now; /* when the lock was taken */
	struct hrtimer timer;
	struct hrtimer nudge; /* for this and the tasklet, see kl_node_nudge() */
	struct tasklet_struct nudge_tasklet;
	u64 timer_at;
	u64 heartbeat_at;
	u64 awake_quarantine; /* quarantine_end as it was before suspend */
	struct kl_clock_sample clock;
	struct work_struct clock_work;

	struct kl_store_file store; /* valid while the node runs, and until store_work ends */
	struct work_struct store_work;
	wait_queue_head_t stored;

	struct sk_buff_head filling; /* datagrams that have room left */
	struct sk_buff_head outbox; /* datagrams that are sent when the lock is dropped */
	u64 flush_at; /* when the datagrams in filling move to the outbox */
	u64 bulk_until;
	unsigned int asking; /* records of first attempts since the last flush */
	u8 unanswered; /* flushes that had such records, since the last reply */

	struct net *net; /* NULL once the namespace is gone */
	u64 event_seq;
	struct sk_buff_head events; /* not yet sent; has a lock of its own */
	struct work_struct event_work;
	atomic64_t stats[KL_STATS];
	struct list_head list;
	struct kref ref;
};

static inline struct kl_node *kl_node_of(struct kl_roster *roster)
{
	return container_of(roster, struct kl_node, roster);
}

static inline struct kl_transport *kl_node_transport(const struct kl_node *node)
{
	return rcu_dereference_protected(node->transport, lockdep_is_held(&node->lock));
}

static inline void kl_count(struct kl_node *node, enum kl_stat stat)
{
	atomic64_inc(&node->stats[stat]);
}

static inline bool kl_node_unstalling(const struct kl_node *node)
{
	return node->unstall && node->roster.voting && node->roster.core.quorum_seen;
}

/* Returns the first stalled lease, if the stalled leases should retry now. */
static inline struct timerqueue_node *kl_node_unstalled(struct kl_node *node)
{
	return kl_node_unstalling(node) ? timerqueue_getnext(&node->stalled) : NULL;
}

/* Returns the lease that is due first, from either queue. */
static inline struct timerqueue_node *kl_node_first_due(struct kl_node *node)
{
	struct timerqueue_node *due = timerqueue_getnext(&node->due);
	struct timerqueue_node *stalled = timerqueue_getnext(&node->stalled);

	return !due || (stalled && stalled->expires < due->expires) ? stalled : due;
}

/* The files are listed bottom up: each calls only those before it. lease.c comes after lock.c. */

/* defer.c; the first two are called under the lock. */
void kl_defer_event(struct kl_node *node, struct sk_buff *skb);
void kl_defer_released(struct kl_node *node);
void kl_defer_node_init(struct kl_node *node);
void kl_defer_await_events(struct kl_node *node);
void kl_defer_node_flush(struct kl_node *node);

/* quota.c */
int kl_quota_add_request(struct kl_node *node, kuid_t uid);
void kl_quota_drop_request(struct kl_node *node, kuid_t uid);
int kl_quota_add_lease(struct kl_node *node, kuid_t creator);
void kl_quota_drop_lease(struct kl_node *node, kuid_t creator);

/* mac.c */
u32 kl_key_init(struct blake2s_ctx *state, const u8 *key);
void kl_mac(const struct blake2s_ctx *key, const u8 *data, size_t len, u8 *mac);
u64 kl_digest(const void *data, size_t len);

/* socket.c */
struct socket *kl_socket_open(struct kl_node *node, const struct kl_endpoint *local,
			      udp_tunnel_encap_rcv_t receive, struct netlink_ext_ack *extack);
int kl_socket_follow(struct socket *sock, const struct kl_endpoint *local);
int kl_socket_send(struct socket *sock, struct sk_buff *skb, const struct kl_endpoint *from,
		   const struct kl_endpoint *to, struct dst_cache *route);

/* send.c */
void kl_send_record(struct kl_roster *roster, struct kl_peer *peer, const struct kl_record *record);
void kl_send_hello(struct kl_roster *roster, struct kl_peer *peer, const struct kl_hello *hello);
void kl_send_answer(struct kl_roster *roster, const struct kl_arrival *cause,
		    const struct kl_header *header, const struct kl_hello *hello);
void kl_send_answered(struct kl_node *node);
void kl_send_flush(struct kl_node *node);
void kl_send_transmit(struct kl_node *node, struct kl_transport *transport,
		      struct sk_buff_head *queue);

/* lock.c */
u64 kl_node_lock(struct kl_node *node) __acquires(&node->lock);
void kl_node_unlock(struct kl_node *node) __releases(&node->lock);
void kl_node_give_way(const struct kl_node *node, unsigned int pause_ms);

/* store-file.c */
int kl_store_file_open(struct kl_store_file *store, int fd, struct netlink_ext_ack *extack);
void kl_store_file_close(struct kl_store_file *store);
void kl_store_file_work(struct work_struct *work);
void kl_store_file_request(struct kl_roster *roster);
int kl_store_file_wait(struct kl_node *node);

/* receive.c */
int kl_receive(struct sock *sk, struct sk_buff *skb);

/* transport.c */
extern const struct kl_host kl_host;
struct kl_transport *kl_transport_make(struct kl_node *node, const struct kl_settings *settings,
				       const struct kl_transport *old,
				       struct netlink_ext_ack *extack);
void kl_transport_free(struct kl_transport *transport, const struct kl_transport *kept);
int kl_report_refusal(struct netlink_ext_ack *extack, int err, const struct kl_refusal *refusal);

/* node.c */
int kl_nodes_init(const struct kl_node_ops *ops);
void kl_nodes_stop(void);
void kl_nodes_exit(void);
struct kl_node *kl_node_find(struct net *net);
struct kl_node *kl_node_get(struct net *net);
void kl_node_put(struct kl_node *node);
int kl_node_start(struct net *net, struct kl_settings *settings, struct netlink_ext_ack *extack);
int kl_node_reload(struct net *net, const struct kl_settings *settings,
		   struct netlink_ext_ack *extack);
int kl_node_stop(struct net *net);

#endif /* _KL_NODE_H */
