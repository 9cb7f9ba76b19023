// SPDX-License-Identifier: GPL-2.0
/* Calls on descriptors of /dev/klease that all threads share, and bound processes. */
#include <err.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "shaker.h"

#define FDS 8
#define CGROUPS "/sys/fs/cgroup"

static int fds[FDS], cgroup_procs;

void set_up_device(void)
{
	for (int i = 0; i < FDS; i++)
		fds[i] = open("/dev/klease", O_RDWR | O_NONBLOCK);
	mount("none", CGROUPS, "cgroup2", 0, NULL);
	mkdir(CGROUPS "/shaker", 0755);
	cgroup_procs = open(CGROUPS "/shaker/cgroup.procs", O_WRONLY);
	if (cgroup_procs < 0)
		err(1, "cannot make a cgroup");
}

static void request(int fd)
{
	struct klease_acquire arg = {
		.flags = draw(4),
		.value_len = draw(KLEASE_VALUE_MAX),
		.ttl = (10 + draw(40)) * MS,
		.keepalive = draw(4) ? 0 : 10 * MS,
		.name = { 'a' + draw(3) },
	};

	garble(&arg, sizeof(arg));
	/* It must neither block for long nor end this process or machine. */
	arg.timeout = arg.flags & KLEASE_ACQUIRE_ASYNC ? 0 : 1 + draw(20 * MS);
	arg.on_loss = 0;
	succeeded(GRANTS, !ioctl(fd, KLEASE_IOC_ACQUIRE, &arg) && arg.token);
}

/* Two descriptors of its own: the first must be over before the second is granted. */
static void check_exclusion(void)
{
	struct klease_acquire arg = { .ttl = 50 * MS, .timeout = 20 * MS, .name = "a" };
	int a = open("/dev/klease", O_RDWR), b = open("/dev/klease", O_RDWR);
	struct klease_status status;

	if (!ioctl(a, KLEASE_IOC_ACQUIRE, &arg) && !ioctl(b, KLEASE_IOC_ACQUIRE, &arg))
		violated(OVERLAPS, !ioctl(a, KLEASE_IOC_STATUS, &status) && status.deadline);
	close(a);
	close(b);
}

static void bind_a_child(int fd)
{
	unsigned int lifetime = draw(20000);
	pid_t child = fork();

	if (!child) {
		if (lifetime % 2 || (!ioctl(fd, KLEASE_IOC_BIND, 0) && !fork()))
			usleep(lifetime);
		_exit(0);
	}
	if (lifetime % 2)
		ioctl(fd, KLEASE_IOC_BIND_PID, &(struct klease_arg){ .value = child });
	waitpid(child, NULL, 0);
}

static void exec_in_a_cgroup(int fd)
{
	struct klease_cgroup rule = { .flags = draw(2),
				      .label = { 'a' + draw(2) },
				      .path = "/shaker" };
	pid_t child;

	if (!draw(3))
		rule.path[0] = 0;
	ioctl(fd, KLEASE_IOC_BIND_CGROUP, &rule);
	if (draw(4))
		return;
	child = fork();
	if (!child) {
		if (write(cgroup_procs, "0", 1) == 1)
			execl("/bin/busybox", "true", NULL);
		_exit(1);
	}
	waitpid(child, NULL, 0);
}

static void hand_over(int fd)
{
	struct klease_handover arg = { .name = { 'a' + draw(3) }, .node = { "\0\0ab"[draw(4)] } };

	garble(&arg, sizeof(arg));
	arg.timeout = 1 + draw(5 * MS);
	ioctl(fd, KLEASE_IOC_HANDOVER, &arg);
}

void shake_device(void)
{
	static const unsigned long plain[] = { KLEASE_IOC_RELEASE, KLEASE_IOC_KEEPALIVE,
					       KLEASE_IOC_DETACH };
	struct klease_release_name by_name = { .name = { 'a' + draw(3) } };
	struct klease_arg arg = { .value = draw(60) * MS };
	int fd = fds[draw(FDS)], other;
	char buf[1024] = "";

	garble(&by_name, sizeof(by_name));
	garble(&arg, sizeof(arg));
	garble(buf, sizeof(buf));
	switch (draw(16)) {
	case 0 ... 4:
		request(fd);
		break;
	case 5 ... 7:
		ioctl(fd, plain[draw(3)], 0);
		break;
	case 8:
		ioctl(fd, KLEASE_IOC_RELEASE_NAME, &by_name);
		break;
	case 9:
		ioctl(fd, KLEASE_IOC_SET_TTL, &arg);
		ioctl(fd, KLEASE_IOC_KILL, &(struct klease_arg){ .value = SIGKILL });
		break;
	case 10:
		/* Any size, direction and pointer, for all but ACQUIRE and BIND. */
		ioctl(fd, _IOC(draw(4), KLEASE_IOC_MAGIC, 0x41 + draw(6), draw(sizeof(buf))),
		      draw(4) ? buf : (char *)8);
		break;
	case 11:
		if (read(fd, buf, draw(64)) > 0)
			munmap(mmap(NULL, 4096, PROT_READ, MAP_SHARED, fd, 0), 4096);
		break;
	case 12:
		other = open("/dev/klease", O_RDWR | O_NONBLOCK);
		dup2(other, fd);
		close(other);
		break;
	case 13:
		if (!draw(4))
			bind_a_child(fd);
		else if (!draw(3))
			exec_in_a_cgroup(fd);
		break;
	case 14:
		hand_over(fd);
		break;
	default:
		if (!draw(2))
			check_exclusion();
	}
}
