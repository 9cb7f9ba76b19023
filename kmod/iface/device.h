/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _KL_DEVICE_H
#define _KL_DEVICE_H

#include <linux/miscdevice.h>
#include <linux/time_namespace.h>

extern struct miscdevice kl_device;

/* Returns the offset of the caller's CLOCK_MONOTONIC from ktime_get(). */
static inline s64 kl_time_offset(void)
{
	struct timespec64 offset = {};

	timens_add_monotonic(&offset);
	return timespec64_to_ns(&offset);
}

#endif /* _KL_DEVICE_H */
