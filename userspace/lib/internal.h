/* SPDX-License-Identifier: LGPL-2.1-or-later */
#ifndef LIBKLEASE_INTERNAL_H
#define LIBKLEASE_INTERNAL_H

#include <errno.h>
#include <netinet/in.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/macros.h"
#include "common/prefix.h"
#include "ini.h"
#include "klease.h"

#define KL_DEFAULT_PORT 7411
#define KL_OLD_MODULE "the module that is loaded is too old for this; load the new one"
#define KL_RUN_DIR "/run/klease"
#define KL_ADDRESSES_MAX 2
#define KL_NAME_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"

/* The addresses of one family that a host has. */
struct kl_answer {
	unsigned char bytes[sizeof(struct in6_addr)];
	unsigned int count;
};

struct kl_address {
	char host[256];
	uint16_t port;
	bool literal; /* the host is an address, and no name */
	int status; /* of getaddrinfo() */
	struct kl_answer v4, v6;
	/* The verdict: if it is known, the bytes, and else why not. */
	bool known;
	unsigned char bytes[sizeof(struct in6_addr)];
	char problem[352];
};

/* A line of [nodes] or [non-voters]. */
struct kl_entry {
	char name[KLEASE_NODE_NAME_MAX + 1];
	struct kl_address at[KL_ADDRESSES_MAX];
	unsigned int addresses;
	bool voter;
	int line;
};

struct klease_config {
	char *path;
	char *key_file;
	char *state_dir;
	char cluster[KLEASE_NODE_NAME_MAX + 1];
	char node[KLEASE_NODE_NAME_MAX + 1];
	struct kl_entry *members; /* the voters first, each kind in order of name */
	unsigned int count;
	unsigned int voters;
	int family;
	uint64_t max_ttl;
	uint64_t former_max_ttl;
	uint32_t drift_ppm;
	uint32_t generation;
	bool fast_path;
	bool found_more; /* addresses than the node was given */
	uint64_t id; /* random, and not 0 */
	unsigned char keys[KLEASE_KEYS_MAX][KLEASE_KEY_LEN];
	int nr_keys; /* 0 unless they are kept */
};

/* error.c */
__printf(2, 3) int kl_fail(int err, const char *format, ...);
int kl_fail_errno(const char *what);

/* text.c */
int kl_check_name(const char *name);
int kl_parse_uint(const char *text, uint64_t max, uint64_t *value);

/* file.c */
int kl_read_file(const char *path, size_t limit, char **text, size_t *len);
char *kl_next_line(char **rest);
char *kl_trim(char *text);
char *kl_lower(char *text);
int kl_write_file(int dir_fd, const char *path, const char *text, size_t len);

/* address.c */
const char *kl_address_unfit(int family, const unsigned char *bytes);
const char *kl_address_parse(struct kl_entry *member, const char *text);
size_t kl_address_len(int family);
const void *kl_sockaddr_bytes(const struct sockaddr *address);
int kl_address_absent(const struct klease_config *config, const struct kl_entry *member,
		      const struct kl_address *at);
void kl_entry_print(FILE *out, int family, const struct kl_entry *member);

/* resolve.c */
int kl_address_fail(const struct klease_config *config, const struct kl_entry *member,
		    const struct kl_address *at, int err);
int kl_addresses_check(const struct klease_config *config, bool literal);

/* config.c, config-access.c */
int kl_config_parse(struct klease_config *config, char *text);
const struct kl_entry *kl_config_entry(const struct klease_config *config, const char *node);

/* key.c */
int kl_keys_read(const char *path, unsigned char keys[][KLEASE_KEY_LEN]);

/* state.c */
int kl_state_open(const char *dir);
int kl_state_advance(int dir_fd, const char *dir, const char *node,
		     const struct klease_config *config, uint32_t *restart, uint64_t *owed);

/* voters.c; @dir_fd is from kl_state_open(). */
int kl_membership_open(int dir_fd, const char *dir, const char *node);
bool kl_membership_stored(int fd);
int kl_membership_explain(int err, const char *dir, const char *node);
bool kl_voters_same(const struct klease_config *a, const struct klease_config *b);
int kl_former_voters_load(const char *dir, const char *node, int store,
			  const struct klease_config *config, struct klease_config **former);
void kl_former_voters_remove(const char *dir, const char *node);

/* order.c */
struct kl_order {
	uint64_t config; /* its id; 0 for none */
	uint64_t started; /* 0 if the node is yet to start with it */
};

int kl_order_lock(void);
void kl_order_unlock(int fd);
struct kl_order kl_order_read(int fd);
bool kl_order_write(int fd, struct kl_order order);

/* node.c; @order is from kl_order_lock(). */
int kl_node_start(struct klease_conn *conn, const struct klease_config *config, int order);
int kl_node_reload(struct klease_conn *conn, const struct klease_config *config, uint8_t cmd,
		   int order);

/* floating.c */
struct kl_floating {
	struct kl_prefix prefix;
	unsigned int ifindex;
};

int kl_floating_add(const struct kl_floating *floating);
int kl_floating_remove(const struct kl_floating *floating);

/* conn.c */
struct nlmsghdr *kl_conn_begin(struct klease_conn *conn, uint8_t cmd, uint16_t flags);
struct nlmsghdr *kl_conn_begin_for(struct klease_conn *conn, const char *name, uint8_t cmd);
int kl_conn_request(struct klease_conn *conn, klease_msg_fn fn, void *data);

#endif /* LIBKLEASE_INTERNAL_H */
