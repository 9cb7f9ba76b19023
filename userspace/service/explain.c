// SPDX-License-Identifier: GPL-2.0
/* Why a lease or a gate is in its state, in words. */
#include "service.h"

const char *explain_reason(unsigned int reason)
{
	switch (reason) {
	case KLEASE_REASON_NO_QUORUM:
		return "too few voters answered in time";
	case KLEASE_REASON_KEEPALIVE:
		return "its holder stopped sending the keep-alive";
	case KLEASE_REASON_NODE_DOWN:
		return "the node was stopped";
	case KLEASE_REASON_SUSPEND:
		return "the machine was suspended";
	case KLEASE_REASON_CLOCK:
		return "the clock was slewed by more than drift-ppm";
	case KLEASE_REASON_QUARANTINE:
		return "the node has just started";
	case KLEASE_REASON_UNARMED:
		return "the gate has not yet been armed for a tenure";
	case KLEASE_REASON_RELEASED:
		return "the lease was released";
	case KLEASE_REASON_GUARD:
		return "the gate's safety margin (--guard or guard=) is more than half the TTL";
	case KLEASE_REASON_CONFLICT:
		return "the disk reported a reservation conflict";
	case KLEASE_REASON_REMOVED:
		return "the gate was removed";
	case KLEASE_REASON_ABANDONED:
		return "the holder abandoned the lease";
	case KLEASE_REASON_REVOKED:
		return "the lease was revoked";
	case KLEASE_REASON_UNGUARDED:
		return "no watchdog covers the lease";
	default:
		return klease_reason_name(reason);
	}
}
