/* SPDX-License-Identifier: GPL-2.0 */
/* A TLS connection between two nodes. A function that returns text returns what is wrong, or NULL. */
#ifndef LOG_CHANNEL_H
#define LOG_CHANNEL_H

#include <gnutls/gnutls.h>

#include "server.h"

#define WRONG_KEY "wrong key; copy the same key file to every node"
#define NO_KEYS "this node cannot read its key file"

struct channel {
	struct stream stream;
	struct buffer sending, received; /* messages */
	bool caller;
	bool older_key; /* the caller offers that one, if there are two */
	bool answered; /* the other side has sent something */
	bool secured;
	uint8_t key_id[KEY_ID_LEN];
	gnutls_session_t tls;
	gnutls_psk_client_credentials_t credentials;
};

/* A caller that gets this tries again with its other key. */
extern const char *const channel_key_refused;
const char *channel_receive(struct channel *channel);
bool channel_seal(struct channel *channel);
void channel_close(struct channel *channel);

#endif /* LOG_CHANNEL_H */
