// SPDX-License-Identifier: GPL-2.0
/* From a configuration file to keys, sockets and a table of peers. */
#include <blake2.h>
#include <sys/random.h>

#include "witness.h"

static u64 digest(const void *data, size_t len)
{
	__be64 hash[BLAKE2S_OUTBYTES / sizeof(__be64)];

	blake2s((u8 *)hash, data, NULL, sizeof(hash), len, 0);
	return be64toh(hash[0]);
}

/* An incarnation is unique only if this is really random. */
static u64 random_u64(void)
{
	u64 value;

	if (TEMP_FAILURE_RETRY(getrandom(&value, sizeof(value), 0)) != sizeof(value))
		abort();
	return value;
}

static void report(struct kl_roster *ours, enum klease_event event, const struct kl_peer *peer)
{
	if (peer)
		say("%s %s", klease_event_name(event), peer->member.name);
	else if (event == KLEASE_EVENT_NODE_STATE)
		say("%s", ours->voting ? "voting" : "in quarantine");
	else if (event == KLEASE_EVENT_RELOADED)
		say("reloaded; change of voters: %s", klease_change_name(ours->core.view.stage));
}

const struct kl_host host = {
	.digest = digest,
	.random = random_u64,
	.send_hello = net_send_hello,
	.send_record = net_send_record,
	.answer = net_answer,
	.receive = votes_receive,
	.event = report,
};

int setup_refuse(int err, const struct kl_refusal *refusal)
{
	return kl_fail(-err, "%s%s%s", refusal->node ?: "", refusal->node ? ": " : "",
		       refusal->why);
}

static struct kl_member *members_of(const struct klease_config *config)
{
	struct kl_member *members = calloc(config->count, sizeof(*members));
	unsigned int i, path;

	for (i = 0; members && i < config->count; i++) {
		const struct kl_entry *entry = &config->members[i];

		memcpy(members[i].name, entry->name, sizeof(entry->name));
		members[i].voter = entry->voter;
		for (path = 0; path < entry->addresses; path++) {
			members[i].home[path].family = config->family;
			members[i].home[path].port = htons(entry->at[path].port);
			memcpy(&members[i].home[path].v6, entry->at[path].bytes,
			       sizeof(struct in6_addr));
		}
	}
	return members;
}

static int fill_table(struct setup *made, const struct klease_config *config,
		      const struct klease_config *former)
{
	struct kl_member *members = members_of(config), *old = former ? members_of(former) : NULL;
	struct kl_refusal refusal = { "out of memory", NULL };
	int err = -ENOMEM;

	made->peers.all = calloc(config->count + KL_PEERS_SPARE, sizeof(struct kl_peer));
	made->filling = calloc(config->count + KL_PEERS_SPARE, sizeof(struct datagram));
	if (members && (old || !former) && made->peers.all && made->filling)
		err = kl_peers_fill(&made->peers, &host, members, config->count, &refusal);
	if (!err && former)
		err = kl_peers_set_former(&made->peers, &host, old, former->count, &refusal);
	free(members);
	free(old);
	return err ? setup_refuse(err, &refusal) : 0;
}

static int fill_config(struct setup *made, const struct klease_config *config, const char *node)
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
		net_mac(made->keys[i], KL_KEY_ID_TEXT, strlen(KL_KEY_ID_TEXT), (u8 *)mac);
		made->config.key_ids[i] = be32toh(mac[0]);
	}
	return keys < 0 ? keys : 0;
}

static int socket_of(const struct setup *in, const struct kl_endpoint *local)
{
	int path;

	for (path = 0; in && path < KL_PATHS; path++)
		if (kl_endpoint_eq(&in->local[path], local))
			return in->sock[path];
	return -1;
}

/* A voter that is being removed stays where it is. */
static int fill_sockets(struct setup *made)
{
	const struct kl_peer *self = kl_peers_by_name(&made->peers, made->config.node);
	int path, fd;

	memcpy(made->local, self ? self->member.home : setup->local, sizeof(made->local));
	for (path = 0; path < KL_PATHS && made->local[path].family; path++) {
		fd = socket_of(setup, &made->local[path]);
		if (fd < 0)
			fd = net_open(&made->local[path]);
		if (fd < 0)
			return fd;
		made->sock[path] = fd;
	}
	return 0;
}

/* Leaves the sockets that @kept has too. */
void setup_free(struct setup *gone, const struct setup *kept)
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

/* It shares the sockets that stay with the setup in force, if there is one. */
struct setup *setup_make(const struct klease_config *config, const struct klease_config *former,
			 const char *node)
{
	struct setup *made = malloc(sizeof(*made));
	int err;

	if (!made) {
		kl_fail(ENOMEM, "out of memory");
		return NULL;
	}
	*made = (struct setup){ .sock = { -1, -1 } };
	err = fill_config(made, config, node)	       ?:
		      fill_table(made, config, former) ?:
							 fill_sockets(made);
	if (!err)
		return made;
	setup_free(made, setup);
	errno = -err;
	return NULL;
}
