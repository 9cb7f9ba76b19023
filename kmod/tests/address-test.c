// SPDX-License-Identifier: GPL-2.0
/* Members with an address that is not known. */
#include "rig.h"

#define EXPECT_HOME(peers, n, path, endpoint) \
	KUNIT_EXPECT_TRUE(test, has_home(peers, n, path, endpoint))

#define UNKNOWN ((struct kl_endpoint){ .port = htons(7411) })

static struct kl_endpoint known(u8 network, u8 host)
{
	struct kl_endpoint address = rig_address(network, host);

	address.port = UNKNOWN.port;
	return address;
}

static bool has_home(const struct kl_peers *peers, u32 n, int path, struct kl_endpoint endpoint)
{
	return kl_endpoint_eq(&kl_peers_by_id(peers, n)->member.configured[path], &endpoint);
}

static void an_unknown_peer_is_no_rival(struct kunit *test)
{
	struct kl_route routes[KL_ROUTES_MAX];
	struct rig *r = test->priv;

	rig_file(r, "123", "");
	r->members[1].configured[0] = UNKNOWN;
	KUNIT_ASSERT_EQ(test, rig_start(r), 0);
	KUNIT_EXPECT_EQ(test, kl_link_routes(&r->roster, rig_peer(r, 2), r->now, routes), 0);
	rig_draft(r, 2);
	r->in.from = rig_address(0, 2);
	KUNIT_EXPECT_EQ(test, rig_deliver(r), KL_DROP_FOREIGN);
	KUNIT_EXPECT_EQ(test, kl_peer_fault(&r->roster, rig_peer(r, 2), r->now), KLEASE_FAULT_NONE);

	rig_file(r, "123", "");
	KUNIT_ASSERT_EQ(test, rig_reload(r), 0);
	rig_draft(r, 2);
	r->in.from = rig_address(0, 2);
	KUNIT_EXPECT_EQ(test, rig_deliver(r), KL_RX_DATAGRAMS);
}

static void a_second_address_serves_alone(struct kunit *test)
{
	struct kl_route routes[KL_ROUTES_MAX];
	struct rig *r = test->priv;
	struct kl_header header;

	rig_file(r, "12", "");
	r->members[0].configured[0] = UNKNOWN;
	r->members[0].configured[1] = known(1, 1);
	r->members[1].configured[1] = known(1, 2);
	KUNIT_ASSERT_EQ(test, rig_start(r), 0);
	KUNIT_ASSERT_EQ(test, kl_link_routes(&r->roster, rig_peer(r, 2), r->now, routes), 1);
	KUNIT_EXPECT_EQ(test, routes[0].path, 1);

	r->members[0].configured[1] = known(1, 9);
	KUNIT_ASSERT_EQ(test, rig_reload(r), 0);
	kl_link_stamp(&r->roster, rig_peer(r, 2), r->now, &header);
	KUNIT_EXPECT_EQ(test, header.moved[1].family, 0);
}

static void a_reload_takes_no_address_away(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "456");
	rig_file(r, "123", "45");
	r->members[0].configured[0] = UNKNOWN;
	r->members[1].configured[0] = UNKNOWN;
	r->members[1].configured[1] = UNKNOWN;
	r->members[2].configured[0] = known(0, 5);
	r->members[3].configured[0] = UNKNOWN;
	r->members[4].configured[0] = UNKNOWN;
	KUNIT_ASSERT_EQ(test, rig_fill(r), 0);
	kl_peers_inherit(&r->peers, &r->roster.peers);
	EXPECT_HOME(&r->peers, 1, 0, known(0, 1));
	EXPECT_HOME(&r->peers, 2, 0, known(0, 2));
	EXPECT_HOME(&r->peers, 2, 1, UNKNOWN);
	EXPECT_HOME(&r->peers, 3, 0, known(0, 5));
	EXPECT_HOME(&r->peers, 4, 0, known(0, 4));
	EXPECT_HOME(&r->peers, 5, 0, UNKNOWN);
}

static void a_start_takes_the_stored_addresses(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	r->members[0].configured[0] = UNKNOWN;
	r->members[1].configured[0] = UNKNOWN;
	r->members[2].configured[0] = UNKNOWN;
	KUNIT_ASSERT_EQ(test, rig_start(r), 0);
	EXPECT_HOME(&r->roster.peers, 1, 0, known(0, 1));
	EXPECT_HOME(&r->roster.peers, 3, 0, known(0, 3));

	/* But none of another family. */
	r->members[1].configured[0] = known(0, 2);
	r->members[1].configured[0].family = AF_INET6;
	KUNIT_ASSERT_EQ(test, rig_start(r), 0);
	EXPECT_HOME(&r->roster.peers, 3, 0, UNKNOWN);
}

static void a_leaving_voter_needs_no_address(struct kunit *test)
{
	struct rig *r = test->priv;

	rig_cluster(r, "123", "");
	rig_peer(r, 3)->member.configured[0] = UNKNOWN;
	rig_file(r, "12", "");
	KUNIT_ASSERT_EQ(test, rig_reload(r), 0);
	KUNIT_EXPECT_TRUE(test, rig_peer(r, 3));
}

static void an_absent_address_is_not_an_unknown_one(struct kunit *test)
{
	const struct kl_member member = { .configured = { {}, { .family = AF_INET } } };

	KUNIT_EXPECT_TRUE(test, kl_member_family(&member) == AF_INET);
	KUNIT_EXPECT_FALSE(test, kl_member_has(&member, &member.configured[0]));
	KUNIT_EXPECT_FALSE(test, kl_endpoint_unknown(&member.configured[0]));
}

static struct kunit_case address_cases[] = {
	KUNIT_CASE(an_absent_address_is_not_an_unknown_one),
	KUNIT_CASE(an_unknown_peer_is_no_rival),
	KUNIT_CASE(a_second_address_serves_alone),
	KUNIT_CASE(a_reload_takes_no_address_away),
	KUNIT_CASE(a_start_takes_the_stored_addresses),
	KUNIT_CASE(a_leaving_voter_needs_no_address),
	{},
};

static struct kunit_suite address_suite = {
	.name = "klease-address",
	.init = rig_init,
	.test_cases = address_cases,
};
kunit_test_suite(address_suite);
