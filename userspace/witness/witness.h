/* SPDX-License-Identifier: GPL-2.0 */
/* klease-witness: a voter that holds no lease, on the module's own core. */
#ifndef KLEASE_WITNESS_H
#define KLEASE_WITNESS_H

#include "common/report.h"
#include "common/task.h"
#include "roster/roster.h"
#include "lib/config/config.h"
#include "system/loader.h"

struct datagram {
	size_t len; /* of the records, which start at KL_WIRE_HEADER_MAX */
	u8 bytes[KL_WIRE_MAX];
};

/* What the witness needs to talk to its peers. A reload replaces it. */
struct transport {
	struct kl_config config;
	struct kl_peers peers;
	u8 keys[KL_KEYS][KLEASE_KEY_LEN];
	struct kl_endpoint local[KL_PATHS];
	int sock[KL_PATHS]; /* -1 while the machine does not have that address */
	struct datagram *filling; /* for each peer */
};

/* From the bottom up: a file calls only those that come before it here. */

/* udp.c */
int udp_open(const struct kl_endpoint *local);
void udp_send(int fd, const void *data, size_t len, const struct kl_route *route);
ssize_t udp_receive(int fd, void *data, size_t room, struct kl_endpoint *from);

/* transport.c; errors are in klease_error(). */
extern struct transport *transport; /* the one in force */
struct transport *transport_make(const struct kl_host *host, const struct klease_config *config,
				 const char *node);
int transport_recall(const struct kl_host *host, const u8 *stored,
		     const struct klease_config *legacy);
int transport_bind(struct transport *made);
void transport_free(struct transport *gone, const struct transport *kept);
int transport_refuse(int err, const struct kl_refusal *refusal);
void mac_compute(const u8 *key, const void *data, size_t len, u8 *mac);

/* net.c */
extern struct kl_roster roster;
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

/* store.c */
const u8 *store_open(int fd);
int store_fd(void);
void store_begin(struct kl_roster *ours);
bool store_finish(struct kl_roster *ours);

/* host.c */
extern const struct kl_host witness_host;

/* reload.c */
extern const char *config_path;
struct klease_config *config_load(void);
int reload_open(struct klease_config *started);
void reload_advance(void);

#endif /* KLEASE_WITNESS_H */
