// SPDX-License-Identifier: GPL-2.0
/* A data race, on purpose: the test run checks that KCSAN reports it. */
#include <linux/module.h>
#include <linux/smp.h>

static unsigned long counter;

static void count(void *unused)
{
	int i;

	for (i = 0; i < 1000000; i++) {
		counter++;
		barrier_data(&counter);
	}
}

static int __init race_init(void)
{
	on_each_cpu(count, NULL, true);
	return 0;
}
module_init(race_init);

MODULE_DESCRIPTION("A deliberate data race, to test the klease test run");
MODULE_LICENSE("GPL");
