/* SPDX-License-Identifier: LGPL-2.1-or-later */
/*
 * The part of the library that needs no module: the configuration, the key and the state
 * directory. The witness is built from these files too, so that it needs no libklease.
 */
#ifndef LIBKLEASE_CONFIG_H
#define LIBKLEASE_CONFIG_H

#include <errno.h>
#include <netinet/in.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/file.h"
#include "common/ini.h"
#include "common/prefix.h"
#include "klease.h"

#define KL_DEFAULT_PORT 7411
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
	/* The result: the bytes if the address is known, and otherwise the problem. */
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
	char *lost;
	char cluster[KLEASE_NODE_NAME_MAX + 1];
	char node[KLEASE_NODE_NAME_MAX + 1];
	struct kl_entry *nodes; /* the voters first, each kind in order of name */
	unsigned int count;
	unsigned int voters;
	int family;
	uint64_t max_ttl;
	uint64_t former_max_ttl;
	uint32_t drift_ppm;
	uint32_t generation;
	bool fast_path;
	bool found_more; /* more addresses are known than the node was given */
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

/* address.c */
const char *kl_address_unfit(int family, const unsigned char *bytes);
const char *kl_address_parse(struct kl_entry *entry, const char *text);
size_t kl_address_len(int family);
const void *kl_sockaddr_bytes(const struct sockaddr *address);
int kl_address_absent(const struct klease_config *config, const struct kl_entry *entry,
		      const struct kl_address *at);
void kl_entry_print(FILE *out, int family, const struct kl_entry *entry);

/* resolve.c */
int kl_address_fail(const struct klease_config *config, const struct kl_entry *entry,
		    const struct kl_address *at, int err);
int kl_addresses_check(const struct klease_config *config, bool literal);

/* parse.c, access.c */
int kl_config_parse(struct klease_config *config);
const struct kl_entry *kl_config_entry(const struct klease_config *config, const char *node);

/* key.c */
int kl_keys_read(const char *path, unsigned char keys[][KLEASE_KEY_LEN]);

/* state.c */
int kl_state_make(const char *dir);
int kl_state_advance(const char *dir, const char *node, const struct klease_config *config,
		     uint32_t *restart, uint64_t *owed);

/* voters.c */
int kl_membership_open(const char *dir, const char *node);
bool kl_membership_stored(int fd);
int kl_membership_explain(int err, const char *dir, const char *node);
int kl_legacy_voters_load(const char *dir, const char *node, int store,
			  const struct klease_config *config, struct klease_config **legacy);
void kl_legacy_voters_remove(const char *dir, const char *node);

#endif /* LIBKLEASE_CONFIG_H */
