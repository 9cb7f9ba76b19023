// SPDX-License-Identifier: GPL-2.0
/* Which of the two kinds a channel is. Release 0.2.1 speaks first, whoever has called. */
#include "channel.h"

/* An object of its own, so that its address tells it from a refusal by legacy.c. */
static const char met_legacy[] = LEGACY_REFUSED;
const char *const channel_met_legacy = met_legacy;

/* Shakes hands, and then moves the input to the messages received. */
const char *channel_receive(struct channel *channel)
{
	const struct buffer *in = &channel->stream.in;

	if (!channel->answered && buffer_len(in)) {
		channel->answered = true;
		if (channel->kind == CHANNEL_TLS && legacy_is_hello(in))
			return channel_met_legacy;
		if (channel->kind == CHANNEL_UNKNOWN)
			channel->kind = legacy_is_hello(in) ? CHANNEL_LEGACY : CHANNEL_TLS;
	}
	if (channel->kind == CHANNEL_UNKNOWN)
		return NULL;
	return channel->kind == CHANNEL_TLS ? tls_receive(channel) : legacy_receive(channel);
}

/* Moves the messages to send to the output. False if the channel is broken. */
bool channel_seal(struct channel *channel)
{
	if (channel->kind == CHANNEL_TLS)
		return tls_seal(channel);
	if (buffer_len(&channel->sending))
		legacy_seal(channel);
	return true;
}

void channel_close(struct channel *channel)
{
	tls_end(channel);
	stream_close(&channel->stream);
	buffer_free(&channel->sending);
	buffer_free(&channel->received);
	explicit_bzero(channel, sizeof(*channel));
}
