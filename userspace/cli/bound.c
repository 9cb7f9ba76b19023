// SPDX-License-Identifier: GPL-2.0
/*
 * The command binds itself to the lease before exec, and from then on the
 * kernel enforces the lease on it. This process only waits, passes signals on
 * and reports: stopping or killing it changes nothing for safety.
 */
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli.h"

#define EXIT_CANNOT_RUN 126
#define EXIT_NOT_FOUND 127
#define EXIT_SIGNALLED 128

static sigset_t signals, first_mask;
static struct sigaction first_on_child;

static __noreturn void become(struct klease *lease, const char *name, char **argv)
{
	char token[24];
	int err = klease_bind(lease);

	if (err) {
		if (err != -ENOLCK)
			say("%s: %s", name, klease_error());
		_exit(err == -ENOLCK ? EXIT_LOST : EX_OSERR);
	}
	snprintf(token, sizeof(token), "%" PRIu64, klease_last_token(lease));
	if (!setenv("KLEASE_TOKEN", token, 1) && !setenv("KLEASE_NAME", name, 1))
		execvp(argv[0], argv);
	err = errno;
	say("cannot run %s: %m", argv[0]);
	_exit(err == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN);
}

static bool any_bound(struct klease *lease)
{
	return klease_update(lease) >= 0 && (klease_last_flags(lease) & KLEASE_STATUS_BOUND);
}

/*
 * Returns the status of @child once it and all its descendants are gone. A
 * signal goes to the command, which may want to stop its children in order,
 * and after the command has exited to whatever is left.
 */
static int supervise(struct klease *lease, pid_t child)
{
	int status = 0, stop = 0, reaped;
	siginfo_t info;
	pid_t pid;

	while (child || any_bound(lease)) {
		int sig = sigwaitinfo(&signals, &info);

		if (sig == SIGCHLD) {
			while ((pid = waitpid(-1, &reaped, WNOHANG)) > 0) {
				if (pid != child)
					continue;
				status = reaped;
				child = 0;
			}
		} else if (sig > 0) {
			/* A terminal signals the whole process group itself. */
			if (child && !(info.si_code == SI_KERNEL && sig != SIGHUP))
				kill(child, sig);
			if (sig != SIGUSR1 && sig != SIGUSR2 && (sig != SIGHUP || !child))
				stop = SIGTERM;
		}
		if (stop && !child) {
			klease_kill(lease, stop);
			stop = 0;
		}
	}
	return WIFSIGNALED(status) ? EXIT_SIGNALLED + WTERMSIG(status) : WEXITSTATUS(status);
}

/* From here on, signals wait for the command, and cannot cut a teardown short. */
void bound_hold_signals(void)
{
	static const int forwarded[] = { SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2 };
	struct sigaction action, reap = { .sa_handler = SIG_DFL };
	sigset_t blocked;
	size_t i;

	sigemptyset(&signals);
	sigaddset(&signals, SIGCHLD);
	for (i = 0; i < ARRAY_SIZE(forwarded); i++)
		if (!sigaction(forwarded[i], NULL, &action) && action.sa_handler != SIG_IGN)
			sigaddset(&signals, forwarded[i]);
	blocked = signals;
	sigaddset(&blocked, SIGPIPE);
	sigprocmask(SIG_BLOCK, &blocked, &first_mask);
	sigaction(SIGCHLD, &reap, &first_on_child);
}

/* After bound_hold_signals(). Returns the exit status of the command. */
int bound_run(struct klease *lease, const char *name, char **argv)
{
	pid_t child;

	/* So that the exit of the last orphan wakes us too. */
	prctl(PR_SET_CHILD_SUBREAPER, 1);
	child = fork();
	if (child < 0) {
		say("cannot fork: %m");
		return EX_OSERR;
	}
	if (!child) {
		sigaction(SIGCHLD, &first_on_child, NULL);
		sigprocmask(SIG_SETMASK, &first_mask, NULL);
		become(lease, name, argv);
	}
	return supervise(lease, child);
}
