// SPDX-License-Identifier: GPL-2.0
/*
 * Runs a script from standard input against the real core, checking the
 * invariants after each line. p1' is p1 after a crash.
 *
 *   set NAME=NUMBER...                        settings of world.h; first
 *   start P BALLOT [ttl=N] [slow|fast]        an attempt, or a renewal
 *   deliver prepare|accept|release|learn P BALLOT A... [-> VERDICT|silent]
 *   deliver promise|accepted P A...           to the current attempt of P
 *   stale promise|accepted P BALLOT A...      grants for an earlier attempt
 *   timeout P [refused]                       the timer of an attempt fires
 *   advance|store P|A                         a change of voters; see lists.c
 *   drop prepare|accept|release P BALLOT      its copies still under way
 *   revoke COUNTER                            an attempt of the revoker
 *   ask A [-> VERDICT|silent], answer A       its message, and a grant of that
 *   tick [N]
 *   crash P|A, forget A, abandon P, release P, interrupt P
 *   expect owner P|none
 *   expect hint A P|none
 *   expect revoked yes|no                     the revoker has finished
 *   expect idle P                             it has given its attempt up
 *   expect unsent TYPE P BALLOT
 */
#include <stdlib.h>

#include "world.h"

static struct world world;
static char *words[16];
static int line_number, nr_words, next_word;

static void fail(int status, const char *what, const char *detail)
{
	printf("line %d: %s%s\n", line_number, what, detail);
	exit(status);
}

static const char *peek(void)
{
	return next_word < nr_words ? words[next_word] : "";
}

static bool take(const char *word)
{
	bool found = !strcmp(peek(), word);

	next_word += found;
	return found;
}

static int number(const char *text, int most)
{
	long value = strtol(text, NULL, 10);

	if (value < 1 || value > most)
		fail(2, "cannot read: ", peek());
	next_word++;
	return value;
}

static int process(char letter, int most)
{
	return number(*peek() == letter ? peek() + 1 : "", most) - 1;
}

static void take_proposer(struct action *action)
{
	action->incarnation = !!strchr(peek(), '\'');
	action->p = process('p', PROPOSERS);
}

static struct action take_message(void)
{
	struct action action = { .type = KL_PREPARE };

	while (!take(type_names[action.type]))
		if (++action.type > KL_LEARN)
			fail(2, "no such message: ", peek());
	take_proposer(&action);
	action.verb = action.type == KL_PROMISE || action.type == KL_ACCEPTED ? REPLY : SEND;
	if (action.verb == SEND)
		action.counter = number(peek(), BALLOTS);
	return action;
}

static void apply(struct action action)
{
	world_apply(&world, &action);
	if (world.broken)
		fail(1, "violated: ", world.broken);
}

static void do_start(void)
{
	struct action action = { .verb = START, .ttl = settings.ttl, .slow = !settings.fast };

	take_proposer(&action);
	action.counter = number(peek(), BALLOTS);
	if (!strncmp(peek(), "ttl=", 4))
		action.ttl = number(peek() + 4, 9);
	action.slow = take("slow") || (!take("fast") && action.slow);
	if (action.counter <= world.proposer[action.p].core.counter)
		fail(2, "that ballot is too low", "");
	apply(action);
}

static const char *last_verdict(void)
{
	return world.verdict == NO_ANSWER ? "silent" : verdict_names[world.verdict];
}

static void do_deliver(bool stale)
{
	const char *expected =
		nr_words > 2 && !strcmp(words[nr_words - 2], "->") ? words[nr_words - 1] : NULL;
	struct action action = take_message();

	if (stale) {
		action.verb = STALE;
		action.counter = number(peek(), BALLOTS);
	}
	nr_words -= expected ? 2 : 0;
	do {
		action.a = process('a', settings.acceptors);
		if (!world_sent(&world, &action))
			fail(1, "no such message is under way", "");
		apply(action);
		if (expected && strcmp(expected, last_verdict()))
			fail(1, "the acceptor answered: ", last_verdict());
	} while (*peek());
}

static void do_revoker(enum verb verb)
{
	struct action action = { .verb = verb, .a = process('a', settings.acceptors) };

	if (verb == ANSWER && !(world.revocation.granted & BIT(action.a)))
		fail(1, "no such message is under way", "");
	apply(action);
	if (take("->") && !take(last_verdict()))
		fail(1, "the acceptor answered: ", last_verdict());
}

static void do_drop(void)
{
	struct action action = take_message();
	struct ballot_messages *sent = &world.net[action.p][action.incarnation][action.counter];

	if (action.verb != SEND || !world_sent(&world, &action))
		fail(1, "no such message is under way", "");
	sent->prepare &= action.type != KL_PREPARE;
	sent->accept &= action.type != KL_ACCEPT;
	sent->release &= action.type != KL_RELEASE;
}

static void do_change(enum verb what)
{
	int x = *peek() == 'a' ? PROPOSERS + process('a', settings.acceptors) :
				 process('p', PROPOSERS);

	if (!list_can(&world, what, x))
		fail(1, "it is not at that stage", "");
	apply((struct action){ .verb = what, .x = x });
}

static int proposer_or_none(void)
{
	return take("none") ? -1 : process('p', PROPOSERS);
}

static void do_expect(void)
{
	const struct kl_learner *hint;
	struct action action;
	int p, owner;

	if (take("owner")) {
		owner = proposer_or_none();
		for (p = 0; p < PROPOSERS; p++)
			if (world_holds(&world, p) != (p == owner))
				fail(1, "the owner is not as expected", "");
	} else if (take("hint")) {
		hint = &world.acceptor[process('a', settings.acceptors)].state.learner;
		if (proposer_or_none() != (world.now < hint->until ? (int)hint->node - 1 : -1))
			fail(1, "the hint is not as expected", "");
	} else if (take("revoked")) {
		if (!take(world.revocation.revoker.over ? "yes" : "no"))
			fail(1, "the revocation is not as expected", "");
	} else if (take("idle")) {
		if (world.proposer[process('p', PROPOSERS)].state.proposer.phase != KL_IDLE)
			fail(1, "its attempt goes on", "");
	} else if (take("unsent")) {
		action = take_message();
		if (world_sent(&world, &action))
			fail(1, "that message was sent", "");
	}
}

static void do_line(void)
{
	struct action action = {};
	int ticks;

	if (take("set")) {
		while (settings_parse(peek()))
			next_word++;
		world_init(&world);
	} else if (take("start")) {
		do_start();
	} else if (take("deliver")) {
		do_deliver(false);
	} else if (take("stale")) {
		do_deliver(true);
	} else if (take("timeout")) {
		action.verb = TIMEOUT;
		take_proposer(&action);
		action.slow = take("refused");
		apply(action);
	} else if (take("advance")) {
		do_change(ADVANCE);
	} else if (take("store")) {
		do_change(STORE);
	} else if (take("revoke")) {
		apply((struct action){ .verb = REVOKE, .counter = number(peek(), 99) });
	} else if (take("ask")) {
		do_revoker(ASK);
	} else if (take("answer")) {
		do_revoker(ANSWER);
	} else if (take("drop")) {
		do_drop();
	} else if (take("expect")) {
		do_expect();
	} else if (take("tick")) {
		for (ticks = *peek() ? number(peek(), 99) : 1; ticks; ticks--)
			apply((struct action){ .verb = TICK });
	} else if (nr_words == 2 && *words[1] == 'a') {
		action.verb = take("crash") ? CRASH : take("forget") ? FORGET : 0;
		action.a = process('a', settings.acceptors);
		apply(action);
	} else if (nr_words) {
		action.verb = take("crash")	? RESTART :
			      take("abandon")	? ABANDON :
			      take("release")	? RELEASE :
			      take("interrupt") ? INTERRUPT :
						  0;
		take_proposer(&action);
		apply(action);
	}
	if (*peek())
		fail(2, "cannot read: ", peek());
}

int main(void)
{
	char line[256], *word;

	world_init(&world);
	while (fgets(line, sizeof(line), stdin)) {
		line_number++;
		line[strcspn(line, "#")] = '\0';
		nr_words = 0;
		next_word = 0;
		for (word = strtok(line, " \t\n"); word && nr_words < 16;
		     word = strtok(NULL, " \t\n"))
			words[nr_words++] = word;
		do_line();
	}
	return 0;
}
