/* SPDX-License-Identifier: LGPL-2.1-or-later */
#ifndef LIBKLEASE_INTERNAL_H
#define LIBKLEASE_INTERNAL_H

#include "config/config.h"

#define KL_RUN_DIR "/run/klease"

/* applied.c */
struct kl_applied {
	uint64_t config; /* its id; 0 for none */
	uint64_t started; /* 0 if the node is yet to start with it */
};

int kl_applied_lock(void);
void kl_applied_unlock(int fd);
struct kl_applied kl_applied_read(int fd);
bool kl_applied_write(int fd, struct kl_applied applied);

/* node.c; @applied is from kl_applied_lock(). */
int kl_node_start(struct klease_conn *conn, const struct klease_config *config, int applied);
int kl_node_reload(struct klease_conn *conn, const struct klease_config *config, uint8_t cmd,
		   int applied);

/* floating.c */
struct kl_floating {
	struct kl_prefix prefix;
	unsigned int ifindex;
};

/* What the addresses of the interface call for. */
struct kl_survey {
	const struct kl_floating *floating;
	uint32_t flags; /* of the floating address, if it is present */
	bool present;
	bool copied; /* something other than klease has assigned the address */
	bool covered; /* by a wider subnet of the node's own */
	bool ahead; /* of an address of the node's own, in the same subnet */
};

int kl_floating_find_stray(const struct kl_floating *floating, struct kl_floating *stray);
int kl_floating_survey(const struct kl_floating *floating, struct kl_survey *survey);
int kl_floating_add(const struct kl_survey *survey);
int kl_floating_remove(const struct kl_floating *floating);

/* conn.c */
struct nlmsghdr *kl_conn_begin(struct klease_conn *conn, uint8_t cmd, uint16_t flags);
struct nlmsghdr *kl_conn_begin_for(struct klease_conn *conn, const char *name, uint8_t cmd);
int kl_conn_request(struct klease_conn *conn, klease_msg_fn fn, void *data);

#endif /* LIBKLEASE_INTERNAL_H */
