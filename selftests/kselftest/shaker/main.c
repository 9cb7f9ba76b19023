// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: test-shaker SEED CALLS
 *
 * Threads make random, mostly plausible calls to the modules, in a network namespace that has
 * only loopback. The kernel's checkers judge most of it. This program checks that two descriptors
 * never hold one lease, and that no write, packet or bound process outlives a tenure.
 */
#include <pthread.h>
#include <sched.h>

#include "kselftest.h"
#include "shaker.h"

static const char *const success_names[SUCCESSES] = {
	"grants", "starts", "reloads", "changes of gates", "writes", "packets", "releases", "kills",
};

static const char *const check_names[VIOLATIONS] = {
	"no_two_holders",
	"no_write_after_a_tenure",
	"no_packet_after_a_tenure",
	"no_bound_process_after_a_tenure",
};

static unsigned int seed, calls, successes[SUCCESSES], violations[VIOLATIONS];
static __thread unsigned int dice;

unsigned int draw(unsigned int below)
{
	return rand_r(&dice) % below;
}

void succeeded(enum success what, bool condition)
{
	__atomic_add_fetch(&successes[what], condition, __ATOMIC_RELAXED);
}

void violated(enum violation what, bool condition)
{
	__atomic_add_fetch(&violations[what], condition, __ATOMIC_RELAXED);
}

void garble(void *data, size_t len)
{
	while (len && !draw(5))
		((char *)data)[draw(len)] = draw(2) ? draw(256) : 1U << draw(8);
}

static void *shake(void *arg)
{
	unsigned int thread = (unsigned long)arg;

	dice = seed * THREADS + thread;
	for (unsigned int i = 0; i < calls / THREADS; i++) {
		unsigned int choice = draw(128);

		if (choice < 96)
			shake_device();
		else if (choice < 112)
			shake_netlink();
		else if (choice < 127)
			shake_gates();
		else
			check_fences(thread);
	}
	return NULL;
}

int main(int argc, char **argv)
{
	pthread_t threads[THREADS];
	bool all_kinds = true;
	unsigned long i;

	ksft_print_header();
	ksft_set_plan(1 + VIOLATIONS);
	if (argc != 3 || unshare(CLONE_NEWNET) || system("ip link set lo up"))
		ksft_exit_fail_msg("usage, as root in a guest: test-shaker SEED CALLS\n");
	seed = strtoul(argv[1], NULL, 10);
	calls = strtoul(argv[2], NULL, 10);
	set_up_device();
	set_up_netlink();
	set_up_gates();

	for (i = 0; i < THREADS; i++)
		pthread_create(&threads[i], NULL, shake, (void *)i);
	for (i = 0; i < THREADS; i++)
		pthread_join(threads[i], NULL);
	remove_gates();

	printf("#: %u calls", calls);
	for (i = 0; i < SUCCESSES; i++) {
		printf(", %u %s", successes[i], success_names[i]);
		all_kinds &= successes[i] > 0;
	}
	putchar('\n');
	ksft_test_result(all_kinds, "calls_get_through\n");
	for (i = 0; i < VIOLATIONS; i++)
		ksft_test_result(!violations[i], "%s\n", check_names[i]);
	ksft_finished();
}
