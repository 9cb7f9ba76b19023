// SPDX-License-Identifier: GPL-2.0
/*
 * Disk gates, and traffic through both kinds of gate. libdevmapper is not safe for threads, so
 * these are the plain ioctls.
 */
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <linux/dm-ioctl.h>
#include <linux/loop.h>
#include <signal.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "shaker.h"

/* All threads use the first disks. Each has one of the others to itself, with a lease and a mark. */
#define SHARED 3
#define DISKS (SHARED + THREADS)
#define OWN_MARK 0x5a5a5a00
#define SECTORS 64

struct dm_call {
	struct dm_ioctl head;
	union {
		struct dm_target_spec target;
		__u64 sector; /* of a message */
	};
	char table[256];
};

static int control, loops[DISKS];

static int dm(unsigned long command, unsigned int disk, struct dm_call *call)
{
	call->head.version[0] = DM_VERSION_MAJOR;
	call->head.data_size = sizeof(*call);
	call->head.data_start = sizeof(call->head);
	sprintf(call->head.name, "shaker-%u", disk);
	return ioctl(control, command, call);
}

static int dm_plain(unsigned long command, unsigned int disk, __u32 flags)
{
	return dm(command, disk, &(struct dm_call){ .head.flags = flags });
}

static void send_message(unsigned int disk, const char *text)
{
	struct dm_call call = {};

	sprintf((char *)(&call.sector + 1), "%.15s", text);
	dm(DM_TARGET_MSG, disk, &call);
}

static int load_table(unsigned int disk, const char *lease, const char *features)
{
	struct dm_call call = { .head.target_count = 1,
				.target = { .length = SECTORS, .target_type = "klease" } };

	sprintf(call.table, "7:%d 0 %s %s", loops[disk], lease, features);
	dm_plain(DM_DEV_CREATE, disk, 0);
	return dm(DM_TABLE_LOAD, disk, &call) ?: dm_plain(DM_DEV_SUSPEND, disk, 0);
}

static int open_disk(unsigned int disk, int flags)
{
	struct dm_call call = {};
	char path[32];

	if (dm(DM_DEV_STATUS, disk, &call))
		return -1;
	sprintf(path, "/dev/dm-%u", minor(call.head.dev));
	return open(path, O_RDWR | flags);
}

static bool write_block(int fd)
{
	static const char block[4096] __attribute__((aligned(4096)));

	return pwrite(fd, block, sizeof(block), draw(SECTORS / 8) * sizeof(block)) > 0;
}

/* From one of the addresses that get gates, or from none of them. */
static bool send_packet(__u32 mark, in_addr_t source)
{
	struct sockaddr_in from = { .sin_family = AF_INET, .sin_addr = { htonl(source) } };
	struct sockaddr_in to = { .sin_family = AF_INET,
				  .sin_port = htons(9),
				  .sin_addr = { htonl(INADDR_LOOPBACK) } };
	int sock = socket(AF_INET, SOCK_DGRAM, 0);
	bool sent = !setsockopt(sock, SOL_SOCKET, SO_MARK, &mark, sizeof(mark)) &&
		    !bind(sock, (void *)&from, sizeof(from)) &&
		    sendto(sock, "", 1, 0, (void *)&to, sizeof(to)) > 0;

	close(sock);
	return sent;
}

void shake_gates(void)
{
	unsigned int disk = draw(SHARED);
	int fd;

	switch (draw(16)) {
	case 0:
		load_table(disk, (char[]){ 'a' + draw(3), 0 }, draw(2) ? "" : "2 guard_us 1000");
		break;
	case 1:
		if (!draw(3))
			dm_plain(DM_DEV_REMOVE, disk, 0);
		else if (!draw(3))
			send_message(disk, "retire");
		else if (!dm_plain(DM_DEV_SUSPEND, disk, DM_SUSPEND_FLAG))
			dm_plain(DM_DEV_SUSPEND, disk, 0);
		break;
	case 2:
		dm_plain(DM_TABLE_STATUS, disk, draw(2) * DM_STATUS_TABLE_FLAG);
		break;
	case 3 ... 5:
		send_message(disk, "rearm");
		break;
	case 6 ... 10:
		fd = open_disk(disk, draw(4) ? O_DIRECT : 0);
		for (int left = draw(4); left; left--)
			write_block(fd);
		close(fd);
		break;
	default:
		send_packet(draw(4), draw(2) ? INADDR_ANY : 0xc0000200 + draw(3));
	}
}

static void name_own_lease(struct klease_acquire *arg, unsigned int thread)
{
	sprintf(arg->name, "thread-%u", thread);
}

/* Other threads stop and reload the node meanwhile, so the tenure may end at any point. */
void check_fences(unsigned int thread)
{
	struct klease_acquire arg = { .ttl = 50 * MS, .timeout = 20 * MS };
	int lease = open("/dev/klease", O_RDWR), disk, status;
	struct klease_arg bound = {};
	struct klease_status now;
	pid_t child;

	name_own_lease(&arg, thread);
	if (ioctl(lease, KLEASE_IOC_ACQUIRE, &arg)) {
		close(lease);
		return;
	}
	send_message(SHARED + thread, "rearm");
	disk = open_disk(SHARED + thread, O_DIRECT);
	succeeded(WRITES, write_block(disk));
	succeeded(PACKETS, send_packet(OWN_MARK + thread, INADDR_ANY));

	child = fork();
	if (!child) {
		close_range(3, ~0U, 0);
		sleep(60);
		_exit(0);
	}
	bound.value = child;
	if (ioctl(lease, KLEASE_IOC_BIND_PID, &bound)) {
		kill(child, SIGTERM);
	} else {
		usleep(draw(10000));
		ioctl(lease, KLEASE_IOC_ABANDON, 0);
	}
	waitpid(child, &status, 0);
	succeeded(KILLS, WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
	violated(SURVIVORS, WIFEXITED(status));

	ioctl(lease, KLEASE_IOC_RELEASE, 0);
	succeeded(RELEASES, !ioctl(lease, KLEASE_IOC_STATUS, &now) && !now.deadline);
	violated(LATE_WRITES, write_block(disk));
	violated(LATE_PACKETS, send_packet(OWN_MARK + thread, INADDR_ANY));
	close(disk);
	close(lease);
}

/* The device goes away when this process has ended and no table uses it. */
static int make_loop(void)
{
	struct loop_config config = { .fd = memfd_create("disk", 0),
				      .info.lo_flags = LO_FLAGS_AUTOCLEAR };
	int loop_control = open("/dev/loop-control", O_RDWR),
	    number = ioctl(loop_control, LOOP_CTL_GET_FREE);
	char path[32];

	sprintf(path, "/dev/loop%d", number);
	if (ftruncate(config.fd, SECTORS * 512) ||
	    ioctl(open(path, O_RDWR), LOOP_CONFIGURE, &config))
		err(1, "cannot set up %s", path);
	close(config.fd);
	close(loop_control);
	return number;
}

void set_up_gates(void)
{
	struct klease_acquire own;

	control = open("/dev/mapper/control", O_RDWR);
	for (int disk = 0; disk < DISKS; disk++)
		loops[disk] = make_loop();
	for (int thread = 0; thread < THREADS; thread++) {
		name_own_lease(&own, thread);
		if (load_table(SHARED + thread, own.name, "") ||
		    !add_mark_gate(own.name, OWN_MARK + thread))
			errx(1, "cannot make the gates of %s", own.name);
	}
}

/* Children that are about to exit may still have a device open. */
void remove_gates(void)
{
	for (int disk = 0; disk < DISKS; disk++)
		dm_plain(DM_DEV_REMOVE, disk, DM_DEFERRED_REMOVE);
}
