// SPDX-License-Identifier: GPL-2.0
/*
 * The epoch is a number that only rises. Each node stores the highest that it has heard of, and
 * puts the stored one in every datagram. So once a majority of the voters has stored an epoch,
 * every later grant comes with that epoch or a higher one, even to a node that was down.
 *
 * The epoch has no effect on leases. Programs raise it to show that there is news elsewhere.
 */
#include "roster.h"

void kl_epoch_raise(struct kl_roster *roster, u64 epoch)
{
	if (epoch <= roster->epoch)
		return;
	roster->epoch = epoch;
	kl_store_request(roster);
}

static u64 kl_epoch_of(const struct kl_roster *roster, unsigned int slot)
{
	const struct kl_peer *peer = roster->slot[slot];

	if (peer == roster->self)
		return roster->store.saved.epoch;
	return peer ? peer->link.epoch : 0;
}

/* The highest epoch that a majority of the voters is known to have stored. */
u64 kl_epoch_settled(const struct kl_roster *roster)
{
	unsigned int i, j;
	u64 settled = 0;

	for (i = 0; i < KL_LIST_MAX; i++) {
		u64 epoch = kl_epoch_of(roster, i);
		u16 reached = 0;

		for (j = 0; j < KL_LIST_MAX; j++)
			if (kl_epoch_of(roster, j) >= epoch)
				reached |= BIT(j);
		if (kl_is_quorum(&roster->core, reached & roster->core.voters))
			settled = kl_max(settled, epoch);
	}
	return settled;
}
