// SPDX-License-Identifier: GPL-2.0
/*
 * From chosen slots to the log that users see.
 *
 * Paxos may choose, much later, a value that an old leader left on a minority, and by then its
 * retry may be in the log. So each entry names the entry that it was proposed after, and is void if
 * it follows any other. The log before any entry is therefore the one in which its leader looked
 * for its id.
 *
 * A chosen slot is erased when it has been trimmed, or when later puts have replaced it. A node that
 * catches up skips such slots, and takes the state before the next entry from that entry.
 */
#include "roles.h"

/* These two are for the slot after that of @summary. */
bool summary_leads_to(const struct summary *summary, const struct entry *entry)
{
	return entry->parent.slot == summary->last.slot &&
	       entry->parent.ballot == summary->last.ballot;
}

void summary_add(struct summary *summary, const struct entry *entry)
{
	summary->slot++;
	if (entry->kind == ENTRY_VOID)
		return;
	summary->last = (struct origin){ summary->slot, entry->born };
	summary->index = entry->index;
	/* A trim beyond the end is more likely a slip than a wish to lose everything. */
	if (entry->kind == ENTRY_TRIM && entry->trim && entry->trim <= entry->index + 1)
		summary->trimmed = paxos_max(summary->trimmed, entry->trim - 1);
}

/* For a chosen @entry. */
struct summary summary_before(uint64_t slot, const struct entry *entry, uint64_t trimmed)
{
	bool numbered = entry->kind == ENTRY_DATA || entry->kind == ENTRY_STUB;

	return (struct summary){ slot - 1, entry->parent, entry->index - numbered, trimmed };
}

/* The first slot from @slot on that has not been erased. @slot is above the base. */
uint64_t paxos_next(struct paxos *p, uint64_t slot)
{
	return slot < p->state.chosen.slot ? p->host->next(p, slot) : slot;
}

static void slots_forget_id(struct paxos *p, uint64_t slot, const uint8_t *id)
{
	if (p->host->get_id(p, id) == slot)
		p->host->put_id(p, id, 0);
}

static void slots_erase(struct paxos *p, uint64_t slot, const struct entry *entry)
{
	values_forget(p, slot, entry);
	slots_forget_id(p, slot, entry->id);
	p->host->erase(p, slot);
}

static void slots_erase_if_replaced(struct paxos *p, uint64_t slot)
{
	struct entry entry;

	p->host->get(p, slot, &entry);
	if (entry.kind >= ENTRY_PUT && !values_needs(p, slot, &entry))
		slots_erase(p, slot, &entry);
}

/* What paxos_collect() has passed is erased here, because it does not come back. */
static void slots_apply_put(struct paxos *p, uint64_t slot, const struct entry *entry)
{
	uint64_t replaced[2] = {};

	values_apply(p, slot, entry, replaced);
	if (replaced[0] && replaced[0] <= p->swept)
		slots_erase_if_replaced(p, replaced[0]);
	if (replaced[1] && replaced[1] <= p->swept && replaced[1] != replaced[0])
		slots_erase_if_replaced(p, replaced[1]);
}

/* @slot is not chosen, and at most one past the last. */
void slots_put(struct paxos *p, uint64_t slot, const struct entry *entry)
{
	struct entry old = {};

	if (slot <= p->state.last)
		p->host->get(p, slot, &old);
	p->host->put(p, slot, entry);
	if (old.kind)
		slots_forget_id(p, slot, old.id);
	if (entry->kind == ENTRY_MEMBERS)
		p->change_bound = paxos_max(p->change_bound, slot);
	p->state.last = paxos_max(p->state.last, slot);
	p->dirty = true;
}

/* The members if the slots @up_to were chosen as they are here. By C2, that is one change at most. */
const struct members *slots_latest_members(struct paxos *p, uint64_t up_to, struct members *room)
{
	struct summary summary = p->state.chosen;
	struct entry entry;

	while (summary.slot < paxos_min(up_to, p->change_bound)) {
		p->host->get(p, summary.slot + 1, &entry);
		if (!summary_leads_to(&summary, &entry))
			entry.kind = ENTRY_VOID;
		if (entry.kind == ENTRY_MEMBERS) {
			members_read(room, entry.number, entry.data);
			return room;
		}
		summary_add(&summary, &entry);
	}
	return &p->state.members;
}

/*
 * Nothing here needs to be durable: it can be derived again from what is durable. New members are
 * still saved, because the old members may soon be gone.
 */
void slots_choose(struct paxos *p, uint64_t up_to)
{
	struct summary *chosen = &p->state.chosen;
	struct entry entry;

	while (chosen->slot < up_to) {
		uint64_t slot = chosen->slot + 1;

		p->host->get(p, slot, &entry);
		if (!summary_leads_to(chosen, &entry)) {
			entry.kind = ENTRY_VOID;
			entry.parent = chosen->last;
			entry.index = chosen->index;
			entry.len = 0;
		}
		summary_add(chosen, &entry);
		p->host->applied(p, slot, &entry);
		if (entry.kind == ENTRY_VOID) {
			p->host->put(p, slot, &entry);
		} else if (entry.kind == ENTRY_MEMBERS) {
			members_read(&p->state.members, entry.number, entry.data);
			members_review(p);
			p->dirty = true;
		} else {
			slots_apply_put(p, slot, &entry);
			p->host->put_id(p, entry.id, slot);
		}
	}
}

bool slots_has_id(struct paxos *p, const uint8_t *id, uint64_t up_to, struct entry *entry)
{
	uint64_t slot = p->host->get_id(p, id);

	if (slot <= p->state.base.slot || slot > up_to)
		return false;
	p->host->get(p, slot, entry);
	return entry->kind != ENTRY_VOID && !memcmp(entry->id, id, PAXOS_ID_LEN);
}

/* Has the request with @id taken effect? */
bool paxos_find(struct paxos *p, const uint8_t *id, struct entry *entry)
{
	return slots_has_id(p, id, p->state.chosen.slot, entry);
}

/* The first slot, erased or not, that has reached @index; one past the chosen if none has. */
uint64_t paxos_slot_of(struct paxos *p, uint64_t index)
{
	uint64_t low = p->state.base.slot + 1, high = p->state.chosen.slot + 1;
	struct entry entry;

	while (low < high) {
		uint64_t middle = low + (high - low) / 2;

		p->host->get(p, paxos_next(p, middle), &entry);
		if (entry.index < index)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static void slots_drop_first(struct paxos *p)
{
	struct summary *base = &p->state.base;
	uint64_t slot = paxos_next(p, base->slot + 1);
	struct entry entry;

	p->host->get(p, slot, &entry);
	if (slot > base->slot + 1)
		*base = summary_before(slot, &entry, base->trimmed);
	summary_add(base, &entry);
	if (entry.kind == ENTRY_MEMBERS)
		members_read(&p->state.base_members, entry.number, entry.data);
	slots_erase(p, slot, &entry);
}

/* These three do one slot each, and return false if there is none to do. */
static bool slots_stub_one(struct paxos *p)
{
	struct paxos_state *state = &p->state;
	struct entry entry;
	uint64_t slot;

	if (!state->chosen.trimmed || state->stubbed >= state->chosen.slot)
		return false;
	slot = paxos_next(p, state->stubbed + 1);
	p->host->get(p, slot, &entry);
	if (entry.index > state->chosen.trimmed)
		return false;
	state->stubbed = slot;
	if (entry.kind == ENTRY_DATA) {
		entry.digest = p->host->digest(&entry);
		entry.kind = ENTRY_STUB;
		entry.len = 0;
		p->host->put(p, slot, &entry);
	}
	return true;
}

/* The base cannot pass a put that is still needed, so the slots after that one leave a gap. */
static bool slots_drop_one(struct paxos *p)
{
	struct paxos_state *state = &p->state;
	uint64_t slot = paxos_next(p, paxos_max(p->dropped, state->base.slot) + 1);
	struct entry entry;

	if (slot > state->stubbed)
		return false;
	p->host->get(p, slot, &entry);
	if (entry.index + p->id_window > state->chosen.index)
		return false;
	p->dropped = slot;
	if (values_needs(p, slot, &entry))
		return true;
	if (slot == paxos_next(p, state->base.slot + 1))
		slots_drop_first(p);
	else if (entry.kind != ENTRY_MEMBERS)
		slots_erase(p, slot, &entry);
	return true;
}

static bool slots_sweep_one(struct paxos *p)
{
	uint64_t slot = paxos_next(p, paxos_max(p->swept, p->state.base.slot) + 1);

	if (slot + p->put_window > p->state.chosen.slot)
		return false;
	p->swept = slot;
	slots_erase_if_replaced(p, slot);
	return true;
}

/* Free what was trimmed or replaced, up to @budget slots. Returns how many it did. */
unsigned int paxos_collect(struct paxos *p, unsigned int budget)
{
	unsigned int done = 0;

	while (done < budget && slots_stub_one(p))
		done++;
	while (done < budget && slots_drop_one(p))
		done++;
	while (done < budget && slots_sweep_one(p))
		done++;
	return done;
}

/* Makes @msg carry the first slot that is kept after @after. */
void slots_fill_next(struct paxos *p, uint64_t after, struct msg *msg)
{
	msg->slot = paxos_next(p, after + 1);
	msg->round = msg->slot - after - 1;
	p->host->get(p, msg->slot, &msg->entry);
}

/* The sender has erased the slots before that of @msg. The caller then stores and chooses that one. */
void slots_skip_to(struct paxos *p, const struct msg *msg)
{
	struct paxos_state *state = &p->state;
	struct entry entry;
	uint64_t slot;

	if (msg->slot == state->chosen.slot + 1)
		return;
	for (slot = state->chosen.slot + 1; slot < msg->slot && slot <= state->last; slot++) {
		p->host->get(p, slot, &entry);
		slots_erase(p, slot, &entry);
	}
	state->chosen = summary_before(msg->slot, &msg->entry, state->chosen.trimmed);
	p->skips++;
}

void slots_send_base(struct paxos *p, unsigned int to, uint64_t ballot, uint8_t flags)
{
	const struct members *members = &p->state.base_members;
	const struct summary *base = &p->state.base;
	const struct msg msg = {
		.type = MSG_BASE,
		.flags = flags,
		.ballot = ballot,
		.slot = base->slot,
		.round = members->number,
		.entry = { .kind = ENTRY_TRIM,
			   .parent = base->last,
			   .index = base->index,
			   .trim = base->trimmed,
			   .len = sizeof(members->names),
			   .data = (const uint8_t *)members->names },
	};

	paxos_send(p, to, &msg);
}

/* Slots beyond the new base stay: they may be votes. */
void slots_take_base(struct paxos *p, const struct msg *msg)
{
	struct paxos_state *state = &p->state;

	if (msg->slot <= state->chosen.slot)
		return;
	members_read(&state->members, msg->round, msg->entry.data);
	while (state->base.slot < paxos_min(msg->slot, state->last))
		slots_drop_first(p);
	state->base =
		(struct summary){ msg->slot, msg->entry.parent, msg->entry.index, msg->entry.trim };
	state->chosen = state->base;
	state->base_members = state->members;
	members_review(p);
	p->skips++;
	state->stubbed = msg->slot;
	state->last = paxos_max(state->last, msg->slot);
	p->dirty = true;
}
