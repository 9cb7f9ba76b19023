// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: units [SUITE [CASE]]
 *
 * Runs the cases of a KUnit suite until one fails. With no arguments, it lists them all.
 */
#include <stdarg.h>

#include "test.h"

static const struct kunit_suite *suites[32];
static void *allocations[1024];
static unsigned int nr_suites, nr_allocations;
static const char *running;

void kunit_add(const struct kunit_suite *suite)
{
	if (nr_suites == ARRAY_SIZE(suites))
		abort();
	suites[nr_suites++] = suite;
}

void *kunit_kzalloc(struct kunit *test, size_t size, int flags)
{
	if (nr_allocations == ARRAY_SIZE(allocations))
		abort();
	return allocations[nr_allocations++] = calloc(1, size);
}

void kunit_check(struct kunit *test, bool holds, const char *file, int line, const char *format,
		 ...)
{
	va_list args;

	if (holds)
		return;
	printf("%s:%d: %s: ", file, line, running);
	va_start(args, format);
	vprintf(format, args);
	va_end(args);
	putchar('\n');
	exit(1);
}

static void run(const struct kunit_suite *suite, const struct kunit_case *one)
{
	struct kunit test = {};

	running = one->name;
	KUNIT_EXPECT_FALSE(&test, suite->init && suite->init(&test));
	one->run_case(&test);
	while (nr_allocations)
		free(allocations[--nr_allocations]);
}

int main(int argc, char **argv)
{
	const struct kunit_case *one;
	unsigned int i;

	for (i = 0; i < nr_suites; i++) {
		for (one = suites[i]->test_cases; one->run_case; one++) {
			if (argc < 2)
				printf("%s %s\n", suites[i]->name, one->name);
			else if (!strcmp(argv[1], suites[i]->name) &&
				 (argc < 3 || !strcmp(argv[2], one->name)))
				run(suites[i], one);
		}
	}
	return argc > 1 && !running ? 2 : 0;
}
