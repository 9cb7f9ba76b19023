// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: sim FIRST_SEED STEPS [NON_VOTERS [calm]]
 *
 * Runs seeds from the first until that many steps are done; a step is one
 * datagram, timer, client action or fault. Each seed draws a cluster, mistreats
 * it, heals it, and requires every waiter to be served. With $TRACE set, it
 * prints each event of ownership.
 *
 * With NON_VOTERS, there are three voters and that many others. A calm run has
 * no faults, and each lease has one user.
 */
#include <stdio.h>
#include <stdlib.h>

#include "sim.h"

/* In units of max-ttl. */
#define FAULT_PHASE 120
#define SETTLING 16
#define MENDING 1000

struct sim sim;
struct totals totals;
static bool tracing, calm;
static unsigned int non_voters;
static u64 healed_at;

static u64 max_ttl(void)
{
	return sim.max_ttl_us * KL_US;
}

/*
 * Once the cluster has settled, each other node can be ahead of a waiter, holds
 * for at most a quarter of max-ttl, and may leave it a turn to sit out. A
 * non-voter may also sleep through a term before it claims its turn.
 */
static u64 wait_bound(void)
{
	return (2 * sim.nodes - hweight16(sim.lists[0])) *
	       kl_exclusion(sim.max_ttl_us, sim.drift_ppm);
}

static void fail(const char *what, unsigned int n, unsigned int l)
{
	printf("seed %llu at %llu ns: %s: node %u, lease %u\n", sim.seed, sim.now, what, n + 1, l);
	exit(1);
}

static void note_wait(unsigned int n, unsigned int l)
{
	u64 since = sim.node[n].leases[l].waiting_since, waited;

	if (!sim.healed || !since)
		return;
	waited = kl_remaining(sim.now, kl_max(since, healed_at + SETTLING * max_ttl()));
	totals.worst_wait_percent = kl_max(totals.worst_wait_percent, 100 * waited / wait_bound());
	if (waited > wait_bound())
		fail("a waiter starves", n, l);
}

static void judge_tenure(unsigned int n, unsigned int l, bool first)
{
	struct lease *lease = &sim.node[n].leases[l];
	const struct kl_proposer *p = &lease->state.proposer;
	unsigned int i;

	/* Its own earlier tenure too, even one of before a crash. */
	for (i = 0; i < sim.nodes; i++)
		if ((first || i != n) && clock_of(&sim.node[i]) < sim.node[i].leases[l].promised)
			fail("two owners", n, l);
	if (clock_of(&sim.node[n]) >= (first ? p->deadline : lease->promised))
		fail("a grant after the deadline", n, l);
	if (!first && p->deadline < lease->promised)
		fail("a deadline moved back", n, l);
	lease->promised = p->deadline;
	totals.grants++;
	if (!first)
		return;

	if (p->token <= sim.last_token[l] && !sim.wrong_wall_clocks)
		fail("tokens out of order", n, l);
	sim.last_token[l] = p->token;
	note_wait(n, l);
	lease->waiting_since = 0;
	lease->release_at =
		sim.now + draw(sim.healed || chance(50) ? max_ttl() / 4 : 8 * max_ttl());
	schedule((struct event){ lease->release_at, .kind = CLIENT, .node = n, .lease = l });
	totals.tenures++;
}

void judge(unsigned int n, unsigned int l, const struct kl_out *out)
{
	struct lease *lease = &sim.node[n].leases[l];

	totals.digest = totals.digest * 1000003 + (sim.now ^ (n << 16) ^ (l << 8) ^ out->events);
	if (tracing && (out->events & ~(KL_EV_HINT | KL_EV_TURN)))
		printf("%llu node %u lease %u events %#x token %llu\n", sim.now, n + 1, l,
		       out->events, lease->state.proposer.token);

	if (out->events & (KL_EV_ACQUIRED | KL_EV_RENEWED))
		judge_tenure(n, l, out->events & KL_EV_ACQUIRED);
	if (out->events & KL_EV_LOST) {
		if (sim.healed && sim.now > healed_at + SETTLING * max_ttl())
			fail("a loss in a healthy cluster", n, l);
		totals.losses++;
	}
	if (out->events & KL_EV_REFUSED)
		lease->waiting_since = 0;
}

static u32 draw_ttl(const struct node *node)
{
	u32 most = node->roster.core.max_ttl_us;

	return chance(50) ? most : sim.max_ttl_us / 4 + draw(most - sim.max_ttl_us / 4);
}

/* A holder that has had its time asks again at once, which is what starves others. */
static void client(unsigned int n, unsigned int l, bool by_the_way)
{
	struct node *node = &sim.node[n];
	struct lease *lease = &node->leases[l];
	const struct kl_proposer *p = &lease->state.proposer;

	if (calm && n != sim.nodes - 1 - l % non_voters)
		return;
	if (p->token && sim.now >= lease->release_at) {
		node_release(n, l);
		if (chance(20))
			return;
	} else if (!by_the_way) {
		return;
	}

	if (!p->ttl_us) {
		lease->waiting_since = sim.now;
		node_want(n, l, draw_ttl(node), chance(15));
	} else if (p->token) {
		kl_proposer_set_ttl(&lease->state, draw_ttl(node));
	} else if (!sim.healed && chance(10)) {
		lease->waiting_since = 0;
		node_release(n, l);
	}
}

static void set_rate(struct node *node)
{
	u64 spread = 2 * (u64)sim.drift_ppm;

	/* Rounded up, so that the clock never falls below the bound by losing a fraction. */
	node->clock_base = clock_of(node) + (node->rate_ppm < KL_PPM);
	node->clock_since = sim.now;
	node->rate_ppm = KL_PPM - sim.drift_ppm + (chance(70) ? draw(2) * spread : draw(spread));
	node->timer_at = KL_NEVER;
}

void crash(unsigned int n)
{
	struct node *node = &sim.node[n];
	u64 owed = clock_of(node) + kl_exclusion(node->roster.core.max_ttl_us, sim.drift_ppm);

	/* After a goodbye, peers let its next run in at once. */
	if (chance(70))
		kl_roster_greet_all(&node->roster, clock_of(node), KL_HELLO_LEAVING);
	node_flush(n);
	node->up = false;
	node->paused_until = 0;
	node->owed_until = kl_max(node->owed_until, owed);
	schedule((struct event){ sim.now + draw(chance(60) ? KL_MS : 2 * max_ttl()) + 1,
				 .kind = REVIVE, .node = n });
	totals.crashes++;
}

/* A node may lose its state file or lower its max-ttl, but not both at once. */
static void revive(unsigned int n)
{
	struct node *node = &sim.node[n];
	bool lower = !sim.healed && chance(15);

	if (node->up)
		return;
	if (!lower) {
		node->owed_until = 0;
		node->restart = chance(30) ? 0 : node->restart;
	}
	node_start(n, lower ? sim.max_ttl_us / 2 : sim.max_ttl_us);
}

static void fault(void)
{
	unsigned int n = draw(sim.nodes), i;
	struct node *node = &sim.node[n];

	switch (draw(8)) {
	case 0:
		for (i = 0; i < 16; i++)
			sim.cut[i] = draw(BIT(16)) & draw(BIT(16));
		break;
	case 1:
		for (n = draw(BIT(16)), i = 0; i < 16; i++)
			sim.cut[i] = n & BIT(i) ? ~n : n;
		break;
	case 2:
		memset(sim.cut, 0, sizeof(sim.cut));
		break;
	case 3:
		sim.loss_percent = chance(50) ? draw(50) : 0;
		sim.duplicate_percent = draw(30);
		sim.jitter = draw(chance(25) ? max_ttl() / 2 : max_ttl() / 50);
		break;
	case 4:
		node->paused_until = sim.now + draw(2 * max_ttl());
		break;
	case 5:
		if (node->up)
			crash(n);
		break;
	case 6:
		set_rate(node);
		break;
	default:
		if (node->up && sim.now >= node->paused_until)
			node_revoke(n, draw(sim.leases));
	}
	for (i = 0; i < sim.nodes; i++)
		if (sim.node[i].up)
			node_flush(i);
	schedule((struct event){ sim.now + draw(max_ttl()), .kind = FAULT });
}

/* Datagrams, pauses and holds that began before are left to run out. */
static void heal(void)
{
	unsigned int n;

	sim.healed = true;
	healed_at = sim.now;
	sim.loss_percent = 0;
	sim.duplicate_percent = 0;
	sim.jitter = sim.delay;
	memset(sim.cut, 0, sizeof(sim.cut));
	for (n = 0; n < sim.nodes; n++)
		if (sim.node[n].up && sim.node[n].roster.core.max_ttl_us != sim.max_ttl_us)
			crash(n);
}

static void step(struct event event)
{
	struct node *node = &sim.node[event.node];

	sim.now = event.at;
	if (event.kind == FAULT) {
		if (!sim.healed)
			fault();
	} else if (event.kind == REVIVE) {
		revive(event.node);
	} else if (sim.now < node->paused_until) {
		/* All that it missed comes at once, in any order. */
		event.at = node->paused_until + draw(KL_US);
		schedule(event);
		return;
	} else if (event.kind == HEARTBEAT) {
		schedule((struct event){ sim.now + max_ttl() / 4, .kind = HEARTBEAT,
					 .node = event.node });
		if (node->up) {
			node_heartbeat(event.node);
			client(event.node, draw(sim.leases), true);
			if (sim.changes && sim.healed)
				operator_mend(event.node);
			else if (sim.changes)
				operator_meddle(event.node);
		}
	} else if (node->up && event.kind == DATAGRAM) {
		node_receive(event.node, event.datagram);
	} else if (node->up && event.kind == TIMER) {
		node_timer(event.node);
	} else if (node->up) {
		client(event.node, event.lease, false);
	}
	datagram_put(event.datagram);
	if (node->up)
		node_flush(event.node);
	totals.steps++;
}

static void run_until(u64 end)
{
	while (sim.now < end)
		step(next_event());
}

static void await_operator(void)
{
	u64 end = sim.now + MENDING * max_ttl();

	while (!operator_done()) {
		if (sim.now > end)
			fail("a change of voters does not end", 0, 0);
		run_until(sim.now + max_ttl());
	}
}

/* First what the faults left undone; then changes that must cost no lease. */
static void see_changes_through(void)
{
	int i;

	healed_at = KL_NEVER;
	await_operator();
	healed_at = sim.now;
	run_until(sim.now + SETTLING * max_ttl());
	for (i = 0; i < 2; i++) {
		operator_edit();
		await_operator();
	}
}

static void run(u64 seed)
{
	static const u32 drifts[] = { KLEASE_DRIFT_PPM_MIN, 110000, 110000, KLEASE_DRIFT_PPM_MAX };
	unsigned int n, l, voters;

	memset(&sim, 0, offsetof(struct sim, node));
	sim.seed = seed;
	sim.random = seed;
	sim.now = 1;
	sim.random = draw(-1);
	voters = non_voters || chance(30) ? 3 : 3 + draw(KLEASE_VOTERS_MAX - 2);
	sim.changes = !non_voters && chance(35);
	sim.nodes = voters + (non_voters ?: sim.changes ? 2 + draw(2) : 0);
	sim.lists[sim.nr_lists++] = BIT(voters) - 1;
	sim.leases = 1 + draw(chance(50) ? 3 : LEASES_MAX);
	sim.drift_ppm = drifts[draw(4)];
	sim.max_ttl_us = 40000 + draw(2000000);
	sim.fast_path = chance(75);
	sim.wrong_wall_clocks = chance(25);
	sim.delay = 10 * KL_US + draw(max_ttl() / 500);
	sim.jitter = sim.delay;

	for (n = 0; n < sim.nodes; n++) {
		memset(&sim.node[n], 0, sizeof(sim.node[n]));
		sim.node[n].clock_base = 100 * max_ttl() + draw(BIT_ULL(40));
		set_rate(&sim.node[n]);
		node_start(n, sim.max_ttl_us);
		schedule((struct event){ 1 + draw(max_ttl()), .kind = HEARTBEAT, .node = n });
	}
	if (!calm)
		schedule((struct event){ 3 * max_ttl(), .kind = FAULT });

	run_until(FAULT_PHASE * max_ttl());
	heal();
	if (sim.changes)
		see_changes_through();
	if (!calm)
		run_until(sim.now + SETTLING * max_ttl() + 2 * wait_bound());
	for (n = 0; n < sim.nodes; n++)
		for (l = 0; l < sim.leases; l++)
			note_wait(n, l);
	for (n = 0; n < sim.nodes; n++)
		node_free(&sim.node[n]);
	clear_events();
}

int main(int argc, char **argv)
{
	u64 first, seed, steps;

	non_voters = argc > 3 ? strtoul(argv[3], NULL, 10) : 0;
	calm = argc > 4 && non_voters;
	if (argc < 3 || non_voters > NODES_MAX - 4) {
		fputs("usage: sim FIRST_SEED STEPS [NON_VOTERS [calm]]\n", stderr);
		return 2;
	}
	first = strtoull(argv[1], NULL, 10);
	steps = strtoull(argv[2], NULL, 10);
	tracing = getenv("TRACE");

	for (seed = first; totals.steps < steps; seed++)
		run(seed);
	printf("seeds %llu steps %llu datagrams %llu tenures %llu losses %llu crashes %llu ",
	       seed - first, totals.steps, totals.datagrams, totals.tenures, totals.losses,
	       totals.crashes);
	printf("grants %llu records %llu changes %llu refusals %llu ", totals.grants,
	       totals.records, totals.changes, totals.refusals);
	printf("worst_wait_percent %llu digest %llu\n", totals.worst_wait_percent, totals.digest);
	return 0;
}
