// SPDX-License-Identifier: GPL-2.0
/* Text for people. */
#include <arpa/inet.h>
#include <locale.h>
#include <wchar.h>
#include <wctype.h>

#include "cli.h"

/*
 * Whatever is not a visible character of the user's locale becomes \xNN: this includes escape
 * sequences, line breaks and changes of writing direction.
 */
void print_inert(FILE *out, const char *bytes, size_t len)
{
	static bool have_locale;

	while (len) {
		wchar_t c = (unsigned char)*bytes;
		mbstate_t state = {};
		size_t used = 1;

		if (c > 0x7f) {
			if (!have_locale)
				setlocale(LC_CTYPE, "");
			have_locale = true;
			used = mbrtowc(&c, bytes, len, &state);
		}

		if (used <= len && iswprint(c) && wcwidth(c) > 0) {
			fwrite(bytes, 1, used, out);
		} else {
			fprintf(out, "\\x%02x", (unsigned char)*bytes);
			used = 1;
		}
		bytes += used;
		len -= used;
	}
}

/* A name or a value. */
void print_attr(const struct klease_msg *msg, unsigned int attr)
{
	bool is_string = attr == KLEASE_A_NAME || attr == KLEASE_A_GATE;
	size_t len;
	const char *bytes = klease_msg_bytes(msg, attr, &len);

	print_inert(stdout, bytes, is_string && len ? len - 1 : len);
}

struct text format_endpoint(const struct klease_msg *msg, unsigned int attr)
{
	unsigned int port = klease_msg_uint(msg, attr == KLEASE_A_ADDRESS ? KLEASE_A_PORT :
									    KLEASE_A_SECOND_PORT);
	char address[INET6_ADDRSTRLEN] = "";
	const void *bytes;
	struct text text;
	size_t len;

	bytes = klease_msg_bytes(msg, attr, &len);
	if (bytes)
		inet_ntop(len == 4 ? AF_INET : AF_INET6, bytes, address, sizeof(address));
	snprintf(text.s, sizeof(text.s), len == 4 ? "%s:%u" : "[%s]:%u", address, port);
	return text;
}

const char *explain_awaits(const struct klease_msg *node)
{
	switch (klease_msg_uint(node, KLEASE_A_AWAITS)) {
	case KLEASE_AWAITS_VOTERS:
		return "this node has stored no voters yet, and must first hear from more voters; start the other voters";
	case KLEASE_AWAITS_OUTCOME:
		return "this node stopped during a change of voters, and cannot vote until it hears from the new voters; start the new voters";
	case KLEASE_AWAITS_AGREEMENT:
		return compose(
			"the cluster's voters are %s, but this node's klease.conf lists different voters. This node waits until you reload the other nodes with that file, or this one with their file",
			klease_msg_string(node, KLEASE_A_AGREED));
	default:
		return klease_awaits_name(klease_msg_uint(node, KLEASE_A_AWAITS));
	}
}

const char *explain_change(unsigned int change)
{
	switch (change) {
	case KLEASE_CHANGE_NONE:
		return "the voters are settled";
	case KLEASE_CHANGE_PENDING:
		return "the change of voters waits for a majority of the new voters to be up";
	case KLEASE_CHANGE_JOINT:
		return "the change of voters waits for other nodes to reload and to renew their leases";
	case KLEASE_CHANGE_CLOSED:
		return "the change of voters waits for a majority of the old voters to adopt the change";
	default:
		return klease_change_name(change);
	}
}

const char *explain_fault(unsigned int fault)
{
	switch (fault) {
	case KLEASE_FAULT_KEY:
		return "wrong key; copy the same key file to every node";
	case KLEASE_FAULT_VERSION:
		return "the peer runs a release that is too old or too new; upgrade the older node";
	case KLEASE_FAULT_CLUSTER:
		return "different cluster name; use the same configuration on every node";
	case KLEASE_FAULT_VOTERS:
		return "different voter list; use the same configuration on every node";
	case KLEASE_FAULT_GENERATION:
		return "different generation; use the same configuration on every node";
	case KLEASE_FAULT_DRIFT:
		return "different drift-ppm; use the same configuration on every node";
	case KLEASE_FAULT_CLASH:
		return "name clash: two machines use this node name; stop or rename one";
	default:
		return klease_fault_name(fault);
	}
}

static void print_value(const struct klease_msg *msg, unsigned int attr)
{
	if (!klease_msg_has(msg, attr))
		return;
	fputs(", value ", stdout);
	print_attr(msg, attr);
}

void print_hint(const struct klease_msg *msg)
{
	const char *node = klease_msg_string(msg, KLEASE_A_HINT_NODE);

	if (!node) {
		fputs("no owner (hint)", stdout);
		return;
	}
	printf("owned by %s (hint), token %" PRIu64, node,
	       klease_msg_uint(msg, KLEASE_A_HINT_TOKEN));
	print_value(msg, KLEASE_A_HINT_VALUE);
}

void print_lease(const struct klease_msg *msg)
{
	unsigned int waiters = klease_msg_uint(msg, KLEASE_A_WAITERS);

	print_attr(msg, KLEASE_A_NAME);
	fputs(": ", stdout);
	if (klease_msg_has(msg, KLEASE_A_TOKEN)) {
		printf("%s here by uid %" PRIu64 "%s, token %" PRIu64 ", %s of %s left",
		       klease_state_name(klease_msg_uint(msg, KLEASE_A_STATE)),
		       klease_msg_uint(msg, KLEASE_A_UID),
		       klease_msg_has(msg, KLEASE_A_DETACHED) ? " (detached)" : "",
		       klease_msg_uint(msg, KLEASE_A_TOKEN),
		       format_duration(klease_msg_uint(msg, KLEASE_A_REMAINING)).s,
		       format_duration(klease_msg_uint(msg, KLEASE_A_TTL)).s);
		print_value(msg, KLEASE_A_VALUE);
	} else {
		print_hint(msg);
	}
	if (waiters)
		printf(", %u waiting here", waiters);
	putchar('\n');
}

void print_gate(const struct klease_msg *msg)
{
	printf("%s ", klease_gate_type_name(klease_msg_uint(msg, KLEASE_A_GATE_TYPE)));
	print_attr(msg, KLEASE_A_GATE);
	fputs(" under ", stdout);
	print_attr(msg, KLEASE_A_NAME);
	if (klease_msg_has(msg, KLEASE_A_OPEN))
		printf(": open, token %" PRIu64, klease_msg_uint(msg, KLEASE_A_TOKEN));
	else
		printf(": shut, as %s", explain_reason(klease_msg_uint(msg, KLEASE_A_REASON)));
	printf("; %" PRIu64 " refused", klease_msg_uint(msg, KLEASE_A_REFUSED));
	if (klease_msg_uint(msg, KLEASE_A_IN_FLIGHT))
		printf(", %" PRIu64 " in flight", klease_msg_uint(msg, KLEASE_A_IN_FLIGHT));
	putchar('\n');
}
