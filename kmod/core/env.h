/* SPDX-License-Identifier: GPL-2.0 */
/*
 * All that the core takes from its surroundings. It reads no clock, takes no
 * lock, allocates nothing and does no I/O, so it also builds in user space.
 */
#ifndef _KL_CORE_ENV_H
#define _KL_CORE_ENV_H

#include <linux/klease.h>

#ifdef __KERNEL__

#include <linux/bitops.h>
#include <linux/math64.h>
#include <linux/minmax.h>
#include <linux/string.h>
#include <linux/types.h>

#else

#include <stdbool.h>
#include <stddef.h>
#include <string.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;

#define BIT(n) (1UL << (n))
#define BIT_ULL(n) (1ULL << (n))
#define hweight16(w) ((unsigned int)__builtin_popcount(w))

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
