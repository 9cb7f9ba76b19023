// SPDX-License-Identifier: GPL-2.0
/* The socket between a server and its clients: where it is, and who may be at each end. */
#include <grp.h>
#include <sys/stat.h>

#include "io.h"

#define GROUP "klease"

/* Like the node, it belongs to the network namespace. */
void local_address(struct sockaddr_un *address)
{
	struct stat ns;

	if (stat("/proc/self/ns/net", &ns))
		die(EX_OSERR, "/proc/self/ns/net: %m");
	*address = (struct sockaddr_un){ .sun_family = AF_UNIX };
	sprintf(address->sun_path, LOCAL_DIR "/net-%ju", (uintmax_t)ns.st_ino);
}

/* To be let into the group is to use the log, and not to stand in for it. */
static bool server_trusted(int fd)
{
	const struct ucred peer = socket_peer(fd);
	struct stat dir;

	return !peer.uid || peer.uid == geteuid() ||
	       (!stat(LOCAL_DIR, &dir) && dir.st_uid == peer.uid);
}

/* Returns a socket, -ENOENT if no server runs, or -EPERM if a stranger is in its place. */
int local_connect(void)
{
	int fd = socket_open(AF_UNIX, SOCK_STREAM), err = -ENOENT;
	struct sockaddr_un address;

	if (fd < 0)
		die(EX_OSERR, "socket: %m");
	local_address(&address);
	if (!connect(fd, (void *)&address, sizeof(address))) {
		if (server_trusted(fd))
			return fd;
		err = -EPERM;
	}
	close(fd);
	return err;
}

enum trust local_client_trust(int fd)
{
	const struct ucred peer = socket_peer(fd);
	const struct group *group;
	gid_t groups[1024];
	socklen_t len = sizeof(groups);
	size_t i;

	if (!peer.uid || peer.uid == geteuid())
		return TRUST_ROOT;

	group = getgrnam(GROUP);
	if (!group || getsockopt(fd, SOL_SOCKET, SO_PEERGROUPS, groups, &len))
		return TRUST_NONE;
	for (i = 0; i < len / sizeof(*groups); i++)
		if (groups[i] == group->gr_gid)
			return TRUST_GROUP;
	return peer.gid == group->gr_gid ? TRUST_GROUP : TRUST_NONE;
}
