// SPDX-License-Identifier: LGPL-2.1-or-later
/* Names of enum values, and numbers as people write them. */
#include <strings.h>

#include "config.h"

int kl_check_name(const char *name)
{
	if (!*name)
		return kl_fail(EINVAL, "the lease name is empty");
	if (strlen(name) > KLEASE_NAME_MAX)
		return kl_fail(ENAMETOOLONG, "a lease name has at most %d bytes", KLEASE_NAME_MAX);
	return 0;
}

static bool kl_is_digit(char c)
{
	return c >= '0' && c <= '9';
}

int kl_parse_uint(const char *text, uint64_t max, uint64_t *value)
{
	char *end;

	errno = 0;
	*value = strtoull(text, &end, 10);
	return kl_is_digit(*text) && !*end && !errno && *value <= max ? 0 : -EINVAL;
}

int klease_parse_duration(const char *text, uint64_t *ns)
{
	static const struct {
		const char *name;
		uint64_t ns;
	} units[] = {
		{ "us", 1000 },
		{ "ms", 1000000 },
		{ "s", NSEC_PER_SEC },
		{ "m", 60 * NSEC_PER_SEC },
		{ "min", 60 * NSEC_PER_SEC },
		{ "h", 3600 * NSEC_PER_SEC },
	};
	const char *unit = text + strspn(text, "0123456789"), *fraction = "";
	uint64_t scale = 0;
	size_t i;

	if (*unit == '.' && kl_is_digit(unit[1])) {
		fraction = unit + 1;
		unit = fraction + strspn(fraction, "0123456789");
	}
	for (i = 0; unit != text && i < ARRAY_SIZE(units); i++)
		if (!strcasecmp(unit + strspn(unit, " "), units[i].name))
			scale = units[i].ns;
	if (!scale)
		return kl_fail(
			EINVAL,
			"'%s' is not a duration; write a number and a unit, as in 250ms or 2s",
			text);

	if (__builtin_mul_overflow(strtoull(text, NULL, 10), scale, ns) || *ns > INT64_MAX / 2)
		return kl_fail(ERANGE, "the duration '%s' is too long", text);
	for (; kl_is_digit(*fraction); fraction++) {
		scale /= 10;
		*ns += (*fraction - '0') * scale;
	}
	return 0;
}

static const char *kl_name(const char *const *names, size_t count, unsigned int value)
{
	return value < count && names[value] ? names[value] : "unknown";
}

const char *klease_state_name(unsigned int state)
{
	static const char *const names[] = {
		[KLEASE_STATE_IDLE] = "idle",		[KLEASE_STATE_WAITING] = "waiting",
		[KLEASE_STATE_HELD] = "held",		[KLEASE_STATE_OVERDUE] = "overdue",
		[KLEASE_STATE_LOST] = "lost",		[KLEASE_STATE_REFUSED] = "refused",
		[KLEASE_STATE_RELEASING] = "releasing",
	};

	return kl_name(names, ARRAY_SIZE(names), state);
}

const char *klease_reason_name(unsigned int reason)
{
	static const char *const names[] = {
		[KLEASE_REASON_NONE] = "none",
		[KLEASE_REASON_NO_QUORUM] = "no-quorum",
		[KLEASE_REASON_KEEPALIVE] = "keepalive",
		[KLEASE_REASON_NODE_DOWN] = "node-down",
		[KLEASE_REASON_SUSPEND] = "suspend",
		[KLEASE_REASON_CLOCK] = "clock",
		[KLEASE_REASON_QUARANTINE] = "quarantine",
		[KLEASE_REASON_BUSY] = "busy",
		[KLEASE_REASON_TTL] = "ttl",
		[KLEASE_REASON_FULL] = "full",
		[KLEASE_REASON_UNARMED] = "unarmed",
		[KLEASE_REASON_RELEASED] = "released",
		[KLEASE_REASON_GUARD] = "guard",
		[KLEASE_REASON_CONFLICT] = "conflict",
		[KLEASE_REASON_REMOVED] = "removed",
		[KLEASE_REASON_ABANDONED] = "abandoned",
		[KLEASE_REASON_REVOKED] = "revoked",
		[KLEASE_REASON_UNGUARDED] = "unguarded",
	};

	return kl_name(names, ARRAY_SIZE(names), reason);
}

const char *klease_fault_name(unsigned int fault)
{
	static const char *const names[] = {
		[KLEASE_FAULT_NONE] = "none",	    [KLEASE_FAULT_KEY] = "key",
		[KLEASE_FAULT_VERSION] = "version", [KLEASE_FAULT_CLUSTER] = "cluster",
		[KLEASE_FAULT_VOTERS] = "voters",   [KLEASE_FAULT_GENERATION] = "generation",
		[KLEASE_FAULT_DRIFT] = "drift",	    [KLEASE_FAULT_CLASH] = "clash",
	};

	return kl_name(names, ARRAY_SIZE(names), fault);
}

const char *klease_event_name(unsigned int event)
{
	static const char *const names[] = {
		[KLEASE_EVENT_ACQUIRED] = "acquired",
		[KLEASE_EVENT_OVERDUE] = "overdue",
		[KLEASE_EVENT_RECOVERED] = "recovered",
		[KLEASE_EVENT_RELEASED] = "released",
		[KLEASE_EVENT_LOST] = "lost",
		[KLEASE_EVENT_OWNER_HINT] = "owner-hint",
		[KLEASE_EVENT_PEER_UP] = "peer-up",
		[KLEASE_EVENT_PEER_DOWN] = "peer-down",
		[KLEASE_EVENT_QUORUM] = "quorum",
		[KLEASE_EVENT_NODE_UP] = "node-up",
		[KLEASE_EVENT_NODE_DOWN] = "node-down",
		[KLEASE_EVENT_NODE_STATE] = "node-state",
		[KLEASE_EVENT_GATE_OPENED] = "gate-opened",
		[KLEASE_EVENT_GATE_CLOSED] = "gate-closed",
		[KLEASE_EVENT_GATE_STUCK] = "gate-stuck",
		[KLEASE_EVENT_RELOADED] = "reloaded",
	};

	return kl_name(names, ARRAY_SIZE(names), event);
}

const char *klease_policy_name(unsigned int policy)
{
	static const char *const names[] = {
		[KLEASE_POLICY_NONE] = "none",	       [KLEASE_POLICY_KILL] = "kill",
		[KLEASE_POLICY_REBOOT] = "reboot",     [KLEASE_POLICY_PANIC] = "panic",
		[KLEASE_POLICY_WATCHDOG] = "watchdog",
	};

	return kl_name(names, ARRAY_SIZE(names), policy);
}

const char *klease_gate_type_name(unsigned int type)
{
	static const char *const names[] = {
		[KLEASE_GATE_TYPE_DISK] = "disk",
		[KLEASE_GATE_TYPE_IP] = "ip",
		[KLEASE_GATE_TYPE_MARK] = "mark",
		[KLEASE_GATE_TYPE_OTHER] = "other",
	};

	return kl_name(names, ARRAY_SIZE(names), type);
}

const char *klease_change_name(unsigned int change)
{
	static const char *const names[] = {
		[KLEASE_CHANGE_NONE] = "none",
		[KLEASE_CHANGE_PENDING] = "pending",
		[KLEASE_CHANGE_JOINT] = "joint",
		[KLEASE_CHANGE_CLOSED] = "closed",
	};

	return kl_name(names, ARRAY_SIZE(names), change);
}

const char *klease_role_name(unsigned int role)
{
	static const char *const names[] = {
		[KLEASE_ROLE_VOTER] = "voter",	   [KLEASE_ROLE_NON_VOTER] = "non-voter",
		[KLEASE_ROLE_JOINING] = "joining", [KLEASE_ROLE_LEAVING] = "leaving",
		[KLEASE_ROLE_REMOVED] = "removed",
	};

	return kl_name(names, ARRAY_SIZE(names), role);
}

const char *klease_awaits_name(unsigned int awaits)
{
	static const char *const names[] = {
		[KLEASE_AWAITS_NOTHING] = "nothing",
		[KLEASE_AWAITS_VOTERS] = "voters",
		[KLEASE_AWAITS_OUTCOME] = "outcome",
		[KLEASE_AWAITS_AGREEMENT] = "agreement",
	};

	return kl_name(names, ARRAY_SIZE(names), awaits);
}
