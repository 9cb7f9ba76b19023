// SPDX-License-Identifier: GPL-2.0
/*
 * TLS 1.3 with a pre-shared key and a key exchange, on the buffers of a stream. The
 * key is derived from that of the cluster, which datagrams use as it is. Its name is
 * a prefix and the id of the cluster's key, in hexadecimal.
 */
#include <blake2.h>

#include "channel.h"

#define PRIORITIES                                                            \
	"NONE:+VERS-TLS1.3:+ECDHE-PSK:+CHACHA20-POLY1305:+AES-128-GCM:+AEAD:" \
	"+GROUP-X25519:+GROUP-SECP256R1:+SIGN-ALL"
#define NAME_PREFIX "klease-log-"
#define KEY_NAME_SIZE (sizeof(NAME_PREFIX) + 2 * KEY_ID_LEN)
#define PSK_LEN 32
#define RECORD_MAX 16384

const char *const channel_key_refused = "the peer does not have the newer key";

static gnutls_psk_server_credentials_t server_credentials;
static gnutls_priority_t priorities;

static void must(int err)
{
	if (err < 0)
		die(EX_OSERR, "TLS: %s", gnutls_strerror(err));
}

static void name_key(const uint8_t *id, char *name)
{
	sprintf(name, NAME_PREFIX "%016" PRIx64, get_number(id, KEY_ID_LEN));
}

/* @psk has PSK_LEN bytes. */
static void use_key(struct channel *channel, const struct keys *keys, int which, uint8_t *psk)
{
	static const char label[] = "klease-log TLS";

	blake2b(psk, label, keys->key[which], PSK_LEN, strlen(label), KLEASE_KEY_LEN);
	memcpy(channel->key_id, keys->id[which], KEY_ID_LEN);
}

static int find_key(gnutls_session_t session, const char *wanted, gnutls_datum_t *psk)
{
	char name[KEY_NAME_SIZE];
	struct keys keys;
	int i, err = -1;

	keys_read(&keys);
	for (i = 0; i < keys.count && err; i++) {
		name_key(keys.id[i], name);
		if (strcmp(name, wanted))
			continue;
		*psk = (gnutls_datum_t){ gnutls_malloc(PSK_LEN), PSK_LEN };
		if (!psk->data)
			break;
		use_key(gnutls_transport_get_ptr(session), &keys, i, psk->data);
		err = 0;
	}
	explicit_bzero(&keys, sizeof(keys));
	return err;
}

static ssize_t push(gnutls_transport_ptr_t context, const void *data, size_t len)
{
	struct channel *channel = context;

	memcpy(buffer_add(&channel->stream.out, len), data, len);
	return len;
}

static ssize_t pull(gnutls_transport_ptr_t context, void *data, size_t len)
{
	struct channel *channel = context;
	struct buffer *in = &channel->stream.in;

	len = paxos_min(len, buffer_len(in));
	if (!len) {
		gnutls_transport_set_errno(channel->tls, EAGAIN);
		return -1;
	}
	memcpy(data, buffer_data(in), len);
	buffer_take(in, len);
	return len;
}

static int can_pull(gnutls_transport_ptr_t context, unsigned int timeout)
{
	return buffer_len(&((struct channel *)context)->stream.in) > 0;
}

/* GnuTLS offers one key in a handshake. */
static bool offer_key(struct channel *channel)
{
	uint8_t psk[PSK_LEN];
	char name[KEY_NAME_SIZE];
	struct keys keys;
	bool readable = keys_read(&keys);

	if (readable) {
		channel->older_key |= keys.count == 1;
		use_key(channel, &keys, channel->older_key ? 0 : keys.count - 1, psk);
		name_key(channel->key_id, name);
		must(gnutls_psk_allocate_client_credentials(&channel->credentials));
		must(gnutls_psk_set_client_credentials(channel->credentials, name,
						       &(gnutls_datum_t){ psk, sizeof(psk) },
						       GNUTLS_PSK_KEY_RAW));
		must(gnutls_credentials_set(channel->tls, GNUTLS_CRD_PSK, channel->credentials));
	}
	explicit_bzero(psk, sizeof(psk));
	explicit_bzero(&keys, sizeof(keys));
	return readable;
}

static bool begin(struct channel *channel)
{
	if (!priorities) {
		must(gnutls_priority_init(&priorities, PRIORITIES, NULL));
		must(gnutls_psk_allocate_server_credentials(&server_credentials));
		gnutls_psk_set_server_credentials_function(server_credentials, find_key);
	}
	must(gnutls_init(&channel->tls, (channel->caller ? GNUTLS_CLIENT : GNUTLS_SERVER) |
						GNUTLS_NONBLOCK | GNUTLS_NO_TICKETS |
						GNUTLS_KEY_SHARE_TOP));
	must(gnutls_priority_set(channel->tls, priorities));
	gnutls_handshake_set_timeout(channel->tls, 0);
	gnutls_transport_set_ptr(channel->tls, channel);
	gnutls_transport_set_push_function(channel->tls, push);
	gnutls_transport_set_pull_function(channel->tls, pull);
	gnutls_transport_set_pull_timeout_function(channel->tls, can_pull);
	if (channel->caller)
		return offer_key(channel);
	must(gnutls_credentials_set(channel->tls, GNUTLS_CRD_PSK, server_credentials));
	return true;
}

/* There are no certificates, so only the key can have ended it well. */
static const char *shake_hands(struct channel *channel)
{
	int err;

	if (!channel->tls && !begin(channel))
		return NO_KEYS;
	err = gnutls_handshake(channel->tls);
	channel->secured = !err;
	if (!err || !gnutls_error_is_fatal(err))
		return NULL;
	if (err == GNUTLS_E_FATAL_ALERT_RECEIVED)
		return channel->older_key ? WRONG_KEY : channel_key_refused;
	gnutls_alert_send_appropriate(channel->tls, err);
	return "the TLS handshake failed; if the peer is too old to have TLS, it must be upgraded";
}

/* Shakes hands, and then moves the input to the messages received. */
const char *channel_receive(struct channel *channel)
{
	struct buffer *to = &channel->received;
	const char *problem;

	channel->answered |= buffer_len(&channel->stream.in);
	problem = channel->secured ? NULL : shake_hands(channel);
	while (channel->secured &&
	       (buffer_len(&channel->stream.in) || gnutls_record_check_pending(channel->tls))) {
		ssize_t got =
			gnutls_record_recv(channel->tls, buffer_add(to, RECORD_MAX), RECORD_MAX);

		to->end -= RECORD_MAX - (got > 0 ? got : 0);
		if (!got || (got < 0 && gnutls_error_is_fatal(got)))
			return "the TLS connection is broken";
	}
	return problem;
}

/* Moves the messages to send to the output. False if the channel is broken. */
bool channel_seal(struct channel *channel)
{
	struct buffer *from = &channel->sending;

	while (buffer_len(from)) {
		ssize_t sent =
			gnutls_record_send(channel->tls, buffer_data(from), buffer_len(from));

		if (sent < 0)
			return false;
		buffer_take(from, sent);
	}
	return true;
}

void channel_close(struct channel *channel)
{
	if (channel->tls)
		gnutls_deinit(channel->tls);
	if (channel->credentials)
		gnutls_psk_free_client_credentials(channel->credentials);
	stream_close(&channel->stream);
	buffer_free(&channel->sending);
	buffer_free(&channel->received);
	explicit_bzero(channel, sizeof(*channel));
}
