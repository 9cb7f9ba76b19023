/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The node of one network namespace.
 *
 * Locks, outermost first:
 *   kl_nodes_mutex  the list of nodes; starting, stopping, suspending
 *   node->lock      all protocol state of a node, its leases and their holds
 *   kl_tree_lock    bound processes; taken in hard interrupts
 *
 * The settings, the key and the socket are constant while the node runs. They
 * are also used outside node->lock with bottom halves off; stopping waits for
 * that.
 */
#ifndef _KL_NODE_H
#define _KL_NODE_H

#include <linux/hrtimer.h>
#include <linux/in6.h>
#include <linux/kref.h>
#include <linux/skbuff.h>
#include <linux/timerqueue.h>
#include <linux/workqueue.h>
#include <linux/xarray.h>
#include <net/dst_cache.h>
#include <net/netlink.h>

#include "core/session.h"

#define KL_HEARTBEAT (250 * KL_MS)

struct kl_endpoint {
	union {
		struct in_addr v4;
		struct in6_addr v6;
	};
	__be16 port;
	sa_family_t family;
};

struct kl_member {
	char name[KLEASE_NODE_NAME_MAX + 1];
	struct kl_endpoint endpoint;
};

struct kl_config {
	char cluster[KLEASE_NODE_NAME_MAX + 1];
	struct kl_member members[KLEASE_VOTERS_MAX]; /* sorted by name */
	u8 key[KLEASE_KEY_LEN];
	u64 counter;
	u64 least_quarantine;
	u32 generation;
	u32 restart;
	u32 max_ttl_us;
	u32 drift_ppm;
	u8 voters;
	u8 self;
	bool fast_path;
};

struct kl_peer {
	const struct kl_member *member;
	struct kl_session session;
	struct dst_cache route;
	struct sk_buff *pending; /* the datagram being filled */
	u64 sighted[KLEASE_VOTERS_MAX]; /* nonces of the members that it hears */
	u64 rtt;
	/* Times of the latest of each kind; 0 for never. */
	u64 heard_at;
	u64 hears_us_at;
	u64 fault_at;
	u64 challenged_at;
	u64 rival_at;
	/* Another incarnation that is waiting to take the session over. */
	u64 rival;
	u64 rival_since;
	u32 id;
	u8 fault;
	bool votes; /* by its own account */
	bool left;
	bool up;
	bool disputed;
};

enum kl_stat {
	KL_TX_DATAGRAMS,
	KL_TX_RECORDS,
	KL_TX_ERRORS,
	KL_RX_DATAGRAMS,
	KL_RX_RECORDS,
	KL_DROP_MALFORMED,
	KL_DROP_AUTH,
	KL_DROP_REPLAY,
	KL_DROP_FOREIGN,
	KL_DROP_CLASH,
	KL_STATS,
};

/* Outlives a stop, and its namespace, for as long as anything refers to it. */
struct kl_node {
	spinlock_t lock; /* see above */
	bool configured; /* from just before it runs until just after */
	bool running;
	bool voting;
	u8 halt; /* enum klease_reason: why it is in quarantine */
	u8 voters_up;
	struct kl_core core;
	struct kl_header identity; /* the constant fields of our datagrams */

	struct rb_root leases;
	struct timerqueue_head due;
	struct list_head stalled;
	unsigned int nr_leases;
	struct xarray users; /* uid -> number of requests */
	wait_queue_head_t released;
	struct list_head gates; /* in order of their ids */
	unsigned long gate_id;

	struct hrtimer timer;
	u64 timer_at;
	u64 heartbeat_at;
	u64 awake_quarantine; /* quarantine_end as it was before suspend */
	struct kl_clock_sample clock;
	struct work_struct clock_work;

	struct net *net; /* NULL once the namespace is gone */
	struct socket *sock;
	struct sk_buff_head outbox;
	u64 event_seq;
	u64 clash_at;
	atomic64_t stats[KL_STATS];

	struct kl_config config;
	struct kl_peer peers[KLEASE_VOTERS_MAX]; /* our own slot has only id and member */
	struct list_head list;
	struct kref ref;
};

static inline struct kl_peer *kl_peer_after(struct kl_node *node, struct kl_peer *peer)
{
	peer = peer ? peer + 1 : node->peers;
	if (peer == node->peers + node->config.self)
		peer++;
	return peer < node->peers + node->config.voters ? peer : NULL;
}

#define kl_for_each_peer(peer, node) \
	for (peer = kl_peer_after(node, NULL); peer; peer = kl_peer_after(node, peer))

static inline void kl_count(struct kl_node *node, enum kl_stat stat)
{
	atomic64_inc(&node->stats[stat]);
}

/* node.c */
int kl_nodes_init(void);
void kl_nodes_stop(void);
void kl_nodes_exit(void);
struct kl_node *kl_node_find(struct net *net);
struct kl_node *kl_node_get(struct net *net);
void kl_node_put(struct kl_node *node);
int kl_node_start(struct net *net, const struct kl_config *config, struct netlink_ext_ack *extack);
int kl_node_stop(struct net *net);
u64 kl_node_lock(struct kl_node *node) __acquires(&node->lock);
void kl_node_unlock(struct kl_node *node) __releases(&node->lock);

/* peer.c */
int kl_peers_init(struct kl_node *node, struct netlink_ext_ack *extack);
void kl_peers_destroy(struct kl_node *node);
void kl_peers_greet(struct kl_node *node, u64 now, u8 flags);
void kl_peers_review(struct kl_node *node, u64 now);
struct kl_peer *kl_peer_by_id(struct kl_node *node, u32 id);
struct kl_peer *kl_peer_by_endpoint(struct kl_node *node, const struct kl_endpoint *endpoint);
enum kl_stat kl_peer_admit(struct kl_node *node, struct kl_peer *peer, u64 now,
			   const struct kl_header *header, const struct kl_endpoint *from);
void kl_peer_hello(struct kl_node *node, struct kl_peer *peer, u64 now,
		   const struct kl_hello *hello);
void kl_peer_blame(struct kl_peer *peer, u64 now, enum klease_fault fault);
enum klease_fault kl_peer_fault(const struct kl_peer *peer, u64 now);
bool kl_peer_voting(const struct kl_peer *peer);
bool kl_recent(u64 when, u64 now);

/* socket.c */
int kl_socket_open(struct kl_node *node, struct netlink_ext_ack *extack);
void kl_socket_close(struct kl_node *node);
int kl_socket_send(struct kl_node *node, struct sk_buff *skb, const struct kl_endpoint *to,
		   struct dst_cache *route);
bool kl_endpoint_eq(const struct kl_endpoint *a, const struct kl_endpoint *b);

/* send.c */
void kl_mac(const struct kl_node *node, const u8 *data, size_t len, u8 *mac);
void kl_send_record(struct kl_node *node, struct kl_peer *peer, const struct kl_record *record);
void kl_send_hello(struct kl_node *node, struct kl_peer *peer, const struct kl_hello *hello);
void kl_send_challenge(struct kl_node *node, struct kl_peer *peer, const struct kl_header *cause,
		       const struct kl_endpoint *to, const struct kl_hello *hello);
void kl_send_collect(struct kl_node *node, struct sk_buff_head *queue);
void kl_send_transmit(struct kl_node *node, struct sk_buff_head *queue);

/* receive.c */
void kl_receive(struct kl_node *node, const struct sk_buff *skb, const struct kl_endpoint *from);

#endif /* _KL_NODE_H */
