// SPDX-License-Identifier: GPL-2.0
/* This file keeps the table of leases, and runs the core for each lease. */
#include <linux/rbtree.h>

#include "lease.h"
#include "roster/bytes.h"
#include "trace.h"

/* The most leases that are handled before the lock is dropped. */
#define KL_BATCH 128
/* A node has a backlog if it is still this late after a whole batch. */
#define KL_LATE (50 * KL_MS)
/*
 * An idle entry is kept this long. By then heartbeats have spread its counter, so forgetting the
 * entry does not make any node's next ballot too low.
 */
#define KL_KEEP_IDLE (4 * KL_HEARTBEAT)

/* Most names fit an object of this size; kmalloc() would round it up to 512. */
#define KL_LEASE_SIZE 424

static struct kmem_cache *kl_lease_cache __ro_after_init;
static atomic64_t kl_promised;

int kl_leases_init(void)
{
	kl_lease_cache = kmem_cache_create("klease_lease", KL_LEASE_SIZE, 0, 0, NULL);
	return kl_lease_cache ? 0 : -ENOMEM;
}

void kl_leases_exit(void)
{
	kmem_cache_destroy(kl_lease_cache);
}

/* A name, padded with zeroes to whole words. Big-endian words sort in the same order as bytes. */
struct kl_name {
	const u8 *bytes;
	unsigned int whole; /* number of words that the name fills completely */
	u64 rest; /* the remaining bytes, padded to a word */
};

/* The position of an entry in the table, or the position where it would be inserted. */
struct kl_place {
	struct rb_node **link;
	struct rb_node *parent;
	struct rb_node *after; /* the nearest ancestor that sorts after the entry */
};

static size_t kl_lease_size(size_t name_len)
{
	return offsetof(struct kl_lease, name) + round_up(name_len + 1, sizeof(__be64));
}

static struct kl_lease *kl_lease_of(const struct rb_node *index)
{
	return rb_entry_safe(index, struct kl_lease, index);
}

static struct kl_name kl_name_of(const u8 *name, size_t len)
{
	struct kl_name key = { name, len / sizeof(u64) };
	size_t i;

	for (i = key.whole * sizeof(u64); i < len; i++)
		key.rest |= (u64)name[i] << (56 - 8 * (i % sizeof(u64)));
	return key;
}

/* Names contain no NUL, so the comparison stops within the words of the shorter name. */
static int kl_lease_compare(const struct kl_name *key, const struct kl_lease *lease)
{
	const u8 *bytes = key->bytes, *name = lease->name;
	unsigned int whole = key->whole;
	u64 ours, theirs;

	do {
		ours = whole ? kl_get(&bytes, sizeof(u64)) : key->rest;
		theirs = kl_get(&name, sizeof(u64));
	} while (ours == theirs && whole--);
	return (ours > theirs) - (ours < theirs);
}

static struct kl_lease *kl_lease_locate(struct kl_node *node, const char *name, size_t len,
					struct kl_place *place)
{
	struct rb_node **link = &node->leases.rb_node, *parent = NULL, *after = NULL;
	const struct kl_name key = kl_name_of(name, len);
	int cmp;

	while (*link && (cmp = kl_lease_compare(&key, kl_lease_of(*link)))) {
		parent = *link;
		if (cmp < 0)
			after = parent;
		link = cmp < 0 ? &parent->rb_left : &parent->rb_right;
	}
	*place = (struct kl_place){ link, parent, after };
	return kl_lease_of(*link);
}

struct kl_lease *kl_lease_find(struct kl_node *node, const char *name, size_t len)
{
	struct kl_place place;

	return kl_lease_locate(node, name, len, &place);
}

/* Returns the first lease that sorts after @name. No lease called @name need exist. */
struct kl_lease *kl_lease_after(struct kl_node *node, const char *name, size_t len)
{
	struct kl_place place;
	struct kl_lease *lease = kl_lease_locate(node, name, len, &place);

	return kl_lease_of(lease ? rb_next(&lease->index) : place.after);
}

static struct kl_lease *kl_lease_create(struct kl_node *node, const char *name, size_t len,
					kuid_t creator, const struct kl_place *place)
{
	struct kl_lease *lease;
	int err;

	err = kl_quota_add_lease(node, creator);
	if (err)
		return ERR_PTR(err);
	if (kl_lease_size(len) <= KL_LEASE_SIZE)
		lease = kmem_cache_zalloc(kl_lease_cache, GFP_ATOMIC | __GFP_NOWARN);
	else
		lease = kzalloc(kl_lease_size(len), GFP_ATOMIC | __GFP_NOWARN);
	if (!lease) {
		kl_quota_drop_lease(node, creator);
		return ERR_PTR(-ENOMEM);
	}

	lease->node = node;
	lease->creator = creator;
	timerqueue_init(&lease->due);
	INIT_LIST_HEAD(&lease->holds);
	lease->name_len = len;
	memcpy(lease->name, name, len);
	rb_link_node(&lease->index, place->parent, place->link);
	rb_insert_color(&lease->index, &node->leases);
	return lease;
}

static struct timerqueue_head *kl_lease_queue(struct kl_lease *lease)
{
	return lease->stalled ? &lease->node->stalled : &lease->node->due;
}

static void kl_lease_set_due(struct kl_lease *lease, u64 when, bool stalled)
{
	if (timerqueue_node_queued(&lease->due)) {
		if (lease->due.expires == when && lease->stalled == stalled)
			return;
		timerqueue_del(kl_lease_queue(lease), &lease->due);
	}
	lease->stalled = stalled;
	lease->due.expires = when;
	if (when != KL_NEVER || stalled)
		timerqueue_add(kl_lease_queue(lease), &lease->due);
}

static void kl_lease_free(struct kl_lease *lease)
{
	kl_lease_set_due(lease, KL_NEVER, false);
	rb_erase(&lease->index, &lease->node->leases);
	kl_quota_drop_lease(lease->node, lease->creator);
	kfree(lease->hint_value);
	if (kl_lease_size(lease->name_len) <= KL_LEASE_SIZE)
		kmem_cache_free(kl_lease_cache, lease);
	else
		kfree(lease);
}

static void kl_lease_schedule(struct kl_lease *lease, u64 now)
{
	bool stalled = kl_proposer_stalled(&lease->state);
	u64 next = kl_lease_state_next(&lease->state);

	lease->node->unstall |= stalled;
	/* No lease joins the stalled queue while it is being emptied, or it might never empty. */
	stalled |= kl_proposer_unanswered(&lease->state) && !kl_node_unstalling(lease->node);
	if (!lease->users)
		next = min(next, max(kl_lease_state_idle_at(&lease->state), now) + KL_KEEP_IDLE);
	/*
	 * An early tick is harmless, so most renewals that a voter sees need not requeue the lease.
	 */
	if (!lease->users && !lease->stalled && lease->state.learner.until &&
	    timerqueue_node_queued(&lease->due) && lease->due.expires > now &&
	    lease->due.expires <= next)
		return;
	kl_lease_set_due(lease, next, stalled);
}

/* A new entry counts against the quota of @creator, unless @creator is INVALID_UID. */
struct kl_lease *kl_lease_get(struct kl_node *node, const char *name, size_t len, kuid_t creator)
{
	struct kl_place place;
	struct kl_lease *lease = kl_lease_locate(node, name, len, &place);

	if (!lease)
		lease = kl_lease_create(node, name, len, creator, &place);
	if (!IS_ERR(lease))
		lease->users++;
	return lease;
}

void kl_lease_put(struct kl_lease *lease, u64 now)
{
	if (--lease->users)
		return;
	if (lease->node->running)
		kl_lease_schedule(lease, now);
	else
		kl_lease_free(lease);
}

/*
 * Does the tenure of @token last for more than @margin from now? Tokens never repeat. So if the
 * token is the same before and after the deadline is read, the deadline belongs to this tenure.
 */
bool kl_lease_held(const struct kl_lease *lease, u64 token, u64 margin)
{
	u64 deadline, now;

	if (!token || atomic64_read_acquire(&lease->token) != token)
		return false;
	deadline = atomic64_read_acquire(&lease->deadline);
	/* An NMI may have interrupted the writer that ktime_get() would wait for. */
	now = in_nmi() ? ktime_get_mono_fast_ns() : ktime_get_ns();
	return atomic64_read(&lease->token) == token && kl_remaining(deadline, now) > margin;
}

static void kl_lease_publish(struct kl_lease *lease)
{
	const struct kl_proposer *p = &lease->state.proposer;

	/* A tenure's end is published before the next can start. */
	if (p->token)
		atomic64_set_release(&lease->deadline, p->deadline);
	else
		lease->superseded = false;
	atomic64_set_release(&lease->token, p->token);
}

static void kl_leases_promise(u64 deadline)
{
	s64 latest = atomic64_read(&kl_promised);

	while ((u64)latest < deadline && !atomic64_try_cmpxchg(&kl_promised, &latest, deadline))
		;
}

/*
 * Returns the latest deadline of any lost tenure in any namespace. Its holder may act until then.
 */
u64 kl_leases_promised(void)
{
	return atomic64_read(&kl_promised);
}

/* Most leases on a voter have no holds, and this check saves them an indirect call. */
static bool kl_lease_has_holds(const struct kl_lease *lease)
{
	return !list_empty(&lease->holds);
}

/* Fill in the name, and the value that a Learn carries. The caller adds the message. */
static void kl_lease_record(const struct kl_lease *lease, struct kl_record *record)
{
	record->name = lease->name;
	record->name_len = lease->name_len;
	record->value = NULL;
	record->value_len = 0;
	if (kl_lease_has_holds(lease))
		lease->node->ops->fill_value(lease, record);
}

static void kl_lease_deliver(struct kl_lease *lease, const struct kl_peer *from, u64 now,
			     const struct kl_record *record, struct kl_out *out)
{
	struct kl_node *node = lease->node;
	u64 token = lease->state.learner.token;

	trace_klease_receive(record, from->member.name);
	kl_lease_state_receive(&lease->state, &node->roster.core, now, from->slot, &record->msg,
			       out);
	if (lease->state.learner.token == token)
		return;

	if (lease->state.learner.node != node->roster.self->id)
		lease->foreign_token = lease->state.learner.token;
	lease->hint_began = now - record->msg.aux * KL_US;
	kfree(lease->hint_value);
	lease->hint_value = NULL;
	if (record->value_len)
		lease->hint_value =
			kmemdup(record->value, record->value_len, GFP_ATOMIC | __GFP_NOWARN);
	lease->hint_value_len = lease->hint_value ? record->value_len : 0;
}

/* Messages from a node to itself. At most two messages in an output are ever answered. */
struct kl_loopback {
	struct kl_msg msg[2 * KL_OUT_MAX];
	unsigned int head, tail;
};

/* During a backlog a renewal goes to a bare quorum, and to the other voters only when resent. */
static void kl_lease_limit_renewal(struct kl_lease *lease, struct kl_out *out)
{
	const struct kl_roster *roster = &lease->node->roster;
	const struct kl_proposer *p = &lease->state.proposer;
	int i;

	if (p->resends || p->failures)
		return;
	for (i = 0; i < out->count; i++)
		if (out->msg[i].type == KL_ACCEPT && (out->msg[i].flags & KL_RENEWAL))
			out->to[i] &= kl_bare_quorum(&roster->core, roster->support, &lease->turn);
}

static void kl_lease_send(struct kl_lease *lease, struct kl_peer *sender, struct kl_out *out,
			  struct kl_loopback *loopback)
{
	struct kl_roster *roster = &lease->node->roster;
	struct kl_record record __uninitialized;
	int i;

	if ((!out->count && !(out->events & KL_EV_TURN)) || !lease->node->running)
		return;
	if (lease->node->backlog)
		kl_lease_limit_renewal(lease, out);
	for (i = 0; i < out->count; i++)
		if (out->msg[i].type == KL_LEARN &&
		    out->msg[i].ballot.counter == lease->state.learner.token)
			out->msg[i].aux = div_u64(lease->node->now - lease->hint_began, KL_US);
	kl_lease_record(lease, &record);
	kl_roster_send(roster, sender, &lease->state, out, &record);
	for (i = 0; i < out->count; i++)
		if (out->to[i] & roster->core.own_slot)
			loopback->msg[loopback->tail++ % ARRAY_SIZE(loopback->msg)] = out->msg[i];
}

/*
 * Act on an output of the core, and on everything that follows from it locally. Nothing is sent
 * before the lock is dropped, so P6 holds: local users know of a tenure's end before any voter
 * does.
 */
static void kl_lease_settle(struct kl_lease *lease, struct kl_peer *sender, u64 now,
			    struct kl_out *out)
{
	const struct kl_node_ops *ops = lease->node->ops;
	struct kl_loopback loopback __uninitialized;

	loopback.head = 0;
	loopback.tail = 0;
	/* A hold that ends here may be the last user. */
	lease->users++;
	for (;;) {
		kl_lease_publish(lease);
		kl_lease_send(lease, sender, out, &loopback);
		if (out->events & KL_EV_LOST)
			kl_leases_promise(lease->state.proposer.deadline);
		if (out->events && kl_lease_has_holds(lease))
			ops->outcome(lease, now, out);
		if (out->events & KL_EV_HINT)
			ops->hint_event(lease);
		if (out->events & KL_EV_REVOKER)
			kl_defer_released(lease->node);
		out->count = 0;
		out->events = 0;

		if (loopback.head != loopback.tail) {
			struct kl_record record __uninitialized;

			kl_lease_record(lease, &record);
			record.msg = loopback.msg[loopback.head++ % ARRAY_SIZE(loopback.msg)];
			kl_lease_deliver(lease, lease->node->roster.self, now, &record, out);
		} else if (!kl_lease_has_holds(lease) || !ops->advance(lease, now, out)) {
			break;
		}
	}
	lease->users--;
	kl_lease_schedule(lease, now);
}

/* Bring the lease up to date with the clock and with any change to its holds. */
void kl_lease_sync(struct kl_lease *lease, u64 now)
{
	struct kl_out out __uninitialized;

	out.count = 0;
	out.events = 0;
	if (kl_lease_has_holds(lease))
		lease->node->ops->prepare(lease, now);
	kl_lease_state_tick(&lease->state, &lease->node->roster.core, now, &out);
	kl_lease_settle(lease, NULL, now, &out);
}

static void kl_lease_respond(struct kl_lease *lease, struct kl_peer *sender, u64 now,
			     struct kl_out *out)
{
	/* Some inputs produce no output, such as a vote that arrives after the quorum. */
	if (!out->count && !out->events)
		kl_lease_schedule(lease, now);
	else
		kl_lease_settle(lease, sender, now, out);
	/* A waiter that has heard of a release does not wait for the timer. */
	if (kl_lease_has_holds(lease) && lease->due.expires <= now)
		kl_lease_sync(lease, now);
}

void kl_lease_receive(struct kl_roster *roster, struct kl_peer *peer, u64 now,
		      const struct kl_record *record)
{
	struct kl_node *node = kl_node_of(roster);
	struct kl_place place;
	struct kl_lease *lease = kl_lease_locate(node, record->name, record->name_len, &place);
	const struct kl_msg *msg = &record->msg;
	struct kl_out out __uninitialized;

	out.count = 0;
	out.events = 0;
	kl_count(node, KL_RX_RECORDS);
	if (kl_is_reply(msg))
		kl_send_answered(node);
	if (!lease) {
		if (!kl_is_question(msg) && msg->type != KL_LEARN)
			return;
		lease = kl_lease_create(node, record->name, record->name_len, INVALID_UID, &place);
	}

	if (msg->type == KL_HANDOVER_REQUEST) {
		trace_klease_receive(record, peer->member.name);
		node->ops->handover_request(lease, now, msg);
	} else if (!IS_ERR(lease)) {
		kl_lease_deliver(lease, peer, now, record, &out);
		kl_lease_respond(lease, peer, now, &out);
	} else if (kl_is_question(msg) && !kl_quarantined(&roster->core, now)) {
		struct kl_record refusal = { .name = record->name, .name_len = record->name_len };

		refusal.msg = *kl_acceptor_reply(msg, peer->slot, KL_FULL, &out);
		kl_send_record(roster, peer, &refusal);
	}
}

/* Returns NULL if no lease is due. */
static struct kl_lease *kl_leases_take_due(struct kl_node *node, u64 now)
{
	struct timerqueue_node *first = kl_node_first_due(node);
	struct kl_lease *lease;

	if (!timerqueue_getnext(&node->stalled))
		node->unstall = false;
	if (first && first->expires <= now)
		return container_of(first, struct kl_lease, due);
	first = kl_node_unstalled(node);
	if (!first)
		return NULL;
	lease = container_of(first, struct kl_lease, due);
	kl_proposer_reconnect(&lease->state, now);
	return lease;
}

void kl_leases_run_due(struct kl_node *node, u64 now)
{
	struct timerqueue_node *first;
	struct kl_lease *lease;
	int budget;

	for (budget = KL_BATCH; budget; budget--) {
		lease = kl_leases_take_due(node, now);
		if (!lease) {
			WRITE_ONCE(node->backlog, false);
			return;
		}
		kl_lease_sync(lease, now);
		if (!lease->users && kl_lease_state_forget(&lease->state, &node->roster.core, now))
			kl_lease_free(lease);
	}
	first = kl_node_first_due(node);
	WRITE_ONCE(node->backlog, first && kl_remaining(now, first->expires) > KL_LATE);
}

/*
 * End every tenure and attempt. The node is already in quarantine, so no new attempt can start
 * during the walk. If the node has stopped, the state of each lease is cleared too. May sleep.
 */
void kl_leases_interrupt(struct kl_node *node, enum klease_reason reason)
{
	u64 now = kl_node_lock(node);
	struct kl_lease *lease = kl_lease_of(rb_first(&node->leases)), *next;
	unsigned int done = 0;

	if (lease)
		lease->users++;
	for (; lease; lease = next) {
		struct kl_out out = {};

		kl_proposer_interrupt(&lease->state, reason, &out);
		kl_lease_settle(lease, NULL, now, &out);
		if (!node->running) {
			memset(&lease->state, 0, sizeof(lease->state));
			kl_lease_schedule(lease, now);
		}

		next = kl_lease_of(rb_next(&lease->index));
		if (next)
			next->users++;
		kl_lease_put(lease, now);

		if (++done % KL_BATCH == 0) {
			kl_node_unlock(node);
			cond_resched();
			now = kl_node_lock(node);
		}
	}
	kl_node_unlock(node);
}
