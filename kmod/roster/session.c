// SPDX-License-Identifier: GPL-2.0
/*
 * Sessions protect against replay. A datagram is accepted only if it echoes a cookie of its
 * receiver. Cookies start at a random value in each run, and each cookie admits one incarnation of
 * the peer. So a datagram that was recorded before either side restarted is not accepted
 * afterwards. Within a session, each sequence number is accepted once. The MAC covers all of these
 * fields, so cookies must be unique but need not be secret.
 */
#include "session.h"

void kl_session_init(struct kl_session *session, u64 random)
{
	memset(session, 0, sizeof(*session));
	/* The cookie is never 0, because a peer echoes 0 before it has heard from this node. */
	session->cookie = (random >> 1) + 1;
}

static unsigned int kl_window_word(u64 seq)
{
	return (seq / 64) % KL_WINDOW_WORDS;
}

enum kl_admission kl_session_check(const struct kl_session *session, const struct kl_header *header)
{
	u64 seq = header->seq;

	if (header->echo == session->cookie + 1)
		return KL_OPENS;
	if (header->echo != session->cookie || !kl_owner_eq(&header->src, &session->peer))
		return KL_UNPROVEN;
	if (seq > session->rx_seq)
		return KL_ADMIT;
	if (session->rx_seq - seq >= KL_WINDOW ||
	    (session->window[kl_window_word(seq)] & BIT_ULL(seq % 64)))
		return KL_REPLAYED;
	return KL_ADMIT;
}

/* Call this only after kl_session_check() has returned KL_ADMIT or KL_OPENS. */
void kl_session_accept(struct kl_session *session, const struct kl_header *header)
{
	u64 seq = header->seq, stale;

	if (header->echo != session->cookie) {
		session->cookie = header->echo;
		session->peer = header->src;
		session->rx_seq = 0;
		memset(session->window, 0, sizeof(session->window));
	}

	if (seq > session->rx_seq) {
		stale = kl_min(seq / 64 - session->rx_seq / 64, KL_WINDOW_WORDS);
		while (stale--)
			session->window[kl_window_word(seq - 64 * stale)] = 0;
		session->rx_seq = seq;
		session->echo = header->offer;
	}
	session->window[kl_window_word(seq)] |= BIT_ULL(seq % 64);
}

void kl_session_stamp(struct kl_session *session, struct kl_header *header)
{
	header->seq = ++session->tx_seq;
	header->echo = session->echo;
	header->offer = session->cookie + !session->peer.nonce;
}

/* Answer @cause. The datagram may be a replay, so the session stays as it is. */
void kl_session_challenge(struct kl_session *session, const struct kl_header *cause,
			  struct kl_header *header)
{
	header->flags |= KL_WIRE_CHALLENGE;
	header->seq = ++session->tx_seq;
	header->echo = cause->offer;
	header->offer = session->cookie + !kl_owner_eq(&cause->src, &session->peer);
}
