// SPDX-License-Identifier: GPL-2.0
/* The data of a put. Clients need this too, and nothing else of the core. */
#include "paxos.h"

bool put_parse(const struct entry *entry, struct put *put)
{
	const char *end = (const char *)entry->data + entry->len;
	size_t len;

	if (entry->kind != ENTRY_PUT || !entry->len)
		return false;
	put->key = (const char *)entry->data;
	len = strnlen(put->key, entry->len);
	if (!len || len > PUT_NAME_MAX || len == entry->len)
		return false;
	put->lease = put->key + len + 1;
	len = strnlen(put->lease, end - put->lease);
	if (len > PUT_NAME_MAX || put->lease + len == end)
		return false;
	put->value = (const uint8_t *)put->lease + len + 1;
	put->len = end - (const char *)put->value;
	return true;
}
