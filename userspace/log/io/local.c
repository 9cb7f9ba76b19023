// SPDX-License-Identifier: GPL-2.0
/* The sockets between a server and its clients: where they are, and who may be at each end. */
#include <grp.h>
#include <sys/stat.h>

#include "io.h"

#define GROUP "klease"

/* Like the node, both belong to the network namespace. Returns 0 if that cannot be told. */
socklen_t local_address(enum local_socket which, struct sockaddr_un *address)
{
	static const char name[] = "\0klease-log";
	struct stat ns;

	*address = (struct sockaddr_un){ .sun_family = AF_UNIX };
	if (which == LOCAL_ABSTRACT) {
		memcpy(address->sun_path, name, sizeof(name));
		return offsetof(struct sockaddr_un, sun_path) + sizeof(name) - 1;
	}
	if (stat("/proc/self/ns/net", &ns))
		return 0;
	sprintf(address->sun_path, LOCAL_DIR "/net-%ju", (uintmax_t)ns.st_ino);
	return sizeof(*address);
}

/* To be let into the group is to use the log, and not to stand in for it. */
static bool server_trusted(int fd)
{
	struct ucred peer;
	socklen_t len = sizeof(peer);
	struct stat dir;

	if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &len))
		return false;
	return !peer.uid || peer.uid == geteuid() ||
	       (!stat(LOCAL_DIR, &dir) && dir.st_uid == peer.uid);
}

/* Returns a socket, -ENOENT if no server runs, or -EPERM if a stranger is in its place. */
int local_connect(void)
{
	int which, err = -ENOENT;

	for (which = 0; which < LOCAL_SOCKETS; which++) {
		struct sockaddr_un address;
		socklen_t len = local_address(which, &address);
		int fd = socket_open(AF_UNIX, SOCK_STREAM);

		if (fd < 0)
			die(EX_OSERR, "socket: %m");
		if (len && !connect(fd, (void *)&address, len)) {
			if (server_trusted(fd))
				return fd;
			err = -EPERM;
		}
		close(fd);
	}
	return err;
}

bool local_client_trusted(int fd)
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
