// SPDX-License-Identifier: GPL-2.0
/* Netlink requests, which start, reload and stop the node, and change packet gates. */
#include <err.h>
#include <libmnl/libmnl.h>
#include <linux/genetlink.h>
#include <linux/klease_nf_netlink.h>

#include "shaker.h"

static __u16 family, nf_family;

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

static bool obeyed(struct nlmsghdr *nlh, size_t room)
{
	talk(nlh, room);
	return nlh->nlmsg_type == NLMSG_ERROR && !*(int *)mnl_nlmsg_get_payload(nlh);
}

bool add_mark_gate(const char *lease, __u32 mark)
{
	__u64 buf[1024];
	struct nlmsghdr *nlh = begin(buf, nf_family, KLEASE_NF_CMD_GATE_ADD, 0);

	mnl_attr_put_strz(nlh, KLEASE_NF_A_LEASE, lease);
	mnl_attr_put_u32(nlh, KLEASE_NF_A_MARK, mark);
	return obeyed(nlh, sizeof(buf));
}

void shake_netlink(void)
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

	done = obeyed(nlh, sizeof(buf));
	succeeded(STARTS, done && choice < 6);
	succeeded(RELOADS, done && choice >= 6 && choice < 8);
	succeeded(GATES, done && choice >= 9 && choice < 14);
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
	errx(1, "no family %s", name);
}

void set_up_netlink(void)
{
	family = find_family(KLEASE_FAMILY_NAME);
	nf_family = find_family(KLEASE_NF_FAMILY_NAME);
}
