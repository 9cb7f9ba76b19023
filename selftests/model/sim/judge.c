// SPDX-License-Identifier: GPL-2.0
/* What must hold of every tenure, in a random run and in a story alike. */
#include <stdio.h>

#include "sim.h"

bool tracing;

/* Tokens that a voter has seen and forgotten, with nothing to remind it. The latest are kept. */
static struct {
	u64 above, up_to;
} forgotten[256];
static unsigned int nr_forgotten;

void judge_begin(void)
{
	nr_forgotten = 0;
}

void judge_forgetting(u64 above, u64 up_to)
{
	if (above < up_to) {
		forgotten[nr_forgotten % 256].above = above;
		forgotten[nr_forgotten++ % 256].up_to = up_to;
	}
}

/*
 * The one exception to the order of tokens. A voter began to vote again, or recovered, while
 * its high-water mark, its wall clock and every counter that it had heard were all below @token.
 */
bool judge_excuses(u64 token)
{
	unsigned int i;

	for (i = 0; i < kl_min(nr_forgotten, 256); i++)
		if (forgotten[i].above < token && token <= forgotten[i].up_to)
			return ++totals.excused;
	return false;
}

u64 max_ttl(void)
{
	return sim.max_ttl_us * KL_US;
}

/*
 * Once the cluster has settled, each other node can be ahead of a waiter, holds
 * for at most a quarter of max-ttl, and may leave it a turn to sit out. A
 * non-voter may also sleep through a term before it claims its turn.
 */
u64 wait_bound(void)
{
	return (2 * sim.nodes - hweight16(sim.files[0].voters)) *
	       kl_exclusion(sim.max_ttl_us, sim.drift_ppm);
}

void fail(const char *what, unsigned int n, unsigned int l)
{
	printf("seed %llu at %llu ns: %s: node %u, lease %u\n", sim.seed, sim.now, what, n + 1, l);
	for (n = 0; n < kl_min(sim.nodes, 16); n++)
		if (sim.node[n].up)
			machine_describe(n);
	exit(1);
}

void judge_wait(unsigned int n, unsigned int l)
{
	u64 since = sim.node[n].leases[l].waiting_since, waited;

	if (!since || !sim.node[n].up || sim.scripted)
		return;
	waited = kl_remaining(sim.now, kl_max(since, sim.settled_at));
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

	if (p->token <= sim.last_token[l] && !judge_excuses(sim.last_token[l]))
		fail("tokens out of order", n, l);
	sim.last_token[l] = p->token;
	judge_wait(n, l);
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

	revocation_judge(n, l, out);
	if (out->events & (KL_EV_ACQUIRED | KL_EV_RENEWED))
		judge_tenure(n, l, out->events & KL_EV_ACQUIRED);
	if (out->events & KL_EV_LOST) {
		if (sim.now > sim.settled_at)
			fail("a loss in a healthy cluster", n, l);
		totals.losses++;
	}
	if (out->events & KL_EV_REFUSED)
		lease->waiting_since = 0;
}
