/* SPDX-License-Identifier: GPL-2.0 */
/* fence_klease(8). As for any fence agent, every failure has the exit status 1. */
#ifndef AGENTS_AGENT_H
#define AGENTS_AGENT_H

#include "guard/guard.h"

#define EXIT_OFF 2

struct request {
	const char *action;
	const char *plug;
	uint64_t delay;
	uint64_t timeout; /* 0 for the default */
};

/* options.c */
void request_read(struct request *request, int argc, char **argv);
void print_metadata(void);

#endif /* AGENTS_AGENT_H */
