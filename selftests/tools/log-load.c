// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: log-load CLIENTS SECONDS MOST [TAG]
 *
 * Each client appends 64 bytes at a time to klease-log, until the time is up or
 * MOST entries are in. It prints the rate, and then the nanoseconds that each
 * append of the first client took. With TAG, it prints instead "INDEX TEXT" as
 * each is acknowledged, where TEXT is what the entry starts with.
 */
#include <sys/epoll.h>

#include "log/io/io.h"

#define ENTRY_LEN 64
#define SAMPLES 100000
#define PATIENCE_MS 120000

struct client {
	struct stream stream;
	char text[ENTRY_LEN];
	uint64_t sent_at;
};

static const char *tag;
static uint64_t sent, took[SAMPLES];

static void append(struct client *client)
{
	struct msg msg = {
		.type = ASK_SUBMIT,
		.entry = { .kind = ENTRY_DATA, .len = ENTRY_LEN, .data = (void *)client->text }
	};

	memset(client->text, ' ', ENTRY_LEN);
	client->text[snprintf(client->text, ENTRY_LEN, "%.32s-%" PRIu64, tag ?: "load", sent++)] =
		' ';
	client->sent_at = monotonic();
	request_new_id(msg.entry.id);
	if (!request_send(&client->stream, &msg, UINT64_MAX))
		die(1, "the server has gone");
}

static void collect(struct client *client)
{
	struct msg answer;
	long len = stream_read(&client->stream) ?
			   request_receive(&client->stream, &answer, UINT64_MAX) :
			   0;

	if (!len || answer.type != TELL_DONE)
		die(1, "an append failed");
	if (tag)
		printf("%" PRIu64 " %.*s\n", answer.slot, (int)strcspn(client->text, " "),
		       client->text);
	buffer_take(&client->stream.in, len);
}

int main(int argc, char **argv)
{
	uint64_t start = monotonic(), end, most, samples = 0, i;
	int count, running, set = epoll_create1(0);
	struct epoll_event events[64];
	struct client *clients;

	report_as("log-load", print_masked);
	if (argc < 4)
		die(2, "usage: log-load CLIENTS SECONDS MOST [TAG]");
	end = start + atoi(argv[2]) * NSEC_PER_SEC;
	most = atoll(argv[3]);
	tag = argv[4];
	clients = calloc(atoi(argv[1]), sizeof(*clients));
	for (running = 0; running < atoi(argv[1]); running++) {
		events[0] = (struct epoll_event){ EPOLLIN, { .ptr = &clients[running] } };
		if (!request_connect(&clients[running].stream) ||
		    epoll_ctl(set, EPOLL_CTL_ADD, clients[running].stream.fd, events))
			die(1, "no server");
		append(&clients[running]);
	}

	while (running) {
		fflush(stdout);
		count = epoll_wait(set, events, ARRAY_SIZE(events), PATIENCE_MS);
		if (!count)
			die(1, "no answer");
		while (count-- > 0) {
			struct client *client = events[count].data.ptr;

			collect(client);
			if (client == clients && samples < SAMPLES)
				took[samples++] = monotonic() - client->sent_at;
			if (sent < most && monotonic() < end)
				append(client);
			else
				running--;
		}
	}
	if (!tag)
		printf("%.1f\n", (double)sent * NSEC_PER_SEC / (monotonic() - start));
	for (i = 0; !tag && i < samples; i++)
		printf("%" PRIu64 "\n", took[i]);
	return 0;
}
