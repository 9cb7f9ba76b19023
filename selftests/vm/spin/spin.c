// SPDX-License-Identifier: GPL-2.0
/* Hangs the kernel, on purpose: every CPU spins with interrupts off, so no timer runs. */
#include <linux/module.h>
#include <linux/smp.h>

static void spin(void *unused)
{
	for (;;)
		cpu_relax();
}

static int __init spin_init(void)
{
	on_each_cpu(spin, NULL, false);
	return 0;
}
module_init(spin_init);

MODULE_DESCRIPTION("A deliberate hang, to test the klease guard");
MODULE_LICENSE("GPL");
