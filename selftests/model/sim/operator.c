// SPDX-License-Identifier: GPL-2.0
/* An operator who changes the voters: without patience during the faults, and with care after. */
#include "sim.h"

static bool used_before(u16 voters)
{
	unsigned int i;

	for (i = 0; i < sim.nr_lists; i++)
		if (sim.lists[i] == voters)
			return true;
	return false;
}

/* Add, remove or replace one voter. Only a healthy cluster goes back to an earlier list. */
void operator_edit(void)
{
	u16 last = sim.lists[sim.nr_lists - 1], next;

	next = (last | (chance(66) ? BIT(draw(sim.nodes)) : 0)) &
	       ~(chance(66) ? BIT(draw(sim.nodes)) : 0);
	if (next && next != last && hweight16(next) <= KLEASE_VOTERS_MAX &&
	    sim.nr_lists < LISTS_MAX && (sim.healed || !used_before(next)))
		sim.lists[sim.nr_lists++] = next;
}

static unsigned int furthest_settled(void)
{
	unsigned int n, furthest = 0;

	for (n = 0; n < sim.nodes; n++)
		furthest = kl_max(furthest, sim.node[n].settled);
	return furthest;
}

/* It edits again before a change is over, reloads in any order, and calls changes off. */
void operator_meddle(unsigned int n)
{
	struct node *node = &sim.node[n];

	if (sim.nr_lists < furthest_settled() + 3 && !draw(20 * sim.nodes))
		operator_edit();
	if (node->list + 1U < sim.nr_lists && chance(10))
		node_reload(n, node->list + 1);
	else if (node->list != node->settled && chance(1))
		node_reload(n, node->settled);
}

/* A node that has missed whole changes has to be restarted, with a list that is in force. */
void operator_mend(unsigned int n)
{
	struct node *node = &sim.node[n];
	unsigned int furthest = furthest_settled();

	if (node->settled + 1U < furthest) {
		crash(n);
		node->list = furthest;
		node->settled = furthest;
	} else if (node->list + 1U < sim.nr_lists && node->list == node->settled && chance(30)) {
		node_reload(n, node->list + 1);
	}
}

bool operator_done(void)
{
	unsigned int n;

	for (n = 0; n < sim.nodes; n++)
		if (!sim.node[n].up || sim.node[n].settled + 1U != sim.nr_lists)
			return false;
	return true;
}
