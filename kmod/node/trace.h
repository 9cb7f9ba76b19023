/* SPDX-License-Identifier: GPL-2.0 */
/* Tracepoints for each protocol message, each change of a hold, and each dropped datagram. */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM klease

#if !defined(_KL_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define _KL_TRACE_H

#include <linux/tracepoint.h>

#include "roster/roster.h"

#ifndef _KL_TRACE_HELPERS
#define _KL_TRACE_HELPERS
/* Replace unprintable characters, because traces are shown on terminals. */
static inline void kl_trace_text(char *to, const char *from, size_t len)
{
	for (; len; len--, from++)
		*to++ = *from >= ' ' && *from <= '~' ? *from : '?';
	*to = '\0';
}
#endif

/* clang-format off */
#define KL_TRACE_TYPES						\
	EM(KL_PREPARE, "prepare") EM(KL_PROMISE, "promise")	\
	EM(KL_ACCEPT, "accept") EM(KL_ACCEPTED, "accepted")	\
	EM(KL_RELEASE, "release") EM(KL_LEARN, "learn")		\
	EM(KL_WITHDRAW, "withdraw")				\
	EM(KL_HANDOVER_REQUEST, "petition")			\
	EM(KL_REVOKE, "revoke") EMe(KL_REVOKED, "revoked")

#define KL_TRACE_VERDICTS					\
	EM(KL_GRANT, "ok") EM(KL_OWN, "own")			\
	EM(KL_BUSY, "busy") EM(KL_YIELD, "yield")		\
	EM(KL_STALE, "stale") EM(KL_TTL, "ttl")			\
	EM(KL_FULL, "full") EMe(KL_BARRED, "barred")

#define KL_TRACE_STATES						\
	EM(KLEASE_STATE_IDLE, "idle")				\
	EM(KLEASE_STATE_WAITING, "waiting")			\
	EM(KLEASE_STATE_HELD, "held")				\
	EM(KLEASE_STATE_OVERDUE, "overdue")			\
	EM(KLEASE_STATE_LOST, "lost")				\
	EM(KLEASE_STATE_REFUSED, "refused")			\
	EMe(KLEASE_STATE_RELEASING, "releasing")

#define KL_TRACE_DROPS						\
	EM(KL_DROP_MALFORMED, "malformed")			\
	EM(KL_DROP_AUTH, "auth") EM(KL_DROP_REPLAY, "replay")	\
	EM(KL_DROP_FOREIGN, "foreign")				\
	EMe(KL_DROP_CLASH, "clash")

#undef EM
#undef EMe
#define EM(value, text) TRACE_DEFINE_ENUM(value);
#define EMe EM

KL_TRACE_TYPES
KL_TRACE_VERDICTS
KL_TRACE_STATES
KL_TRACE_DROPS

#undef EM
#undef EMe
#define EM(value, text) { value, text },
#define EMe(value, text) { value, text }

DECLARE_EVENT_CLASS(klease_message,
	TP_PROTO(const struct kl_record *record, const char *peer),
	TP_ARGS(record, peer),

	TP_STRUCT__entry(
		__field(u64, counter)
		__field(u64, aux)
		__field(u32, time_us)
		__field(u8, type)
		__field(u8, verdict)
		__field(u8, flags)
		__dynamic_array(char, name, record->name_len + 1)
		__dynamic_array(char, peer, strlen(peer) + 1)
	),

	TP_fast_assign(
		__entry->counter = record->msg.ballot.counter;
		__entry->aux = record->msg.aux;
		__entry->time_us = record->msg.time_us;
		__entry->type = record->msg.type;
		__entry->verdict = record->msg.verdict;
		__entry->flags = record->msg.flags;
		kl_trace_text(__get_str(name), record->name, record->name_len);
		kl_trace_text(__get_str(peer), peer, strlen(peer));
	),

	TP_printk("name=%s peer=%s type=%s verdict=%s counter=%llu aux=%llu time_us=%u flags=%#x",
		  __get_str(name), __get_str(peer),
		  __print_symbolic(__entry->type, KL_TRACE_TYPES),
		  __print_symbolic(__entry->verdict, KL_TRACE_VERDICTS),
		  __entry->counter, __entry->aux, __entry->time_us, __entry->flags)
);

DEFINE_EVENT(klease_message, klease_send,
	TP_PROTO(const struct kl_record *record, const char *peer),
	TP_ARGS(record, peer)
);

DEFINE_EVENT(klease_message, klease_receive,
	TP_PROTO(const struct kl_record *record, const char *peer),
	TP_ARGS(record, peer)
);

TRACE_EVENT(klease_state,
	TP_PROTO(const char *name, size_t len, const struct klease_status *status),
	TP_ARGS(name, len, status),

	TP_STRUCT__entry(
		__field(u64, token)
		__field(u64, deadline)
		__field(u32, state)
		__field(u32, reason)
		__dynamic_array(char, name, len + 1)
	),

	TP_fast_assign(
		__entry->token = status->token;
		__entry->deadline = status->deadline;
		__entry->state = status->state;
		__entry->reason = status->reason;
		kl_trace_text(__get_str(name), name, len);
	),

	TP_printk("name=%s state=%s reason=%u token=%llu deadline=%llu",
		  __get_str(name), __print_symbolic(__entry->state, KL_TRACE_STATES),
		  __entry->reason, __entry->token, __entry->deadline)
);

TRACE_EVENT(klease_drop,
	TP_PROTO(enum kl_stat cause),
	TP_ARGS(cause),
	TP_STRUCT__entry(__field(u32, cause)),
	TP_fast_assign(__entry->cause = cause;),
	TP_printk("cause=%s", __print_symbolic(__entry->cause, KL_TRACE_DROPS))
);

TRACE_EVENT(klease_unlock,
	TP_PROTO(u64 since),
	TP_ARGS(since),
	TP_STRUCT__entry(__field(u64, held_ns)),
	TP_fast_assign(__entry->held_ns = ktime_get_ns() - since;),
	TP_printk("held_ns=%llu", __entry->held_ns)
);
/* clang-format on */

#endif /* _KL_TRACE_H */

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH node
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
