// SPDX-License-Identifier: GPL-2.0
/* What the roster asks of the program that it runs in. */
#include <blake2.h>

#include "common/crypto.h"
#include "witness.h"

static u64 digest(const void *data, size_t len)
{
	__be64 hash[BLAKE2S_OUTBYTES / sizeof(__be64)];

	blake2s((u8 *)hash, data, NULL, sizeof(hash), len, 0);
	return be64toh(hash[0]);
}

static u64 random_u64(void)
{
	u64 value;

	fill_random(&value, sizeof(value));
	return value;
}

static void announce(struct kl_roster *ours, enum klease_event event, const struct kl_peer *peer)
{
	if (peer)
		say("%s %s", klease_event_name(event), peer->member.name);
	else if (event == KLEASE_EVENT_NODE_STATE)
		say("%s", ours->voting ? "voting" : "in quarantine");
	else if (event == KLEASE_EVENT_RELOADED)
		say("reloaded; change of voters: %s", klease_change_name(ours->change));
}

const struct kl_host witness_host = {
	.digest = digest,
	.random = random_u64,
	.send_hello = net_send_hello,
	.send_record = net_send_record,
	.answer = net_answer,
	.receive = votes_receive,
	.event = announce,
	.store = store_begin,
};
