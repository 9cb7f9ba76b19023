/* SPDX-License-Identifier: GPL-2.0 */
/*
 * PaxosLease as a state machine: (state, now, input) -> (state, messages,
 * events, next deadline). Rule names are those of "PaxosLease Revisited: A
 * Checked Model of Diskless Distributed Leases"; Documentation/protocol.md has
 * the additions.
 *
 * The caller serialises all calls for a node, reads @now after the input has
 * arrived and before any output is sent, and delivers the messages that a node
 * addresses to itself like any other message.
 */
#ifndef _KL_CORE_H
#define _KL_CORE_H

#include "change.h"
#include "timing.h"

/* Counters become fencing tokens, which a JSON number must represent exactly. */
#define KL_COUNTER_MAX (BIT_ULL(53) - 1)
#define KL_SEED_MAX (BIT_ULL(53) - BIT_ULL(48))

/* An incarnation: one run of one node, from a start to the next stop. */
struct kl_owner {
	u64 nonce;
	u32 restart;
	u32 node;
};

struct kl_ballot {
	u64 counter;
	struct kl_owner owner;
};

/* The values of the next three enums are part of the wire format. */
enum kl_msg_type {
	KL_PREPARE = 1,
	KL_PROMISE,
	KL_ACCEPT,
	KL_ACCEPTED,
	KL_RELEASE,
	KL_LEARN,
	KL_WITHDRAW,
	KL_HANDOVER_REQUEST, /* handled by the holder, not by any role of the core */
	KL_REVOKE,
	KL_REVOKED,
};

enum kl_verdict {
	KL_GRANT,
	KL_OWN, /* promised, but a lease of the same owner is live */
	KL_BUSY, /* a lease of another owner is live */
	KL_YIELD, /* another node has waited longer */
	KL_STALE, /* the ballot is too low */
	KL_TTL, /* the TTL is above max-ttl */
	KL_FULL, /* no room for the lease */
	KL_BARRED, /* the tenure has been revoked */
};

enum kl_msg_flag {
	KL_RENEWAL = 1, /* request: the sender holds the lease */
	KL_OWNED = 2, /* KL_BUSY: the other owner is known to have won the lease */
	KL_UNLEARNT = 4, /* KL_ACCEPTED: the sender needs a KL_LEARN */
	KL_HAS_TARGET = 8, /* KL_RELEASE: aux names the node that gets the lease next */
	KL_OVERDUE = 16, /* KL_HANDOVER_REQUEST: the time for the handover is up */
	KL_RELAYED = 32, /* KL_HANDOVER_REQUEST: already forwarded, so do not forward again */
};

/*
 * The meaning of the fields depends on the type of the message:
 *
 * type               ballot    aux                        time_us
 * PREPARE, ACCEPT    attempt   ticket; token if renewal   TTL
 * PROMISE, ACCEPTED  attempt   conflicting counter        time to wait
 * RELEASE            instance  target node                how long the target has priority
 * LEARN              token     age of the tenure, in us   time left
 * WITHDRAW           (sender)
 * HANDOVER_REQUEST   (sender)  token, or 0                (replaced by target_node)
 * REVOKE             attempt   bound, or 0 to set one
 * REVOKED            attempt   conflicting counter/token  window; if refused, time to wait
 *
 * Only a handover request has target_node and rank. The tracepoints show those two fields as
 * time_us and verdict.
 */
struct kl_msg {
	struct kl_ballot ballot;
	u64 aux;
	union {
		u32 time_us;
		u32 target_node; /* id of the node that is to get the lease next */
	};
	u8 type;
	union {
		u8 verdict;
		u8 rank; /* if not 0, only a holder with a higher rank is asked to hand over */
	};
	u8 flags;
	u8 list_match; /* enum kl_list_match, for a request; computed by the receiver */
};

/* The state that all leases of one node share. */
struct kl_core {
	struct kl_owner self;
	u64 counter; /* the highest counter used or seen */
	u64 floor; /* no forgotten vote had a higher counter */
	u64 quarantine_end;
	u64 longest_grant; /* how long a grant of this node or of any known peer can last */
	u64 rtt; /* time in which a quorum answers; only used to pace retries */
	u64 random;
	struct kl_vote vote; /* the stored vote, which is in force */
	struct kl_vote draft; /* the vote that is to be stored next */
	u64 granted_until; /* every exclusion granted so far ends by this time */
	u64 previous_until; /* the same, for exclusions granted under earlier memberships */
	u64 void_counter; /* attempts up to this counter began under another membership */
	u64 token_floor; /* bounds the tokens of tenures whose voters may all be gone */
	u32 max_ttl_us;
	u32 drift_ppm;
	/* These two are bit masks of slots. */
	u16 voters;
	u16 own_slot;
	u8 vote_state; /* enum kl_vote_state */
	bool fast_path;
	bool quorum_seen; /* only used to avoid starting attempts that cannot succeed */
};

struct kl_acceptor {
	struct kl_ballot promised;
	struct kl_ballot accepted;
	u64 exclude_until;
	u64 spent; /* highest counter accepted or released */
	u64 token; /* token of the tenure that the accepted ballot renews or would begin */
	u64 least_token; /* lowest token that may be renewed; 0 unless a tenure was revoked */
	u64 bar_until; /* least_token must not be forgotten before this time */
	/* The node that has waited longest, and the time until which it has priority. */
	u64 ticket; /* lower is older; 0 for the target of a handover */
	u64 turn_until;
	u32 turn_node;
	u32 turn_us;
};

enum kl_phase {
	KL_IDLE,
	KL_PREPARING,
	KL_ACCEPTING
};

struct kl_proposer {
	/* The current tenure. There is none while token is 0. */
	u64 token;
	u64 held; /* counter of the active instance, on which a renewal builds */
	u64 deadline; /* is kept when a tenure is cut short */
	/* The current attempt. */
	u64 counter;
	u64 pending; /* t_d: the deadline that applies if the attempt wins */
	u64 sent; /* counter of the last Accept that did not activate */
	u64 retry; /* earliest time for a retry that any refusal has suggested */
	u64 wake; /* time of the next attempt or retransmission */
	u64 ticket;
	u32 ttl_us; /* TTL of the next attempt; 0 if the lease is not wanted */
	u32 attempt_ttl_us;
	u32 held_ttl_us;
	u32 notice_us; /* time from the overdue warning to the deadline; 0 for the default */
	u16 granted; /* P2: granted and refused are sets of voters, never counts */
	u16 refused;
	u8 verdicts; /* bit mask of the enum kl_verdict values among the refusals */
	u8 phase;
	u8 failures;
	u8 resends;
	bool once;
	bool paused;
	bool overdue;
	bool contended;
	bool revoked;
	bool eager; /* renew early, and retransmit without backing off */
};

/* The longest time that a voter allows a revoker to collect the other voters' answers. */
#define KL_WINDOW_MAX_US 1000000

/* The state of one revocation. Few leases are ever revoked, so the caller provides the memory. */
struct kl_revoker {
	u64 bound; /* 0 until R1 is met */
	u64 token; /* the highest token that the revoker has had to wait for */
	u64 wake;
	/* The current attempt. */
	u64 counter;
	u64 asked_at;
	u32 window_us;
	u32 interval; /* time until the next attempt */
	u16 granted;
	u16 counter_step; /* how much each attempt adds to the counter */
	bool over;
};

struct kl_learner {
	u64 token;
	u64 until; /* 0 while there is no hint */
	u64 released; /* highest counter seen in a Release */
	u32 node;
	bool gone; /* the tenure with this token is known to be over */
};

/* The state of one lease on one node. The initial state is all zeroes. */
struct kl_lease_state {
	struct kl_acceptor acceptor;
	struct kl_proposer proposer;
	struct kl_learner learner;
	struct kl_revoker *revoker; /* the caller may detach the revoker and attach it again */
};

enum kl_event {
	KL_EV_ACQUIRED = 1,
	KL_EV_RENEWED = 2,
	KL_EV_OVERDUE = 4,
	KL_EV_LOST = 8,
	KL_EV_REFUSED = 16,
	KL_EV_HINT = 32, /* the hint appeared, changed or disappeared */
	KL_EV_TURN = 64, /* the lease is free, and reserved for turn_node */
	KL_EV_REVOKER = 128, /* the revoker has its bound, or has finished */
};

#define KL_OUT_MAX 4

/* The result of one input. The caller zeroes count and events. */
struct kl_out {
	u8 count;
	u8 events;
	u8 reason; /* enum klease_reason, with KL_EV_LOST and KL_EV_REFUSED */
	u16 to[KL_OUT_MAX]; /* for each message, a bit mask of the receivers' slots */
	struct kl_msg msg[KL_OUT_MAX];
};

static inline bool kl_owner_eq(const struct kl_owner *a, const struct kl_owner *b)
{
	return a->nonce == b->nonce && a->restart == b->restart && a->node == b->node;
}

static inline bool kl_ballot_eq(const struct kl_ballot *a, const struct kl_ballot *b)
{
	return a->counter == b->counter && kl_owner_eq(&a->owner, &b->owner);
}

static inline bool kl_is_quorum(const struct kl_core *core, u16 set)
{
	return hweight16(set & core->voters) > hweight16(core->voters) / 2;
}

static inline bool kl_quarantined(const struct kl_core *core, u64 now)
{
	return now < core->quarantine_end;
}

static inline bool kl_is_reply(const struct kl_msg *msg)
{
	return msg->type == KL_PROMISE || msg->type == KL_ACCEPTED || msg->type == KL_REVOKED;
}

static inline bool kl_is_request(const struct kl_msg *msg)
{
	return msg->type == KL_PREPARE || msg->type == KL_ACCEPT;
}

/* Must @msg be answered, even if the receiver does not know the lease? */
static inline bool kl_is_question(const struct kl_msg *msg)
{
	return kl_is_request(msg) || msg->type == KL_REVOKE;
}

static inline u64 kl_proposer_overdue_at(const struct kl_proposer *p)
{
	return kl_overdue_at(p->deadline, p->held_ttl_us, p->notice_us);
}

/* core.c */
void kl_core_start(struct kl_core *core, u64 now, u64 least_quarantine);
void kl_core_quarantine(struct kl_core *core, u64 from);
void kl_core_observe(struct kl_core *core, u64 now, u64 counter);
u16 kl_bare_quorum(const struct kl_core *core, u16 up, u8 *turn);
void kl_lease_state_receive(struct kl_lease_state *s, struct kl_core *core, u64 now,
			    unsigned int from, const struct kl_msg *msg, struct kl_out *out);
void kl_lease_state_tick(struct kl_lease_state *s, struct kl_core *core, u64 now,
			 struct kl_out *out);
u64 kl_lease_state_next(const struct kl_lease_state *s);
u64 kl_lease_state_idle_at(const struct kl_lease_state *s);
bool kl_lease_state_forget(const struct kl_lease_state *s, struct kl_core *core, u64 now);

/* change.c */
enum kl_list_match kl_change_match_list(const struct kl_core *core, u64 digest);
void kl_change_recall(struct kl_core *core, const struct kl_vote *stored,
		      const struct kl_list *listed, enum kl_vote_state state);
unsigned int kl_change_needed(const struct kl_core *core, const struct kl_view *view,
			      const struct kl_list *file, u32 *ids);
void kl_change_stored(struct kl_core *core, const struct kl_vote *vote);
bool kl_change_learn(struct kl_core *core, u64 now, const struct kl_membership *next);
bool kl_change_advance(struct kl_core *core, u64 now, const struct kl_view *view, bool propose);

/* acceptor.c */
struct kl_msg *kl_acceptor_reply(const struct kl_msg *request, unsigned int to,
				 enum kl_verdict verdict, struct kl_out *out);

/* proposer.c */
void kl_proposer_want(struct kl_lease_state *s, struct kl_core *core, u64 now, u32 ttl_us,
		      bool once, struct kl_out *out);
void kl_proposer_set_ttl(struct kl_lease_state *s, u32 ttl_us);
void kl_proposer_set_ticket(struct kl_lease_state *s, u64 ticket);
void kl_proposer_set_notice(struct kl_lease_state *s, u32 notice_us);
void kl_proposer_make_eager(struct kl_lease_state *s);
void kl_proposer_hasten(struct kl_lease_state *s, u64 now);
void kl_proposer_pause(struct kl_lease_state *s, bool paused);
void kl_proposer_release(struct kl_lease_state *s, struct kl_core *core, struct kl_out *out);
void kl_proposer_hand_over(struct kl_lease_state *s, struct kl_core *core, u32 target,
			   struct kl_out *out);
void kl_proposer_interrupt(struct kl_lease_state *s, enum klease_reason reason, struct kl_out *out);
bool kl_proposer_stalled(const struct kl_lease_state *s);
bool kl_proposer_unanswered(const struct kl_lease_state *s);
void kl_proposer_reconnect(struct kl_lease_state *s, u64 now);
enum klease_reason kl_proposer_lateness(const struct kl_lease_state *s);

/* revoker.c */
void kl_revoker_begin(struct kl_lease_state *s, struct kl_revoker *r);

#endif /* _KL_CORE_H */
