// SPDX-License-Identifier: GPL-2.0
/* Finding, setting and stopping a watchdog device. Opening one starts it. */
#include <fcntl.h>
#include <glob.h>
#include <linux/major.h>
#include <linux/watchdog.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "guard.h"

/* The first watchdog has this name too, and a driver of the old kind no other. */
#define FIRST_DEVICE "/dev/watchdog"
#define KEEPER "klease-keeper"
#define TIMEOUT_MAX 600
#define TAKEOVER_TRIES 100
#define TAKEOVER_PAUSE_US 50000

struct holder {
	pid_t pid;
	char name[32];
};

/* Its first line; empty if there is none. This frees @path. */
static void read_line(char *path, char *text, size_t size)
{
	FILE *file = fopen(path, "re");

	if (!file || !fgets(text, size, file))
		*text = '\0';
	text[strcspn(text, "\n")] = '\0';
	if (file)
		fclose(file);
	free(path);
}

/* N, if @path is /dev/watchdogN under any name; else -1. */
static int device_number(const char *path)
{
	char *dir, real[PATH_MAX];
	struct stat st;
	bool found;

	if (stat(path, &st) || !S_ISCHR(st.st_mode))
		return -1;
	if (st.st_rdev == makedev(MISC_MAJOR, 130))
		return 0;
	dir = compose("/sys/dev/char/%u:%u/subsystem", major(st.st_rdev), minor(st.st_rdev));
	found = realpath(dir, real) && !strcmp(real, "/sys/class/watchdog");
	free(dir);
	return found ? (int)minor(st.st_rdev) : -1;
}

/* Its pid is 0 if none is found. */
static struct holder find_holder(const char *path)
{
	int number = device_number(path);
	struct holder holder = {};
	char target[32];
	glob_t fds = {};
	size_t i;

	glob("/proc/[0-9]*/fd/*", GLOB_NOSORT, NULL, &fds);
	for (i = 0; i < fds.gl_pathc && !holder.pid; i++) {
		memset(target, 0, sizeof(target));
		if (readlink(fds.gl_pathv[i], target, sizeof(target) - 1) > 0 &&
		    !strncmp(target, FIRST_DEVICE, strlen(FIRST_DEVICE)) &&
		    device_number(target) == number)
			holder.pid = strtol(fds.gl_pathv[i] + strlen("/proc/"), NULL, 10);
	}
	globfree(&fds);
	read_line(compose("/proc/%d/comm", holder.pid), holder.name, sizeof(holder.name));
	return holder;
}

/* A keeper that an earlier guard has left makes way. Returns -errno. */
static int take_device(const char *path, struct holder *holder)
{
	int tries = 0, fd = open(path, O_WRONLY | O_CLOEXEC);

	if (fd >= 0 || errno != EBUSY)
		return fd >= 0 ? fd : -errno;
	*holder = find_holder(path);
	if (strcmp(holder->name, KEEPER) || kill(holder->pid, SIGKILL))
		return -EBUSY;
	do {
		usleep(TAKEOVER_PAUSE_US);
		fd = open(path, O_WRONLY | O_CLOEXEC);
	} while (fd < 0 && errno == EBUSY && ++tries < TAKEOVER_TRIES);
	return fd >= 0 ? fd : -errno;
}

bool watchdog_is_soft(const char *identity)
{
	return !strcmp(identity, "Software Watchdog");
}

static bool device_is_soft(const char *path)
{
	char identity[64];

	read_line(compose("/sys/class/watchdog/watchdog%d/identity", device_number(path)), identity,
		  sizeof(identity));
	return watchdog_is_soft(identity);
}

static __noreturn void die_of_device(const char *path, int err, const struct holder *holder)
{
	if (err != -EBUSY)
		die(exit_status(err) == EX_NOPERM ? EX_NOPERM : EX_UNAVAILABLE, "%s: %s", path,
		    strerror(-err));
	if (holder->pid == 1)
		die(EX_UNAVAILABLE, "%s is in use by systemd; set RuntimeWatchdogSec=0 in %s", path,
		    "system.conf and run 'systemctl daemon-reexec', or add another watchdog");
	die(EX_UNAVAILABLE, "%s is in use by %s; stop that, or add another watchdog", path,
	    holder->pid ? compose("%s (process %d)", holder->name, holder->pid) : "something else");
}

/* With no @path, the first that is free. softdog counts only where there is no other. */
void watchdog_open(struct watchdog *watchdog, const char *path)
{
	bool all_soft = true;
	struct holder holder = {};
	glob_t devices = {};
	size_t i;

	if (path && device_number(path) < 0)
		die(EX_USAGE, "%s is not a watchdog; see 'wdctl'", path);
	if (path)
		glob(path, GLOB_NOCHECK, NULL, &devices);
	else if (glob(FIRST_DEVICE "[0-9]*", 0, NULL, &devices) &&
		 glob(FIRST_DEVICE, 0, NULL, &devices))
		die(EX_UNAVAILABLE, "there is no watchdog; load its driver, or else softdog");

	for (i = 0; i < devices.gl_pathc; i++)
		all_soft &= device_is_soft(devices.gl_pathv[i]);
	watchdog->fd = -ENODEV;
	for (i = 0; i < devices.gl_pathc && watchdog->fd < 0; i++) {
		if (!all_soft && device_is_soft(devices.gl_pathv[i]))
			continue;
		snprintf(watchdog->path, sizeof(watchdog->path), "%s", devices.gl_pathv[i]);
		watchdog->fd = take_device(watchdog->path, &holder);
	}
	globfree(&devices);
	if (watchdog->fd < 0)
		die_of_device(watchdog->path, watchdog->fd, &holder);
}

static bool set_timeout(const struct watchdog *watchdog, int timeout)
{
	return !ioctl(watchdog->fd, WDIOC_SETTIMEOUT, &timeout);
}

/* The device may end up with another @timeout. Returns why it will not do, or NULL. */
const char *watchdog_set_up(struct watchdog *watchdog, int timeout)
{
	struct watchdog_info info = {};

	ioctl(watchdog->fd, WDIOC_GETSUPPORT, &info);
	memcpy(watchdog->identity, info.identity, sizeof(info.identity));
	if (info.options & WDIOF_ALARMONLY)
		return "it only raises an alarm, and resets nothing";

	while (!set_timeout(watchdog, timeout) && errno == EINVAL && timeout < TIMEOUT_MAX)
		timeout++;
	if (ioctl(watchdog->fd, WDIOC_GETTIMEOUT, &watchdog->timeout) || watchdog->timeout <= 0)
		return "it does not tell its timeout";
	return NULL;
}

/* When the keeper is killed at a shutdown, the rest of that has the timeout to finish in. */
static void leave_keeper(const struct watchdog *watchdog)
{
	int timeout = TIMEOUT_MAX, null;
	struct child keeper = {};
	char name[16];
	pid_t pid;

	while (timeout > watchdog->timeout && !set_timeout(watchdog, timeout))
		timeout /= 2;
	/* Before the fork, for the next guard may look at once. */
	prctl(PR_GET_NAME, name);
	prctl(PR_SET_NAME, KEEPER);
	pid = child_fork(&keeper);
	if (pid) {
		prctl(PR_SET_NAME, name);
		child_forget(&keeper);
		say("%s cannot be stopped (nowayout), %s", watchdog->path,
		    pid > 0 ? "so " KEEPER " feeds it from now on" : "and will reset the machine");
		return;
	}

	child_leave_session();
	null = open("/dev/null", O_WRONLY);
	dup2(null, STDOUT_FILENO);
	dup2(null, STDERR_FILENO);
	child_keep_only(&watchdog->fd, 1);
	while (!ioctl(STDERR_FILENO + 1, WDIOC_KEEPALIVE, 0))
		usleep(250000);
	_exit(EX_OSERR);
}

/* So that it does not reset the machine. */
void watchdog_close(struct watchdog *watchdog)
{
	int options = WDIOS_DISABLECARD;
	bool refused = ioctl(watchdog->fd, WDIOC_SETOPTIONS, &options) && errno == EBUSY;

	if (refused || write(watchdog->fd, "V", 1) != 1)
		leave_keeper(watchdog);
	close(watchdog->fd);
}
