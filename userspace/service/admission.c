// SPDX-License-Identifier: GPL-2.0
/*
 * A drop-in makes 'klease admit' a condition of each start of a unit, whoever asks for
 * that. It asks the supervisor through a socket, and is admitted by one byte. So with no
 * supervisor, or one that is stopped, the unit does not start.
 */
#include <fcntl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "common/socket.h"
#include "names.h"
#include "systemd.h"

/* klease-generator writes one of the same name, for the units of enabled supervisors. */
#define DROP_IN "klease-admit.conf"
#define DROP_IN_DIR "/run/systemd/system/%s.d"
#define BACKLOG 4

static struct sockaddr_un socket_of(const char *unit)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	char *path = run_path(0, unit, "");

	snprintf(address.sun_path, sizeof(address.sun_path), "%s", path);
	free(path);
	return address;
}

static bool has_drop_in(const char *unit)
{
	json_t *paths = systemd_list(unit, "DropInPaths"), *value;
	bool found = false;
	const char *path;

	json_object_foreach(paths, path, value)
		found |= !strcmp(basename(path), DROP_IN);
	json_decref(paths);
	return found;
}

static int write_drop_in(const char *unit)
{
	char *dir = compose(DROP_IN_DIR, unit), *path = compose("%s/" DROP_IN, dir);
	char *self = realpath("/proc/self/exe", NULL);
	FILE *file;
	int err;

	mkdir(dir, 0755);
	file = self ? fopen(path, "we") : NULL;
	if (file)
		fprintf(file, "[Service]\nExecCondition=\"+%s\" admit -- %%n\n", self);
	err = !file || fclose(file) ? -errno : 0;
	free(self);
	free(path);
	free(dir);
	return err;
}

/* Returns a negative errno. */
int admission_require(const char *unit)
{
	int err;

	if (has_drop_in(unit))
		return 0;
	err = write_drop_in(unit);
	if (err)
		return err;
	return systemd_call("Reload", NULL);
}

/* Undoes that and admission_listen(). The generator's drop-in stays. */
void admission_waive(const char *unit)
{
	char *path = compose(DROP_IN_DIR "/" DROP_IN, unit);

	unlink(socket_of(unit).sun_path);
	if (!unlink(path) && !systemd_is_shutting_down())
		systemd_call("Reload", NULL);
	free(path);
}

/* Only root can ask. Returns -EADDRINUSE if the unit has another supervisor. */
int admission_listen(const char *unit)
{
	struct sockaddr_un address = socket_of(unit);
	char *path = run_path(0, unit, ".lock");
	mode_t mask;
	int fd;

	run_dir_make();
	fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
	free(path);
	if (fd < 0)
		return -errno;
	if (lockf(fd, F_TLOCK, 0)) {
		close(fd);
		return -EADDRINUSE;
	}
	unlink(address.sun_path);
	mask = umask(0077);
	fd = socket_listen((const void *)&address, sizeof(address), BACKLOG);
	umask(mask);
	return fd < 0 ? -errno : fd;
}

/* Closes @asker. */
void admission_answer(int asker, bool admitted)
{
	if (admitted)
		send(asker, "y", 1, MSG_NOSIGNAL);
	close(asker);
}

/* Returns a status for ExecCondition=. */
int admission_ask(const char *unit)
{
	struct sockaddr_un address = socket_of(unit);
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	bool heard = !connect(fd, (const void *)&address, sizeof(address));
	char answer;

	if (heard && TEMP_FAILURE_RETRY(read(fd, &answer, 1)) == 1)
		return 0;
	say("%s starts only when its supervisor holds the lease and asks for it; %s", unit,
	    heard ? "see 'klease services' and 'klease pause'" : "there is none on this node");
	return EXIT_NOT_HELD;
}
