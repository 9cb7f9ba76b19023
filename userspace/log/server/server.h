/* SPDX-License-Identifier: GPL-2.0 */
/*
 * klease-log serve: one thread, in the rounds that core/paxos.h describes. The
 * files are listed from the bottom up: each calls only those before it, and
 * serve.c calls them all.
 */
#ifndef LOG_SERVER_H
#define LOG_SERVER_H

#include <setjmp.h>
#include <sys/epoll.h>

#include "log/io/io.h"
#include "serve.h"

#define NAME_SIZE (KLEASE_NODE_NAME_MAX + 1)

/* Whom the log belongs to. It is fixed when a store is made. */
struct members {
	char cluster[NAME_SIZE];
	char self[NAME_SIZE];
	char names[PAXOS_NODES_MAX][NAME_SIZE];
};

/* replica.c */
extern struct paxos paxos;
extern struct members members;
extern struct klease_config *config;
void replica_find_members(const char *dir);

/* loop.c. A source is something that it waits for, and is freed only between rounds. */
struct source {
	void (*ready)(struct source *source, uint32_t events);
	uint32_t events;
};

extern uint64_t now;
void loop_open(void);
void loop_set(struct source *source, int fd, uint32_t events);
void loop_wait(uint64_t deadline);

/* store.c. A failure to write jumps to store_failure; damage ends the process. */
extern jmp_buf store_failure;
extern char store_problem[256]; /* empty while it works */
void store_open(const char *dir, struct members *owner);
void store_load(struct paxos_state *state);
void store_save(const struct paxos_state *state);
bool store_unsaved(void);
void store_get(struct paxos *p, uint64_t slot, struct entry *entry);
void store_put(struct paxos *p, uint64_t slot, const struct entry *entry);
void store_erase(struct paxos *p, uint64_t slot);
uint64_t store_get_id(struct paxos *p, const uint8_t *id);
void store_put_id(struct paxos *p, const uint8_t *id, uint64_t slot);

/* channel.c: an authenticated connection between two nodes. */
#define HELLO_LEN 32
#define CHANNEL_KEY_LEN 32

enum channel_stage {
	AWAIT_HELLO,
	AWAIT_PROOF,
	OPEN,
};

struct channel {
	struct stream stream;
	struct buffer messages; /* of the next frame */
	enum channel_stage stage;
	int peer; /* -1 until it has said */
	uint8_t hello[2][HELLO_LEN]; /* ours and theirs, as are the next two */
	uint8_t key[2][CHANNEL_KEY_LEN];
	uint64_t frames[2];
};

void channel_start(struct channel *channel);
const char *channel_shake_hands(struct channel *channel);
void channel_seal(struct channel *channel);
long channel_next_frame(struct channel *channel, const uint8_t **messages, size_t *len);

/* peers.c */
void peers_listen(void);
void peers_process(void (*connected)(void));
void peers_flush(void);
void peers_tick(void);
void peers_drop_all(void);
bool peers_send(struct paxos *p, unsigned int to, const struct msg *msg);
bool peers_have_room(void);
const char *peers_problem(unsigned int peer);

/* lease.c */
void lease_find_node(struct serve_options *options);
void lease_start(uint64_t ttl);
void lease_tick(void);
uint64_t lease_tenure(void);
void lease_give_up(void);
const char *lease_hint(void);
const char *lease_problem(void);

/* status.c; the caller frees the result. */
char *status_json(void);

/* clients.c */
void clients_listen(void);
void clients_process(void);
bool clients_flush(void);
void clients_ask_again(void);
void clients_fail_all(void);
void clients_applied(struct paxos *p, uint64_t slot, const struct entry *entry);
void clients_read_at(struct paxos *p, uint64_t round, uint64_t slot);

#endif /* LOG_SERVER_H */
