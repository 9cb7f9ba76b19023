/* SPDX-License-Identifier: GPL-2.0 */
/* bench-locks: the same measurements through libklease and through libdlm. */
#ifndef BENCH_H
#define BENCH_H

#include <err.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define MS 1000000ULL
#define SECOND (1000 * MS)

/* One lock at a time, but for cycle(). Any failure ends the program. */
struct system {
	const char *name;
	void (*open)(void);
	void (*acquire)(const char *name);
	void (*release)(void);
	/* Acquires and releases new names until @end, @width at a time; returns how many. */
	uint64_t (*cycle)(int width, uint64_t end);
};

extern const struct system klease_system, dlm_system, mastered_system, floor_system;
extern uint64_t ttl;

static inline uint64_t now(void)
{
	struct timespec ts;

	clock_gettime(CLOCK_MONOTONIC, &ts);
	return ts.tv_sec * SECOND + ts.tv_nsec;
}

/* main.c */
const char *new_name(void);

/* udp.c */
#define ECHO_PORT 7500
#define HEIR_PORT 7501

extern char **floor_peers;
int udp_open(int port);
void udp_send(int fd, const char *host, int port, const void *data, size_t len);
void udp_echo(void);

/* steps.c */
void klease_steps(void);

/* klease.c */
#define WIDTH 128

void must(int result);
struct klease *klease_handle(void);
void klease_many(const char *prefix, int from, int to);
void klease_inherit(const char *prefix, int count);
void klease_census(void);
void klease_endure(int seconds);
void klease_time_check(void);

#endif /* BENCH_H */
