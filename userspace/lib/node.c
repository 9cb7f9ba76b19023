// SPDX-License-Identifier: LGPL-2.1-or-later
/* Starting and stopping the node. */
#include <arpa/inet.h>
#include <libmnl/libmnl.h>
#include <limits.h>
#include <strings.h>
#include <unistd.h>

#include "internal.h"

/* By the whole host name if that is listed, else by the part before the first dot. */
static const struct kl_member *kl_find_self(const struct klease_config *config)
{
	const struct kl_member *member, *found = NULL;
	char host[HOST_NAME_MAX + 1] = "";
	unsigned int matches = 0;
	size_t len;

	if (*config->node)
		snprintf(host, sizeof(host), "%s", config->node);
	else
		gethostname(host, sizeof(host));
	len = strcspn(host, ".");

	for (member = config->members; member < config->members + config->count; member++) {
		if (!strcasecmp(member->name, host))
			return member;
		if (strcspn(member->name, ".") == len && !strncasecmp(member->name, host, len) &&
		    (!member->name[len] || !host[len])) {
			found = member;
			matches++;
		}
	}
	if (matches == 1)
		return found;
	kl_fail(EINVAL, "%s: [nodes] has no '%s', this host's name; say which it is with --node",
		config->path, host);
	return NULL;
}

static void kl_put_members(struct nlmsghdr *nlh, const struct klease_config *config)
{
	size_t len = config->family == AF_INET ? sizeof(struct in_addr) : sizeof(struct in6_addr);
	unsigned int i;

	for (i = 0; i < config->count; i++) {
		struct nlattr *nest = mnl_attr_nest_start(nlh, KLEASE_A_MEMBER);

		mnl_attr_put_strz(nlh, KLEASE_A_MEMBER_NAME, config->members[i].name);
		mnl_attr_put(nlh, KLEASE_A_MEMBER_ADDRESS, len, config->members[i].address);
		mnl_attr_put_u16(nlh, KLEASE_A_MEMBER_PORT, config->members[i].port);
		mnl_attr_nest_end(nlh, nest);
	}
}

static int kl_send_start(struct klease_conn *conn, const struct klease_config *config,
			 const struct kl_member *self, const unsigned char *key, uint32_t restart,
			 uint64_t owed)
{
	struct nlmsghdr *nlh = kl_conn_begin(conn, KLEASE_CMD_NODE_START, 0);
	char address[INET6_ADDRSTRLEN];
	int err;

	mnl_attr_put_strz(nlh, KLEASE_A_CLUSTER, config->cluster);
	mnl_attr_put_strz(nlh, KLEASE_A_NODE, self->name);
	kl_put_members(nlh, config);
	mnl_attr_put(nlh, KLEASE_A_KEY, KLEASE_KEY_LEN, key);
	mnl_attr_put_u32(nlh, KLEASE_A_GENERATION, config->generation);
	mnl_attr_put_u64(nlh, KLEASE_A_MAX_TTL, config->max_ttl);
	mnl_attr_put_u32(nlh, KLEASE_A_DRIFT_PPM, config->drift_ppm);
	if (!config->fast_path)
		mnl_attr_put(nlh, KLEASE_A_NO_FAST_PATH, 0, "");
	mnl_attr_put_u32(nlh, KLEASE_A_RESTART, restart);
	mnl_attr_put_u64(nlh, KLEASE_A_COUNTER, kl_clock(CLOCK_REALTIME) / 1000);
	mnl_attr_put_u64(nlh, KLEASE_A_QUARANTINE, owed);

	err = kl_conn_request(conn, NULL, NULL);
	inet_ntop(config->family, self->address, address, sizeof(address));
	if (err == -EADDRNOTAVAIL)
		return kl_fail(-err, "%s:%d: node '%s' is %s, which this machine does not have; %s",
			       config->path, self->line, self->name, address,
			       "bring the address up, or mend a name clash with --node");
	if (err == -EADDRINUSE)
		return kl_fail(-err,
			       "%s:%d: UDP port %u of %s is in use; free it or choose another",
			       config->path, self->line, self->port, address);
	return err;
}

/* An empty request does nothing but tell whether the caller may make it. */
static int kl_check_startable(struct klease_conn *conn)
{
	int err;

	kl_conn_begin(conn, KLEASE_CMD_NODE_START, 0);
	err = kl_conn_request(conn, NULL, NULL);
	if (err != -EINVAL)
		return err;

	err = klease_get_node(conn, NULL, NULL);
	if (!err)
		return kl_fail(EALREADY, "the node is already running; stop it with 'klease down'");
	return err == -ENETDOWN ? 0 : err;
}

int klease_node_start(struct klease_conn *conn, const struct klease_config *config)
{
	const char *dir = config->state_dir ?: KLEASE_STATE_DIR;
	const struct kl_member *self = kl_find_self(config);
	unsigned char key[KLEASE_KEY_LEN];
	uint32_t restart;
	uint64_t owed;
	int lock, err;

	if (!self)
		return -EINVAL;
	err = kl_check_startable(conn) ?: kl_key_read(config->key_file, key);
	lock = err ?: kl_state_lock(dir);
	if (lock < 0) {
		err = lock;
	} else {
		/* Again: the state of a node that started meanwhile must not be replaced. */
		err = kl_check_startable(conn);
		if (!err)
			err = kl_state_advance(lock, dir, self->name, config, &restart, &owed);
		if (!err)
			err = kl_send_start(conn, config, self, key, restart, owed);
		close(lock);
	}
	explicit_bzero(key, sizeof(key));
	return err;
}

int klease_node_stop(struct klease_conn *conn)
{
	kl_conn_begin(conn, KLEASE_CMD_NODE_STOP, 0);
	return kl_conn_request(conn, NULL, NULL);
}
