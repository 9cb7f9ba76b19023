// SPDX-License-Identifier: LGPL-2.1-or-later
/* Finding the addresses that a node lacks, and supplying them when they appear. */
#include <ifaddrs.h>

#include "internal.h"

/* The address of this node that it has no socket for. */
struct kl_unbound {
	const struct klease_config *config;
	const struct kl_entry *self;
	const struct kl_address *at; /* a node has at least one socket; NULL if none is missing */
};

static int kl_take_unbound(const struct klease_msg *msg, void *data)
{
	static const unsigned int attrs[] = { KLEASE_A_ADDRESS, KLEASE_A_SECOND_ADDRESS };
	struct kl_unbound *unbound = data;
	unsigned int i;

	unbound->self = kl_config_entry(unbound->config, klease_msg_string(msg, KLEASE_A_NODE));
	for (i = 0; unbound->self && i < unbound->self->addresses; i++)
		if (unbound->self->at[i].known && !klease_msg_has(msg, attrs[i]))
			unbound->at = &unbound->self->at[i];
	return 0;
}

int klease_node_missing(struct klease_conn *conn, const struct klease_config *config,
			klease_text_fn fn, void *data)
{
	struct kl_unbound unbound = { .config = config };
	int err = klease_get_node(conn, kl_take_unbound, &unbound);

	if (err)
		return err;
	if (unbound.at && fn) {
		kl_address_absent(config, unbound.self, unbound.at);
		fn(klease_error(), data);
	}
	return !!unbound.at + klease_config_missing(config, fn, data);
}

/* Only a hint, which spares the node reloads that change nothing. */
static bool kl_machine_has(int family, const struct kl_address *at)
{
	struct ifaddrs *all, *one;
	bool found = false;

	if (getifaddrs(&all))
		return true;
	for (one = all; one; one = one->ifa_next)
		found |= one->ifa_addr && one->ifa_addr->sa_family == family &&
			 !memcmp(kl_sockaddr_bytes(one->ifa_addr), at->bytes,
				 kl_address_len(family));
	freeifaddrs(all);
	return found;
}

static int kl_check_applied(int fd, const struct klease_config *config)
{
	if (fd < 0)
		return kl_fail(ESTALE,
			       "cannot use %s; reload when the missing addresses are available",
			       KL_RUN_DIR);
	if (kl_applied_read(fd).config != config->id)
		return kl_fail(ESTALE, "the node has been stopped or reloaded in the meantime");
	return 0;
}

static int kl_give_found(struct klease_conn *conn, struct klease_config *config, int applied)
{
	struct kl_unbound unbound = { .config = config };
	int err;

	if (!kl_applied_read(applied).started)
		return kl_node_start(conn, config, applied);
	err = klease_get_node(conn, kl_take_unbound, &unbound);
	if (err)
		return err;
	if (!config->found_more && !(unbound.at && kl_machine_has(config->family, unbound.at)))
		return 0;
	return kl_node_reload(conn, config, KLEASE_CMD_NODE_RELOAD, applied);
}

int klease_node_complete(struct klease_conn *conn, struct klease_config *config)
{
	int err, found, applied;

	/* Resolve without the lock, because it may take long. */
	found = klease_config_resolve(config);
	config->found_more |= found > 0;

	applied = kl_applied_lock();
	err = kl_check_applied(applied, config);
	if (!err)
		err = found < 0 ? found : kl_give_found(conn, config, applied);
	kl_applied_unlock(applied);
	if (err)
		return err;
	config->found_more = false;
	return klease_node_missing(conn, config, NULL, NULL);
}

int klease_node_start_later(const struct klease_config *config)
{
	const struct kl_applied later = { .config = config->id };
	int err = 0, applied = kl_applied_lock();

	if (!kl_applied_write(applied, later))
		err = kl_fail(EIO, "cannot use " KL_RUN_DIR ", so the node cannot start later");
	kl_applied_unlock(applied);
	return err;
}
