/* SPDX-License-Identifier: GPL-2.0 */
/* Entries and messages as bytes, the same on disk and on both kinds of socket. */
#ifndef LOG_CODEC_H
#define LOG_CODEC_H

#include "log/core/paxos.h"

#define ENTRY_DATA_MAX (1U << 20)
#define ENTRY_HEAD_LEN (6 * 8 + PAXOS_ID_LEN + 1)
#define NAMES_LEN (PAXOS_SEATS * PAXOS_NAME_SIZE)
/* Length, type, flags, length of the head, and four numbers. */
#define MSG_HEAD_LEN (4 + 1 + 1 + 2 + 4 * 8)
#define MSG_LEN_MAX (MSG_HEAD_LEN + 1024 + ENTRY_HEAD_LEN + ENTRY_DATA_MAX)

/* Between two servers, beside those of the core; server/greeting.c fills them in. */
enum peer_msg_type {
	PEER_GREETING = 32,
	PEER_MARK,
};

/* Of PEER_MARK: the sender's node has been reloaded without the receiver among its voters. */
#define PEER_UNLISTED 128

/* Between a client and its node. Data goes in an entry of kind ENTRY_DATA. */
enum client_msg_type {
	ASK_SUBMIT = 64, /* entry */
	ASK_READ, /* slot: the first index, 0 for the oldest; MSG_QUORUM and ASK_FOLLOW */
	ASK_STATUS,
	TELL_DONE = 96, /* slot: an index; for a status, JSON */
	TELL_ENTRY,
	TELL_ERROR, /* slot: an exit status; a message */
};

#define ASK_FOLLOW 128

void put_number(uint8_t *to, uint64_t value, size_t len);
uint64_t get_number(const uint8_t *from, size_t len);
void entry_encode(uint8_t *to, const struct entry *entry);
bool entry_decode(const uint8_t *from, size_t len, struct entry *entry);
size_t msg_len(const struct msg *msg);
void msg_encode(uint8_t *to, const struct msg *msg);
long msg_decode(const uint8_t *from, size_t len, struct msg *msg);

#endif /* LOG_CODEC_H */
