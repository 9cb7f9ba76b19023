// SPDX-License-Identifier: GPL-2.0
/*
 * Changes of voters in the world. A list is a set of acceptors, and is its own
 * digest. Any process may be reloaded with the next list at any time. It may act
 * on the others' views at any time too, and need not wait for laggards.
 */
#include "world.h"

u16 list_at(int step)
{
	const int lists[LISTS + 1] = { settings.list1 ?: (int)BIT(settings.acceptors) - 1,
				       settings.list2, settings.list3 };

	return lists[step];
}

static int step_of(const struct kl_core *core)
{
	int step = 0;

	while (list_at(step) != core->view.voters)
		step++;
	return step;
}

/* All of a view, in a byte. */
u8 list_label(const struct kl_core *core)
{
	return core->view.stage | (step_of(core) << 2) | (core->view.epoch << 4);
}

void list_set(struct kl_core *core, u8 label)
{
	int stage = label & 3, step = (label >> 2) & 3;

	core->voters = list_at(step);
	core->next_voters = stage ? list_at(step + 1) : 0;
	core->view = (struct kl_view){ core->voters, core->next_voters, label >> 4, stage };
}

/* An acceptor starts with the first list that has it. */
void list_start(struct kl_core *core, int x)
{
	int step = x == 1 && settings.fresh;

	while (x >= PROPOSERS && list_at(step + 1) && !(list_at(step) & BIT(x - PROPOSERS)))
		step++;
	list_set(core, step << 2);
}

static struct kl_core *core_of(const struct world *w, int x)
{
	return (struct kl_core *)(x < PROPOSERS ? &w->proposer[x].core :
						  &w->acceptor[x - PROPOSERS].core);
}

bool list_can(const struct world *w, enum verb what, int x)
{
	const struct kl_core *core = core_of(w, x);

	if (what == RELOAD)
		return !core->view.stage && list_at(step_of(core) + 1);
	return core->view.stage && (what == ADVANCE || w->used.cancels < settings.cancels);
}

static void advance(struct world *w, struct kl_core *core)
{
	struct kl_census census = { .up = 0xffff, .joint = 0xffff };
	const struct kl_view before = core->view;
	int x;

	for (x = PROPOSERS; x < PROPOSERS + settings.acceptors; x++)
		if (!kl_quarantined(core_of(w, x), w->now))
			kl_census_add(&census, &core->view, &core_of(w, x)->view,
				      BIT(x - PROPOSERS));
	kl_change_advance(core, w->now, &census);
	for (x = 0; x < PROPOSERS + settings.acceptors && core->view.stage == before.stage; x++)
		kl_change_observe(core, &core_of(w, x)->view);
}

void list_apply(struct world *w, enum verb what, int x)
{
	struct kl_core *core = core_of(w, x);
	u16 next = list_at(step_of(core) + 1);

	if (what == CANCEL) {
		w->used.cancels += kl_change_cancel(core);
		return;
	}
	/* Pending differs from no change only in whom a node greets. */
	if (what == RELOAD)
		kl_change_begin(core, next, next);
	advance(w, core);
}
