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

static __noreturn void become(struct klease *lease, const char *name, char **argv)
{
	char token[24];
	int err = klease_bind(lease);

	if (err) {
		if (err != -ENOLCK)
			warn("%s: %s", name, klease_error());
		_exit(err == -ENOLCK ? EXIT_LOST : EX_OSERR);
	}
	snprintf(token, sizeof(token), "%" PRIu64, klease_last_token(lease));
	if (!setenv("KLEASE_TOKEN", token, 1) && !setenv("KLEASE_NAME", name, 1))
		execvp(argv[0], argv);
	err = errno;
	warn("cannot run %s: %m", argv[0]);
	_exit(err == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN);
}

static bool tree_runs(struct klease *lease)
{
	return klease_update(lease) >= 0 && (klease_last_flags(lease) & KLEASE_STATUS_BOUND);
}

/*
 * Returns the status of @child once it and all its descendants are gone. A
 * signal goes to the command, which may want to stop its children in order,
 * and after the command has exited to whatever is left.
 */
static int supervise(struct klease *lease, pid_t child, const sigset_t *signals)
{
	int status = 0, stop = 0, reaped;
	siginfo_t info;
	pid_t pid;

	while (child || tree_runs(lease)) {
		int sig = sigwaitinfo(signals, &info);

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

static int run_under(struct klease *lease, const char *name, char **argv)
{
	static const int forwarded[] = { SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2 };
	struct sigaction action, on_child, reap = { .sa_handler = SIG_DFL };
	sigset_t signals, mask;
	pid_t child;
	size_t i;

	sigemptyset(&signals);
	sigaddset(&signals, SIGCHLD);
	for (i = 0; i < ARRAY_SIZE(forwarded); i++)
		if (!sigaction(forwarded[i], NULL, &action) && action.sa_handler != SIG_IGN)
			sigaddset(&signals, forwarded[i]);
	sigprocmask(SIG_BLOCK, &signals, &mask);
	sigaction(SIGCHLD, &reap, &on_child);
	/* So that the exit of the last orphan wakes us too. */
	prctl(PR_SET_CHILD_SUBREAPER, 1);

	child = fork();
	if (child < 0) {
		warn("cannot fork: %m");
		return EX_OSERR;
	}
	if (!child) {
		sigaction(SIGCHLD, &on_child, NULL);
		sigprocmask(SIG_SETMASK, &mask, NULL);
		become(lease, name, argv);
	}
	return supervise(lease, child, &signals);
}

static int finish(struct klease *lease, const char *name, int status)
{
	int state = klease_update(lease);

	if (state == KLEASE_STATE_LOST) {
		warn("%s: the lease was lost, as %s; see 'klease status'", name,
		     explain_reason(klease_last_reason(lease)));
		status = EXIT_LOST;
	} else if (klease_last_flags(lease) & KLEASE_STATUS_SIGNALLED) {
		warn("%s: the lease was about to be lost, so the command was told to stop; %s",
		     name, "see 'klease status'");
		status = EXIT_LOST;
	}
	klease_release(lease);
	klease_close(lease);
	return status;
}

static int run(int argc, char **argv)
{
	static const struct option options[] = { REQUEST_OPTIONS, {} };
	struct request request = REQUEST_INIT;
	struct klease *lease;
	int c;

	/* Options go before or after the name, and end at the command. */
	for (;;) {
		int first = optind;
		bool dashes;

		c = next_option(argc, argv, "+" REQUEST_LETTERS, options);
		if (c != -1) {
			request_option(&request, c);
			continue;
		}
		if (request.name)
			break;
		dashes = optind > first;
		request.name = operand(argc, argv, "the lease name");
		/* "-- NAME [--] CMD", for a name that looks like an option */
		if (dashes) {
			optind += optind < argc && !strcmp(argv[optind], "--");
			break;
		}
	}
	if (optind >= argc)
		die_usage("the command is missing");

	lease = request_acquire(&request);
	return finish(lease, request.name, run_under(lease, request.name, argv + optind));
}

const struct command cmd_run = {
	.name = "run",
	.arguments = "NAME [--ttl T] [-n] [-w T] [--value V] -- CMD...",
	.summary = "Run a command while holding a lease",
	.details = REQUEST_HELP
	"\nCMD gets KLEASE_NAME and KLEASE_TOKEN. It and all its descendants get SIGTERM\n"
	"when a renewal is overdue, and SIGKILL before the lease can pass on. The lease\n"
	"is released when the last of them has exited. The exit status is that of CMD,\n"
	"or 75 if the lease was lost or they were told to stop.\n",
	.run = run,
};
