/* SPDX-License-Identifier: ((GPL-2.0 WITH Linux-syscall-note) OR BSD-3-Clause) */
/* Do not edit directly, auto-generated from: */
/*	uapi/klease_nf.yaml */
/* YNL-GEN uapi header */

#ifndef _UAPI_LINUX_KLEASE_NF_NETLINK_H
#define _UAPI_LINUX_KLEASE_NF_NETLINK_H

#define KLEASE_NF_FAMILY_NAME		"klease_nf"
#define KLEASE_NF_FAMILY_VERSION	1

enum {
	KLEASE_NF_A_LEASE = 1,
	KLEASE_NF_A_GUARD,
	KLEASE_NF_A_ADDRESS,
	KLEASE_NF_A_PREFIX,
	KLEASE_NF_A_IFINDEX,
	KLEASE_NF_A_MARK,
	KLEASE_NF_A_MASK,

	__KLEASE_NF_A_MAX,
	KLEASE_NF_A_MAX = (__KLEASE_NF_A_MAX - 1)
};

enum {
	KLEASE_NF_CMD_GATE_ADD = 1,
	KLEASE_NF_CMD_GATE_DEL,

	__KLEASE_NF_CMD_MAX,
	KLEASE_NF_CMD_MAX = (__KLEASE_NF_CMD_MAX - 1)
};

#endif /* _UAPI_LINUX_KLEASE_NF_NETLINK_H */
