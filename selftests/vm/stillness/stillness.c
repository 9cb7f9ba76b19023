// SPDX-License-Identifier: GPL-2.0
/* Logs each time that this machine took no timer interrupt for a while: when, and how long. */
#include <linux/module.h>

#include "compat.h"

#define PERIOD ((u64)period_ms * NSEC_PER_MSEC)
#define NOTABLE (4 * PERIOD)

static unsigned int period_ms = 4;
module_param(period_ms, uint, 0444);
MODULE_PARM_DESC(period_ms, "How often it looks; a gap of four periods is logged");

static struct hrtimer timer;
static u64 last;

static enum hrtimer_restart look(struct hrtimer *unused)
{
	u64 now = ktime_get_ns();

	if (now - last >= NOTABLE)
		pr_info("stood still until %llu for %llu\n", ktime_get_real_ns(), now - last);
	last = now;
	hrtimer_forward_now(&timer, PERIOD);
	return HRTIMER_RESTART;
}

static int __init stillness_init(void)
{
	last = ktime_get_ns();
	kl_hrtimer_setup(&timer, look, HRTIMER_MODE_REL_HARD);
	hrtimer_start(&timer, PERIOD, HRTIMER_MODE_REL_HARD);
	return 0;
}

static void __exit stillness_exit(void)
{
	hrtimer_cancel(&timer);
}

module_init(stillness_init);
module_exit(stillness_exit);
MODULE_DESCRIPTION("Records when a test guest stood still");
MODULE_LICENSE("GPL");
