// SPDX-License-Identifier: GPL-2.0
/* In a quarter of the seeds, nodes renew and retransmit as early as the module can. */
#include "sim.h"

static bool hurried(void)
{
	return !sim.scripted && sim.seed % 4 == 0;
}

void pace_tenure(struct kl_lease_state *state, const struct kl_out *out)
{
	if (hurried() && (out->events & KL_EV_ACQUIRED))
		kl_proposer_make_eager(state);
}

/* True if a voter has been heard again, and the node's leases may be due for that. */
bool pace_reconnect(struct node *node, u64 now)
{
	bool reconnected = hurried() && node->roster.reconnected;
	unsigned int l;

	node->roster.reconnected = false;
	for (l = 0; reconnected && l < sim.leases; l++)
		kl_proposer_reconnect(&node->leases[l].state, now);
	return reconnected;
}
