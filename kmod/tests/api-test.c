// SPDX-License-Identifier: GPL-2.0
/* The exported API, against a node that runs in the initial namespace. */
#include <klease/gate.h>
#include <kunit/test.h>
#include <linux/delay.h>
#include <linux/module.h>
#include <linux/tracepoint.h>
#include <net/net_namespace.h>

#define TTL (2 * NSEC_PER_SEC)

struct listener {
	wait_queue_head_t wait;
	struct klease_status last;
	unsigned int calls;
};

static void take_status(void *priv, const struct klease_status *status)
{
	struct listener *listener = priv;

	listener->last = *status;
	listener->calls++;
	wake_up(&listener->wait);
}

static struct listener *listen(struct kunit *test)
{
	struct listener *listener = kunit_kzalloc(test, sizeof(*listener), GFP_KERNEL);

	KUNIT_ASSERT_NOT_NULL(test, listener);
	init_waitqueue_head(&listener->wait);
	return listener;
}

static bool reaches(struct listener *listener, enum klease_state state)
{
	return wait_event_timeout(listener->wait, READ_ONCE(listener->last.state) == state,
				  20 * HZ);
}

static struct klease_hold *request(struct kunit *test, struct listener *listener, u64 keepalive)
{
	const struct klease_request req = {
		.name = test->name,
		.ttl = TTL,
		.keepalive = keepalive,
		.notify = take_status,
		.priv = listener,
	};
	struct klease_hold *hold = klease_acquire(&init_net, &req);

	KUNIT_ASSERT_NOT_ERR_OR_NULL(test, hold);
	return hold;
}

static struct klease_watch *follow(struct kunit *test, struct listener *listener)
{
	struct klease_watch *watch = klease_watch(&init_net, test->name, take_status, listener);

	KUNIT_ASSERT_NOT_ERR_OR_NULL(test, watch);
	return watch;
}

static void holds_exclude_each_other(struct kunit *test)
{
	struct listener *first = listen(test), *second = listen(test);
	struct klease_watch *watch = follow(test, listen(test));
	struct klease_hold *a = request(test, first, 0), *b = request(test, second, 0);
	u64 token;

	KUNIT_EXPECT_TRUE(test, reaches(first, KLEASE_STATE_HELD));
	token = klease_hold_token(a);
	KUNIT_EXPECT_EQ(test, token, first->last.token);
	KUNIT_EXPECT_EQ(test, klease_token(watch), token);
	KUNIT_EXPECT_EQ(test, klease_hold_token(b), 0ULL);
	KUNIT_EXPECT_TRUE(test, klease_held(watch, token, 0));
	KUNIT_EXPECT_FALSE(test, klease_held(watch, token, TTL));
	KUNIT_EXPECT_FALSE(test, klease_held(watch, 0, 0));

	klease_release(a);
	KUNIT_EXPECT_TRUE(test, reaches(second, KLEASE_STATE_HELD));
	KUNIT_EXPECT_GT(test, klease_hold_token(b), token);
	KUNIT_EXPECT_FALSE(test, klease_held(watch, token, 0));
	klease_release(b);
	KUNIT_EXPECT_EQ(test, klease_token(watch), 0ULL);
	klease_unwatch(watch);
}

static void release_waits_for_the_pin(struct kunit *test)
{
	struct listener *first = listen(test), *second = listen(test), *gate = listen(test);
	struct klease_watch *watch = follow(test, gate);
	struct klease_hold *a = request(test, first, 0), *b = request(test, second, 0);
	u64 token;

	KUNIT_EXPECT_TRUE(test, reaches(gate, KLEASE_STATE_HELD));
	token = gate->last.token;
	KUNIT_EXPECT_EQ(test, klease_pin(watch, token + 1), -ENOLCK);
	KUNIT_EXPECT_EQ(test, klease_pin(watch, token), 0);
	klease_release(a);
	KUNIT_EXPECT_EQ(test, gate->last.state, KLEASE_STATE_RELEASING);
	KUNIT_EXPECT_EQ(test, klease_pin(watch, token), -ENOLCK);

	msleep(TTL / NSEC_PER_MSEC + 100);
	KUNIT_EXPECT_TRUE(test, klease_held(watch, token, 0));
	KUNIT_EXPECT_EQ(test, klease_hold_token(b), 0ULL);
	klease_unpin(watch);
	KUNIT_EXPECT_TRUE(test, reaches(second, KLEASE_STATE_HELD));
	klease_release(b);
	klease_unwatch(watch);
}

static void silent_holder_loses(struct kunit *test)
{
	struct listener *listener = listen(test);
	struct klease_hold *hold = request(test, listener, KLEASE_TTL_MIN);

	KUNIT_EXPECT_TRUE(test, reaches(listener, KLEASE_STATE_LOST));
	KUNIT_EXPECT_EQ(test, listener->last.reason, KLEASE_REASON_KEEPALIVE);
	KUNIT_EXPECT_EQ(test, klease_hold_token(hold), 0ULL);
	KUNIT_EXPECT_EQ(test, klease_keepalive(hold), -ENOLCK);
	klease_release(hold);
}

struct stall {
	struct klease_watch *watch;
	bool at_start, at_end, done;
};

/* Runs under the node's lock, so no timer can end the tenure meanwhile. */
static void outstay(void *priv, const struct klease_status *status)
{
	struct stall *stall = priv;

	if (status->state != KLEASE_STATE_HELD || stall->done)
		return;
	stall->at_start = klease_held(stall->watch, status->token, 0);
	while (ktime_get_ns() < status->deadline)
		cpu_relax();
	stall->at_end = klease_held(stall->watch, status->token, 0);
	WRITE_ONCE(stall->done, true);
}

static void deadline_needs_no_timer(struct kunit *test)
{
	struct stall stall = { .watch = follow(test, listen(test)) };
	const struct klease_request req = {
		.name = test->name,
		.ttl = NSEC_PER_SEC,
		.notify = outstay,
		.priv = &stall,
	};
	struct klease_hold *hold = klease_acquire(&init_net, &req);

	KUNIT_ASSERT_NOT_ERR_OR_NULL(test, hold);
	while (!READ_ONCE(stall.done))
		msleep(20);
	klease_release(hold);
	klease_unwatch(stall.watch);
	KUNIT_EXPECT_TRUE(test, stall.at_start);
	KUNIT_EXPECT_FALSE(test, stall.at_end);
}

struct lock_count {
	struct tracepoint *tracepoint;
	struct task_struct *task;
	unsigned int locks;
};

static void find_lock_acquire(struct tracepoint *tracepoint, void *data)
{
	if (!strcmp(tracepoint->name, "lock_acquire"))
		((struct lock_count *)data)->tracepoint = tracepoint;
}

/* Lockdep also hears of the clock's sequence count, which is only read. */
static void count_lock(void *data, struct lockdep_map *lock, unsigned int subclass, int trylock,
		       int read, int check, struct lockdep_map *nest, unsigned long ip)
{
	struct lock_count *count = data;

	count->locks += current == count->task && !strstr(lock->name, "tk_core.seq");
}

static void gate_checks_take_no_lock(struct kunit *test)
{
	const struct klease_gate_config config = {
		.lease = test->name,
		.name = "test",
		.type = KLEASE_GATE_TYPE_OTHER,
		.reopen = true,
	};
	struct klease_gate *gate = klease_gate_create(&init_net, &config);
	struct listener *listener = listen(test);
	struct klease_hold *hold = request(test, listener, 0);
	struct lock_count count = {};
	struct klease_gate_info info;
	unsigned int in_checks;
	bool passed;

	for_each_kernel_tracepoint(find_lock_acquire, &count);
	KUNIT_ASSERT_NOT_NULL(test, count.tracepoint);
	KUNIT_ASSERT_NOT_ERR_OR_NULL(test, gate);
	KUNIT_EXPECT_TRUE(test, reaches(listener, KLEASE_STATE_HELD));
	KUNIT_EXPECT_EQ(test, tracepoint_probe_register(count.tracepoint, count_lock, &count), 0);

	local_irq_disable();
	count.task = current;
	passed = klease_gate_passes(gate) && klease_gate_enter(gate);
	if (passed)
		klease_gate_leave(gate);
	in_checks = count.locks;
	local_irq_enable();
	/* The control: this one does take the node's lock. */
	klease_gate_info(gate, &info);
	tracepoint_probe_unregister(count.tracepoint, count_lock, &count);
	tracepoint_synchronize_unregister();

	KUNIT_EXPECT_TRUE(test, passed);
	KUNIT_EXPECT_EQ(test, in_checks, 0U);
	KUNIT_EXPECT_GT(test, count.locks, 0U);
	klease_release(hold);
	KUNIT_EXPECT_FALSE(test, klease_gate_enter(gate));
	klease_gate_destroy(gate);
}

static void bad_requests(struct kunit *test)
{
	struct klease_request req = {};

	KUNIT_EXPECT_EQ(test, PTR_ERR(klease_acquire(&init_net, &req)), -EINVAL);
	req.name = "x";
	req.ttl = 1;
	KUNIT_EXPECT_EQ(test, PTR_ERR(klease_acquire(&init_net, &req)), -ERANGE);
	req.flags = KLEASE_ACQUIRE_ASYNC;
	KUNIT_EXPECT_EQ(test, PTR_ERR(klease_acquire(&init_net, &req)), -EINVAL);
	KUNIT_EXPECT_EQ(test, PTR_ERR(klease_watch(&init_net, "", NULL, NULL)), -EINVAL);
}

static struct kunit_case api_cases[] = {
	KUNIT_CASE(holds_exclude_each_other),
	KUNIT_CASE_SLOW(release_waits_for_the_pin),
	KUNIT_CASE_SLOW(silent_holder_loses),
	KUNIT_CASE_SLOW(deadline_needs_no_timer),
	KUNIT_CASE(gate_checks_take_no_lock),
	KUNIT_CASE(bad_requests),
	{},
};

static struct kunit_suite api_suite = { .name = "klease-api", .test_cases = api_cases };
kunit_test_suite(api_suite);

MODULE_DESCRIPTION("KUnit tests of the klease kernel API");
MODULE_LICENSE("GPL");
