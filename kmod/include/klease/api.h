/* SPDX-License-Identifier: GPL-2.0 */
/* klease for other kernel modules. Times are ktime_get() nanoseconds. */
#ifndef _KLEASE_API_H
#define _KLEASE_API_H

#include <linux/capability.h>
#include <linux/klease.h>
#include <linux/types.h>

struct klease_hold;
struct klease_watch;
struct net;

/**
 * typedef klease_notify_t - told of each change of state and each renewal
 * @priv: as given with the callback
 * @status: the new state; seq is 0, and of the flags only KLEASE_STATUS_HANDOVER is used
 *
 * Runs under the node's spinlock, usually in softirq. The callback must not sleep, and from this
 * API may call only klease_hold_token(), klease_token() and klease_held(). It can run before the
 * function that registers it has returned. It can be late, so it is never the authority on whether
 * a lease is held.
 */
typedef void (*klease_notify_t)(void *priv, const struct klease_status *status);

/**
 * struct klease_request - what klease_acquire() asks for; zero unused fields
 * @name: 1 to KLEASE_NAME_MAX bytes
 * @ttl: as in struct klease_acquire
 * @keepalive: as in struct klease_acquire; see klease_keepalive()
 * @flags: KLEASE_ACQUIRE_TRY or 0
 * @value: shown to other nodes as a hint
 * @value_len: at most KLEASE_VALUE_MAX
 * @on_loss: as in struct klease_acquire, but not KLEASE_POLICY_KILL or _WATCHDOG
 * @notify: may be NULL
 * @priv: for @notify
 */
struct klease_request {
	const char *name;
	u64 ttl;
	u64 keepalive;
	u32 flags;
	const void *value;
	size_t value_len;
	enum klease_policy on_loss;
	klease_notify_t notify;
	void *priv;
};

/* May the calling process ask for @policy? */
static inline bool klease_policy_permitted(enum klease_policy policy)
{
	return policy < KLEASE_POLICY_REBOOT || policy > KLEASE_POLICY_WATCHDOG ||
	       capable(CAP_SYS_BOOT);
}

struct klease_hold *klease_acquire(struct net *net, const struct klease_request *request);
void klease_release(struct klease_hold *hold);
int klease_keepalive(struct klease_hold *hold);
u64 klease_hold_token(const struct klease_hold *hold);

struct klease_watch *klease_watch(struct net *net, const char *name, klease_notify_t notify,
				  void *priv);
void klease_unwatch(struct klease_watch *watch);
u64 klease_token(const struct klease_watch *watch);
bool klease_held(const struct klease_watch *watch, u64 token, u64 margin);
int klease_pin(struct klease_watch *watch, u64 token);
void klease_unpin(struct klease_watch *watch);

#endif /* _KLEASE_API_H */
