// SPDX-License-Identifier: GPL-2.0
/*
 * The world as a finite state space. Times are stored relative to now, so there
 * is no horizon. What only paces retries (timers, back-off, tickets, hints) is
 * dropped after each move; the world lets those things happen at any time instead.
 */
#include <assert.h>
#include <stdlib.h>

#include "search.h"
#include "world.h"

/* A new field must be stored below, or be known to affect only pacing. */
static_assert(sizeof(struct kl_acceptor) == 112 && sizeof(struct kl_proposer) == 104 &&
		      sizeof(struct kl_core) == 320 && sizeof(struct kl_revoker) == 56,
	      "the state of the core has changed");

struct stored_acceptor {
	u8 promised, accepted, excludes, spent, floor, quarantine;
	u8 list_votes, granted, previous_until, counter, token_floor;
	/* Its part in the attempts of the proposers. */
	u8 votes[PROPOSERS];
	/* And in a revocation. */
	u8 token : 4, least_token : 4;
	u8 bar : 3, settling : 3, granting : 1, counted : 1;
};

struct stored_revocation {
	u8 bound : 4, counter : 4;
	u8 age : 3, over : 1, doomed : 2, later : 2;
};

struct stored_proposer {
	u8 incarnation, highest, token, held, deadline, counter, pending, sent;
	u8 phase, wants, attempt_ttl, list_votes, is_void;
};

struct stored {
	struct stored_acceptor acceptor[ACCEPTORS];
	struct stored_proposer proposer[PROPOSERS];
	struct ballot_messages net[PROPOSERS][RESTARTS][BALLOTS + 1];
	struct label label[PROPOSERS][BALLOTS + 1];
	struct stored_revocation revocation;
	struct budgets used;
	u8 last_token, highest;
};

static_assert(sizeof(struct stored) <= SEARCH_STATE_SIZE, "");

enum {
	GRANTED = 1,
	PROMISED = 2,
	ACCEPTED = 4,
	OWN_SHIFT = 3
};

unsigned char search_state[SEARCH_STATE_SIZE];

static unsigned char loaded[SEARCH_STATE_SIZE];
static struct world world;
static struct action moves[SEARCH_MOVES];
static int nr_moves;
static bool tracing;
static u8 names[ACCEPTORS] = { 0, 1, 2, 3 };

static u8 units_left(const struct world *w, u64 deadline)
{
	return (kl_remaining(deadline, w->now) + UNIT - 1) / UNIT;
}

static u64 deadline_in(const struct world *w, u8 units)
{
	return units ? w->now + units * UNIT : 0;
}

static u8 store_ballot(const struct kl_ballot *b)
{
	return b->counter ? (b->counter << 2) | ((b->owner.node - 1) << 1) | (b->owner.nonce - 1) :
			    0;
}

static struct kl_ballot load_ballot(u8 b)
{
	if (!b)
		return (struct kl_ballot){};
	return (struct kl_ballot){ b >> 2, { (b & 1) + 1, 1, ((b >> 1) & 1) + 1 } };
}

static u64 window_of(const struct kl_core *core)
{
	return kl_exclusion(core->max_ttl_us, core->drift_ppm);
}

static void store_bar(const struct world *w, int a, struct stored_acceptor *to)
{
	const struct kl_acceptor *acceptor = &w->acceptor[a].state.acceptor;
	const struct kl_core *core = &w->acceptor[a].core;
	const struct revocation *r = &w->revocation;

	to->token = to->excludes ? acceptor->token : 0;
	to->least_token = acceptor->least_token;
	to->bar = units_left(w, acceptor->bar_until);
	to->settling = units_left(w, core->quarantine_end + window_of(core));
	if (r->revoker.over)
		return;
	to->granting = (r->granted >> a) & 1;
	to->counted = (r->revoker.granted >> list_slot(&r->process.core, a)) & 1;
}

static void load_bar(struct world *w, int a, const struct stored_acceptor *from)
{
	struct kl_acceptor *acceptor = &w->acceptor[a].state.acceptor;
	struct kl_core *core = &w->acceptor[a].core;
	struct revocation *r = &w->revocation;

	acceptor->token = from->token;
	acceptor->least_token = from->least_token;
	acceptor->bar_until = deadline_in(w, from->bar);
	if (from->settling && !from->quarantine)
		core->quarantine_end = deadline_in(w, from->settling) - window_of(core);
	r->granted |= from->granting << a;
	r->revoker.granted |= from->counted << list_slot(&r->process.core, a);
}

static void store_revocation(const struct world *w, struct stored_revocation *to)
{
	const struct revocation *r = &w->revocation;

	to->bound = r->revoker.bound;
	to->counter = r->revoker.counter;
	to->over = r->revoker.over;
	to->doomed = r->doomed;
	to->later = r->later;
	if (r->revoker.counter && !r->revoker.over)
		to->age = kl_min(w->now - r->revoker.asked_at, window_of(&r->process.core)) / UNIT;
}

static void load_revocation(struct world *w, const struct stored_revocation *from)
{
	struct revocation *r = &w->revocation;

	kl_revoker_begin(&r->process.state, &r->revoker);
	r->process.core.counter = from->counter;
	r->revoker.counter = from->counter;
	r->revoker.bound = from->bound;
	r->revoker.over = from->over;
	r->revoker.asked_at = w->now - from->age * UNIT;
	r->revoker.window_us = KL_WINDOW_MAX_US;
	r->doomed = from->doomed;
	r->later = from->later;
}

static void store_acceptor(const struct world *w, int a, struct stored_acceptor *to)
{
	const struct kl_acceptor *acceptor = &w->acceptor[a].state.acceptor;
	const struct kl_core *core = &w->acceptor[a].core;
	int p;

	to->promised = store_ballot(&acceptor->promised);
	to->excludes = units_left(w, acceptor->exclude_until);
	/* One that is over is matched by nothing but a Release that has nothing to do. */
	to->accepted = to->excludes ? store_ballot(&acceptor->accepted) : 0;
	to->spent = acceptor->spent;
	to->floor = w->acceptor[a].core.floor;
	to->quarantine = units_left(w, w->acceptor[a].core.quarantine_end);
	to->list_votes = list_label(core);
	if (settings.list2 && list_at(core->draft.membership.number)) {
		to->granted = units_left(w, core->granted_until);
		to->previous_until = units_left(w, core->previous_until);
	}
	if (settings.list2) {
		to->counter = core->counter;
		to->token_floor = core->token_floor;
	}
	if (settings.revocations)
		store_bar(w, a, to);

	for (p = 0; p < PROPOSERS; p++) {
		const struct kl_proposer *proposer = &w->proposer[p].state.proposer;
		const struct replies *replies = &w->replies[p];

		if (proposer->phase == KL_IDLE)
			continue;
		to->votes[p] =
			((proposer->granted >> list_slot(&w->proposer[p].core, a)) & 1) * GRANTED |
			((replies->accepted >> a) & 1) * ACCEPTED;
		if (proposer->phase == KL_PREPARING)
			to->votes[p] |= ((replies->promised >> a) & 1) * PROMISED |
					(replies->own[a] << OWN_SHIFT);
	}
}

static void load_acceptor(struct world *w, int a, const struct stored_acceptor *from)
{
	struct kl_acceptor *acceptor = &w->acceptor[a].state.acceptor;
	int p;

	acceptor->promised = load_ballot(from->promised);
	acceptor->accepted = load_ballot(from->accepted);
	acceptor->exclude_until = deadline_in(w, from->excludes);
	acceptor->spent = from->spent;
	w->acceptor[a].core.floor = from->floor;
	w->acceptor[a].core.counter = kl_max(from->floor, from->counter);
	w->acceptor[a].core.token_floor = from->token_floor;
	w->acceptor[a].core.quarantine_end = deadline_in(w, from->quarantine);
	w->acceptor[a].core.granted_until = deadline_in(w, from->granted);
	w->acceptor[a].core.previous_until = deadline_in(w, from->previous_until);
	list_set(&w->acceptor[a].core, from->list_votes);
	load_bar(w, a, from);

	for (p = 0; p < PROPOSERS; p++) {
		w->proposer[p].state.proposer.granted |= !!(from->votes[p] & GRANTED)
							 << list_slot(&w->proposer[p].core, a);
		w->replies[p].promised |= !!(from->votes[p] & PROMISED) << a;
		w->replies[p].accepted |= !!(from->votes[p] & ACCEPTED) << a;
		w->replies[p].own[a] = from->votes[p] >> OWN_SHIFT;
	}
}

static void store_proposer(const struct world *w, int p, struct stored_proposer *to)
{
	const struct kl_proposer *proposer = &w->proposer[p].state.proposer;

	to->incarnation = w->proposer[p].core.self.nonce - 1;
	to->highest = w->proposer[p].core.counter;
	to->token = proposer->token;
	to->held = proposer->held;
	to->deadline = units_left(w, proposer->deadline);
	to->sent = proposer->sent;
	to->phase = proposer->phase;
	to->wants = !!proposer->ttl_us;
	to->list_votes = list_label(&w->proposer[p].core);
	if (proposer->phase == KL_IDLE)
		return;
	to->is_void = proposer->counter <= w->proposer[p].core.void_counter;
	to->counter = proposer->counter;
	to->pending = units_left(w, proposer->pending);
	to->attempt_ttl = proposer->attempt_ttl_us / UNIT_US;
}

static void load_proposer(struct world *w, int p, const struct stored_proposer *from)
{
	w->proposer[p].core.self.nonce = from->incarnation + 1;
	w->proposer[p].core.counter = from->highest;
	list_set(&w->proposer[p].core, from->list_votes);
	w->proposer[p].core.void_counter = from->is_void ? from->counter : 0;
	w->proposer[p].state.proposer = (struct kl_proposer){
		.token = from->token,
		.held = from->held,
		.deadline = deadline_in(w, from->deadline),
		.counter = from->counter,
		.pending = w->now + from->pending * UNIT,
		.sent = from->sent,
		.phase = from->phase,
		.ttl_us = from->wants * settings.ttl * UNIT_US,
		.attempt_ttl_us = from->attempt_ttl * UNIT_US,
		.held_ttl_us = settings.ttl * UNIT_US,
		.retry = KL_NEVER,
	};
}

/* Acceptors are alike, so they are stored in order; a trace keeps their names. */
static void sort_pair(struct stored_acceptor *acceptors, int i)
{
	struct stored_acceptor first = acceptors[i];
	u8 name = names[i];

	if (memcmp(&first, &acceptors[i + 1], sizeof(first)) <= 0)
		return;
	acceptors[i] = acceptors[i + 1];
	acceptors[i + 1] = first;
	names[i] = names[i + 1];
	names[i + 1] = name;
}

static void store(const struct world *w)
{
	struct stored *to = memset(search_state, 0, sizeof(search_state));
	int i, j;

	for (i = 0; i < settings.acceptors; i++) {
		store_acceptor(w, i, &to->acceptor[i]);
		for (j = i; settings.symmetry && !settings.split && !settings.list2 && j; j--)
			sort_pair(to->acceptor, j - 1);
	}
	for (i = 0; i < PROPOSERS; i++)
		store_proposer(w, i, &to->proposer[i]);
	store_revocation(w, &to->revocation);
	memcpy(to->net, w->net, sizeof(to->net));
	memcpy(to->label, w->label, sizeof(to->label));
	to->used = w->used;
	to->last_token = settings.only_exclusion ? 0 : w->last_token;
	to->highest = w->highest;
}

static void offer(struct action action)
{
	static const u8 unreachable[][PROPOSERS] = { { 0, 0 },
						     { BIT(2), BIT(0) },
						     { BIT(1) | BIT(3), BIT(0) | BIT(2) } };

	if ((action.verb == SEND || action.verb == REPLY || action.verb == STALE) &&
	    !world_sent(&world, &action))
		return;
	if (action.verb == SEND && (unreachable[settings.split][action.p] & BIT(action.a)))
		return;
	assert(nr_moves < SEARCH_MOVES);
	moves[nr_moves++] = action;
}

static void offer_starts(int p)
{
	struct action start = { .verb = START, .p = p };

	if (settings.laggard && p && list_at(world.proposer[p].core.vote.membership.number))
		return;
	for (start.counter = world.proposer[p].core.counter + 1; start.counter <= settings.ballots;
	     start.counter++) {
		for (start.slow = !settings.fast; start.slow <= (settings.fast != 1);
		     start.slow++) {
			start.ttl = settings.ttl;
			offer(start);
			start.ttl = settings.ttl2;
			if (start.ttl)
				offer(start);
		}
	}
}

static void offer_proposer(int p)
{
	const struct kl_proposer *proposer = &world.proposer[p].state.proposer;
	const struct budgets *used = &world.used;
	int a;

	if (proposer->phase == KL_IDLE && (proposer->token ? used->renewals < settings.renewals :
							     used->attempts < settings.attempts))
		offer_starts(p);
	if (proposer->phase != KL_IDLE && used->abandons < settings.abandons)
		offer((struct action){ .verb = ABANDON, .p = p });
	if (proposer->phase != KL_IDLE)
		offer((struct action){ .verb = TIMEOUT, .p = p });
	if (proposer->phase != KL_IDLE && used->abandons < settings.abandons)
		offer((struct action){ .verb = TIMEOUT, .p = p, .slow = true });
	if (proposer->token && used->releases < settings.releases)
		offer((struct action){ .verb = RELEASE, .p = p });
	if (proposer->token && used->interrupts < settings.interrupts)
		offer((struct action){ .verb = INTERRUPT, .p = p });
	if (used->restarts < settings.restarts && world.proposer[p].core.self.nonce < RESTARTS &&
	    world.proposer[p].core.counter)
		offer((struct action){ .verb = RESTART, .p = p });
	for (a = 0; proposer->phase != KL_IDLE && a < settings.acceptors; a++)
		offer((struct action){ .verb = REPLY,
				       .p = p,
				       .a = a,
				       .type = proposer->phase == KL_PREPARING ? KL_PROMISE :
										 KL_ACCEPTED });
}

static void offer_messages(int p, int incarnation, int counter)
{
	static const u8 types[] = { KL_PREPARE, KL_ACCEPT, KL_RELEASE };
	struct action send = {
		.verb = SEND, .p = p, .incarnation = incarnation, .counter = counter
	};
	const struct ballot_messages *sent = &world.net[p][incarnation][counter];
	const struct process *proposer = &world.proposer[p];
	size_t i;

	for (i = 0; (sent->prepare || sent->accept) && i < sizeof(types); i++)
		for (send.type = types[i], send.a = 0; send.a < settings.acceptors; send.a++)
			offer(send);

	/* Rather than keep the replies to an earlier attempt, suppose that all granted it. */
	if (proposer->state.proposer.phase == KL_IDLE ||
	    (proposer->state.proposer.counter == (u64)counter &&
	     proposer->core.self.nonce == incarnation + 1U))
		return;
	send.verb = STALE;
	send.type = proposer->state.proposer.phase == KL_PREPARING ? KL_PROMISE : KL_ACCEPTED;
	for (send.a = 0; send.a < settings.acceptors; send.a++)
		offer(send);
}

static void offer_revoker(void)
{
	const struct revocation *r = &world.revocation;
	int counter = r->revoker.counter + 1, last = r->revoker.bound ? counter : settings.ballots;
	int a;

	for (; world.used.revocations < settings.revocations && !r->revoker.over && counter <= last;
	     counter++)
		offer((struct action){ .verb = REVOKE, .counter = counter });
	for (a = 0; world.used.revocations && a < settings.acceptors; a++) {
		if (list_at(0) & BIT(a))
			offer((struct action){ .verb = ASK, .a = a });
		if (r->granted & BIT(a))
			offer((struct action){ .verb = ANSWER, .a = a });
	}
}

static void load(void)
{
	const struct stored *from = memcpy(loaded, search_state, sizeof(loaded));
	int p, a, i, counter;

	world_init(&world);
	load_revocation(&world, &from->revocation);
	for (p = 0; p < PROPOSERS; p++)
		load_proposer(&world, p, &from->proposer[p]);
	for (a = 0; a < settings.acceptors; a++)
		load_acceptor(&world, a, &from->acceptor[a]);
	memcpy(world.net, from->net, sizeof(world.net));
	memcpy(world.label, from->label, sizeof(world.label));
	world.used = from->used;
	world.last_token = from->last_token;
	world.highest = from->highest;

	nr_moves = 0;
	offer((struct action){ .verb = TICK });
	offer_revoker();
	for (p = 0; p < settings.proposers; p++) {
		offer_proposer(p);
		for (i = 0; i < RESTARTS; i++)
			for (counter = 1; counter <= settings.ballots; counter++)
				offer_messages(p, i, counter);
	}
	for (a = 0; a < settings.acceptors; a++) {
		if (world.used.crashes < settings.crashes)
			offer((struct action){ .verb = CRASH, .a = a });
		if (world.used.forgets < settings.forgets)
			offer((struct action){ .verb = FORGET, .a = a });
	}
	for (i = 0; settings.list2 && i < PROPOSERS + settings.acceptors; i++)
		for (a = ADVANCE; a <= STORE; a++)
			if (list_can(&world, a, i) && (i || !settings.laggard))
				offer((struct action){ .verb = a, .x = i });
}

/* The settings are the words of $MODEL. With $TRACE, moves are printed. */
void search_init(void)
{
	static char words[512];
	char *word;

	snprintf(words, sizeof(words), "%s", getenv("MODEL") ?: "");
	for (word = strtok(words, " "); word; word = strtok(NULL, " ")) {
		if (!settings_parse(word)) {
			fprintf(stderr, "unknown setting %s\n", word);
			exit(2);
		}
	}
	tracing = getenv("TRACE");
	world_init(&world);
	store(&world);
	load();
}

int search_count_moves(void)
{
	if (memcmp(loaded, search_state, sizeof(loaded)))
		load();
	return nr_moves;
}

/* False if it breaks an invariant. */
int search_move(int move)
{
	struct world next;

	search_count_moves();
	next = world;
	world_apply(&next, &moves[move]);
	/* Whether a timeout gives up is for the core to say, and the budget may not allow it. */
	if (next.used.abandons > settings.abandons && !next.broken)
		return true;
	if (tracing) {
		struct action named = moves[move];

		named.a = names[named.a];
		fputs("| ", stdout);
		action_print(stdout, &named);
		world_print_outcome(stdout, &world, &next);
	}
	store(&next);
	return !next.broken;
}
