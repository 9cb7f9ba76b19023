/* SPDX-License-Identifier: GPL-2.0 */
/* Sessions tell the fresh datagrams of a peer from replayed ones. */
#ifndef _KL_ROSTER_SESSION_H
#define _KL_ROSTER_SESSION_H

#include "wire.h"

#define KL_WINDOW_WORDS 16
/* A datagram is still accepted if fewer than this many later ones have overtaken it. */
#define KL_WINDOW ((KL_WINDOW_WORDS - 1) * 64)

struct kl_session {
	struct kl_owner peer; /* nonce is 0 before the first session */
	u64 cookie; /* the peer echoes this; cookie + 1 opens the next session */
	u64 echo; /* the cookie that this node echoes to the peer */
	u64 tx_seq;
	u64 rx_seq;
	u64 window[KL_WINDOW_WORDS];
};

enum kl_admission {
	KL_ADMIT, /* fresh, in the current session */
	KL_OPENS, /* fresh, and asks for a new session */
	KL_UNPROVEN, /* belongs to no session; gets at most a challenge in reply */
	KL_REPLAYED,
};

void kl_session_init(struct kl_session *session, u64 random);
enum kl_admission kl_session_check(const struct kl_session *session,
				   const struct kl_header *header);
void kl_session_accept(struct kl_session *session, const struct kl_header *header);
void kl_session_stamp(struct kl_session *session, struct kl_header *header);
void kl_session_challenge(struct kl_session *session, const struct kl_header *cause,
			  struct kl_header *header);

#endif /* _KL_ROSTER_SESSION_H */
