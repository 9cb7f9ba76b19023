/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The rules of the replica record, with no clock and no I/O. The record lists the nodes whose copy
 * of a DRBD resource has every acknowledged write. Documentation/drbd.md states the rules D1 to D7.
 */
#ifndef REPLICA_H
#define REPLICA_H

#include <stdbool.h>

/* A record is a set of these, as seen from one node. 0 is no record at all. */
enum listed {
	LISTED_SELF = 1,
	LISTED_PEER = 2,
	LISTED_OTHER = 4, /* a host that the resource no longer has */
};

/* What DRBD says of a copy; of several volumes, the worst. */
enum copy {
	COPY_MISSING, /* Diskless, Failed, or not known */
	COPY_PARTIAL, /* Inconsistent */
	COPY_OUTDATED,
	COPY_UNPROVEN, /* Consistent: attached again, and not yet compared with the peer */
	COPY_UP_TO_DATE,
};

struct sight {
	enum copy own, peer;
	bool connected;
	bool peer_primary;
};

enum verdict {
	MAY_PROMOTE,
	NO_RECORD_YET,
	NOT_LISTED,
	NOT_UP_TO_DATE,
};

enum action {
	DO_NOTHING,
	/* The host reports the end of these three with replica_done(). It never gives one up. */
	DO_CLAIM, /* any put under the token */
	DO_READ,
	DO_WRITE, /* of holder.writing, under the token */
	DO_DISCONNECT,
	DO_PROMOTE,
	DO_REFUSE,
};

/* The node that has the lease. It is all zeroes at the start of a tenure, except for forced. */
struct holder {
	bool forced; /* the operator has given up what only the peer has */
	bool claimed, read, admitted;
	bool promoted; /* the host sets it */
	enum action pending;
	unsigned int record, writing;
};

enum verdict replica_judge(unsigned int record, const struct sight *sight, bool forced);
/* @sight must have been taken just now. */
enum action replica_next(struct holder *holder, const struct sight *sight);
void replica_done(struct holder *holder, unsigned int record);
bool replica_may_resume(const struct holder *holder);

/* For a node without the lease. @record must have been read just now. */
bool replica_may_join(unsigned int record, const struct sight *sight, bool peer_has_lease);
bool replica_discards(unsigned int record);

#endif /* REPLICA_H */
