# SPDX-License-Identifier: ((GPL-2.0 WITH Linux-syscall-note) OR BSD-3-Clause)

name: klease_nf
protocol: genetlink
uapi-header: linux/klease_nf_netlink.h

doc: |
  Make and remove packet gates, with CAP_NET_ADMIN in the initial user
  namespace. The family klease lists them and reports their events. A gate is
  known by its address, or else by its mark and mask. A link-local IPv6 address
  is gated on one interface only, and its gate is known by the ifindex too.

attribute-sets:
  -
    name: klease_nf
    attributes:
      -
        name: lease
        type: string
      -
        name: guard
        type: u64
        doc: in nanoseconds; by default a fifth of the TTL
      -
        name: address
        type: binary
        doc: struct in_addr or struct in6_addr
      -
        name: prefix
        type: u8
        doc: only for the name of the gate
      -
        name: ifindex
        type: u32
        doc: where to announce the address; unless link-local, it is gated on all interfaces
      -
        name: mark
        type: u32
      -
        name: mask
        type: u32
        doc: by default all ones

operations:
  list:
    -
      name: gate-add
      doc: |
        Give the lease, and either address, prefix and ifindex, or a mark. Add
        the address to the interface afterwards. EEXIST if that gate is there,
        EBUSY if it belongs to another lease, EADDRINUSE for the address of a
        node, ERANGE for a safety margin (guard) of more than half the TTL.
      attribute-set: klease_nf
      flags: [admin-perm]
      do:
        request:
          attributes:
            - lease
            - guard
            - address
            - prefix
            - ifindex
            - mark
            - mask
    -
      name: gate-del
      doc: EBUSY while an interface still has the address.
      attribute-set: klease_nf
      flags: [admin-perm]
      do:
        request:
          attributes:
            - address
            - ifindex
            - mark
            - mask
