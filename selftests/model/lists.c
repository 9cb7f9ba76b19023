// SPDX-License-Identifier: GPL-2.0
/*
 * Changes of voters in the world. A list is a set of acceptors, and is its own digest.
 * Each membership has one proposal, for the next list, which everyone has promised;
 * agreement.c has rival proposals. A process may act on the votes of the others at any
 * time or never, and waits for no laggard.
 */
#include "world.h"

u16 list_at(int step)
{
	const int lists[LISTS + 1] = { settings.list1 ?: (int)BIT(settings.acceptors) - 1,
				       settings.list2, settings.list3 };

	return lists[step];
}

static struct kl_membership membership_at(int step)
{
	struct kl_membership membership = { .voters.digest = list_at(step),
					    .previous_digest = step ? list_at(step - 1) : 0,
					    .number = step + 1 };
	int a;

	for (a = 0; a < ACCEPTORS; a++)
		if (list_at(step) & BIT(a))
			membership.voters.ids[membership.voters.count++] = PROPOSERS + a + 1;
	return membership;
}

/* All of a vote, in three bits. */
static u8 vote_label(const struct kl_vote *vote)
{
	return (vote->membership.number - 1) << 1 | !!vote->accepted.round;
}

static struct kl_vote make_vote(u8 label)
{
	struct kl_vote vote = { .membership = membership_at(label >> 1) };
	u16 next = list_at((label >> 1) + 1);

	if (next)
		vote.promised = (struct kl_proposal){ next,
						      PROPOSERS + ffs(next ^ list_at(label >> 1)),
						      1 };
	if (label & 1)
		vote.accepted = vote.promised;
	return vote;
}

static const struct kl_vote *vote_of(u8 label)
{
	static struct kl_vote known[2 * LISTS];
	static struct settings of;

	if (memcmp(&of, &settings, sizeof(of)))
		memset(known, 0, sizeof(known));
	of = settings;
	if (!known[label].membership.number)
		known[label] = make_vote(label);
	return &known[label];
}

u8 list_label(const struct kl_core *core)
{
	return vote_label(&core->vote) | vote_label(&core->draft) << 3;
}

void list_set(struct kl_core *core, u8 label)
{
	kl_change_stored(core, vote_of(label & 7));
	core->draft = *vote_of(label >> 3);
}

/* What is stored survives a crash, through the code that a start runs. */
void list_recall(struct kl_core *core, const struct kl_vote *stored)
{
	kl_change_recall(core, stored, NULL, KL_VOTE_VALID);
}

/* The slot of the acceptor @a at a proposer. */
int list_slot(const struct kl_core *core, int a)
{
	int slot = kl_list_find(&core->vote.membership.voters, PROPOSERS + a + 1);

	return slot < 0 ? KL_LIST_MAX : slot;
}

static struct kl_core *core_of(const struct world *w, int x)
{
	return (struct kl_core *)(x < PROPOSERS ? &w->proposer[x].core :
						  &w->acceptor[x - PROPOSERS].core);
}

bool list_can(const struct world *w, enum verb what, int x)
{
	const struct kl_core *core = core_of(w, x);
	bool unstored = vote_label(&core->vote) != vote_label(&core->draft);

	return what == STORE ? unstored : !unstored && list_at(core->vote.membership.number);
}

/* Every datagram carries its sender's counter. */
static void hear(struct world *w, struct kl_core *core, const struct kl_core *sender)
{
	kl_core_observe(core, w->now, sender->counter);
}

static void advance(struct world *w, struct kl_core *core)
{
	const struct kl_membership next = membership_at(core->vote.membership.number);
	struct kl_view view = { .step = core->vote.promised, .has_step = true };
	const struct kl_vote *promised = vote_of(vote_label(&core->vote) & ~1);
	int a;

	for (a = 0; a < settings.acceptors; a++) {
		const struct kl_core *other = &w->acceptor[a].core;

		if (other->vote.membership.number > core->vote.membership.number) {
			hear(w, core, other);
			kl_change_learn(core, w->now, &next);
			return;
		}
	}
	for (a = 0; a < settings.acceptors; a++) {
		const struct kl_core *other = &w->acceptor[a].core;
		int slot = list_slot(core, a);

		if (slot == KL_LIST_MAX)
			continue;
		view.vote[slot] = promised;
		if (other->vote.membership.number == core->vote.membership.number &&
		    other->vote.accepted.round) {
			hear(w, core, other);
			view.vote[slot] = &other->vote;
		}
	}
	kl_change_advance(core, w->now, &view, false);
}

void list_apply(struct world *w, enum verb what, int x)
{
	struct kl_core *core = core_of(w, x);

	if (what == ADVANCE)
		advance(w, core);
	core->draft.promised = vote_of(vote_label(&core->draft))->promised;
	if (what == STORE || !settings.writes || x < PROPOSERS)
		kl_change_stored(core, &core->draft);
}
