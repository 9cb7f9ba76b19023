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

/* The first watchdog also has this name, which is the only name for a legacy driver. */
#define FIRST_DEVICE "/dev/watchdog"
#define KEEPER "klease-keeper"
#define TIMEOUT_MAX 600
#define TAKEOVER_TRIES 100
#define TAKEOVER_PAUSE_US 50000

struct holder {
	pid_t pid;
	char name[32];
};

/* Reads the file's first line; empty if there is none. This frees @path. */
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

/* The pid is 0 if no process has the device open. */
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

/* Takes the device over from any keeper that an earlier guard has left. Returns -errno. */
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

static bool identity_is_soft(const char *identity)
{
	return !strcmp(identity, "Software Watchdog");
}

/*
 * Some devices reset the machine only at their second timeout, as Intel's TCO timer does, and their
 * drivers do not say so. So two stages are assumed, unless the device is known to have one.
 */
int watchdog_stages(const struct watchdog *watchdog)
{
	return identity_is_soft(watchdog->identity) ||
			       !strcmp(watchdog->identity, "i6300ESB timer") ?
		       1 :
		       2;
}

static bool device_is_soft(const char *path)
{
	char identity[64];

	read_line(compose("/sys/class/watchdog/watchdog%d/identity", device_number(path)), identity,
		  sizeof(identity));
	return identity_is_soft(identity);
}

static __noreturn void die_of_device(const char *path, int err, const struct holder *holder)
{
	if (err != -EBUSY)
		die(exit_status(err) == EX_NOPERM ? EX_NOPERM : EX_UNAVAILABLE, "%s: %s", path,
		    strerror(-err));
	if (holder->pid == 1)
		die(EX_UNAVAILABLE, "%s is in use by systemd; set RuntimeWatchdogSec=0 in %s", path,
		    "system.conf and run 'systemctl daemon-reexec', or add another watchdog");
	die(EX_UNAVAILABLE, "%s is in use by %s; stop that program, or add another watchdog", path,
	    holder->pid ? compose("%s (process %d)", holder->name, holder->pid) : "something else");
}

static __noreturn void die_of_softdog(void)
{
	die(EX_UNAVAILABLE,
	    "softdog cannot reset a kernel that hangs, so fencing could report a %s",
	    "success that is false; add a hardware watchdog, or accept that with --device softdog");
}

/* sysfs may not identify the device, so the device itself is asked too. */
static void identify(struct watchdog *watchdog, bool soft_wanted)
{
	struct watchdog_info info = {};

	ioctl(watchdog->fd, WDIOC_GETSUPPORT, &info);
	memcpy(watchdog->identity, info.identity, sizeof(info.identity));
	if (identity_is_soft(watchdog->identity) && !soft_wanted) {
		watchdog_close(watchdog);
		die_of_softdog();
	}
	if (info.options & WDIOF_ALARMONLY) {
		watchdog_close(watchdog);
		die(EX_CONFIG,
		    "%s: this watchdog only raises an alarm, and cannot reset the machine",
		    watchdog->path);
	}
}

/* With no @path, opens the first free hardware watchdog. */
void watchdog_open(struct watchdog *watchdog, const char *path)
{
	bool soft_wanted = path && !strcmp(path, SOFTDOG);
	struct holder holder = {};
	glob_t devices = {};
	size_t i;

	if (path && !soft_wanted && device_number(path) < 0)
		die(EX_USAGE, "%s is not a watchdog; see 'wdctl'", path);
	if (path && !soft_wanted)
		glob(path, GLOB_NOCHECK, NULL, &devices);
	else if (glob(FIRST_DEVICE "[0-9]*", 0, NULL, &devices) &&
		 glob(FIRST_DEVICE, 0, NULL, &devices))
		die(EX_UNAVAILABLE, "there is no watchdog; load its driver");

	*watchdog = (struct watchdog){ .fd = -ENODEV };
	for (i = 0; i < devices.gl_pathc && watchdog->fd < 0; i++) {
		if (device_is_soft(devices.gl_pathv[i]) != soft_wanted)
			continue;
		snprintf(watchdog->path, sizeof(watchdog->path), "%s", devices.gl_pathv[i]);
		watchdog->fd = take_device(watchdog->path, &holder);
	}
	globfree(&devices);
	if (!*watchdog->path && soft_wanted)
		die(EX_UNAVAILABLE, "there is no softdog; try 'modprobe softdog'");
	if (!*watchdog->path)
		die_of_softdog();
	if (watchdog->fd < 0)
		die_of_device(watchdog->path, watchdog->fd, &holder);
	identify(watchdog, soft_wanted);
}

bool watchdog_feed(const struct watchdog *watchdog)
{
	return !ioctl(watchdog->fd, WDIOC_KEEPALIVE, 0);
}

static bool set_timeout(const struct watchdog *watchdog, int timeout)
{
	return !ioctl(watchdog->fd, WDIOC_SETTIMEOUT, &timeout);
}

/* The device may end up with another @timeout. Returns why the device is unusable, or NULL. */
const char *watchdog_set_timeout(struct watchdog *watchdog, int timeout)
{
	while (!set_timeout(watchdog, timeout) && errno == EINVAL && timeout < TIMEOUT_MAX)
		timeout++;
	if (ioctl(watchdog->fd, WDIOC_GETTIMEOUT, &watchdog->timeout) || watchdog->timeout <= 0)
		return "the watchdog does not report its timeout";
	return NULL;
}

/* When a shutdown kills the keeper, the rest of the shutdown has one timeout to finish. */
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

/* Closes the watchdog in such a way that it does not reset the machine. */
void watchdog_close(struct watchdog *watchdog)
{
	int options = WDIOS_DISABLECARD;
	bool refused = ioctl(watchdog->fd, WDIOC_SETOPTIONS, &options) && errno == EBUSY;

	if (refused || write(watchdog->fd, "V", 1) != 1)
		leave_keeper(watchdog);
	close(watchdog->fd);
}
