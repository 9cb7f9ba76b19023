/* SPDX-License-Identifier: GPL-2.0 */
/* The functions that the roles provide to each other and to core.c. */
#ifndef _KL_CORE_ROLES_H
#define _KL_CORE_ROLES_H

#include "core.h"

static inline struct kl_msg *kl_emit(struct kl_out *out, u16 to, enum kl_msg_type type,
				     const struct kl_owner *owner, u64 counter)
{
	struct kl_msg *msg = &out->msg[out->count];

	out->to[out->count++] = to;
	*msg = (struct kl_msg){ .type = type, .ballot = { counter, *owner } };
	return msg;
}

void kl_acceptor_request(struct kl_lease_state *s, struct kl_core *core, u64 now, unsigned int from,
			 const struct kl_msg *msg, struct kl_out *out);
void kl_acceptor_revoke(struct kl_acceptor *a, struct kl_core *core, u64 now, unsigned int from,
			const struct kl_msg *msg, struct kl_out *out);
void kl_acceptor_release(struct kl_acceptor *a, u64 now, const struct kl_ballot *ballot);
void kl_acceptor_set_target(struct kl_acceptor *a, const struct kl_core *core, u64 now,
			    const struct kl_msg *msg);
bool kl_acceptor_keeps_turn(const struct kl_acceptor *a, u64 now);
void kl_acceptor_end_turn(struct kl_acceptor *a, u32 node);
bool kl_acceptor_contended(const struct kl_acceptor *a, const struct kl_core *core, u64 now);

void kl_proposer_reply(struct kl_lease_state *s, struct kl_core *core, u64 now, unsigned int from,
		       const struct kl_msg *msg, struct kl_out *out);
void kl_proposer_poke(struct kl_proposer *p, u64 now);
void kl_proposer_tick(struct kl_lease_state *s, struct kl_core *core, u64 now, struct kl_out *out);
u64 kl_proposer_next(const struct kl_proposer *p);

void kl_revoker_reply(struct kl_lease_state *s, struct kl_core *core, u64 now, unsigned int from,
		      const struct kl_msg *msg, struct kl_out *out);
void kl_revoker_tick(struct kl_revoker *r, struct kl_core *core, u64 now, struct kl_out *out);

void kl_learner_learn(struct kl_learner *l, u64 now, const struct kl_msg *msg, struct kl_out *out);
bool kl_learner_renewal(struct kl_learner *l, u64 now, const struct kl_msg *msg,
			struct kl_out *out);
void kl_learner_release(struct kl_learner *l, const struct kl_ballot *ballot, struct kl_out *out);
void kl_learner_end(struct kl_learner *l, struct kl_out *out);
void kl_learner_tick(struct kl_learner *l, u64 now, struct kl_out *out);

#endif /* _KL_CORE_ROLES_H */
