// SPDX-License-Identifier: GPL-2.0
/*
 * From chosen slots to the log that users see.
 *
 * Paxos may choose, much later, a value that an old leader left on a minority,
 * and by then its retry may be in the log. So an entry names the one that it was
 * proposed after, and is void if that is not so. The log before any entry is
 * therefore the one in which its leader looked for its id.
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

static void slots_forget_id(struct paxos *p, uint64_t slot, const uint8_t *id)
{
	if (p->host->get_id(p, id) == slot)
		p->host->put_id(p, id, 0);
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
 * Nothing here needs to be durable: it follows again from what is. New members are
 * saved all the same, as the former may soon be gone.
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

/* The first slot that is kept and has reached @index; one past the chosen if none has. */
uint64_t paxos_slot_of(struct paxos *p, uint64_t index)
{
	uint64_t low = p->state.base.slot + 1, high = p->state.chosen.slot + 1;
	struct entry entry;

	while (low < high) {
		uint64_t middle = low + (high - low) / 2;

		p->host->get(p, middle, &entry);
		if (entry.index < index)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static void slots_drop_first(struct paxos *p)
{
	uint64_t slot = p->state.base.slot + 1;
	struct entry entry;

	p->host->get(p, slot, &entry);
	summary_add(&p->state.base, &entry);
	if (entry.kind == ENTRY_MEMBERS)
		members_read(&p->state.base_members, entry.number, entry.data);
	slots_forget_id(p, slot, entry.id);
	p->host->erase(p, slot);
}

/* Free what was trimmed, up to @budget slots. Returns how many it did. */
unsigned int paxos_collect(struct paxos *p, unsigned int budget)
{
	struct paxos_state *state = &p->state;
	unsigned int done = 0;
	struct entry entry;

	for (; done < budget && state->chosen.trimmed && state->stubbed < state->chosen.slot;
	     done++) {
		p->host->get(p, state->stubbed + 1, &entry);
		if (entry.index > state->chosen.trimmed)
			break;
		state->stubbed++;
		if (entry.kind != ENTRY_DATA)
			continue;
		entry.digest = p->host->digest(&entry);
		entry.kind = ENTRY_STUB;
		entry.len = 0;
		p->host->put(p, state->stubbed, &entry);
	}
	for (; done < budget && state->base.slot < state->stubbed &&
	       state->base.slot + p->id_window < state->chosen.slot;
	     done++)
		slots_drop_first(p);
	return done;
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
	/* Release 0.2.1 sends no members, and is heard only while they are the first. */
	if (msg->round)
		members_read(&state->members, msg->round, msg->entry.data);
	while (state->base.slot < paxos_min(msg->slot, state->last))
		slots_drop_first(p);
	state->base =
		(struct summary){ msg->slot, msg->entry.parent, msg->entry.index, msg->entry.trim };
	state->chosen = state->base;
	state->base_members = state->members;
	members_review(p);
	state->stubbed = msg->slot;
	state->last = paxos_max(state->last, msg->slot);
	p->dirty = true;
}
