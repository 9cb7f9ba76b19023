/* SPDX-License-Identifier: GPL-2.0 */
/* The part of defer.c that needs no node. */
#ifndef _KL_DEFER_H
#define _KL_DEFER_H

#include <linux/compiler.h>

int kl_defer_init(void);
void kl_defer_drain(void);
void kl_defer_exit(void);

/*
 * Log a line soon, at a limited rate. These may be called from any context but NMI. Whoever prints,
 * the console may be written with interrupts off, so messages that an unprivileged user can cause
 * are logged only at the info level.
 */
__printf(1, 2) void kl_log_error(const char *format, ...);
__printf(1, 2) void kl_log_info(const char *format, ...);

#endif /* _KL_DEFER_H */
