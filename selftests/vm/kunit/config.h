/* SPDX-License-Identifier: GPL-2.0 */
/* CONFIG_KUNIT adds fields to the structures of these two, so they come before it. */
#include <linux/module.h>
#include <linux/sched.h>

struct kunit;

#define CONFIG_KUNIT_MODULE 1
#define CONFIG_KUNIT_DEBUGFS 1
#define CONFIG_KUNIT_DEFAULT_ENABLED 1

/* The thread of a test writes to no file system, so that field of its task is free. */
#define kunit_test journal_info
