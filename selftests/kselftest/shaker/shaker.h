/* SPDX-License-Identifier: GPL-2.0 */
#ifndef SHAKER_H
#define SHAKER_H

#include <linux/klease.h>
#include <stdbool.h>
#include <stddef.h>

#define THREADS 4
#define MS 1000000ULL

/* What has succeeded, which shows that the calls get past the checks of their arguments. */
enum success {
	GRANTS,
	STARTS,
	RELOADS,
	GATES,
	WRITES,
	PACKETS,
	RELEASES,
	KILLS,
	SUCCESSES
};
enum violation {
	OVERLAPS,
	LATE_WRITES,
	LATE_PACKETS,
	SURVIVORS,
	VIOLATIONS
};

void succeeded(enum success what, bool condition);
void violated(enum violation what, bool condition);

unsigned int draw(unsigned int below);
void garble(void *data, size_t len);

void set_up_device(void);
void shake_device(void);

void set_up_netlink(void);
void shake_netlink(void);
bool add_mark_gate(const char *lease, __u32 mark);

void set_up_gates(void);
void shake_gates(void);
void check_fences(unsigned int thread);
void remove_gates(void);

#endif
