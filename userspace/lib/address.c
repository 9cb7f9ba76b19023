// SPDX-License-Identifier: LGPL-2.1-or-later
/* The addresses of the nodes: HOST, HOST:PORT, IPV6 or [IPV6]:PORT. */
#include <arpa/inet.h>
#include <netdb.h>

#include "internal.h"

#define KL_HOST_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"

/* Returns what is wrong with @text, or NULL. */
const char *kl_address_parse(struct kl_member *member, const char *text)
{
	const char *colon = strchr(text, ':'), *port = NULL, *end = text + strlen(text);
	bool v6 = *text == '[' || (colon && strchr(colon + 1, ':'));
	uint64_t number = KL_DEFAULT_PORT;
	char *host = member->host;

	if (*text == '[') {
		end = strchr(++text, ']');
		if (!end || (end[1] && end[1] != ':'))
			return "write [ADDRESS] or [ADDRESS]:PORT";
		port = end[1] ? end + 2 : NULL;
	} else if (colon && !v6) {
		end = colon;
		port = colon + 1;
	}
	if (port && (kl_parse_uint(port, UINT16_MAX, &number) || !number))
		return "the port must be from 1 to 65535";
	member->port = number;
	snprintf(host, sizeof(member->host), "%.*s", (int)(end - text), text);

	if (v6)
		return inet_pton(AF_INET6, host, member->address) ? NULL : "not an IPv6 address";
	if (!*host || host[strspn(host, KL_HOST_CHARS)])
		return "not an address or a host name";
	/* The resolver would read 10.1 as 10.0.0.1, and 010 as 8. */
	if (!host[strspn(host, "0123456789.")] && !inet_pton(AF_INET, host, member->address))
		return "not an IPv4 address";
	return NULL;
}

static size_t kl_address_len(int family)
{
	return family == AF_INET ? sizeof(struct in_addr) : sizeof(struct in6_addr);
}

static const void *kl_address_of(const struct addrinfo *info)
{
	if (info->ai_family == AF_INET)
		return &((const struct sockaddr_in *)info->ai_addr)->sin_addr;
	return &((const struct sockaddr_in6 *)info->ai_addr)->sin6_addr;
}

static int kl_address_fail(const struct klease_config *config, const struct kl_member *member,
			   const char *problem)
{
	return kl_fail(EINVAL, "%s:%d: '%s' %s", config->path, member->line, member->host, problem);
}

static bool kl_has_family(const struct addrinfo *info, int family)
{
	while (info && info->ai_family != family)
		info = info->ai_next;
	return info;
}

/* Every node must come to the same answer, so there must be only one. */
static int kl_address_pick(struct klease_config *config, struct kl_member *member,
			   const struct addrinfo *info)
{
	size_t len = kl_address_len(config->family);
	const void *found = NULL;

	for (; info; info = info->ai_next) {
		if (info->ai_family != config->family)
			continue;
		if (found && memcmp(found, kl_address_of(info), len))
			return kl_address_fail(config, member, "has several addresses; give one");
		found = kl_address_of(info);
	}
	if (!found)
		return kl_address_fail(config, member,
				       "has no IPv6 address; nodes are all IPv4 or all IPv6");
	memset(member->address, 0, sizeof(member->address));
	memcpy(member->address, found, len);
	return 0;
}

static bool kl_is_loopback(int family, const struct kl_member *member)
{
	if (family == AF_INET)
		return member->address[0] == IN_LOOPBACKNET;
	return !memcmp(member->address, &in6addr_loopback, sizeof(in6addr_loopback));
}

static int kl_address_clash(const struct klease_config *config, const struct kl_member *member,
			    const struct kl_member *other)
{
	/* Debian's /etc/hosts maps a machine's own name to 127.0.1.1. */
	if (kl_is_loopback(config->family, member) && !kl_is_loopback(config->family, other))
		return kl_address_fail(config, member,
				       "is a loopback address here; give the one that peers use");
	if (other->line < member->line && other->port == member->port &&
	    !memcmp(other->address, member->address, sizeof(member->address)))
		return kl_fail(EINVAL, "%s:%d: duplicate address: '%s' has it too, on line %d",
			       config->path, member->line, other->name, other->line);
	return 0;
}

/* IPv4 if every node has it, else IPv6. */
int kl_addresses_resolve(struct klease_config *config)
{
	const struct addrinfo hints = { .ai_socktype = SOCK_DGRAM };
	struct addrinfo *found[KLEASE_VOTERS_MAX] = {};
	struct kl_member *members = config->members;
	unsigned int i, j;
	int err = 0;

	config->family = AF_INET;
	for (i = 0; !err && i < config->count; i++) {
		int status = getaddrinfo(members[i].host, NULL, &hints, &found[i]);

		if (status)
			err = kl_fail(EINVAL, "%s:%d: cannot resolve '%s': %s", config->path,
				      members[i].line, members[i].host, gai_strerror(status));
		else if (!kl_has_family(found[i], AF_INET))
			config->family = AF_INET6;
	}
	for (i = 0; i < config->count; i++) {
		if (!err)
			err = kl_address_pick(config, &members[i], found[i]);
		if (found[i])
			freeaddrinfo(found[i]);
	}
	for (i = 0; !err && i < config->count; i++)
		for (j = 0; !err && j < config->count; j++)
			err = kl_address_clash(config, &members[i], &members[j]);
	return err;
}
