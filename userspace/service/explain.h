/* SPDX-License-Identifier: GPL-2.0 */
/* What the numbers of the library mean to people and to scripts. */
#ifndef SERVICE_EXPLAIN_H
#define SERVICE_EXPLAIN_H

#include <errno.h>
#include <inttypes.h>
#include <klease.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sysexits.h>

#include "common/clock.h"
#include "common/report.h"

#define EXIT_NOT_HELD 1
#define EXIT_LOST EX_TEMPFAIL

struct text {
	char s[64];
};

int exit_status(int err);
__noreturn void die_config(int err, const char *message);
struct text format_duration(uint64_t ns);
const char *explain_reason(unsigned int reason);
/* These two do not return without memory. */
void *allocate(size_t size);
__printf(1, 2) char *compose(const char *format, ...);

#endif /* SERVICE_EXPLAIN_H */
