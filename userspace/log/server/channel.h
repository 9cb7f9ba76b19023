/* SPDX-License-Identifier: GPL-2.0 */
/*
 * An authenticated connection between two nodes: TLS, or that of release 0.2.1.
 * A function that returns text returns what is wrong, or NULL.
 */
#ifndef LOG_CHANNEL_H
#define LOG_CHANNEL_H

#include <gnutls/gnutls.h>

#include "server.h"

#define LEGACY_HELLO_LEN 32
#define LEGACY_KEY_LEN 32

#define WRONG_KEY "wrong key; copy the same key file to every node"
#define LEGACY_REFUSED "it runs release 0.2.1, which this log no longer talks to; upgrade it"
#define NO_KEYS "this node cannot read its key file"

struct legacy {
	bool has_hello;
	struct members founders;
	char peer[NAME_SIZE]; /* from its hello on */
	uint8_t hello[2][LEGACY_HELLO_LEN]; /* ours and theirs, as are the next two */
	uint8_t key[2][LEGACY_KEY_LEN];
	uint64_t frames[2];
};

enum channel_kind {
	CHANNEL_UNKNOWN, /* the other side has called, and its first byte will tell */
	CHANNEL_TLS,
	CHANNEL_LEGACY,
};

struct channel {
	struct stream stream;
	struct buffer sending, received; /* messages */
	enum channel_kind kind;
	bool caller;
	bool older_key; /* the caller offers that one, if there are two */
	bool answered; /* the other side has sent something */
	bool secured;
	uint8_t key_id[KEY_ID_LEN];
	gnutls_session_t tls;
	gnutls_psk_client_credentials_t credentials;
	struct legacy legacy;
};

/* legacy.c */
bool legacy_is_hello(const struct buffer *in);
bool legacy_allowed(const char *peer);
bool legacy_calls(const char *peer);
const char *legacy_receive(struct channel *channel);
void legacy_seal(struct channel *channel);
void legacy_translate(const struct channel *channel, struct msg *msg);

/* tls.c. A caller that gets this tries again with its other key. */
extern const char *const tls_key_refused;
const char *tls_receive(struct channel *channel);
bool tls_seal(struct channel *channel);
void tls_end(struct channel *channel);

/* channel.c. A caller that gets this may try again without TLS. */
extern const char *const channel_met_legacy;
const char *channel_receive(struct channel *channel);
bool channel_seal(struct channel *channel);
void channel_close(struct channel *channel);

#endif /* LOG_CHANNEL_H */
