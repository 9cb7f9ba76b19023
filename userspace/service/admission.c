// SPDX-License-Identifier: GPL-2.0
/*
 * klease-generator gives each unit of a service a drop-in, which puts two conditions on every start
 * of the unit, whoever requests the start:
 *
 *  - The link UNIT.has-lease must resolve. The link exists while the unit's step starts or runs,
 *    and goes through the supervisor's entry in /proc, so it breaks when the supervisor dies.
 *    systemd tests the link itself, and runs none of the unit's commands if the link is broken.
 *  - 'klease admit' follows that link to the supervisor's socket, and asks for permission. The
 *    supervisor binds the unit's cgroup to the lease before it answers.
 */
#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include "common/socket.h"
#include "unit.h"

#define DROP_IN "zz-klease.conf"
#define STOP_POLL_US 50000

char *admission_link(const char *unit)
{
	return compose(RUN_DIR "/%s.has-lease", unit);
}

static bool has_drop_in(const char *unit)
{
	json_t *paths = systemd_list(unit, UNIT_INTERFACE, "DropInPaths"), *value;
	bool found = false;
	const char *path;

	json_object_foreach(paths, path, value)
		found |= !strcmp(basename(path), DROP_IN);
	json_decref(paths);
	return found;
}

/* Returns a negative errno; -ENOENT if the generator has not given the unit its drop-in. */
int admission_require(const char *unit)
{
	int err;

	if (has_drop_in(unit))
		return 0;
	err = systemd_call("Reload", NULL);
	if (err)
		return err;
	return has_drop_in(unit) ? 0 : -ENOENT;
}

/* The link points at the socket, so another process with the same ID cannot satisfy it. */
int admission_open(const char *unit, const char *service)
{
	static int dir = -1;
	char *link = admission_link(unit), *control = control_path(service), *target;
	int err;

	if (dir < 0)
		dir = open(RUN_DIR, O_PATH | O_CLOEXEC);
	target = compose("/proc/%d/fd/%d/%s", getpid(), dir, basename(control));
	unlink(link);
	err = symlink(target, link) ? -errno : 0;
	free(target);
	free(control);
	free(link);
	return err;
}

void admission_shut(const char *unit)
{
	char *link = admission_link(unit);

	unlink(link);
	free(link);
}

/* Asks the supervisor behind the link of @unit. A @timeout_ms of 0 is no limit. */
bool admission_is_granted(const char *unit, const char *details, int timeout_ms)
{
	char *link = admission_link(unit), *request = compose(REQUEST_ADMIT "%s%s", unit, details);
	struct pollfd fd = { socket_connect_path(link, timeout_ms), POLLIN, 0 };
	char answer = 0;

	if (send(fd.fd, request, strlen(request), MSG_NOSIGNAL) > 0 &&
	    poll(&fd, 1, timeout_ms ?: -1) > 0)
		recv(fd.fd, &answer, 1, 0);
	close(fd.fd);
	free(request);
	free(link);
	return answer == 'y';
}

/* Returns a status for ExecCondition=. */
int admission_ask(const char *unit)
{
	if (admission_is_granted(unit, "", 0))
		return 0;
	say("%s starts only when its supervisor holds the lease and asks for it; %s", unit,
	    "see 'klease services' and 'klease pause'");
	return EXIT_NOT_HELD;
}

/*
 * At a shutdown, systemd stops the unit only after this function returns, which happens when the
 * supervisor reaches the unit's step. The supervisor is told to stop from here, because systemd may
 * have ordered the supervisor's own unit to stop later.
 */
void admission_await_stop(const char *unit)
{
	char *link = admission_link(unit);
	pid_t supervisor = socket_peer(socket_connect_path(link, 0)).pid;

	if (supervisor <= 0 || !systemd_is_shutting_down())
		return;
	kill(supervisor, SIGTERM);
	kill(supervisor, SIGCONT);
	while (!access(link, F_OK))
		usleep(STOP_POLL_US);
}
