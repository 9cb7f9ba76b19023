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
#include "klease.h"

#define KL_DEFAULT_PORT 7411
#define KL_OLD_MODULE "the module that is loaded is too old for this; load the new one"
#define KL_ADDRESSES_MAX 2
#define KL_NAME_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"

struct kl_address {
	char host[256];
	unsigned char bytes[sizeof(struct in6_addr)];
	uint16_t port;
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
};

/* text.c */
__printf(2, 3) int kl_fail(int err, const char *format, ...);
int kl_fail_errno(const char *what);
int kl_check_name(const char *name);
int kl_parse_uint(const char *text, uint64_t max, uint64_t *value);
char *kl_trim(char *text);
char *kl_lower(char *text);

/* file.c */
int kl_read_file(const char *path, size_t limit, char **text, size_t *len);
int kl_read_text(const char *path, size_t limit, char **text);
char *kl_next_line(char **rest);
int kl_write_file(int dir_fd, const char *path, const char *text, size_t len);

/* ini.c */
struct kl_ini {
	const char *path;
	char *rest; /* of the text from kl_read_text(), which is cut up in place */
	int line;
	const char *section; /* in lower case; NULL before the first */
	const char *key;
	char *value;
};

enum kl_ini_item {
	KL_INI_END,
	KL_INI_SECTION,
	KL_INI_ENTRY,
};

int kl_ini_next(struct kl_ini *ini);
int kl_ini_plain_value(struct kl_ini *ini);
__printf(2, 3) int kl_ini_fail(const struct kl_ini *ini, const char *format, ...);
const char *kl_ini_quote(const char *value);

/* config.c, address.c */
int kl_config_parse(struct klease_config *config, char *text);
const char *kl_address_parse(struct kl_entry *member, const char *text);
int kl_addresses_resolve(struct klease_config *config);
size_t kl_address_len(int family);
void kl_entry_print(FILE *out, int family, const struct kl_entry *member);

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

/* conn.c */
struct nlmsghdr *kl_conn_begin(struct klease_conn *conn, uint8_t cmd, uint16_t flags);
struct nlmsghdr *kl_conn_begin_for(struct klease_conn *conn, const char *name, uint8_t cmd);
int kl_rtnetlink_request(struct nlmsghdr *nlh);
int kl_conn_request(struct klease_conn *conn, klease_msg_fn fn, void *data);

#endif /* LIBKLEASE_INTERNAL_H */
