/* SPDX-License-Identifier: GPL-2.0 */
/* Messages for people, each one line on standard error, and exit statuses for scripts. */
#ifndef COMMON_REPORT_H
#define COMMON_REPORT_H

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sysexits.h>

#include "common/text.h"

#define REPORT_MAX 2048
#define EXIT_NOT_HELD 1
#define EXIT_LOST EX_TEMPFAIL

/* Messages quote names, files and arguments, which must not control the terminal. */
typedef void print_inert_fn(FILE *out, const char *bytes, size_t len);

/* Shows control characters as '?', and needs no locale. */
void print_masked(FILE *out, const char *bytes, size_t len);

/* Call this before the first message. */
void report_as(const char *program, print_inert_fn *print);
/* From now on, no message waits for standard error. If too many pile up, some are dropped. */
void report_without_blocking(void);
void report_verbatim(const char *text, size_t len);
__printf(1, 2) void say(const char *format, ...);
__printf(2, 3) __noreturn void die(int status, const char *format, ...);

/* For the negative errno of a call to libklease. */
int exit_status(int err);
__noreturn void die_config(int err, const char *message);

#endif /* COMMON_REPORT_H */
