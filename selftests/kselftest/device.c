// SPDX-License-Identifier: GPL-2.0
/*
 * /dev/klease with no library in between; built for 64 and 32 bits. Needs a
 * running node with a max-ttl of 2 s.
 */
#include <fcntl.h>
#include <linux/klease.h>
#include <poll.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <time.h>

#include "kselftest_harness.h"

#define MS 1000000ULL
#define TTL (2000 * MS)
#define PATIENCE_MS 20000
#define NOBODY 65534

/* The ABI as released. */
_Static_assert(KLEASE_IOC_ACQUIRE == 0xc1b0bc40, "");
_Static_assert(KLEASE_IOC_STATUS == 0x8028bc42, "");
_Static_assert(KLEASE_IOC_SET_TTL == 0x4010bc44, "");
_Static_assert(KLEASE_IOC_RELEASE_NAME == 0x4110bc46, "");
_Static_assert(KLEASE_IOC_HANDOVER == 0xc158bc49, "");
_Static_assert(KLEASE_IOC_BIND_PID == 0x4010bc4a, "");
_Static_assert(sizeof(struct klease_page) == 24, "");

static __u64 now(void)
{
	struct timespec ts;

	clock_gettime(CLOCK_MONOTONIC, &ts);
	return ts.tv_sec * 1000 * MS + ts.tv_nsec;
}

static int device(void)
{
	return open("/dev/klease", O_RDWR);
}

static int call(int fd, unsigned long cmd, void *arg)
{
	return ioctl(fd, cmd, arg) ? errno : 0;
}

static struct klease_status status(int fd)
{
	struct klease_status status = { .state = -1 };

	ioctl(fd, KLEASE_IOC_STATUS, &status);
	return status;
}

static bool readable(int fd, int ms)
{
	struct pollfd pollfd = { fd, POLLIN, 0 };

	return poll(&pollfd, 1, ms) == 1;
}

static struct klease_status next(int fd)
{
	struct klease_status status = { .state = -1 };

	if (!readable(fd, PATIENCE_MS) || read(fd, &status, sizeof(status)) != sizeof(status))
		status.state = -1;
	return status;
}

static int ask(int fd, struct klease_acquire *request, __u32 flags)
{
	request->flags = flags;
	return call(fd, KLEASE_IOC_ACQUIRE, request);
}

static int exit_code(pid_t child)
{
	int code;

	waitpid(child, &code, 0);
	return WIFEXITED(code) ? WEXITSTATUS(code) : -WTERMSIG(code);
}

static bool write_file(const char *path, const char *text)
{
	int fd = open(path, O_WRONLY);
	bool good = write(fd, text, strlen(text)) > 0;

	close(fd);
	return good;
}

FIXTURE(lease)
{
	struct klease_acquire req;
	struct klease_release_name by_name;
	struct klease_handover handover;
	int fd, other;
};

FIXTURE_SETUP(lease)
{
	self->req.ttl = TTL;
	snprintf(self->req.name, sizeof(self->req.name), "device-%d", getpid());
	memcpy(self->by_name.name, self->req.name, sizeof(self->req.name));
	memcpy(self->handover.name, self->req.name, sizeof(self->req.name));
	self->fd = device();
	self->other = device();
	ASSERT_GE(self->other, 0);
}

FIXTURE_TEARDOWN(lease)
{
}

TEST_F(lease, acquire_release_and_again)
{
	__u64 first;

	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	first = self->req.token;
	EXPECT_GT(first, 0);
	EXPECT_LT(first, 1ULL << 53);
	EXPECT_EQ(first, status(self->fd).token);
	EXPECT_GT(status(self->fd).deadline, now());
	EXPECT_FALSE(readable(self->fd, 0));
	EXPECT_EQ(EALREADY, ask(self->fd, &self->req, 0));

	EXPECT_EQ(0, call(self->fd, KLEASE_IOC_RELEASE, NULL));
	EXPECT_EQ(KLEASE_STATE_IDLE, status(self->fd).state);
	EXPECT_EQ(ENOLCK, call(self->fd, KLEASE_IOC_RELEASE, NULL));
	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	EXPECT_GT(self->req.token, first);
}

TEST_F(lease, try_and_timeout)
{
	ASSERT_EQ(0, ask(self->fd, &self->req, KLEASE_ACQUIRE_TRY));
	EXPECT_EQ(EAGAIN, ask(self->other, &self->req, KLEASE_ACQUIRE_TRY));
	EXPECT_EQ(KLEASE_REASON_BUSY, status(self->other).reason);
	self->req.timeout = 50 * MS;
	EXPECT_EQ(ETIMEDOUT, ask(self->other, &self->req, 0));
	EXPECT_EQ(KLEASE_STATE_IDLE, status(self->other).state);
}

static void ignore(int sig)
{
}

TEST_F(lease, signal_withdraws_the_request)
{
	struct sigaction action = { .sa_handler = ignore };

	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	sigaction(SIGALRM, &action, NULL);
	ualarm(50000, 50000);
	EXPECT_EQ(EINTR, ask(self->other, &self->req, 0));
	ualarm(0, 0);
	close(self->fd);
	EXPECT_EQ(KLEASE_STATE_IDLE, status(self->other).state);
	EXPECT_EQ(0, ask(device(), &self->req, KLEASE_ACQUIRE_TRY));
}

TEST_F(lease, waiters_are_served_in_order)
{
	int fds[8], i;

	for (i = 0; i < 8; i++) {
		fds[i] = device();
		ASSERT_EQ(0, ask(fds[i], &self->req, KLEASE_ACQUIRE_ASYNC));
	}
	close(fds[3]);
	for (i = 0; i < 8; i += 1 + (i == 2)) {
		ASSERT_EQ(KLEASE_STATE_HELD, next(fds[i]).state);
		EXPECT_TRUE(i == 7 || status(fds[7]).state == KLEASE_STATE_WAITING);
		close(fds[i]);
	}
}

TEST_F(lease, only_the_last_close_releases)
{
	int copy = dup(self->fd);

	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	close(self->fd);
	EXPECT_EQ(EAGAIN, ask(self->other, &self->req, KLEASE_ACQUIRE_TRY));
	close(copy);
	EXPECT_EQ(0, ask(self->other, &self->req, KLEASE_ACQUIRE_TRY));
}

TEST_F(lease, page_follows_the_lease)
{
	struct klease_page *page = mmap(NULL, 4096, PROT_READ, MAP_SHARED, self->fd, 0);
	__u64 first;

	ASSERT_NE(MAP_FAILED, page);
	EXPECT_EQ(0, page->token);
	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	EXPECT_EQ(self->req.token, page->token);
	first = page->deadline;
	EXPECT_LE(first, now() + TTL);

	/* The kernel renews with no call from us. */
	while (now() < first)
		usleep(10000);
	EXPECT_EQ(self->req.token, page->token);
	EXPECT_GT(page->deadline, first);
	EXPECT_EQ(0, call(self->fd, KLEASE_IOC_RELEASE, NULL));
	EXPECT_EQ(0, page->token);

	EXPECT_EQ(-1, mprotect(page, 4096, PROT_READ | PROT_WRITE));
	EXPECT_EQ(MAP_FAILED, mmap(NULL, 4096, PROT_WRITE, MAP_SHARED, self->fd, 0));
	EXPECT_EQ(MAP_FAILED, mmap(NULL, 8192, PROT_READ, MAP_SHARED, self->fd, 0));
	EXPECT_EQ(MAP_FAILED, mmap(NULL, 4096, PROT_READ, MAP_SHARED, self->fd, 4096));
}

/* The application hangs while its kernel is well. */
TEST_F(lease, keepalive)
{
	struct klease_status seen;
	__u64 until = now() + TTL, deadline;

	self->req.keepalive = TTL / 2;
	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	while (now() < until + TTL / 2) {
		ASSERT_EQ(0, call(self->fd, KLEASE_IOC_KEEPALIVE, NULL));
		usleep(20000);
	}
	self->req.keepalive = 0;
	ASSERT_EQ(0, ask(self->other, &self->req, KLEASE_ACQUIRE_ASYNC));

	seen = next(self->fd);
	EXPECT_EQ(KLEASE_STATE_OVERDUE, seen.state);
	deadline = seen.deadline;
	EXPECT_EQ(KLEASE_STATE_HELD, next(self->other).state);
	EXPECT_GE(now(), deadline);
	seen = next(self->fd);
	EXPECT_EQ(KLEASE_STATE_LOST, seen.state);
	EXPECT_EQ(KLEASE_REASON_KEEPALIVE, seen.reason);
	EXPECT_EQ(0, seen.deadline);
	EXPECT_EQ(ENOLCK, call(self->fd, KLEASE_IOC_KEEPALIVE, NULL));
}

TEST_F(lease, notice_is_checked)
{
	struct klease_arg arg = { .value = KLEASE_TTL_MAX / 2 };

	EXPECT_EQ(0, call(self->fd, KLEASE_IOC_SET_NOTICE, &arg));
	arg.value++;
	EXPECT_EQ(ERANGE, call(self->fd, KLEASE_IOC_SET_NOTICE, &arg));
	arg = (struct klease_arg){ .flags = 1 };
	EXPECT_EQ(EINVAL, call(self->fd, KLEASE_IOC_SET_NOTICE, &arg));
}

TEST_F(lease, slow_reader_is_never_told_of_a_past_grant)
{
	struct klease_status seen;

	self->req.ttl = 100 * MS;
	self->req.keepalive = 10 * MS;
	ASSERT_EQ(0, ask(self->fd, &self->req, KLEASE_ACQUIRE_ASYNC));
	while (status(self->fd).state != KLEASE_STATE_LOST)
		usleep(10000);
	seen = next(self->fd);
	EXPECT_EQ(KLEASE_STATE_LOST, seen.state);
	EXPECT_GE(seen.seq, 3);
	fcntl(self->fd, F_SETFL, O_NONBLOCK);
	EXPECT_EQ(-1, read(self->fd, &seen, sizeof(seen)));
	EXPECT_EQ(EAGAIN, errno);
}

TEST_F(lease, set_ttl)
{
	struct klease_arg arg = { .value = TTL };

	EXPECT_EQ(ENOLCK, call(self->fd, KLEASE_IOC_SET_TTL, &arg));
	self->req.ttl = TTL / 2;
	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	EXPECT_EQ(0, call(self->fd, KLEASE_IOC_SET_TTL, &arg));
	while (status(self->fd).deadline <= now() + TTL / 2)
		usleep(10000);
	EXPECT_EQ(self->req.token, status(self->fd).token);
	arg.value = TTL + MS;
	EXPECT_EQ(ERANGE, call(self->fd, KLEASE_IOC_SET_TTL, &arg));
	arg.flags = 1;
	EXPECT_EQ(EINVAL, call(self->fd, KLEASE_IOC_SET_TTL, &arg));
}

TEST_F(lease, detached_belongs_to_its_user)
{
	ASSERT_EQ(0, seteuid(NOBODY));
	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	EXPECT_EQ(EBUSY, call(self->other, KLEASE_IOC_RELEASE_NAME, &self->by_name));
	ASSERT_EQ(0, call(self->fd, KLEASE_IOC_DETACH, NULL));
	close(self->fd);
	self->by_name.token = self->req.token + 1;
	EXPECT_EQ(ENOLCK, call(self->other, KLEASE_IOC_RELEASE_NAME, &self->by_name));
	self->by_name.token--;
	EXPECT_EQ(EAGAIN, ask(self->other, &self->req, KLEASE_ACQUIRE_TRY));

	ASSERT_EQ(0, seteuid(0) || seteuid(NOBODY - 1));
	EXPECT_EQ(EPERM, call(self->other, KLEASE_IOC_RELEASE_NAME, &self->by_name));
	ASSERT_EQ(0, seteuid(0) || seteuid(NOBODY));
	EXPECT_EQ(0, call(self->other, KLEASE_IOC_RELEASE_NAME, &self->by_name));
	EXPECT_EQ(ENOLCK, call(self->other, KLEASE_IOC_RELEASE_NAME, &self->by_name));
}

TEST_F(lease, limit_per_user)
{
	const char *limit = "/sys/module/klease/parameters/max_per_user";
	int third = device();

	ASSERT_TRUE(write_file(limit, "2"));
	ASSERT_EQ(0, seteuid(NOBODY));
	EXPECT_EQ(0, ask(self->fd, &self->req, KLEASE_ACQUIRE_ASYNC));
	EXPECT_EQ(0, ask(self->other, &self->req, KLEASE_ACQUIRE_ASYNC));
	EXPECT_EQ(EDQUOT, ask(third, &self->req, KLEASE_ACQUIRE_ASYNC));
	close(self->other);
	EXPECT_EQ(0, ask(third, &self->req, KLEASE_ACQUIRE_ASYNC));
	ASSERT_EQ(0, seteuid(0));
	EXPECT_EQ(0, ask(device(), &self->req, KLEASE_ACQUIRE_ASYNC));
	ASSERT_TRUE(write_file(limit, "4096"));
}

TEST_F(lease, bound_processes_keep_the_lease)
{
	int stay[2];
	pid_t child;
	char c;

	EXPECT_EQ(ENOLCK, call(self->fd, KLEASE_IOC_BIND, NULL));
	ASSERT_EQ(0, ask(self->fd, &self->req, 0) || pipe(stay));
	child = fork();
	if (!child) {
		if (call(self->fd, KLEASE_IOC_BIND, NULL))
			_exit(1);
		/* A daemon: no parent, no session and no descriptor of ours. */
		close(self->fd);
		close(stay[1]);
		if (fork() || setsid() < 0 || fork())
			_exit(0);
		_exit(read(stay[0], &c, 1));
	}
	ASSERT_EQ(0, exit_code(child));
	EXPECT_EQ(KLEASE_STATUS_BOUND, status(self->fd).flags);
	EXPECT_EQ(EBUSY, call(self->fd, KLEASE_IOC_RELEASE, NULL));
	EXPECT_EQ(EINVAL, call(self->fd, KLEASE_IOC_DETACH, NULL));
	close(self->fd);

	ASSERT_EQ(0, ask(self->other, &self->req, KLEASE_ACQUIRE_ASYNC));
	EXPECT_FALSE(readable(self->other, TTL / MS + 100));
	close(stay[1]);
	EXPECT_EQ(KLEASE_STATE_HELD, next(self->other).state);
}

TEST_F(lease, limit_on_bindings)
{
	int i, fd;

	for (i = 0; i <= 32; i++) {
		fd = device();
		snprintf(self->req.name, sizeof(self->req.name), "bound-%d-%d", getpid(), i);
		ASSERT_EQ(0, ask(fd, &self->req, 0));
		EXPECT_EQ(i < 32 ? 0 : EMLINK, call(fd, KLEASE_IOC_BIND, NULL));
	}
}

TEST_F(lease, kill_has_the_rights_of_the_caller)
{
	struct klease_arg arg = { .value = SIGKILL };
	pid_t child;

	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	child = fork();
	if (!child)
		_exit(call(self->fd, KLEASE_IOC_BIND, NULL) ?: pause());
	while (!status(self->fd).flags)
		usleep(1000);

	ASSERT_EQ(0, setresuid(NOBODY, NOBODY, 0));
	EXPECT_EQ(0, call(self->fd, KLEASE_IOC_KILL, &arg));
	ASSERT_EQ(0, setresuid(0, 0, 0));
	arg.value = 1000;
	EXPECT_EQ(EINVAL, call(self->fd, KLEASE_IOC_KILL, &arg));
	arg.value = SIGUSR1;
	EXPECT_EQ(0, call(self->fd, KLEASE_IOC_KILL, &arg));
	EXPECT_EQ(-SIGUSR1, exit_code(child));
	EXPECT_EQ(0, call(self->fd, KLEASE_IOC_RELEASE, NULL));
}

TEST_F(lease, another_process_can_be_bound)
{
	struct klease_arg arg = { .value = 1 };
	pid_t child = fork();

	if (!child)
		_exit(pause());
	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	EXPECT_EQ(EINVAL, call(self->fd, KLEASE_IOC_BIND_PID, &arg));
	arg.value = (1ULL << 32) + child;
	EXPECT_EQ(ESRCH, call(self->fd, KLEASE_IOC_BIND_PID, &arg));
	arg.value = child;
	ASSERT_EQ(0, setresuid(NOBODY, NOBODY, 0));
	EXPECT_EQ(EPERM, call(self->fd, KLEASE_IOC_BIND_PID, &arg));
	ASSERT_EQ(0, setresuid(0, 0, 0));
	ASSERT_EQ(0, call(self->fd, KLEASE_IOC_BIND_PID, &arg));
	EXPECT_EQ(EBUSY, call(self->fd, KLEASE_IOC_RELEASE, NULL));

	/* SIGTERM is left to the supervisor, which does nothing here. */
	self->handover.timeout = 100 * MS;
	EXPECT_EQ(ETIMEDOUT, call(self->other, KLEASE_IOC_HANDOVER, &self->handover));
	EXPECT_EQ(-SIGKILL, exit_code(child));
	EXPECT_EQ(0, call(self->fd, KLEASE_IOC_RELEASE, NULL));
}

TEST_F(lease, handover_asks_a_descriptor_and_does_not_force_it)
{
	__u64 token;
	pid_t child;

	EXPECT_EQ(ENOLCK, call(self->other, KLEASE_IOC_HANDOVER, &self->handover));
	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	token = self->req.token;
	self->handover.token = token + 1;
	EXPECT_EQ(ENOLCK, call(self->other, KLEASE_IOC_HANDOVER, &self->handover));
	self->handover.token = 0;
	ASSERT_EQ(0, setresuid(NOBODY, NOBODY, 0));
	EXPECT_EQ(EPERM, call(self->other, KLEASE_IOC_HANDOVER, &self->handover));
	ASSERT_EQ(0, setresuid(0, 0, 0));
	self->handover.timeout = 10 * MS;
	EXPECT_EQ(ETIMEDOUT, call(self->other, KLEASE_IOC_HANDOVER, &self->handover));
	EXPECT_EQ(token, status(self->fd).token);
	EXPECT_EQ(0, status(self->fd).flags);

	child = fork();
	if (!child) {
		while (!(status(self->fd).flags & KLEASE_STATUS_HANDOVER))
			usleep(1000);
		_exit(call(self->fd, KLEASE_IOC_RELEASE, NULL));
	}
	self->handover.timeout = 0;
	EXPECT_EQ(0, call(self->other, KLEASE_IOC_HANDOVER, &self->handover));
	EXPECT_EQ(token, self->handover.token);
	EXPECT_EQ(0, exit_code(child));
}

TEST_F(lease, ranks_petitions_and_cgroups_refuse_bad_input)
{
	struct klease_petition petition = { .name = "absent" };
	struct klease_cgroup cgroup = { .label = "rule", .path = "/unit" };
	struct klease_arg rank = { .value = KLEASE_RANK_MAX + 1 };

	EXPECT_EQ(EINVAL, call(self->fd, KLEASE_IOC_SET_RANK, &rank));
	EXPECT_EQ(ENOLCK, call(self->fd, KLEASE_IOC_ABANDON, NULL));
	EXPECT_EQ(ENOLCK, call(self->fd, KLEASE_IOC_BIND_CGROUP, &cgroup));
	EXPECT_EQ(ENOLCK, call(self->fd, KLEASE_IOC_PETITION, &petition));
	petition.flags = KLEASE_PETITION_OVERDUE << 1;
	EXPECT_EQ(EINVAL, call(self->fd, KLEASE_IOC_PETITION, &petition));

	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	ASSERT_EQ(0, setresuid(NOBODY, NOBODY, 0));
	EXPECT_EQ(EPERM, call(self->fd, KLEASE_IOC_BIND_CGROUP, &cgroup));
	ASSERT_EQ(0, setresuid(0, 0, 0));
	memset(cgroup.path, '/', sizeof(cgroup.path));
	EXPECT_EQ(EINVAL, call(self->fd, KLEASE_IOC_BIND_CGROUP, &cgroup));

	/* With nothing to wait for, it is a release. */
	EXPECT_EQ(0, call(self->fd, KLEASE_IOC_ABANDON, NULL));
	EXPECT_EQ(KLEASE_STATE_IDLE, status(self->fd).state);
}

TEST_F(lease, on_loss_kills_the_holder_first)
{
	struct klease_page *page = mmap(NULL, 4096, PROT_READ, MAP_SHARED, self->fd, 0);
	pid_t child;

	/* A release is no loss. */
	self->req.on_loss = KLEASE_POLICY_KILL;
	ASSERT_EQ(0, ask(self->fd, &self->req, 0));
	EXPECT_EQ(EINVAL, call(self->fd, KLEASE_IOC_DETACH, NULL));
	ASSERT_EQ(0, call(self->fd, KLEASE_IOC_RELEASE, NULL));

	self->req.keepalive = 10 * MS;
	child = fork();
	if (!child)
		_exit(ask(self->fd, &self->req, 0) ?: pause());
	EXPECT_EQ(-SIGKILL, exit_code(child));
	EXPECT_EQ(KLEASE_STATE_LOST, status(self->fd).state);
	EXPECT_EQ(0, page->token);
}

TEST_F(lease, reboot_and_panic_need_the_capability)
{
	ASSERT_EQ(0, seteuid(NOBODY));
	self->req.on_loss = KLEASE_POLICY_REBOOT;
	EXPECT_EQ(EPERM, ask(self->fd, &self->req, 0));
	self->req.on_loss = KLEASE_POLICY_PANIC;
	EXPECT_EQ(EPERM, ask(self->fd, &self->req, 0));
	ASSERT_EQ(0, seteuid(0));
	EXPECT_EQ(0, ask(self->fd, &self->req, 0));
	EXPECT_EQ(0, call(self->fd, KLEASE_IOC_RELEASE, NULL));
}

static int check_shifted(int inherited, struct klease_acquire *req)
{
	int fd = device();
	struct klease_page *page = mmap(NULL, 4096, PROT_READ, MAP_SHARED, fd, 0);

	if (page == MAP_FAILED || ask(fd, req, 0))
		return 1;
	if (page->deadline <= now() || page->deadline > now() + TTL)
		return 2;
	if (status(fd).deadline <= now() || status(fd).deadline > now() + TTL)
		return 3;
	if (mmap(NULL, 4096, PROT_READ, MAP_SHARED, inherited, 0) != MAP_FAILED || errno != EXDEV)
		return 4;
	return 0;
}

TEST_F(lease, deadlines_are_in_the_time_namespace)
{
	pid_t child;

	ASSERT_EQ(0, unshare(CLONE_NEWTIME));
	ASSERT_TRUE(write_file("/proc/self/timens_offsets", "monotonic 100000 0"));
	child = fork();
	if (!child)
		_exit(check_shifted(self->fd, &self->req));
	EXPECT_EQ(0, exit_code(child));
}

TEST_F(lease, bad_requests)
{
	struct klease_acquire req;

#define REFUSES(err, change)                                    \
	do {                                                    \
		req = self->req;                                \
		(change);                                       \
		EXPECT_EQ(err, ask(self->fd, &req, req.flags)); \
	} while (0)

	REFUSES(EINVAL, req.flags = 8);
	REFUSES(EINVAL, req.flags = KLEASE_ACQUIRE_MUST_RELEASE);
	REFUSES(EINVAL, req.name[0] = 0);
	REFUSES(ENAMETOOLONG, memset(req.name, 'x', sizeof(req.name)));
	REFUSES(EINVAL, req.value_len = KLEASE_VALUE_MAX + 1);
	REFUSES(ERANGE, req.ttl = KLEASE_TTL_MIN - 1);
	REFUSES(ERANGE, req.ttl = TTL + MS);
	REFUSES(ERANGE, req.ttl = -1);
	REFUSES(EINVAL, req.on_loss = KLEASE_POLICY_WATCHDOG + 1);
	REFUSES(EINVAL, req.reserved = 1);
	REFUSES(ERANGE, req.keepalive = 1);
	REFUSES(EINVAL, (req.flags = KLEASE_ACQUIRE_ASYNC, req.timeout = 1));
	EXPECT_EQ(EFAULT, call(self->fd, KLEASE_IOC_ACQUIRE, NULL));
	EXPECT_EQ(EINVAL, call(self->fd, KLEASE_IOC_RELEASE, &req));
	EXPECT_EQ(ENOTTY, call(self->fd, _IO(KLEASE_IOC_MAGIC, 0x7f), NULL));
	EXPECT_EQ(EBADF, ask(open("/dev/klease", O_RDONLY), &self->req, 0));
	EXPECT_EQ(-1, read(self->fd, &req, 8));
	EXPECT_EQ(0, status(self->fd).seq);

	memset(self->req.name, 'x', KLEASE_NAME_MAX);
	self->req.value_len = KLEASE_VALUE_MAX;
	self->req.timeout = -1;
	EXPECT_EQ(0, ask(self->fd, &self->req, 0));
}

TEST_F(lease, bad_revocations_and_watchdogs)
{
	struct klease_arm arm = { .fd = open("/dev/null", O_WRONLY), .reach = 2000 * MS };
	struct klease_revoke revoke = { .flags = 1, .name = "x" };

	EXPECT_EQ(EINVAL, call(self->fd, KLEASE_IOC_REVOKE, &revoke));
	revoke = (struct klease_revoke){};
	EXPECT_EQ(EINVAL, call(self->fd, KLEASE_IOC_REVOKE, &revoke));

	EXPECT_EQ(EIO, call(self->fd, KLEASE_IOC_ARM, &arm));
	arm.fd = self->fd;
	EXPECT_EQ(EIO, call(self->fd, KLEASE_IOC_ARM, &arm));
	arm.fd = -1;
	EXPECT_EQ(EBADF, call(self->fd, KLEASE_IOC_ARM, &arm));
	arm.reach = -1;
	EXPECT_EQ(ERANGE, call(self->fd, KLEASE_IOC_ARM, &arm));
	EXPECT_EQ(ENODEV, call(self->fd, KLEASE_IOC_FEED, NULL));
	EXPECT_EQ(ENODEV, call(self->fd, KLEASE_IOC_DISARM, NULL));
	self->req.on_loss = KLEASE_POLICY_WATCHDOG;
	EXPECT_EQ(ENODEV, ask(self->fd, &self->req, 0));

	ASSERT_EQ(0, seteuid(NOBODY));
	EXPECT_EQ(EPERM, call(self->fd, KLEASE_IOC_ARM, &arm));
	EXPECT_EQ(EPERM, ask(self->fd, &self->req, 0));
	ASSERT_EQ(0, seteuid(0));
}

TEST_F(lease, structures_can_grow)
{
	struct {
		struct klease_acquire req;
		__u64 later;
	} big = { self->req, 1 };
	struct {
		struct klease_status status;
		__u64 later;
	} wide = { .later = 1 };

	EXPECT_EQ(E2BIG, call(self->fd, _IOWR(KLEASE_IOC_MAGIC, 0x40, big), &big));
	EXPECT_EQ(EINVAL, call(self->fd, _IOWR(KLEASE_IOC_MAGIC, 0x40, __u64), &big));
	big.later = 0;
	EXPECT_EQ(0, call(self->fd, _IOWR(KLEASE_IOC_MAGIC, 0x40, big), &big));
	EXPECT_EQ(0, call(self->fd, _IOR(KLEASE_IOC_MAGIC, 0x42, wide), &wide));
	EXPECT_EQ(big.req.token, wide.status.token);
	EXPECT_EQ(0, wide.later);
}

TEST(namespace_without_a_node)
{
	struct klease_acquire req = { .name = "x" };

	ASSERT_EQ(0, unshare(CLONE_NEWNET));
	EXPECT_EQ(ENETDOWN, ask(device(), &req, 0));
}

TEST_HARNESS_MAIN
