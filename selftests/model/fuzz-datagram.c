// SPDX-License-Identifier: GPL-2.0
/*
 * The decoder as a peer with the key reaches it, and the session and the core
 * behind it. The input is a datagram without its MAC.
 */
#include <assert.h>
#include <stdlib.h>

#include "roster/session.h"

int LLVMFuzzerTestOneInput(const u8 *data, size_t len);

static void check_round_trip(const struct kl_record *record)
{
	u8 buf[KL_WIRE_MAX];
	struct kl_reader reader = { buf, buf + kl_wire_record_len(record) };
	struct kl_record again;
	struct kl_hello hello;

	kl_wire_put_record(buf, record);
	assert(kl_wire_next(&reader, &again, &hello) == KL_WIRE_GOT_RECORD);
	assert(again.name_len == record->name_len && again.value_len == record->value_len);
	assert(!memcmp(again.name, record->name, record->name_len + record->value_len));
	assert(again.msg.ballot.counter == record->msg.ballot.counter &&
	       again.msg.aux == record->msg.aux && again.msg.time_us == record->msg.time_us);
}

/* Whatever it is told, a node sends only what its peers can decode. */
static void check_output(struct kl_out *out, const struct kl_core *core)
{
	assert(out->count <= KL_OUT_MAX && core->counter <= KL_COUNTER_MAX);
	while (out->count)
		check_round_trip(&(struct kl_record){ out->msg[--out->count], "x", .name_len = 1 });
}

static void feed(struct kl_reader *reader, const struct kl_header *header)
{
	struct kl_core core = {
		.self = { 1, 1, 1 },
		.max_ttl_us = 5000000,
		.drift_ppm = 110000,
		.voters = 7,
		.fast_path = header->flags & 2,
		.quorum_seen = true,
		.random = 1,
	};
	enum kl_wire_result result;
	struct kl_lease_state state = {};
	struct kl_record record;
	struct kl_out out = {};
	struct kl_hello hello;
	u64 now = KL_MS;

	kl_core_observe(&core, now, header->counter);
	while ((result = kl_wire_next(reader, &record, &hello)) != KL_WIRE_END) {
		assert(result != KL_WIRE_BAD);
		if (!state.proposer.ttl_us)
			kl_proposer_want(&state, &core, now, 1000000, header->flags & 4, &out);
		check_output(&out, &core);

		/* A hello stands for the passing of time. */
		if (result == KL_WIRE_GOT_HELLO) {
			assert(hello.count <= KLEASE_VOTERS_MAX);
			now += (u32)hello.stamp;
			kl_lease_state_tick(&state, &core, now, &out);
		} else {
			check_round_trip(&record);
			record.msg.ballot.owner = kl_is_reply(&record.msg) ? core.self :
									     header->src;
			kl_lease_state_receive(&state, &core, now, record.name_len % 3, &record.msg,
					       &out);
		}
		check_output(&out, &core);
		assert(state.proposer.deadline <= now + 1000 * KL_MS);
	}
}

int LLVMFuzzerTestOneInput(const u8 *data, size_t len)
{
	u8 *datagram = calloc(1, len + KL_WIRE_MAC_LEN);
	struct kl_session session;
	struct kl_header header;
	struct kl_reader reader;

	memcpy(datagram, data, len);
	if (kl_wire_open(&reader, datagram, len + KL_WIRE_MAC_LEN, &header) == KL_WIRE_GOT_HEADER &&
	    kl_wire_well_formed(&reader)) {
		kl_session_init(&session, 0);
		header.echo = session.cookie + 1;
		kl_session_accept(&session, &header);
		assert(kl_session_check(&session, &header) == KL_REPLAYED);
		header.seq = header.offer;
		if (kl_session_check(&session, &header) == KL_ADMIT)
			kl_session_accept(&session, &header);
		assert(kl_session_check(&session, &header) == KL_REPLAYED);
		feed(&reader, &header);
	}
	free(datagram);
	return 0;
}
