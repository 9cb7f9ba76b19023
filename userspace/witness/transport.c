// SPDX-License-Identifier: GPL-2.0
/* From a configuration file to keys, sockets and peers. */
#include <blake2.h>

#include "witness.h"

struct transport *transport;

void mac_compute(const u8 *key, const void *data, size_t len, u8 *mac)
{
	blake2s(mac, data, key, KL_WIRE_MAC_LEN, len, KLEASE_KEY_LEN);
}

int transport_refuse(int err, const struct kl_refusal *refusal)
{
	return kl_fail(-err, "%s%s%s", refusal->node ?: "", refusal->node ? ": " : "",
		       refusal->why);
}

static struct kl_member *members_of(const struct klease_config *config)
{
	struct kl_member *members = calloc(config->count, sizeof(*members));
	unsigned int i, path;

	for (i = 0; members && i < config->count; i++) {
		const struct kl_entry *entry = &config->nodes[i];

		memcpy(members[i].name, entry->name, sizeof(entry->name));
		members[i].voter = entry->voter;
		for (path = 0; path < entry->addresses; path++) {
			members[i].configured[path].port = htons(entry->at[path].port);
			if (!entry->at[path].known)
				continue;
			members[i].configured[path].family = config->family;
			memcpy(&members[i].configured[path].v6, entry->at[path].bytes,
			       sizeof(struct in6_addr));
		}
	}
	return members;
}

static int fill_peers(struct transport *made, const struct kl_host *host,
		      const struct klease_config *config)
{
	struct kl_member *members = members_of(config);
	struct kl_refusal refusal = { "out of memory", NULL };
	int err = -ENOMEM;

	made->peers.all = calloc(config->count + KL_PEERS_SPARE, sizeof(struct kl_peer));
	made->filling = calloc(config->count + KL_PEERS_SPARE, sizeof(struct datagram));
	if (members && made->peers.all && made->filling)
		err = kl_peers_fill(&made->peers, host, members, config->count, &refusal);
	free(members);
	return err ? transport_refuse(err, &refusal) : 0;
}

static int fill_config(struct transport *made, const struct klease_config *config, const char *node)
{
	int i, keys = klease_config_read_keys(config, made->keys);
	__be32 mac[KL_WIRE_MAC_LEN / sizeof(__be32)];

	made->config = (struct kl_config){
		.generation = config->generation,
		.max_ttl_us = config->max_ttl / KL_US,
		.drift_ppm = config->drift_ppm,
		.keys = keys,
	};
	memcpy(made->config.cluster, config->cluster, sizeof(config->cluster));
	snprintf(made->config.node, sizeof(made->config.node), "%s", node);
	for (i = 0; i < keys; i++) {
		mac_compute(made->keys[i], KL_KEY_ID_TEXT, strlen(KL_KEY_ID_TEXT), (u8 *)mac);
		made->config.key_ids[i] = be32toh(mac[0]);
	}
	return keys < 0 ? keys : 0;
}

static int socket_of(const struct transport *in, const struct kl_endpoint *local)
{
	int path = in ? kl_path_of(in->local, local) : -1;

	return path < 0 ? -1 : in->sock[path];
}

/*
 * Opens the sockets that @made lacks; @made may be the current transport. An address that the
 * machine does not have is skipped, but no socket is given up for such an address.
 */
int transport_bind(struct transport *made)
{
	const struct kl_peer *self = kl_peers_by_name(&made->peers, made->config.node);
	int path, fd;

	for (path = 0; path < KL_PATHS; path++) {
		/* A voter that is being removed stays where it is. */
		struct kl_endpoint home = self ? self->member.configured[path] :
						 transport->local[path];

		if (!home.family || made->sock[path] >= 0)
			continue;
		fd = socket_of(transport, &home);
		if (fd < 0)
			fd = udp_open(&home);
		if (fd == -EADDRNOTAVAIL && (!transport || transport->sock[path] < 0))
			continue;
		if (fd < 0)
			return fd;
		made->local[path] = home;
		made->sock[path] = fd;
	}
	return 0;
}

static int fill(struct transport *made, const struct kl_host *host,
		const struct klease_config *config, const char *node)
{
	int err;

	err = fill_config(made, config, node);
	if (err)
		return err;
	err = fill_peers(made, host, config);
	if (err)
		return err;
	if (transport)
		kl_peers_inherit(&made->peers, &transport->peers);
	return transport_bind(made);
}

/* Leaves the sockets that @kept has too. */
void transport_free(struct transport *gone, const struct transport *kept)
{
	int path;

	for (path = 0; path < KL_PATHS; path++)
		if (gone->sock[path] >= 0 && socket_of(kept, &gone->local[path]) < 0)
			close(gone->sock[path]);
	free(gone->peers.all);
	free(gone->filling);
	explicit_bzero(gone, sizeof(*gone));
	free(gone);
}

/* The result shares the sockets that stay with the transport in force, if there is one. */
struct transport *transport_make(const struct kl_host *host, const struct klease_config *config,
				 const char *node)
{
	struct transport *made = malloc(sizeof(*made));
	int err;

	if (!made) {
		kl_fail(ENOMEM, "out of memory");
		return NULL;
	}
	*made = (struct transport){ .sock = { -1, -1 } };
	err = fill(made, host, config, node);
	if (!err)
		return made;
	transport_free(made, transport);
	errno = -err;
	return NULL;
}

/* Complete the transport in force for a start. @legacy may be NULL. */
int transport_recall(const struct kl_host *host, const u8 *stored,
		     const struct klease_config *legacy)
{
	struct kl_member *members = legacy ? members_of(legacy) : NULL;
	const struct kl_past past = { stored, members, legacy ? legacy->voters : 0 };
	struct kl_refusal refusal;
	int err;

	if (legacy && !members)
		return kl_fail(ENOMEM, "out of memory");
	err = kl_store_recall(&transport->config, &transport->peers, host, &past, &refusal);
	free(members);
	if (err)
		return transport_refuse(err, &refusal);
	/* Its own address may be one of those that were stored. */
	return transport_bind(transport);
}
