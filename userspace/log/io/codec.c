// SPDX-License-Identifier: GPL-2.0
/* Numbers are big-endian. A message gives the length of its head, so that it can grow. */
#include <endian.h>

#include "codec.h"
#include "common/text.h"

void put_number(uint8_t *to, uint64_t value, size_t len)
{
	value = htobe64(value << (64 - 8 * len));
	memcpy(to, &value, len);
}

uint64_t get_number(const uint8_t *from, size_t len)
{
	uint64_t value = 0;

	memcpy(&value, from, len);
	return be64toh(value) >> (64 - 8 * len);
}

/* ENTRY_HEAD_LEN bytes and the data. */
void entry_encode(uint8_t *to, const struct entry *entry)
{
	put_number(to, entry->ballot, 8);
	put_number(to + 8, entry->born, 8);
	put_number(to + 16, entry->parent.slot, 8);
	put_number(to + 24, entry->parent.ballot, 8);
	put_number(to + 32, entry->index, 8);
	put_number(to + 40, entry->trim, 8);
	memcpy(to + 48, entry->id, PAXOS_ID_LEN);
	to[ENTRY_HEAD_LEN - 1] = entry->kind;
	if (entry->len)
		memcpy(to + ENTRY_HEAD_LEN, entry->data, entry->len);
}

bool entry_decode(const uint8_t *from, size_t len, struct entry *entry)
{
	struct put put;

	if (len < ENTRY_HEAD_LEN || len > ENTRY_HEAD_LEN + ENTRY_DATA_MAX)
		return false;
	entry->ballot = get_number(from, 8);
	entry->born = get_number(from + 8, 8);
	entry->parent.slot = get_number(from + 16, 8);
	entry->parent.ballot = get_number(from + 24, 8);
	entry->index = get_number(from + 32, 8);
	entry->trim = get_number(from + 40, 8);
	memcpy(entry->id, from + 48, PAXOS_ID_LEN);
	entry->kind = from[ENTRY_HEAD_LEN - 1];
	entry->len = len - ENTRY_HEAD_LEN;
	entry->data = from + ENTRY_HEAD_LEN;
	if (entry->kind == ENTRY_MEMBERS)
		return entry->len >= NAMES_LEN;
	if (entry->kind == ENTRY_PUT)
		return put_parse(entry, &put);
	return entry->kind >= ENTRY_DATA && entry->kind <= ENTRY_REFUSED;
}

/* The caller frees the data. */
struct entry put_encode(const char *key, const char *lease, const void *value, size_t len)
{
	size_t head = strlen(key) + strlen(lease) + 2;
	char *data = allocate(head + len);

	memcpy(stpcpy(stpcpy(data, key) + 1, lease) + 1, value, len);
	return (struct entry){ .kind = ENTRY_PUT, .data = (uint8_t *)data, .len = head + len };
}

size_t msg_len(const struct msg *msg)
{
	return MSG_HEAD_LEN + (msg->entry.kind ? ENTRY_HEAD_LEN + msg->entry.len : 0);
}

void msg_encode(uint8_t *to, const struct msg *msg)
{
	put_number(to, msg_len(msg), 4);
	to[4] = msg->type;
	to[5] = msg->flags;
	put_number(to + 6, MSG_HEAD_LEN, 2);
	put_number(to + 8, msg->ballot, 8);
	put_number(to + 16, msg->slot, 8);
	put_number(to + 24, msg->chosen, 8);
	put_number(to + 32, msg->round, 8);
	if (msg->entry.kind)
		entry_encode(to + MSG_HEAD_LEN, &msg->entry);
}

static bool needs_entry(uint8_t type)
{
	return type == MSG_REPORT || type == MSG_ACCEPT || type == MSG_BASE ||
	       type == MSG_FORWARD || type == MSG_NO_ROOM || type == ASK_SUBMIT ||
	       type == ASK_GET || (type >= QUESTION && type <= ANSWER);
}

static bool entry_suits(const struct msg *msg)
{
	if (msg->type == MSG_BASE && msg->round)
		return msg->entry.len >= NAMES_LEN;
	if (msg->type >= QUESTION && msg->type <= ANSWER)
		return memchr(msg->entry.data, 0, msg->entry.len);
	return msg->type != MSG_FORWARD || entry_is_request(&msg->entry);
}

/* Returns the length of the first message, 0 if it is not all there, or -1 if it is bad. */
long msg_decode(const uint8_t *from, size_t len, struct msg *msg)
{
	size_t whole, head;

	if (len < MSG_HEAD_LEN)
		return 0;
	whole = get_number(from, 4);
	head = get_number(from + 6, 2);
	if (head < MSG_HEAD_LEN || head > whole || whole > MSG_LEN_MAX)
		return -1;
	if (whole > len)
		return 0;

	*msg = (struct msg){
		.type = from[4],
		.flags = from[5],
		.ballot = get_number(from + 8, 8),
		.slot = get_number(from + 16, 8),
		.chosen = get_number(from + 24, 8),
		.round = get_number(from + 32, 8),
	};
	if (whole == head)
		return needs_entry(msg->type) ? -1 : (long)whole;
	if (!entry_decode(from + head, whole - head, &msg->entry) || !entry_suits(msg))
		return -1;
	return whole;
}
