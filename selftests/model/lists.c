// SPDX-License-Identifier: GPL-2.0
/*
 * Changes of voters in the world. A list is a set of acceptors, and is its own digest.
 * Each membership has one motion, for the next list, which everyone has promised;
 * agreement.c has rival motions. A process may act on the stances of the others at any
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
					    .former = step ? list_at(step - 1) : 0,
					    .number = step + 1 };
	int a;

	for (a = 0; a < ACCEPTORS; a++)
		if (list_at(step) & BIT(a))
			membership.voters.ids[membership.voters.count++] = PROPOSERS + a + 1;
	return membership;
}

/* All of a stance, in three bits. */
static u8 stance_label(const struct kl_stance *stance)
{
	return (stance->membership.number - 1) << 1 | !!stance->accepted.round;
}

static struct kl_stance make_stance(u8 label)
{
	struct kl_stance stance = { .membership = membership_at(label >> 1) };
	u16 next = list_at((label >> 1) + 1);

	if (next)
		stance.promised =
			(struct kl_motion){ next, PROPOSERS + ffs(next ^ list_at(label >> 1)), 1 };
	if (label & 1)
		stance.accepted = stance.promised;
	return stance;
}

static const struct kl_stance *stance_of(u8 label)
{
	static struct kl_stance known[2 * LISTS];
	static struct settings of;

	if (memcmp(&of, &settings, sizeof(of)))
		memset(known, 0, sizeof(known));
	of = settings;
	if (!known[label].membership.number)
		known[label] = make_stance(label);
	return &known[label];
}

u8 list_label(const struct kl_core *core)
{
	return stance_label(&core->stance) | stance_label(&core->draft) << 3;
}

void list_set(struct kl_core *core, u8 label)
{
	kl_change_stored(core, stance_of(label & 7));
	core->draft = *stance_of(label >> 3);
}

/* What is stored survives a crash, through the code that a start runs. */
void list_recall(struct kl_core *core, const struct kl_stance *stored)
{
	kl_change_recall(core, stored, NULL, KL_WHOLE);
}

/* The slot of the acceptor @a at a proposer. */
int list_slot(const struct kl_core *core, int a)
{
	int slot = kl_list_find(&core->stance.membership.voters, PROPOSERS + a + 1);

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
	bool unstored = stance_label(&core->stance) != stance_label(&core->draft);

	return what == STORE ? unstored : !unstored && list_at(core->stance.membership.number);
}

/* Every datagram carries its sender's counter. */
static void hear(struct world *w, struct kl_core *core, const struct kl_core *sender)
{
	kl_core_observe(core, w->now, sender->counter);
}

static void advance(struct world *w, struct kl_core *core)
{
	const struct kl_membership next = membership_at(core->stance.membership.number);
	struct kl_census census = { .steps = { core->stance.promised }, .nr_steps = 1 };
	const struct kl_stance *promised = stance_of(stance_label(&core->stance) & ~1);
	int a;

	for (a = 0; a < settings.acceptors; a++) {
		const struct kl_core *other = &w->acceptor[a].core;

		if (other->stance.membership.number > core->stance.membership.number) {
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
		census.stance[slot] = promised;
		if (other->stance.membership.number == core->stance.membership.number &&
		    other->stance.accepted.round) {
			hear(w, core, other);
			census.stance[slot] = &other->stance;
		}
	}
	kl_change_advance(core, w->now, &census, false);
}

void list_apply(struct world *w, enum verb what, int x)
{
	struct kl_core *core = core_of(w, x);

	if (what == ADVANCE)
		advance(w, core);
	core->draft.promised = stance_of(stance_label(&core->draft))->promised;
	if (what == STORE || !settings.writes || x < PROPOSERS)
		kl_change_stored(core, &core->draft);
}
