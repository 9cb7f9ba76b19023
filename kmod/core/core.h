/* SPDX-License-Identifier: GPL-2.0 */
/*
 * PaxosLease as a state machine: (state, now, input) -> (state, messages,
 * events, next deadline). Rule names are those of "PaxosLease Revisited: A
 * Checked Model of Diskless Distributed Leases"; Documentation/protocol.md has
 * the additions.
 *
 * The caller serialises all calls for a node, reads @now after the input has
 * arrived and before any output is sent, and delivers the messages that a node
 * addresses to itself like any other.
 */
#ifndef _KL_CORE_H
#define _KL_CORE_H

#include "change.h"
#include "timing.h"

/* Counters become fencing tokens, which must be exact in a JSON number. */
#define KL_COUNTER_MAX (BIT_ULL(53) - 1)
#define KL_SEED_MAX (BIT_ULL(53) - BIT_ULL(48))

/* One run of one node. */
struct kl_owner {
	u64 nonce;
	u32 restart;
	u32 node;
};

struct kl_ballot {
	u64 counter;
	struct kl_owner owner;
};

/* These three enums are wire values. */
enum kl_msg_type {
	KL_PREPARE = 1,
	KL_PROMISE,
	KL_ACCEPT,
	KL_ACCEPTED,
	KL_RELEASE,
	KL_LEARN,
	KL_WITHDRAW,
	KL_PETITION, /* for the holder, not for any role of the core */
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
	KL_OWNED = 2, /* KL_BUSY: that owner was heard to have won */
	KL_UNLEARNT = 4, /* KL_ACCEPTED: the sender needs a KL_LEARN */
	KL_HEIR = 8, /* KL_RELEASE: it names the node that is to go first */
	KL_OVERDUE = 16, /* KL_PETITION: the time for the handover is up */
	KL_RELAYED = 32, /* KL_PETITION: it is not to be passed on */
};

/*
 * type               ballot      aux                       time_us
 * PREPARE, ACCEPT    attempt     ticket; token if renewal  TTL
 * PROMISE, ACCEPTED  attempt     counter in the way        time to wait
 * RELEASE            instance    heir                      its head start
 * LEARN              token       age of the tenure, in us  time left
 * WITHDRAW           (sender)
 * PETITION           (sender)    token, or 0               heir; the verdict is its rank
 * REVOKE             attempt     bound, or 0 to set one
 * REVOKED            attempt     counter or token in way   window; if refused, time to wait
 */
struct kl_msg {
	struct kl_ballot ballot;
	u64 aux;
	u32 time_us;
	u8 type;
	u8 verdict;
	u8 flags;
	u8 standing; /* of a request; the receiver works it out from the sender's list */
};

/* What the leases of one node share. */
struct kl_core {
	struct kl_owner self;
	u64 counter; /* highest used or seen */
	u64 floor; /* no forgotten vote had a higher counter */
	u64 quarantine_end;
	u64 rtt; /* in which a quorum answers; paces retries only */
	u64 random;
	struct kl_stance stance; /* stored, and so in force */
	struct kl_stance draft; /* to be stored */
	u64 granted_until; /* every exclusion so far is over by then */
	u64 former_until; /* likewise, of those under earlier memberships */
	u64 void_counter; /* attempts up to this one began under another membership */
	u64 token_floor; /* no tenure whose voters may all be gone has a higher token */
	u32 max_ttl_us;
	u32 drift_ppm;
	/* Sets of slots. */
	u16 voters;
	u16 own_slot;
	u8 memory; /* enum kl_memory */
	bool fast_path;
	bool quorum_seen; /* only stops hopeless attempts from starting */
};

struct kl_acceptor {
	struct kl_ballot promised;
	struct kl_ballot accepted;
	u64 exclude_until;
	u64 spent; /* highest counter accepted or released */
	u64 token; /* of the tenure that accepted belongs to, or would begin */
	u64 least_token; /* that it renews; 0 unless one was revoked */
	u64 bar_until; /* that is not forgotten before then */
	/* The node that has waited longest, and until when it may go first. */
	u64 ticket; /* 0 for an heir */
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
	/* The tenure; there is none while token is 0. */
	u64 token;
	u64 held; /* counter of the active instance, the renewal base */
	u64 deadline; /* outlives a tenure that was cut short */
	/* The attempt. */
	u64 counter;
	u64 pending; /* t_d */
	u64 sent; /* counter of the last Accept that did not activate */
	u64 retry; /* earliest time that a refusal suggests */
	u64 wake; /* next start or retransmission */
	u64 ticket;
	u32 ttl_us; /* of the next attempt; 0 if the lease is not wanted */
	u32 attempt_ttl_us;
	u32 held_ttl_us;
	u32 notice_us; /* from being overdue to the deadline; 0 for the default */
	u16 granted; /* P2: sets of voters, never counts */
	u16 refused;
	u8 verdicts; /* set of enum kl_verdict among the refusals */
	u8 phase;
	u8 failures;
	u8 resends;
	bool once;
	bool paused;
	bool overdue;
	bool contended;
	bool revoked;
	bool eager; /* it renews early, and sends again without backing off */
};

/* The longest that a voter gives a revoker to hear from the others. */
#define KL_WINDOW_MAX_US 1000000

/* One revocation. Few leases ever have one, so the caller provides it. */
struct kl_revoker {
	u64 bound; /* 0 until R1 is met */
	u64 token; /* the highest that it has had to wait for */
	u64 wake;
	/* The attempt. */
	u64 counter;
	u64 asked_at;
	u32 window_us;
	u32 interval; /* until the next */
	u16 granted;
	u16 leap; /* of the counter */
	bool over;
};

struct kl_learner {
	u64 token;
	u64 until; /* 0 while there is no hint */
	u64 released; /* highest counter seen in a Release */
	u32 node;
	bool gone; /* the tenure of token is known to be over */
};

/* One lease on one node. It starts as all zeroes. */
struct kl_lease_state {
	struct kl_acceptor acceptor;
	struct kl_proposer proposer;
	struct kl_learner learner;
	struct kl_revoker *revoker; /* the caller may take it away, and put it back */
};

enum kl_event {
	KL_EV_ACQUIRED = 1,
	KL_EV_RENEWED = 2,
	KL_EV_OVERDUE = 4,
	KL_EV_LOST = 8,
	KL_EV_REFUSED = 16,
	KL_EV_HINT = 32, /* the hint appeared, changed or went */
	KL_EV_TURN = 64, /* the lease is free, and kept for turn_node */
	KL_EV_REVOKER = 128, /* the revoker has its bound, or has finished */
};

#define KL_OUT_MAX 4

/* The result of one input. The caller zeroes count and events. */
struct kl_out {
	u8 count;
	u8 events;
	u8 reason; /* enum klease_reason, with KL_EV_LOST and KL_EV_REFUSED */
	u16 to[KL_OUT_MAX]; /* set of slots */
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

/* Is it owed an answer, even about a lease that is not known? */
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
enum kl_standing kl_change_standing(const struct kl_core *core, u64 digest);
void kl_change_recall(struct kl_core *core, const struct kl_stance *stored,
		      const struct kl_list *listed, enum kl_memory memory);
void kl_change_stored(struct kl_core *core, const struct kl_stance *stance);
bool kl_change_learn(struct kl_core *core, u64 now, const struct kl_membership *next);
bool kl_change_advance(struct kl_core *core, u64 now, const struct kl_census *census, bool propose);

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
void kl_proposer_hand_over(struct kl_lease_state *s, struct kl_core *core, u32 heir,
			   struct kl_out *out);
void kl_proposer_interrupt(struct kl_lease_state *s, enum klease_reason reason, struct kl_out *out);
bool kl_proposer_stalled(const struct kl_lease_state *s);
bool kl_proposer_unanswered(const struct kl_lease_state *s);
void kl_proposer_reconnect(struct kl_lease_state *s, u64 now);
enum klease_reason kl_proposer_lateness(const struct kl_lease_state *s);

/* revoker.c */
void kl_revoker_begin(struct kl_lease_state *s, struct kl_revoker *r);

#endif /* _KL_CORE_H */
