// SPDX-License-Identifier: GPL-2.0
/*
 * The command of klease run, as the last step of a service. The command binds itself to the lease
 * before exec, and from then on the kernel enforces the lease. This process only waits, passes
 * signals on and reports: stopping or killing it changes nothing for safety.
 */
#include <unistd.h>

#include "cli.h"

struct foreground {
	struct step step;
	char **argv;
	struct child child;
	sigset_t signals;
	bool stop; /* also stop the processes that remain when the command has exited */
};

static struct foreground *foreground_of(struct step *step)
{
	return (struct foreground *)step;
}

/* A signal goes to the command, which may want to stop its children in order. */
static int pass_signal(sd_event_source *source, const struct signalfd_siginfo *info, void *data)
{
	struct foreground *f = data;
	int sig = info->ssi_signo;

	/* A terminal signals the whole process group itself. */
	if (f->child.pid && !(info->ssi_code == SI_KERNEL && sig != SIGHUP))
		kill(f->child.pid, sig);
	if (sig != SIGUSR1 && sig != SIGUSR2 && (sig != SIGHUP || !f->child.pid))
		f->stop = true;
	return 0;
}

static int foreground_start(struct step *step)
{
	struct foreground *f = foreground_of(step);
	pid_t pid = child_fork(&f->child);
	int sig;

	if (pid < 0)
		return step_fail(step, EX_OSERR, "cannot fork: %m");
	if (!pid) {
		step_bind_child(step);
		step_enter_directory(step);
		child_exec((const char *const *)f->argv);
	}
	for (sig = 1; sig < NSIG; sig++)
		if (sigismember(&f->signals, sig))
			loop_add_signal(sig, pass_signal, f);
	return 0;
}

/* This step never fails, and is done when the command and its descendants have exited. */
static const char *foreground_watch(struct step *step)
{
	struct foreground *f = foreground_of(step);

	if (f->child.pid)
		return NULL;
	if (f->stop)
		klease_kill(step->service->lease, SIGTERM);
	f->stop = false;
	step->service->done = !service_any_bound(step->service);
	return NULL;
}

/* A command that has only just been forked is not bound yet. */
static int foreground_stop(struct step *step)
{
	struct foreground *f = foreground_of(step);
	uint64_t end;

	if (f->child.pid && !service_any_bound(step->service))
		kill(f->child.pid, SIGKILL);
	service_end_processes(step->service, STOP_TIMEOUT, SHORT_GRACE);
	for (end = time_after(SHORT_GRACE); f->child.pid && monotonic() < end;)
		loop_once(end);
	return 0;
}

static const struct step_kind foreground_kind = {
	.name = "command",
	.fence = FENCE_KILL,
	.has_processes = true,
	.start = foreground_start,
	.watch = foreground_watch,
	.stop = foreground_stop,
};

void foreground_add(struct service *service, char **argv)
{
	struct foreground *f = step_add(service, &foreground_kind, sizeof(*f), argv[0]);

	f->argv = argv;
	service->foreground = true;
}

/* From here on, signals wait for the command, and cannot cut a stop short. */
void foreground_hold_signals(struct service *service)
{
	static const int forwarded[] = { SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2 };
	struct foreground *f = foreground_of(service->last);
	struct sigaction action;
	size_t i;

	loop_get();
	sigemptyset(&f->signals);
	for (i = 0; i < ARRAY_SIZE(forwarded); i++)
		if (!sigaction(forwarded[i], NULL, &action) && action.sa_handler != SIG_IGN)
			sigaddset(&f->signals, forwarded[i]);
	sigprocmask(SIG_BLOCK, &f->signals, NULL);
}

int foreground_status(struct service *service)
{
	return foreground_of(service->last)->child.status;
}
