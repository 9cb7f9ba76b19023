// SPDX-License-Identifier: GPL-2.0
/*
 * Whether 'klease stop' is in force for a service. The order is a key in klease-log, but a service
 * must fail over without the log. So the command also raises the epoch, which every node learns
 * with a grant. A supervisor that has read the key since that epoch needs the log no longer, and
 * keeps what it has read in the node's state directory. A stale file only makes it ask again.
 */
#include <unistd.h>

#include "common/file.h"
#include "service.h"

#define ORDER_HEAD "klease-order 1\n"
#define ORDER_FORMAT ORDER_HEAD "epoch %" PRIu64 "\nstopped %d\n"

struct order {
	struct log_call *watch;
	bool read; /* from the log, or from the file */
	uint64_t epoch; /* every stop up to this epoch is known */
	char *file; /* NULL until the node is known */
	char *saved; /* what the file has, or is about to have */
	struct child writer;
};

/* The key of the order. The caller frees it. */
char *order_key(const char *service)
{
	char *plain = plain_name(service), *key = compose(KEY_ORDER "%s", plain);

	free(plain);
	return key;
}

/* Until the first stop in the cluster there is nothing to save. */
static void save(void *data)
{
	struct service *service = data;
	struct order *order = service->order;
	char *text = compose(ORDER_FORMAT, order->epoch, service->stopped);
	int err;

	if (!order->epoch || !order->file || order->writer.pid ||
	    !strcmp(text, order->saved ?: "")) {
		free(text);
		return;
	}
	free(order->saved);
	order->saved = text;
	if (child_fork(&order->writer))
		return;
	child_keep_only(NULL, 0);
	err = kl_write_file(order->file, text);
	if (err)
		say("%s: %s", order->file, strerror(-err));
	_exit(0);
}

static void learn(struct service *service, bool stopped, uint64_t epoch)
{
	struct order *order = service->order;

	service->stopped = stopped;
	order->read = true;
	if (epoch > order->epoch)
		order->epoch = epoch;
	save(service);
}

static void take_key(void *data)
{
	struct service *service = data;
	struct log_call *watch = service->order->watch;
	json_t *value = json_object_iter_value(json_object_iter(watch->results));

	learn(service, value && !json_is_false(json_object_get(value, "stopped")), watch->number);
}

void order_open(struct service *service)
{
	struct order *order = allocate(sizeof(*order));
	char *key = order_key(service->name);

	service->order = order;
	order->writer = (struct child){ .exited = save, .data = service };
	order->watch = log_get(key, LOG_FOLLOW);
	order->watch->on_done = take_key;
	order->watch->data = service;
	free(key);
}

/* @node is the answer to klease_get_node(). */
void order_take_node(struct service *service, const struct klease_msg *node)
{
	struct order *order = service->order;
	char *plain, *suffix;
	uint64_t epoch;
	int stopped;
	size_t len;

	service->epoch = klease_msg_uint(node, KLEASE_A_EPOCH);
	if (order->file)
		return;
	plain = plain_name(service->name);
	suffix = compose("%s.order", plain);
	order->file = node_file(node, suffix);
	free(suffix);
	free(plain);

	if (kl_read_file(order->file, 256, &order->saved, &len))
		order->saved = NULL;
	if (!order->read && sscanf(order->saved ?: "", ORDER_FORMAT, &epoch, &stopped) == 2)
		learn(service, stopped, epoch);
	save(service);
}

/* Has the supervisor seen every order up to the epoch that the node last reported? */
bool order_is_known(const struct service *service)
{
	return service->order->epoch >= service->epoch;
}

/* The operator takes the place of the log. */
void order_overrule(struct service *service)
{
	learn(service, false, service->epoch);
}

void order_close(struct service *service)
{
	uint64_t end = time_after(SHORT_GRACE);

	while (service->order->writer.pid && monotonic() < end)
		loop_once(end);
}
