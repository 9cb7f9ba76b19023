/* SPDX-License-Identifier: LGPL-2.1-or-later */
/* ADDRESS[/LENGTH], in IPv4 or IPv6. The library includes this, hence the licence. */
#ifndef COMMON_PREFIX_H
#define COMMON_PREFIX_H

#include <arpa/inet.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/macros.h"

#define KL_NOT_A_PREFIX "'%s' is not an address and a length, like 192.0.2.9/24"

/* The route metric of floating addresses, which also tells them from the node's own. */
#define KL_FLOATING_METRIC 7411000

struct kl_prefix {
	unsigned char address[sizeof(struct in6_addr)] __aligned(4);
	size_t size; /* of the address, in bytes */
	int length; /* in bits; -1 if none was given */
};

static inline bool kl_prefix_parse(struct kl_prefix *prefix, const char *text)
{
	const char *slash = strchrnul(text, '/');
	bool v6 = strchr(text, ':');
	unsigned long length;
	char host[64], *end;

	snprintf(host, sizeof(host), "%.*s", (int)(slash - text), text);
	prefix->size = v6 ? sizeof(struct in6_addr) : sizeof(struct in_addr);
	prefix->length = -1;
	if (!inet_pton(v6 ? AF_INET6 : AF_INET, host, prefix->address))
		return false;
	if (!*slash)
		return true;

	length = strtoul(slash + 1, &end, 10);
	if (slash[1] < '0' || slash[1] > '9' || *end || length > 8 * prefix->size)
		return false;
	prefix->length = length;
	return true;
}

/* A link-local address on several links counts as several addresses. */
static inline bool kl_prefix_is_link_local(const struct kl_prefix *prefix)
{
	return prefix->size == sizeof(struct in6_addr) && IN6_IS_ADDR_LINKLOCAL(prefix->address);
}

/* Is @address in the subnet of @length bits around @network? */
static inline bool kl_prefix_covers(const unsigned char *network, int length,
				    const unsigned char *address)
{
	int whole = length / 8, rest = length % 8;

	return !memcmp(network, address, whole) &&
	       (!rest || !((network[whole] ^ address[whole]) >> (8 - rest)));
}

#endif /* COMMON_PREFIX_H */
