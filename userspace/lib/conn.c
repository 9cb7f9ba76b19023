// SPDX-License-Identifier: LGPL-2.1-or-later
/* The generic netlink family. Events have a socket of their own. */
#include <libmnl/libmnl.h>
#include <linux/genetlink.h>

#include "internal.h"

#define KL_BUFFER_SIZE 32768
/* A start with the most nodes, each with the longest name and two IPv6 addresses. */
#define KL_REQUEST_SIZE 163840
#define KL_EVENT_QUEUE (4 << 20)
/* Events per klease_read_events(), so that a flood cannot starve an event loop. */
#define KL_EVENT_BATCH 256

struct kl_family {
	uint16_t id;
	uint32_t group;
};

struct klease_conn {
	struct mnl_socket *requests;
	struct mnl_socket *events;
	struct kl_family family;
	bool busy; /* requests has an answer that is not read to its end */
	uint32_t seq;
	uint64_t event_seq;
	uint64_t buffer[KL_REQUEST_SIZE / sizeof(uint64_t)];
};

/* Attributes are looked up on demand, so those of a later kernel can be read too. */
struct klease_msg {
	const void *start;
	size_t len;
};

static const struct nlattr *kl_msg_find(const struct klease_msg *msg, unsigned int type)
{
	const struct nlattr *attr;

	mnl_attr_for_each_payload((void *)msg->start, msg->len)
		if (mnl_attr_get_type(attr) == type)
			return attr;
	return NULL;
}

int klease_msg_has(const struct klease_msg *msg, unsigned int attr)
{
	return !!kl_msg_find(msg, attr);
}

const void *klease_msg_bytes(const struct klease_msg *msg, unsigned int attr, size_t *len)
{
	const struct nlattr *found = kl_msg_find(msg, attr);

	*len = found ? mnl_attr_get_payload_len(found) : 0;
	return found ? mnl_attr_get_payload(found) : NULL;
}

const char *klease_msg_string(const struct klease_msg *msg, unsigned int attr)
{
	size_t len;
	const char *text = klease_msg_bytes(msg, attr, &len);

	return len && !text[len - 1] ? text : NULL;
}

uint64_t klease_msg_uint(const struct klease_msg *msg, unsigned int attr)
{
	const struct nlattr *found = kl_msg_find(msg, attr);

	switch (found ? mnl_attr_get_payload_len(found) : 0) {
	case sizeof(uint8_t):
		return mnl_attr_get_u8(found);
	case sizeof(uint16_t):
		return mnl_attr_get_u16(found);
	case sizeof(uint32_t):
		return mnl_attr_get_u32(found);
	case sizeof(uint64_t):
		return mnl_attr_get_u64(found);
	default:
		return 0;
	}
}

static struct klease_msg kl_msg_at(const struct nlmsghdr *nlh, size_t offset)
{
	size_t len = mnl_nlmsg_get_payload_len(nlh);

	return (struct klease_msg){ mnl_nlmsg_get_payload_offset(nlh, offset),
				    len > offset ? len - offset : 0 };
}

/* The result in NLMSG_ERROR or NLMSG_DONE, with the kernel's message, if any. */
static int kl_conn_result(const struct nlmsghdr *nlh)
{
	size_t offset = nlh->nlmsg_type == NLMSG_ERROR ? sizeof(struct nlmsgerr) : sizeof(int);
	struct klease_msg extack = kl_msg_at(nlh, offset);
	int err = -*(const int *)mnl_nlmsg_get_payload(nlh);

	if (!err)
		return 0;
	if (err == ENETDOWN)
		return kl_fail(err, "the node is not running; start it with 'klease up'");
	if (err == EPERM)
		return kl_fail(err, "this needs CAP_NET_ADMIN on the host; run it as root");
	return kl_fail(err, "%s", klease_msg_string(&extack, NLMSGERR_ATTR_MSG) ?: strerror(err));
}

struct nlmsghdr *kl_conn_begin(struct klease_conn *conn, uint8_t cmd, uint16_t flags)
{
	struct nlmsghdr *nlh = mnl_nlmsg_put_header(conn->buffer);
	struct genlmsghdr *genl = mnl_nlmsg_put_extra_header(nlh, sizeof(*genl));

	nlh->nlmsg_type = conn->family.id;
	nlh->nlmsg_flags = NLM_F_REQUEST | (flags ?: NLM_F_ACK);
	nlh->nlmsg_seq = ++conn->seq;
	genl->cmd = cmd;
	genl->version = KLEASE_FAMILY_VERSION;
	return nlh;
}

/* Send @nlh, which is then wiped, and read the answer to its end. */
static int kl_talk(struct mnl_socket *sock, struct nlmsghdr *nlh, klease_msg_fn fn, void *data)
{
	uint64_t reply[KL_BUFFER_SIZE / sizeof(uint64_t)];
	uint32_t seq = nlh->nlmsg_seq;
	int len, stop = 0;

	len = mnl_socket_sendto(sock, nlh, nlh->nlmsg_len);
	/* The request may have held the key. */
	explicit_bzero(nlh, nlh->nlmsg_len);

	while (len >= 0) {
		len = TEMP_FAILURE_RETRY(mnl_socket_recvfrom(sock, reply, sizeof(reply)));
		for (nlh = (void *)reply; mnl_nlmsg_ok(nlh, len); nlh = mnl_nlmsg_next(nlh, &len)) {
			struct klease_msg msg = kl_msg_at(nlh, GENL_HDRLEN);

			if (nlh->nlmsg_seq != seq)
				continue;
			if (nlh->nlmsg_type == NLMSG_ERROR || nlh->nlmsg_type == NLMSG_DONE)
				return stop ?: kl_conn_result(nlh);
			if (fn && !stop)
				stop = fn(&msg, data);
		}
	}
	return kl_fail_errno("netlink");
}

static struct mnl_socket *kl_socket_open(int flags)
{
	struct mnl_socket *sock = mnl_socket_open2(NETLINK_GENERIC, SOCK_CLOEXEC | flags);
	int on = 1;

	if (sock && !mnl_socket_bind(sock, 0, MNL_SOCKET_AUTOPID) &&
	    !mnl_socket_setsockopt(sock, NETLINK_EXT_ACK, &on, sizeof(on)) &&
	    !mnl_socket_setsockopt(sock, NETLINK_CAP_ACK, &on, sizeof(on)))
		return sock;
	kl_fail_errno("netlink");
	if (sock)
		mnl_socket_close(sock);
	return NULL;
}

/* kl_talk() on a socket of its own. */
static int kl_talk_once(struct nlmsghdr *nlh, klease_msg_fn fn, void *data)
{
	struct mnl_socket *sock = kl_socket_open(0);
	int err;

	if (!sock) {
		explicit_bzero(nlh, nlh->nlmsg_len);
		return -errno;
	}
	err = kl_talk(sock, nlh, fn, data);
	mnl_socket_close(sock);
	return err;
}

/* For what kl_conn_begin() began. A callback's own request must not eat the rest of the answer. */
int kl_conn_request(struct klease_conn *conn, klease_msg_fn fn, void *data)
{
	struct nlmsghdr *nlh = (void *)conn->buffer;
	int err;

	if (conn->busy)
		return kl_talk_once(nlh, fn, data);
	conn->busy = true;
	err = kl_talk(conn->requests, nlh, fn, data);
	conn->busy = false;
	return err;
}

static int kl_take_family(const struct klease_msg *msg, void *data)
{
	const struct nlattr *groups = kl_msg_find(msg, CTRL_ATTR_MCAST_GROUPS), *entry;
	struct kl_family *family = data;

	family->id = klease_msg_uint(msg, CTRL_ATTR_FAMILY_ID);
	if (!groups)
		return 0;
	mnl_attr_for_each_nested(entry, groups) {
		struct klease_msg group = { mnl_attr_get_payload(entry),
					    mnl_attr_get_payload_len(entry) };

		if (!strcmp(klease_msg_string(&group, CTRL_ATTR_MCAST_GRP_NAME) ?: "",
			    KLEASE_MCGRP_EVENTS))
			family->group = klease_msg_uint(&group, CTRL_ATTR_MCAST_GRP_ID);
	}
	return 0;
}

/* Asking for a family makes the kernel load its module, if that is installed. */
static int kl_find_family(struct klease_conn *conn, const char *name, struct kl_family *family)
{
	struct nlmsghdr *nlh = kl_conn_begin(conn, CTRL_CMD_GETFAMILY, 0);
	int err;

	nlh->nlmsg_type = GENL_ID_CTRL;
	mnl_attr_put_strz(nlh, CTRL_ATTR_FAMILY_NAME, name);
	err = kl_conn_request(conn, kl_take_family, family);
	if (err == -ENOENT)
		return kl_fail(ENODEV, "the %s module is not loaded; try 'modprobe %s'", name,
			       name);
	return err;
}

/* kl_conn_begin() for another family. NULL if there is no such family. */
struct nlmsghdr *kl_conn_begin_for(struct klease_conn *conn, const char *name, uint8_t cmd)
{
	struct kl_family family = {};
	struct nlmsghdr *nlh;

	if (kl_find_family(conn, name, &family))
		return NULL;
	nlh = kl_conn_begin(conn, cmd, 0);
	nlh->nlmsg_type = family.id;
	return nlh;
}

struct klease_conn *klease_connect(void)
{
	struct klease_conn *conn = calloc(1, sizeof(*conn));
	int err;

	if (!conn) {
		kl_fail(ENOMEM, "out of memory");
		return NULL;
	}
	conn->requests = kl_socket_open(0);
	err = conn->requests ? kl_find_family(conn, KLEASE_FAMILY_NAME, &conn->family) : -errno;
	if (!err)
		return conn;
	klease_disconnect(conn);
	errno = -err;
	return NULL;
}

void klease_disconnect(struct klease_conn *conn)
{
	if (!conn)
		return;
	if (conn->requests)
		mnl_socket_close(conn->requests);
	if (conn->events)
		mnl_socket_close(conn->events);
	free(conn);
}

int klease_get_node(struct klease_conn *conn, klease_msg_fn fn, void *data)
{
	kl_conn_begin(conn, KLEASE_CMD_NODE_GET, 0);
	return kl_conn_request(conn, fn, data);
}

int klease_get_peers(struct klease_conn *conn, klease_msg_fn fn, void *data)
{
	kl_conn_begin(conn, KLEASE_CMD_PEER_GET, NLM_F_DUMP);
	return kl_conn_request(conn, fn, data);
}

int klease_get_leases(struct klease_conn *conn, const char *name, klease_msg_fn fn, void *data)
{
	struct nlmsghdr *nlh;
	int err = name ? kl_check_name(name) : 0;

	if (err)
		return err;
	nlh = kl_conn_begin(conn, KLEASE_CMD_LEASE_GET, name ? 0 : NLM_F_DUMP);
	if (name)
		mnl_attr_put_strz(nlh, KLEASE_A_NAME, name);
	err = kl_conn_request(conn, fn, data);
	/* ENOENT also means that the family has gone. */
	return name && err == -ENOENT ? klease_get_node(conn, NULL, NULL) : err;
}

int klease_get_gates(struct klease_conn *conn, klease_msg_fn fn, void *data)
{
	kl_conn_begin(conn, KLEASE_CMD_GATE_GET, NLM_F_DUMP);
	return kl_conn_request(conn, fn, data);
}

int klease_subscribe(struct klease_conn *conn)
{
	/* The controller's one group has the number of its family. */
	uint32_t groups[] = { conn->family.group, GENL_ID_CTRL };
	int size = KL_EVENT_QUEUE, fd, err;
	size_t i;

	if (conn->events)
		return mnl_socket_get_fd(conn->events);
	conn->events = kl_socket_open(SOCK_NONBLOCK);
	if (!conn->events)
		return -errno;

	fd = mnl_socket_get_fd(conn->events);
	if (setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &size, sizeof(size)))
		setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &size, sizeof(size));
	for (i = 0; i < ARRAY_SIZE(groups); i++) {
		if (mnl_socket_setsockopt(conn->events, NETLINK_ADD_MEMBERSHIP, &groups[i],
					  sizeof(*groups))) {
			err = kl_fail_errno("cannot subscribe to events");
			mnl_socket_close(conn->events);
			conn->events = NULL;
			return err;
		}
	}
	return fd;
}

/* What is still queued is older than the state that the caller will now get. */
static int kl_conn_gap(struct klease_conn *conn)
{
	int fd = mnl_socket_get_fd(conn->events);

	while (recv(fd, NULL, 0, MSG_TRUNC) >= 0)
		;
	conn->event_seq = 0;
	return kl_fail(ENOBUFS, "events were missed");
}

static int kl_conn_event(struct klease_conn *conn, const struct nlmsghdr *nlh, klease_msg_fn fn,
			 void *data)
{
	const struct genlmsghdr *genl = mnl_nlmsg_get_payload(nlh);
	struct klease_msg msg = kl_msg_at(nlh, GENL_HDRLEN);
	uint64_t seq = klease_msg_uint(&msg, KLEASE_A_SEQ);

	if (nlh->nlmsg_type == GENL_ID_CTRL && genl->cmd == CTRL_CMD_DELFAMILY &&
	    klease_msg_uint(&msg, CTRL_ATTR_FAMILY_ID) == conn->family.id)
		return kl_fail(ENODEV, "the klease module was unloaded");
	if (nlh->nlmsg_type != conn->family.id || genl->cmd != KLEASE_CMD_EVENT)
		return 0;
	if (conn->event_seq && seq != conn->event_seq + 1)
		return kl_conn_gap(conn);
	conn->event_seq = seq;
	return fn(&msg, data);
}

int klease_read_events(struct klease_conn *conn, klease_msg_fn fn, void *data)
{
	uint64_t buffer[8192 / sizeof(uint64_t)];
	int budget, err = 0;

	if (!conn->events)
		return kl_fail(EINVAL, "not subscribed to events");
	for (budget = KL_EVENT_BATCH; budget && !err; budget--) {
		struct sockaddr_nl from = {};
		socklen_t from_len = sizeof(from);
		ssize_t len = recvfrom(mnl_socket_get_fd(conn->events), buffer, sizeof(buffer), 0,
				       (struct sockaddr *)&from, &from_len);

		if (len < 0 && errno == ENOBUFS)
			return kl_conn_gap(conn);
		if (len < 0)
			return errno == EAGAIN ? 0 : kl_fail_errno("netlink");
		if (!from.nl_pid && mnl_nlmsg_ok((void *)buffer, len))
			err = kl_conn_event(conn, (void *)buffer, fn, data);
	}
	return err;
}
