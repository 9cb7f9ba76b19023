/* SPDX-License-Identifier: GPL-2.0 */
/* Messages over sockets, for both the commands and the server. */
#ifndef LOG_IO_H
#define LOG_IO_H

#include <errno.h>
#include <inttypes.h>
#include <klease.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sysexits.h>
#include <unistd.h>

#include "codec.h"
#include "common/clock.h"
#include "common/crypto.h"
#include "common/report.h"
#include "common/socket.h"

/* local.c */
#define LOCAL_DIR "/run/klease-log"

enum trust {
	TRUST_NONE,
	TRUST_GROUP,
	TRUST_ROOT, /* or the server's own user */
};

void local_address(struct sockaddr_un *address);
int local_connect(void);
enum trust local_client_trust(int fd);

/* stream.c: a socket, and the bytes on their way in and out. */
struct buffer {
	uint8_t *bytes;
	size_t start, end, room;
};

struct stream {
	int fd;
	struct buffer in, out;
};

static inline size_t buffer_len(const struct buffer *buffer)
{
	return buffer->end - buffer->start;
}

static inline uint8_t *buffer_data(const struct buffer *buffer)
{
	return buffer->bytes + buffer->start;
}

uint8_t *buffer_add(struct buffer *buffer, size_t len);
void buffer_add_msg(struct buffer *buffer, const struct msg *msg);
void buffer_take(struct buffer *buffer, size_t len);
void buffer_free(struct buffer *buffer);
bool stream_read(struct stream *stream);
bool stream_write(struct stream *stream);
void stream_close(struct stream *stream);

/* request.c: a client's side of the local socket. */
void request_new_id(uint8_t *id);
bool request_connect(struct stream *stream);
bool request_send(struct stream *stream, const struct msg *msg, uint64_t deadline);
long request_receive(struct stream *stream, struct msg *msg, uint64_t deadline);

#endif /* LOG_IO_H */
