// SPDX-License-Identifier: GPL-2.0
/*
 * The actions of the world, and the invariants. All protocol decisions are the
 * core's; the world only chooses when a timer fires, by setting its time to now.
 */
#include <stdlib.h>

#include "world.h"

struct settings settings = {
	.proposers = 2,
	.acceptors = 3,
	.ttl = 2,
	.fast = 1,
	.ballots = 2,
	.attempts = 2,
	.symmetry = 1,
};

const char *const type_names[] = {
	[KL_PREPARE] = "prepare",   [KL_PROMISE] = "promise", [KL_ACCEPT] = "accept",
	[KL_ACCEPTED] = "accepted", [KL_RELEASE] = "release", [KL_LEARN] = "learn",
	[KL_WITHDRAW] = "withdraw",
};

const char *const verdict_names[] = {
	[KL_GRANT] = "granted", [KL_OWN] = "own", [KL_BUSY] = "busy", [KL_YIELD] = "yield",
	[KL_STALE] = "stale",	[KL_TTL] = "ttl", [KL_FULL] = "full", [KL_BARRED] = "barred",
};

/* clang-format off */
#define SETTING(name) { #name "=", &settings.name }
/* clang-format on */

bool settings_parse(const char *word)
{
	const struct {
		const char *prefix;
		int *value;
	} all[] = {
		SETTING(proposers), SETTING(acceptors),	     SETTING(ttl),
		SETTING(ttl2),	    SETTING(drift),	     SETTING(fast),
		SETTING(seeded),    SETTING(marks),	     SETTING(ballots),
		SETTING(attempts),  SETTING(renewals),	     SETTING(releases),
		SETTING(abandons),  SETTING(interrupts),     SETTING(crashes),
		SETTING(restarts),  SETTING(forgets),	     SETTING(split),
		SETTING(symmetry),  SETTING(only_exclusion), SETTING(list1),
		SETTING(list2),	    SETTING(list3),	     SETTING(writes),
		SETTING(laggard),   SETTING(revocations),
	};
	size_t i;

	for (i = 0; i < sizeof(all) / sizeof(*all); i++) {
		if (!strncmp(word, all[i].prefix, strlen(all[i].prefix))) {
			*all[i].value = strtol(word + strlen(all[i].prefix), NULL, 10);
			return true;
		}
	}
	return false;
}

/* The restart counter stays 1, as if the state file were always lost. */
void world_process_init(struct process *process, unsigned int node, unsigned int incarnation)
{
	*process = (struct process){ .core = {
					     .self = { .nonce = incarnation + 1,
						       .restart = 1,
						       .node = node + 1 },
					     .max_ttl_us =
						     kl_max(settings.ttl, settings.ttl2) * UNIT_US,
					     .drift_ppm = settings.drift,
					     .quorum_seen = true,
					     .random = 1,
				     } };
	list_set(&process->core, 0);
}

void world_init(struct world *w)
{
	int i;

	memset(w, 0, sizeof(*w));
	w->now = 100 * UNIT;
	for (i = 0; i < PROPOSERS; i++)
		world_process_init(&w->proposer[i], i, 0);
	for (i = 0; i < ACCEPTORS; i++)
		world_process_init(&w->acceptor[i], PROPOSERS + i, 0);
	world_process_init(&w->revocation.process, PROPOSERS + ACCEPTORS, 0);
}

bool world_holds(const struct world *w, int p)
{
	const struct kl_proposer *proposer = &w->proposer[p].state.proposer;

	return proposer->token && w->now < proposer->deadline;
}

/* A holder that did not release may act until the deadline that it was shown. */
bool world_may_act(const struct world *w, int p)
{
	return w->now < w->proposer[p].state.proposer.deadline;
}

static void require(struct world *w, bool condition, const char *invariant)
{
	if (!condition && !w->broken && !settings.only_exclusion)
		w->broken = invariant;
}

/* Does this acceptor keep everyone else out until the deadline of @p? */
static bool covers(const struct world *w, int a, int p)
{
	const struct kl_acceptor *acceptor = &w->acceptor[a].state.acceptor;
	u64 deadline = w->proposer[p].state.proposer.deadline;

	return w->acceptor[a].core.quarantine_end >= deadline ||
	       (acceptor->exclude_until >= deadline &&
		kl_owner_eq(&acceptor->accepted.owner, &w->proposer[p].core.self));
}

static bool is_some_majority(u16 set)
{
	int step;

	for (step = 0; list_at(step); step++)
		if (2 * hweight16(set & list_at(step)) > hweight16(list_at(step)))
			return true;
	return false;
}

static void check(struct world *w)
{
	const char *broken = settings.revocations ? revocation_check(w) : NULL;
	int p, a, covering;

	if (world_may_act(w, 0) && world_may_act(w, 1))
		w->broken = "LeaseExclusivity";
	require(w, !broken, broken);

	for (p = 0; p < PROPOSERS; p++) {
		const struct kl_proposer *proposer = &w->proposer[p].state.proposer;

		require(w, !proposer->token || world_may_act(w, p), "ActiveImpliesUnexpired");
		require(w,
			!proposer->token ||
				(proposer->token <= proposer->held && proposer->held <= w->highest),
			"ActiveBallotWellFormed");
		for (covering = a = 0; a < settings.acceptors; a++)
			covering |= covers(w, a, p) << a;
		require(w, !world_may_act(w, p) || is_some_majority(covering), "TimerContainment");
	}
	for (a = 0; a < settings.acceptors; a++) {
		const struct kl_acceptor *acceptor = &w->acceptor[a].state.acceptor;

		require(w,
			!kl_quarantined(&w->acceptor[a].core, w->now) ||
				!(acceptor->promised.counter || acceptor->exclude_until),
			"QuarantinePreventsParticipation");
		require(w,
			acceptor->exclude_until <= w->now ||
				(acceptor->accepted.counter &&
				 acceptor->accepted.counter <= acceptor->promised.counter),
			"AcceptedCoherence");
	}
}

static void absorb(struct world *w, int p, const struct kl_out *out)
{
	const struct kl_proposer *proposer = &w->proposer[p].state.proposer;
	int i;

	for (i = 0; i < out->count; i++) {
		const struct kl_msg *msg = &out->msg[i];
		struct ballot_messages *sent;

		if (msg->ballot.counter > BALLOTS) {
			w->broken = "TypeOK";
			return;
		}
		sent = &w->net[p][msg->ballot.owner.nonce - 1][msg->ballot.counter];
		sent->prepare |= msg->type == KL_PREPARE;
		sent->accept |= msg->type == KL_ACCEPT;
		sent->release |= msg->type == KL_RELEASE;
		sent->learn |= msg->type == KL_LEARN;
		if (kl_is_request(msg)) {
			sent->renewal = !!(msg->flags & KL_RENEWAL);
			sent->long_ttl = msg->time_us != (u32)settings.ttl * UNIT_US;
			w->label[p][msg->ballot.counter] = (struct label){
				w->proposer[p].core.vote.membership.number,
				settings.revocations ? proposer->token : 0,
			};
			w->highest = kl_max(w->highest, msg->ballot.counter);
		}
	}

	if (out->events & (KL_EV_ACQUIRED | KL_EV_RENEWED))
		require(w, is_some_majority(w->replies[p].accepted), "ActivationHasQuorum");
	if (out->events & KL_EV_ACQUIRED) {
		require(w,
			proposer->token > w->last_token ||
				(w->used.crashes && !settings.seeded && !settings.marks),
			"TokenOrder");
		w->last_token = proposer->token;
	}
	if (proposer->phase == KL_IDLE)
		w->replies[p] = (struct replies){};
}

static void start(struct world *w, const struct action *action, struct kl_out *out)
{
	struct process *process = &w->proposer[action->p];
	struct kl_proposer *proposer = &process->state.proposer;

	/* It has heard of the counter before, from a peer or from the wall clock. */
	kl_core_observe(&process->core, w->now, action->counter - 1);
	process->core.fast_path = !action->slow;
	proposer->contended = false;
	if (proposer->token)
		w->used.renewals++;
	else
		w->used.attempts++;
	if (!proposer->token && w->revocation.revoker.bound)
		w->revocation.later |= BIT(action->p);

	if (!proposer->ttl_us) {
		kl_proposer_want(&process->state, &process->core, w->now, action->ttl * UNIT_US,
				 false, out);
		return;
	}
	kl_proposer_set_ttl(&process->state, action->ttl * UNIT_US);
	proposer->wake = w->now;
	kl_lease_state_tick(&process->state, &process->core, w->now, out);
}

static void receive(struct world *w, int p, int a, const struct kl_msg *msg, struct kl_out *out)
{
	struct process *process = &w->proposer[p];

	kl_lease_state_receive(&process->state, &process->core, w->now,
			       list_slot(&process->core, a), msg, out);
}

static void answer(struct world *w, int p, int a, u8 type, u8 verdict, u64 aux, struct kl_out *out)
{
	struct process *process = &w->proposer[p];
	const struct kl_msg msg = {
		.type = type,
		.verdict = verdict,
		.ballot = { process->state.proposer.counter, process->core.self },
		.aux = aux,
	};

	receive(w, p, a, &msg, out);
}

static void answer_late(struct world *w, const struct action *action, struct kl_out *out)
{
	const struct kl_msg msg = {
		.type = action->type,
		.ballot = { action->counter, { action->incarnation + 1, 1, action->p + 1 } },
	};

	receive(w, action->p, action->a, &msg, out);
}

/* The timer of an attempt fires. It sends again, or gives up. */
static void time_out(struct world *w, const struct action *action, struct kl_out *out)
{
	struct process *process = &w->proposer[action->p];
	struct kl_proposer *proposer = &process->state.proposer;

	if (action->slow) {
		proposer->refused = 1;
		proposer->verdicts = BIT(KL_STALE);
	}
	proposer->wake = w->now;
	kl_lease_state_tick(&process->state, &process->core, w->now, out);
	w->used.abandons += proposer->phase == KL_IDLE;
}

/* P5. Any acceptor may refuse at any time, so real refusals need not be kept. */
static void abandon(struct world *w, int p, struct kl_out *out)
{
	struct kl_proposer *proposer = &w->proposer[p].state.proposer;
	u8 type = proposer->phase == KL_PREPARING ? KL_PROMISE : KL_ACCEPTED;
	int a;

	for (a = 0; a < settings.acceptors && proposer->phase != KL_IDLE; a++)
		answer(w, p, a, type, KL_STALE, 0, out);
	w->used.abandons++;
}

bool world_sent(const struct world *w, const struct action *action)
{
	struct ballot_messages sent = w->net[action->p][action->incarnation][action->counter];
	const struct replies *replies = &w->replies[action->p];

	if (action->verb == STALE)
		return action->type == KL_PROMISE ? sent.prepare : sent.accept;
	switch (action->type) {
	case KL_PREPARE:
		return sent.prepare;
	case KL_ACCEPT:
		return sent.accept;
	case KL_RELEASE:
		return sent.release;
	case KL_LEARN:
		return sent.learn;
	case KL_PROMISE:
		return (replies->promised & BIT(action->a)) || replies->own[action->a];
	default:
		return replies->accepted & BIT(action->a);
	}
}

/* Requests carry no ticket: turns only ever refuse, and any refusal is modelled anyway. */
static void deliver(struct world *w, const struct action *action)
{
	struct ballot_messages sent = w->net[action->p][action->incarnation][action->counter];
	struct label label = w->label[action->p][action->counter];
	const struct process *proposer = &w->proposer[action->p];
	struct process *acceptor = &w->acceptor[action->a];
	struct replies *replies = &w->replies[action->p];
	struct kl_msg msg = {
		.type = action->type,
		.ballot = { action->counter, { action->incarnation + 1, 1, action->p + 1 } },
		.time_us = (sent.long_ttl ? settings.ttl2 : settings.ttl) * UNIT_US,
		.aux = label.token,
		.flags = sent.renewal ? KL_RENEWAL : 0,
	};
	struct kl_out out;

	msg.list_match = kl_change_match_list(&acceptor->core, list_at(label.membership - 1));
	out.count = 0;
	out.events = 0;
	kl_lease_state_receive(&acceptor->state, &acceptor->core, w->now, 0, &msg, &out);
	if (!out.count)
		return;
	w->verdict = out.msg[0].verdict;

	if (proposer->state.proposer.phase == KL_IDLE ||
	    out.msg[0].ballot.counter != proposer->state.proposer.counter ||
	    !kl_owner_eq(&out.msg[0].ballot.owner, &proposer->core.self))
		return;
	if (w->verdict == KL_OWN)
		replies->own[action->a] = out.msg[0].aux;
	else if (w->verdict == KL_GRANT && action->type == KL_PREPARE)
		replies->promised |= BIT(action->a);
	else if (w->verdict == KL_GRANT)
		replies->accepted |= BIT(action->a);
}

static void reply(struct world *w, const struct action *action, struct kl_out *out)
{
	const struct replies *replies = &w->replies[action->p];

	if (action->type == KL_PROMISE && !(replies->promised & BIT(action->a)))
		answer(w, action->p, action->a, KL_PROMISE, KL_OWN, replies->own[action->a], out);
	else
		answer(w, action->p, action->a, action->type, KL_GRANT, 0, out);
}

static void crash(struct world *w, int a)
{
	struct kl_core *core = &w->acceptor[a].core;
	const struct kl_acceptor *acceptor = &w->acceptor[a].state.acceptor;
	u64 high_water = kl_max(core->floor, kl_max(acceptor->spent, acceptor->promised.counter));
	const struct kl_vote stored = core->vote;

	world_process_init(&w->acceptor[a], PROPOSERS + a, 0);
	list_recall(core, &stored);
	core->counter = settings.seeded ? w->highest : settings.marks ? high_water : 0;
	core->drift_ppm = 0;
	kl_core_start(core, w->now, 0);
	core->drift_ppm = settings.drift;
	w->used.crashes++;
}

/* Only expiry happens by itself. Every other timer may be as late as it likes. */
static void tick(struct world *w)
{
	int p;

	w->now += UNIT;
	for (p = 0; p < PROPOSERS; p++) {
		struct process *process = &w->proposer[p];
		struct kl_out out = {};

		if (!process->state.proposer.token || world_may_act(w, p))
			continue;
		kl_lease_state_tick(&process->state, &process->core, w->now, &out);
		absorb(w, p, &out);
	}
}

void world_apply(struct world *w, const struct action *action)
{
	struct process *proposer = &w->proposer[action->p], *acceptor = &w->acceptor[action->a];
	struct kl_out out;

	out.count = 0;
	out.events = 0;
	w->verdict = NO_ANSWER;
	switch (action->verb) {
	case START:
		start(w, action, &out);
		break;
	case ABANDON:
		abandon(w, action->p, &out);
		break;
	case TIMEOUT:
		time_out(w, action, &out);
		break;
	case STALE:
		answer_late(w, action, &out);
		break;
	case RELEASE:
		kl_proposer_release(&proposer->state, &proposer->core, &out);
		w->used.releases++;
		break;
	case INTERRUPT:
		kl_proposer_interrupt(&proposer->state, KLEASE_REASON_CLOCK, &out);
		w->used.interrupts++;
		break;
	case RESTART:
		world_process_init(proposer, action->p, proposer->core.self.nonce);
		proposer->core.counter = settings.seeded ? w->highest : 0;
		w->used.restarts++;
		break;
	case SEND:
		deliver(w, action);
		break;
	case REPLY:
		reply(w, action, &out);
		break;
	case CRASH:
		crash(w, action->a);
		break;
	case FORGET:
		if (kl_lease_state_forget(&acceptor->state, &acceptor->core, w->now)) {
			memset(&acceptor->state, 0, sizeof(acceptor->state));
			w->used.forgets++;
		}
		break;
	case TICK:
		tick(w);
		break;
	case REVOKE:
	case ASK:
	case ANSWER:
		revocation_apply(w, action);
		break;
	default:
		list_apply(w, action->verb, action->x);
	}
	absorb(w, action->p, &out);
	check(w);
}

/* In the language of the scenarios, so that a trace can be kept as one. */
void action_print(FILE *out, const struct action *action)
{
	static const char *const verbs[] = {
		[ABANDON] = "abandon", [RELEASE] = "release", [INTERRUPT] = "interrupt",
		[RESTART] = "crash",   [CRASH] = "crash",     [FORGET] = "forget",
		[ADVANCE] = "advance", [STORE] = "store",     [ASK] = "ask",
		[ANSWER] = "answer",
	};
	int p = action->p + 1, a = action->a + 1;

	if (action->verb == START)
		fprintf(out, "start p%d %d ttl=%d %s", p, action->counter, action->ttl,
			action->slow ? "slow" : "fast");
	else if (action->verb == SEND || action->verb == STALE)
		fprintf(out, "%s %s p%d%s %d a%d", action->verb == STALE ? "stale" : "deliver",
			type_names[action->type], p, action->incarnation ? "'" : "",
			action->counter, a);
	else if (action->verb == REPLY)
		fprintf(out, "deliver %s p%d a%d", type_names[action->type], p, a);
	else if (action->verb == TIMEOUT)
		fprintf(out, "timeout p%d%s", p, action->slow ? " refused" : "");
	else if (action->verb == REVOKE)
		fprintf(out, "revoke %d", action->counter);
	else if (action->verb == TICK)
		fputs("tick", out);
	else if (action->verb >= ADVANCE && action->x >= PROPOSERS)
		fprintf(out, "%s a%d", verbs[action->verb], action->x - PROPOSERS + 1);
	else if (action->verb >= ADVANCE)
		fprintf(out, "%s p%d", verbs[action->verb], action->x + 1);
	else if (action->verb == CRASH || action->verb == FORGET || action->verb > REVOKE)
		fprintf(out, "%s a%d", verbs[action->verb], a);
	else
		fprintf(out, "%s p%d", verbs[action->verb], p);
}

void world_print_outcome(FILE *out, const struct world *before, const struct world *w)
{
	int p;

	if (w->verdict != NO_ANSWER)
		fprintf(out, " -> %s", verdict_names[w->verdict]);
	for (p = 0; p < PROPOSERS; p++) {
		u64 deadline = w->proposer[p].state.proposer.deadline;

		if (world_may_act(w, p) && deadline != before->proposer[p].state.proposer.deadline)
			fprintf(out, "  # p%d owns for %llu", p + 1, (deadline - w->now) / UNIT);
		else if (world_may_act(before, p) && !world_may_act(w, p))
			fprintf(out, "  # p%d no longer owns", p + 1);
	}
	if (w->broken)
		fprintf(out, "\n# violated: %s", w->broken);
	fputc('\n', out);
}
