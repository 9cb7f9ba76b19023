/* SPDX-License-Identifier: GPL-2.0 */
/*
 * klease-log serve: one thread, in the rounds that core/paxos.h describes. The
 * files are listed from the bottom up, after db.c: each calls only those before
 * it, and serve.c calls them all.
 */
#ifndef LOG_SERVER_H
#define LOG_SERVER_H

#include "common/loop.h"
#include "db.h"
#include "serve.h"
#include "system/loader.h"

#define NAME_SIZE PAXOS_NAME_SIZE
_Static_assert(NAME_SIZE == KLEASE_NODE_NAME_MAX + 1, "a name must fit");
/* In slots. A node that is further behind neither joins the members nor takes the lease. */
#define LAG_MAX 4096
#define NO_ROOM \
	"the disk is full, except for the space reserved for a trim; trim the log, or free some space"

/* When the present round began. */
extern uint64_t now;

/* A connection has one event in each round, so that a busy one cannot prolong the round. */
static inline void await_stream(sd_event_source *source, bool writing)
{
	sd_event_source_set_io_events(source, EPOLLIN | (writing ? EPOLLOUT : 0));
	sd_event_source_set_enabled(source, SD_EVENT_ONESHOT);
}

/* store.c */

/* What tells one log from another. It never changes. */
struct log_name {
	uint64_t id; /* 0 in a store that has no log yet */
	uint64_t restored; /* 1 if it began as a copy */
	struct members founders;
};

struct identity {
	char cluster[NAME_SIZE];
	char self[NAME_SIZE];
	struct log_name log;
};

bool store_open(const char *file, struct identity *identity, struct paxos_state *state);
void store_open_to_read(struct paxos_state *state);
void store_put_identity(const struct identity *identity);
void store_get_log(struct identity *identity);
void store_load(struct paxos_state *state);
void store_save(const struct paxos_state *state);
void store_get(struct paxos *p, uint64_t slot, struct entry *entry);
void store_put(struct paxos *p, uint64_t slot, const struct entry *entry);
void store_erase(struct paxos *p, uint64_t slot);
uint64_t store_next(struct paxos *p, uint64_t slot);
uint64_t store_get_name(struct paxos *p, const char *name, size_t len);
void store_put_name(struct paxos *p, const char *name, size_t len, uint64_t slot);
void store_each_name(const char *prefix, void (*fn)(uint64_t slot, void *data), void *data);
uint64_t store_get_id(struct paxos *p, const uint8_t *id);
void store_put_id(struct paxos *p, const uint8_t *id, uint64_t slot);
uint64_t store_digest(const struct entry *entry);
bool store_has_room(struct paxos *p);
bool store_is_full(const struct paxos *p);

/* history.c: the position of each store in its history. */
struct position {
	uint64_t run; /* 0 for none */
	uint64_t commits; /* in that run */
};

void history_begin_run(bool forget, uint64_t after);
void history_count_commit(void);
struct position history_own(void);
bool history_has(struct position position);
struct position history_of_peer(const char *name);
void history_note_peer(const char *name, struct position position);

/* replica.c: what every part of the server looks at. */
extern struct paxos paxos;
extern struct identity identity;
extern struct klease_config *config;
extern int own_node; /* its number there; -1 if a reload has taken it out */
extern struct members listed; /* the voters of the configuration */
extern struct members agreed; /* those of the cluster, with their number; none if not known */
extern bool replica_renewed; /* the core and its connections must start again */
extern bool replica_was_old; /* the store was found to be a copy from the past */
struct klease_config *replica_load_config(const struct serve_options *options);
void replica_use_config(struct klease_config *loaded);
void replica_configure(const struct serve_options *options);
const struct members *replica_voters(void);
bool replica_is_untouched(void);
bool replica_awaits_members(void);
void replica_take_log(const struct log_name *log, uint64_t promised);
void replica_go_blank(uint64_t after);
uint64_t replica_new_id(void);
void replica_found_if_due(void);

/* keys.c */
#define KEY_ID_LEN 8

struct keys {
	int count; /* the newest is last */
	uint8_t key[KLEASE_KEYS_MAX][KLEASE_KEY_LEN];
	uint8_t id[KLEASE_KEYS_MAX][KEY_ID_LEN];
};

bool keys_read(struct keys *keys);
int keys_find(const struct keys *keys, const uint8_t *id);

/* greeting.c */
void greeting_add(struct buffer *to, const char *peer);
const char *greeting_sender(const struct msg *msg);
uint8_t greeting_last_kind(const struct msg *msg);
const char *greeting_take(const struct msg *msg);
void greeting_add_position(struct buffer *to, const char *peer, struct msg *last);
const char *greeting_take_position(const char *peer, const struct msg *msg);

/* contacts.c: the other nodes, by the numbers that the core knows them by. */
struct contact {
	char name[NAME_SIZE];
	struct sockaddr_storage address[2];
	int address_len[2];
	const char *problem;
	unsigned int links; /* open or not */
	uint8_t last_kind; /* of the entries that its release knows */
	bool unlists; /* its configuration does not have this node among the voters */
	/* For the next call. */
	uint64_t call_at;
	unsigned int calls;
	bool older_key;
};

extern struct contact contacts[PAXOS_PEERS_MAX];
bool contact_is_needed(const char *name);
int contact_find(const char *name);
void contacts_review(void);
void contacts_reload(void);
int contact_call(struct contact *contact);

/* listen.c */
void listen_start(void (*accepted)(int fd));
void listen_tick(void);
const char *listen_problem(void);

/* questions.c */
void questions_start(void (*to_client)(const struct msg *msg));
void questions_take(unsigned int from, const struct msg *msg);

/* peers.c */
void peers_accept(int fd);
void peers_process(void (*connected)(void));
void peers_flush(void);
void peers_tick(void);
void peers_reload(void);
void peers_drop_all(void);
bool peers_send(struct paxos *p, unsigned int to, const struct msg *msg);
bool peers_have_room(void);

/* lease.c */
void lease_find_node(struct serve_options *options);
void lease_start(uint64_t ttl);
void lease_tick(void);
uint64_t lease_tenure(void);
uint64_t lease_epoch(void);
void lease_give_up(void);
const char *lease_hint(void);
const char *lease_problem(void);

/* status.c; the caller frees the result. */
char *status_json(void);

/* socket.c: where clients come in. */
void socket_serve(void (*accepted)(int fd));

/* batch.c */
void batch_note_answer(void);
void batch_note_request(void);
bool batch_is_due(bool under_way);
bool batch_nap(void);

/* values.c */
const char *values_refusal(const struct msg *ask, enum trust trust);
const char *values_obstacle(void);
bool values_match(const char *key, uint8_t flags, const struct entry *entry);
void values_list(struct buffer *to, const char *key, uint8_t flags, enum trust trust);

/* clients.c */
void clients_accept(int fd);
void clients_process(void);
bool clients_flush(void);
void clients_ask_again(void);
void clients_fail_all(void);
void clients_applied(struct paxos *p, uint64_t slot, const struct entry *entry);
void clients_read_at(struct paxos *p, uint64_t round, uint64_t slot);
void clients_take_answer(const struct msg *msg);
void clients_no_room(struct paxos *p, const uint8_t *id);

#endif /* LOG_SERVER_H */
