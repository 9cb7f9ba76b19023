// SPDX-License-Identifier: LGPL-2.1-or-later
/* Starting, reloading and stopping the node. */
#include <arpa/inet.h>
#include <libmnl/libmnl.h>
#include <limits.h>
#include <unistd.h>

#include "internal.h"

/* The longest path that the kernel keeps. */
#define KL_KEPT_PATH_MAX 1023

struct kl_request {
	const struct klease_config *config;
	struct klease_config *former;
	const char *node;
	const char *dir;
	unsigned char keys[KLEASE_KEYS_MAX][KLEASE_KEY_LEN];
	int nr_keys;
	uint32_t restart;
	uint64_t owed;
};

/* Of the node that runs. */
struct kl_running {
	char node[KLEASE_NODE_NAME_MAX + 1];
	char dir[KL_KEPT_PATH_MAX + 1];
	unsigned int change;
	bool reloadable;
};

static void kl_put_members(struct nlmsghdr *nlh, uint16_t type, const struct klease_config *config)
{
	size_t len = kl_address_len(config->family);
	const struct kl_entry *member;

	for (member = config->members; member < config->members + config->count; member++) {
		struct nlattr *nest = mnl_attr_nest_start(nlh, type);

		mnl_attr_put_strz(nlh, KLEASE_A_MEMBER_NAME, member->name);
		mnl_attr_put(nlh, KLEASE_A_MEMBER_ADDRESS, len, member->at[0].bytes);
		mnl_attr_put_u16(nlh, KLEASE_A_MEMBER_PORT, member->at[0].port);
		if (member->addresses > 1) {
			mnl_attr_put(nlh, KLEASE_A_MEMBER_SECOND_ADDRESS, len, member->at[1].bytes);
			mnl_attr_put_u16(nlh, KLEASE_A_MEMBER_SECOND_PORT, member->at[1].port);
		}
		if (!member->voter)
			mnl_attr_put(nlh, KLEASE_A_MEMBER_NON_VOTER, 0, "");
		mnl_attr_nest_end(nlh, nest);
	}
}

/* Absolute, but with its links, which the operator may point elsewhere. */
static void kl_put_path(struct nlmsghdr *nlh, uint16_t type, const char *path)
{
	char whole[KL_KEPT_PATH_MAX + 1], here[PATH_MAX] = "";

	if (*path != '/' && !getcwd(here, sizeof(here)))
		return;
	if (snprintf(whole, sizeof(whole), "%s%s%s", here, *here ? "/" : "", path) <
	    (int)sizeof(whole))
		mnl_attr_put_strz(nlh, type, whole);
}

static int kl_explain_bind(const struct klease_config *config, const char *node, int err)
{
	const struct kl_entry *self = config->members;
	char text[KL_ADDRESSES_MAX][INET6_ADDRSTRLEN] = {};
	const char *either;
	unsigned int i;

	if (err != -EADDRNOTAVAIL && err != -EADDRINUSE)
		return err;
	while (strcmp(self->name, node))
		self++;
	for (i = 0; i < self->addresses; i++)
		inet_ntop(config->family, self->at[i].bytes, text[i], sizeof(text[i]));
	either = self->addresses > 1 ? " or " : "";

	if (err == -EADDRINUSE)
		return kl_fail(-err,
			       "%s:%d: UDP port %u of %s%s%s is in use; free it or choose another",
			       config->path, self->line, self->at[0].port, text[0], either,
			       text[1]);
	return kl_fail(-err, "%s:%d: node '%s' is %s%s%s, which this machine does not have; %s",
		       config->path, self->line, self->name, text[0], either, text[1],
		       "bring the address up, or mend a name clash with --node");
}

static int kl_send_settings(struct klease_conn *conn, uint8_t cmd, const struct kl_request *request,
			    bool with_paths)
{
	const struct klease_config *config = request->config;
	struct nlmsghdr *nlh = kl_conn_begin(conn, cmd, 0);

	mnl_attr_put_strz(nlh, KLEASE_A_CLUSTER, config->cluster);
	mnl_attr_put_strz(nlh, KLEASE_A_NODE, request->node);
	kl_put_members(nlh, KLEASE_A_MEMBER, config);
	mnl_attr_put(nlh, KLEASE_A_KEY, KLEASE_KEY_LEN, request->keys[0]);
	if (request->nr_keys > 1)
		mnl_attr_put(nlh, KLEASE_A_SECOND_KEY, KLEASE_KEY_LEN, request->keys[1]);
	mnl_attr_put_u32(nlh, KLEASE_A_GENERATION, config->generation);
	mnl_attr_put_u64(nlh, KLEASE_A_MAX_TTL, config->max_ttl);
	mnl_attr_put_u32(nlh, KLEASE_A_DRIFT_PPM, config->drift_ppm);
	if (!config->fast_path)
		mnl_attr_put(nlh, KLEASE_A_NO_FAST_PATH, 0, "");
	if (with_paths) {
		kl_put_path(nlh, KLEASE_A_CONFIG_FILE, config->path);
		kl_put_path(nlh, KLEASE_A_STATE_DIR, request->dir);
	}
	if (request->former)
		kl_put_members(nlh, KLEASE_A_FORMER, request->former);
	if (cmd == KLEASE_CMD_NODE_START) {
		mnl_attr_put_u32(nlh, KLEASE_A_RESTART, request->restart);
		mnl_attr_put_u64(nlh, KLEASE_A_COUNTER, kl_clock(CLOCK_REALTIME) / 1000);
		mnl_attr_put_u64(nlh, KLEASE_A_QUARANTINE, request->owed);
	}
	return kl_explain_bind(config, request->node, kl_conn_request(conn, NULL, NULL));
}

/* An empty request does nothing but tell whether the caller may make it. */
static int kl_probe(struct klease_conn *conn, uint8_t cmd)
{
	int err;

	kl_conn_begin(conn, cmd, 0);
	err = kl_conn_request(conn, NULL, NULL);
	if (err == -EOPNOTSUPP)
		return kl_fail(ENODEV, KL_OLD_MODULE);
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

static int kl_start_locked(struct klease_conn *conn, int lock, struct kl_request *request)
{
	/* Again: the state of a node that started meanwhile must not be replaced. */
	int err = kl_check_startable(conn);

	if (!err)
		err = kl_state_advance(lock, request->dir, request->node, request->config,
				       &request->restart, &request->owed);
	if (!err)
		err = kl_voters_recall(lock, request->dir, request->node, request->config,
				       &request->former);
	if (err)
		return err;
	/* After an upgrade, the module that is loaded may be one that keeps no paths. */
	return kl_send_settings(conn, KLEASE_CMD_NODE_START, request,
				!kl_probe(conn, KLEASE_CMD_NODE_RELOAD));
}

/* Reads the keys, and runs @locked with the state directory locked. */
static int kl_with_state(struct klease_conn *conn, struct kl_request *request,
			 int (*locked)(struct klease_conn *, int, struct kl_request *))
{
	int lock, result;

	request->nr_keys = klease_config_read_keys(request->config, request->keys);
	lock = request->nr_keys < 0 ? request->nr_keys : kl_state_lock(request->dir);
	result = lock < 0 ? lock : locked(conn, lock, request);
	if (lock >= 0)
		close(lock);
	klease_config_free(request->former);
	explicit_bzero(request->keys, sizeof(request->keys));
	return result;
}

int klease_node_start(struct klease_conn *conn, const struct klease_config *config)
{
	struct kl_request request = { .config = config,
				      .dir = config->state_dir ?: KLEASE_STATE_DIR };
	int self = klease_config_self(config);

	if (self < 0)
		return self;
	request.node = config->members[self].name;
	return kl_check_startable(conn) ?: kl_with_state(conn, &request, kl_start_locked);
}

static int kl_take_running(const struct klease_msg *msg, void *data)
{
	struct kl_running *running = data;

	snprintf(running->node, sizeof(running->node), "%s", klease_msg_string(msg, KLEASE_A_NODE));
	snprintf(running->dir, sizeof(running->dir), "%s",
		 klease_msg_string(msg, KLEASE_A_STATE_DIR) ?: "");
	running->change = klease_msg_uint(msg, KLEASE_A_CHANGE);
	running->reloadable = klease_msg_uint(msg, KLEASE_A_ROLE) != KLEASE_ROLE_REMOVED;
	return 0;
}

static int kl_reload_locked(struct klease_conn *conn, int lock, struct kl_request *request)
{
	struct kl_running running;
	int err = kl_send_settings(conn, KLEASE_CMD_NODE_RELOAD, request, true);

	if (!err)
		err = klease_get_node(conn, kl_take_running, &running);
	if (!err)
		err = kl_voters_record(lock, request->dir, request->node, request->config,
				       running.change);
	return err ?: (int)running.change;
}

int klease_node_reload(struct klease_conn *conn, const struct klease_config *config)
{
	struct kl_running running;
	struct kl_request request = { .config = config, .node = running.node };
	int err = kl_probe(conn, KLEASE_CMD_NODE_RELOAD);

	if (!err)
		err = klease_get_node(conn, kl_take_running, &running);
	if (err)
		return err;
	if (!running.reloadable)
		return kl_fail(EINVAL,
			       "this node is no longer a member; stop it with 'klease down'");
	request.dir = *running.dir ? running.dir : config->state_dir ?: KLEASE_STATE_DIR;
	return kl_with_state(conn, &request, kl_reload_locked);
}

int klease_node_settle(struct klease_conn *conn)
{
	struct kl_running running;
	int lock, err = klease_get_node(conn, kl_take_running, &running);

	if (err || running.change || !*running.dir || access(running.dir, F_OK))
		return err ?: (int)running.change;
	lock = kl_state_lock(running.dir);
	if (lock < 0)
		return lock;
	/* Again: a reload may have begun another change meanwhile. */
	err = klease_get_node(conn, kl_take_running, &running);
	if (!err && !running.change)
		err = kl_voters_settle(lock, running.dir, running.node);
	close(lock);
	return err ?: (int)running.change;
}

int klease_node_stop(struct klease_conn *conn)
{
	/* If this fails, the next start only takes the last change for unfinished. */
	if (!kl_probe(conn, KLEASE_CMD_NODE_RELOAD))
		klease_node_settle(conn);
	kl_conn_begin(conn, KLEASE_CMD_NODE_STOP, 0);
	return kl_conn_request(conn, NULL, NULL);
}
