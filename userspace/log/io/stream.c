// SPDX-License-Identifier: GPL-2.0
/* Buffers for sockets that do not block. */
#include "io.h"

#define READ_MIN 4096
/* An empty buffer keeps no more than this. */
#define ROOM_KEPT 65536

static void buffer_reserve(struct buffer *buffer, size_t len)
{
	if (buffer->room - buffer->end >= len)
		return;
	if (buffer->start)
		memmove(buffer->bytes, buffer_data(buffer), buffer_len(buffer));
	buffer->end -= buffer->start;
	buffer->start = 0;
	if (buffer->room - buffer->end >= len + buffer->end / 2)
		return;
	buffer->room = 2 * (buffer->end + len);
	buffer->bytes = realloc(buffer->bytes, buffer->room);
	if (!buffer->bytes)
		die(EX_OSERR, "out of memory");
}

uint8_t *buffer_add(struct buffer *buffer, size_t len)
{
	buffer_reserve(buffer, len);
	buffer->end += len;
	return buffer->bytes + buffer->end - len;
}

void buffer_add_msg(struct buffer *buffer, const struct msg *msg)
{
	msg_encode(buffer_add(buffer, msg_len(msg)), msg);
}

void buffer_free(struct buffer *buffer)
{
	free(buffer->bytes);
	*buffer = (struct buffer){};
}

void buffer_take(struct buffer *buffer, size_t len)
{
	buffer->start += len;
	if (buffer->start < buffer->end)
		return;
	if (buffer->room > ROOM_KEPT)
		buffer_free(buffer);
	buffer->start = 0;
	buffer->end = 0;
}

/* Reads once, and again while that fills the buffer. False if the connection is over. */
bool stream_read(struct stream *stream)
{
	struct buffer *in = &stream->in;
	ssize_t got;

	do {
		buffer_reserve(in, READ_MIN);
		got = recv(stream->fd, in->bytes + in->end, in->room - in->end, 0);
		if (got <= 0)
			return got && (errno == EAGAIN || errno == EINTR);
		in->end += got;
	} while (in->end == in->room && buffer_len(in) < MSG_LEN_MAX);
	return true;
}

/* Writes what the socket will take. False if the connection is over. */
bool stream_write(struct stream *stream)
{
	ssize_t sent;

	if (!buffer_len(&stream->out))
		return true;
	sent = send(stream->fd, buffer_data(&stream->out), buffer_len(&stream->out), MSG_NOSIGNAL);
	if (sent < 0)
		return errno == EAGAIN || errno == EINTR;
	buffer_take(&stream->out, sent);
	return true;
}

void stream_close(struct stream *stream)
{
	if (stream->fd >= 0)
		close(stream->fd);
	stream->fd = -1;
	buffer_free(&stream->in);
	buffer_free(&stream->out);
}
