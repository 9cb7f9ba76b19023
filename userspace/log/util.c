// SPDX-License-Identifier: GPL-2.0
/* Messages, clocks, and who may use the local socket. */
#include <grp.h>
#include <stdarg.h>
#include <sys/random.h>
#include <time.h>

#include "log.h"

#define GROUP "klease"

static void report(const char *format, va_list args)
{
	char line[1024], *c;

	vsnprintf(line, sizeof(line), format, args);
	for (c = line; *c; c++)
		*c = (unsigned char)*c < ' ' || *c == 0x7f ? '?' : *c;
	fprintf(stderr, "klease-log: %s\n", line);
}

void say(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	report(format, args);
	va_end(args);
}

void die(int status, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	report(format, args);
	va_end(args);
	exit(status);
}

uint64_t clock_ns(int clock)
{
	struct timespec ts;

	clock_gettime(clock, &ts);
	return ts.tv_sec * SECOND + ts.tv_nsec;
}

uint64_t now_ns(void)
{
	return clock_ns(CLOCK_MONOTONIC);
}

void fill_random(void *to, size_t len)
{
	if (TEMP_FAILURE_RETRY(getrandom(to, len, 0)) != (ssize_t)len)
		die(EX_OSERR, "cannot get random bytes: %m");
}

/* Abstract, so that like the node it belongs to the network namespace. */
socklen_t local_address(struct sockaddr_un *address)
{
	static const char name[] = "\0klease-log";

	address->sun_family = AF_UNIX;
	memcpy(address->sun_path, name, sizeof(name));
	return offsetof(struct sockaddr_un, sun_path) + sizeof(name) - 1;
}

/* Such a socket has no permissions, so each end checks the other. */
bool local_peer_trusted(int fd)
{
	const struct group *group;
	gid_t groups[1024];
	struct ucred peer;
	socklen_t len = sizeof(peer);
	size_t i;

	if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &len))
		return false;
	if (!peer.uid || peer.uid == geteuid())
		return true;

	group = getgrnam(GROUP);
	len = sizeof(groups);
	if (!group || getsockopt(fd, SOL_SOCKET, SO_PEERGROUPS, groups, &len))
		return false;
	for (i = 0; i < len / sizeof(*groups); i++)
		if (groups[i] == group->gr_gid)
			return true;
	return peer.gid == group->gr_gid;
}
