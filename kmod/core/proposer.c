// SPDX-License-Identifier: GPL-2.0
/* The proposer: P1 to P6, renewal, and when to try again. */
#include "roles.h"

#define KL_RTT_MIN (100 * KL_US)
#define KL_RESEND_MIN (2 * KL_MS)
#define KL_DOUBLINGS_MAX 16
/* Attempts that a request which will not wait spends on a split vote. */
#define KL_ONCE_ATTEMPTS 5

/* A node that does not vote still keeps hints of its own leases. */
static u16 kl_audience(const struct kl_core *core)
{
	return core->voters | core->own_slot;
}

/* xorshift64: back-off needs spread, not secrecy. */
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

	/* Renewals leave in bursts, which a quick timer would only repeat. */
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

/* A first grant with under half of its term left would be overdue at once. */
static u64 kl_proposer_give_up_at(const struct kl_proposer *p)
{
	return p->token ? p->pending : kl_proposer_began(p) + p->attempt_ttl_us * KL_US / 2;
}

/* Send, or send again, the request of this phase to those who have not granted it. */
static void kl_proposer_ask(struct kl_proposer *p, const struct kl_core *core, u64 now,
			    struct kl_out *out)
{
	enum kl_msg_type type = p->phase == KL_PREPARING ? KL_PREPARE : KL_ACCEPT;
	struct kl_msg *msg;

	msg = kl_emit(out, core->voters & ~p->granted, type, &core->self, p->counter);
	msg->time_us = p->attempt_ttl_us;
	msg->flags = p->token ? KL_RENEWAL : 0;
	msg->aux = p->token ?: p->ticket;
	msg->standing = kl_change_standing(core, core->stance.membership.voters.digest);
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

/* P6: only for an instance under which this node will never act (again). */
static void kl_proposer_send_release(const struct kl_core *core, u64 counter, struct kl_out *out)
{
	if (counter)
		kl_emit(out, kl_audience(core), KL_RELEASE, &core->self, counter);
}

/* Keeps the deadline: those who read it may rely on it until it passes. */
static void kl_proposer_reset(struct kl_lease_state *s, struct kl_out *out)
{
	struct kl_proposer *p = &s->proposer;

	if (p->token && p->token == s->learner.token)
		kl_learner_end(&s->learner, out);
	*p = (struct kl_proposer){ .deadline = p->deadline };
}

/* Voluntary: the caller has stopped acting as the owner, or never was. */
void kl_proposer_release(struct kl_lease_state *s, struct kl_core *core, struct kl_out *out)
{
	struct kl_proposer *p = &s->proposer;

	if (p->token) {
		p->deadline = 0;
		kl_proposer_send_release(core, p->held, out);
	} else if (p->counter && p->ticket) {
		kl_emit(out, kl_audience(core), KL_WITHDRAW, &core->self, 0);
	}
	kl_proposer_send_release(core, p->sent, out);
	kl_proposer_reset(s, out);
}

/* Release a held lease, and ask the voters to keep it for the node @heir for one TTL. */
void kl_proposer_hand_over(struct kl_lease_state *s, struct kl_core *core, u32 heir,
			   struct kl_out *out)
{
	u32 head_start = s->proposer.held_ttl_us;
	u8 i = out->count;

	for (kl_proposer_release(s, core, out); i < out->count; i++) {
		out->msg[i].flags = KL_HEIR;
		out->msg[i].aux = heir;
		out->msg[i].time_us = head_start;
	}
}

/*
 * End the tenure or the request. The holder did not agree and may act until its
 * deadline, so no Release is sent and no local attempt starts before then.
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

/* Why the tenure is not being renewed in time. */
enum klease_reason kl_proposer_lateness(const struct kl_lease_state *s)
{
	if (s->proposer.revoked)
		return KLEASE_REASON_REVOKED;
	return s->proposer.paused ? KLEASE_REASON_KEEPALIVE : KLEASE_REASON_NO_QUORUM;
}

/* A tenure ends at its deadline, whatever is in flight and however late the timer. */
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
	 * Free the minority that granted it. An owner must not: there, the
	 * abandoned instance has replaced the one that it acts under.
	 */
	if (!p->token) {
		kl_proposer_send_release(core, p->sent, out);
		p->sent = 0;
	}
}

/* The votes that it has were counted in another way, so it starts again. */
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

/* Why no attempt can start now, if that is so. */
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

/* Did the last request fail for its TTL alone? It then needs voters that are silent. */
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
		/* While the lease is kept for this node, the others make way. */
		if ((p->contended && !kl_acceptor_keeps_turn(&s->acceptor, now)) ||
		    now < s->learner.until || kl_acceptor_contended(&s->acceptor, core, now))
			fast = false;
	}
	kl_proposer_enter(p, core, now, fast ? KL_ACCEPTING : KL_PREPARING, out);
}

/* With @once, the request is refused where it would otherwise wait. */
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

/* Voters keep the turn for the lowest. With 0, the next attempt draws one. */
void kl_proposer_set_ticket(struct kl_lease_state *s, u64 ticket)
{
	s->proposer.ticket = ticket;
}

/* For the tenure that is wanted next. */
void kl_proposer_set_notice(struct kl_lease_state *s, u32 notice_us)
{
	s->proposer.notice_us = notice_us;
}

/* For the rest of the tenure, whose latest term has just begun. A brief one never renews. */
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

/* True if it awaits a tick after the node is out of quarantine and sees a quorum. */
bool kl_proposer_stalled(const struct kl_lease_state *s)
{
	return s->proposer.ttl_us && !s->proposer.token && s->proposer.wake == KL_NEVER;
}

/* True if it has had to repeat its request, and no voter has refused that. */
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
	/* Voters never shorten an exclusion, so an earlier, longer term stands. */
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
	kl_proposer_announce(p, core, now, kl_audience(core), out);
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
	 * Try again soon, as for a low ballot, if a Release of what is in the
	 * way is under way, or if that may be no more than a rival's attempt
	 * and there will be no second look.
	 */
	if ((verdict == KL_BUSY || verdict == KL_OWN) &&
	    (msg->aux <= s->learner.released || p->once) && !(p->once && (msg->flags & KL_OWNED)))
		verdict = KL_STALE;
	/* A later release may refuse for a reason that this one does not know. */
	if (verdict > KL_FULL)
		verdict = KL_STALE;

	if (verdict == KL_BUSY || verdict == KL_OWN || verdict == KL_YIELD)
		p->retry = kl_min(p->retry, now + kl_max(msg->time_us, 1) * KL_US);
	p->verdicts |= BIT(verdict);
	kl_core_observe(core, now, msg->aux);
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
	/* One voter's word is enough: somebody wants this tenure to end. */
	if (p->token && msg->verdict == KL_BARRED) {
		p->revoked = true;
		p->phase = KL_IDLE;
	}
	/* T1 */
	if (p->phase != phase || now >= p->pending)
		return;

	if (kl_proposer_void(p, core, now, out))
		return;

	/* P2: our own lease is open only if it is the one being renewed. */
	open = msg->verdict == KL_GRANT ||
	       (phase == KL_PREPARING && msg->verdict == KL_OWN && p->token && msg->aux == p->held);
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

/* Another node has let go of the lease or of its turn. */
void kl_proposer_poke(struct kl_proposer *p, u64 now)
{
	if (!p->ttl_us || p->token)
		return;
	if (p->phase == KL_IDLE)
		p->wake = now;
	else
		p->retry = now;
}

/* The attempt has gone a retransmission interval without a decision. */
static void kl_proposer_timeout(struct kl_lease_state *s, struct kl_core *core, u64 now,
				struct kl_out *out)
{
	struct kl_proposer *p = &s->proposer;

	if (now >= kl_proposer_give_up_at(p)) {
		if (p->once) {
			kl_proposer_refuse(s, core, KLEASE_REASON_NO_QUORUM, out);
			return;
		}
		/* A node that is too slow to win must not keep the first turn. */
		p->ticket = core->counter;
		kl_proposer_back_off(s, core, now, out);
	} else if (p->token ? p->verdicts & BIT(KL_STALE) : p->refused) {
		/* A node that cannot win without the silent voters must not keep the turn. */
		if (p->ticket && kl_proposer_too_long(p)) {
			p->ticket = 0;
			kl_emit(out, kl_audience(core), KL_WITHDRAW, &core->self, 0);
		}
		/* They may be dead; a new ballot needs none of them. */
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
