/* SPDX-License-Identifier: GPL-2.0 */
/* Entries and messages as bytes, the same on disk and on both kinds of socket. */
#ifndef LOG_CODEC_H
#define LOG_CODEC_H

#include "log/core/paxos.h"

#define ENTRY_DATA_MAX (1U << 20)
#define VALUE_MAX 65536
/* Only root may write these keys. Every user may read the first line of their values. */
#define OWN_KEYS "klease/"
/* A restore leaves these keys out: an old replica record could let a stale copy start. */
#define PERISHABLE_KEYS OWN_KEYS "replica/"
#define ENTRY_HEAD_LEN (6 * 8 + PAXOS_ID_LEN + 1)
#define NAMES_LEN (PAXOS_SEATS * PAXOS_NAME_SIZE)
/* Length, type, flags, length of the head, and four numbers. */
#define MSG_HEAD_LEN (4 + 1 + 1 + 2 + 4 * 8)
#define MSG_LEN_MAX (MSG_HEAD_LEN + 1024 + ENTRY_HEAD_LEN + ENTRY_DATA_MAX)

/* Between two servers, beside those of the core; server/greeting.c fills them in. */
enum peer_msg_type {
	PEER_GREETING = 32,
	PEER_POSITION,
};

/*
 * On both kinds of socket; see server/questions.c. The round identifies the question. The data is a
 * node's name, a NUL, and then the arguments, each with a NUL, or the output.
 */
enum question_msg_type {
	QUESTION = 48, /* for that node; for all, if the name is empty */
	QUESTION_SENT, /* to that node; the name is empty after the last */
	ANSWER, /* slot: an exit status */
};

/* Of QUESTION. */
#define FROM_ROOT 1
#define PASS_ON 2

/* Of PEER_POSITION: the sender's node has been reloaded without the receiver among its voters. */
#define PEER_UNLISTED 128

/* Between a client and its node. Data goes in an entry of kind ENTRY_DATA. */
enum client_msg_type {
	ASK_SUBMIT = 64, /* entry */
	ASK_READ, /* slot: the first index, 0 for the oldest; MSG_QUORUM and ASK_FOLLOW */
	ASK_STATUS,
	ASK_GET, /* the data is a key; ASK_PREFIX, and ASK_FOLLOW for all again after a change */
	TELL_DONE = 96, /* slot: an index, the slot of a put, or the epoch before a get; or JSON */
	TELL_ENTRY, /* slot, entry */
	TELL_ERROR, /* slot: an exit status; a message */
};

#define ASK_PREFIX 64
#define ASK_FOLLOW 128

void put_number(uint8_t *to, uint64_t value, size_t len);
uint64_t get_number(const uint8_t *from, size_t len);
void entry_encode(uint8_t *to, const struct entry *entry);
bool entry_decode(const uint8_t *from, size_t len, struct entry *entry);
struct entry put_encode(const char *key, const char *lease, const void *value, size_t len);
size_t msg_len(const struct msg *msg);
void msg_encode(uint8_t *to, const struct msg *msg);
long msg_decode(const uint8_t *from, size_t len, struct msg *msg);

#endif /* LOG_CODEC_H */
