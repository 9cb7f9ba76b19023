// SPDX-License-Identifier: GPL-2.0
/*
 * Addresses that are missing at a start or a reload. The node has no daemon, so a process stays
 * behind until all are found. No lease depends on that process.
 */
#include <fcntl.h>
#include <syslog.h>
#include <unistd.h>

#include "cli.h"
#include "missing.h"

#define RETRY_SECONDS 2

/* The node or its module has gone, or has another configuration now. */
static bool is_over(int result)
{
	return result == -ESTALE || result == -ENETDOWN || result == -ENOENT || result == -ENODEV;
}

static void log_missing(const char *text, void *unused)
{
	syslog(LOG_WARNING, "still missing: %s", text);
}

static void look_until_found(struct klease_conn *conn, struct klease_config *config, int last)
{
	int result;

	do {
		sleep(RETRY_SECONDS);
		result = klease_node_complete(conn, config);
		if (is_over(result))
			syslog(LOG_INFO, "no longer looking for addresses: %s", klease_error());
		else if (!result)
			syslog(LOG_INFO, "the node runs with every address");
		else if (result != last && result < 0)
			syslog(LOG_WARNING, "%s", klease_error());
		else if (result != last)
			klease_node_missing(conn, config, log_missing, NULL);
		last = result;
	} while (result && !is_over(result));
}

/* Avoids keeping a file system busy, unless one of these paths needs the working directory. */
void leave_directory(const char *config, const char *state)
{
	if (*config == '/' && *state == '/' && chdir("/"))
		say("warning: /: %m");
}

/* The background process must not keep the caller's pipes or locks open. */
static void detach(void)
{
	int fd, null = open("/dev/null", O_RDWR);

	setsid();
	for (fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		dup2(null, fd);
	closefrom(STDERR_FILENO + 1);
	openlog("klease", LOG_PID, LOG_DAEMON);
}

/* @last is what klease_node_complete() would have returned so far. */
void look_in_background(struct klease_config *config, int last)
{
	struct klease_conn *conn;
	pid_t child = fork();

	if (child < 0)
		say("warning: cannot go on looking: %m");
	if (child)
		return;
	detach();
	conn = klease_connect();
	if (conn)
		look_until_found(conn, config, last);
	_exit(0);
}

static void warn_of(const char *text, void *unused)
{
	say("warning: %s; trying again in the background", text);
}

/* After a start or a reload with @config. */
void follow_up(struct klease_conn *conn, struct klease_config *config)
{
	int missing = klease_node_missing(conn, config, warn_of, NULL);

	if (missing > 0)
		look_in_background(config, missing);
}
