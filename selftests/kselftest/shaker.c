// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: test-shaker SEED CALLS
 *
 * Threads make random, mostly plausible ioctls and netlink requests on shared
 * descriptors, in a network namespace that has only loopback. The kernel's
 * checkers are the judge; here it is checked only that two descriptors never
 * hold one lease, and that the calls do get past the argument checks.
 */
#include <fcntl.h>
#include <libmnl/libmnl.h>
#include <linux/genetlink.h>
#include <linux/klease.h>
#include <linux/klease_nf_netlink.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "kselftest.h"

#define THREADS 4
#define FDS 8
#define MS 1000000ULL

static int fds[FDS];
static unsigned int calls, grants, starts, reloads, gates, overlaps;
static __u16 family, nf_family;
static __thread unsigned int dice;

static unsigned int draw(unsigned int below)
{
	return rand_r(&dice) % below;
}

static void count(unsigned int *counter, bool condition)
{
	__atomic_add_fetch(counter, condition, __ATOMIC_RELAXED);
}

static void garble(void *data, size_t len)
{
	while (len && !draw(5))
		((char *)data)[draw(len)] = draw(2) ? draw(256) : 1U << draw(8);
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
	count(&grants, !ioctl(fd, KLEASE_IOC_ACQUIRE, &arg) && arg.token);
}

/* Two descriptors of its own: the first must be over before the second is granted. */
static void check_exclusion(void)
{
	struct klease_acquire arg = { .ttl = 50 * MS, .timeout = 20 * MS, .name = "a" };
	int a = open("/dev/klease", O_RDWR), b = open("/dev/klease", O_RDWR);
	struct klease_status status;

	if (!ioctl(a, KLEASE_IOC_ACQUIRE, &arg) && !ioctl(b, KLEASE_IOC_ACQUIRE, &arg))
		count(&overlaps, !ioctl(a, KLEASE_IOC_STATUS, &status) && status.deadline);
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

static void hand_over(int fd)
{
	struct klease_handover arg = { .name = { 'a' + draw(3) }, .node = { "\0\0ab"[draw(4)] } };

	garble(&arg, sizeof(arg));
	arg.timeout = 1 + draw(5 * MS);
	ioctl(fd, KLEASE_IOC_HANDOVER, &arg);
}

static void shake_device(void)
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
		break;
	case 14:
		hand_over(fd);
		break;
	default:
		if (!draw(2))
			check_exclusion();
	}
}

static struct nlmsghdr *begin(void *buf, __u16 type, __u8 cmd, __u16 flags)
{
	struct nlmsghdr *nlh = mnl_nlmsg_put_header(buf);

	nlh->nlmsg_type = type;
	nlh->nlmsg_flags = NLM_F_REQUEST | NLM_F_ACK | flags;
	((struct genlmsghdr *)mnl_nlmsg_put_extra_header(nlh, GENL_HDRLEN))->cmd = cmd;
	return nlh;
}

static void put_settings(struct nlmsghdr *nlh)
{
	static const char key[KLEASE_KEY_LEN] = "key";
	unsigned int i, members = draw(4) ? 1 : draw(2) ? 2 : draw(11);

	mnl_attr_put_strz(nlh, KLEASE_A_CLUSTER, "c");
	mnl_attr_put_strz(nlh, KLEASE_A_NODE, "a");
	for (i = 0; i < members; i++) {
		struct nlattr *nest = mnl_attr_nest_start(nlh, KLEASE_A_MEMBER);

		mnl_attr_put_strz(nlh, KLEASE_A_MEMBER_NAME, (char[]){ 'a' + i, 0 });
		mnl_attr_put(nlh, KLEASE_A_MEMBER_ADDRESS, 4, "\x7f\0\0\1");
		mnl_attr_put_u16(nlh, KLEASE_A_MEMBER_PORT, 7411 + i);
		mnl_attr_nest_end(nlh, nest);
	}
	mnl_attr_put(nlh, KLEASE_A_KEY, sizeof(key), key);
	mnl_attr_put_u64(nlh, KLEASE_A_MAX_TTL, 50 * MS);
	mnl_attr_put_u32(nlh, KLEASE_A_DRIFT_PPM, 110000);
	mnl_attr_put_u32(nlh, KLEASE_A_RESTART, 1);
	mnl_attr_put_u64(nlh, KLEASE_A_COUNTER, 1);
}

static void put_gate(struct nlmsghdr *nlh, bool add)
{
	if (add)
		mnl_attr_put_strz(nlh, KLEASE_NF_A_LEASE, (char[]){ 'a' + draw(3), 0 });
	if (draw(2)) {
		mnl_attr_put_u32(nlh, KLEASE_NF_A_MARK, 1 + draw(3));
		return;
	}
	mnl_attr_put(nlh, KLEASE_NF_A_ADDRESS, 4, (char[]){ 192, 0, 2, draw(3) });
	if (add) {
		mnl_attr_put_u8(nlh, KLEASE_NF_A_PREFIX, 24);
		mnl_attr_put_u32(nlh, KLEASE_NF_A_IFINDEX, 1);
	}
}

/* The first message of the answer; the rest, a dump too, goes with the socket. */
static struct nlmsghdr *talk(struct nlmsghdr *nlh, size_t room)
{
	int sock = socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK, NETLINK_GENERIC),
	    group = 1 + draw(31);

	setsockopt(sock, SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, &group, sizeof(group));
	if (send(sock, nlh, nlh->nlmsg_len, 0) < 0 || recv(sock, nlh, room, 0) < 0)
		nlh->nlmsg_type = NLMSG_NOOP;
	close(sock);
	return nlh;
}

static void shake_netlink(void)
{
	unsigned int choice = draw(32), cmd = 1 + draw(KLEASE_NF_CMD_MAX);
	struct nlmsghdr *nlh;
	__u64 buf[1024];
	bool done;

	if (choice < 8) {
		nlh = begin(buf, family,
			    choice < 6 ? KLEASE_CMD_NODE_START : KLEASE_CMD_NODE_RELOAD, 0);
		put_settings(nlh);
	} else if (choice == 8 && !draw(3)) {
		nlh = begin(buf, family, KLEASE_CMD_NODE_STOP, 0);
	} else if (choice < 14) {
		nlh = begin(buf, nf_family, cmd, 0);
		put_gate(nlh, cmd == KLEASE_NF_CMD_GATE_ADD);
	} else {
		nlh = begin(buf, family, KLEASE_CMD_NODE_GET + draw(6), draw(2) ? NLM_F_DUMP : 0);
		if (draw(2))
			mnl_attr_put_strz(nlh, draw(2) ? KLEASE_A_NAME : draw(KLEASE_A_MAX), "a");
	}
	garble(mnl_nlmsg_get_payload_offset(nlh, GENL_HDRLEN),
	       mnl_nlmsg_get_payload_len(nlh) - GENL_HDRLEN);

	talk(nlh, sizeof(buf));
	done = nlh->nlmsg_type == NLMSG_ERROR && !*(int *)mnl_nlmsg_get_payload(nlh);
	count(&starts, done && choice < 6);
	count(&reloads, done && choice >= 6 && choice < 8);
	count(&gates, done && choice >= 9 && choice < 14);
}

static __u16 find_family(const char *name)
{
	__u64 buf[1024];
	struct nlmsghdr *nlh = begin(buf, GENL_ID_CTRL, CTRL_CMD_GETFAMILY, 0);
	struct nlattr *attr;

	mnl_attr_put_strz(nlh, CTRL_ATTR_FAMILY_NAME, name);
	talk(nlh, sizeof(buf));
	mnl_attr_for_each(attr, nlh, GENL_HDRLEN)
		if (nlh->nlmsg_type == GENL_ID_CTRL &&
		    mnl_attr_get_type(attr) == CTRL_ATTR_FAMILY_ID)
			return mnl_attr_get_u16(attr);
	ksft_exit_fail_msg("no family %s\n", name);
	return 0;
}

static void *shake(void *seed)
{
	unsigned int i;

	dice = (unsigned long)seed;
	for (i = 0; i < calls / THREADS; i++) {
		if (draw(8))
			shake_device();
		else
			shake_netlink();
	}
	return NULL;
}

int main(int argc, char **argv)
{
	pthread_t threads[THREADS];
	unsigned long seed, i;

	ksft_print_header();
	ksft_set_plan(2);
	if (argc != 3 || unshare(CLONE_NEWNET) || system("ip link set lo up"))
		ksft_exit_fail_msg("usage, as root in a guest: test-shaker SEED CALLS\n");
	seed = strtoul(argv[1], NULL, 10);
	calls = strtoul(argv[2], NULL, 10);
	family = find_family(KLEASE_FAMILY_NAME);
	nf_family = find_family(KLEASE_NF_FAMILY_NAME);
	for (i = 0; i < FDS; i++)
		fds[i] = open("/dev/klease", O_RDWR | O_NONBLOCK);

	for (i = 0; i < THREADS; i++)
		pthread_create(&threads[i], NULL, shake, (void *)(seed * THREADS + i));
	for (i = 0; i < THREADS; i++)
		pthread_join(threads[i], NULL);

	printf("#: %u calls: %u grants, %u starts, %u reloads, %u changes of gates\n", calls,
	       grants, starts, reloads, gates);
	ksft_test_result(grants && starts && reloads && gates, "calls_get_through\n");
	ksft_test_result(!overlaps, "no_two_holders\n");
	ksft_finished();
}
