/* SPDX-License-Identifier: ((GPL-2.0 WITH Linux-syscall-note) OR BSD-3-Clause) */
/* Do not edit directly, auto-generated from: */
/*	uapi/klease.yaml */
/* YNL-GEN uapi header */

#ifndef _UAPI_LINUX_KLEASE_NETLINK_H
#define _UAPI_LINUX_KLEASE_NETLINK_H

#define KLEASE_FAMILY_NAME	"klease"
#define KLEASE_FAMILY_VERSION	1

/**
 * enum klease_state - what became of a request for a lease
 * @KLEASE_STATE_IDLE: nothing is requested
 * @KLEASE_STATE_WAITING: requested and not yet granted
 * @KLEASE_STATE_HELD: held until the deadline
 * @KLEASE_STATE_OVERDUE: still held, but the renewal is late; wind down now
 * @KLEASE_STATE_LOST: the tenure ended against the will of its holder
 * @KLEASE_STATE_REFUSED: the request ended without a grant
 * @KLEASE_STATE_RELEASING: given up; the node renews it until its users have
 *   drained
 */
enum klease_state {
	KLEASE_STATE_IDLE,
	KLEASE_STATE_WAITING,
	KLEASE_STATE_HELD,
	KLEASE_STATE_OVERDUE,
	KLEASE_STATE_LOST,
	KLEASE_STATE_REFUSED,
	KLEASE_STATE_RELEASING,
};

/**
 * enum klease_reason - why a lease is overdue, lost or refused, or a gate is
 *   shut
 * @KLEASE_REASON_NONE: nothing went wrong
 * @KLEASE_REASON_NO_QUORUM: too few voters answered in time
 * @KLEASE_REASON_KEEPALIVE: the holder stopped sending its keep-alive
 * @KLEASE_REASON_NODE_DOWN: the node was stopped
 * @KLEASE_REASON_SUSPEND: the machine is going to sleep
 * @KLEASE_REASON_CLOCK: the clock broke the drift bound
 * @KLEASE_REASON_QUARANTINE: the node has only just started
 * @KLEASE_REASON_BUSY: someone else holds the lease or has waited longer for
 *   it
 * @KLEASE_REASON_TTL: the TTL is above the max-ttl of too many voters
 * @KLEASE_REASON_FULL: too many voters have no room for another lease
 * @KLEASE_REASON_UNARMED: the gate has had no tenure yet
 * @KLEASE_REASON_RELEASED: the holder gave the lease up
 * @KLEASE_REASON_GUARD: the TTL is too short for the safety margin of the gate
 * @KLEASE_REASON_CONFLICT: the disk reported a reservation conflict
 * @KLEASE_REASON_REMOVED: the gate was removed
 * @KLEASE_REASON_ABANDONED: the holder gave the lease up without an orderly
 *   stop
 * @KLEASE_REASON_REVOKED: the voters were told to stop renewing it
 * @KLEASE_REASON_UNGUARDED: no watchdog could have reset the machine before
 *   its deadline
 */
enum klease_reason {
	KLEASE_REASON_NONE,
	KLEASE_REASON_NO_QUORUM,
	KLEASE_REASON_KEEPALIVE,
	KLEASE_REASON_NODE_DOWN,
	KLEASE_REASON_SUSPEND,
	KLEASE_REASON_CLOCK,
	KLEASE_REASON_QUARANTINE,
	KLEASE_REASON_BUSY,
	KLEASE_REASON_TTL,
	KLEASE_REASON_FULL,
	KLEASE_REASON_UNARMED,
	KLEASE_REASON_RELEASED,
	KLEASE_REASON_GUARD,
	KLEASE_REASON_CONFLICT,
	KLEASE_REASON_REMOVED,
	KLEASE_REASON_ABANDONED,
	KLEASE_REASON_REVOKED,
	KLEASE_REASON_UNGUARDED,
};

/**
 * enum klease_fault - why the datagrams of a peer do not count
 * @KLEASE_FAULT_NONE: nothing wrong was received
 * @KLEASE_FAULT_KEY: they fail authentication
 * @KLEASE_FAULT_VERSION: they use a wire version that is too old or too new
 * @KLEASE_FAULT_CLUSTER: they name another cluster
 * @KLEASE_FAULT_VOTERS: they name another set of voters
 * @KLEASE_FAULT_GENERATION: they name another configuration generation
 * @KLEASE_FAULT_DRIFT: they name another drift bound
 * @KLEASE_FAULT_CLASH: two machines use this node name
 */
enum klease_fault {
	KLEASE_FAULT_NONE,
	KLEASE_FAULT_KEY,
	KLEASE_FAULT_VERSION,
	KLEASE_FAULT_CLUSTER,
	KLEASE_FAULT_VOTERS,
	KLEASE_FAULT_GENERATION,
	KLEASE_FAULT_DRIFT,
	KLEASE_FAULT_CLASH,
};

/**
 * enum klease_event - what a notification reports
 * @KLEASE_EVENT_ACQUIRED: a tenure began on this node
 * @KLEASE_EVENT_OVERDUE: its renewal is late
 * @KLEASE_EVENT_RECOVERED: the late renewal completed and the tenure goes on
 * @KLEASE_EVENT_RELEASED: its holder gave it up
 * @KLEASE_EVENT_LOST: it ended for the given reason
 * @KLEASE_EVENT_OWNER_HINT: the owner seems to have changed; never act on this
 *   as on a lease
 * @KLEASE_EVENT_PEER_UP: a peer and this node hear each other
 * @KLEASE_EVENT_PEER_DOWN: a peer and this node no longer hear each other
 * @KLEASE_EVENT_QUORUM: this node gained or lost sight of a quorum
 * @KLEASE_EVENT_NODE_UP: this node started
 * @KLEASE_EVENT_NODE_DOWN: this node stopped
 * @KLEASE_EVENT_NODE_STATE: this node began to vote, or ceased to for the
 *   given reason
 * @KLEASE_EVENT_GATE_OPENED: a gate began to pass I/O or packets
 * @KLEASE_EVENT_GATE_CLOSED: a gate stopped passing I/O or packets, for the
 *   given reason
 * @KLEASE_EVENT_GATE_STUCK: I/O that it passed was still in flight at the
 *   deadline
 * @KLEASE_EVENT_RELOADED: this node took a new configuration, or a change of
 *   voters moved on
 */
enum klease_event {
	KLEASE_EVENT_ACQUIRED = 1,
	KLEASE_EVENT_OVERDUE,
	KLEASE_EVENT_RECOVERED,
	KLEASE_EVENT_RELEASED,
	KLEASE_EVENT_LOST,
	KLEASE_EVENT_OWNER_HINT,
	KLEASE_EVENT_PEER_UP,
	KLEASE_EVENT_PEER_DOWN,
	KLEASE_EVENT_QUORUM,
	KLEASE_EVENT_NODE_UP,
	KLEASE_EVENT_NODE_DOWN,
	KLEASE_EVENT_NODE_STATE,
	KLEASE_EVENT_GATE_OPENED,
	KLEASE_EVENT_GATE_CLOSED,
	KLEASE_EVENT_GATE_STUCK,
	KLEASE_EVENT_RELOADED,
};

/**
 * enum klease_policy - what to do when a tenure is about to end and its work
 *   has not stopped
 * @KLEASE_POLICY_NONE: only report it
 * @KLEASE_POLICY_KILL: send SIGKILL to the process that asked for the lease
 * @KLEASE_POLICY_REBOOT: restart the machine at once, with no sync
 * @KLEASE_POLICY_PANIC: panic
 * @KLEASE_POLICY_WATCHDOG: reboot, by the machine's watchdog if the kernel
 *   hangs; only for a lease
 */
enum klease_policy {
	KLEASE_POLICY_NONE,
	KLEASE_POLICY_KILL,
	KLEASE_POLICY_REBOOT,
	KLEASE_POLICY_PANIC,
	KLEASE_POLICY_WATCHDOG,
};

/**
 * enum klease_gate_type - what a gate guards
 * @KLEASE_GATE_TYPE_DISK: a block device
 * @KLEASE_GATE_TYPE_IP: an address
 * @KLEASE_GATE_TYPE_MARK: packets with a firewall mark
 * @KLEASE_GATE_TYPE_OTHER: something of another module
 */
enum klease_gate_type {
	KLEASE_GATE_TYPE_DISK = 1,
	KLEASE_GATE_TYPE_IP,
	KLEASE_GATE_TYPE_MARK,
	KLEASE_GATE_TYPE_OTHER,
};

/**
 * enum klease_change - how far a change of the voters has come on this node
 * @KLEASE_CHANGE_NONE: there is none under way
 * @KLEASE_CHANGE_PENDING: it waits until a majority of the new voters is up
 * @KLEASE_CHANGE_JOINT: it waits for other nodes to reload, and for the leases
 *   that they hold under the old list of voters
 * @KLEASE_CHANGE_CLOSED: this node has voted for it, so there is no way back
 */
enum klease_change {
	KLEASE_CHANGE_NONE,
	KLEASE_CHANGE_PENDING,
	KLEASE_CHANGE_JOINT,
	KLEASE_CHANGE_CLOSED,
};

/**
 * enum klease_role - the part that a node has in the cluster
 * @KLEASE_ROLE_VOTER: it votes, and may hold leases
 * @KLEASE_ROLE_NON_VOTER: it only holds leases
 * @KLEASE_ROLE_JOINING: it will be a voter after the change that is under way
 * @KLEASE_ROLE_LEAVING: it will not be a voter after that change
 * @KLEASE_ROLE_REMOVED: the configuration no longer lists it
 */
enum klease_role {
	KLEASE_ROLE_VOTER,
	KLEASE_ROLE_NON_VOTER,
	KLEASE_ROLE_JOINING,
	KLEASE_ROLE_LEAVING,
	KLEASE_ROLE_REMOVED,
};

/**
 * enum klease_awaits - what keeps a node from voting or from holding, apart
 *   from its quarantine
 * @KLEASE_AWAITS_NOTHING: it takes full part
 * @KLEASE_AWAITS_VOTERS: it has no stored membership, and must hear from more
 *   of the voters
 * @KLEASE_AWAITS_OUTCOME: it stopped within a change, and must hear from the
 *   new voters how that ended
 * @KLEASE_AWAITS_AGREEMENT: it was started with voters that differ from those
 *   of the cluster
 */
enum klease_awaits {
	KLEASE_AWAITS_NOTHING,
	KLEASE_AWAITS_VOTERS,
	KLEASE_AWAITS_OUTCOME,
	KLEASE_AWAITS_AGREEMENT,
};

enum {
	KLEASE_A_PAD = 1,
	KLEASE_A_SEQ,
	KLEASE_A_EVENT,
	KLEASE_A_REALTIME,
	KLEASE_A_REASON,
	KLEASE_A_CLUSTER,
	KLEASE_A_NODE,
	KLEASE_A_MEMBER,
	KLEASE_A_KEY,
	KLEASE_A_GENERATION,
	KLEASE_A_MAX_TTL,
	KLEASE_A_DRIFT_PPM,
	KLEASE_A_NO_FAST_PATH,
	KLEASE_A_RESTART,
	KLEASE_A_COUNTER,
	KLEASE_A_QUARANTINE,
	KLEASE_A_VOTERS,
	KLEASE_A_VOTERS_UP,
	KLEASE_A_QUORUM,
	KLEASE_A_FAULT,
	KLEASE_A_LEASES,
	KLEASE_A_ADDRESS,
	KLEASE_A_PORT,
	KLEASE_A_UP,
	KLEASE_A_VOTING,
	KLEASE_A_RTT,
	KLEASE_A_SILENCE,
	KLEASE_A_NAME,
	KLEASE_A_STATE,
	KLEASE_A_TOKEN,
	KLEASE_A_TTL,
	KLEASE_A_REMAINING,
	KLEASE_A_DEADLINE,
	KLEASE_A_VALUE,
	KLEASE_A_UID,
	KLEASE_A_DETACHED,
	KLEASE_A_WAITERS,
	KLEASE_A_HINT_NODE,
	KLEASE_A_HINT_TOKEN,
	KLEASE_A_HINT_VALUE,
	KLEASE_A_TX_DATAGRAMS,
	KLEASE_A_TX_RECORDS,
	KLEASE_A_TX_ERRORS,
	KLEASE_A_RX_DATAGRAMS,
	KLEASE_A_RX_RECORDS,
	KLEASE_A_DROP_MALFORMED,
	KLEASE_A_DROP_AUTH,
	KLEASE_A_DROP_REPLAY,
	KLEASE_A_DROP_FOREIGN,
	KLEASE_A_DROP_CLASH,
	KLEASE_A_GATE,
	KLEASE_A_GATE_TYPE,
	KLEASE_A_OPEN,
	KLEASE_A_GUARD,
	KLEASE_A_REFUSED,
	KLEASE_A_IN_FLIGHT,
	KLEASE_A_POLICY,
	KLEASE_A_IFINDEX,
	KLEASE_A_SECOND_KEY,
	KLEASE_A_FORMER,
	KLEASE_A_CONFIG_FILE,
	KLEASE_A_STATE_DIR,
	KLEASE_A_KEYS,
	KLEASE_A_CHANGE,
	KLEASE_A_ROLE,
	KLEASE_A_BEHIND,
	KLEASE_A_SECOND_ADDRESS,
	KLEASE_A_SECOND_PORT,
	KLEASE_A_PATHS_UP,
	KLEASE_A_STORE_FD,
	KLEASE_A_MEMBERSHIP,
	KLEASE_A_AGREED,
	KLEASE_A_AWAITS,
	KLEASE_A_STORE_ERROR,
	KLEASE_A_HINT_AGE,
	KLEASE_A_WATCHDOG_TTL,
	KLEASE_A_LOST,
	KLEASE_A_AWAITED,
	KLEASE_A_EPOCH,
	KLEASE_A_SETTLED_EPOCH,

	__KLEASE_A_MAX,
	KLEASE_A_MAX = (__KLEASE_A_MAX - 1)
};

enum {
	KLEASE_A_MEMBER_NAME = 1,
	KLEASE_A_MEMBER_ADDRESS,
	KLEASE_A_MEMBER_PORT,
	KLEASE_A_MEMBER_SECOND_ADDRESS,
	KLEASE_A_MEMBER_SECOND_PORT,
	KLEASE_A_MEMBER_NON_VOTER,

	__KLEASE_A_MEMBER_MAX,
	KLEASE_A_MEMBER_MAX = (__KLEASE_A_MEMBER_MAX - 1)
};

enum {
	KLEASE_CMD_NODE_START = 1,
	KLEASE_CMD_NODE_STOP,
	KLEASE_CMD_NODE_GET,
	KLEASE_CMD_PEER_GET,
	KLEASE_CMD_LEASE_GET,
	KLEASE_CMD_EVENT,
	KLEASE_CMD_GATE_GET,
	KLEASE_CMD_NODE_RELOAD,
	KLEASE_CMD_NODE_RECOVER,
	KLEASE_CMD_EPOCH_RAISE,

	__KLEASE_CMD_MAX,
	KLEASE_CMD_MAX = (__KLEASE_CMD_MAX - 1)
};

#define KLEASE_MCGRP_EVENTS	"events"

#endif /* _UAPI_LINUX_KLEASE_NETLINK_H */
