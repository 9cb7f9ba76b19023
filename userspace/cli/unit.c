// SPDX-License-Identifier: GPL-2.0
/*
 * Keeping a systemd service running only while this node holds a lease. This
 * process starts and stops it, and binds whatever appears in its cgroup. From
 * then on the kernel enforces the lease, whatever becomes of this process.
 */
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli.h"

#define SCAN_MS 50
#define CHECK_SCANS 20
/* After a failure, so that other nodes get their turn first. */
#define RETRY_MS 1000

static struct klease *lease;
static char service[NAME_MAX + 1], cgroup[PATH_MAX];
static int signals;
static bool stopping;
static unsigned int processes;

/* Returns the process; its output goes to @out if that is not negative. */
static pid_t ask_systemd(const char *verb, const char *option, int out)
{
	pid_t child = fork();
	sigset_t none;

	if (child < 0)
		die(EX_OSERR, "cannot fork: %m");
	if (child)
		return child;
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	if (out >= 0)
		dup2(out, STDOUT_FILENO);
	execlp("systemctl", "systemctl", verb, option, "--", service, NULL);
	say("cannot run systemctl: %m");
	_exit(EX_OSERR);
}

static void property(const char *name, char *value, size_t size)
{
	char option[64];
	ssize_t len;
	pid_t child;
	int out[2];

	snprintf(option, sizeof(option), "-P%s", name);
	if (pipe2(out, O_CLOEXEC))
		die(EX_OSERR, "pipe: %m");
	child = ask_systemd("show", option, out[1]);
	close(out[1]);
	len = read(out[0], value, size - 1);
	value[len > 0 ? len - 1 : 0] = '\0';
	close(out[0]);
	waitpid(child, NULL, 0);
}

/* A service that is not running has no cgroup to ask about. The slice a-b lies in a. */
static void find_cgroup(void)
{
	char slice[NAME_MAX + 1], *dash;
	int len;

	property("LoadState", slice, sizeof(slice));
	if (strcmp(slice, "loaded"))
		die(EX_CONFIG, "%s: systemd cannot load it (%s)", service,
		    *slice ? slice : "no answer");
	if (access("/sys/fs/cgroup/cgroup.controllers", F_OK))
		die(EX_OSERR, "this needs the unified cgroup hierarchy");
	property("Id", slice, sizeof(slice));
	memcpy(service, slice, sizeof(service));
	property("Slice", slice, sizeof(slice));

	len = snprintf(cgroup, sizeof(cgroup), "/sys/fs/cgroup");
	for (dash = slice + 1; (dash = strchr(dash, '-')) && len < PATH_MAX / 2; dash++)
		len += snprintf(cgroup + len, NAME_MAX + 8, "/%.*s.slice", (int)(dash - slice),
				slice);
	snprintf(cgroup + len, 2 * NAME_MAX + 3, "/%s/%s", *slice == '-' ? "." : slice, service);
}

static int bind_listed(const char *path, const struct stat *st, int type, struct FTW *ftw)
{
	FILE *list = strcmp(path + ftw->base, "cgroup.procs") ? NULL : fopen(path, "re");
	int pid, err;

	while (list && fscanf(list, "%d", &pid) == 1) {
		err = klease_bind_process(lease, pid);
		/* One that cannot be bound must not run. */
		if (err && err != -ESRCH && pid > 1)
			kill(pid, SIGKILL);
		processes++;
	}
	if (list)
		fclose(list);
	return 0;
}

/* Sleeps until there is news, or @ms have passed. Returns the state of the lease. */
static int pause_for(int ms)
{
	struct pollfd fds[] = { { signals, POLLIN, 0 }, { klease_fd(lease), POLLIN, 0 } };
	struct signalfd_siginfo info;

	poll(fds, ARRAY_SIZE(fds), ms);
	while (read(signals, &info, sizeof(info)) > 0)
		stopping |= info.ssi_signo != SIGCHLD;
	return klease_update(lease);
}

static int scan(void)
{
	processes = 0;
	nftw(cgroup, bind_listed, 8, FTW_PHYS);
	return pause_for(SCAN_MS);
}

/* Until the lease or the service ends, or one of them is to. Returns why. */
static const char *serve(pid_t *starter)
{
	unsigned int empty = 0;
	char state[32];

	*starter = ask_systemd("start", "--quiet", -1);
	while (scan() == KLEASE_STATE_HELD) {
		if (stopping)
			return "this supervisor is stopping";
		if (klease_last_flags(lease) & KLEASE_STATUS_HANDOVER)
			return "the lease is being handed over";
		if (klease_last_flags(lease) & KLEASE_STATUS_SIGNALLED)
			break;
		if (*starter && waitpid(*starter, NULL, WNOHANG))
			*starter = 0;
		empty = processes || *starter ? 0 : empty + 1;
		if (empty % CHECK_SCANS != 1)
			continue;
		property("ActiveState", state, sizeof(state));
		if (!strcmp(state, "failed") || !strcmp(state, "inactive"))
			return "it is no longer active";
	}
	return "the lease is lost, or nearly";
}

/* Its ExecStop= is under the lease too. */
static void stop_service(void)
{
	pid_t stopper = ask_systemd("stop", "--quiet", -1);

	while (!waitpid(stopper, NULL, WNOHANG))
		scan();
	/* KillMode= may have left some. */
	for (scan(); klease_last_flags(lease) & KLEASE_STATUS_BOUND; scan())
		klease_kill(lease, SIGKILL);
}

static void one_tenure(const char *name)
{
	int err = klease_request(lease, name, 0), state = KLEASE_STATE_WAITING;
	pid_t starter;

	if (err && err != -ENETDOWN)
		die_library(err, name);
	while (!err && !stopping && state == KLEASE_STATE_WAITING)
		state = pause_for(-1);
	if (state == KLEASE_STATE_REFUSED && klease_last_reason(lease) == KLEASE_REASON_TTL)
		die(EX_USAGE, "%s: --ttl is above the max-ttl of the cluster", name);

	if (state == KLEASE_STATE_HELD && !stopping) {
		say("%s: held with token %" PRIu64 "; starting %s", name, klease_last_token(lease),
		    service);
		say("%s: stopping %s, as %s", name, service, serve(&starter));
		/* Else the start could overtake the stop. */
		if (starter) {
			kill(starter, SIGKILL);
			waitpid(starter, NULL, 0);
		}
		stop_service();
	}
	klease_release(lease);
	klease_update(lease);
}

static int unit(int argc, char **argv)
{
	static const struct option options[] = {
		WITH_VALUE("lease", 'l'),
		WITH_VALUE("ttl", 't'),
		WITH_VALUE("value", 'v'),
		WITH_VALUE("on-loss", 'L'),
		{},
	};
	struct request request = REQUEST_INIT;
	const char *name, *dot;
	sigset_t set;
	int c;

	while ((c = next_option(argc, argv, "", options)) != -1) {
		request_option(&request, c);
		request.name = c == 'l' ? optarg : request.name;
	}
	name = operand(argc, argv, "the service");
	no_more_operands(argc, argv);
	dot = strrchr(name, '.');
	name = dot && !strcmp(dot, ".service") ? strndupa(name, dot - name) : name;
	if (!*name ||
	    snprintf(service, sizeof(service), "%s.service", name) >= (int)sizeof(service))
		die_usage("that is not the name of a service");
	request.name = request.name ?: name;
	if (request.on_loss == KLEASE_POLICY_KILL)
		request.on_loss = KLEASE_POLICY_NONE;

	lease = request_open(&request);
	find_cgroup();
	sigemptyset(&set);
	sigaddset(&set, SIGTERM);
	sigaddset(&set, SIGINT);
	sigaddset(&set, SIGCHLD);
	sigprocmask(SIG_BLOCK, &set, NULL);
	signals = signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK);
	if (signals < 0)
		die(EX_OSERR, "signalfd: %m");

	waitpid(ask_systemd("stop", "--quiet", -1), NULL, 0);
	while (!stopping) {
		one_tenure(request.name);
		if (!stopping)
			pause_for(RETRY_MS);
	}
	return 0;
}

const struct command cmd_unit = {
	.name = "unit",
	.arguments = "SERVICE [--lease NAME] [--ttl T] [--value V] [--on-loss P]",
	.summary = "Keep a systemd service running only while holding a lease",
	.details =
		"  --lease NAME    default: the name of the service\n"
		"\nThe other options are those of 'klease run'. After a loss, a handover or the\n"
		"end of the service, it waits for the lease again. klease-unit@SERVICE runs this.\n",
	.run = unit,
};
