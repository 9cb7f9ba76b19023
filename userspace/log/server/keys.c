// SPDX-License-Identifier: GPL-2.0
/* The keys of the cluster. The file is read for each use, so that a rotation needs no restart. */
#include <blake2.h>

#include "server.h"

/* The caller wipes @keys. */
bool keys_read(struct keys *keys)
{
	static const char label[] = "klease-log key id";
	int i;

	keys->count = klease_config_read_keys(config, keys->key);
	for (i = 0; i < keys->count; i++)
		blake2b(keys->id[i], label, keys->key[i], KEY_ID_LEN, strlen(label),
			KLEASE_KEY_LEN);
	return keys->count > 0;
}

/* -1 if there is none with @id. */
int keys_find(const struct keys *keys, const uint8_t *id)
{
	int i;

	for (i = 0; i < keys->count; i++)
		if (!memcmp(keys->id[i], id, KEY_ID_LEN))
			return i;
	return -1;
}
