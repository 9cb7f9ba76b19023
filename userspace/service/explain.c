// SPDX-License-Identifier: GPL-2.0
#include <stdarg.h>

#include "explain.h"

int exit_status(int err)
{
	switch (-err) {
	case EAGAIN:
	case ETIMEDOUT:
	case ENOLCK:
	case EBUSY:
	case ENOSPC:
	case EDQUOT:
	case EEXIST:
	case EBADE:
	case ESTALE:
	case EHOSTDOWN:
		return EXIT_NOT_HELD;
	case EINVAL:
	case ERANGE:
	case ENAMETOOLONG:
	case ENXIO:
	case EADDRINUSE:
	case EOPNOTSUPP:
		return EX_USAGE;
	case ENODEV:
	case ENETDOWN:
	case ENOLINK:
	case EPROTONOSUPPORT:
		return EX_UNAVAILABLE;
	case EPERM:
	case EACCES:
		return EX_NOPERM;
	default:
		return EX_OSERR;
	}
}

/* For a file that cannot be read, or is wrong. */
void die_config(int err, const char *message)
{
	die(exit_status(err) == EX_NOPERM ? EX_NOPERM : EX_CONFIG, "%s", message);
}

struct text format_duration(uint64_t ns)
{
	struct text text;

	if (ns >= 999500000)
		snprintf(text.s, sizeof(text.s), "%.4gs", ns / 1e9);
	else
		snprintf(text.s, sizeof(text.s), "%.3gms", ns / 1e6);
	return text;
}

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
		return "it has had no tenure yet";
	case KLEASE_REASON_RELEASED:
		return "the lease was released";
	case KLEASE_REASON_GUARD:
		return "its guard is more than half the TTL";
	case KLEASE_REASON_CONFLICT:
		return "the disk reported a reservation conflict";
	case KLEASE_REASON_REMOVED:
		return "it was removed";
	case KLEASE_REASON_ABANDONED:
		return "its holder gave it up";
	case KLEASE_REASON_REVOKED:
		return "it was revoked";
	case KLEASE_REASON_UNGUARDED:
		return "no watchdog covers it";
	default:
		return klease_reason_name(reason);
	}
}

void *allocate(size_t size)
{
	void *zeroes = calloc(1, size);

	if (!zeroes)
		die(EX_OSERR, "out of memory");
	return zeroes;
}

char *compose(const char *format, ...)
{
	va_list args;
	char *text;

	va_start(args, format);
	if (vasprintf(&text, format, args) < 0)
		die(EX_OSERR, "out of memory");
	va_end(args);
	return text;
}
