/* SPDX-License-Identifier: GPL-2.0 */
/* klease-witness: a voter that holds no lease, on the module's own core. */
#ifndef KLEASE_WITNESS_H
#define KLEASE_WITNESS_H

#include "roster/roster.h"
#include "internal.h"

struct datagram {
	size_t len; /* of the records, which start at KL_WIRE_HEADER_MAX */
	u8 bytes[KL_WIRE_MAX];
};

/* What a reload replaces. */
struct setup {
	struct kl_config config;
	struct kl_peers peers;
	u8 keys[KL_KEYS][KLEASE_KEY_LEN];
	struct kl_endpoint local[KL_PATHS];
	int sock[KL_PATHS];
	struct datagram *filling; /* for each peer */
};

extern struct kl_roster roster;
extern struct setup *setup;
extern const struct kl_host host;

/* main.c */
__printf(1, 2) void say(const char *format, ...);

/* setup.c; errors are in klease_error(). */
struct setup *setup_make(const struct klease_config *config, const struct klease_config *former,
			 const char *node);
void setup_free(struct setup *gone, const struct setup *kept);
int setup_refuse(int err, const struct kl_refusal *refusal);

/* net.c */
void net_mac(const u8 *key, const void *data, size_t len, u8 *mac);
int net_open(const struct kl_endpoint *local);
void net_receive(unsigned int path);
void net_flush(void);
void net_send_hello(struct kl_roster *ours, struct kl_peer *peer, const struct kl_hello *hello);
void net_send_record(struct kl_roster *ours, struct kl_peer *peer, const struct kl_record *record);
void net_answer(struct kl_roster *ours, const struct kl_arrival *cause,
		const struct kl_header *header, const struct kl_hello *hello);

/* votes.c */
void votes_receive(struct kl_roster *ours, struct kl_peer *peer, u64 now,
		   const struct kl_record *record);
void votes_forget(u64 now);

#endif /* KLEASE_WITNESS_H */
