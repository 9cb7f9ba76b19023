/* SPDX-License-Identifier: GPL-2.0 */
/* Messages for people: one line on standard error, after the name of the program. */
#ifndef COMMON_REPORT_H
#define COMMON_REPORT_H

#include <stdio.h>

#include "common/macros.h"

#define REPORT_MAX 2048

/* Messages quote names, files and arguments, which must do nothing to a terminal. */
typedef void print_inert_fn(FILE *out, const char *bytes, size_t len);

/* Shows control characters as '?', and needs no locale. */
void print_masked(FILE *out, const char *bytes, size_t len);

/* Before anything else is written to standard error. */
void report_as(const char *program, print_inert_fn *print);
__printf(1, 2) void say(const char *format, ...);
__printf(2, 3) __noreturn void die(int status, const char *format, ...);

#endif /* COMMON_REPORT_H */
