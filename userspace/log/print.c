// SPDX-License-Identifier: GPL-2.0
/* Entries and the status, as the commands show them. */
#include <jansson.h>

#include "print.h"

/* Without control characters, so that one entry is one line and does nothing to a terminal. */
static void print_escaped(const uint8_t *data, size_t len)
{
	json_t *utf8 = json_stringn((const char *)data, len);
	size_t i;

	for (i = 0; i < len; i++) {
		bool c1 = (data[i] == 0xc2 && i + 1 < len && data[i + 1] < 0xa0) ||
			  (i && data[i - 1] == 0xc2 && data[i] < 0xa0);

		if (data[i] == '\\' || data[i] == '\n')
			fputs(data[i] == '\n' ? "\\n" : "\\\\", stdout);
		else if (data[i] < ' ' || data[i] == 0x7f || (data[i] > 0x7f && (!utf8 || c1)))
			printf("\\x%02x", data[i]);
		else
			putchar(data[i]);
	}
	json_decref(utf8);
}

void print_as_text(uint64_t slot, const struct entry *entry)
{
	printf("%" PRIu64 "\t", entry->index);
	print_escaped(entry->data, entry->len);
	putchar('\n');
}

void print_as_bytes(uint64_t slot, const struct entry *entry)
{
	fwrite(entry->data, 1, entry->len, stdout);
}

/* Ends a line of JSON. */
static void print_data(const uint8_t *data, size_t len)
{
	json_t *text = json_stringn((const char *)data, len);
	size_t i;

	if (text) {
		fputs("\"data\":", stdout);
		json_dumpf(text, stdout, JSON_ENCODE_ANY | JSON_ENSURE_ASCII);
		puts("}");
	} else {
		fputs("\"data_hex\":\"", stdout);
		for (i = 0; i < len; i++)
			printf("%02x", data[i]);
		puts("\"}");
	}
	json_decref(text);
}

void print_as_json(uint64_t slot, const struct entry *entry)
{
	printf("{\"index\":%" PRIu64 ",", entry->index);
	print_data(entry->data, entry->len);
}

/* Only a terminal gets escapes, so that a script gets the value as it was put. */
void print_value(const struct entry *entry, bool raw, bool json)
{
	struct put put;

	put_parse(entry, &put);
	if (json) {
		printf(*put.lease ? "{\"token\":%" PRIu64 "," : "{", entry->token);
		print_data(put.value, put.len);
		return;
	}
	if (!raw && isatty(STDOUT_FILENO))
		print_escaped(put.value, put.len);
	else
		fwrite(put.value, 1, put.len, stdout);
	if (!raw)
		putchar('\n');
}

static const char *text_of(const json_t *object, const char *key)
{
	return json_string_value(json_object_get(object, key));
}

static long long number_of(const json_t *object, const char *key)
{
	return json_integer_value(json_object_get(object, key));
}

static void print_members(const json_t *members)
{
	json_t *name;
	size_t i;

	if (!json_array_size(members))
		return;
	fputs("members:", stdout);
	json_array_foreach(members, i, name)
		printf(" %s", json_string_value(name));
	putchar('\n');
}

static void print_peer(const json_t *peer)
{
	printf("peer:    %s, %s", text_of(peer, "node"), text_of(peer, "state"));
	if (json_is_false(json_object_get(peer, "member")))
		fputs(", not a member", stdout);
	if (text_of(peer, "problem"))
		printf(": %s", text_of(peer, "problem"));
	putchar('\n');
}

/* @answer is the server's, in JSON. */
void print_status(const char *answer, size_t len, bool json)
{
	json_t *peer, *node = json_loadb(answer, len, 0, NULL);
	size_t i;

	if (json || !node) {
		printf("%.*s\n", (int)len, answer);
		return;
	}
	printf("node:    %s, %s\n", text_of(node, "node"), text_of(node, "role"));
	if (text_of(node, "problem"))
		printf("problem: %s\n", text_of(node, "problem"));
	printf("leader:  %s\n", text_of(node, "leader") ?: "none");
	if (number_of(node, "first") > number_of(node, "last"))
		printf("entries: none; the next is %lld\n", number_of(node, "first"));
	else
		printf("entries: %lld to %lld\n", number_of(node, "first"),
		       number_of(node, "last"));
	print_members(json_object_get(node, "members"));
	if (text_of(node, "change"))
		printf("change:  %s\n", text_of(node, "change"));
	json_array_foreach(json_object_get(node, "peers"), i, peer)
		print_peer(peer);
	json_decref(node);
}
