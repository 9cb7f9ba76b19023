// SPDX-License-Identifier: GPL-2.0
#include <kunit/test.h>

#include "roster/session.h"

static const struct kl_header sample_header = {
	.src = { .nonce = 0x3132333435363738, .restart = 0x2d2e2f30, .node = 0x292a2b2c },
	.cluster = 0x11121314,
	.generation = 0x15161718,
	.voters = 0x191a1b1c1d1e1f20,
	.drift_ppm = 0x21222324,
	.dst = 0x25262728,
	.seq = 0x393a3b3c3d3e3f40,
	.counter = 0x0002434445464748,
	.offer = 0x494a4b4c4d4e4f50,
	.echo = 0x5152535455565758,
};

static const struct kl_record sample_record = {
	.msg = { .type = KL_ACCEPT, .flags = 1, .ballot.counter = 7, .aux = 6, .time_us = 65536 },
	.name = "db",
	.name_len = 2,
	.value = "v",
	.value_len = 1,
};

/* The bytes of wire version 1, which must never change. */
static const char golden[] = "KLSE\x01\x02\0\x50\x11\x12\x13\x14\x15\x16\x17\x18"
			     "\x19\x1a\x1b\x1c\x1d\x1e\x1f\x20\x21\x22\x23\x24\x25\x26\x27\x28"
			     "\x29\x2a\x2b\x2c\x2d\x2e\x2f\x30\x31\x32\x33\x34\x35\x36\x37\x38"
			     "\x39\x3a\x3b\x3c\x3d\x3e\x3f\x40\0\x02\x43\x44\x45\x46\x47\x48"
			     "\x49\x4a\x4b\x4c\x4d\x4e\x4f\x50\x51\x52\x53\x54\x55\x56\x57\x58"
			     "\x03\x01\0\x1e\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\0\x06"
			     "\0\x01\0\0\0\x02\001dbv";

#define BODY_LEN (sizeof(golden) - 1)
#define RECORD KL_WIRE_HEADER_LEN

/* In an allocation of the exact size, so that KASAN sees any read beyond it. */
static bool parses(const void *body, size_t len)
{
	u8 *buf = kzalloc(len + KL_WIRE_MAC_LEN, GFP_KERNEL | __GFP_NOFAIL);
	struct kl_header header;
	struct kl_reader reader;
	bool good;

	memcpy(buf, body, len);
	good = kl_wire_open(&reader, buf, len + KL_WIRE_MAC_LEN, &header) == KL_WIRE_GOT_HEADER &&
	       kl_wire_well_formed(&reader);
	kfree(buf);
	return good;
}

static void encodes_as_released(struct kunit *test)
{
	u8 buf[BODY_LEN];

	KUNIT_ASSERT_EQ(test, RECORD + kl_wire_record_len(&sample_record), BODY_LEN);
	kl_wire_put_header(buf, &sample_header);
	kl_wire_put_record(buf + RECORD, &sample_record);
	KUNIT_EXPECT_MEMEQ(test, buf, golden, BODY_LEN);
}

static void decodes_as_released(struct kunit *test)
{
	u8 buf[BODY_LEN + KL_WIRE_MAC_LEN] = {}, again[BODY_LEN];
	struct kl_record record;
	struct kl_header header;
	struct kl_reader reader;
	struct kl_hello hello;

	memcpy(buf, golden, BODY_LEN);
	KUNIT_ASSERT_EQ(test, kl_wire_open(&reader, buf, sizeof(buf), &header), KL_WIRE_GOT_HEADER);
	KUNIT_ASSERT_EQ(test, kl_wire_next(&reader, &record, &hello), KL_WIRE_GOT_RECORD);
	KUNIT_EXPECT_EQ(test, kl_wire_next(&reader, &record, &hello), KL_WIRE_END);
	kl_wire_put_header(again, &header);
	kl_wire_put_record(again + RECORD, &record);
	KUNIT_EXPECT_MEMEQ(test, again, golden, BODY_LEN);
}

static void a_handover_request_has_a_target_and_a_rank(struct kunit *test)
{
	static const char bytes[] = "\x08\x30\0\x1d" /* type, flags and length */
				    "\0\0\0\0\0\0\0\x07" /* counter */
				    "\0\0\0\0\0\0\0\x06" /* token */
				    "\xa1\xa2\xa3\xa4" /* target node */
				    "\xc8" /* rank */
				    "\x02\0db"; /* the two lengths, and the name */
	const struct kl_record sent = {
		.msg = { .type = KL_HANDOVER_REQUEST,
			 .flags = KL_OVERDUE | KL_RELAYED,
			 .ballot.counter = 7,
			 .aux = 6,
			 .target_node = 0xa1a2a3a4,
			 .rank = 200 },
		.name = "db",
		.name_len = 2,
	};
	u8 buf[sizeof(bytes) - 1];
	struct kl_reader reader = { buf, buf + sizeof(buf) };
	struct kl_record got;
	struct kl_hello hello;

	KUNIT_ASSERT_EQ(test, kl_wire_record_len(&sent), sizeof(buf));
	kl_wire_put_record(buf, &sent);
	KUNIT_EXPECT_MEMEQ(test, buf, bytes, sizeof(buf));

	KUNIT_ASSERT_EQ(test, kl_wire_next(&reader, &got, &hello), KL_WIRE_GOT_RECORD);
	KUNIT_EXPECT_EQ(test, got.msg.type, KL_HANDOVER_REQUEST);
	KUNIT_EXPECT_EQ(test, got.msg.target_node, 0xa1a2a3a4);
	KUNIT_EXPECT_EQ(test, got.msg.rank, 200);
}

static void refuses_every_truncation(struct kunit *test)
{
	size_t len;

	for (len = 0; len <= BODY_LEN; len++)
		KUNIT_EXPECT_EQ(test, parses(golden, len), len == RECORD || len == BODY_LEN);
}

static void refuses_bad_fields(struct kunit *test)
{
	static const struct {
		size_t offset;
		u8 value;
	} damage[] = {
		{ 0, 'k' }, /* magic */
		{ 4, 2 }, /* version */
		{ 5, 0 }, /* the flag of the version */
		{ 7, 79 }, /* header too short */
		{ 6, 1 }, /* header too long */
		{ 57, 0x20 }, /* counter of 2^53 or more */
		{ RECORD + 3, 0 }, /* record of no length */
		{ RECORD + 3, 31 }, /* record beyond the end */
		{ RECORD + 5, 0x20 }, /* ballot of 2^53 or more */
		{ RECORD + 11, 0 }, /* ballot 0 */
		{ RECORD + 13, 0x20 }, /* aux of 2^53 or more */
		{ RECORD + 21, 0 }, /* TTL below the least */
		{ RECORD + 25, 0 }, /* empty name */
		{ RECORD + 25, 3 }, /* name beyond the record */
		{ RECORD + 28, 0 }, /* NUL in the name */
	};
	u8 buf[BODY_LEN];
	int i;

	for (i = 0; i < ARRAY_SIZE(damage); i++) {
		memcpy(buf, golden, BODY_LEN);
		buf[damage[i].offset] = damage[i].value;
		KUNIT_EXPECT_FALSE_MSG(test, parses(buf, BODY_LEN), "damage %d", i);
	}
}

static void skips_what_later_releases_add(struct kunit *test)
{
	u8 buf[BODY_LEN + 64] = {}, *pos = buf + RECORD + 8;
	struct kl_record record;
	struct kl_header header;
	struct kl_reader reader;
	struct kl_hello hello;

	memcpy(buf, golden, RECORD);
	buf[7] += 8;
	memcpy(pos, "\x63\0\0\x06xx", 6);
	pos += 6;
	kl_wire_put_record(pos, &sample_record);
	pos[3] += 5;
	pos += pos[3];

	KUNIT_ASSERT_EQ(test, kl_wire_open(&reader, buf, pos - buf + KL_WIRE_MAC_LEN, &header),
			KL_WIRE_GOT_HEADER);
	KUNIT_ASSERT_EQ(test, kl_wire_next(&reader, &record, &hello), KL_WIRE_GOT_RECORD);
	KUNIT_EXPECT_MEMEQ(test, record.name, "db", 2);
	KUNIT_EXPECT_EQ(test, kl_wire_next(&reader, &record, &hello), KL_WIRE_END);
}

static void hello_round_trip(struct kunit *test)
{
	const struct kl_hello sent = { 99, KL_HELLO_PING, 2, { { 5, 6 }, { 7, 8 } } };
	struct kl_record record;
	struct kl_reader reader;
	struct kl_hello got;
	u8 buf[64];

	kl_wire_put_hello(buf, &sent);
	reader = (struct kl_reader){ buf, buf + kl_wire_hello_len(&sent) };
	KUNIT_ASSERT_EQ(test, kl_wire_next(&reader, &record, &got), KL_WIRE_GOT_HELLO);
	KUNIT_EXPECT_EQ(test, got.stamp, 99ULL);
	KUNIT_EXPECT_EQ(test, got.flags, KL_HELLO_PING);
	KUNIT_EXPECT_EQ(test, got.count, 2);
	KUNIT_EXPECT_EQ(test, got.seen[1].nonce, 7ULL);
	KUNIT_EXPECT_EQ(test, got.seen[1].node, 8U);

	buf[13] = 3;
	reader.pos = buf;
	KUNIT_EXPECT_FALSE(test, kl_wire_well_formed(&reader));
}

static void refuses_what_is_out_of_bounds(struct kunit *test)
{
	u8 *buf = kunit_kzalloc(test, 2 * KL_WIRE_MAX, GFP_KERNEL);
	struct kl_header header = sample_header;
	struct kl_record record = sample_record;

	KUNIT_ASSERT_TRUE(test, buf);
	header.src.nonce = 0;
	kl_wire_put_header(buf, &header);
	KUNIT_EXPECT_FALSE(test, parses(buf, RECORD));

	/* A header that is too short, though a record of no known type would follow it. */
	header = sample_header;
	header.echo = 0x63000004;
	kl_wire_put_header(buf, &header);
	buf[7] -= 4;
	KUNIT_EXPECT_FALSE(test, parses(buf, RECORD));
	buf[7] += 4;

	memcpy(buf + RECORD, "\0\0\x04\x50", 4);
	KUNIT_EXPECT_TRUE(test, parses(buf, KL_WIRE_MAX - KL_WIRE_MAC_LEN));
	buf[RECORD + 3]++;
	KUNIT_EXPECT_FALSE(test, parses(buf, KL_WIRE_MAX - KL_WIRE_MAC_LEN + 1));

	/* A record that ends within its own prefix, and one within its fields. */
	memcpy(buf + RECORD, "\x63\0\0\x02\0\x04", 6);
	KUNIT_EXPECT_FALSE(test, parses(buf, RECORD + 6));
	memcpy(buf + RECORD, "\x03\0\0\x04", 4);
	KUNIT_EXPECT_FALSE(test, parses(buf, RECORD + 4));

	record.value = buf + KL_WIRE_MAX;
	record.value_len = KLEASE_VALUE_MAX + 1;
	kl_wire_put_record(buf + RECORD, &record);
	KUNIT_EXPECT_FALSE(test, parses(buf, RECORD + kl_wire_record_len(&record)));

	record = sample_record;
	record.msg.type = KL_PREPARE;
	record.msg.time_us = 1;
	kl_wire_put_record(buf + RECORD, &record);
	KUNIT_EXPECT_FALSE(test, parses(buf, BODY_LEN));
	/* Only a Withdraw has no ballot. */
	record.msg = (struct kl_msg){ .type = KL_WITHDRAW };
	kl_wire_put_record(buf + RECORD, &record);
	KUNIT_EXPECT_TRUE(test, parses(buf, BODY_LEN));
	/* A handover request is decoded, and so checked. Unknown types are skipped. */
	record.msg.type = KL_REVOKED;
	kl_wire_put_record(buf + RECORD, &record);
	KUNIT_EXPECT_FALSE(test, parses(buf, BODY_LEN));
	record.msg.type = KL_REVOKED + 1;
	kl_wire_put_record(buf + RECORD, &record);
	KUNIT_EXPECT_TRUE(test, parses(buf, BODY_LEN));
}

static void the_extension_has_keys_and_addresses(struct kunit *test)
{
	u8 buf[KL_WIRE_HEADER_MAX + 8 + KL_WIRE_MAC_LEN] = {};
	struct kl_header sent = sample_header, got;
	struct kl_reader reader;
	size_t i, len;

	for (i = 0; i < 4; i++) {
		/* Keys alone, two addresses of IPv6, one, and one of IPv4. */
		static const u8 extra[] = { 0, 36, 18, 6 };

		memset(sent.moved, 0, sizeof(sent.moved));
		sent.keys = !i;
		sent.moved[0].family = i == 3 ? AF_INET : i ? AF_INET6 : 0;
		sent.moved[0].v6.s6_addr[i == 3 ? 3 : 15] = i;
		sent.moved[i == 1] = sent.moved[0];
		len = kl_wire_header_len(&sent);
		KUNIT_ASSERT_EQ(test, len, RECORD + 20 + extra[i]);
		kl_wire_put_header(buf, &sent);
		KUNIT_EXPECT_EQ(test, !buf[RECORD + 19], !i);
		KUNIT_ASSERT_EQ(test, kl_wire_open(&reader, buf, len + KL_WIRE_MAC_LEN, &got),
				KL_WIRE_GOT_HEADER);
		KUNIT_EXPECT_EQ(test, got.keys, sent.keys);
		KUNIT_EXPECT_MEMEQ(test, got.moved, sent.moved, sizeof(got.moved));
	}

	/* An address of no known length, and more addresses than there is room for. */
	buf[RECORD + 19] = 3;
	KUNIT_EXPECT_FALSE(test, parses(buf, len));
	buf[RECORD + 19] = 4;
	buf[RECORD + 17] = 3;
	KUNIT_EXPECT_FALSE(test, parses(buf, len));
	/* A later release may have a third. */
	buf[7] += 12;
	memset(buf + len, 0xff, 12);
	KUNIT_ASSERT_EQ(test, kl_wire_open(&reader, buf, buf[7] + KL_WIRE_MAC_LEN, &got),
			KL_WIRE_GOT_HEADER);
	KUNIT_EXPECT_EQ(test, got.flags, 0);
}

static void an_epoch_alone_extends_the_header(struct kunit *test)
{
	u8 buf[KL_WIRE_HEADER_MAX + KL_WIRE_MAC_LEN] = {};
	struct kl_header sent = sample_header, got;
	struct kl_reader reader;
	size_t len;

	sent.epoch = 7;
	len = kl_wire_header_len(&sent) + KL_WIRE_MAC_LEN;
	kl_wire_put_header(buf, &sent);
	KUNIT_ASSERT_EQ(test, kl_wire_open(&reader, buf, len, &got), KL_WIRE_GOT_HEADER);
	KUNIT_EXPECT_EQ(test, got.epoch, 7);
}

static void a_report_may_leave_out_the_longest_grant(struct kunit *test)
{
	struct kl_hello sent = { .report.vote.membership.voters = { 7, { 2 }, 1 } }, got;
	struct kl_record record;
	struct kl_reader reader;
	u8 buf[128];
	int cut;

	sent.report.longest_grant = 5;
	KUNIT_ASSERT_LE(test, kl_wire_hello_len(&sent), sizeof(buf));
	for (cut = 0; cut <= 8; cut += 8) {
		kl_wire_put_hello(buf, &sent);
		buf[3] -= cut;
		reader = (struct kl_reader){ buf, buf + buf[3] };
		KUNIT_ASSERT_EQ(test, kl_wire_next(&reader, &record, &got), KL_WIRE_GOT_HELLO);
		KUNIT_EXPECT_EQ(test, got.report.vote.membership.voters.count, 1);
		KUNIT_EXPECT_EQ(test, got.report.longest_grant, cut ? 0 : 5);
	}
}

static void a_report_has_a_list_of_voters_in_order(struct kunit *test)
{
	enum {
		COUNT = RECORD + 14 + 9 + 52
	};
	struct kl_hello hello = { .report.vote.membership.voters = { 7, { 0, 2 }, 2 } };
	u8 buf[COUNT + 1 + 4 * (KL_LIST_MAX + 1)] = {};
	int i;

	memcpy(buf, golden, RECORD);
	kl_wire_put_hello(buf + RECORD, &hello);
	KUNIT_EXPECT_TRUE(test, parses(buf, COUNT + 17));
	/* The time of the longest grant may be left out. */
	buf[RECORD + 3] -= 8;
	KUNIT_EXPECT_TRUE(test, parses(buf, COUNT + 9));
	buf[COUNT + 8] = 0;
	KUNIT_EXPECT_FALSE(test, parses(buf, COUNT + 9));
	buf[COUNT] = 0;
	KUNIT_EXPECT_FALSE(test, parses(buf, COUNT + 9));

	for (i = 1; i <= KL_LIST_MAX + 1; i++)
		buf[COUNT + 4 * i] = i;
	buf[RECORD + 3] = sizeof(buf) - RECORD;
	buf[COUNT] = KL_LIST_MAX + 1;
	KUNIT_EXPECT_FALSE(test, parses(buf, sizeof(buf)));
	buf[COUNT] = KL_LIST_MAX;
	KUNIT_EXPECT_TRUE(test, parses(buf, sizeof(buf)));
	buf[RECORD + 3] -= 5;
	buf[sizeof(buf) - 6] = 1;
	KUNIT_EXPECT_FALSE(test, parses(buf, sizeof(buf) - 5));
}

static enum kl_admission arrive(struct kl_session *session, const struct kl_header *header)
{
	enum kl_admission admission = kl_session_check(session, header);

	if (admission == KL_ADMIT || admission == KL_OPENS)
		kl_session_accept(session, header);
	return admission;
}

/* Returns the datagram with which @a opens its session at @b. */
static struct kl_header handshake(struct kunit *test, struct kl_session *a, u64 nonce,
				  struct kl_session *b)
{
	struct kl_header ping = { .src.nonce = nonce }, challenge = { .src.nonce = 99 };

	kl_session_init(a, nonce << 32);
	kl_session_stamp(a, &ping);
	KUNIT_EXPECT_EQ(test, arrive(b, &ping), KL_UNPROVEN);
	kl_session_challenge(b, &ping, &challenge);
	KUNIT_EXPECT_EQ(test, arrive(a, &challenge), KL_OPENS);
	kl_session_stamp(a, &ping);
	KUNIT_EXPECT_EQ(test, arrive(b, &ping), KL_OPENS);
	return ping;
}

static void session_outlives_no_restart(struct kunit *test)
{
	struct kl_header old, unsent = { .src.nonce = 1 }, new;
	struct kl_session a, b;

	kl_session_init(&b, 1000);
	old = handshake(test, &a, 1, &b);
	KUNIT_EXPECT_EQ(test, arrive(&b, &old), KL_REPLAYED);
	kl_session_stamp(&a, &unsent);

	new = handshake(test, &a, 2, &b);
	KUNIT_EXPECT_EQ(test, arrive(&b, &old), KL_UNPROVEN);
	KUNIT_EXPECT_EQ(test, arrive(&b, &unsent), KL_UNPROVEN);

	kl_session_init(&b, 2000);
	KUNIT_EXPECT_EQ(test, arrive(&b, &new), KL_UNPROVEN);
}

static void window_admits_each_once(struct kunit *test)
{
	struct kl_header header;
	struct kl_session a, b;
	u64 top, seq;

	kl_session_init(&b, 1000);
	header = handshake(test, &a, 1, &b);
	for (top = 5000; top < 10000; top += KL_WINDOW + 37) {
		for (seq = top; seq > top - KL_WINDOW; seq--) {
			header.seq = seq;
			KUNIT_ASSERT_EQ(test, arrive(&b, &header), KL_ADMIT);
			KUNIT_ASSERT_EQ(test, arrive(&b, &header), KL_REPLAYED);
		}
		header.seq = seq;
		KUNIT_EXPECT_EQ(test, arrive(&b, &header), KL_REPLAYED);
	}
}

static void a_session_is_with_one_incarnation(struct kunit *test)
{
	struct kl_header header;
	struct kl_session a, b;

	kl_session_init(&b, 1000);
	header = handshake(test, &a, 1, &b);
	header.seq += 2;
	header.offer = 7;
	KUNIT_EXPECT_EQ(test, arrive(&b, &header), KL_ADMIT);
	/* The offer of a datagram that was overtaken is out of date. */
	header.seq--;
	header.offer = 6;
	KUNIT_EXPECT_EQ(test, arrive(&b, &header), KL_ADMIT);
	KUNIT_EXPECT_EQ(test, b.echo, 7ULL);
	header.seq += 2;
	header.src.nonce++;
	KUNIT_EXPECT_EQ(test, arrive(&b, &header), KL_UNPROVEN);
}

static struct kunit_case wire_cases[] = {
	KUNIT_CASE(encodes_as_released),
	KUNIT_CASE(decodes_as_released),
	KUNIT_CASE(a_handover_request_has_a_target_and_a_rank),
	KUNIT_CASE(refuses_every_truncation),
	KUNIT_CASE(refuses_bad_fields),
	KUNIT_CASE(skips_what_later_releases_add),
	KUNIT_CASE(hello_round_trip),
	KUNIT_CASE(refuses_what_is_out_of_bounds),
	KUNIT_CASE(the_extension_has_keys_and_addresses),
	KUNIT_CASE(an_epoch_alone_extends_the_header),
	KUNIT_CASE(a_report_may_leave_out_the_longest_grant),
	KUNIT_CASE(a_report_has_a_list_of_voters_in_order),
	KUNIT_CASE(session_outlives_no_restart),
	KUNIT_CASE(window_admits_each_once),
	KUNIT_CASE(a_session_is_with_one_incarnation),
	{},
};

static struct kunit_suite wire_suite = { .name = "klease-wire", .test_cases = wire_cases };
kunit_test_suite(wire_suite);
