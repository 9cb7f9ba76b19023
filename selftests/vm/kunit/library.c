// SPDX-License-Identifier: GPL-2.0
/* KUnit's test.c without its module notifier, whose place kunit-runner.c takes. */
#include <kunit/test.h>

#undef CONFIG_MODULES

/* The field that config.h lends to KUnit is a void pointer. */
#undef kunit_err
#define kunit_err(test, ...) kunit_printk(KERN_ERR, (struct kunit *)(test), __VA_ARGS__)

#include "test.c"
