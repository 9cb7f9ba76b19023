// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: scribe DEVICE TOKEN
 *
 * Appends "TOKEN NUMBER HOST" to the device, a sector each, for ten minutes. It
 * never asks about the lease and never gives up, as a broken application would.
 */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define SECTOR 512
#define PAUSE_US 20000
#define ROUNDS (600 * 1000000 / PAUSE_US)

static char sector[SECTOR] __attribute__((aligned(4096)));

/* 1 if it has a record, 0 if not, -1 if it cannot be read. */
static int used(int fd, off_t slot)
{
	return pread(fd, sector, SECTOR, slot * SECTOR) == SECTOR ? !!*sector : -1;
}

static off_t find_end(int fd)
{
	off_t low = 0, high = lseek(fd, 0, SEEK_END) / SECTOR;

	while (low < high) {
		off_t middle = (low + high) / 2;
		int state = used(fd, middle);

		if (state < 0)
			return -1;
		if (state)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

int main(int argc, char **argv)
{
	int fd = argc == 3 ? open(argv[1], O_RDWR | O_DIRECT) : -1, round, number = 0;
	char host[64] = "";
	off_t slot = -1;

	if (fd < 0) {
		perror("usage: scribe DEVICE TOKEN");
		return 2;
	}
	gethostname(host, sizeof(host) - 1);

	for (round = 0; round < ROUNDS; round++, usleep(PAUSE_US)) {
		if (slot < 0)
			slot = find_end(fd);
		if (slot < 0)
			continue;
		while (used(fd, slot) > 0)
			slot++;
		memset(sector, 0, SECTOR);
		snprintf(sector, SECTOR, "%s %d %s\n", argv[2], number, host);
		if (pwrite(fd, sector, SECTOR, slot * SECTOR) == SECTOR) {
			slot++;
			number++;
		}
	}
	return 0;
}
