// SPDX-License-Identifier: LGPL-2.1-or-later
/* Reading and completing a configuration that is loaded. */
#include <limits.h>
#include <strings.h>

#include "internal.h"

const struct kl_entry *kl_config_entry(const struct klease_config *config, const char *node)
{
	unsigned int i;

	for (i = 0; i < config->count; i++)
		if (!strcasecmp(config->members[i].name, node))
			return &config->members[i];
	return NULL;
}

int klease_config_set_node(struct klease_config *config, const char *node)
{
	const struct kl_entry *member = kl_config_entry(config, node);

	if (!member)
		return kl_fail(EINVAL, "%s: [nodes] has no '%s'", config->path, node);
	memcpy(config->node, member->name, sizeof(config->node));
	return 0;
}

int klease_config_set_state_dir(struct klease_config *config, const char *dir)
{
	char *copy = strdup(dir);

	if (!copy)
		return kl_fail(ENOMEM, "out of memory");
	free(config->state_dir);
	config->state_dir = copy;
	return 0;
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
	const struct kl_entry *member, *found = NULL;
	char host[HOST_NAME_MAX + 1] = "";
	unsigned int matches = 0;
	size_t len;

	if (*config->node)
		snprintf(host, sizeof(host), "%s", config->node);
	else
		gethostname(host, sizeof(host));
	len = strcspn(host, ".");

	for (member = config->members; member < config->members + config->count; member++) {
		if (!strcasecmp(member->name, host))
			return member - config->members;
		if (strcspn(member->name, ".") == len && !strncasecmp(member->name, host, len) &&
		    (!member->name[len] || !host[len])) {
			found = member;
			matches++;
		}
	}
	if (matches == 1)
		return found - config->members;
	return kl_fail(EINVAL,
		       "%s: [nodes] has no '%s', this host's name; say which it is with --node",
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
	return node < config->count ? config->members[node].name : NULL;
}

int klease_config_node_address(const struct klease_config *config, unsigned int node,
			       unsigned int which, struct sockaddr_storage *address)
{
	struct sockaddr_in6 *v6 = (void *)address;
	struct sockaddr_in *v4 = (void *)address;
	const struct kl_address *at;

	if (node >= config->count || which >= config->members[node].addresses)
		return kl_fail(ENOENT, "no such address");
	at = &config->members[node].at[which];
	if (!at->known)
		return kl_address_fail(config, &config->members[node], at, EAGAIN);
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
