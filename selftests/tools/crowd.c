// SPDX-License-Identifier: GPL-2.0
/*
 * crowd COUNT   become COUNT processes that ignore SIGTERM, and print a line
 * crowd spin    spin at a high real-time priority on every CPU, for 10 s at most, and keep
 *               the time in the first 8 bytes of standard input, which is a file
 */
#include <err.h>
#include <sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define SECOND 1000000000ULL

static uint64_t now(void)
{
	struct timespec ts;

	clock_gettime(CLOCK_MONOTONIC, &ts);
	return ts.tv_sec * SECOND + ts.tv_nsec;
}

/* Returns the number of the caller among them; the first one's is 0. */
static int multiply(int count)
{
	int i;

	for (i = 1; i < count; i++) {
		pid_t child = fork();

		if (child < 0)
			err(1, "fork");
		if (!child)
			return i;
	}
	return 0;
}

static void spin(void)
{
	uint64_t *last = mmap(NULL, sizeof(*last), PROT_WRITE, MAP_SHARED, STDIN_FILENO, 0);
	const struct sched_param param = { .sched_priority = 98 };
	uint64_t end = now() + 10 * SECOND, time;
	cpu_set_t cpu;

	CPU_ZERO(&cpu);
	CPU_SET(multiply(sysconf(_SC_NPROCESSORS_ONLN)), &cpu);
	if (last == MAP_FAILED || sched_setaffinity(0, sizeof(cpu), &cpu) ||
	    sched_setscheduler(0, SCHED_FIFO, &param))
		err(1, "spin");
	while ((time = now()) < end)
		__atomic_store_n(last, time, __ATOMIC_RELAXED);
}

int main(int argc, char **argv)
{
	if (argc != 2)
		errx(64, "usage: crowd COUNT|spin");
	signal(SIGTERM, SIG_IGN);
	if (!strcmp(argv[1], "spin")) {
		spin();
		return 0;
	}
	if (!multiply(atoi(argv[1]))) {
		puts("ready");
		fflush(stdout);
	}
	sleep(600);
	return 0;
}
