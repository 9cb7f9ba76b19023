// SPDX-License-Identifier: GPL-2.0
/* The proposer applies the rules P1 to P6, renews leases, and decides when to retry. */
#include "roles.h"

#define KL_RTT_MIN (100 * KL_US)
#define KL_RESEND_MIN (2 * KL_MS)
#define KL_DOUBLINGS_MAX 16
/* How many attempts a request that does not wait may spend on split votes. */
#define KL_ONCE_ATTEMPTS 5

/* A node that does not vote still keeps hints of its own leases, so it needs its own messages. */
static u16 kl_voters_and_self(const struct kl_core *core)
{
	return core->voters | core->own_slot;
}

/* xorshift64 is enough: back-off times must be spread out, but need not be secret. */
static u64 kl_random_below(struct kl_core *core, u64 limit)
{
	core->random ^= core->random << 13;
	core->random ^= core->random >> 7;
	core->random ^= core->random << 17;
	return (limit * (core->random >> 48)) >> 16;
}

static u64 kl_proposer_backoff(const struct kl_proposer *p, struct kl_core *core)
{
	u64 limit =
		kl_min(kl_max(core->rtt, KL_RTT_MIN) << (p->failures + 1), p->ttl_us / 12 * KL_US);

	return limit / 4 + kl_random_below(core, limit);
}

static u64 kl_proposer_resend_interval(const struct kl_proposer *p, const struct kl_core *core)
{
	u64 ttl = p->attempt_ttl_us * KL_US;
	u64 interval = kl_max(4 * core->rtt, KL_RESEND_MIN);

	/* Renewals are sent in bursts, and a short interval would only repeat the burst. */
	if (p->token)
		interval = kl_max(interval, ttl / 64);
	if (p->eager)
		return kl_min(interval, kl_max(ttl / 32, KL_RESEND_MIN));
	interval = kl_min(interval << kl_min(p->failures + p->resends, KL_DOUBLINGS_MAX), ttl / 16);
	return p->token ? interval : kl_max(interval, 2 * core->rtt);
}

static u64 kl_proposer_began(const struct kl_proposer *p)
{
	return p->pending - p->attempt_ttl_us * KL_US;
}

/* A first grant with less than half of its term left would be overdue at once. */
static u64 kl_proposer_give_up_at(const struct kl_proposer *p)
{
	return p->token ? p->pending : kl_proposer_began(p) + p->attempt_ttl_us * KL_US / 2;
}

/* Send or resend the request of the current phase to the voters that have not granted it. */
static void kl_proposer_ask(struct kl_proposer *p, const struct kl_core *core, u64 now,
			    struct kl_out *out)
{
	enum kl_msg_type type = p->phase == KL_PREPARING ? KL_PREPARE : KL_ACCEPT;
	struct kl_msg *msg;

	msg = kl_emit(out, core->voters & ~p->granted, type, &core->self, p->counter);
	msg->time_us = p->attempt_ttl_us;
	msg->flags = p->token ? KL_RENEWAL : 0;
	msg->aux = p->token ?: p->ticket;
	msg->list_match = kl_change_match_list(core, core->vote.membership.voters.digest);
	if (type == KL_ACCEPT)
		p->sent = p->counter;

	p->refused = 0;
	p->verdicts = 0;
	p->retry = KL_NEVER;
	p->wake = kl_min(now + kl_proposer_resend_interval(p, core), kl_proposer_give_up_at(p));
}

static void kl_proposer_enter(struct kl_proposer *p, const struct kl_core *core, u64 now,
			      enum kl_phase phase, struct kl_out *out)
{
	p->phase = phase;
	p->granted = 0;
	p->resends = 0;
	kl_proposer_ask(p, core, now, out);
}

/* P6: release only an instance under which this node will not act from now on. */
static void kl_proposer_send_release(const struct kl_core *core, u64 counter, struct kl_out *out)
{
	if (counter)
		kl_emit(out, kl_voters_and_self(core), KL_RELEASE, &core->self, counter);
}

/* The deadline is kept, because anyone who has read it may rely on it until it passes. */
static void kl_proposer_reset(struct kl_lease_state *s, struct kl_out *out)
{
	struct kl_proposer *p = &s->proposer;

	if (p->token && p->token == s->learner.token)
		kl_learner_end(&s->learner, out);
	*p = (struct kl_proposer){ .deadline = p->deadline };
}

/* Release voluntarily. The caller has stopped acting as the owner, or never was the owner. */
void kl_proposer_release(struct kl_lease_state *s, struct kl_core *core, struct kl_out *out)
{
	struct kl_proposer *p = &s->proposer;

	if (p->token) {
		p->deadline = 0;
		kl_proposer_send_release(core, p->held, out);
	} else if (p->counter && p->ticket) {
		kl_emit(out, kl_voters_and_self(core), KL_WITHDRAW, &core->self, 0);
	}
	kl_proposer_send_release(core, p->sent, out);
	kl_proposer_reset(s, out);
}

/* Release a held lease, and ask the voters to reserve it for the node @target for one TTL. */
void kl_proposer_hand_over(struct kl_lease_state *s, struct kl_core *core, u32 target,
			   struct kl_out *out)
{
	u32 head_start = s->proposer.held_ttl_us;
	u8 i = out->count;

	for (kl_proposer_release(s, core, out); i < out->count; i++) {
		out->msg[i].flags = KL_HAS_TARGET;
		out->msg[i].aux = target;
		out->msg[i].time_us = head_start;
	}
}

/*
 * End the tenure or the request. The holder did not agree and may act until its deadline, so no
 * Release is sent and no local attempt starts before the deadline.
 */
void kl_proposer_interrupt(struct kl_lease_state *s, enum klease_reason reason, struct kl_out *out)
{
	if (!s->proposer.ttl_us)
		return;
	out->events |= s->proposer.token ? KL_EV_LOST : KL_EV_REFUSED;
	out->reason = reason;
	kl_proposer_reset(s, out);
}

static void kl_proposer_refuse(struct kl_lease_state *s, struct kl_core *core,
			       enum klease_reason reason, struct kl_out *out)
{
	kl_proposer_release(s, core, out);
	out->events |= KL_EV_REFUSED;
	out->reason = reason;
}

/* Returns the reason why the tenure is not being renewed in time. */
enum klease_reason kl_proposer_lateness(const struct kl_lease_state *s)
{
	if (s->proposer.revoked)
		return KLEASE_REASON_REVOKED;
	return s->proposer.paused ? KLEASE_REASON_KEEPALIVE : KLEASE_REASON_NO_QUORUM;
}

/* A tenure ends at its deadline, even if a renewal is in flight or the timer is late. */
static bool kl_proposer_expire(struct kl_lease_state *s, u64 now, struct kl_out *out)
{
	struct kl_proposer *p = &s->proposer;

	if (!p->token || now < p->deadline)
		return false;
	kl_proposer_interrupt(s, kl_proposer_lateness(s), out);
	return true;
}

/* P5 */
static void kl_proposer_abandon(struct kl_proposer *p, const struct kl_core *core, u64 retry,
				struct kl_out *out)
{
	p->phase = KL_IDLE;
	p->wake = retry;
	p->contended = true;

	/*
	 * Release the minority of voters that granted the attempt. An owner must not do so: at
	 * those voters, the abandoned instance has replaced the instance under which the owner
	 * acts.
	 */
	if (!p->token) {
		kl_proposer_send_release(core, p->sent, out);
		p->sent = 0;
	}
}

/* Restart an attempt that began under another membership, whose slots were numbered differently. */
static bool kl_proposer_void(struct kl_proposer *p, const struct kl_core *core, u64 now,
			     struct kl_out *out)
{
	if (p->counter > core->void_counter)
		return false;
	kl_proposer_abandon(p, core, now, out);
	return true;
}

static void kl_proposer_back_off(struct kl_lease_state *s, struct kl_core *core, u64 now,
				 struct kl_out *out)
{
	struct kl_proposer *p = &s->proposer;

	if (p->once && p->failures + 1 >= KL_ONCE_ATTEMPTS) {
		kl_proposer_refuse(s, core, KLEASE_REASON_BUSY, out);
		return;
	}
	kl_proposer_abandon(p, core, kl_min(p->retry, now + kl_proposer_backoff(p, core)), out);
	p->failures = kl_min(p->failures + 1, KL_DOUBLINGS_MAX);
}

/* Returns the reason why no attempt can start now, or KLEASE_REASON_NONE. */
static enum klease_reason kl_proposer_obstacle(const struct kl_proposer *p,
					       const struct kl_core *core, u64 now)
{
	if (kl_quarantined(core, now))
		return KLEASE_REASON_QUARANTINE;
	if (core->counter >= KL_COUNTER_MAX)
		return KLEASE_REASON_FULL;
	if (p->token)
		return KLEASE_REASON_NONE;
	if (!core->quorum_seen)
		return KLEASE_REASON_NO_QUORUM;
	return now < p->deadline ? KLEASE_REASON_BUSY : KLEASE_REASON_NONE;
}

/* Was the TTL the only reason for refusal? Then only the silent voters could grant the request. */
static bool kl_proposer_too_long(const struct kl_proposer *p)
{
	return p->verdicts == BIT(KL_TTL);
}

/* P1 */
static void kl_proposer_start(struct kl_lease_state *s, struct kl_core *core, u64 now,
			      struct kl_out *out)
{
	struct kl_proposer *p = &s->proposer;
	enum klease_reason obstacle = kl_proposer_obstacle(p, core, now);
	bool fast = core->fast_path;

	if (obstacle) {
		if (p->once || (obstacle == KLEASE_REASON_FULL && !p->token))
			kl_proposer_refuse(s, core, obstacle, out);
		else
			p->wake = obstacle == KLEASE_REASON_BUSY ? p->deadline : KL_NEVER;
		return;
	}

	p->counter = ++core->counter;
	p->attempt_ttl_us = p->ttl_us;
	p->pending = now + p->ttl_us * KL_US; /* T1 */

	if (!p->token) {
		if (!p->ticket && !p->once && !kl_proposer_too_long(p))
			p->ticket = p->counter;
		/* While the lease is reserved for this node, the other nodes yield to it. */
		if ((p->contended && !kl_acceptor_keeps_turn(&s->acceptor, now)) ||
		    now < s->learner.until || kl_acceptor_contended(&s->acceptor, core, now))
			fast = false;
	}
	kl_proposer_enter(p, core, now, fast ? KL_ACCEPTING : KL_PREPARING, out);
}

/* With @once, the request is refused instead of waiting. */
void kl_proposer_want(struct kl_lease_state *s, struct kl_core *core, u64 now, u32 ttl_us,
		      bool once, struct kl_out *out)
{
	s->proposer.ttl_us = ttl_us;
	s->proposer.once = once;
	kl_proposer_start(s, core, now, out);
}

void kl_proposer_set_ttl(struct kl_lease_state *s, u32 ttl_us)
{
	if (s->proposer.ttl_us)
		s->proposer.ttl_us = ttl_us;
}

/* Voters give priority to the lowest ticket. If @ticket is 0, the next attempt draws a new one. */
void kl_proposer_set_ticket(struct kl_lease_state *s, u64 ticket)
{
	s->proposer.ticket = ticket;
}

/* The notice applies to the next tenure that is requested. */
void kl_proposer_set_notice(struct kl_lease_state *s, u32 notice_us)
{
	s->proposer.notice_us = notice_us;
}

/*
 * Renew early for the rest of the tenure, whose latest term has just begun. The first renewal is a
 * full interval away, so that a brief tenure never renews.
 */
void kl_proposer_make_eager(struct kl_lease_state *s)
{
	struct kl_proposer *p = &s->proposer;

	p->eager = true;
	p->wake = kl_proposer_began(p) + kl_eager_interval_us(p->held_ttl_us) * KL_US;
}

/* Renew at the next tick, unless a renewal is under way or backing off. */
void kl_proposer_hasten(struct kl_lease_state *s, u64 now)
{
	if (s->proposer.token && s->proposer.phase == KL_IDLE && !s->proposer.failures)
		s->proposer.wake = now;
}

/* While paused, no renewal starts. */
void kl_proposer_pause(struct kl_lease_state *s, bool paused)
{
	s->proposer.paused = paused && s->proposer.token;
}

/*
 * Is the proposer waiting for the node to leave quarantine and see a quorum? If so, it needs a tick
 * when that happens.
 */
bool kl_proposer_stalled(const struct kl_lease_state *s)
{
	return s->proposer.ttl_us && !s->proposer.token && s->proposer.wake == KL_NEVER;
}

/* Has the request been retransmitted, without a refusal from any voter? */
bool kl_proposer_unanswered(const struct kl_lease_state *s)
{
	return s->proposer.phase != KL_IDLE && s->proposer.resends && !s->proposer.refused;
}

/* A voter can be reached again, so an unanswered request is repeated at the next tick. */
void kl_proposer_reconnect(struct kl_lease_state *s, u64 now)
{
	if (kl_proposer_unanswered(s))
		s->proposer.wake = now;
}

static void kl_proposer_announce(const struct kl_proposer *p, const struct kl_core *core, u64 now,
				 u16 to, struct kl_out *out)
{
	kl_emit(out, to, KL_LEARN, &core->self, p->token)->time_us = kl_wait_us(p->deadline, now);
}

/* P4 */
static void kl_proposer_activate(struct kl_proposer *p, const struct kl_core *core, u64 now,
				 struct kl_out *out)
{
	p->held = p->counter;
	p->held_ttl_us = p->attempt_ttl_us;
	/* Voters never shorten an exclusion, so an earlier, longer term remains valid. */
	p->deadline = kl_max(p->deadline, p->pending);
	if (p->eager)
		p->wake = kl_eager_renew_at(kl_proposer_began(p), p->held_ttl_us);
	else
		p->wake = kl_renew_at(kl_proposer_began(p), p->held_ttl_us);
	p->phase = KL_IDLE;
	p->sent = 0;
	p->failures = 0;
	p->once = false;
	p->overdue = p->overdue && now >= kl_proposer_overdue_at(p);

	if (p->token) {
		out->events |= KL_EV_RENEWED;
		return;
	}
	p->token = p->counter;
	out->events |= KL_EV_ACQUIRED;
	kl_proposer_announce(p, core, now, kl_voters_and_self(core), out);
}

/* Enough voters have refused that the attempt cannot win. */
static void kl_proposer_defeat(struct kl_lease_state *s, struct kl_core *core, u64 now,
			       struct kl_out *out)
{
	struct kl_proposer *p = &s->proposer;

	if (p->token) {
		if (p->verdicts & BIT(KL_TTL))
			p->ttl_us = p->held_ttl_us;
		kl_proposer_back_off(s, core, now, out);
	} else if (kl_proposer_too_long(p)) {
		kl_proposer_refuse(s, core, KLEASE_REASON_TTL, out);
	} else if (!(p->verdicts & ~(BIT(KL_TTL) | BIT(KL_FULL)))) {
		kl_proposer_refuse(s, core, KLEASE_REASON_FULL, out);
	} else if (p->verdicts & BIT(KL_STALE)) {
		kl_proposer_back_off(s, core, now, out);
	} else if (p->once) {
		kl_proposer_refuse(s, core, KLEASE_REASON_BUSY, out);
	} else {
		p->failures = 0;
		kl_proposer_abandon(p, core, p->retry, out);
	}
}

static void kl_proposer_note_refusal(struct kl_lease_state *s, struct kl_core *core, u64 now,
				     const struct kl_msg *msg)
{
	struct kl_proposer *p = &s->proposer;
	u8 verdict = msg->verdict;

	/*
	 * Retry soon, as after a ballot that was too low, in two cases: a Release of the
	 * conflicting grant is under way, or the conflict may be only a competing attempt and this
	 * request will not wait and ask again.
	 */
	if ((verdict == KL_BUSY || verdict == KL_OWN) &&
	    (msg->aux <= s->learner.released || p->once) && !(p->once && (msg->flags & KL_OWNED)))
		verdict = KL_STALE;
	/* A newer version of klease may refuse for a reason that this version does not know. */
	if (verdict > KL_FULL)
		verdict = KL_STALE;

	if (verdict == KL_BUSY || verdict == KL_OWN || verdict == KL_YIELD)
		p->retry = kl_min(p->retry, now + kl_max(msg->time_us, 1) * KL_US);
	p->verdicts |= BIT(verdict);
	kl_core_observe(core, now, msg->aux);
}

/*
 * P2: a live lease of our own counts as open only if it is the lease being renewed. An abandoned
 * renewal, as after a change of voters, has replaced the held instance at the voters which granted
 * the renewal, so its counter is accepted too.
 */
static bool kl_proposer_renews(const struct kl_proposer *p, u64 counter)
{
	return p->token && (counter == p->held || counter == p->sent);
}

/* P2, P3, P4 */
void kl_proposer_reply(struct kl_lease_state *s, struct kl_core *core, u64 now, unsigned int from,
		       const struct kl_msg *msg, struct kl_out *out)
{
	enum kl_phase phase = msg->type == KL_PROMISE ? KL_PREPARING : KL_ACCEPTING;
	struct kl_proposer *p = &s->proposer;
	bool open;

	if (kl_proposer_expire(s, now, out))
		return;
	if (!kl_owner_eq(&msg->ballot.owner, &core->self) || msg->ballot.counter != p->counter)
		return;
	if (p->token && (msg->flags & KL_UNLEARNT))
		kl_proposer_announce(p, core, now, BIT(from), out);
	/* One such refusal is enough to show that somebody wants this tenure to end. */
	if (p->token && msg->verdict == KL_BARRED) {
		p->revoked = true;
		p->phase = KL_IDLE;
	}
	/* T1 */
	if (p->phase != phase || now >= p->pending)
		return;

	if (kl_proposer_void(p, core, now, out))
		return;

	open = msg->verdict == KL_GRANT ||
	       (phase == KL_PREPARING && msg->verdict == KL_OWN && kl_proposer_renews(p, msg->aux));
	if (!open) {
		p->refused |= BIT(from) & ~p->granted;
		kl_proposer_note_refusal(s, core, now, msg);
		if (!kl_is_quorum(core, ~p->refused))
			kl_proposer_defeat(s, core, now, out);
		return;
	}

	p->granted |= BIT(from);
	p->refused &= ~BIT(from);
	if (!kl_is_quorum(core, p->granted))
		return;
	if (phase == KL_PREPARING)
		kl_proposer_enter(p, core, now, KL_ACCEPTING, out);
	else
		kl_proposer_activate(p, core, now, out);
}

/* Another node has released the lease or given up its turn, so a waiting proposer retries. */
void kl_proposer_poke(struct kl_proposer *p, u64 now)
{
	if (!p->ttl_us || p->token)
		return;
	if (p->phase == KL_IDLE)
		p->wake = now;
	else
		p->retry = now;
}

/* A retransmission interval has passed, and the attempt has neither won nor failed. */
static void kl_proposer_timeout(struct kl_lease_state *s, struct kl_core *core, u64 now,
				struct kl_out *out)
{
	struct kl_proposer *p = &s->proposer;

	if (now >= kl_proposer_give_up_at(p)) {
		if (p->once) {
			kl_proposer_refuse(s, core, KLEASE_REASON_NO_QUORUM, out);
			return;
		}
		/* A node that is too slow to win must not stay first in the queue. */
		p->ticket = core->counter;
		kl_proposer_back_off(s, core, now, out);
	} else if (p->token ? p->verdicts & BIT(KL_STALE) : p->refused) {
		/* A node that cannot win without the silent voters must not keep the turn. */
		if (p->ticket && kl_proposer_too_long(p)) {
			p->ticket = 0;
			kl_emit(out, kl_voters_and_self(core), KL_WITHDRAW, &core->self, 0);
		}
		/* The silent voters may be dead. A new ballot can win without them. */
		kl_proposer_back_off(s, core, now, out);
	} else {
		p->resends = kl_min(p->resends + 1, KL_DOUBLINGS_MAX);
		kl_proposer_ask(p, core, now, out);
	}
}

void kl_proposer_tick(struct kl_lease_state *s, struct kl_core *core, u64 now, struct kl_out *out)
{
	struct kl_proposer *p = &s->proposer;

	if (!p->ttl_us || kl_proposer_expire(s, now, out))
		return;

	if (p->token && !p->overdue && now >= kl_proposer_overdue_at(p)) {
		p->overdue = true;
		out->events |= KL_EV_OVERDUE;
	}

	if (p->phase != KL_IDLE) {
		if (!kl_proposer_void(p, core, now, out) && now >= p->wake)
			kl_proposer_timeout(s, core, now, out);
	} else if (!p->paused && !p->revoked && (now >= p->wake || kl_proposer_stalled(s))) {
		kl_proposer_start(s, core, now, out);
	}
}

u64 kl_proposer_next(const struct kl_proposer *p)
{
	u64 next = p->wake;

	if (!p->ttl_us || p->revoked || (p->paused && p->phase == KL_IDLE))
		next = KL_NEVER;
	if (!p->token)
		return next;
	return kl_min(next, p->overdue ? p->deadline : kl_proposer_overdue_at(p));
}
