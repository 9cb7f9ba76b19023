// SPDX-License-Identifier: GPL-2.0
/* The API for other modules. */
#include <linux/export.h>

#include "hold/hold.h"

/**
 * klease_acquire - request a lease, without waiting for it
 * @net: namespace of the node; needed only during the call
 * @request: what to ask for; copied
 *
 * The hold gets one tenure at most, and the caller must call klease_release()
 * even after the request is refused or lost.
 *
 * Context: Process context; may sleep.
 * Return: the hold, or an ERR_PTR() with an error of KLEASE_IOC_ACQUIRE.
 */
struct klease_hold *klease_acquire(struct net *net, const struct klease_request *request)
{
	struct klease_hold *hold;
	struct kl_node *node;
	int err;

	if (request->on_loss == KLEASE_POLICY_KILL || request->on_loss == KLEASE_POLICY_WATCHDOG)
		return ERR_PTR(-EINVAL);
	hold = kl_hold_alloc(request);
	if (IS_ERR(hold))
		return hold;
	hold->uid = GLOBAL_ROOT_UID;

	node = kl_node_get(net);
	if (!node) {
		err = -ENOMEM;
		goto err_discard;
	}
	err = kl_hold_submit(node, hold, request, kl_node_lock(node));
	kl_node_unlock(node);
	if (err)
		goto err_put;
	return hold;

err_put:
	kl_node_put(node);
err_discard:
	kl_hold_discard(hold);
	return ERR_PTR(err);
}
EXPORT_SYMBOL_GPL(klease_acquire);

/**
 * klease_release - give up a lease or withdraw a request, and free the hold
 * @hold: from klease_acquire()
 *
 * Stop acting as the owner first. The callback does not run again.
 *
 * Context: Process or softirq context.
 */
void klease_release(struct klease_hold *hold)
{
	struct kl_node *node = hold->lease->node;

	kl_hold_disown(hold, kl_node_lock(node));
	kl_node_unlock(node);
	kl_node_put(node);
}
EXPORT_SYMBOL_GPL(klease_release);

/**
 * klease_keepalive - have the lease renewed for another keep-alive interval
 * @hold: from klease_acquire()
 *
 * Context: Process or softirq context.
 * Return: 0, -ENOLCK if it is not held, or -EINVAL if it has no keep-alive.
 */
int klease_keepalive(struct klease_hold *hold)
{
	struct kl_node *node = hold->lease->node;
	int err = kl_hold_keepalive(hold, kl_node_lock(node));

	kl_node_unlock(node);
	return err;
}
EXPORT_SYMBOL_GPL(klease_keepalive);

/**
 * klease_hold_token - does this hold have the lease now?
 * @hold: from klease_acquire()
 *
 * Context: Any context; takes no lock.
 * Return: the fencing token, or 0.
 */
u64 klease_hold_token(const struct klease_hold *hold)
{
	u64 token = atomic64_read(&hold->token);

	return kl_lease_held(hold->lease, token, 0) ? token : 0;
}
EXPORT_SYMBOL_GPL(klease_hold_token);

/**
 * klease_watch - follow this node's tenures of a lease, whoever asked for them
 * @net: namespace of the node; needed only during the call
 * @name: 1 to KLEASE_NAME_MAX bytes
 * @notify: may be NULL; hears of a tenure that began earlier only when the tenure is renewed
 *	or ends
 * @priv: for @notify
 *
 * The node need not be running. A watch outlasts restarts of the node, and its namespace.
 *
 * Context: Process context; may sleep.
 * Return: the watch, or an ERR_PTR() with -EINVAL, -ENAMETOOLONG, -ENOSPC or
 * -ENOMEM.
 */
struct klease_watch *klease_watch(struct net *net, const char *name, klease_notify_t notify,
				  void *priv)
{
	struct klease_watch *watch = kzalloc(sizeof(*watch), GFP_KERNEL);
	int err;

	if (!watch)
		return ERR_PTR(-ENOMEM);
	watch->notify = notify;
	watch->priv = priv;
	err = kl_watch_attach(watch, net, name);
	if (!err)
		return watch;
	kfree(watch);
	return ERR_PTR(err);
}
EXPORT_SYMBOL_GPL(klease_watch);

/**
 * klease_unwatch - unpin and free a watch
 * @watch: from klease_watch(), and no longer in use by any other call
 *
 * The callback does not run again.
 *
 * Context: Process or softirq context.
 */
void klease_unwatch(struct klease_watch *watch)
{
	kl_watch_detach(watch);
	kfree(watch);
}
EXPORT_SYMBOL_GPL(klease_unwatch);

/**
 * klease_token - does this node hold the lease now?
 * @watch: from klease_watch()
 *
 * Context: Any context; takes no lock.
 * Return: the fencing token, or 0.
 */
u64 klease_token(const struct klease_watch *watch)
{
	u64 token = atomic64_read(&watch->lease->token);

	return kl_lease_held(watch->lease, token, 0) ? token : 0;
}
EXPORT_SYMBOL_GPL(klease_token);

/**
 * klease_held - does this node hold the lease under this token now?
 * @watch: from klease_watch()
 * @token: of the tenure
 * @margin: how much of the term must be left
 *
 * Context: Any context; takes no lock.
 * Return: true if so. The function reads the clock, so it does not depend on a timer.
 */
bool klease_held(const struct klease_watch *watch, u64 token, u64 margin)
{
	return kl_lease_held(watch->lease, token, margin);
}
EXPORT_SYMBOL_GPL(klease_held);

/**
 * klease_pin - make the release of a tenure wait for klease_unpin()
 * @watch: from klease_watch()
 * @token: of the tenure
 *
 * When the holder lets go, the callback sees KLEASE_STATE_RELEASING, and the
 * node renews the lease until all watches have drained their work and unpinned.
 * A pin cannot delay a loss, and means nothing to later tenures.
 *
 * Context: Process or softirq context.
 * Return: 0, or -ENOLCK if that tenure is over or is being released.
 */
int klease_pin(struct klease_watch *watch, u64 token)
{
	struct kl_lease *lease = watch->lease;
	int err = -ENOLCK;

	kl_node_lock(lease->node);
	if (kl_lease_held(lease, token, 0) && kl_is_held(kl_lease_head(lease)->state)) {
		watch->pinned = token;
		err = 0;
	}
	kl_node_unlock(lease->node);
	return err;
}
EXPORT_SYMBOL_GPL(klease_pin);

/**
 * klease_unpin - undo klease_pin(), if it is in effect
 * @watch: from klease_watch()
 *
 * Context: Process or softirq context.
 */
void klease_unpin(struct klease_watch *watch)
{
	struct kl_node *node = watch->lease->node;
	u64 now = kl_node_lock(node);

	watch->pinned = 0;
	kl_lease_sync(watch->lease, now);
	kl_node_unlock(node);
}
EXPORT_SYMBOL_GPL(klease_unpin);
