// SPDX-License-Identifier: GPL-2.0
/*
 * Hold a lease through /dev/klease, with no library, until it is lost or asked
 * for by 'klease handover'.
 *
 *   cc hold.c && ./a.out NAME
 */
#include <err.h>
#include <fcntl.h>
#include <linux/klease.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	struct klease_acquire request = {};
	struct klease_status status;
	int fd;

	if (argc != 2)
		errx(64, "usage: hold NAME");
	snprintf(request.name, sizeof(request.name), "%s", argv[1]);
	fd = open("/dev/klease", O_RDWR | O_CLOEXEC);
	if (fd < 0 || ioctl(fd, KLEASE_IOC_ACQUIRE, &request))
		err(69, "%s", argv[1]);
	printf("held with token %llu\n", request.token);
	fflush(stdout);

	/* Each read waits for a change. Real work would go on in between. */
	do {
		if (read(fd, &status, sizeof(status)) < 0)
			err(71, "read");
	} while (status.state == KLEASE_STATE_HELD && !(status.flags & KLEASE_STATUS_HANDOVER));

	/* Stop the work here; the exit then releases the lease. */
	puts(status.state == KLEASE_STATE_HELD ? "handing over" : "overdue or lost");
	return 0;
}
