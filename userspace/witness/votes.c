// SPDX-License-Identifier: GPL-2.0
/* The leases that the witness has voted on. */
#include <search.h>

#include "witness.h"

#define LEASES_MAX 262144
/* An idle entry stays until heartbeats have spread its counter. */
#define LINGER (4 * KL_HEARTBEAT)

struct lease {
	const char *name;
	size_t name_len;
	struct lease *next;
	u64 used_at;
	struct kl_lease_state state;
};

static void *by_name;
static struct lease *all;
static unsigned int count;

static int compare(const void *a, const void *b)
{
	const struct lease *x = a, *y = b;

	return (int)(x->name_len - y->name_len) ?: memcmp(x->name, y->name, x->name_len);
}

static struct lease *create(const struct kl_record *record)
{
	struct lease *lease = count < LEASES_MAX ? calloc(1, sizeof(*lease) + record->name_len) :
						   NULL;

	if (!lease)
		return NULL;
	lease->name = memcpy(lease + 1, record->name, record->name_len);
	lease->name_len = record->name_len;
	if (!tsearch(lease, &by_name, compare)) {
		free(lease);
		return NULL;
	}
	lease->next = all;
	all = lease;
	count++;
	return lease;
}

void votes_receive(struct kl_roster *ours, struct kl_peer *peer, u64 now,
		   const struct kl_record *record)
{
	struct kl_record reply = { .name = record->name, .name_len = record->name_len };
	struct lease key, **found, *lease;
	struct kl_out out = {};

	key.name = record->name;
	key.name_len = record->name_len;
	found = tfind(&key, &by_name, compare);
	if (!found && !kl_is_question(&record->msg))
		return;

	lease = found ? *found : create(record);
	if (lease) {
		lease->used_at = now;
		kl_lease_state_receive(&lease->state, &ours->core, now, peer->slot, &record->msg,
				       &out);
		kl_roster_send(ours, peer, &lease->state, &out, &reply);
	} else if (!kl_quarantined(&ours->core, now)) {
		reply.msg = *kl_acceptor_reply(&record->msg, peer->slot, KL_FULL, &out);
		net_send_record(ours, peer, &reply);
	}
}

void votes_forget(u64 now)
{
	struct lease **link = &all, *lease;

	while ((lease = *link)) {
		if (now < lease->used_at + LINGER ||
		    !kl_lease_state_forget(&lease->state, &roster.core, now)) {
			link = &lease->next;
			continue;
		}
		*link = lease->next;
		tdelete(lease, &by_name, compare);
		free(lease);
		count--;
	}
}
