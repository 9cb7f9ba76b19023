// SPDX-License-Identifier: LGPL-2.1-or-later
/* The addresses of the nodes: one or two of HOST, HOST:PORT, IPV6 or [IPV6]:PORT. */
#include <arpa/inet.h>
#include <netdb.h>

#include "internal.h"

/* Why no node can have this address, or NULL. The module refuses the same ones. */
static const char *kl_address_unfit(int family, const unsigned char *bytes)
{
	struct in6_addr v6;
	uint32_t v4;

	memcpy(&v4, bytes, sizeof(v4));
	memcpy(&v6, bytes, sizeof(v6));
	if (family == AF_INET ? v4 == htonl(INADDR_ANY) : IN6_IS_ADDR_UNSPECIFIED(&v6))
		return "the wildcard address; give the one that peers use";
	if (family == AF_INET ? IN_MULTICAST(ntohl(v4)) : IN6_IS_ADDR_MULTICAST(&v6))
		return "a multicast address; give the node's own";
	if (family == AF_INET)
		return v4 == INADDR_BROADCAST ? "the broadcast address; give the node's own" : NULL;
	if (IN6_IS_ADDR_LINKLOCAL(&v6))
		return "a link-local address; give a global or a unique local one";
	if (IN6_IS_ADDR_V4MAPPED(&v6))
		return "an IPv4-mapped address; give the IPv4 address itself";
	return NULL;
}

static const char *kl_address_parse_one(struct kl_address *at, const char *text)
{
	const char *colon = strchr(text, ':'), *port = NULL, *end = text + strlen(text);
	bool v6 = *text == '[' || (colon && strchr(colon + 1, ':'));
	uint64_t number = KL_DEFAULT_PORT;
	char *host = at->host;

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
	at->port = number;
	snprintf(host, sizeof(at->host), "%.*s", (int)(end - text), text);

	if (v6 && strchr(host, '%'))
		return "it has a zone; give a global or a unique local address, which needs none";
	if (strchr(host, '/'))
		return "not an address or a host name; leave any prefix length out";
	if (v6 && !inet_pton(AF_INET6, host, at->bytes))
		return "not an IPv6 address";
	if (v6)
		return kl_address_unfit(AF_INET6, at->bytes);
	if (!*host || host[strspn(host, KL_NAME_CHARS)])
		return "not an address or a host name";
	/* The resolver would read 10.1 as 10.0.0.1, and 010 as 8. */
	if (host[strspn(host, "0123456789.")])
		return NULL;
	if (!inet_pton(AF_INET, host, at->bytes))
		return "not an IPv4 address";
	return kl_address_unfit(AF_INET, at->bytes);
}

/* Returns what is wrong with @text, or NULL. */
const char *kl_address_parse(struct kl_entry *member, const char *text)
{
	const char *problem = NULL;
	char one[256];

	for (; *text && !problem; text += strspn(text, ", \t")) {
		int len = strcspn(text, ", \t");

		if (member->addresses == KL_ADDRESSES_MAX)
			return "a node has two addresses at most";
		snprintf(one, sizeof(one), "%.*s", len, text);
		problem = kl_address_parse_one(&member->at[member->addresses++], one);
		text += len;
	}
	return problem;
}

size_t kl_address_len(int family)
{
	return family == AF_INET ? sizeof(struct in_addr) : sizeof(struct in6_addr);
}

static const void *kl_address_of(const struct addrinfo *info)
{
	if (info->ai_family == AF_INET)
		return &((const struct sockaddr_in *)info->ai_addr)->sin_addr;
	return &((const struct sockaddr_in6 *)info->ai_addr)->sin6_addr;
}

/* All addresses of all nodes, with the node of each. */
#define kl_for_each_address(one, member, config)                                                 \
	for (member = (config)->members; member < (config)->members + (config)->count; member++) \
		for (one = member->at; one < member->at + member->addresses; one++)

static int kl_address_fail(const struct klease_config *config, const struct kl_entry *member,
			   const struct kl_address *at, const char *problem)
{
	return kl_fail(EINVAL, "%s:%d: '%s' %s", config->path, member->line, at->host, problem);
}

static bool kl_has_family(const struct addrinfo *info, int family)
{
	while (info && info->ai_family != family)
		info = info->ai_next;
	return info;
}

/* Every node must come to the same answer, so there must be only one. */
static const char *kl_address_pick(int family, struct kl_address *at, const struct addrinfo *info)
{
	size_t len = kl_address_len(family);
	const void *found = NULL;

	for (; info; info = info->ai_next) {
		if (info->ai_family != family)
			continue;
		if (found && memcmp(found, kl_address_of(info), len))
			return "has several addresses; give one";
		found = kl_address_of(info);
	}
	if (!found)
		return "has no IPv6 address; nodes are all IPv4 or all IPv6";
	memset(at->bytes, 0, sizeof(at->bytes));
	memcpy(at->bytes, found, len);
	return NULL;
}

static bool kl_is_loopback(int family, const struct kl_address *at)
{
	if (family == AF_INET)
		return at->bytes[0] == IN_LOOPBACKNET;
	return !memcmp(at->bytes, &in6addr_loopback, sizeof(in6addr_loopback));
}

static int kl_address_check(const struct klease_config *config, const struct kl_entry *member,
			    const struct kl_address *at)
{
	const struct kl_address *theirs;
	const struct kl_entry *other;

	kl_for_each_address(theirs, other, config) {
		/* Debian's /etc/hosts maps a machine's own name to 127.0.1.1. */
		if (kl_is_loopback(config->family, at) && !kl_is_loopback(config->family, theirs))
			return kl_address_fail(
				config, member, at,
				"is a loopback address here; give the one that peers use");
		if (theirs != at && other->line <= member->line && theirs->port == at->port &&
		    !memcmp(theirs->bytes, at->bytes, sizeof(at->bytes)))
			return kl_fail(EINVAL,
				       "%s:%d: duplicate address: '%s' has it too, on line %d",
				       config->path, member->line, other->name, other->line);
	}
	return 0;
}

static int kl_addresses_look_up(struct klease_config *config, struct addrinfo **found)
{
	const struct addrinfo hints = { .ai_socktype = SOCK_DGRAM };
	struct addrinfo **next = found;
	struct kl_entry *member;
	struct kl_address *at;

	config->family = AF_INET;
	kl_for_each_address(at, member, config) {
		int status = getaddrinfo(at->host, NULL, &hints, next);

		if (status)
			return kl_fail(EINVAL, "%s:%d: cannot resolve '%s': %s", config->path,
				       member->line, at->host, gai_strerror(status));
		if (!kl_has_family(*next++, AF_INET))
			config->family = AF_INET6;
	}
	kl_for_each_address(at, member, config) {
		const char *problem = kl_address_pick(config->family, at, *found++);

		if (problem)
			return kl_address_fail(config, member, at, problem);
		problem = kl_address_unfit(config->family, at->bytes);
		if (problem)
			return kl_fail(EINVAL, "%s:%d: '%s' is %s", config->path, member->line,
				       at->host, problem);
	}
	return 0;
}

/* IPv4 if every node has it, else IPv6. */
int kl_addresses_resolve(struct klease_config *config)
{
	struct addrinfo **found = calloc(config->count * KL_ADDRESSES_MAX + 1, sizeof(*found));
	const struct kl_entry *member;
	const struct kl_address *at;
	int i, err;

	if (!found)
		return kl_fail(ENOMEM, "out of memory");
	err = kl_addresses_look_up(config, found);
	for (i = 0; found[i]; i++)
		freeaddrinfo(found[i]);
	free(found);
	if (err)
		return err;
	kl_for_each_address(at, member, config) {
		err = kl_address_check(config, member, at);
		if (err)
			return err;
	}
	return 0;
}

void kl_entry_print(FILE *out, int family, const struct kl_entry *member)
{
	char text[INET6_ADDRSTRLEN];
	unsigned int i;

	fprintf(out, "%s =", member->name);
	for (i = 0; i < member->addresses; i++)
		fprintf(out, family == AF_INET6 ? "%s [%s]:%u" : "%s %s:%u", i ? "," : "",
			inet_ntop(family, member->at[i].bytes, text, sizeof(text)),
			member->at[i].port);
	fputc('\n', out);
}
