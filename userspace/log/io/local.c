// SPDX-License-Identifier: GPL-2.0
/* The socket between a server and its clients: where it is, and who may use it. */
#include <grp.h>

#include "io.h"

#define GROUP "klease"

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
