// SPDX-License-Identifier: GPL-2.0
#include "replica.h"

static bool peer_is_up_to_date(const struct sight *sight)
{
	return sight->connected && sight->peer == COPY_UP_TO_DATE;
}

/*
 * D2. D3: DRBD goes on writing when a disk fails, and calls no handler, so a listed copy may have
 * missed writes. DRBD does not call such a copy up to date again until it has met the peer.
 */
enum verdict replica_judge(unsigned int record, const struct sight *sight, bool forced)
{
	if (forced && sight->own >= COPY_OUTDATED)
		return MAY_PROMOTE;
	if (!record)
		return sight->own == COPY_UP_TO_DATE && peer_is_up_to_date(sight) ? MAY_PROMOTE :
										    NO_RECORD_YET;
	if (!(record & LISTED_SELF))
		return NOT_LISTED;
	return sight->own == COPY_UP_TO_DATE ? MAY_PROMOTE : NOT_UP_TO_DATE;
}

/* D5. With no copy that is known to be up to date, the record stays as it is. */
static unsigned int replica_truth(const struct holder *holder, const struct sight *sight)
{
	bool own = holder->promoted ? sight->own == COPY_UP_TO_DATE : sight->own >= COPY_OUTDATED;
	bool peer = peer_is_up_to_date(sight);

	return (own ? LISTED_SELF : 0) | (peer ? LISTED_PEER : 0) ?: holder->record;
}

static enum action replica_begin(struct holder *holder, enum action action)
{
	holder->pending = action;
	return action;
}

enum action replica_next(struct holder *holder, const struct sight *sight)
{
	/* D4: writes take effect in the order in which they were decided. */
	if (holder->pending)
		return DO_NOTHING;
	/* D1 */
	if (!holder->claimed)
		return replica_begin(holder, DO_CLAIM);
	if (!holder->read)
		return replica_begin(holder, DO_READ);
	if (!holder->admitted && replica_judge(holder->record, sight, holder->forced))
		return DO_REFUSE;
	/* The previous holder may be dead, and DRBD would take long to notice. */
	if (!holder->promoted && sight->connected && sight->peer_primary)
		return DO_DISCONNECT;

	holder->admitted = true;
	holder->writing = replica_truth(holder, sight);
	if (holder->writing != holder->record)
		return replica_begin(holder, DO_WRITE);
	return holder->promoted ? DO_NOTHING : DO_PROMOTE;
}

/* @record is the result of a read. */
void replica_done(struct holder *holder, unsigned int record)
{
	if (holder->pending == DO_CLAIM)
		holder->claimed = true;
	else
		holder->record = holder->pending == DO_READ ? record : holder->writing;
	holder->read |= holder->pending == DO_READ;
	holder->pending = DO_NOTHING;
}

/* D4: may the handler let writes go on without the peer? */
bool replica_may_resume(const struct holder *holder)
{
	return holder->admitted && !holder->pending && holder->record == LISTED_SELF;
}

/*
 * D6. A copy becomes up to date at the end of a resync, a moment before the holder learns of that.
 * If the link fails in between, the holder goes on without the copy, and calls no handler.
 */
bool replica_may_join(unsigned int record, const struct sight *sight, bool peer_has_lease)
{
	return !(record & LISTED_SELF) || sight->own == COPY_UP_TO_DATE || !peer_has_lease;
}

/* D7 */
bool replica_discards(unsigned int record)
{
	return (record & LISTED_PEER) && !(record & LISTED_SELF);
}
