// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: sim FIRST_SEED STEPS [NON_VOTERS [calm]]
 *
 * Runs seeds from the first until that many steps are done; a step is one
 * datagram, timer, client action or fault. Each seed draws a cluster, mistreats
 * it, heals it, and requires every waiter to be served. With $TRACE set, it
 * prints each event of ownership and of membership.
 *
 * With $SLIPS set, every seed is short, starts small, and ends after the operator's slip.
 *
 * With NON_VOTERS, there are three voters and that many others. A calm run has
 * no faults, and each lease has one user.
 */
#include <stdio.h>
#include <stdlib.h>

#include "sim.h"

/* In units of max-ttl. */
#define FAULT_PHASE 120

static bool calm, slips;
static unsigned int non_voters;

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
	if (p->token && sim.now >= lease->release_at && !sim.slipping) {
		node_release(n, l, !sim.healed && chance(20) ? (int)draw(sim.nodes) : -1);
		if (chance(20))
			return;
	} else if (!by_the_way) {
		return;
	}

	/* The operator has moved the work away from a node that is being removed. */
	if (sim.healed && !sim.slipping && !file_lists(sim.nr_files - 1, n)) {
		lease->waiting_since = 0;
		node_release(n, l, -1);
	} else if (!p->ttl_us) {
		lease->waiting_since = sim.now;
		node_want(n, l, draw_ttl(node), chance(15));
	} else if (p->token) {
		kl_proposer_set_ttl(&lease->state, draw_ttl(node));
	} else if (!sim.healed && chance(10)) {
		lease->waiting_since = 0;
		node_release(n, l, -1);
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

/* A node may lose its state file or lower its max-ttl, but not both at once. */
static void revive(unsigned int n)
{
	struct node *node = &sim.node[n];
	bool lower = !sim.healed && chance(15);

	if (node->up || node->stopped)
		return;
	if (!lower) {
		node->owed_until = 0;
		node->restart = chance(30) ? 0 : node->restart;
	}
	operator_revive(n, lower ? sim.max_ttl_us / 2 : sim.max_ttl_us);
}

static void fault(void)
{
	unsigned int n = draw(sim.nodes), i;
	struct node *node = &sim.node[n];

	switch (draw(11)) {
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
		sim.lag = chance(sim.two_files ? 70 : 10) ? draw(max_ttl() / 4) : 0;
		sim.jitter = draw(chance(25) ? max_ttl() / 2 : max_ttl() / 50);
		break;
	case 4:
		node->paused_until = sim.now + draw(2 * max_ttl());
		break;
	case 5:
		if (node->up)
			node_crash(n, chance(70));
		break;
	case 9:
		/* Machines share power lines. */
		for (i = 0; i < kl_min(sim.nodes, 16); i++)
			if (sim.node[i].up && chance(50))
				node_crash(i, false);
		break;
	case 8:
		node->stalled_until = sim.now + draw(4 * max_ttl());
		node->disk_fails = chance(30);
		break;
	case 10:
		if (node->up && sim.now >= node->paused_until)
			revocation_begin(n, draw(sim.leases));
		break;
	case 6:
		set_rate(node);
		break;
	default:
		if (node->up && sim.now >= node->paused_until)
			node_interrupt(n, draw(sim.leases));
	}
	for (i = 0; i < sim.nodes; i++)
		if (sim.node[i].up)
			node_flush(i);
	schedule((struct event){ sim.now + draw(max_ttl()), .kind = FAULT });
}

/* Datagrams, pauses and holds that began before are left to run out. */
static void heal(void)
{
	unsigned int n, l;

	sim.healed = true;
	sim.power_cut_percent = 0;
	sim.backlog = false;
	sim.loss_percent = 0;
	sim.duplicate_percent = 0;
	sim.jitter = sim.delay;
	sim.lag = 0;
	memset(sim.cut, 0, sizeof(sim.cut));
	for (n = 0; n < sim.nodes; n++) {
		for (l = 0; l < sim.leases; l++)
			revocation_give_up(n, l);
		sim.node[n].disk_fails = false;
		if (sim.node[n].up && sim.node[n].roster.core.max_ttl_us != sim.max_ttl_us)
			node_crash(n, true);
	}
}

void on_heartbeat(unsigned int n)
{
	if (n >= sim.nodes || (sim.heartbeat < max_ttl() / 4 && draw(5)))
		return;
	if (sim.node[n].up)
		client(n, draw(sim.leases), true);
	if (sim.healed && !sim.slipping) {
		mend_node(n);
	} else if (!sim.healed && sim.changes) {
		operator_meddle(n);
		slip_back_up(n);
	}
}

void on_event(const struct event *event)
{
	if (event->kind == REVIVE)
		revive(event->node);
	else if (event->kind == CLIENT)
		client(event->node, event->lease, false);
	else if (!sim.healed)
		fault();
}

static void draw_cluster(void)
{
	static const u32 drifts[] = { KLEASE_DRIFT_PPM_MIN, 110000, 110000, KLEASE_DRIFT_PPM_MAX };
	unsigned int voters = non_voters || chance(30) ? 3 : 3 + draw(KLEASE_VOTERS_MAX - 2);

	sim.changes = slips || (!non_voters && chance(60));
	sim.voters_only = sim.changes && chance(slips ? 80 : 60);
	sim.two_files = sim.voters_only && !slips && chance(25);
	if (sim.changes)
		voters = sim.two_files ? 3 : slips || chance(50) ? 1 + draw(3) : voters;
	sim.nodes = voters + (sim.two_files ? 1 : non_voters ?: sim.changes ? 2 + draw(2) : 0);
	sim.files[0].voters = BIT(voters) - 1;
	sim.files[0].non_voters = sim.voters_only ? 0 : ~sim.files[0].voters;
	sim.nr_files = 1;
	sim.leases = 1 + draw(chance(50) || sim.two_files || slips ? 3 : LEASES_MAX);
	sim.drift_ppm = drifts[draw(4)];
	sim.max_ttl_us = 40000 + draw(2000000);
	/* With the default settings, the peer timeout is 0.4 of max-ttl. */
	sim.heartbeat = max_ttl() / (!non_voters && chance(35) ? 20 : 4);
	sim.fast_path = chance(75);
	sim.wrong_wall_clocks = chance(35);
	sim.backlog = !calm && chance(20);
	sim.delay = 10 * KL_US + draw(max_ttl() / 500);
	sim.jitter = sim.delay;
	sim.disk_delay = 10 * KL_US + draw(max_ttl() / 20);
	sim.power_cut_percent = calm ? 0 : draw(sim.two_files ? 20 : 5);
}

static void run(u64 seed)
{
	unsigned int n, l;

	begin(seed);
	draw_cluster();
	for (n = 0; n < sim.nodes; n++) {
		add_node(n);
		set_rate(&sim.node[n]);
	}
	for (n = 0; n < sim.nodes; n++)
		if (file_lists(0, n))
			machine_start(n, 0, sim.max_ttl_us);
	if (!calm)
		schedule((struct event){ 3 * max_ttl(), .kind = FAULT });

	run_until(FAULT_PHASE / (slips ? 3 : 1) * max_ttl());
	heal();
	if (!calm)
		mend_cluster();
	if (!calm && !slips) {
		mend_change_without_loss();
		run_until(sim.now + 2 * wait_bound());
	}
	for (n = 0; n < sim.nodes; n++)
		for (l = 0; l < sim.leases; l++)
			judge_wait(n, l);
	end();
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
	slips = getenv("SLIPS");

	for (seed = first; totals.steps < steps; seed++)
		run(seed);
	printf("seeds %llu steps %llu datagrams %llu tenures %llu losses %llu crashes %llu ",
	       seed - first, totals.steps, totals.datagrams, totals.tenures, totals.losses,
	       totals.crashes);
	printf("grants %llu records %llu changes %llu refusals %llu ", totals.grants,
	       totals.records, totals.changes, totals.refusals);
	printf("writes %llu torn %llu wipes %llu excused %llu ", totals.writes, totals.torn,
	       totals.wipes, totals.excused);
	printf("revocations %llu reinstalls %llu restores %llu clones %llu recoveries %llu ",
	       totals.revocations, totals.reinstalls, totals.restores, totals.clones,
	       totals.recoveries);
	printf("worst_wait_percent %llu digest %llu\n", totals.worst_wait_percent, totals.digest);
	return 0;
}
