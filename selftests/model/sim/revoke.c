// SPDX-License-Identifier: GPL-2.0
/* Revocations, and what must hold of them. */
#include "sim.h"

static struct revocation {
	struct kl_revoker revoker;
	/* The tenure that was going on when it began. */
	unsigned int holder;
	u64 tenures;
} revocations[NODES_MAX][LEASES_MAX];

static bool may_act(unsigned int n, unsigned int l)
{
	return clock_of(&sim.node[n]) < sim.node[n].leases[l].promised;
}

void revocation_begin(unsigned int n, unsigned int l)
{
	struct revocation *r = &revocations[n][l];
	struct lease *lease = &sim.node[n].leases[l];

	if (lease->state.revoker)
		return;
	for (r->holder = 0; r->holder < sim.nodes && !may_act(r->holder, l);)
		r->holder++;
	r->tenures = sim.tenures[l];
	kl_revoker_begin(&lease->state, &r->revoker);
	lease->next = kl_lease_state_next(&lease->state);
}

void revocation_judge(unsigned int n, unsigned int l, const struct kl_out *out)
{
	const struct revocation *r = &revocations[n][l];

	if ((out->events & KL_EV_REVOKER) && r->revoker.over) {
		if (r->holder < sim.nodes && r->tenures == sim.tenures[l] && may_act(r->holder, l))
			fail("a revoked tenure goes on", n, l);
		sim.barred[l] = kl_max(sim.barred[l], r->revoker.bound);
		totals.revocations += r->holder < sim.nodes;
	}
	if ((out->events & KL_EV_ACQUIRED) &&
	    sim.node[n].leases[l].state.proposer.token <= sim.barred[l] &&
	    !judge_excuses(sim.barred[l]))
		fail("a later tenure is barred", n, l);
	sim.tenures[l] += !!(out->events & KL_EV_ACQUIRED);
}

/* As a caller does when its time is up. */
void revocation_give_up(unsigned int n, unsigned int l)
{
	sim.node[n].leases[l].state.revoker = NULL;
}
