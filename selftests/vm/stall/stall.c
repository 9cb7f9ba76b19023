// SPDX-License-Identifier: GPL-2.0
/* One CPU takes no interrupt for a while, as when a hypervisor does not schedule it. */
#include <linux/delay.h>
#include <linux/module.h>
#include <linux/smp.h>

static unsigned int cpu, ms;
static unsigned long long began;
module_param(cpu, uint, 0);
module_param(ms, uint, 0);
module_param(began, ullong, 0444);

static void stall(void *unused)
{
	began = ktime_get_ns();
	while (ktime_get_ns() - began < ms * NSEC_PER_MSEC)
		udelay(100);
}

static int __init stall_init(void)
{
	return smp_call_function_single(cpu, stall, NULL, true);
}
module_init(stall_init);

static void __exit stall_exit(void)
{
}
module_exit(stall_exit);

MODULE_DESCRIPTION("Stalls one CPU, to test klease");
MODULE_LICENSE("GPL");
