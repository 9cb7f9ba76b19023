/* SPDX-License-Identifier: GPL-2.0 */
/*
 * This file has everything that the core needs from its environment. The core reads no clock, takes
 * no lock, allocates nothing and does no I/O, so it also builds in user space.
 */
#ifndef _KL_CORE_ENV_H
#define _KL_CORE_ENV_H

#include <linux/klease.h>

#ifdef __KERNEL__

#include <linux/bitops.h>
#include <linux/errno.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/math64.h>
#include <linux/minmax.h>
#include <linux/socket.h>
#include <linux/sort.h>
#include <linux/string.h>
#include <linux/types.h>

#else

#include <endian.h>
#include <errno.h>
#include <netinet/in.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;

#define BIT(n) (1UL << (n))
#define BIT_ULL(n) (1ULL << (n))
#define cpu_to_be64 htobe64
#define be64_to_cpu be64toh
#define hweight16(w) ((unsigned int)__builtin_popcount(w))

static inline void sort(void *base, size_t count, size_t size,
			int (*compare)(const void *, const void *), void *unused)
{
	qsort(base, count, size, compare);
}

static inline u64 div_u64(u64 dividend, u32 divisor)
{
	return dividend / divisor;
}

#endif /* __KERNEL__ */

static inline u64 kl_min(u64 a, u64 b)
{
	return a < b ? a : b;
}

static inline u64 kl_max(u64 a, u64 b)
{
	return a > b ? a : b;
}

#endif /* _KL_CORE_ENV_H */
