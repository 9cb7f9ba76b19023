/* SPDX-License-Identifier: GPL-2.0 */
/* The options of gates, for fence and run. */
#ifndef KLEASE_CLI_FENCE_H
#define KLEASE_CLI_FENCE_H

#include "cli.h"

#define GATE_OPTIONS                                                                          \
	WITH_VALUE("guard", 'g'), WITH_VALUE("on-stuck", 's'), WITHOUT_VALUE("reserve", 'r'), \
		WITHOUT_VALUE("no-reserve", 'R')
#define GATE_HELP                                                                             \
	"  --guard T       gates shut this long before the deadline (default TTL/5)\n"        \
	"  --on-stuck P    if I/O is in flight at the deadline: log, reboot or panic\n"       \
	"  --reserve       also fence at the disk, with a persistent reservation (default)\n" \
	"  --no-reserve    no reservation: a previous holder's late write can land\n"
/* clang-format off */
#define GATE_DEFAULTS { .waiver = "--no-reserve" }
/* clang-format on */

void gate_option(struct gate_options *options, int option);

#endif /* KLEASE_CLI_FENCE_H */
