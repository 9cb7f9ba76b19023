// SPDX-License-Identifier: LGPL-2.1-or-later
/* Reading and completing a configuration that is loaded. */
#include <limits.h>
#include <strings.h>

#include "config.h"

const struct kl_entry *kl_config_entry(const struct klease_config *config, const char *node)
{
	unsigned int i;

	for (i = 0; i < config->count; i++)
		if (!strcasecmp(config->nodes[i].name, node))
			return &config->nodes[i];
	return NULL;
}

int klease_config_set_node(struct klease_config *config, const char *node)
{
	const struct kl_entry *entry = kl_config_entry(config, node);

	if (!entry)
		return kl_fail(EINVAL, "%s: [nodes] has no '%s'", config->path, node);
	memcpy(config->node, entry->name, sizeof(config->node));
	return 0;
}

static int kl_set_text(char **field, const char *text)
{
	char *copy = strdup(text);

	if (!copy)
		return kl_fail(ENOMEM, "out of memory");
	free(*field);
	*field = copy;
	return 0;
}

int klease_config_set_state_dir(struct klease_config *config, const char *dir)
{
	return kl_set_text(&config->state_dir, dir);
}

int klease_config_set_lost(struct klease_config *config, const char *names)
{
	return kl_set_text(&config->lost, names);
}

int klease_config_set_former_max_ttl(struct klease_config *config, uint64_t max_ttl)
{
	if (max_ttl < KLEASE_TTL_MIN || max_ttl > KLEASE_TTL_MAX)
		return kl_fail(ERANGE, "the former max-ttl must be from 10ms to 1h");
	config->former_max_ttl = max_ttl;
	return 0;
}

/* By the whole host name if that is listed, else by the part before the first dot. */
int klease_config_self(const struct klease_config *config)
{
	const struct kl_entry *entry, *found = NULL;
	char host[HOST_NAME_MAX + 1] = "";
	unsigned int matches = 0;
	size_t len;

	if (*config->node)
		snprintf(host, sizeof(host), "%s", config->node);
	else
		gethostname(host, sizeof(host));
	len = strcspn(host, ".");

	for (entry = config->nodes; entry < config->nodes + config->count; entry++) {
		if (!strcasecmp(entry->name, host))
			return entry - config->nodes;
		if (strcspn(entry->name, ".") == len && !strncasecmp(entry->name, host, len) &&
		    (!entry->name[len] || !host[len])) {
			found = entry;
			matches++;
		}
	}
	if (matches == 1)
		return found - config->nodes;
	return kl_fail(EINVAL,
		       "%s: [nodes] has no '%s', this host's name; name this node with --node",
		       config->path, host);
}

const char *klease_config_cluster(const struct klease_config *config)
{
	return config->cluster;
}

const char *klease_config_key_file(const struct klease_config *config)
{
	return config->key_file;
}

uint64_t klease_config_max_ttl(const struct klease_config *config)
{
	return config->max_ttl;
}

unsigned int klease_config_voters(const struct klease_config *config)
{
	return config->voters;
}

const char *klease_config_node_name(const struct klease_config *config, unsigned int node)
{
	return node < config->count ? config->nodes[node].name : NULL;
}

int klease_config_node_address(const struct klease_config *config, unsigned int node,
			       unsigned int which, struct sockaddr_storage *address)
{
	struct sockaddr_in6 *v6 = (void *)address;
	struct sockaddr_in *v4 = (void *)address;
	const struct kl_address *at;

	if (node >= config->count || which >= config->nodes[node].addresses)
		return kl_fail(ENOENT, "no such address");
	at = &config->nodes[node].at[which];
	if (!at->known)
		return kl_address_fail(config, &config->nodes[node], at, EAGAIN);
	*address = (struct sockaddr_storage){ .ss_family = config->family };
	if (config->family == AF_INET) {
		v4->sin_port = htons(at->port);
		memcpy(&v4->sin_addr, at->bytes, sizeof(v4->sin_addr));
		return sizeof(*v4);
	}
	v6->sin6_port = htons(at->port);
	memcpy(&v6->sin6_addr, at->bytes, sizeof(v6->sin6_addr));
	return sizeof(*v6);
}

int klease_config_read_keys(const struct klease_config *config,
			    unsigned char keys[KLEASE_KEYS_MAX][KLEASE_KEY_LEN])
{
	if (!config->nr_keys)
		return kl_keys_read(config->key_file, keys);
	memcpy(keys, config->keys, sizeof(config->keys));
	return config->nr_keys;
}

int klease_config_keep_keys(struct klease_config *config)
{
	int count = kl_keys_read(config->key_file, config->keys);

	config->nr_keys = count < 0 ? 0 : count;
	return count < 0 ? count : 0;
}
