// SPDX-License-Identifier: GPL-2.0
#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "loop.h"

#define NSEC_PER_USEC 1000
#define TIMER_SLACK_US 1000
/* A time further off is left to a later call, so that no conversion overflows. */
#define LONGEST_WAIT (3600 * NSEC_PER_SEC)
#define KEPT_MAX 4

static sd_event *loop;
static struct child *children;
static pid_t parent;
/* As this process got them, for its children. */
static sigset_t first_mask;
static struct sigaction first_on_child;

static void insist(int result, const char *what)
{
	if (result < 0)
		die(EX_OSERR, "%s: %s", what, strerror(-result));
}

static int shell_status(int status)
{
	return WIFSIGNALED(status) ? EXIT_SIGNALLED + WTERMSIG(status) : WEXITSTATUS(status);
}

static int reap(sd_event_source *source, int fd, uint32_t events, void *unused)
{
	struct signalfd_siginfo info;
	struct child *child;
	int status;
	pid_t pid;

	while (read(fd, &info, sizeof(info)) > 0)
		;
	while ((pid = waitpid(-1, &status, WNOHANG)) > 0) {
		for (child = children; child && child->pid != pid;)
			child = child->next;
		if (!child)
			continue;
		child_forget(child);
		child->status = shell_status(status);
		if (child->exited)
			child->exited(child->data);
	}
	return 0;
}

sd_event *loop_get(void)
{
	const struct sigaction normal = { .sa_handler = SIG_DFL };
	sigset_t set;

	if (loop)
		return loop;
	insist(sd_event_new(&loop), "cannot make an event loop");
	/* So that the exit of the last orphan wakes it too. */
	prctl(PR_SET_CHILD_SUBREAPER, 1);
	sigaction(SIGCHLD, &normal, &first_on_child);
	sigemptyset(&set);
	sigaddset(&set, SIGPIPE);
	sigprocmask(SIG_BLOCK, &set, &first_mask);
	sigemptyset(&set);
	sigaddset(&set, SIGCHLD);
	loop_add_signals(&set, reap, NULL);
	return loop;
}

uint64_t time_after(uint64_t delay)
{
	return delay == NEVER ? NEVER : monotonic() + delay;
}

/* @fd may be the -1 of a call that has failed. */
sd_event_source *loop_add_input(int fd, sd_event_io_handler_t handler, void *data)
{
	sd_event_source *source;

	insist(fd < 0 ? -errno : 0, "cannot get a descriptor");
	insist(sd_event_add_io(loop_get(), &source, fd, EPOLLIN, handler, data), "cannot poll");
	sd_event_source_set_io_fd_own(source, true);
	return source;
}

/* The handler reads a signalfd. */
sd_event_source *loop_add_signals(const sigset_t *set, sd_event_io_handler_t handler, void *data)
{
	loop_get();
	sigprocmask(SIG_BLOCK, set, NULL);
	return loop_add_input(signalfd(-1, set, SFD_CLOEXEC | SFD_NONBLOCK), handler, data);
}

sd_event_source *loop_add_timer(sd_event_time_handler_t handler, void *data)
{
	sd_event_source *timer;

	insist(sd_event_add_time(loop_get(), &timer, CLOCK_MONOTONIC, NEVER, TIMER_SLACK_US,
				 handler, data),
	       "cannot make a timer");
	return timer;
}

void loop_set_timer(sd_event_source *timer, uint64_t when)
{
	sd_event_source_set_time(timer, when / NSEC_PER_USEC);
	sd_event_source_set_enabled(timer, when == NEVER ? SD_EVENT_OFF : SD_EVENT_ONESHOT);
}

void loop_remove(sd_event_source **source)
{
	*source = sd_event_source_disable_unref(*source);
}

/* Handles one event, unless @until comes first, and says which. Not from a handler. */
bool loop_once(uint64_t until)
{
	uint64_t now = monotonic(), wait = until > now ? until - now : 0;
	int handled;

	if (wait > LONGEST_WAIT)
		wait = LONGEST_WAIT;
	handled = sd_event_run(loop_get(), (wait + NSEC_PER_USEC - 1) / NSEC_PER_USEC);
	insist(handled, "event loop");
	return handled;
}

/* As fork(). The child has the signal settings that this process began with. */
pid_t child_fork(struct child *child)
{
	pid_t pid;

	loop_get();
	child_forget(child);
	parent = getpid();
	pid = fork();
	if (pid > 0) {
		child->pid = pid;
		child->next = children;
		children = child;
	} else if (!pid) {
		sigaction(SIGCHLD, &first_on_child, NULL);
		sigprocmask(SIG_SETMASK, &first_mask, NULL);
	}
	return pid;
}

/* Its exit will be of no interest. */
void child_forget(struct child *child)
{
	struct child **link = &children;

	while (*link && *link != child)
		link = &(*link)->next;
	if (*link)
		*link = child->next;
	child->pid = 0;
}

/* The rest is for the child to call. This takes it away from the terminal and from systemd. */
void child_leave_session(void)
{
	const char *path = getenv("PATH") ?: "/usr/bin:/bin";
	int null = open("/dev/null", O_RDONLY);

	setsid();
	signal(SIGCHLD, SIG_DFL);
	signal(SIGTERM, SIG_DFL);
	dup2(null, STDIN_FILENO);
	if (null > STDIN_FILENO)
		close(null);
	unsetenv("NOTIFY_SOCKET");
	setenv("PATH", compose("%s:/usr/sbin:/sbin", path), 1);
}

/* It dies with its parent. A change of user undoes that. */
void child_follow_parent(void)
{
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	if (getppid() != parent)
		_exit(EX_OSERR);
}

/*
 * @fds become 3, 4 and so on, and all above are closed. A child that hangs on a disk
 * cannot be killed, and must not keep the lease or a socket open.
 */
void child_keep_only(const int *fds, size_t count)
{
	int first = STDERR_FILENO + 1, copies[KEPT_MAX];
	size_t i;

	for (i = 0; i < count; i++)
		copies[i] = fcntl(fds[i], F_DUPFD, first + KEPT_MAX);
	for (i = 0; i < count; i++)
		if (dup3(copies[i], first + i, O_CLOEXEC) < 0)
			close(first + i);
	closefrom(first + count);
}

void child_exec(const char *const argv[])
{
	int err;

	execvp(argv[0], (char *const *)argv);
	err = errno;
	say("cannot run %s: %m", argv[0]);
	_exit(err == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN);
}

/* Runs a program, which dies with the caller, and returns its status. */
int child_call(const char *const argv[])
{
	int status;
	pid_t pid;

	parent = getpid();
	pid = fork();
	if (!pid) {
		child_follow_parent();
		child_exec(argv);
	}
	if (pid > 0 && TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)) > 0)
		return shell_status(status);
	say("cannot run %s: %m", argv[0]);
	return EX_OSERR;
}
