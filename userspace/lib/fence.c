// SPDX-License-Identifier: LGPL-2.1-or-later
/* Packet gates. An address is never on an interface without its gate. */
#include <libmnl/libmnl.h>
#include <linux/klease_nf_netlink.h>
#include <net/if.h>

#include "internal.h"

/* The name of a gate; with a link-local address, that is ADDRESS%INTERFACE/LENGTH. */
static bool kl_gate_name_parse(const char *text, struct kl_prefix *prefix, char zone[IF_NAMESIZE])
{
	int length = strcspn(text, "%/"), zone_length = strcspn(text + length, "/");
	char plain[INET6_ADDRSTRLEN + 8];

	snprintf(zone, IF_NAMESIZE, "%.*s", zone_length ? zone_length - 1 : 0,
		 text + length + !!zone_length);
	snprintf(plain, sizeof(plain), "%.*s%s", length, text, text + length + zone_length);
	return kl_prefix_parse(prefix, plain);
}

/* An @interface that is not there has the index 0. */
static int kl_floating_parse(struct kl_floating *floating, const char *text, const char *interface)
{
	if (!kl_prefix_parse(&floating->prefix, text))
		return kl_fail(EINVAL, KL_NOT_A_PREFIX, text);
	floating->ifindex = interface ? if_nametoindex(interface) : 0;
	return 0;
}

/* For @floating if that is not NULL, else for the mark. With no @lease, removes the gate. */
static int kl_gate_request(struct klease_conn *conn, const char *lease, uint64_t margin,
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
		mnl_attr_put_u64(nlh, KLEASE_NF_A_GUARD, margin);
	}
	if (floating) {
		mnl_attr_put(nlh, KLEASE_NF_A_ADDRESS, floating->prefix.size,
			     floating->prefix.address);
	} else {
		mnl_attr_put_u32(nlh, KLEASE_NF_A_MARK, mark);
		mnl_attr_put_u32(nlh, KLEASE_NF_A_MASK, mask);
	}
	if (floating && lease)
		mnl_attr_put_u8(nlh, KLEASE_NF_A_PREFIX, floating->prefix.length);
	if (floating && (lease || kl_prefix_is_link_local(&floating->prefix)))
		mnl_attr_put_u32(nlh, KLEASE_NF_A_IFINDEX, floating->ifindex);
	return kl_conn_request(conn, NULL, NULL);
}

struct kl_gate_search {
	struct kl_floating floating; /* its length and interface become those of the gate */
	const char *zone; /* for a link-local address; empty for any interface */
};

static int kl_gate_match(const struct klease_msg *msg, void *data)
{
	struct kl_gate_search *search = data;
	struct kl_floating *floating = &search->floating;
	struct kl_prefix prefix;
	char zone[IF_NAMESIZE];

	if (klease_msg_uint(msg, KLEASE_A_GATE_TYPE) != KLEASE_GATE_TYPE_IP ||
	    !kl_gate_name_parse(klease_msg_string(msg, KLEASE_A_GATE), &prefix, zone) ||
	    prefix.size != floating->prefix.size ||
	    memcmp(prefix.address, floating->prefix.address, prefix.size) ||
	    (*zone && *search->zone && strcmp(zone, search->zone)))
		return 0;
	*floating = (struct kl_floating){ prefix, klease_msg_uint(msg, KLEASE_A_IFINDEX) };
	return 1;
}

int klease_check_ip(const char *address, const char *interface)
{
	struct kl_floating floating, stray;
	int err = kl_floating_parse(&floating, address, interface);

	return err ?: kl_floating_find_stray(&floating, &stray);
}

/* The gate silences the address at once, and the kernel refuses to gate a node's address. */
int klease_remove_stray_ip(struct klease_conn *conn, const char *lease, const char *address,
			   const char *interface)
{
	struct kl_floating floating, stray;
	int made = -EEXIST, err = kl_floating_parse(&floating, address, interface);

	while (!err && (err = kl_floating_find_stray(&floating, &stray)) > 0) {
		err = kl_gate_request(conn, lease, 0, &stray, 0, 0);
		made = err == -EEXIST ? made : err;
		if (!err || err == -EEXIST)
			err = kl_floating_remove(&stray);
	}
	return err || made ? err : kl_gate_request(conn, NULL, 0, &stray, 0, 0);
}

int klease_fence_ip(struct klease_conn *conn, const char *lease, const char *address,
		    const char *interface, uint64_t margin)
{
	struct kl_gate_search old = { .zone = interface };
	struct kl_floating floating;
	struct kl_survey survey;
	char cause[256];
	int made, err;

	err = kl_floating_parse(&floating, address, interface);
	if (err)
		return err;
	if (floating.prefix.length < 0)
		return kl_fail(EINVAL, "'%s' needs its prefix length, as in 192.0.2.9/24", address);
	if (!floating.ifindex)
		return kl_fail(ENXIO, "there is no interface '%s'", interface);
	err = kl_floating_survey(&floating, &survey);
	if (err)
		return err;

	made = kl_gate_request(conn, lease, margin, &floating, 0, 0);
	old.floating = floating;
	if (made == -EEXIST && klease_get_gates(conn, kl_gate_match, &old) > 0 &&
	    (old.floating.prefix.length != floating.prefix.length ||
	     old.floating.ifindex != floating.ifindex))
		return kl_fail(
			EEXIST,
			"the address has a gate with another length or interface; remove that gate first");
	if (made && made != -EEXIST)
		return made;

	err = kl_floating_add(&survey);
	if (!err)
		return 0;
	snprintf(cause, sizeof(cause), "%s", klease_error());
	if (!made)
		kl_gate_request(conn, NULL, 0, &floating, 0, 0);
	return kl_fail(-err, "cannot add the address to %s: %s", interface, cause);
}

int klease_unfence_ip(struct klease_conn *conn, const char *address)
{
	char zone[IF_NAMESIZE];
	struct kl_gate_search gate = { .zone = zone };
	int found, err;

	if (!kl_gate_name_parse(address, &gate.floating.prefix, zone))
		return kl_fail(EINVAL, KL_NOT_A_PREFIX, address);
	found = klease_get_gates(conn, kl_gate_match, &gate);
	if (found < 0)
		return found;
	if (!found)
		return kl_fail(ENXIO, "no such gate");

	err = kl_floating_remove(&gate.floating);
	if (err && err != -EADDRNOTAVAIL && err != -ENODEV && err != -ENXIO)
		return err;
	return kl_gate_request(conn, NULL, 0, &gate.floating, 0, 0);
}

int klease_fence_mark(struct klease_conn *conn, const char *lease, uint32_t mark, uint32_t mask,
		      uint64_t margin)
{
	int err = kl_gate_request(conn, lease, margin, NULL, mark, mask);

	return err == -EEXIST ? 0 : err;
}

int klease_unfence_mark(struct klease_conn *conn, uint32_t mark, uint32_t mask)
{
	return kl_gate_request(conn, NULL, 0, NULL, mark, mask);
}
