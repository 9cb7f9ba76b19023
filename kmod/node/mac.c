// SPDX-License-Identifier: GPL-2.0
/* BLAKE2s, as the MAC of datagrams and as the hash of the roster. */
#include "node.h"

/* @data starts with the magic, which the state @key has already hashed. */
void kl_mac(const struct blake2s_ctx *key, const u8 *data, size_t len, u8 *mac)
{
	struct blake2s_ctx state = *key;

	blake2s_update(&state, data + KL_WIRE_MAGIC_LEN, len - KL_WIRE_MAGIC_LEN);
	blake2s_final(&state, mac);
}

/*
 * Hash the key in advance, because it fills a block of its own, which is a third of the work for a
 * short datagram. Returns the id of the key.
 */
u32 kl_key_init(struct blake2s_ctx *state, const u8 *key)
{
	__be32 mac[KL_WIRE_MAC_LEN / sizeof(__be32)];

	blake2s_init_key(state, KL_WIRE_MAC_LEN, key, KLEASE_KEY_LEN);
	blake2s_update(state, KL_WIRE_MAGIC, KL_WIRE_MAGIC_LEN);
	kl_mac(state, KL_KEY_ID_TEXT, sizeof(KL_KEY_ID_TEXT) - 1, (u8 *)mac);
	return be32_to_cpu(mac[0]);
}

u64 kl_digest(const void *data, size_t len)
{
	__be64 hash[BLAKE2S_HASH_SIZE / sizeof(__be64)];
	struct blake2s_ctx state;

	blake2s_init(&state, sizeof(hash));
	blake2s_update(&state, data, len);
	blake2s_final(&state, (u8 *)hash);
	return be64_to_cpu(hash[0]);
}
