// SPDX-License-Identifier: GPL-2.0
#include "rig.h"

/* A name hashes to its digit, so m2 and n2 hash alike. */
static u64 rig_digest(const void *data, size_t len)
{
	const u8 *bytes = data;
	u64 hash = 1;

	if (len == 2)
		return (u64)(bytes[1] - '0') << 32;
	while (len--)
		hash = (hash ^ *bytes++) * 0x100000001b3;
	return hash;
}

/* The worst output that a random number generator can give. */
static u64 rig_random(void)
{
	return 0;
}

static struct rig_notes *notes_of(struct kl_roster *roster)
{
	return &((struct rig *)roster)->notes;
}

static void rig_send_hello(struct kl_roster *roster, struct kl_peer *peer,
			   const struct kl_hello *hello)
{
	notes_of(roster)->hellos[peer->id]++;
	notes_of(roster)->hello = *hello;
}

static void rig_send_record(struct kl_roster *roster, struct kl_peer *peer,
			    const struct kl_record *record)
{
	notes_of(roster)->records[peer->id]++;
	notes_of(roster)->record = *record;
}

static void rig_answer(struct kl_roster *roster, const struct kl_arrival *cause,
		       const struct kl_header *header, const struct kl_hello *hello)
{
	notes_of(roster)->answers++;
	notes_of(roster)->answer = *hello;
}

static void rig_receive(struct kl_roster *roster, struct kl_peer *peer, u64 now,
			const struct kl_record *record)
{
	notes_of(roster)->received++;
}

static void rig_event(struct kl_roster *roster, enum klease_event event, const struct kl_peer *peer)
{
	notes_of(roster)->events[event]++;
}

static void rig_store(struct kl_roster *roster)
{
	notes_of(roster)->stores++;
}

const struct kl_host rig_host = {
	.digest = rig_digest,
	.random = rig_random,
	.send_hello = rig_send_hello,
	.send_record = rig_send_record,
	.answer = rig_answer,
	.receive = rig_receive,
	.event = rig_event,
	.store = rig_store,
};

int rig_init(struct kunit *test)
{
	struct rig *r = kunit_kzalloc(test, sizeof(*r), GFP_KERNEL);

	if (!r)
		return -ENOMEM;
	r->test = test;
	r->now = 10 * RIG_TIMEOUT;
	r->past.file = r->disk;
	memcpy(r->config.cluster, "c1", 2);
	memcpy(r->config.node, "n1", 2);
	r->config.key_ids[0] = RIG_KEY;
	r->config.keys = 1;
	r->config.max_ttl_us = RIG_TTL_US;
	r->config.drift_ppm = 1000;
	test->priv = r;
	return 0;
}

/* Node nN has the configured address rig_address(0, N). */
struct kl_endpoint rig_address(u8 network, u8 host)
{
	struct kl_endpoint address = { .v6.s6_addr = { 127, 0, network, host } };

	address.family = AF_INET;
	return address;
}

struct kl_peer *rig_peer(struct rig *r, u32 n)
{
	return kl_peers_by_id(&r->roster.peers, n);
}

struct kl_list rig_list(const char *voters)
{
	char names[3 * KL_LIST_MAX] = {};
	struct kl_list list = {};

	for (; *voters; voters++) {
		names[3 * list.count] = 'n';
		names[3 * list.count + 1] = *voters;
		list.ids[list.count++] = *voters - '0';
	}
	list.digest = rig_digest(names, 3 * list.count);
	return list;
}

static void rig_add(struct rig *r, const char *nodes, bool voter)
{
	for (; *nodes; nodes++)
		r->members[r->count++] = (struct kl_member){ { 'n', *nodes },
							     { rig_address(0, *nodes - '0') },
							     voter };
}

void rig_file(struct rig *r, const char *voters, const char *others)
{
	r->count = 0;
	rig_add(r, voters, true);
	rig_add(r, others, false);
}

int rig_fill(struct rig *r)
{
	size_t size = (r->count + KL_PEERS_SPARE) * sizeof(struct kl_peer);

	r->peers.all = kunit_kzalloc(r->test, size, GFP_KERNEL);
	KUNIT_ASSERT_TRUE(r->test, r->peers.all);
	return kl_peers_fill(&r->peers, &rig_host, r->members, r->count, &r->refusal);
}

int rig_start(struct rig *r)
{
	int err;

	KUNIT_ASSERT_EQ(r->test, rig_fill(r), 0);
	err = kl_store_recall(&r->config, &r->peers, &rig_host, &r->past, &r->refusal);
	if (!err)
		kl_roster_start(&r->roster, &rig_host, &r->config, &r->peers, r->now);
	return err;
}

int rig_reload(struct rig *r)
{
	KUNIT_ASSERT_EQ(r->test, rig_fill(r), 0);
	return kl_roster_reload(&r->roster, &r->config, &r->peers, r->now, &r->refusal);
}

/* All that is due. */
void rig_write(struct rig *r)
{
	int writes;

	for (writes = 0; kl_store_pending(&r->roster); writes++) {
		u8 *copy = r->disk + r->roster.store.copy * KL_COPY_STEP;

		KUNIT_ASSERT_LE(r->test, writes, 20);
		KUNIT_ASSERT_EQ(r->test, kl_store_next(&r->roster, copy), (int)(copy - r->disk));
		kl_roster_written(&r->roster, r->now);
	}
}

/* Start with the voters of the file as membership 1, and wait out the quarantine. */
void rig_found(struct rig *r)
{
	memset(r->disk, 0, sizeof(r->disk));
	KUNIT_ASSERT_EQ(r->test, rig_fill(r), 0);
	r->past = (struct kl_past){ r->disk, r->members, r->peers.voters.count };
	KUNIT_ASSERT_EQ(r->test, rig_start(r), 0);
	r->past.nr_old_voters = 0;
	r->now += RIG_QUARANTINE;
	rig_write(r);
	rig_forget(r);
}

void rig_cluster(struct rig *r, const char *voters, const char *others)
{
	rig_file(r, voters, others);
	rig_found(r);
}

void rig_forget(struct rig *r)
{
	memset(&r->notes, 0, sizeof(r->notes));
}

/* The next datagram of a node that is well and agrees with n1, for the test to alter. */
struct kl_header *rig_draft(struct rig *r, u32 n)
{
	const struct kl_peer *peer = rig_peer(r, n);
	struct kl_header *header = &r->in.header;

	r->in = (struct kl_arrival){ .from = rig_address(0, n), .key_id = RIG_KEY };
	header->src = (struct kl_owner){ 100 + n, 1, n };
	header->voters = kl_membership(&r->roster)->voters.digest;
	header->seq = ++r->seq;
	if (peer)
		header->echo = peer->link.session.cookie + !peer->link.session.peer.nonce;
	header->cluster = r->roster.cluster_id;
	header->drift_ppm = r->roster.config.drift_ppm;
	header->dst = 1;
	memset(&r->hello, 0, sizeof(r->hello));
	r->hello.flags = RIG_WELL;
	r->hello.report.vote.membership = *kl_membership(&r->roster);
	r->hello.report.goal = r->roster.peers.voters.digest;
	return header;
}

enum kl_stat rig_deliver(struct rig *r)
{
	kl_wire_put_hello(r->body, &r->hello);
	r->in.reader = (struct kl_reader){ r->body, r->body + kl_wire_hello_len(&r->hello) };
	return kl_link_receive(&r->roster, r->now, &r->in);
}

/* In place of the hello. */
enum kl_stat rig_deliver_record(struct rig *r, enum kl_msg_type type)
{
	const struct kl_record record = {
		.msg = { .type = type, .ballot.counter = 1, .time_us = RIG_TTL_US },
		.name = "a",
		.name_len = 1,
	};

	kl_wire_put_record(r->body, &record);
	r->in.reader = (struct kl_reader){ r->body, r->body + kl_wire_record_len(&record) };
	return kl_link_receive(&r->roster, r->now, &r->in);
}

void rig_hear(struct rig *r, const char *nodes)
{
	for (; *nodes; nodes++) {
		rig_draft(r, *nodes - '0');
		KUNIT_ASSERT_EQ(r->test, rig_deliver(r), KL_RX_DATAGRAMS);
	}
}
