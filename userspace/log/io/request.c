// SPDX-License-Identifier: GPL-2.0
/* A client's side of the local socket. Deadlines are in CLOCK_MONOTONIC. */
#include <poll.h>

#include "io.h"

/* The time comes first only so that ids lie together in the store. */
void request_new_id(uint8_t *id)
{
	put_number(id, kl_clock(CLOCK_REALTIME) / NSEC_PER_MSEC, 6);
	fill_random(id + 6, PAXOS_ID_LEN - 6);
}

/* If false, the descriptor is the error of local_connect(). */
bool request_connect(struct stream *stream)
{
	*stream = (struct stream){ .fd = local_connect() };
	return stream->fd >= 0;
}

static bool await(const struct stream *stream, short events, uint64_t deadline)
{
	struct pollfd fd = { stream->fd, events, 0 };
	uint64_t now;

	while ((now = monotonic()) < deadline)
		if (poll(&fd, 1, paxos_min((deadline - now) / NSEC_PER_MSEC + 1, 60000)) > 0)
			return true;
	return false;
}

bool request_send(struct stream *stream, const struct msg *msg, uint64_t deadline)
{
	buffer_add_msg(&stream->out, msg);
	while (stream_write(stream)) {
		if (!buffer_len(&stream->out))
			return true;
		if (!await(stream, POLLOUT, deadline))
			break;
	}
	return false;
}

/* Returns its length, which the caller takes from the buffer when done; 0 for none. */
long request_receive(struct stream *stream, struct msg *msg, uint64_t deadline)
{
	bool open = true;
	long len;

	while (!(len = msg_decode(buffer_data(&stream->in), buffer_len(&stream->in), msg)) &&
	       open) {
		fflush(stdout);
		open = await(stream, POLLIN, deadline) && stream_read(stream);
	}
	if (len < 0)
		die(EX_OSERR, "the server's answer is malformed");
	return len;
}
