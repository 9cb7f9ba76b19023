/* SPDX-License-Identifier: LGPL-2.1-or-later */
/* The kernel's shorthands. The library includes this, hence the licence. */
#ifndef COMMON_MACROS_H
#define COMMON_MACROS_H

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define __printf(string, first) __attribute__((format(printf, string, first)))
#define __aligned(bytes) __attribute__((__aligned__(bytes)))
#define __noreturn __attribute__((__noreturn__))

#endif /* COMMON_MACROS_H */
