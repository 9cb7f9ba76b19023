/* SPDX-License-Identifier: GPL-2.0 */
/* A daemon reloads on SIGHUP, and stops on SIGINT and SIGTERM. */
#ifndef COMMON_SIGNALS_H
#define COMMON_SIGNALS_H

enum daemon_order {
	DAEMON_CARRY_ON,
	DAEMON_RELOAD,
	DAEMON_STOP,
};

/* Blocks the three. Returns a descriptor to poll for them, or -1 with errno. */
int signals_open(void);
enum daemon_order signals_read(int fd);

#endif /* COMMON_SIGNALS_H */
