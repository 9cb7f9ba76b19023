// SPDX-License-Identifier: GPL-2.0
/*
 * Each side sends a hello with a random number, and then a proof under each of
 * its keys. After that come frames: a length, messages, and a MAC that also
 * covers the number of the frame. All MACs are BLAKE2b.
 */
#include <blake2.h>

#include "server.h"

#define MAGIC "KLOG\1"
#define MAGIC_LEN 5
#define NODE_AT 7
#define MEMBERS_AT 8
#define NONCE_AT 16
#define MAC_LEN 16
#define PROOF_LEN (KLEASE_KEYS_MAX * MAC_LEN)
#define FRAME_MAX (4 * MSG_LEN_MAX)

enum side {
	OURS,
	THEIRS
};

void channel_start(struct channel *channel)
{
	uint8_t *hello = channel->hello[OURS];
	struct members shared = members;

	memset(shared.self, 0, sizeof(shared.self));
	memcpy(hello, MAGIC, MAGIC_LEN);
	hello[NODE_AT] = paxos.self;
	blake2b(hello + MEMBERS_AT, &shared, NULL, NONCE_AT - MEMBERS_AT, sizeof(shared), 0);
	fill_random(hello + NONCE_AT, HELLO_LEN - NONCE_AT);
	memcpy(buffer_add(&channel->stream.out, HELLO_LEN), hello, HELLO_LEN);
}

/* What @side derives from a cluster key; @purpose tells proofs from keys. */
static void derive(const struct channel *channel, enum side side, char purpose, const uint8_t *key,
		   uint8_t *to, size_t len)
{
	uint8_t text[1 + 2 * HELLO_LEN] = { purpose };

	memcpy(text + 1, channel->hello[side], HELLO_LEN);
	memcpy(text + 1 + HELLO_LEN, channel->hello[!side], HELLO_LEN);
	blake2b(to, text, key, len, sizeof(text), KLEASE_KEY_LEN);
}

static const char *take_hello(struct channel *channel, uint8_t keys[][KLEASE_KEY_LEN], int count)
{
	const uint8_t *hello =
		memcpy(channel->hello[THEIRS], buffer_data(&channel->stream.in), HELLO_LEN);
	int i;

	buffer_take(&channel->stream.in, HELLO_LEN);
	if (memcmp(hello, MAGIC, MAGIC_LEN))
		return "it speaks another protocol or version";
	if (hello[NODE_AT] >= paxos.nodes || hello[NODE_AT] == paxos.self ||
	    (channel->peer >= 0 && channel->peer != hello[NODE_AT]))
		return "it is another node than expected";
	channel->peer = hello[NODE_AT];
	if (memcmp(hello + MEMBERS_AT, channel->hello[OURS] + MEMBERS_AT, NONCE_AT - MEMBERS_AT))
		return "its log has other members, or is of another cluster";

	for (i = 0; i < KLEASE_KEYS_MAX; i++)
		derive(channel, OURS, 'p', keys[i % count],
		       buffer_add(&channel->stream.out, MAC_LEN), MAC_LEN);
	channel->stage = AWAIT_PROOF;
	return NULL;
}

/* If they share two keys, both sides pick the lower. */
static const char *take_proof(struct channel *channel, uint8_t keys[][KLEASE_KEY_LEN], int count)
{
	const uint8_t *proof = buffer_data(&channel->stream.in), *key = NULL;
	uint8_t expected[MAC_LEN];
	int i;

	for (i = 0; i < count; i++) {
		derive(channel, THEIRS, 'p', keys[i], expected, MAC_LEN);
		if ((mac_equal(expected, proof, MAC_LEN) ||
		     mac_equal(expected, proof + MAC_LEN, MAC_LEN)) &&
		    (!key || memcmp(keys[i], key, KLEASE_KEY_LEN) < 0))
			key = keys[i];
	}
	if (!key)
		return "wrong key; copy the same key file to every node";
	buffer_take(&channel->stream.in, PROOF_LEN);
	derive(channel, OURS, 'k', key, channel->key[OURS], CHANNEL_KEY_LEN);
	derive(channel, THEIRS, 'k', key, channel->key[THEIRS], CHANNEL_KEY_LEN);
	channel->stage = OPEN;
	return NULL;
}

/* Goes as far as the input allows, and returns what is wrong, or NULL. */
const char *channel_shake_hands(struct channel *channel)
{
	const struct buffer *in = &channel->stream.in;
	uint8_t keys[KLEASE_KEYS_MAX][KLEASE_KEY_LEN];
	const char *problem = NULL;
	int count;

	if (buffer_len(in) < HELLO_LEN)
		return NULL;
	/* Each time, so that a rotation needs no restart. */
	count = klease_config_read_keys(config, keys);
	if (count < 0)
		return "this node cannot read its key file";
	if (channel->stage == AWAIT_HELLO)
		problem = take_hello(channel, keys, count);
	if (!problem && buffer_len(in) >= PROOF_LEN)
		problem = take_proof(channel, keys, count);
	explicit_bzero(keys, sizeof(keys));
	return problem;
}

/* The key, the number of the frame and the frame are hashed as one. */
static void mac_of(struct channel *channel, enum side side, const uint8_t *frame, size_t len,
		   uint8_t *mac)
{
	uint8_t prefix[CHANNEL_KEY_LEN + 8];
	blake2b_state state;

	memcpy(prefix, channel->key[side], CHANNEL_KEY_LEN);
	put_number(prefix + CHANNEL_KEY_LEN, channel->frames[side]++, 8);
	blake2b_init(&state, MAC_LEN);
	blake2b_update(&state, prefix, sizeof(prefix));
	blake2b_update(&state, frame, len);
	blake2b_final(&state, mac, MAC_LEN);
}

/* Make a frame of the messages so far. */
void channel_seal(struct channel *channel)
{
	size_t len = buffer_len(&channel->messages);
	uint8_t *frame;

	if (!len)
		return;
	frame = buffer_add(&channel->stream.out, 4 + len + MAC_LEN);
	put_number(frame, len, 4);
	memcpy(frame + 4, buffer_data(&channel->messages), len);
	mac_of(channel, OURS, frame, 4 + len, frame + 4 + len);
	buffer_take(&channel->messages, len);
}

/* Returns how much input to take afterwards, 0 if no frame is whole yet, or -1 if it is bad. */
long channel_next_frame(struct channel *channel, const uint8_t **messages, size_t *len)
{
	const struct buffer *in = &channel->stream.in;
	uint8_t mac[MAC_LEN];

	if (buffer_len(in) < 4)
		return 0;
	*len = get_number(buffer_data(in), 4);
	*messages = buffer_data(in) + 4;
	if (*len > FRAME_MAX)
		return -1;
	if (buffer_len(in) < 4 + *len + MAC_LEN)
		return 0;
	mac_of(channel, THEIRS, buffer_data(in), 4 + *len, mac);
	return mac_equal(mac, *messages + *len, MAC_LEN) ? (long)(4 + *len + MAC_LEN) : -1;
}
