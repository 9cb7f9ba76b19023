/* SPDX-License-Identifier: GPL-2.0 */
/* All that the commands know of the server. */
#ifndef LOG_SERVE_H
#define LOG_SERVE_H

#include <stdint.h>

struct serve_options {
	const char *config;
	const char *node;
	const char *dir;
	uint64_t ttl;
};

int serve(const struct serve_options *options);

#endif /* LOG_SERVE_H */
