// SPDX-License-Identifier: GPL-2.0
/*
 * V5: a recovery makes the voters of the config file a membership, on the operator's authority
 * alone. The node cannot know that the lost voters are gone, but it checks the operator's claim
 * against everything it hears.
 */
#include "roster.h"

/* A recovery skips to the next multiple of this, past any number the lost voters may have used. */
#define KL_RECOVERY_STEP 1000000
/* A lost voter must have been silent for this many peer timeouts, which is 10 s. */
#define KL_LOST_TIMEOUTS 5

/* Set *@slots to the voters in @names, which is a comma-separated list. */
static int kl_recover_parse(const struct kl_roster *roster, const char *names, u16 *slots,
			    struct kl_refusal *refusal)
{
	char name[KLEASE_NODE_NAME_MAX + 1];
	size_t len;
	int slot;

	for (*slots = 0; *names; names += len + !!names[len]) {
		len = strcspn(names, ",");
		memset(name, 0, sizeof(name));
		memcpy(name, names, kl_min(len, sizeof(name) - 1));
		slot = kl_list_find(&kl_membership(roster)->voters, kl_name_id(roster->host, name));
		if (slot < 0 || roster->slot[slot] == roster->self)
			return kl_refuse(
				refusal, -EINVAL, NULL,
				"only other voters can be named as lost; see 'klease status'");
		*slots |= BIT(slot);
	}
	return 0;
}

static int kl_recover_check_lost(const struct kl_roster *roster, u16 lost,
				 const struct kl_list *next, u64 now, struct kl_refusal *refusal)
{
	const struct kl_list *voters = &kl_membership(roster)->voters;
	unsigned int slot, kept = 0;

	for (slot = 0; slot < voters->count; slot++) {
		const struct kl_peer *peer = roster->slot[slot];
		u64 heard_at = kl_max(roster->started_at, peer ? peer->link.run_at : 0);

		if (!(lost & BIT(slot))) {
			if (peer != roster->self && !(peer && kl_peer_heard(roster, peer, now)))
				return kl_refuse(
					refusal, -EINVAL, peer,
					"a voter is silent; name it with --lost if it is gone for good");
			continue;
		}
		if (now < heard_at + KL_LOST_TIMEOUTS * roster->timeout)
			return kl_refuse(
				refusal, -EBUSY, peer,
				"a voter that is named as lost has not been silent for 10 s");
		kept += kl_list_find(next, voters->ids[slot]) >= 0;
	}
	if (next->count - kept <= next->count / 2)
		return kl_refuse(
			refusal, -EINVAL, NULL,
			"the file has no majority without the lost voters; remove them from the file");
	return 0;
}

/* Apart from the new membership, a recovery works like kl_roster_reload(). */
int kl_roster_recover(struct kl_roster *roster, const struct kl_config *config,
		      struct kl_peers *peers, const char *lost, u64 now, struct kl_refusal *refusal)
{
	struct kl_core *core = &roster->core;
	const struct kl_membership next = {
		.voters = peers->voters,
		.number = (core->draft.membership.number / KL_RECOVERY_STEP + 1) * KL_RECOVERY_STEP,
	};
	u16 slots;
	int err;

	if (kl_list_find(&next.voters, roster->self->id) < 0)
		return kl_refuse(refusal, -EINVAL, NULL,
				 "this node is not among the voters of the file");
	if (kl_quarantined(core, now))
		return kl_refuse(
			refusal, -EBUSY, NULL,
			"this node is in quarantine, and may still hear the other voters; try again when the quarantine ends");
	if (kl_voters_present(roster, now))
		return kl_refuse(refusal, -EBUSY, NULL,
				 "a majority of the voters is there; change them with a reload");
	err = kl_recover_parse(roster, lost, &slots, refusal);
	if (err)
		return err;
	err = kl_recover_check_lost(roster, slots, &next.voters, now, refusal);
	if (err)
		return err;
	err = kl_roster_reload(roster, config, peers, now, refusal);
	if (err)
		return err;

	/* The lost voters may have granted tokens that this node has not seen. */
	core->counter = kl_min(kl_max(core->counter + KL_HIGH_WATER_AHEAD, config->counter),
			       KL_COUNTER_MAX);
	core->vote_state = KL_VOTE_REBUILT;
	kl_voters_learn(roster, now, &next);
	return 0;
}
