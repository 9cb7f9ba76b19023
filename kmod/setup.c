// SPDX-License-Identifier: GPL-2.0
/* The keys, sockets and table of peers that a start or a reload makes. */
#include <linux/random.h>

#include "compat.h"
#include "netlink.h"

/* @data starts with the magic, which @key has already taken in. */
void kl_mac(const struct blake2s_state *key, const u8 *data, size_t len, u8 *mac)
{
	struct blake2s_state state = *key;

	blake2s_update(&state, data + KL_WIRE_MAGIC_LEN, len - KL_WIRE_MAGIC_LEN);
	blake2s_final(&state, mac);
}

/* The key is a block of its own, a third of the work for a short datagram. Returns its id. */
static u32 kl_key_init(struct blake2s_state *state, const u8 *key)
{
	__be32 mac[KL_WIRE_MAC_LEN / sizeof(__be32)];

	blake2s_init_key(state, KL_WIRE_MAC_LEN, key, KLEASE_KEY_LEN);
	blake2s_update(state, KL_WIRE_MAGIC, KL_WIRE_MAGIC_LEN);
	kl_mac(state, KL_KEY_ID_TEXT, sizeof(KL_KEY_ID_TEXT) - 1, (u8 *)mac);
	return be32_to_cpu(mac[0]);
}

static u64 kl_digest(const void *data, size_t len)
{
	__be64 hash[BLAKE2S_HASH_SIZE / sizeof(__be64)];
	struct blake2s_state state;

	blake2s_init(&state, sizeof(hash));
	blake2s_update(&state, data, len);
	blake2s_final(&state, (u8 *)hash);
	return be64_to_cpu(hash[0]);
}

const struct kl_host kl_host = {
	.digest = kl_digest,
	.random = get_random_u64,
	.send_hello = kl_send_hello,
	.send_record = kl_send_record,
	.answer = kl_send_answer,
	.receive = kl_lease_receive,
	.event = kl_notify_roster,
};

/* The words are the core's. Which peers they are about, peer-get tells. */
int kl_setup_refuse(struct netlink_ext_ack *extack, int err, const struct kl_refusal *refusal)
{
	if (extack)
		extack->_msg = refusal->why;
	return err;
}

static struct socket *kl_setup_socket(const struct kl_setup *setup, const struct kl_endpoint *local)
{
	int path;

	for (path = 0; setup && path < KL_PATHS; path++)
		if (kl_endpoint_eq(&setup->local[path], local))
			return setup->sock[path];
	return NULL;
}

/* Leaves the sockets that @kept has too. No reader may be able to reach @setup. */
void kl_setup_free(struct kl_setup *setup, const struct kl_setup *kept)
{
	int path, slot;

	for (path = 0; path < KL_PATHS; path++) {
		if (setup->sock[path] && !kl_setup_socket(kept, &setup->local[path]))
			udp_tunnel_sock_release(setup->sock[path]);
		for (slot = 0; slot < KL_SLOTS; slot++)
			dst_cache_destroy(&setup->routes[slot][path]);
	}
	kvfree(setup->peers.all);
	kvfree(setup->filling);
	kfree(setup->config_file);
	kfree(setup->state_dir);
	kfree_sensitive(setup);
}

static int kl_setup_alloc(struct kl_setup *setup, const struct kl_settings *settings)
{
	size_t room = settings->nr_members + KL_PEERS_SPARE;
	int path, slot;

	setup->peers.all = kvcalloc(room, sizeof(*setup->peers.all), GFP_KERNEL);
	setup->filling = kvcalloc(room, sizeof(*setup->filling), GFP_KERNEL);
	setup->config_file = kstrdup(settings->config_file, GFP_KERNEL);
	setup->state_dir = kstrdup(settings->state_dir, GFP_KERNEL);
	if (!setup->peers.all || !setup->filling || !setup->config_file || !setup->state_dir)
		return -ENOMEM;
	for (slot = 0; slot < KL_SLOTS; slot++)
		for (path = 0; path < KL_PATHS; path++)
			if (dst_cache_init(&setup->routes[slot][path], GFP_KERNEL))
				return -ENOMEM;
	return 0;
}

static int kl_setup_fill(struct kl_setup *setup, struct kl_node *node,
			 const struct kl_settings *settings, const struct kl_setup *old,
			 struct netlink_ext_ack *extack)
{
	const struct kl_peer *self;
	struct kl_refusal refusal;
	int i, err;

	setup->config = settings->config;
	for (i = 0; i < setup->config.keys; i++)
		setup->config.key_ids[i] = kl_key_init(&setup->keys[i], settings->keys[i]);

	err = kl_peers_fill(&setup->peers, &kl_host, settings->members, settings->nr_members,
			    &refusal);
	if (!err)
		err = kl_peers_set_former(&setup->peers, &kl_host, settings->former,
					  settings->nr_former, &refusal);
	if (err)
		return kl_setup_refuse(extack, err, &refusal);

	self = kl_peers_by_name(&setup->peers, setup->config.node);
	if (!self && !old) {
		NL_SET_ERR_MSG(extack, "this node is not among the members");
		return -EINVAL;
	}
	/* A voter that is being removed stays where it is. */
	memcpy(setup->local, self ? self->member.home : old->local, sizeof(setup->local));

	for (i = 0; i < KL_PATHS && setup->local[i].family; i++) {
		struct socket *sock = kl_setup_socket(old, &setup->local[i]) ?:
					      kl_socket_open(node, &setup->local[i], extack);

		if (IS_ERR(sock))
			return PTR_ERR(sock);
		setup->sock[i] = sock;
	}
	return 0;
}

/* It shares with @old, if there is one, the sockets that stay. */
struct kl_setup *kl_setup_make(struct kl_node *node, const struct kl_settings *settings,
			       const struct kl_setup *old, struct netlink_ext_ack *extack)
{
	struct kl_setup *setup = kzalloc(sizeof(*setup), GFP_KERNEL);
	int err;

	if (!setup)
		return ERR_PTR(-ENOMEM);
	err = kl_setup_alloc(setup, settings) ?: kl_setup_fill(setup, node, settings, old, extack);
	if (!err)
		return setup;
	kl_setup_free(setup, old);
	return ERR_PTR(err);
}
