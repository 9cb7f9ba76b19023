// SPDX-License-Identifier: GPL-2.0
/*
 * Encoding and decoding of datagrams. Headers and records carry their length, and unknown record
 * types are skipped, so a newer version can extend both.
 */
#include "wire.h"
#include "bytes.h"

#define KL_EXTENDED_LEN (KL_WIRE_HEADER_LEN + 20)
#define KL_PREFIX_LEN 4
#define KL_RECORD_LEN (KL_PREFIX_LEN + 23)
#define KL_HELLO_LEN (KL_PREFIX_LEN + 10)
#define KL_SIGHTING_LEN 12
#define KL_REPORT_LEN 9
#define KL_GRANT_LEN 8

static unsigned int kl_wire_moved(const struct kl_header *header)
{
	return !!header->moved[0].family + !!header->moved[1].family;
}

/* The extension of the header is omitted if it would be all zeroes. */
size_t kl_wire_header_len(const struct kl_header *header)
{
	unsigned int moved = kl_wire_moved(header);

	if (!header->epoch && !header->keys && !moved)
		return KL_WIRE_HEADER_LEN;
	return KL_EXTENDED_LEN + moved * (kl_endpoint_len(header->moved) + 2);
}

static void kl_wire_put_extension(u8 *buf, const struct kl_header *header)
{
	size_t i, len = kl_endpoint_len(header->moved);

	/* The bytes that are skipped below are reserved. */
	memset(buf, 0, KL_EXTENDED_LEN - KL_WIRE_HEADER_LEN);
	kl_put(&buf, header->epoch, 8);
	buf += 4;
	kl_put(&buf, header->keys, 4);
	buf++;
	kl_put(&buf, kl_wire_moved(header), 1);
	kl_put(&buf, header->moved[0].family ? len : 0, 2);
	for (i = 0; i < kl_wire_moved(header); i++, buf += len + 2) {
		memcpy(buf, &header->moved[i].v6, len);
		memcpy(buf + len, &header->moved[i].port, 2);
	}
}

static bool kl_wire_get_extension(const u8 *pos, size_t header_len, struct kl_header *header)
{
	size_t i, moved, len;

	header->epoch = kl_min(kl_get(&pos, 8), KL_COUNTER_MAX);
	pos += 4;
	header->keys = kl_get(&pos, 4);
	pos++;
	moved = kl_get(&pos, 1);
	len = kl_get(&pos, 2);
	if (KL_EXTENDED_LEN + moved * (len + 2) > header_len ||
	    (moved && len != sizeof(struct in_addr) && len != sizeof(struct in6_addr)))
		return false;

	for (i = 0; i < moved && i < KL_PATHS; i++, pos += len + 2) {
		header->moved[i].family = len == sizeof(struct in_addr) ? AF_INET : AF_INET6;
		memcpy(&header->moved[i].v6, pos, len);
		memcpy(&header->moved[i].port, pos + len, 2);
	}
	return true;
}

void kl_wire_put_header(u8 *buf, const struct kl_header *header)
{
	size_t len = kl_wire_header_len(header);

	memcpy(buf, KL_WIRE_MAGIC, KL_WIRE_MAGIC_LEN);
	buf += KL_WIRE_MAGIC_LEN;
	kl_put(&buf, KL_WIRE_VERSION, 1);
	kl_put(&buf, header->flags | KL_WIRE_VERSION_FLAG, 1);
	kl_put(&buf, len, 2);
	kl_put(&buf, header->cluster, 4);
	kl_put(&buf, header->generation, 4);
	kl_put(&buf, header->voters, 8);
	kl_put(&buf, header->drift_ppm, 4);
	kl_put(&buf, header->dst, 4);
	kl_put(&buf, header->src.node, 4);
	kl_put(&buf, header->src.restart, 4);
	kl_put(&buf, header->src.nonce, 8);
	kl_put(&buf, header->seq, 8);
	kl_put(&buf, header->counter, 8);
	kl_put(&buf, header->offer, 8);
	kl_put(&buf, header->echo, 8);
	if (len > KL_WIRE_HEADER_LEN)
		kl_wire_put_extension(buf, header);
}

/* @len includes the MAC. */
enum kl_wire_result kl_wire_open(struct kl_reader *reader, const u8 *buf, size_t len,
				 struct kl_header *header)
{
	const u8 *pos = buf + KL_WIRE_MAGIC_LEN;
	size_t header_len;

	if (len < KL_WIRE_HEADER_LEN + KL_WIRE_MAC_LEN || len > KL_WIRE_MAX ||
	    memcmp(buf, KL_WIRE_MAGIC, KL_WIRE_MAGIC_LEN))
		return KL_WIRE_BAD;
	if (kl_get(&pos, 1) != KL_WIRE_VERSION || !(*pos & KL_WIRE_VERSION_FLAG))
		return KL_WIRE_BAD_VERSION;

	*header = (struct kl_header){ .flags = kl_get(&pos, 1) & ~KL_WIRE_VERSION_FLAG };
	header_len = kl_get(&pos, 2);
	header->cluster = kl_get(&pos, 4);
	header->generation = kl_get(&pos, 4);
	header->voters = kl_get(&pos, 8);
	header->drift_ppm = kl_get(&pos, 4);
	header->dst = kl_get(&pos, 4);
	header->src.node = kl_get(&pos, 4);
	header->src.restart = kl_get(&pos, 4);
	header->src.nonce = kl_get(&pos, 8);
	header->seq = kl_get(&pos, 8);
	header->counter = kl_get(&pos, 8);
	header->offer = kl_get(&pos, 8);
	header->echo = kl_get(&pos, 8);

	if (header_len < KL_WIRE_HEADER_LEN || header_len > len - KL_WIRE_MAC_LEN ||
	    header->counter > KL_COUNTER_MAX || !header->src.nonce)
		return KL_WIRE_BAD;
	if (header_len >= KL_EXTENDED_LEN && !kl_wire_get_extension(pos, header_len, header))
		return KL_WIRE_BAD;
	reader->pos = buf + header_len;
	reader->end = buf + len - KL_WIRE_MAC_LEN;
	return KL_WIRE_GOT_HEADER;
}

size_t kl_wire_record_len(const struct kl_record *record)
{
	return KL_RECORD_LEN + record->name_len + record->value_len;
}

void kl_wire_put_record(u8 *buf, const struct kl_record *record)
{
	const struct kl_msg *msg = &record->msg;

	kl_put(&buf, msg->type, 1);
	kl_put(&buf, msg->flags, 1);
	kl_put(&buf, kl_wire_record_len(record), 2);
	kl_put(&buf, msg->ballot.counter, 8);
	kl_put(&buf, msg->aux, 8);
	if (msg->type == KL_HANDOVER_REQUEST) {
		kl_put(&buf, msg->target_node, 4);
		kl_put(&buf, msg->rank, 1);
	} else {
		kl_put(&buf, msg->time_us, 4);
		kl_put(&buf, msg->verdict, 1);
	}
	kl_put(&buf, record->name_len, 1);
	kl_put(&buf, record->value_len, 1);
	memcpy(buf, record->name, record->name_len);
	if (record->value_len)
		memcpy(buf + record->name_len, record->value, record->value_len);
}

/* The caller fills in the owner of the ballot from the session. */
static bool kl_wire_get_record(const u8 *pos, size_t len, struct kl_record *record)
{
	struct kl_msg *msg = &record->msg;

	if (len < KL_RECORD_LEN)
		return false;
	msg->ballot.counter = kl_get(&pos, 8);
	msg->aux = kl_get(&pos, 8);
	if (msg->type == KL_HANDOVER_REQUEST) {
		msg->target_node = kl_get(&pos, 4);
		msg->rank = kl_get(&pos, 1);
	} else {
		msg->time_us = kl_get(&pos, 4);
		msg->verdict = kl_get(&pos, 1);
	}
	record->name_len = kl_get(&pos, 1);
	record->value_len = kl_get(&pos, 1);
	if (kl_wire_record_len(record) > len)
		return false;
	record->name = (const char *)pos;
	record->value = pos + record->name_len;

	if (kl_is_request(msg) && msg->time_us < KLEASE_TTL_MIN / KL_US)
		return false;
	return (msg->ballot.counter || msg->type == KL_WITHDRAW) &&
	       msg->ballot.counter <= KL_COUNTER_MAX && msg->aux <= KL_COUNTER_MAX &&
	       record->value_len <= KLEASE_VALUE_MAX && record->name_len &&
	       !memchr(record->name, 0, record->name_len);
}

size_t kl_wire_hello_len(const struct kl_hello *hello)
{
	const struct kl_list *voters = &hello->report.vote.membership.voters;

	return KL_HELLO_LEN + hello->count * KL_SIGHTING_LEN +
	       (voters->count ? KL_REPORT_LEN + kl_vote_len(voters->count) + KL_GRANT_LEN : 0);
}

void kl_wire_put_hello(u8 *buf, const struct kl_hello *hello)
{
	unsigned int i;

	kl_put(&buf, KL_WIRE_HELLO, 1);
	kl_put(&buf, hello->flags, 1);
	kl_put(&buf, kl_wire_hello_len(hello), 2);
	kl_put(&buf, hello->stamp, 8);
	kl_put(&buf, hello->count, 2);
	for (i = 0; i < hello->count; i++) {
		kl_put(&buf, hello->seen[i].node, 4);
		kl_put(&buf, hello->seen[i].nonce, 8);
	}
	if (!hello->report.vote.membership.voters.count)
		return;
	kl_put(&buf, hello->report.flags, 1);
	kl_put(&buf, hello->report.goal, 8);
	kl_put_vote(&buf, &hello->report.vote);
	kl_put(&buf, hello->report.longest_grant, KL_GRANT_LEN);
}

static bool kl_wire_get_report(const u8 *pos, const u8 *end, struct kl_report *report)
{
	*report = (struct kl_report){};
	if (end - pos < KL_REPORT_LEN + (long)kl_vote_len(1))
		return true;
	report->flags = kl_get(&pos, 1);
	report->goal = kl_get(&pos, 8);
	if (!kl_get_vote(&pos, end, &report->vote))
		return false;
	if (end - pos >= KL_GRANT_LEN)
		report->longest_grant = kl_min(kl_get(&pos, KL_GRANT_LEN), KL_QUARANTINE_MAX);
	return true;
}

static bool kl_wire_get_hello(const u8 *pos, size_t len, struct kl_hello *hello)
{
	const u8 *start = pos - KL_PREFIX_LEN;
	unsigned int i, count;

	if (len < KL_HELLO_LEN)
		return false;
	hello->stamp = kl_get(&pos, 8);
	count = kl_get(&pos, 2);
	if (KL_HELLO_LEN + count * KL_SIGHTING_LEN > len)
		return false;

	hello->count = kl_min(count, KLEASE_VOTERS_MAX);
	for (i = 0; i < hello->count; i++) {
		hello->seen[i].node = kl_get(&pos, 4);
		hello->seen[i].nonce = kl_get(&pos, 8);
	}
	return kl_wire_get_report(start + KL_HELLO_LEN + count * KL_SIGHTING_LEN, start + len,
				  &hello->report);
}

enum kl_wire_result kl_wire_next(struct kl_reader *reader, struct kl_record *record,
				 struct kl_hello *hello)
{
	while (reader->pos < reader->end) {
		size_t len, room = reader->end - reader->pos;
		const u8 *pos = reader->pos;
		u8 type, flags;

		if (room < KL_PREFIX_LEN)
			return KL_WIRE_BAD;
		type = kl_get(&pos, 1);
		flags = kl_get(&pos, 1);
		len = kl_get(&pos, 2);
		if (len < KL_PREFIX_LEN || len > room)
			return KL_WIRE_BAD;
		reader->pos += len;

		if (type == KL_WIRE_HELLO) {
			hello->flags = flags;
			return kl_wire_get_hello(pos, len, hello) ? KL_WIRE_GOT_HELLO : KL_WIRE_BAD;
		}
		if (type >= KL_PREPARE && type <= KL_REVOKED) {
			record->msg.type = type;
			record->msg.flags = flags;
			return kl_wire_get_record(pos, len, record) ? KL_WIRE_GOT_RECORD :
								      KL_WIRE_BAD;
		}
	}
	return KL_WIRE_END;
}

/* This check lets the caller drop a whole datagram before any of its records has taken effect. */
bool kl_wire_well_formed(const struct kl_reader *reader)
{
	struct kl_reader ahead = *reader;
	enum kl_wire_result result;
	struct kl_record record;
	struct kl_hello hello;

	do
		result = kl_wire_next(&ahead, &record, &hello);
	while (result != KL_WIRE_END && result != KL_WIRE_BAD);
	return result == KL_WIRE_END;
}
