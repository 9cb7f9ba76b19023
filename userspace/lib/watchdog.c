// SPDX-License-Identifier: LGPL-2.1-or-later
/* Feeding the machine's watchdog through /dev/klease. */
#include <sys/ioctl.h>

#include "internal.h"

static int kl_watchdog_ioctl(struct klease *lease, unsigned long cmd, void *arg, const char *busy)
{
	if (!ioctl(klease_fd(lease), cmd, arg))
		return 0;
	switch (errno) {
	case EBUSY:
		return kl_fail(EBUSY, "%s", busy);
	case EPERM:
		return kl_fail(EPERM, "arming a watchdog needs CAP_SYS_BOOT; run it as root");
	case EIO:
		return kl_fail(EIO, "the device does not accept a keep-alive");
	case ERANGE:
		return kl_fail(ERANGE,
			       "a watchdog must take from 1s to 30min to reset the machine");
	case ETIME:
		return kl_fail(ETIME, "a lease is too near its deadline");
	case ENODEV:
		return kl_fail(ENODEV, "this handle has armed no watchdog");
	default:
		return kl_fail(errno, "%m");
	}
}

int klease_arm(struct klease *lease, int fd, uint64_t reach)
{
	struct klease_arm arg = { .fd = fd, .reach = reach };

	return kl_watchdog_ioctl(lease, KLEASE_IOC_ARM, &arg, "another watchdog is armed");
}

int klease_feed(struct klease *lease)
{
	return kl_watchdog_ioctl(lease, KLEASE_IOC_FEED, NULL, "the device is busy");
}

int klease_disarm(struct klease *lease)
{
	return kl_watchdog_ioctl(lease, KLEASE_IOC_DISARM, NULL, "other leases need the watchdog");
}
