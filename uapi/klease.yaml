# SPDX-License-Identifier: ((GPL-2.0 WITH Linux-syscall-note) OR BSD-3-Clause)

name: klease
protocol: genetlink
uapi-header: linux/klease_netlink.h

doc: |
  Configure and observe the klease node of a network namespace. Leases are
  held through /dev/klease, not through this family. All times are in
  nanoseconds. Later releases add attributes, commands and enum values: ignore
  what you do not know.

definitions:
  -
    name: state
    type: enum
    doc: what became of a request for a lease
    entries:
      -
        name: idle
        doc: nothing is requested
      -
        name: waiting
        doc: requested and not yet granted
      -
        name: held
        doc: held until the deadline
      -
        name: overdue
        doc: still held, but the renewal is late; wind down now
      -
        name: lost
        doc: the tenure ended against the will of its holder
      -
        name: refused
        doc: the request ended without a grant
      -
        name: releasing
        doc: given up; the node renews it until its users have drained
  -
    name: reason
    type: enum
    doc: why a lease is overdue, lost or refused, or a gate is shut
    entries:
      -
        name: none
        doc: nothing went wrong
      -
        name: no-quorum
        doc: too few voters answered in time
      -
        name: keepalive
        doc: the holder stopped sending its keep-alive
      -
        name: node-down
        doc: the node was stopped
      -
        name: suspend
        doc: the machine is going to sleep
      -
        name: clock
        doc: the clock broke the drift bound
      -
        name: quarantine
        doc: the node has only just started
      -
        name: busy
        doc: someone else holds the lease or has waited longer for it
      -
        name: ttl
        doc: the TTL is above the max-ttl of too many voters
      -
        name: full
        doc: too many voters have no room for another lease
      -
        name: unarmed
        doc: the gate has had no tenure yet
      -
        name: released
        doc: the holder gave the lease up
      -
        name: guard
        doc: the TTL is too short for the safety margin of the gate
      -
        name: conflict
        doc: the disk reported a reservation conflict
      -
        name: removed
        doc: the gate was removed
      -
        name: abandoned
        doc: the holder gave the lease up without an orderly stop
      -
        name: revoked
        doc: the voters were told to stop renewing it
      -
        name: unguarded
        doc: no watchdog could have reset the machine before its deadline
  -
    name: fault
    type: enum
    doc: why the datagrams of a peer do not count
    entries:
      -
        name: none
        doc: nothing wrong was received
      -
        name: key
        doc: they fail authentication
      -
        name: version
        doc: they use a wire version that is too old or too new
      -
        name: cluster
        doc: they name another cluster
      -
        name: voters
        doc: they name another set of voters
      -
        name: generation
        doc: they name another configuration generation
      -
        name: drift
        doc: they name another drift bound
      -
        name: clash
        doc: two machines use this node name
  -
    name: event
    type: enum
    doc: what a notification reports
    value-start: 1
    entries:
      -
        name: acquired
        doc: a tenure began on this node
      -
        name: overdue
        doc: its renewal is late
      -
        name: recovered
        doc: the late renewal completed and the tenure goes on
      -
        name: released
        doc: its holder gave it up
      -
        name: lost
        doc: it ended for the given reason
      -
        name: owner-hint
        doc: the owner seems to have changed; never act on this as on a lease
      -
        name: peer-up
        doc: a peer and this node hear each other
      -
        name: peer-down
        doc: a peer and this node no longer hear each other
      -
        name: quorum
        doc: this node gained or lost sight of a quorum
      -
        name: node-up
        doc: this node started
      -
        name: node-down
        doc: this node stopped
      -
        name: node-state
        doc: this node began to vote, or ceased to for the given reason
      -
        name: gate-opened
        doc: a gate began to pass I/O or packets
      -
        name: gate-closed
        doc: a gate stopped passing I/O or packets, for the given reason
      -
        name: gate-stuck
        doc: I/O that it passed was still in flight at the deadline
      -
        name: reloaded
        doc: this node took a new configuration, or a change of voters moved on
  -
    name: policy
    type: enum
    doc: what to do when a tenure is about to end and its work has not stopped
    entries:
      -
        name: none
        doc: only report it
      -
        name: kill
        doc: send SIGKILL to the process that asked for the lease
      -
        name: reboot
        doc: restart the machine at once, with no sync
      -
        name: panic
        doc: panic
      -
        name: watchdog
        doc: reboot, by the machine's watchdog if the kernel hangs; only for a lease
  -
    name: gate-type
    type: enum
    doc: what a gate guards
    value-start: 1
    entries:
      -
        name: disk
        doc: a block device
      -
        name: ip
        doc: an address
      -
        name: mark
        doc: packets with a firewall mark
      -
        name: other
        doc: something of another module
  -
    name: change
    type: enum
    doc: how far a change of the voters has come on this node
    entries:
      -
        name: none
        doc: there is none under way
      -
        name: pending
        doc: it waits until a majority of the new voters is up
      -
        name: joint
        doc: |
          it waits for other nodes to reload, and for the leases that they hold
          under the old list of voters
      -
        name: closed
        doc: this node has voted for it, so there is no way back
  -
    name: role
    type: enum
    doc: the part that a node has in the cluster
    entries:
      -
        name: voter
        doc: it votes, and may hold leases
      -
        name: non-voter
        doc: it only holds leases
      -
        name: joining
        doc: it will be a voter after the change that is under way
      -
        name: leaving
        doc: it will not be a voter after that change
      -
        name: removed
        doc: the configuration no longer lists it
  -
    name: awaits
    type: enum
    doc: what keeps a node from voting or from holding, apart from its quarantine
    entries:
      -
        name: nothing
        doc: it takes full part
      -
        name: voters
        doc: it has no stored membership, and must hear from more of the voters
      -
        name: outcome
        doc: it stopped within a change, and must hear from the new voters how that ended
      -
        name: agreement
        doc: it was started with voters that differ from those of the cluster

attribute-sets:
  -
    name: klease
    attributes:
      -
        name: pad
        type: pad
      -
        name: seq
        type: u64
        doc: |
          In a notification, its number, one more than the previous one in
          this namespace. In a reply, the number of the last notification
          that the reply reflects.
      -
        name: event
        type: u32
        enum: event
      -
        name: realtime
        type: u64
        doc: CLOCK_REALTIME of the event, for logs only
      -
        name: reason
        type: u32
        enum: reason
        doc: for a node, why it does not vote
      -
        name: cluster
        type: string
        doc: 1 to 63 letters, digits, dots, dashes and underscores
      -
        name: node
        type: string
        doc: name of this node, or of the peer; same form as cluster
      -
        name: member
        type: nest
        nested-attributes: member
        multi-attr: true
        doc: |
          One for each of the 1 to 9 voters and up to 1024 non-voters, this
          node included.
      -
        name: key
        type: binary
        doc: 32 bytes; never sent back
      -
        name: generation
        type: u32
        doc: of the configuration; default 0
      -
        name: max-ttl
        type: u64
        doc: 10 ms to 1 h
      -
        name: drift-ppm
        type: u32
        doc: bound on the rate error of every clock, 100 to 500000
      -
        name: no-fast-path
        type: flag
        doc: always send Prepare before Accept
      -
        name: restart
        type: u32
        doc: the durable restart counter
      -
        name: counter
        type: u64
        doc: |
          The ballot counter. Start it from the wall clock in microseconds;
          at most 2^53 - 2^48.
      -
        name: quarantine
        type: u64
        doc: |
          In a request, the least quarantine to serve, for when max-ttl or
          drift-ppm was higher before; at most 3 h. In a reply, the time left.
      -
        name: voters
        type: u32
      -
        name: voters-up
        type: u32
        doc: voters that this node could get a vote from now
      -
        name: quorum
        type: u8
        doc: 1 if voters-up is a majority, else 0
      -
        name: fault
        type: u32
        enum: fault
      -
        name: leases
        type: u32
        doc: entries in the lease table
      -
        name: address
        type: binary
        doc: struct in_addr or struct in6_addr
      -
        name: port
        type: u16
      -
        name: up
        type: flag
        doc: the peer and this node hear each other
      -
        name: voting
        type: flag
        doc: the peer is up and out of quarantine
      -
        name: rtt
        type: u64
        doc: smoothed round-trip time
      -
        name: silence
        type: u64
        doc: time since the peer was last heard; absent if it never was
      -
        name: name
        type: string
        doc: of a lease; 1 to 255 bytes of any value but 0
      -
        name: state
        type: u32
        enum: state
        doc: of the lease on this node
      -
        name: token
        type: u64
        doc: fencing token of the tenure on this node
      -
        name: ttl
        type: u64
      -
        name: remaining
        type: u64
        doc: time to the deadline when the message was made
      -
        name: deadline
        type: u64
        doc: in CLOCK_MONOTONIC of the time namespace of the reader
      -
        name: value
        type: binary
        doc: what the holder on this node published, up to 128 bytes
      -
        name: uid
        type: u32
        doc: of the holder on this node
      -
        name: detached
        type: flag
        doc: the kernel holds the lease with no descriptor
      -
        name: waiters
        type: u32
        doc: requests waiting on this node
      -
        name: hint-node
        type: string
        doc: the node last heard to own the lease; may be out of date
      -
        name: hint-token
        type: u64
      -
        name: hint-value
        type: binary
      -
        name: tx-datagrams
        type: u64
      -
        name: tx-records
        type: u64
      -
        name: tx-errors
        type: u64
        doc: datagrams not sent for want of memory or a route
      -
        name: rx-datagrams
        type: u64
        doc: datagrams accepted
      -
        name: rx-records
        type: u64
      -
        name: drop-malformed
        type: u64
        doc: truncated, oversized, garbled or of an unknown version
      -
        name: drop-auth
        type: u64
        doc: the MAC is wrong
      -
        name: drop-replay
        type: u64
        doc: seen before, or addressed to an earlier session
      -
        name: drop-foreign
        type: u64
        doc: another cluster or configuration, or not from or for a member
      -
        name: drop-clash
        type: u64
        doc: from a second machine that uses the name of a member
      -
        name: gate
        type: string
        doc: its name; that of the mapped device, ADDRESS/LENGTH or the mark
      -
        name: gate-type
        type: u32
        enum: gate-type
      -
        name: open
        type: flag
      -
        name: guard
        type: u64
        doc: the safety margin; the gate shuts this long before the deadline
      -
        name: refused
        type: u64
        doc: requests or packets that the gate has refused
      -
        name: in-flight
        type: u64
        doc: requests that it passed and that have not completed
      -
        name: policy
        type: u32
        enum: policy
        doc: of a gate for stuck I/O, or of a lease for its loss
      -
        name: ifindex
        type: u32
      -
        name: second-key
        type: binary
        doc: like key; both are accepted, and this one is sent to peers that have it
      -
        name: former
        type: nest
        nested-attributes: member
        multi-attr: true
        doc: |
          The old voters, from a version 1 file. They count only while store-fd
          is empty. If they are the voters given in member, they are membership 1.
      -
        name: config-file
        type: string
        doc: an absolute path, which the kernel only keeps for the next reload
      -
        name: state-dir
        type: string
        doc: like config-file, an absolute path that the kernel only keeps
      -
        name: keys
        type: u32
        doc: the number of keys that the node has
      -
        name: change
        type: u32
        enum: change
      -
        name: role
        type: u32
        enum: role
      -
        name: behind
        type: flag
        doc: the change of voters waits for this peer
      -
        name: second-address
        type: binary
      -
        name: second-port
        type: u16
      -
        name: paths-up
        type: u32
        doc: |
          If both nodes have two addresses: bit 0 is set if the peer is heard
          from its first, and bit 1 if from its second.
      -
        name: store-fd
        type: u32
        doc: |
          A regular file of the caller, open for reading and writing and at first
          empty, in which the node keeps its membership. Give every start the
          same. Without it, each start is that of a node that has lost its disk.
      -
        name: membership
        type: u32
        doc: the number of the membership in force; 0 if the node knows of none
      -
        name: agreed
        type: string
        doc: the names of its voters, with spaces between; ? for one that is not known
      -
        name: awaits
        type: u32
        enum: awaits
      -
        name: store-error
        type: u32
        doc: the errno of the last write of the membership, or 0
      -
        name: hint-age
        type: u64
        doc: nanoseconds since the tenure of hint-token began
      -
        name: watchdog-ttl
        type: u64
        doc: the least TTL of a lease with the policy watchdog; 0 if none is armed
      -
        name: lost
        type: string
        doc: the names of the voters that are gone for good, with commas between
      -
        name: awaited
        type: string
        doc: |
          like agreed, the nodes that this one waits to hear from, because it has
          no stored membership
      -
        name: epoch
        type: u64
        doc: the highest epoch that the node has heard of; see epoch-raise
      -
        name: settled-epoch
        type: u64
        doc: the highest epoch that a majority of the voters is known to have stored
  -
    name: member
    attributes:
      -
        name: name
        type: string
      -
        name: address
        type: binary
        doc: |
          struct in_addr or struct in6_addr, the same for all members. Empty,
          like second-address, if it is not known: the member then keeps the
          one that it has, or that is stored with the membership, if any. The
          node runs if the machine has one of its own two addresses; node-get
          leaves the other out, and a reload tries it again.
      -
        name: port
        type: u16
      -
        name: second-address
        type: binary
      -
        name: second-port
        type: u16
      -
        name: non-voter
        type: flag

operations:
  list:
    -
      name: node-start
      doc: |
        Start the node. Needs CAP_NET_ADMIN in the initial user namespace.
        Required are cluster, node, member, key, max-ttl, drift-ppm, restart
        and counter. EALREADY if it is running.
      attribute-set: klease
      flags: [admin-perm]
      do:
        request:
          attributes:
            - cluster
            - node
            - member
            - key
            - generation
            - max-ttl
            - drift-ppm
            - no-fast-path
            - restart
            - counter
            - quarantine
            - second-key
            - former
            - config-file
            - state-dir
            - store-fd
    -
      name: node-stop
      doc: |
        Stop the node; its holders lose their leases. Needs CAP_NET_ADMIN in
        the initial user namespace. Like node-get, peer-get and lease-get, this
        fails with ENETDOWN if the node is not running.
      attribute-set: klease
      flags: [admin-perm]
      do:
        request:
          attributes: []
    -
      name: node-get
      doc: Get the settings, state and counters of the node.
      attribute-set: klease
      do:
        reply:
          attributes:
            - seq
            - cluster
            - node
            - address
            - port
            - generation
            - max-ttl
            - drift-ppm
            - no-fast-path
            - restart
            - counter
            - reason
            - quarantine
            - voters
            - voters-up
            - quorum
            - fault
            - leases
            - tx-datagrams
            - tx-records
            - tx-errors
            - rx-datagrams
            - rx-records
            - drop-malformed
            - drop-auth
            - drop-replay
            - drop-foreign
            - drop-clash
            - config-file
            - state-dir
            - keys
            - change
            - role
            - second-address
            - second-port
            - membership
            - agreed
            - awaits
            - awaited
            - store-error
            - watchdog-ttl
            - epoch
            - settled-epoch
    -
      name: peer-get
      doc: Dump the other members.
      attribute-set: klease
      dump:
        reply:
          attributes:
            - seq
            - node
            - address
            - port
            - up
            - voting
            - rtt
            - silence
            - fault
            - role
            - behind
            - keys
            - second-address
            - second-port
            - paths-up
    -
      name: lease-get
      doc: |
        Get one lease, or dump in the order of their names all that this node
        holds, awaits or has a hint about. ENOENT for any other name.
      attribute-set: klease
      do:
        request:
          attributes:
            - name
        reply: &lease
          attributes:
            - seq
            - name
            - state
            - token
            - ttl
            - remaining
            - deadline
            - value
            - uid
            - detached
            - policy
            - waiters
            - hint-node
            - hint-token
            - hint-value
            - hint-age
      dump:
        reply: *lease
    -
      name: event
      doc: |
        Something happened. After a gap in seq, or ENOBUFS, get the state again
        and skip the notifications that it already reflects.
      attribute-set: klease
      mcgrp: events
      event:
        attributes:
          - seq
          - event
          - realtime
          - reason
          - node
          - name
          - token
          - remaining
          - value
          - hint-node
          - hint-token
          - hint-value
          - hint-age
          - quorum
          - voters-up
          - change
          - gate
          - gate-type
          - open
          - guard
          - refused
          - in-flight
          - policy
          - address
          - ifindex
    -
      name: gate-get
      doc: Dump the gates, also while the node is not running.
      attribute-set: klease
      dump:
        reply:
          attributes:
            - seq
            - gate
            - gate-type
            - name
            - token
            - open
            - reason
            - guard
            - refused
            - in-flight
            - policy
            - address
            - ifindex
    -
      name: node-reload
      doc: |
        Give the running node other members, addresses or keys. Cluster, node,
        generation, max-ttl and drift-ppm must be as they were. EBUSY if the
        step is not safe yet, and EINVAL if it never is; extack says why. It
        returns when the voters that were asked for are stored.
      attribute-set: klease
      flags: [admin-perm]
      do:
        request:
          attributes:
            - cluster
            - node
            - member
            - key
            - second-key
            - generation
            - max-ttl
            - drift-ppm
            - no-fast-path
            - config-file
            - state-dir
    -
      name: node-recover
      doc: |
        Like node-reload, but the voters become the membership without the
        consent of the present ones. Safe only if a majority of those is gone for
        good. lost must name every voter that is silent, and counter is the wall
        clock. EBUSY in quarantine, while the node hears such a majority, and
        until the lost voters have been silent for 10 s.
      attribute-set: klease
      flags: [admin-perm]
      do:
        request:
          attributes:
            - cluster
            - node
            - member
            - key
            - second-key
            - generation
            - max-ttl
            - drift-ppm
            - no-fast-path
            - config-file
            - state-dir
            - counter
            - lost
    -
      name: epoch-raise
      doc: |
        Raise the epoch, a number that every node stores and that every datagram
        carries. A lower value has no effect. Once settled-epoch has reached a
        value, any node that is granted a lease knows an epoch at least as high.
      attribute-set: klease
      flags: [admin-perm]
      do:
        request:
          attributes:
            - epoch

mcast-groups:
  list:
    -
      name: events
