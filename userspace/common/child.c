// SPDX-License-Identifier: GPL-2.0
#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/child.h"

#define KEPT_MAX 4
/* Tells a contained child to end. No script sends this signal to its process group. */
#define SIGNAL_TO_END SIGRTMAX

static struct child *children;
static pid_t parent;
/* The SIGCHLD action that this process inherited, which its children get back. */
static struct sigaction first_on_child;

static int shell_status(int status)
{
	return WIFSIGNALED(status) ? EXIT_SIGNALLED + WTERMSIG(status) : WEXITSTATUS(status);
}

static int reap(sd_event_source *source, const struct signalfd_siginfo *info, void *unused)
{
	struct child *child;
	int status;
	pid_t pid;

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

/* As fork(). The child has the signal settings that this process began with. */
pid_t child_fork(struct child *child)
{
	static bool reaping;
	pid_t pid;

	if (!reaping) {
		/* So that the exit of the last orphan wakes the loop too. */
		prctl(PR_SET_CHILD_SUBREAPER, 1);
		sigaction(SIGCHLD, &(struct sigaction){ .sa_handler = SIG_DFL }, &first_on_child);
		loop_add_signal(SIGCHLD, reap, NULL);
		reaping = true;
	}
	child_forget(child);
	parent = getpid();
	pid = fork();
	if (pid > 0) {
		child->pid = pid;
		child->next = children;
		children = child;
	} else if (!pid) {
		sigaction(SIGCHLD, &first_on_child, NULL);
		loop_restore_signals();
	}
	return pid;
}

/* The exit of the child will no longer be reported. */
void child_forget(struct child *child)
{
	struct child **link = &children;

	while (*link && *link != child)
		link = &(*link)->next;
	if (*link)
		*link = child->next;
	child->pid = 0;
}

/* Detaches the caller from the terminal and from systemd. */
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

static void signal_at_death_of_parent(int sig)
{
	prctl(PR_SET_PDEATHSIG, sig);
	if (getppid() != parent)
		_exit(EX_OSERR);
}

/* The caller dies with its parent. A change of user undoes this. */
void child_follow_parent(void)
{
	signal_at_death_of_parent(SIGKILL);
}

static bool kill_own_children(void)
{
	FILE *list = fopen("/proc/thread-self/children", "re");
	bool any = false;
	pid_t pid;

	while (list && fscanf(list, "%d", &pid) == 1)
		any |= !kill(pid, SIGKILL);
	if (list)
		fclose(list);
	return any;
}

/* Returns false if the signal to end comes before the exit of @worker. */
static bool await_worker(pid_t worker, int *status)
{
	sigset_t awaited;
	pid_t pid;

	sigemptyset(&awaited);
	sigaddset(&awaited, SIGCHLD);
	sigaddset(&awaited, SIGNAL_TO_END);
	while (sigwaitinfo(&awaited, NULL) != SIGNAL_TO_END)
		while ((pid = waitpid(-1, status, WNOHANG)) > 0)
			if (pid == worker)
				return true;
	*status = W_EXITCODE(0, SIGKILL);
	return false;
}

/*
 * Forks once more, and returns in the new process. The caller stays behind as a subreaper, so no
 * descendant escapes by a double fork or a new session. The subreaper kills all descendants at
 * child_kill_contained(), and when its own parent dies. Otherwise the subreaper exits with the
 * status of the new process.
 */
void child_contain(enum leftovers leftovers)
{
	sigset_t all, before;
	pid_t worker;
	int status;

	sigfillset(&all);
	sigprocmask(SIG_BLOCK, &all, &before);
	signal(SIGCHLD, SIG_DFL);
	prctl(PR_SET_CHILD_SUBREAPER, 1);
	signal_at_death_of_parent(SIGNAL_TO_END);
	parent = getpid();
	worker = fork();
	if (worker < 0) {
		say("cannot fork: %m");
		_exit(EX_OSERR);
	}
	if (!worker) {
		sigprocmask(SIG_SETMASK, &before, NULL);
		child_follow_parent();
		return;
	}

	closefrom(0);
	if (!await_worker(worker, &status) || leftovers == KILL_LEFTOVERS)
		while (kill_own_children())
			wait(NULL);
	_exit(shell_status(status));
}

void child_kill_contained(const struct child *child)
{
	if (!child->pid)
		return;
	kill(child->pid, SIGNAL_TO_END);
	kill(child->pid, SIGCONT);
}

/*
 * @fds become 3, 4 and so on, and all higher descriptors are closed. A child that hangs on a disk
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
