// SPDX-License-Identifier: LGPL-2.1-or-later
/* Packet gates. An address is never on an interface without its gate. */
#include <libmnl/libmnl.h>
#include <linux/klease_nf_netlink.h>
#include <net/if.h>

#include "internal.h"

static int kl_floating_parse(struct kl_floating *floating, const char *text)
{
	if (!kl_prefix_parse(&floating->prefix, text))
		return kl_fail(EINVAL, KL_NOT_A_PREFIX, text);
	return 0;
}

/* For @floating if that is not NULL, else for the mark. With no @lease, remove it. */
static int kl_gate_request(struct klease_conn *conn, const char *lease, uint64_t guard,
			   const struct kl_floating *floating, uint32_t mark, uint32_t mask)
{
	int err = lease ? kl_check_name(lease) : 0;
	struct nlmsghdr *nlh;

	if (err)
		return err;
	nlh = kl_conn_begin_for(conn, KLEASE_NF_FAMILY_NAME,
				lease ? KLEASE_NF_CMD_GATE_ADD : KLEASE_NF_CMD_GATE_DEL);
	if (!nlh)
		return -errno;

	if (lease) {
		mnl_attr_put_strz(nlh, KLEASE_NF_A_LEASE, lease);
		mnl_attr_put_u64(nlh, KLEASE_NF_A_GUARD, guard);
	}
	if (floating) {
		mnl_attr_put(nlh, KLEASE_NF_A_ADDRESS, floating->prefix.size,
			     floating->prefix.address);
	} else {
		mnl_attr_put_u32(nlh, KLEASE_NF_A_MARK, mark);
		mnl_attr_put_u32(nlh, KLEASE_NF_A_MASK, mask);
	}
	if (floating && lease) {
		mnl_attr_put_u8(nlh, KLEASE_NF_A_PREFIX, floating->prefix.length);
		mnl_attr_put_u32(nlh, KLEASE_NF_A_IFINDEX, floating->ifindex);
	}
	return kl_conn_request(conn, NULL, NULL);
}

/* Fills in the prefix and the interface from the gate for this address. */
static int kl_floating_match(const struct klease_msg *msg, void *data)
{
	struct kl_floating *floating = data;
	const void *address;
	size_t len;
	int err;

	address = klease_msg_bytes(msg, KLEASE_A_ADDRESS, &len);
	if (klease_msg_uint(msg, KLEASE_A_GATE_TYPE) != KLEASE_GATE_TYPE_IP ||
	    len != floating->prefix.size || memcmp(address, floating->prefix.address, len))
		return 0;
	floating->ifindex = klease_msg_uint(msg, KLEASE_A_IFINDEX);
	err = kl_floating_parse(floating, klease_msg_string(msg, KLEASE_A_GATE));
	if (err)
		return err;
	return 1;
}

int klease_fence_ip(struct klease_conn *conn, const char *lease, const char *address,
		    const char *interface, uint64_t guard)
{
	struct kl_floating floating, old;
	char cause[256];
	int made, err;

	err = kl_floating_parse(&floating, address);
	if (err)
		return err;
	if (floating.prefix.length < 0)
		return kl_fail(EINVAL, "'%s' needs its prefix length, as in 192.0.2.9/24", address);
	floating.ifindex = if_nametoindex(interface);
	if (!floating.ifindex)
		return kl_fail(ENXIO, "there is no interface '%s'", interface);

	made = kl_gate_request(conn, lease, guard, &floating, 0, 0);
	old = floating;
	if (made == -EEXIST && klease_get_gates(conn, kl_floating_match, &old) > 0 &&
	    (old.prefix.length != floating.prefix.length || old.ifindex != floating.ifindex))
		return kl_fail(EEXIST,
			       "its gate has another length or interface; remove that first");
	if (made && made != -EEXIST)
		return made;

	err = kl_floating_add(&floating);
	if (!err)
		return 0;
	snprintf(cause, sizeof(cause), "%s", klease_error());
	if (!made)
		kl_gate_request(conn, NULL, 0, &floating, 0, 0);
	return kl_fail(-err, "cannot add it to %s: %s", interface, cause);
}

int klease_unfence_ip(struct klease_conn *conn, const char *address)
{
	struct kl_floating floating;
	int found, err = kl_floating_parse(&floating, address);

	if (err)
		return err;
	found = klease_get_gates(conn, kl_floating_match, &floating);
	if (found < 0)
		return found;
	if (!found)
		return kl_fail(ENXIO, "no such gate");

	err = kl_floating_remove(&floating);
	if (err && err != -EADDRNOTAVAIL && err != -ENODEV && err != -ENXIO)
		return err;
	return kl_gate_request(conn, NULL, 0, &floating, 0, 0);
}

int klease_fence_mark(struct klease_conn *conn, const char *lease, uint32_t mark, uint32_t mask,
		      uint64_t guard)
{
	int err = kl_gate_request(conn, lease, guard, NULL, mark, mask);

	return err == -EEXIST ? 0 : err;
}

int klease_unfence_mark(struct klease_conn *conn, uint32_t mark, uint32_t mask)
{
	return kl_gate_request(conn, NULL, 0, NULL, mark, mask);
}
