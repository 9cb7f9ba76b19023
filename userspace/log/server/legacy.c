// SPDX-License-Identifier: GPL-2.0
/*
 * The channel of release 0.2.1, for a rolling upgrade from that and nothing else.
 *
 * Each side sends a hello with a random number, and then a proof under each of
 * its keys. After that come frames: a length, messages, and a MAC that also
 * covers the number of the frame. All MACs are BLAKE2b.
 */
#include <blake2.h>

#include "channel.h"

#define MAGIC "KLOG\1"
#define MAGIC_LEN 5
#define HELLO_LEN LEGACY_HELLO_LEN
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

bool legacy_is_hello(const struct buffer *in)
{
	return buffer_len(in) && *buffer_data(in) == *MAGIC;
}

/* A node that has no log yet joins that of release 0.2.1, if the voters are its members. */
static const struct members *founders(void)
{
	return identity.log.id ? &identity.log.founders : &listed;
}

/* Only in a log that release 0.2.1 can be part of, and never once the peer has used TLS. */
bool legacy_allowed(const char *peer)
{
	uint64_t id = identity.log.id;

	return !paxos.state.members.number && members_seat(founders(), peer) >= 0 &&
	       members_seat(founders(), identity.self) >= 0 && !history_of_peer(peer).run &&
	       (!id || id == store_version_1_id(identity.cluster, founders()));
}

/* The lower seat calls. */
bool legacy_calls(const char *peer)
{
	return members_seat(founders(), identity.self) < members_seat(founders(), peer);
}

/* Only in answer to one, so that two nodes which could use TLS never get this far. */
static void send_hello(struct channel *channel)
{
	uint8_t *hello = channel->legacy.hello[OURS];

	memcpy(hello, MAGIC, MAGIC_LEN);
	hello[NODE_AT] = members_seat(founders(), identity.self);
	put_number(hello + MEMBERS_AT, store_version_1_id(identity.cluster, founders()), 8);
	fill_random(hello + NONCE_AT, HELLO_LEN - NONCE_AT);
	memcpy(buffer_add(&channel->stream.out, HELLO_LEN), hello, HELLO_LEN);
}

/* What @side derives from a cluster key; @purpose tells proofs from keys. */
static void derive(const struct channel *channel, enum side side, char purpose, const uint8_t *key,
		   uint8_t *to, size_t len)
{
	uint8_t text[1 + 2 * HELLO_LEN] = { purpose };

	memcpy(text + 1, channel->legacy.hello[side], HELLO_LEN);
	memcpy(text + 1 + HELLO_LEN, channel->legacy.hello[!side], HELLO_LEN);
	blake2b(to, text, key, len, sizeof(text), KLEASE_KEY_LEN);
}

static const char *take_hello(struct channel *channel, const struct keys *keys)
{
	struct legacy *legacy = &channel->legacy;
	const uint8_t *hello =
		memcpy(legacy->hello[THEIRS], buffer_data(&channel->stream.in), HELLO_LEN);
	const char *peer = hello[NODE_AT] < PAXOS_SEATS ? founders()->names[hello[NODE_AT]] : "";
	int i;

	buffer_take(&channel->stream.in, HELLO_LEN);
	if (memcmp(hello, MAGIC, MAGIC_LEN))
		return "it speaks another protocol or version";
	if (!*peer || !strcmp(peer, identity.self))
		return "it is another node than expected";
	if (get_number(hello + MEMBERS_AT, 8) != store_version_1_id(identity.cluster, founders()))
		return "it runs release 0.2.1, and its log has other members; upgrade it";
	paxos_copy_name(legacy->peer, peer);
	legacy->founders = *founders();
	if (!legacy_allowed(peer))
		return LEGACY_REFUSED;

	send_hello(channel);
	for (i = 0; i < KLEASE_KEYS_MAX; i++)
		derive(channel, OURS, 'p', keys->key[i % keys->count],
		       buffer_add(&channel->stream.out, MAC_LEN), MAC_LEN);
	legacy->has_hello = true;
	return NULL;
}

/* If they share two keys, both sides pick the lower. */
static const char *take_proof(struct channel *channel, const struct keys *keys)
{
	const uint8_t *proof = buffer_data(&channel->stream.in), *key = NULL;
	uint8_t expected[MAC_LEN];
	int i;

	for (i = 0; i < keys->count; i++) {
		derive(channel, THEIRS, 'p', keys->key[i], expected, MAC_LEN);
		if ((mac_equal(expected, proof, MAC_LEN) ||
		     mac_equal(expected, proof + MAC_LEN, MAC_LEN)) &&
		    (!key || memcmp(keys->key[i], key, KLEASE_KEY_LEN) < 0)) {
			key = keys->key[i];
			memcpy(channel->key_id, keys->id[i], KEY_ID_LEN);
		}
	}
	if (!key)
		return WRONG_KEY;
	buffer_take(&channel->stream.in, PROOF_LEN);
	derive(channel, OURS, 'k', key, channel->legacy.key[OURS], LEGACY_KEY_LEN);
	derive(channel, THEIRS, 'k', key, channel->legacy.key[THEIRS], LEGACY_KEY_LEN);
	channel->secured = true;
	return NULL;
}

static const char *shake_hands(struct channel *channel)
{
	const struct buffer *in = &channel->stream.in;
	const char *problem = NULL;
	struct keys keys;

	if (buffer_len(in) < HELLO_LEN)
		return NULL;
	if (!keys_read(&keys))
		problem = NO_KEYS;
	else if (!channel->legacy.has_hello)
		problem = take_hello(channel, &keys);
	if (!problem && buffer_len(in) >= PROOF_LEN)
		problem = take_proof(channel, &keys);
	explicit_bzero(&keys, sizeof(keys));
	return problem;
}

/* The key, the number of the frame and the frame are hashed as one. */
static void mac_of(struct channel *channel, enum side side, const uint8_t *frame, size_t len,
		   uint8_t *mac)
{
	uint8_t prefix[LEGACY_KEY_LEN + 8];
	blake2b_state state;

	memcpy(prefix, channel->legacy.key[side], LEGACY_KEY_LEN);
	put_number(prefix + LEGACY_KEY_LEN, channel->legacy.frames[side]++, 8);
	blake2b_init(&state, MAC_LEN);
	blake2b_update(&state, prefix, sizeof(prefix));
	blake2b_update(&state, frame, len);
	blake2b_final(&state, mac, MAC_LEN);
}

/* Make a frame of the messages so far. */
void legacy_seal(struct channel *channel)
{
	size_t len = buffer_len(&channel->sending);
	uint8_t *frame;

	frame = buffer_add(&channel->stream.out, 4 + len + MAC_LEN);
	put_number(frame, len, 4);
	memcpy(frame + 4, buffer_data(&channel->sending), len);
	mac_of(channel, OURS, frame, 4 + len, frame + 4 + len);
	buffer_take(&channel->sending, len);
}

/* Goes as far as the input allows. */
const char *legacy_receive(struct channel *channel)
{
	const char *problem = channel->secured ? NULL : shake_hands(channel);
	struct buffer *in = &channel->stream.in;
	uint8_t mac[MAC_LEN];
	size_t len;

	while (channel->secured && buffer_len(in) >= 4) {
		len = get_number(buffer_data(in), 4);
		if (len > FRAME_MAX)
			return "a frame failed authentication";
		if (buffer_len(in) < 4 + len + MAC_LEN)
			break;
		mac_of(channel, THEIRS, buffer_data(in), 4 + len, mac);
		if (!mac_equal(mac, buffer_data(in) + 4 + len, MAC_LEN))
			return "a frame failed authentication";
		memcpy(buffer_add(&channel->received, len), buffer_data(in) + 4, len);
		buffer_take(in, 4 + len + MAC_LEN);
	}
	return problem;
}

/* That release tells a base among reports by its ballot, which is not the sender's. */
void legacy_translate(const struct channel *channel, struct msg *msg)
{
	if (msg->type == MSG_BASE &&
	    msg->ballot % PAXOS_BALLOT_STEP != channel->legacy.hello[THEIRS][NODE_AT])
		msg->flags |= MSG_CHOSEN;
}
