// SPDX-License-Identifier: GPL-2.0
/* libklease as a daemon uses it. Needs a running node with a max-ttl of 2 s. */
#include <klease.h>
#include <poll.h>
#include <sys/socket.h>

#include "kselftest_harness.h"

#define TTL 2000000000ULL
#define PATIENCE_MS 20000

static struct klease *handle(void)
{
	struct klease *lease = klease_open();

	return lease && !klease_set_ttl(lease, TTL) ? lease : NULL;
}

static bool readable(int fd)
{
	struct pollfd pollfd = { fd, POLLIN, 0 };

	return poll(&pollfd, 1, PATIENCE_MS) == 1;
}

TEST(event_loop)
{
	struct klease *first = handle(), *second = handle();
	uint64_t token, deadline = 0;

	ASSERT_EQ(0, klease_acquire(first, "loop", KLEASE_WAIT_FOREVER));
	token = klease_held(first, &deadline);
	EXPECT_EQ(token, klease_last_token(first));
	EXPECT_GT(deadline, 0);
	EXPECT_EQ(-EAGAIN, klease_acquire(second, "loop", 0));
	EXPECT_STREQ("the lease is taken", klease_error());

	ASSERT_EQ(0, klease_request(second, "loop", 0));
	EXPECT_EQ(KLEASE_STATE_WAITING, klease_update(second));
	EXPECT_EQ(0, klease_held(second, NULL));
	klease_close(first);
	ASSERT_TRUE(readable(klease_fd(second)));
	EXPECT_EQ(KLEASE_STATE_HELD, klease_update(second));
	EXPECT_GT(klease_held(second, NULL), token);
	EXPECT_EQ(0, klease_release(second));
	EXPECT_EQ(0, klease_held(second, NULL));
}

TEST(held_does_not_ask_the_kernel)
{
	struct klease *lease = handle();
	uint64_t token;

	ASSERT_EQ(0, klease_acquire(lease, "quiet", KLEASE_WAIT_FOREVER));
	token = klease_held(lease, NULL);
	ASSERT_GT(token, 0);
	close(klease_fd(lease));
	EXPECT_EQ(token, klease_held(lease, NULL));
}

struct log {
	unsigned int count;
	unsigned int events[8];
	char value[8];
};

static int record(const struct klease_msg *msg, void *data)
{
	const void *value;
	struct log *log = data;
	size_t len;

	if (strcmp(klease_msg_string(msg, KLEASE_A_NAME) ?: "", "watched"))
		return 0;
	value = klease_msg_bytes(msg, KLEASE_A_HINT_VALUE, &len);
	if (value && len < sizeof(log->value))
		memcpy(log->value, value, len);
	log->events[log->count++ % 8] = klease_msg_uint(msg, KLEASE_A_EVENT);
	return 0;
}

TEST(events_and_queries)
{
	struct klease_conn *conn = klease_connect();
	struct klease *lease = handle();
	struct log log = {}, found = {};
	int fd = klease_subscribe(conn);

	ASSERT_GE(fd, 0);
	ASSERT_EQ(0, klease_set_value(lease, "a\0b", 3));
	ASSERT_EQ(0, klease_acquire(lease, "watched", KLEASE_WAIT_FOREVER));
	EXPECT_EQ(0, klease_get_leases(conn, "watched", record, &found));
	EXPECT_EQ(0, klease_get_leases(conn, NULL, record, &found));
	EXPECT_EQ(0, klease_get_leases(conn, "unheard of", record, &found));
	EXPECT_EQ(2, found.count);
	klease_close(lease);

	while (log.count < 4 && readable(fd))
		ASSERT_EQ(0, klease_read_events(conn, record, &log));
	EXPECT_EQ(KLEASE_EVENT_ACQUIRED, log.events[0]);
	EXPECT_EQ(KLEASE_EVENT_OWNER_HINT, log.events[1]);
	EXPECT_EQ(KLEASE_EVENT_RELEASED, log.events[2]);
	EXPECT_EQ(KLEASE_EVENT_OWNER_HINT, log.events[3]);
	EXPECT_EQ(0, memcmp(log.value, "a\0b", 3));
	klease_disconnect(conn);
}

struct nesting {
	struct klease_conn *conn;
	unsigned int depth, nodes, leases;
};

static int query_again(const struct klease_msg *msg, void *data)
{
	const char *name = klease_msg_string(msg, KLEASE_A_NAME);
	struct nesting *nesting = data;
	int err = 0;

	if (name && strncmp(name, "nested", 6))
		return 0;
	nesting->leases += !!name;
	nesting->nodes += !name;
	if (++nesting->depth < 4 && name)
		err = klease_get_node(nesting->conn, query_again, data);
	else if (nesting->depth < 4)
		err = klease_get_leases(nesting->conn, NULL, query_again, data);
	nesting->depth--;
	/* Its own message has outlasted that. */
	return name && strncmp(name, "nested", 6) ? -EINVAL : err;
}

TEST(a_callback_may_query)
{
	struct nesting nesting = { .conn = klease_connect() };

	ASSERT_EQ(0, klease_acquire(handle(), "nested1", KLEASE_WAIT_FOREVER));
	ASSERT_EQ(0, klease_acquire(handle(), "nested2", KLEASE_WAIT_FOREVER));
	EXPECT_EQ(0, klease_get_node(nesting.conn, query_again, &nesting));
	EXPECT_EQ(1 + 2, nesting.nodes);
	EXPECT_EQ(2 + 4, nesting.leases);
	EXPECT_EQ(0, klease_get_peers(nesting.conn, NULL, NULL));
}

TEST(slow_watcher_is_told_of_the_gap)
{
	struct klease_conn *conn = klease_connect(), *prompt = klease_connect();
	/* The kernel serves the earlier subscriber last. */
	int i, small = 1, prompt_fd = klease_subscribe(prompt), fd = klease_subscribe(conn);
	struct klease *lease = handle();
	struct log log = {}, sent = {};

	ASSERT_EQ(0, setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &small, sizeof(small)));
	for (i = 0; i < 20; i++)
		ASSERT_EQ(0, klease_acquire(lease, "flood", TTL) ?: klease_release(lease));
	/* Events are sent after the calls return. These four are the last. */
	ASSERT_EQ(0, klease_acquire(lease, "watched", TTL) ?: klease_release(lease));
	while (sent.count < 4 && readable(prompt_fd))
		ASSERT_EQ(0, klease_read_events(prompt, record, &sent));
	EXPECT_EQ(-ENOBUFS, klease_read_events(conn, record, &log));

	small = 1 << 16;
	ASSERT_EQ(0, setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &small, sizeof(small)));
	ASSERT_EQ(0, klease_acquire(lease, "watched", TTL));
	ASSERT_TRUE(readable(fd));
	EXPECT_EQ(0, klease_read_events(conn, record, &log));
	EXPECT_EQ(KLEASE_EVENT_ACQUIRED, log.events[0]);
}

TEST(durations)
{
	static const char *const bad[] = { "", "5", "s", "-1s", "1e3s", "1,5s", "1s ", "1.s", "2d" };
	uint64_t ns;
	size_t i;

	EXPECT_EQ(0, klease_parse_duration("1.5s", &ns));
	EXPECT_EQ(1500000000, ns);
	EXPECT_EQ(0, klease_parse_duration("250 MS", &ns));
	EXPECT_EQ(250000000, ns);
	EXPECT_EQ(-ERANGE, klease_parse_duration("99999999999999999999999us", &ns));
	for (i = 0; i < ARRAY_SIZE(bad); i++)
		EXPECT_EQ(-EINVAL, klease_parse_duration(bad[i], &ns));
}

TEST_HARNESS_MAIN
