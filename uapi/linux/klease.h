/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * /dev/klease: hold a cluster lease through a file descriptor.
 *
 * A descriptor belongs to the node of the network namespace that it was opened
 * in, and holds or awaits one lease at a time. Its last close releases that
 * lease; a mapping counts as an open reference.
 *
 * Times are in nanoseconds. Structures may grow at the end: the kernel takes
 * their size from the ioctl number, reads missing fields as zero, and refuses
 * unknown fields that are not zero with E2BIG.
 */
#ifndef _UAPI_LINUX_KLEASE_H
#define _UAPI_LINUX_KLEASE_H

#include <linux/ioctl.h>
#include <linux/klease_netlink.h>
#include <linux/types.h>

#define KLEASE_NAME_MAX 255
#define KLEASE_VALUE_MAX 128
#define KLEASE_NODE_NAME_MAX 63
#define KLEASE_VOTERS_MAX 9
#define KLEASE_NON_VOTERS_MAX 1024
#define KLEASE_KEY_LEN 32
#define KLEASE_RANK_MAX 255
#define KLEASE_CGROUP_MAX 511
#define KLEASE_TTL_MIN 10000000ULL
#define KLEASE_TTL_MAX 3600000000000ULL
#define KLEASE_TTL_DEFAULT 1000000000ULL
#define KLEASE_DRIFT_PPM_MIN 100
#define KLEASE_DRIFT_PPM_MAX 500000
#define KLEASE_REACH_MIN 1000000000ULL
/*
 * The least TTL under a watchdog; see struct klease_arm. It leaves time for a renewal
 * before the feeding would have to stop.
 */
#define KLEASE_WATCHDOG_TTL(reach) ((reach) + (reach) / 5)

/*
 * The value of a service's lease starts with this prefix. Such a value needs CAP_NET_ADMIN, and so
 * do the names "fence_klease" and "klease-log", and those that start with "node:" or "ip:".
 */
#define KLEASE_SERVICE_VALUE "klease-service "

/* Fail with the reason, instead of waiting for another owner or for a quorum. */
#define KLEASE_ACQUIRE_TRY (1U << 0)
/* Return once the request is queued; poll() and read() tell what follows. */
#define KLEASE_ACQUIRE_ASYNC (1U << 1)
/*
 * Only KLEASE_IOC_RELEASE shows that the holder's work has stopped. A last close or
 * KLEASE_IOC_ABANDON is a loss, and the on-loss policy, which must be set, applies at once.
 */
#define KLEASE_ACQUIRE_MUST_RELEASE (1U << 2)

/**
 * struct klease_acquire - argument of KLEASE_IOC_ACQUIRE
 * @flags: KLEASE_ACQUIRE_*
 * @value_len: bytes used in @value
 * @ttl: rounded down to microseconds; 0 for KLEASE_TTL_DEFAULT or the node's
 *	max-ttl, whichever is less; under a watchdog, 0 means the least TTL that the watchdog allows
 * @keepalive: if not 0, renew only this long after the grant or the latest
 *	KLEASE_IOC_KEEPALIVE; KLEASE_TTL_MIN to KLEASE_TTL_MAX
 * @timeout: longest wait, 0 for no limit; must be 0 with KLEASE_ACQUIRE_ASYNC
 * @token: out: the fencing token, 0 with KLEASE_ACQUIRE_ASYNC
 * @name: NUL-terminated and not empty
 * @value: shown to other nodes as a hint
 * @on_loss: enum klease_policy, applied when a tenth of the TTL is left or the
 *	tenure is cut short; reboot, panic and watchdog need CAP_SYS_BOOT, and
 *	watchdog implies KLEASE_ACQUIRE_MUST_RELEASE
 * @reserved: must be 0
 */
struct klease_acquire {
	__u32 flags;
	__u32 value_len;
	__aligned_u64 ttl;
	__aligned_u64 keepalive;
	__aligned_u64 timeout;
	__aligned_u64 token;
	char name[KLEASE_NAME_MAX + 1];
	__u8 value[KLEASE_VALUE_MAX];
	__u32 on_loss;
	__u32 reserved;
};

/* The kernel has sent SIGTERM or SIGKILL to the bound processes. */
#define KLEASE_STATUS_SIGNALLED (1U << 0)
/* Some bound process has not exited yet. */
#define KLEASE_STATUS_BOUND (1U << 1)
/* KLEASE_IOC_HANDOVER asks the holder to stop its work and release. */
#define KLEASE_STATUS_HANDOVER (1U << 2)

/**
 * struct klease_status - result of read() and KLEASE_IOC_STATUS
 * @seq: counts changes of @state and of KLEASE_STATUS_HANDOVER
 * @token: of the current or, after a loss, the last tenure; else 0
 * @deadline: in the caller's CLOCK_MONOTONIC; 0 unless the lease is held
 * @state: enum klease_state
 * @reason: enum klease_reason
 * @flags: KLEASE_STATUS_*; ignore those that you do not know
 * @reserved: zero
 *
 * The descriptor is readable when @seq has changed since the last read().
 * read() gives the state as it is now, never a queued one, so a slow reader
 * sees a gap in @seq and cannot be told of a grant that is already over.
 */
struct klease_status {
	__aligned_u64 seq;
	__aligned_u64 token;
	__aligned_u64 deadline;
	__u32 state;
	__u32 reason;
	__u32 flags;
	__u32 reserved;
};

/**
 * struct klease_page - start of the read-only page at offset 0
 * @seq: odd during an update; read the rest between two equal, even values
 * @reserved: zero
 * @token: the fencing token, 0 unless the lease is held
 * @deadline: in CLOCK_MONOTONIC of the time namespace that opened the device
 *
 * The lease is held if @token is not 0 and the clock, read afterwards, is
 * below @deadline. The token alone proves nothing.
 */
struct klease_page {
	__u32 seq;
	__u32 reserved;
	__aligned_u64 token;
	__aligned_u64 deadline;
};

/**
 * struct klease_arg - argument of the ioctls that take one number
 * @flags: none yet; must be 0
 * @reserved: must be 0
 * @value: the number
 */
struct klease_arg {
	__u32 flags;
	__u32 reserved;
	__aligned_u64 value;
};

/**
 * struct klease_release_name - argument of KLEASE_IOC_RELEASE_NAME
 * @flags: none yet; must be 0
 * @reserved: must be 0
 * @token: release only this tenure; 0 for any
 * @name: NUL-terminated and not empty
 */
struct klease_release_name {
	__u32 flags;
	__u32 reserved;
	__aligned_u64 token;
	char name[KLEASE_NAME_MAX + 1];
};

/**
 * struct klease_handover - argument of KLEASE_IOC_HANDOVER
 * @flags: none yet; must be 0
 * @reserved: must be 0
 * @timeout: how long the holder may take, 0 for no limit
 * @token: in: end only this tenure, 0 for any; out: the token of the tenure
 * @name: NUL-terminated and not empty
 * @node: the target node, which gets the lease next; empty for the longest waiter
 */
struct klease_handover {
	__u32 flags;
	__u32 reserved;
	__aligned_u64 timeout;
	__aligned_u64 token;
	char name[KLEASE_NAME_MAX + 1];
	char node[KLEASE_NODE_NAME_MAX + 1];
};

/* The time for the handover is up: act as KLEASE_IOC_HANDOVER does at its timeout. */
#define KLEASE_PETITION_OVERDUE (1U << 0)

/**
 * struct klease_petition - argument of KLEASE_IOC_PETITION, a handover request
 * @flags: KLEASE_PETITION_*
 * @rank: if not 0, only a holder with a higher rank is asked
 * @token: ask only for this tenure; 0 for the one that a voter has a hint of
 * @name: NUL-terminated and not empty
 * @node: the target node, which gets the lease next; empty for this node
 */
struct klease_petition {
	__u32 flags;
	__u32 rank;
	__aligned_u64 token;
	char name[KLEASE_NAME_MAX + 1];
	char node[KLEASE_NODE_NAME_MAX + 1];
};

/* The rule outlasts the tenure, and then kills every process that it would have bound. */
#define KLEASE_CGROUP_STARTING (1U << 0)

/**
 * struct klease_cgroup - argument of KLEASE_IOC_BIND_CGROUP
 * @flags: KLEASE_CGROUP_*
 * @reserved: must be 0
 * @label: NUL-terminated and not empty; the rule replaces any other with that label
 * @path: in the caller's unified hierarchy, and not its root; empty to remove the rule,
 *	for which no lease need be held
 */
struct klease_cgroup {
	__u32 flags;
	__u32 reserved;
	char label[KLEASE_NAME_MAX + 1];
	char path[KLEASE_CGROUP_MAX + 1];
};

/**
 * struct klease_revoke - argument of KLEASE_IOC_REVOKE
 * @flags: none yet; must be 0
 * @reserved: must be 0
 * @timeout: longest wait, 0 for no limit
 * @token: out: the token of the tenure that the call had to wait for, or 0; a hint
 * @name: NUL-terminated and not empty
 */
struct klease_revoke {
	__u32 flags;
	__u32 reserved;
	__aligned_u64 timeout;
	__aligned_u64 token;
	char name[KLEASE_NAME_MAX + 1];
};

/**
 * struct klease_arm - argument of KLEASE_IOC_ARM
 * @flags: none yet; must be 0
 * @fd: descriptor of a running watchdog, which the caller must then leave alone
 * @reach: the longest that the device can take from a keep-alive to the reset;
 *	KLEASE_REACH_MIN to half of KLEASE_TTL_MAX; it is rounded up to 10 ms
 */
struct klease_arm {
	__u32 flags;
	__s32 fd;
	__aligned_u64 reach;
};

/*
 * Documentation/interfaces.md gives the errors of each ioctl. Those without
 * a structure take the argument 0.
 */
#define KLEASE_IOC_MAGIC 0xBC

/* Request a lease. A signal or the timeout withdraws the request. */
#define KLEASE_IOC_ACQUIRE _IOWR(KLEASE_IOC_MAGIC, 0x40, struct klease_acquire)
/* Release the lease or withdraw the request; the descriptor can be used again. */
#define KLEASE_IOC_RELEASE _IO(KLEASE_IOC_MAGIC, 0x41)
#define KLEASE_IOC_STATUS _IOR(KLEASE_IOC_MAGIC, 0x42, struct klease_status)
#define KLEASE_IOC_KEEPALIVE _IO(KLEASE_IOC_MAGIC, 0x43)
/* Change the TTL from the next renewal on. The deadline never moves back. */
#define KLEASE_IOC_SET_TTL _IOW(KLEASE_IOC_MAGIC, 0x44, struct klease_arg)
/* Leave the held lease to the kernel, until KLEASE_IOC_RELEASE_NAME. */
#define KLEASE_IOC_DETACH _IO(KLEASE_IOC_MAGIC, 0x45)
#define KLEASE_IOC_RELEASE_NAME _IOW(KLEASE_IOC_MAGIC, 0x46, struct klease_release_name)
/*
 * Tie the calling process, and all that it forks from now on, to the held
 * lease. They get SIGTERM when a renewal is overdue and SIGKILL before the
 * deadline, and the lease outlives the descriptor until they have all exited.
 */
#define KLEASE_IOC_BIND _IO(KLEASE_IOC_MAGIC, 0x47)
/* Send a signal to those bound processes that kill(2) would let the caller signal. */
#define KLEASE_IOC_KILL _IOW(KLEASE_IOC_MAGIC, 0x48, struct klease_arg)
/*
 * End this node's tenure of a lease in an orderly way, and wait for its release. A detached lease
 * is released, bound processes get SIGTERM, and a descriptor sees KLEASE_STATUS_HANDOVER. After the
 * timeout, bound processes get SIGKILL and the call waits for the same time again. Any other holder
 * keeps its lease.
 */
#define KLEASE_IOC_HANDOVER _IOWR(KLEASE_IOC_MAGIC, 0x49, struct klease_handover)
/*
 * Like KLEASE_IOC_BIND, but for another process, given by its ID; needs CAP_KILL. The caller
 * becomes the supervisor: in a handover the caller stops the processes, not the kernel.
 */
#define KLEASE_IOC_BIND_PID _IOW(KLEASE_IOC_MAGIC, 0x4a, struct klease_arg)
/*
 * Give up a held lease without an orderly stop, and do not wait. Bound processes are killed, and
 * gates shut and drain. If a process has still not exited by then, the lease is lost rather than
 * released: the lease expires, and the on-loss policy applies.
 */
#define KLEASE_IOC_ABANDON _IO(KLEASE_IOC_MAGIC, 0x4b)
/*
 * Set the rank of the current request and of later ones. Among waiting nodes, rank 1 goes first,
 * then 2, and so on up to KLEASE_RANK_MAX. Nodes with rank 0, which means no rank, come last, in
 * order of arrival.
 */
#define KLEASE_IOC_SET_RANK _IOW(KLEASE_IOC_MAGIC, 0x4c, struct klease_arg)
/*
 * Send one handover request to whichever node holds the lease; needs CAP_SYS_ADMIN. The request may
 * be lost and gets no answer, so repeat it until the hint changes.
 */
#define KLEASE_IOC_PETITION _IOW(KLEASE_IOC_MAGIC, 0x4d, struct klease_petition)
/*
 * Apply KLEASE_IOC_BIND_PID to each process that execs in or below a cgroup, before the program
 * runs. The cgroup need not exist. Without KLEASE_CGROUP_STARTING, the rule stops binding when the
 * kernel first signals the bound processes.
 */
#define KLEASE_IOC_BIND_CGROUP _IOW(KLEASE_IOC_MAGIC, 0x4e, struct klease_cgroup)
/*
 * Have the voters stop renewing the current tenure of a lease, whichever node holds it, and wait
 * until the tenure is over; needs CAP_SYS_ADMIN. The tenure may end even if the call fails.
 */
#define KLEASE_IOC_REVOKE _IOWR(KLEASE_IOC_MAGIC, 0x4f, struct klease_revoke)
/*
 * Register the machine's single watchdog for KLEASE_POLICY_WATCHDOG, and make this descriptor the
 * feeder; needs CAP_SYS_BOOT. If the feeder is closed while a tenure has that policy, the machine
 * reboots.
 */
#define KLEASE_IOC_ARM _IOW(KLEASE_IOC_MAGIC, 0x50, struct klease_arm)
/* Feed the watchdog, if the reset would still come before the deadline of each such tenure. */
#define KLEASE_IOC_FEED _IO(KLEASE_IOC_MAGIC, 0x51)
/*
 * Take the watchdog back, once no tenure other than this descriptor's depends on it. The watchdog
 * is still running afterwards: release the lease, and only then stop the device.
 */
#define KLEASE_IOC_DISARM _IO(KLEASE_IOC_MAGIC, 0x52)
/*
 * Set the notice for later requests: the lease is overdue when this much of a term is left. 0 means
 * a third of the TTL. Any other value is clamped to between a tenth and a half of the TTL.
 */
#define KLEASE_IOC_SET_NOTICE _IOW(KLEASE_IOC_MAGIC, 0x53, struct klease_arg)

#endif /* _UAPI_LINUX_KLEASE_H */
