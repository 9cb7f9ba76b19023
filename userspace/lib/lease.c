// SPDX-License-Identifier: LGPL-2.1-or-later
/* Holding a lease through /dev/klease. */
#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "internal.h"

#define KL_DEVICE "/dev/klease"

struct klease {
	int fd;
	struct klease_page *page; /* mapped on first use */
	struct klease_acquire request;
	struct klease_status status;
};

static const char *kl_explain(int err)
{
	switch (err) {
	case EAGAIN:
		return "the lease is taken";
	case ETIMEDOUT:
		return "timed out waiting for the lease";
	case ENETDOWN:
		return "the node is not running; start it with 'klease up'";
	case ENOLINK:
		return "no quorum, or this node is in quarantine; see 'klease status'";
	case ERANGE:
		return "the TTL must be from 10ms to the max-ttl of the cluster; see 'klease status'";
	case ENOSPC:
		return "a node has too many leases; raise the module parameter max_leases";
	case EDQUOT:
		return "this user has too many leases; raise the module parameter max_per_user";
	case EMLINK:
		return "a process can be bound to 32 leases at most";
	case EALREADY:
		return "this handle already holds or awaits a lease";
	case ENOLCK:
		return "the lease is not held";
	case EPERM:
		return "the lease belongs to another user";
	case EACCES:
		return "that name or value is reserved for klease itself; choose another";
	case ENODEV:
		return "no watchdog is armed; start klease-guard";
	case EBUSY:
		return "the lease is held by a running process; stop that process instead";
	default:
		return strerror(err);
	}
}

static int kl_ioctl(struct klease *lease, unsigned long cmd, void *arg)
{
	return ioctl(lease->fd, cmd, arg) ? kl_fail(errno, "%s", kl_explain(errno)) : 0;
}

struct klease *klease_open(void)
{
	int fd = open(KL_DEVICE, O_RDWR | O_CLOEXEC | O_NONBLOCK);
	struct klease *lease = fd < 0 ? NULL : calloc(1, sizeof(*lease));

	if (lease) {
		lease->fd = fd;
	} else if (fd >= 0) {
		close(fd);
		kl_fail(ENOMEM, "out of memory");
	} else if (errno == ENOENT || errno == ENODEV || errno == ENXIO) {
		kl_fail(ENODEV, "the klease module is not loaded; start the node with 'klease up'");
	} else if (errno == EACCES) {
		kl_fail(errno, KL_DEVICE ": %m; holding a lease takes read and write access to it");
	} else {
		kl_fail_errno(KL_DEVICE);
	}
	return lease;
}

void klease_close(struct klease *lease)
{
	if (!lease)
		return;
	if (lease->page)
		munmap(lease->page, sizeof(*lease->page));
	close(lease->fd);
	free(lease);
}

int klease_fd(const struct klease *lease)
{
	return lease->fd;
}

int klease_set_ttl(struct klease *lease, uint64_t ttl)
{
	struct klease_arg arg = { .value = ttl };
	int err;

	if (ttl < KLEASE_TTL_MIN || ttl > KLEASE_TTL_MAX)
		return kl_fail(ERANGE, "%s", kl_explain(ERANGE));
	err = kl_ioctl(lease, KLEASE_IOC_SET_TTL, &arg);
	if (err && err != -ENOLCK)
		return err;
	lease->request.ttl = ttl;
	return 0;
}

int klease_set_value(struct klease *lease, const void *value, size_t len)
{
	if (len > KLEASE_VALUE_MAX)
		return kl_fail(EINVAL, "a value has at most %d bytes", KLEASE_VALUE_MAX);
	if (len)
		memcpy(lease->request.value, value, len);
	lease->request.value_len = len;
	return 0;
}

int klease_set_keepalive(struct klease *lease, uint64_t interval)
{
	if (interval && (interval < KLEASE_TTL_MIN || interval > KLEASE_TTL_MAX))
		return kl_fail(ERANGE, "a keep-alive interval is from 10ms to 1h");
	lease->request.keepalive = interval;
	return 0;
}

int klease_set_notice(struct klease *lease, uint64_t notice)
{
	struct klease_arg arg = { .value = notice };

	if (notice > KLEASE_TTL_MAX / 2)
		return kl_fail(ERANGE, "the notice can be at most half of the TTL");
	return kl_ioctl(lease, KLEASE_IOC_SET_NOTICE, &arg);
}

int klease_set_on_loss(struct klease *lease, enum klease_policy policy)
{
	if ((unsigned int)policy > KLEASE_POLICY_WATCHDOG)
		return kl_fail(EINVAL, "unknown on-loss policy");
	lease->request.on_loss = policy;
	return 0;
}

int klease_set_rank(struct klease *lease, unsigned int rank)
{
	struct klease_arg arg = { .value = rank };

	if (rank > KLEASE_RANK_MAX)
		return kl_fail(EINVAL, "a rank is from 0 to %d", KLEASE_RANK_MAX);
	return kl_ioctl(lease, KLEASE_IOC_SET_RANK, &arg);
}

static int kl_explain_watchdog_ttl(const struct klease_msg *node, void *ttl)
{
	uint64_t least = klease_msg_uint(node, KLEASE_A_WATCHDOG_TTL);

	if (*(__u64 *)ttl < least)
		kl_fail(ERANGE, "the watchdog needs a TTL of at least %llums",
			least / NSEC_PER_MSEC);
	return 0;
}

static void kl_explain_ttl(struct klease_acquire *request)
{
	struct klease_conn *conn = klease_connect();

	if (conn)
		klease_get_node(conn, kl_explain_watchdog_ttl, &request->ttl);
	klease_disconnect(conn);
}

static int kl_request(struct klease *lease, const char *name, unsigned int flags, uint64_t timeout)
{
	struct klease_acquire *request = &lease->request;
	int err = kl_check_name(name);

	if (err)
		return err;
	memcpy(request->name, name, strlen(name) + 1);
	request->flags = flags;
	request->timeout = timeout;
	request->token = 0;
	err = kl_ioctl(lease, KLEASE_IOC_ACQUIRE, request);
	if (err == -EPERM)
		kl_fail(EPERM, "rebooting or panicking on loss needs CAP_SYS_BOOT; run it as root");
	if (err == -EINVAL && (flags & KLEASE_ACQUIRE_MUST_RELEASE))
		kl_fail(EINVAL,
			request->on_loss ?
				"the module that is loaded is too old for this; load the new one" :
				"set an on-loss policy first");
	if (err == -ERANGE && request->on_loss == KLEASE_POLICY_WATCHDOG)
		kl_explain_ttl(request);
	if (err != -EALREADY)
		lease->status = (struct klease_status){ .token = request->token };
	return err;
}

int klease_acquire(struct klease *lease, const char *name, uint64_t timeout)
{
	return kl_request(lease, name, timeout ? 0 : KLEASE_ACQUIRE_TRY,
			  timeout == KLEASE_WAIT_FOREVER ? 0 : timeout);
}

int klease_request(struct klease *lease, const char *name, unsigned int flags)
{
	return kl_request(lease, name, flags | KLEASE_ACQUIRE_ASYNC, 0);
}

int klease_peek(struct klease *lease)
{
	int err = kl_ioctl(lease, KLEASE_IOC_STATUS, &lease->status);

	if (err)
		return err;
	return lease->status.state;
}

int klease_update(struct klease *lease)
{
	if (read(lease->fd, &lease->status, sizeof(lease->status)) < 0)
		return klease_peek(lease);
	return lease->status.state;
}

uint64_t klease_last_token(const struct klease *lease)
{
	return lease->status.token;
}

unsigned int klease_last_reason(const struct klease *lease)
{
	return lease->status.reason;
}

unsigned int klease_last_flags(const struct klease *lease)
{
	return lease->status.flags;
}

static struct klease_page *kl_map(struct klease *lease)
{
	struct klease_page *page, *first = NULL;

	page = mmap(NULL, sizeof(*page), PROT_READ, MAP_SHARED, lease->fd, 0);
	if (page == MAP_FAILED)
		return NULL;
	if (__atomic_compare_exchange_n(&lease->page, &first, page, false, __ATOMIC_ACQ_REL,
					__ATOMIC_ACQUIRE))
		return page;
	munmap(page, sizeof(*page));
	return first;
}

uint64_t klease_held(struct klease *lease, uint64_t *deadline)
{
	struct klease_page *page = __atomic_load_n(&lease->page, __ATOMIC_ACQUIRE) ?: kl_map(lease);
	struct klease_status status = {};
	uint32_t seq;

	if (page) {
		do {
			seq = __atomic_load_n(&page->seq, __ATOMIC_ACQUIRE);
			status.token = page->token;
			status.deadline = page->deadline;
			__atomic_thread_fence(__ATOMIC_ACQUIRE);
		} while ((seq & 1) || seq != __atomic_load_n(&page->seq, __ATOMIC_RELAXED));
	} else if (kl_ioctl(lease, KLEASE_IOC_STATUS, &status)) {
		return 0;
	}

	if (kl_clock(CLOCK_MONOTONIC) >= status.deadline)
		return 0;
	if (deadline)
		*deadline = status.deadline;
	return status.token;
}

int klease_release(struct klease *lease)
{
	return kl_ioctl(lease, KLEASE_IOC_RELEASE, NULL);
}

int klease_keepalive(struct klease *lease)
{
	return kl_ioctl(lease, KLEASE_IOC_KEEPALIVE, NULL);
}

int klease_detach(struct klease *lease)
{
	return kl_ioctl(lease, KLEASE_IOC_DETACH, NULL);
}

int klease_bind(struct klease *lease)
{
	return kl_ioctl(lease, KLEASE_IOC_BIND, NULL);
}

int klease_kill(struct klease *lease, int sig)
{
	struct klease_arg arg = { .value = sig };

	return kl_ioctl(lease, KLEASE_IOC_KILL, &arg);
}

int klease_release_name(struct klease *lease, const char *name, uint64_t token)
{
	struct klease_release_name arg = { .token = token };
	int err = kl_check_name(name);

	if (err)
		return err;
	memcpy(arg.name, name, strlen(name));
	return kl_ioctl(lease, KLEASE_IOC_RELEASE_NAME, &arg);
}

int klease_bind_process(struct klease *lease, int pid)
{
	struct klease_arg arg = { .value = pid };
	int err = kl_ioctl(lease, KLEASE_IOC_BIND_PID, &arg);

	return err == -EPERM ? kl_fail(EPERM, "binding another process needs CAP_KILL") : err;
}

int klease_abandon(struct klease *lease)
{
	return kl_ioctl(lease, KLEASE_IOC_ABANDON, NULL);
}

int klease_bind_cgroup(struct klease *lease, const char *label, const char *path,
		       unsigned int flags)
{
	struct klease_cgroup arg = { .flags = flags };
	int err;

	if (!*label || strlen(label) > KLEASE_NAME_MAX)
		return kl_fail(EINVAL, "a label has 1 to %d bytes", KLEASE_NAME_MAX);
	if (path && (!*path || strlen(path) > KLEASE_CGROUP_MAX))
		return kl_fail(EINVAL, "the path of a cgroup has 1 to %d bytes", KLEASE_CGROUP_MAX);
	memcpy(arg.label, label, strlen(label));
	if (path)
		memcpy(arg.path, path, strlen(path));
	err = kl_ioctl(lease, KLEASE_IOC_BIND_CGROUP, &arg);
	return err == -EPERM ? kl_fail(EPERM, "binding a cgroup needs CAP_KILL") : err;
}

/* Into zeroed fields. @node may be NULL. */
static int kl_fill_names(char *name_field, const char *name, char *node_field, const char *node)
{
	int err = kl_check_name(name);

	if (err)
		return err;
	memcpy(name_field, name, strlen(name));
	if (!node)
		return 0;
	if (!*node || strlen(node) > KLEASE_NODE_NAME_MAX)
		return -ENXIO;
	kl_lower(memcpy(node_field, node, strlen(node)));
	return 0;
}

static int kl_explain_handover(int err, const char *node)
{
	switch (-err) {
	case ENXIO:
		return kl_fail(ENXIO, "the cluster has no node '%s'", node);
	case EALREADY:
		return kl_fail(EALREADY, "'%s' is this node, which has the lease already", node);
	case EHOSTDOWN:
		return kl_fail(EHOSTDOWN, "'%s' is not up; see 'klease status'", node);
	case ETIMEDOUT:
		return kl_fail(ETIMEDOUT, "its holder did not let go in time");
	default:
		return err;
	}
}

int klease_handover(struct klease *lease, const char *name, const char *node, uint64_t timeout)
{
	struct klease_handover arg = {};
	int err = kl_fill_names(arg.name, name, arg.node, node);

	/* To the module, 0 means no limit. */
	if (timeout != KLEASE_WAIT_FOREVER)
		arg.timeout = timeout ?: 1;
	if (!err)
		err = kl_ioctl(lease, KLEASE_IOC_HANDOVER, &arg);
	if (!err)
		lease->status = (struct klease_status){ .token = arg.token };
	return kl_explain_handover(err, node);
}

static int kl_request_handover(struct klease *lease, struct klease_petition *arg, const char *name,
			       const char *node)
{
	int err = kl_fill_names(arg->name, name, arg->node, node);

	if (!err)
		err = kl_ioctl(lease, KLEASE_IOC_PETITION, arg);
	if (err == -EPERM)
		return kl_fail(
			EPERM,
			"a handover request to another node needs CAP_SYS_ADMIN; run it as root");
	if (err == -ENOLCK)
		return kl_fail(ENOLCK, "no node is known to hold the lease");
	return kl_explain_handover(err, node);
}

int klease_petition(struct klease *lease, const char *name, const char *node, uint64_t token,
		    unsigned int flags)
{
	struct klease_petition arg = { .flags = flags, .token = token };

	return kl_request_handover(lease, &arg, name, node);
}

int klease_claim(struct klease *lease, const char *name, unsigned int rank)
{
	struct klease_petition arg = { .rank = rank };

	if (!rank || rank > KLEASE_RANK_MAX)
		return kl_fail(EINVAL, "a claim has a rank from 1 to %d", KLEASE_RANK_MAX);
	return kl_request_handover(lease, &arg, name, NULL);
}

int klease_revoke(struct klease *lease, const char *name, uint64_t timeout)
{
	struct klease_revoke arg = {};
	int err = kl_fill_names(arg.name, name, NULL, NULL);

	if (err)
		return err;
	if (timeout != KLEASE_WAIT_FOREVER)
		arg.timeout = timeout ?: 1;
	err = kl_ioctl(lease, KLEASE_IOC_REVOKE, &arg);
	lease->status = (struct klease_status){ .token = arg.token };

	switch (-err) {
	case EPERM:
		return kl_fail(EPERM, "revoking a lease needs CAP_SYS_ADMIN; run it as root");
	case ETIMEDOUT:
		return kl_fail(ETIMEDOUT, "timed out; the tenure may still be going on");
	default:
		return err;
	}
}
