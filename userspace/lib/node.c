// SPDX-License-Identifier: LGPL-2.1-or-later
/* Starting, reloading, recovering and stopping the node. */
#include <arpa/inet.h>
#include <libmnl/libmnl.h>
#include <limits.h>
#include <unistd.h>

#include "internal.h"

/* The longest path that the kernel keeps. */
#define KL_KEPT_PATH_MAX 1023

struct kl_request {
	const struct klease_config *config;
	struct klease_config *legacy;
	const char *node;
	const char *dir;
	unsigned char keys[KLEASE_KEYS_MAX][KLEASE_KEY_LEN];
	int nr_keys;
	uint32_t restart;
	uint64_t owed;
	int applied;
	int store; /* at a start */
};

/* Of the node that runs. */
struct kl_running {
	char node[KLEASE_NODE_NAME_MAX + 1];
	char dir[KL_KEPT_PATH_MAX + 1];
	unsigned int change;
	unsigned int store_error;
	bool reloadable;
};

/* If this address is missing, the node uses the last one that it knew. */
static void kl_put_address(struct nlmsghdr *nlh, uint16_t type, int family,
			   const struct kl_address *at)
{
	mnl_attr_put(nlh, type, at->known ? kl_address_len(family) : 0, at->bytes);
}

static void kl_put_nodes(struct nlmsghdr *nlh, uint16_t type, const struct klease_config *config)
{
	const struct kl_entry *entry;

	for (entry = config->nodes; entry < config->nodes + config->count; entry++) {
		struct nlattr *nest = mnl_attr_nest_start(nlh, type);

		mnl_attr_put_strz(nlh, KLEASE_A_MEMBER_NAME, entry->name);
		kl_put_address(nlh, KLEASE_A_MEMBER_ADDRESS, config->family, &entry->at[0]);
		mnl_attr_put_u16(nlh, KLEASE_A_MEMBER_PORT, entry->at[0].port);
		if (entry->addresses > 1) {
			kl_put_address(nlh, KLEASE_A_MEMBER_SECOND_ADDRESS, config->family,
				       &entry->at[1]);
			mnl_attr_put_u16(nlh, KLEASE_A_MEMBER_SECOND_PORT, entry->at[1].port);
		}
		if (!entry->voter)
			mnl_attr_put(nlh, KLEASE_A_MEMBER_NON_VOTER, 0, "");
		mnl_attr_nest_end(nlh, nest);
	}
}

/* Makes the path absolute, but keeps symbolic links, which the operator may change. */
static void kl_put_path(struct nlmsghdr *nlh, uint16_t type, const char *path)
{
	char whole[KL_KEPT_PATH_MAX + 1], here[PATH_MAX] = "";

	if (*path != '/' && !getcwd(here, sizeof(here)))
		return;
	if (snprintf(whole, sizeof(whole), "%s%s%s", here, *here ? "/" : "", path) <
	    (int)sizeof(whole))
		mnl_attr_put_strz(nlh, type, whole);
}

static int kl_explain_bind(const struct klease_config *config, const struct kl_entry *self, int err)
{
	char text[KL_ADDRESSES_MAX][INET6_ADDRSTRLEN] = {};
	const struct kl_address *at;
	unsigned int known = 0;
	const char *either;

	for (at = self->at; at < self->at + self->addresses; at++)
		if (at->known)
			inet_ntop(config->family, at->bytes, text[known++], sizeof(*text));
	if (!known)
		return err == -EADDRINUSE ? err : kl_address_fail(config, self, self->at, -err);
	either = known > 1 ? " or " : "";

	if (err == -EADDRINUSE)
		return kl_fail(-err,
			       "%s:%d: UDP port %u of %s%s%s is in use; free it or choose another",
			       config->path, self->line, self->at[0].port, text[0], either,
			       text[1]);
	return kl_fail(-err, "%s:%d: node '%s' is %s%s%s, which this machine does not have; %s",
		       config->path, self->line, self->name, text[0], either, text[1],
		       "bring the address up, or resolve a name clash with --node");
}

static int kl_explain_addresses(const struct kl_request *request, int err)
{
	const struct kl_entry *self = kl_config_entry(request->config, request->node);

	if (self && (err == -EADDRNOTAVAIL || err == -EADDRINUSE))
		return kl_explain_bind(request->config, self, err);
	return err;
}

/* Other failures may come after the settings were applied. */
static bool kl_is_refusal(int err)
{
	return err == -EINVAL || err == -EBUSY || err == -EADDRNOTAVAIL || err == -EADDRINUSE;
}

/* The record is written first, since this process may be killed at any point. */
static int kl_record_and_send(struct klease_conn *conn, const struct kl_request *request)
{
	struct kl_applied legacy = kl_applied_read(request->applied);
	int err;

	kl_applied_write(request->applied, (struct kl_applied){ request->config->id, true });
	err = kl_conn_request(conn, NULL, NULL);
	if (kl_is_refusal(err))
		kl_applied_write(request->applied, legacy);
	return kl_explain_addresses(request, err);
}

static int kl_send_settings(struct klease_conn *conn, uint8_t cmd, const struct kl_request *request)
{
	const struct klease_config *config = request->config;
	struct nlmsghdr *nlh = kl_conn_begin(conn, cmd, 0);

	mnl_attr_put_strz(nlh, KLEASE_A_CLUSTER, config->cluster);
	mnl_attr_put_strz(nlh, KLEASE_A_NODE, request->node);
	kl_put_nodes(nlh, KLEASE_A_MEMBER, config);
	mnl_attr_put(nlh, KLEASE_A_KEY, KLEASE_KEY_LEN, request->keys[0]);
	if (request->nr_keys > 1)
		mnl_attr_put(nlh, KLEASE_A_SECOND_KEY, KLEASE_KEY_LEN, request->keys[1]);
	mnl_attr_put_u32(nlh, KLEASE_A_GENERATION, config->generation);
	mnl_attr_put_u64(nlh, KLEASE_A_MAX_TTL, config->max_ttl);
	mnl_attr_put_u32(nlh, KLEASE_A_DRIFT_PPM, config->drift_ppm);
	if (!config->fast_path)
		mnl_attr_put(nlh, KLEASE_A_NO_FAST_PATH, 0, "");
	kl_put_path(nlh, KLEASE_A_CONFIG_FILE, config->path);
	kl_put_path(nlh, KLEASE_A_STATE_DIR, request->dir);
	if (request->legacy)
		kl_put_nodes(nlh, KLEASE_A_FORMER, request->legacy);
	if (cmd != KLEASE_CMD_NODE_RELOAD)
		mnl_attr_put_u64(nlh, KLEASE_A_COUNTER, kl_clock(CLOCK_REALTIME) / 1000);
	if (cmd == KLEASE_CMD_NODE_RECOVER)
		mnl_attr_put_strz(nlh, KLEASE_A_LOST, config->lost ?: "");
	if (cmd == KLEASE_CMD_NODE_START) {
		mnl_attr_put_u32(nlh, KLEASE_A_RESTART, request->restart);
		mnl_attr_put_u64(nlh, KLEASE_A_QUARANTINE, request->owed);
		mnl_attr_put_u32(nlh, KLEASE_A_STORE_FD, request->store);
	}
	return kl_record_and_send(conn, request);
}

/* An empty request does nothing but tell whether the caller may make it. */
static int kl_probe(struct klease_conn *conn, uint8_t cmd)
{
	int err;

	kl_conn_begin(conn, cmd, 0);
	err = kl_conn_request(conn, NULL, NULL);
	return err == -EINVAL ? 0 : err;
}

static int kl_check_startable(struct klease_conn *conn)
{
	int err = kl_probe(conn, KLEASE_CMD_NODE_START);

	if (err)
		return err;
	err = klease_get_node(conn, NULL, NULL);
	if (!err)
		return kl_fail(EALREADY, "the node is already running; stop it with 'klease down'");
	return err == -ENETDOWN ? 0 : err;
}

static int kl_take_running(const struct klease_msg *msg, void *data)
{
	struct kl_running *running = data;

	snprintf(running->node, sizeof(running->node), "%s", klease_msg_string(msg, KLEASE_A_NODE));
	snprintf(running->dir, sizeof(running->dir), "%s",
		 klease_msg_string(msg, KLEASE_A_STATE_DIR) ?: "");
	running->change = klease_msg_uint(msg, KLEASE_A_CHANGE);
	running->store_error = klease_msg_uint(msg, KLEASE_A_STORE_ERROR);
	running->reloadable = klease_msg_uint(msg, KLEASE_A_ROLE) != KLEASE_ROLE_REMOVED;
	return 0;
}

static int kl_start_stored(struct klease_conn *conn, int store, struct kl_request *request)
{
	const struct klease_config *config = request->config;
	struct kl_running running;
	int err;

	err = kl_legacy_voters_load(request->dir, request->node, store, config, &request->legacy);
	if (err)
		return err;
	request->store = store;
	err = kl_state_advance(request->dir, request->node, config, &request->restart,
			       &request->owed);
	if (err)
		return err;
	err = kl_send_settings(conn, KLEASE_CMD_NODE_START, request);
	if (err)
		return kl_membership_explain(err, request->dir, request->node);

	if (kl_membership_stored(store) && !klease_get_node(conn, kl_take_running, &running) &&
	    !running.store_error)
		kl_legacy_voters_remove(request->dir, request->node);
	return 0;
}

static int kl_start(struct klease_conn *conn, struct kl_request *request)
{
	int store, err = kl_state_make(request->dir);

	if (err)
		return err;
	store = kl_membership_open(request->dir, request->node);
	if (store < 0)
		return store;
	err = kl_start_stored(conn, store, request);
	close(store);
	return err;
}

static int kl_request_read_keys(struct kl_request *request)
{
	request->nr_keys = klease_config_read_keys(request->config, request->keys);
	return request->nr_keys < 0 ? request->nr_keys : 0;
}

static void kl_request_free(struct kl_request *request)
{
	klease_config_free(request->legacy);
	explicit_bzero(request->keys, sizeof(request->keys));
}

static const char *kl_state_dir(const struct klease_config *config)
{
	return config->state_dir ?: KLEASE_STATE_DIR;
}

int kl_node_start(struct klease_conn *conn, const struct klease_config *config, int applied)
{
	struct kl_request request = { .config = config,
				      .dir = kl_state_dir(config),
				      .applied = applied };
	int err, self = klease_config_self(config);

	if (self < 0)
		return self;
	request.node = config->nodes[self].name;
	err = kl_check_startable(conn);
	if (err)
		return err;
	err = kl_request_read_keys(&request);
	if (!err)
		err = kl_start(conn, &request);
	kl_request_free(&request);
	return err;
}

int klease_node_start(struct klease_conn *conn, const struct klease_config *config)
{
	int applied = kl_applied_lock(), err = kl_node_start(conn, config, applied);

	kl_applied_unlock(applied);
	return err;
}

int kl_node_reload(struct klease_conn *conn, const struct klease_config *config, uint8_t cmd,
		   int applied)
{
	struct kl_running running;
	struct kl_request request = { .config = config, .node = running.node, .applied = applied };
	int err;

	err = kl_probe(conn, cmd);
	if (err)
		return err;
	err = klease_get_node(conn, kl_take_running, &running);
	if (err)
		return err;
	if (!running.reloadable)
		return kl_fail(
			EINVAL,
			"this node has been removed from the cluster; stop it with 'klease down'");
	request.dir = *running.dir ? running.dir : kl_state_dir(config);

	err = kl_request_read_keys(&request);
	if (!err)
		err = kl_send_settings(conn, cmd, &request);
	kl_request_free(&request);
	return err;
}

static int kl_reload(struct klease_conn *conn, const struct klease_config *config, uint8_t cmd)
{
	int applied = kl_applied_lock(), err = kl_node_reload(conn, config, cmd, applied);

	kl_applied_unlock(applied);
	if (err)
		return err;
	return klease_node_settle(conn);
}

int klease_node_reload(struct klease_conn *conn, const struct klease_config *config)
{
	return kl_reload(conn, config, KLEASE_CMD_NODE_RELOAD);
}

int klease_node_recover(struct klease_conn *conn, const struct klease_config *config)
{
	return kl_reload(conn, config, KLEASE_CMD_NODE_RECOVER);
}

int klease_node_settle(struct klease_conn *conn)
{
	struct kl_running running;
	int err = klease_get_node(conn, kl_take_running, &running);

	if (err)
		return err;
	return running.change;
}

int klease_raise_epoch(struct klease_conn *conn, uint64_t epoch)
{
	mnl_attr_put_u64(kl_conn_begin(conn, KLEASE_CMD_EPOCH_RAISE, 0), KLEASE_A_EPOCH, epoch);
	return kl_conn_request(conn, NULL, NULL);
}

int klease_node_stop(struct klease_conn *conn)
{
	int err, applied = kl_applied_lock();

	kl_applied_write(applied, (struct kl_applied){});
	kl_conn_begin(conn, KLEASE_CMD_NODE_STOP, 0);
	err = kl_conn_request(conn, NULL, NULL);
	kl_applied_unlock(applied);
	return err;
}
