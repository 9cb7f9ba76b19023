/* SPDX-License-Identifier: GPL-2.0 */
/* As much of KUnit as the tests of the pure code use, for a program on the host. */
#ifndef _KL_KUNIT_TEST_H
#define _KL_KUNIT_TEST_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#define ARRAY_SIZE(array) (sizeof(array) / sizeof(*(array)))
#define U32_MAX UINT32_MAX
#define GFP_KERNEL 0
#define __GFP_NOFAIL 0
#define kzalloc(size, flags) ((void)(flags), calloc(1, size))
#define kfree free

struct kunit {
	void *priv;
};

struct kunit_case {
	void (*run_case)(struct kunit *test);
	const char *name;
};

struct kunit_suite {
	const char *name;
	int (*init)(struct kunit *test);
	struct kunit_case *test_cases;
};

void kunit_add(const struct kunit_suite *suite);
void *kunit_kzalloc(struct kunit *test, size_t size, int flags);
void kunit_check(struct kunit *test, bool holds, const char *file, int line, const char *format,
		 ...);

/* clang-format off */
#define KUNIT_CASE(function) { function, #function }
/* clang-format on */

#define kunit_test_suite(suite)                                    \
	static void __attribute__((constructor)) add_##suite(void) \
	{                                                          \
		kunit_add(&(suite));                               \
	}

/* Unlike in the kernel, an expectation that fails ends the run, as an assertion does. */
#define KUNIT_CHECK(test, holds, ...) kunit_check(test, holds, __FILE__, __LINE__, __VA_ARGS__)
#define KUNIT_EXPECT_TRUE(test, a) KUNIT_CHECK(test, a, "%s", #a)
#define KUNIT_EXPECT_FALSE(test, a) KUNIT_EXPECT_TRUE(test, !(a))
#define KUNIT_EXPECT_EQ(test, a, b) KUNIT_EXPECT_TRUE(test, (a) == (b))
#define KUNIT_EXPECT_NE(test, a, b) KUNIT_EXPECT_TRUE(test, (a) != (b))
#define KUNIT_EXPECT_LT(test, a, b) KUNIT_EXPECT_TRUE(test, (a) < (b))
#define KUNIT_EXPECT_LE(test, a, b) KUNIT_EXPECT_TRUE(test, (a) <= (b))
#define KUNIT_EXPECT_GT(test, a, b) KUNIT_EXPECT_TRUE(test, (a) > (b))
#define KUNIT_EXPECT_GE(test, a, b) KUNIT_EXPECT_TRUE(test, (a) >= (b))
#define KUNIT_EXPECT_MEMEQ(test, a, b, size) KUNIT_EXPECT_FALSE(test, memcmp(a, b, size))
#define KUNIT_EXPECT_STREQ(test, a, b) KUNIT_EXPECT_FALSE(test, strcmp(a, b))
#define KUNIT_EXPECT_FALSE_MSG(test, a, ...) KUNIT_CHECK(test, !(a), __VA_ARGS__)
#define KUNIT_EXPECT_EQ_MSG(test, a, b, ...) KUNIT_CHECK(test, (a) == (b), __VA_ARGS__)
#define KUNIT_EXPECT_LE_MSG(test, a, b, ...) KUNIT_CHECK(test, (a) <= (b), __VA_ARGS__)
#define KUNIT_ASSERT_LT_MSG(test, a, b, ...) KUNIT_CHECK(test, (a) < (b), __VA_ARGS__)
#define KUNIT_ASSERT_TRUE KUNIT_EXPECT_TRUE
#define KUNIT_ASSERT_EQ KUNIT_EXPECT_EQ
#define KUNIT_ASSERT_LE KUNIT_EXPECT_LE
#define KUNIT_ASSERT_GT KUNIT_EXPECT_GT

#define min MIN
#define max MAX

#endif /* _KL_KUNIT_TEST_H */
