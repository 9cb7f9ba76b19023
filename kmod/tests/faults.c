// SPDX-License-Identifier: GPL-2.0
/* A leak and a warning, on purpose: the test run checks that it sees both. */
#include <linux/module.h>
#include <linux/slab.h>

static int __init faults_init(void)
{
	int i;

	for (i = 0; i < 16; i++) {
		void *lost = kzalloc(200, GFP_KERNEL);

		barrier_data(lost);
	}
	WARN_ON(1);
	return 0;
}
module_init(faults_init);

MODULE_DESCRIPTION("Deliberate faults, to test the klease test run");
MODULE_LICENSE("GPL");
