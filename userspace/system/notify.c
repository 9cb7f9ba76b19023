// SPDX-License-Identifier: GPL-2.0
#include <sys/un.h>
#include <unistd.h>

#include "common/report.h"
#include "common/socket.h"
#include "notify.h"

/* Sets the line that 'systemctl status' shows. sd_notify() would wait if systemd did not read. */
void notify_status(const char *text)
{
	struct sockaddr_un to = { .sun_family = AF_UNIX };
	const char *path = getenv("NOTIFY_SOCKET");
	char *message;
	int fd;

	if (!path || strlen(path) > sizeof(to.sun_path))
		return;
	memcpy(to.sun_path, path, strlen(path));
	if (*path == '@')
		*to.sun_path = '\0';
	message = compose("STATUS=%.*s", (int)strcspn(text, "\n"), text);
	fd = socket_open(AF_UNIX, SOCK_DGRAM);
	sendto(fd, message, strlen(message), 0, (void *)&to, sizeof(to.sun_family) + strlen(path));
	close(fd);
	free(message);
}
