// SPDX-License-Identifier: GPL-2.0
/* Netlink messages as JSON. These keys are an interface; klease(8) lists them. */
#include "cli.h"

enum kind {
	NUMBER,
	FLAG,
	BOOLEAN,
	STRING,
	BYTES,
	NAMED,
	ENDPOINT,
	WALL_TIME,
	GROUP
};

struct field {
	const char *key;
	enum kind kind;
	unsigned int attr; /* the field is left out if this is absent, but for a FLAG */
	const char *(*name)(unsigned int value);
	const struct field *group;
};

static const struct field hint_fields[] = {
	{ "node", STRING, .attr = KLEASE_A_HINT_NODE },
	{ "token", NUMBER, .attr = KLEASE_A_HINT_TOKEN },
	{ "value", BYTES, .attr = KLEASE_A_HINT_VALUE },
	{},
};

static const struct field drop_fields[] = {
	{ "malformed", NUMBER, .attr = KLEASE_A_DROP_MALFORMED },
	{ "auth", NUMBER, .attr = KLEASE_A_DROP_AUTH },
	{ "replay", NUMBER, .attr = KLEASE_A_DROP_REPLAY },
	{ "foreign", NUMBER, .attr = KLEASE_A_DROP_FOREIGN },
	{ "clash", NUMBER, .attr = KLEASE_A_DROP_CLASH },
	{},
};

static const struct field node_fields[] = {
	{ "cluster", STRING, .attr = KLEASE_A_CLUSTER },
	{ "node", STRING, .attr = KLEASE_A_NODE },
	{ "address", ENDPOINT, .attr = KLEASE_A_ADDRESS },
	{ "second_address", ENDPOINT, .attr = KLEASE_A_SECOND_ADDRESS },
	{ "role", NAMED, KLEASE_A_ROLE, .name = klease_role_name },
	{ "keys", NUMBER, .attr = KLEASE_A_KEYS },
	{ "quorum", BOOLEAN, .attr = KLEASE_A_QUORUM },
	{ "voters", NUMBER, .attr = KLEASE_A_VOTERS },
	{ "voters_up", NUMBER, .attr = KLEASE_A_VOTERS_UP },
	{ "change", NAMED, KLEASE_A_CHANGE, .name = klease_change_name },
	{ "membership", NUMBER, .attr = KLEASE_A_MEMBERSHIP },
	{ "epoch", NUMBER, .attr = KLEASE_A_EPOCH },
	{ "agreed", STRING, .attr = KLEASE_A_AGREED },
	{ "awaits", NAMED, KLEASE_A_AWAITS, .name = klease_awaits_name },
	{ "awaited", STRING, .attr = KLEASE_A_AWAITED },
	{ "store_error", NUMBER, .attr = KLEASE_A_STORE_ERROR },
	{ "quarantine_ns", NUMBER, .attr = KLEASE_A_QUARANTINE },
	{ "reason", NAMED, KLEASE_A_REASON, .name = klease_reason_name },
	{ "fault", NAMED, KLEASE_A_FAULT, .name = klease_fault_name },
	{ "generation", NUMBER, .attr = KLEASE_A_GENERATION },
	{ "max_ttl_ns", NUMBER, .attr = KLEASE_A_MAX_TTL },
	{ "watchdog_ttl_ns", NUMBER, .attr = KLEASE_A_WATCHDOG_TTL },
	{ "drift_ppm", NUMBER, .attr = KLEASE_A_DRIFT_PPM },
	{ "restart", NUMBER, .attr = KLEASE_A_RESTART },
	{ "leases", NUMBER, .attr = KLEASE_A_LEASES },
	{ "tx_datagrams", NUMBER, .attr = KLEASE_A_TX_DATAGRAMS },
	{ "tx_records", NUMBER, .attr = KLEASE_A_TX_RECORDS },
	{ "tx_errors", NUMBER, .attr = KLEASE_A_TX_ERRORS },
	{ "rx_datagrams", NUMBER, .attr = KLEASE_A_RX_DATAGRAMS },
	{ "rx_records", NUMBER, .attr = KLEASE_A_RX_RECORDS },
	{ "dropped", GROUP, KLEASE_A_DROP_AUTH, .group = drop_fields },
	{},
};

static const struct field peer_fields[] = {
	{ "node", STRING, .attr = KLEASE_A_NODE },
	{ "address", ENDPOINT, .attr = KLEASE_A_ADDRESS },
	{ "second_address", ENDPOINT, .attr = KLEASE_A_SECOND_ADDRESS },
	{ "role", NAMED, KLEASE_A_ROLE, .name = klease_role_name },
	{ "keys", NUMBER, .attr = KLEASE_A_KEYS },
	{ "up", FLAG, .attr = KLEASE_A_UP },
	{ "voting", FLAG, .attr = KLEASE_A_VOTING },
	{ "behind", FLAG, .attr = KLEASE_A_BEHIND },
	{ "paths_up", NUMBER, .attr = KLEASE_A_PATHS_UP },
	{ "rtt_ns", NUMBER, .attr = KLEASE_A_RTT },
	{ "silence_ns", NUMBER, .attr = KLEASE_A_SILENCE },
	{ "fault", NAMED, KLEASE_A_FAULT, .name = klease_fault_name },
	{},
};

static const struct field lease_fields[] = {
	{ "name", STRING, .attr = KLEASE_A_NAME },
	{ "state", NAMED, KLEASE_A_STATE, .name = klease_state_name },
	{ "token", NUMBER, .attr = KLEASE_A_TOKEN },
	{ "ttl_ns", NUMBER, .attr = KLEASE_A_TTL },
	{ "remaining_ns", NUMBER, .attr = KLEASE_A_REMAINING },
	{ "value", BYTES, .attr = KLEASE_A_VALUE },
	{ "uid", NUMBER, .attr = KLEASE_A_UID },
	{ "detached", FLAG, .attr = KLEASE_A_DETACHED },
	{ "on_loss", NAMED, KLEASE_A_POLICY, .name = klease_policy_name },
	{ "waiters", NUMBER, .attr = KLEASE_A_WAITERS },
	{ "hint", GROUP, KLEASE_A_HINT_NODE, .group = hint_fields },
	{},
};

static const struct field gate_fields[] = {
	{ "gate", STRING, .attr = KLEASE_A_GATE },
	{ "type", NAMED, KLEASE_A_GATE_TYPE, .name = klease_gate_type_name },
	{ "name", STRING, .attr = KLEASE_A_NAME },
	{ "open", FLAG, .attr = KLEASE_A_OPEN },
	{ "reason", NAMED, KLEASE_A_REASON, .name = klease_reason_name },
	{ "token", NUMBER, .attr = KLEASE_A_TOKEN },
	{ "guard_ns", NUMBER, .attr = KLEASE_A_GUARD },
	{ "refused", NUMBER, .attr = KLEASE_A_REFUSED },
	{ "in_flight", NUMBER, .attr = KLEASE_A_IN_FLIGHT },
	{ "on_stuck", NAMED, KLEASE_A_POLICY, .name = klease_policy_name },
	{},
};

static const struct field event_fields[] = {
	{ "event", NAMED, KLEASE_A_EVENT, .name = klease_event_name },
	{ "seq", NUMBER, .attr = KLEASE_A_SEQ },
	{ "time_us", WALL_TIME, .attr = KLEASE_A_REALTIME },
	{ "node", STRING, .attr = KLEASE_A_NODE },
	{ "name", STRING, .attr = KLEASE_A_NAME },
	{ "token", NUMBER, .attr = KLEASE_A_TOKEN },
	{ "remaining_ns", NUMBER, .attr = KLEASE_A_REMAINING },
	{ "value", BYTES, .attr = KLEASE_A_VALUE },
	{ "reason", NAMED, KLEASE_A_REASON, .name = klease_reason_name },
	{ "quorum", BOOLEAN, .attr = KLEASE_A_QUORUM },
	{ "voters_up", NUMBER, .attr = KLEASE_A_VOTERS_UP },
	{ "change", NAMED, KLEASE_A_CHANGE, .name = klease_change_name },
	{ "hint", GROUP, KLEASE_A_HINT_NODE, .group = hint_fields },
	{},
};

/* Bytes that are not UTF-8 get a stand-in under @key, and go in full under KEY_hex. */
static void set_text(json_t *object, const char *key, const char *bytes, size_t len)
{
	char shown[3 * KLEASE_NAME_MAX + 1], hex[2 * KLEASE_NAME_MAX + 1], hex_key[32];
	json_t *text = json_stringn(bytes, len);
	char *end = shown;
	size_t i;

	if (text) {
		json_object_set_new(object, key, text);
		return;
	}
	for (i = 0; i < len && i < KLEASE_NAME_MAX; i++) {
		if (bytes[i] & 0x80)
			end = stpcpy(end, "\xef\xbf\xbd");
		else
			*end++ = bytes[i];
		snprintf(hex + 2 * i, 3, "%02x", (unsigned char)bytes[i]);
	}
	snprintf(hex_key, sizeof(hex_key), "%s_hex", key);
	json_object_set_new(object, key, json_stringn(shown, end - shown));
	json_object_set_new(object, hex_key, json_stringn(hex, 2 * i));
}

static json_t *convert(const struct klease_msg *msg, const struct field *field)
{
	json_t *object = json_object();

	for (; field->key; field++) {
		uint64_t number = klease_msg_uint(msg, field->attr);
		json_t *value = NULL;
		const char *bytes;
		size_t len;

		bytes = klease_msg_bytes(msg, field->attr, &len);
		if (!bytes && field->kind != FLAG)
			continue;
		switch (field->kind) {
		case NUMBER:
			value = json_integer(number);
			break;
		case FLAG:
			value = json_boolean(bytes);
			break;
		case BOOLEAN:
			value = json_boolean(number);
			break;
		case STRING:
		case BYTES:
			set_text(object, field->key, bytes,
				 field->kind == STRING ? strnlen(bytes, len) : len);
			continue;
		case NAMED:
			value = json_string(field->name(number));
			break;
		case ENDPOINT:
			value = json_string(format_endpoint(msg, field->attr).s);
			break;
		case WALL_TIME:
			/* Nanoseconds since 1970 would not be exact in a double. */
			value = json_integer(number / 1000);
			break;
		case GROUP:
			value = convert(msg, field->group);
			break;
		}
		json_object_set_new(object, field->key, value);
	}
	return object;
}

json_t *json_node(const struct klease_msg *msg)
{
	json_t *node = convert(msg, node_fields);

	json_object_set_new(node, "fast_path",
			    json_boolean(!klease_msg_has(msg, KLEASE_A_NO_FAST_PATH)));
	return node;
}

json_t *json_peer(const struct klease_msg *msg)
{
	return convert(msg, peer_fields);
}

json_t *json_lease(const struct klease_msg *msg)
{
	return convert(msg, lease_fields);
}

json_t *json_gate(const struct klease_msg *msg)
{
	return convert(msg, gate_fields);
}

json_t *json_event(const struct klease_msg *msg)
{
	json_t *event = convert(msg, event_fields);

	if (klease_msg_has(msg, KLEASE_A_GATE))
		json_object_update_new(event, json_gate(msg));
	return event;
}

/* On one line of printable ASCII. Consumes @json. */
void json_print(json_t *json, const char *after)
{
	char *text = json_dumps(json, JSON_COMPACT | JSON_ENSURE_ASCII), *c;

	if (!text)
		die(EX_OSERR, "out of memory");
	for (c = text; *c; c++) {
		if (*c == 0x7f)
			fputs("\\u007F", stdout);
		else
			putchar(*c);
	}
	fputs(after, stdout);
	free(text);
	json_decref(json);
}
