// SPDX-License-Identifier: GPL-2.0
/* The keys, sockets and peers that a start or a reload creates, and the roster's callbacks. */
#include <linux/random.h>

#include "compat.h"
#include "lease.h"

static void kl_host_event(struct kl_roster *roster, enum klease_event event,
			  const struct kl_peer *peer)
{
	struct kl_node *node = kl_node_of(roster);

	node->ops->node_event(node, event, peer);
}

const struct kl_host kl_host = {
	.digest = kl_digest,
	.random = get_random_u64,
	.send_hello = kl_send_hello,
	.send_record = kl_send_record,
	.answer = kl_send_answer,
	.receive = kl_lease_receive,
	.event = kl_host_event,
	.store = kl_store_file_request,
};

/* Pass on the roster's message. It names no peer, but peer-get shows which peers are concerned. */
int kl_report_refusal(struct netlink_ext_ack *extack, int err, const struct kl_refusal *refusal)
{
	if (extack)
		extack->_msg = refusal->why;
	return err;
}

static struct socket *kl_transport_socket(const struct kl_transport *transport,
					  const struct kl_endpoint *local)
{
	int path = transport ? kl_path_of(transport->local, local) : -1;

	return path < 0 ? NULL : transport->sock[path];
}

/* Sockets that @kept shares stay open. No reader may still be able to reach @transport. */
void kl_transport_free(struct kl_transport *transport, const struct kl_transport *kept)
{
	unsigned int path, i;

	for (path = 0; path < KL_PATHS; path++) {
		if (transport->sock[path] && !kl_transport_socket(kept, &transport->local[path]))
			kl_udp_tunnel_release(transport->sock[path]);
		for (i = 0; transport->routes && i < transport->room; i++)
			dst_cache_destroy(&transport->routes[i][path]);
	}
	kvfree(transport->routes);
	kvfree(transport->peers.all);
	kvfree(transport->filling);
	kfree(transport->config_file);
	kfree(transport->state_dir);
	kfree_sensitive(transport);
}

static int kl_transport_alloc(struct kl_transport *transport, const struct kl_settings *settings)
{
	size_t room = settings->nr_members + KL_PEERS_SPARE;

	transport->room = room;
	transport->routes = kvcalloc(room, sizeof(*transport->routes), GFP_KERNEL);
	transport->peers.all = kvcalloc(room, sizeof(*transport->peers.all), GFP_KERNEL);
	transport->filling = kvcalloc(room, sizeof(*transport->filling), GFP_KERNEL);
	transport->config_file = kstrdup(settings->config_file, GFP_KERNEL);
	transport->state_dir = kstrdup(settings->state_dir, GFP_KERNEL);
	if (!transport->peers.all || !transport->filling || !transport->config_file ||
	    !transport->state_dir || !transport->routes)
		return -ENOMEM;
	return 0;
}

/* Only possible voters get a route cache, because each cache takes memory on every CPU. */
static int kl_transport_cache_routes(struct kl_transport *transport)
{
	const struct kl_peers *peers = &transport->peers;
	unsigned int i, path;

	for (i = 0; i < transport->room; i++) {
		if (i < peers->listed && !peers->all[i].member.voter)
			continue;
		for (path = 0; path < KL_PATHS; path++)
			if (dst_cache_init(&transport->routes[i][path], GFP_KERNEL))
				return -ENOMEM;
	}
	return 0;
}

/*
 * A node can run although the machine lacks one of its addresses, unless a reload would lose a
 * working socket to such an address.
 */
static int kl_transport_bind(struct kl_transport *transport, struct kl_node *node,
			     const struct kl_endpoint *configured, const struct kl_transport *old,
			     struct netlink_ext_ack *extack)
{
	struct socket *sock;
	int path, err;

	for (path = 0; path < KL_PATHS; path++) {
		if (!configured[path].family)
			continue;
		sock = kl_transport_socket(old, &configured[path]);
		if (!sock)
			sock = kl_socket_open(node, &configured[path], kl_receive, extack);
		if (sock == ERR_PTR(-EADDRNOTAVAIL) && !(old && old->sock[path]))
			continue;
		if (IS_ERR(sock))
			return PTR_ERR(sock);
		transport->local[path] = configured[path];
		transport->sock[path] = sock;
		err = kl_socket_follow(sock, &configured[path]);
		if (err)
			return err;
	}
	if (transport->sock[0] || transport->sock[1])
		return 0;
	NL_SET_ERR_MSG(extack, "no address of this node is on this machine");
	return -EADDRNOTAVAIL;
}

static int kl_transport_fill(struct kl_transport *transport, struct kl_node *node,
			     const struct kl_settings *settings, const struct kl_transport *old,
			     struct netlink_ext_ack *extack)
{
	const struct kl_past past = { settings->stored, settings->old_voters,
				      settings->nr_old_voters };
	const struct kl_peer *self;
	struct kl_refusal refusal;
	int i, err;

	transport->config = settings->config;
	for (i = 0; i < transport->config.keys; i++)
		transport->config.key_ids[i] = kl_key_init(&transport->keys[i], settings->keys[i]);

	err = kl_peers_fill(&transport->peers, &kl_host, settings->members, settings->nr_members,
			    &refusal);
	if (err)
		return kl_report_refusal(extack, err, &refusal);
	err = kl_transport_cache_routes(transport);
	if (err)
		return err;

	self = kl_peers_by_name(&transport->peers, transport->config.node);
	if (!self && !old) {
		NL_SET_ERR_MSG(extack, "this node is not among the members");
		return -EINVAL;
	}
	if (old) {
		kl_peers_inherit(&transport->peers, &old->peers);
	} else {
		err = kl_store_recall(&transport->config, &transport->peers, &kl_host, &past,
				      &refusal);
		if (err)
			return kl_report_refusal(extack, err, &refusal);
	}
	/* A voter that is being removed keeps its current addresses. */
	return kl_transport_bind(transport, node, self ? self->member.configured : old->local, old,
				 extack);
}

/* The new transport shares with @old, which may be NULL, the sockets whose address is unchanged. */
struct kl_transport *kl_transport_make(struct kl_node *node, const struct kl_settings *settings,
				       const struct kl_transport *old,
				       struct netlink_ext_ack *extack)
{
	struct kl_transport *transport = kzalloc(sizeof(*transport), GFP_KERNEL);
	int err;

	if (!transport)
		return ERR_PTR(-ENOMEM);
	err = kl_transport_alloc(transport, settings);
	if (err)
		goto err_free;
	err = kl_transport_fill(transport, node, settings, old, extack);
	if (err)
		goto err_free;
	return transport;

err_free:
	kl_transport_free(transport, old);
	return ERR_PTR(err);
}
