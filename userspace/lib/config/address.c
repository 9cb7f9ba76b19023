// SPDX-License-Identifier: LGPL-2.1-or-later
/* The addresses of the nodes: one or two of HOST, HOST:PORT, IPV6 or [IPV6]:PORT. */
#include <arpa/inet.h>

#include "config.h"

/* Why no node can have this address, or NULL. The module refuses the same ones. */
const char *kl_address_unfit(int family, const unsigned char *bytes)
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

static const char *kl_address_parse_literal(struct kl_address *at, int family)
{
	struct kl_answer *answer = family == AF_INET ? &at->v4 : &at->v6;

	if (!inet_pton(family, at->host, answer->bytes))
		return family == AF_INET ? "not an IPv4 address" : "not an IPv6 address";
	at->literal = true;
	answer->count = 1;
	return kl_address_unfit(family, answer->bytes);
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
		return "the address has a zone; give a global or a unique local address, which needs none";
	if (strchr(host, '/'))
		return "not an address or a host name; leave any prefix length out";
	if (v6)
		return kl_address_parse_literal(at, AF_INET6);
	if (!*host || host[strspn(host, KL_NAME_CHARS)])
		return "not an address or a host name";
	/* The resolver would read 10.1 as 10.0.0.1, and 010 as 8. */
	if (host[strspn(host, "0123456789.")])
		return NULL;
	return kl_address_parse_literal(at, AF_INET);
}

/* Returns what is wrong with @text, or NULL. */
const char *kl_address_parse(struct kl_entry *entry, const char *text)
{
	const char *problem = NULL;
	char one[256];

	for (; *text && !problem; text += strspn(text, ", \t")) {
		int len = strcspn(text, ", \t");

		if (entry->addresses == KL_ADDRESSES_MAX)
			return "a node has two addresses at most";
		snprintf(one, sizeof(one), "%.*s", len, text);
		problem = kl_address_parse_one(&entry->at[entry->addresses++], one);
		text += len;
	}
	return problem;
}

size_t kl_address_len(int family)
{
	return family == AF_INET ? sizeof(struct in_addr) : sizeof(struct in6_addr);
}

const void *kl_sockaddr_bytes(const struct sockaddr *address)
{
	if (address->sa_family == AF_INET)
		return &((const struct sockaddr_in *)address)->sin_addr;
	return &((const struct sockaddr_in6 *)address)->sin6_addr;
}

/* For one address, which is known, of the node that runs here. */
int kl_address_absent(const struct klease_config *config, const struct kl_entry *entry,
		      const struct kl_address *at)
{
	char text[INET6_ADDRSTRLEN];

	return kl_fail(EADDRNOTAVAIL, "%s:%d: node '%s' is %s, which this machine does not have",
		       config->path, entry->line, entry->name,
		       inet_ntop(config->family, at->bytes, text, sizeof(text)));
}

void kl_entry_print(FILE *out, int family, const struct kl_entry *entry)
{
	char text[INET6_ADDRSTRLEN];
	const struct kl_address *at;

	fprintf(out, "%s =", entry->name);
	for (at = entry->at; at < entry->at + entry->addresses; at++)
		fprintf(out, family == AF_INET6 && at->known ? "%s [%s]:%u" : "%s %s:%u",
			at == entry->at ? "" : ",",
			at->known ? inet_ntop(family, at->bytes, text, sizeof(text)) : at->host,
			at->port);
	fputc('\n', out);
}
