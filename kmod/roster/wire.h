/* SPDX-License-Identifier: GPL-2.0 */
/* The datagram format of Documentation/protocol.md. The caller adds and checks the MAC. */
#ifndef _KL_ROSTER_WIRE_H
#define _KL_ROSTER_WIRE_H

#include "core/core.h"

#define KL_WIRE_VERSION 1
/* This flag is set in every header. A header without it is refused as an unsupported version. */
#define KL_WIRE_VERSION_FLAG 2
#define KL_WIRE_MAX 1200
#define KL_WIRE_HEADER_LEN 80
#define KL_WIRE_HEADER_MAX (KL_WIRE_HEADER_LEN + 20 + KL_PATHS * 18)
#define KL_WIRE_MAC_LEN 16
#define KL_WIRE_HELLO 64
/* The space for records in one datagram. */
#define KL_WIRE_BODY_MAX (KL_WIRE_MAX - KL_WIRE_HEADER_MAX - KL_WIRE_MAC_LEN)
#define KL_WIRE_MAGIC "KLSE"
#define KL_WIRE_MAGIC_LEN 4

/* The length of a quarantine with the highest max-ttl and drift-ppm. */
#define KL_QUARANTINE_MAX (3 * KLEASE_TTL_MAX)

/* The most addresses that one node can have. */
#define KL_PATHS 2

/* The struct has no padding, and unused bytes are 0. The family is 0 if there is no address. */
struct kl_endpoint {
	union {
		struct in6_addr v6;
		struct in_addr v4;
	};
	__be16 port;
	sa_family_t family;
};

static inline size_t kl_endpoint_len(const struct kl_endpoint *endpoint)
{
	return endpoint->family == AF_INET ? sizeof(endpoint->v4) : sizeof(endpoint->v6);
}

static inline bool kl_endpoint_eq(const struct kl_endpoint *a, const struct kl_endpoint *b)
{
	return !memcmp(a, b, sizeof(*a));
}

/* Returns the index of @endpoint in @paths, or -1. */
static inline int kl_path_of(const struct kl_endpoint *paths, const struct kl_endpoint *endpoint)
{
	int i;

	for (i = 0; i < KL_PATHS; i++)
		if (kl_endpoint_eq(&paths[i], endpoint))
			return i;
	return -1;
}

/* Is an address configured, as the port shows, whose host name has not been resolved yet? */
static inline bool kl_endpoint_unknown(const struct kl_endpoint *endpoint)
{
	return !endpoint->family && endpoint->port;
}

enum kl_header_flag {
	KL_WIRE_CHALLENGE = 1, /* the answer to a datagram that belonged to no session */
};

struct kl_header {
	struct kl_owner src;
	u64 voters; /* digest of the list that the sender counts its votes against */
	u64 seq;
	u64 counter;
	u64 offer; /* the cookie that the sender wants echoed */
	u64 echo;
	u64 epoch; /* as the sender has stored it */
	u32 cluster;
	u32 generation;
	u32 drift_ppm;
	u32 dst;
	u32 keys; /* XOR of the sender's key ids, if it has two keys */
	struct kl_endpoint moved[KL_PATHS]; /* the sender's addresses, if changed in this run */
	u8 flags;
};

enum kl_hello_flag {
	KL_HELLO_PING = 1, /* asks for a pong with the same stamp */
	KL_HELLO_PONG = 2,
	KL_HELLO_HEARS = 4, /* the sender hears the receiver */
	KL_HELLO_VOTING = 8,
	KL_HELLO_LEAVING = 16,
	KL_HELLO_CLASH = 32, /* another machine has the receiver's name */
};

/* An incarnation that the sender of a hello hears. */
struct kl_sighting {
	u64 nonce;
	u32 node;
};

enum kl_report_flag {
	KL_REPORT_UNSTORED = 1, /* the sender has no stored vote, and only relays the membership */
	KL_REPORT_WAITS = 4, /* the sender started with other voters in its config file */
};

/* What a node tells its peers about the voters. */
struct kl_report {
	struct kl_vote vote; /* has no voters if the hello carries no report */
	u64 goal; /* digest of the voters in the sender's config file */
	u64 longest_grant; /* how long the sender's grants can last; 0 if not reported */
	u8 flags;
};

struct kl_hello {
	u64 stamp;
	u8 flags;
	u8 count;
	struct kl_sighting seen[KLEASE_VOTERS_MAX];
	struct kl_report report;
};

/* A lease message and the lease that it is about; name is not NUL-terminated. */
struct kl_record {
	struct kl_msg msg;
	const char *name;
	const u8 *value;
	u8 name_len;
	u8 value_len;
};

enum kl_wire_result {
	KL_WIRE_END,
	KL_WIRE_BAD,
	KL_WIRE_BAD_VERSION,
	KL_WIRE_GOT_HEADER,
	KL_WIRE_GOT_RECORD,
	KL_WIRE_GOT_HELLO,
};

struct kl_reader {
	const u8 *pos;
	const u8 *end;
};

size_t kl_wire_header_len(const struct kl_header *header);
void kl_wire_put_header(u8 *buf, const struct kl_header *header);
size_t kl_wire_record_len(const struct kl_record *record);
void kl_wire_put_record(u8 *buf, const struct kl_record *record);
size_t kl_wire_hello_len(const struct kl_hello *hello);
void kl_wire_put_hello(u8 *buf, const struct kl_hello *hello);

enum kl_wire_result kl_wire_open(struct kl_reader *reader, const u8 *buf, size_t len,
				 struct kl_header *header);
enum kl_wire_result kl_wire_next(struct kl_reader *reader, struct kl_record *record,
				 struct kl_hello *hello);
bool kl_wire_well_formed(const struct kl_reader *reader);

#endif /* _KL_ROSTER_WIRE_H */
