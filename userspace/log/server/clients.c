// SPDX-License-Identifier: GPL-2.0
/*
 * Local clients, each with one request at a time. This node answers them from
 * its own copy: a submission when it sees it chosen, and a read once it has
 * caught up with what the leader had when the read began.
 */
#include <stdarg.h>
#include <sys/queue.h>

#include "server.h"

#define CLIENTS_MAX 900
#define ID_BUCKETS 1024
/* A client with this much unread gets no more entries, and its requests wait. */
#define BACKLOG (64 << 10)
/* No entry is submitted while this much is under way; the room that stores keep rests on it. */
#define WINDOW (256 << 10)

enum task {
	IDLE,
	SUBMITTING, /* the request stays in the input buffer */
	READ_QUEUED,
	READ_ASKED,
	READING,
	CLOSING,
};

struct client {
	struct source source;
	struct client *next;
	struct stream stream;
	enum task task;
	bool stirred; /* it has had input since it was last looked at */
	bool broken;
	uint8_t id[PAXOS_ID_LEN];
	size_t len; /* of the request */
	uint64_t asked; /* the value of attempt when it was submitted */
	uint8_t flags;
	bool caught_up; /* and told so */
	uint64_t index; /* the next to read */
	uint64_t slot; /* where to look for that; 0 if not known */
	uint64_t end; /* the slot that the read must reach */

	/* While it is SUBMITTING. */
	LIST_ENTRY(client) by_id;
	TAILQ_ENTRY(client) by_age;
};

static struct client *clients;
static LIST_HEAD(bucket, client) submitting[ID_BUCKETS];
static unsigned int nr_clients;
static TAILQ_HEAD(queue, client) submissions = TAILQ_HEAD_INITIALIZER(submissions);
static bool window_moved;
/* Requests can be lost whenever the leader or the connection to it changes. */
static uint64_t attempt = 1, ready_ballot;
static uint64_t read_round;
static bool read_under_way;

#define for_each_client(client) for (client = clients; client; client = client->next)

/* An id ends in random bytes, or is a hash already. */
static struct bucket *bucket_of(const uint8_t *id)
{
	return &submitting[get_number(id + PAXOS_ID_LEN - 2, 2) % ID_BUCKETS];
}

static void start_submitting(struct client *client, const uint8_t *id, size_t len)
{
	client->task = SUBMITTING;
	client->len = len;
	client->asked = 0;
	memcpy(client->id, id, PAXOS_ID_LEN);
	LIST_INSERT_HEAD(bucket_of(id), client, by_id);
	TAILQ_INSERT_TAIL(&submissions, client, by_age);
	batch_note_request();
}

static void stop_submitting(struct client *client)
{
	if (client->task != SUBMITTING)
		return;
	LIST_REMOVE(client, by_id);
	TAILQ_REMOVE(&submissions, client, by_age);
	window_moved = true;
	client->task = IDLE;
}

static void tell(struct client *client, uint8_t type, uint64_t number, const char *text)
{
	struct msg msg = { .type = type, .slot = number };

	if (text)
		msg.entry = (struct entry){ .kind = ENTRY_DATA,
					    .data = (const uint8_t *)text,
					    .len = strlen(text) };
	buffer_add_msg(&client->stream.out, &msg);
}

static __printf(3, 4) void refuse(struct client *client, int status, const char *format, ...)
{
	char text[512];
	va_list args;

	va_start(args, format);
	vsnprintf(text, sizeof(text), format, args);
	va_end(args);
	tell(client, TELL_ERROR, status, text);
	stop_submitting(client);
	client->task = CLOSING;
}

static void client_ready(struct source *source, uint32_t events)
{
	struct client *client = (struct client *)source;

	if (events == EPOLLOUT)
		return;
	client->broken |= !stream_read(&client->stream) ||
			  buffer_len(&client->stream.in) > 2 * MSG_LEN_MAX;
	client->stirred = true;
}

void clients_accept(int fd)
{
	struct client *client = calloc(1, sizeof(*client));

	if (!client) {
		close(fd);
		return;
	}
	*client = (struct client){ .source.ready = client_ready, .next = clients, .stream.fd = fd };
	clients = client;
	loop_set(&client->source, fd, EPOLLIN);
	if (++nr_clients > CLIENTS_MAX)
		refuse(client, EX_UNAVAILABLE, "the server has %d clients already", CLIENTS_MAX);
	else if (!local_client_trusted(fd))
		refuse(client, EX_NOPERM, "the log is only for root and the group klease");
}

static long peek(const struct client *client, struct msg *msg)
{
	return msg_decode(buffer_data(&client->stream.in), buffer_len(&client->stream.in), msg);
}

/* Is @entry, which has its id, what @request asks for? */
static bool is_same(const struct entry *request, const struct entry *entry)
{
	if (request->kind == ENTRY_TRIM)
		return entry->kind == ENTRY_TRIM && entry->trim == request->trim;
	if (entry->kind == ENTRY_STUB)
		return !entry->digest || entry->digest == store_digest(request);
	return entry->kind == ENTRY_DATA && entry->len == request->len &&
	       !memcmp(entry->data, request->data, entry->len);
}

static void submitted(struct client *client, const struct entry *entry)
{
	struct msg request;

	peek(client, &request);
	if (!is_same(&request.entry, entry))
		refuse(client, EX_DATAERR,
		       "entry %" PRIu64 " has this id, and other content; nothing was appended",
		       entry->index);
	else if (entry->kind == ENTRY_TRIM && entry->trim > entry->index + 1)
		refuse(client, 1, "the log ends at %" PRIu64 "; nothing was trimmed", entry->index);
	else
		tell(client, TELL_DONE, entry->index, NULL);
	batch_note_answer();
	buffer_take(&client->stream.in, client->len);
	stop_submitting(client);
	client->stirred = buffer_len(&client->stream.in);
}

/* Several clients may wait for one id, as when one retries. Without @entry, there is no room. */
static void answer_all(const uint8_t *id, const struct entry *entry)
{
	struct client *client, *next;

	for (client = LIST_FIRST(bucket_of(id)); client; client = next) {
		next = LIST_NEXT(client, by_id);
		if (memcmp(client->id, id, PAXOS_ID_LEN))
			continue;
		if (entry)
			submitted(client, entry);
		else
			refuse(client, EX_IOERR,
			       "cannot write the entry: at the leader or too many members, %s",
			       NO_ROOM);
	}
}

void clients_applied(struct paxos *p, uint64_t slot, const struct entry *entry)
{
	if (entry->kind != ENTRY_VOID && entry->kind != ENTRY_MEMBERS)
		answer_all(entry->id, entry);
}

void clients_no_room(struct paxos *p, const uint8_t *id)
{
	answer_all(id, NULL);
}

void clients_read_at(struct paxos *p, uint64_t round, uint64_t slot)
{
	struct client *client;

	if (round != read_round || !read_under_way)
		return;
	read_under_way = false;
	for_each_client(client) {
		if (client->task == READ_ASKED) {
			client->task = READING;
			client->end = slot;
		}
	}
}

void clients_ask_again(void)
{
	attempt++;
	read_under_way = false;
}

void clients_fail_all(void)
{
	struct client *client;

	for_each_client(client)
		if (client->task != IDLE && client->task != CLOSING)
			refuse(client, EX_IOERR, "%s%s", db_problem,
			       client->task == SUBMITTING ? "; other nodes may have the entry" :
							    "");
}

static void take_request(struct client *client)
{
	struct msg msg;
	long len = peek(client, &msg);
	char *status;

	client->stirred = false;
	if (len < 0)
		refuse(client, EX_USAGE, "a malformed request, or an entry of more than 1 MiB");
	if (len <= 0)
		return;

	if (msg.type == ASK_STATUS) {
		status = status_json();
		tell(client, TELL_DONE, 0, status);
		free(status);
	} else if (*db_problem) {
		refuse(client, EX_IOERR, "%s", db_problem);
	} else if (msg.type == ASK_SUBMIT && msg.entry.kind <= ENTRY_TRIM) {
		start_submitting(client, msg.entry.id, len);
		return;
	} else if (msg.type == ASK_READ && paxos.starved) {
		refuse(client, EX_IOERR, "this node has fallen behind, as %s", NO_ROOM);
	} else if (msg.type == ASK_READ) {
		client->task = READ_QUEUED;
		client->flags = msg.flags;
		client->index = msg.slot;
		client->slot = 0;
		client->caught_up = false;
	} else {
		refuse(client, EX_USAGE, "the server does not know this request; upgrade it");
	}
	buffer_take(&client->stream.in, len);
	client->stirred = buffer_len(&client->stream.in);
}

static void submit(struct client *client)
{
	struct entry found;
	struct msg msg;

	client->asked = attempt;
	peek(client, &msg);
	if (paxos_find(&paxos, client->id, &found))
		submitted(client, &found);
	else if (paxos.full && msg.entry.kind == ENTRY_DATA)
		refuse(client, EX_IOERR, "cannot write the entry: %s", NO_ROOM);
	else
		paxos_submit(&paxos, &msg.entry);
}

/* The oldest first. An answer may take any client out of the list, so then it starts again. */
static void submit_within_window(void)
{
	struct client *client = TAILQ_FIRST(&submissions);
	size_t under_way = 0;

	while (client && under_way < WINDOW) {
		if (client->asked != attempt)
			submit(client);
		under_way = window_moved ? 0 : under_way + client->len;
		client = window_moved ? TAILQ_FIRST(&submissions) : TAILQ_NEXT(client, by_age);
		window_moved = false;
	}
}

/* Those that have been submitted come first in the list. */
static bool entries_wait(void)
{
	return !TAILQ_EMPTY(&submissions) && TAILQ_LAST(&submissions, queue)->asked != attempt;
}

static bool entries_under_way(void)
{
	return !TAILQ_EMPTY(&submissions) && TAILQ_FIRST(&submissions)->asked == attempt;
}

/* All that wait go in one question, but none joins a question that is older than itself. */
static void ask_reads(void)
{
	struct client *client;
	uint8_t flags = 0;

	for_each_client(client) {
		if (client->task == READ_QUEUED || client->task == READ_ASKED) {
			client->task = READ_ASKED;
			flags |= client->flags;
			read_under_way = true;
		}
	}
	if (read_under_way)
		paxos_read(&paxos, ++read_round, flags & MSG_QUORUM);
}

/* A leader whose lease has passed on need not know it yet; the hint does. */
static uint64_t usable_ballot(void)
{
	uint64_t ballot = paxos_ready_ballot(&paxos);
	const char *hint = lease_hint();

	return !paxos.role && ballot && hint && strcmp(hint, paxos_leader(&paxos)) ? 0 : ballot;
}

static bool has_request(const struct client *client)
{
	return client->task == IDLE && client->stirred && buffer_len(&client->stream.out) < BACKLOG;
}

void clients_process(void)
{
	uint64_t ballot = usable_ballot();
	struct client *client;

	if (ballot != ready_ballot)
		clients_ask_again();
	ready_ballot = ballot;

	for_each_client(client)
		if (has_request(client) && !client->broken)
			take_request(client);
	window_moved = false;
	if (ballot && entries_wait() && !replica_awaits_members() &&
	    batch_is_due(entries_under_way()))
		submit_within_window();
	if (ballot && !read_under_way)
		ask_reads();
}

/* Queues as much as the client will take. True if there is more. */
static bool feed(struct client *client)
{
	const struct summary *chosen = &paxos.state.chosen;
	struct msg msg = { .type = TELL_ENTRY };
	uint64_t end = client->caught_up ? chosen->slot : client->end;

	if (chosen->slot < client->end)
		return false;
	client->index = client->index ?: chosen->trimmed + 1;
	if (client->slot <= paxos.state.base.slot)
		client->slot = paxos_slot_of(&paxos, client->index);

	for (; client->index > chosen->trimmed && client->slot <= end; client->slot++) {
		if (buffer_len(&client->stream.out) >= BACKLOG)
			return true;
		store_get(&paxos, client->slot, &msg.entry);
		if (msg.entry.index < client->index)
			continue;
		if (msg.entry.index > client->index || msg.entry.kind != ENTRY_DATA)
			break;
		buffer_add_msg(&client->stream.out, &msg);
		client->index++;
	}

	if (client->index <= chosen->trimmed || client->slot <= end) {
		refuse(client, 1, "entry %" PRIu64 " has been trimmed; see 'klease-log status'",
		       client->index);
	} else if (!client->caught_up) {
		tell(client, TELL_DONE, client->index - 1, NULL);
		client->caught_up = true;
		client->task = client->flags & ASK_FOLLOW ? READING : IDLE;
		return client->task == READING;
	}
	return false;
}

/* Returns true if another round has something to do at once. */
bool clients_flush(void)
{
	struct client **link = &clients, *client;
	bool again = usable_ballot() != ready_ballot;

	while ((client = *link)) {
		struct stream *stream = &client->stream;
		bool more = client->task == READING && feed(client);

		if (client->broken || !stream_write(stream) ||
		    (client->task == CLOSING && !buffer_len(&stream->out))) {
			*link = client->next;
			stop_submitting(client);
			stream_close(stream);
			free(client);
			nr_clients--;
			continue;
		}
		loop_set(&client->source, stream->fd,
			 EPOLLIN | (more || buffer_len(&stream->out) ? EPOLLOUT : 0));
		again |= has_request(client) ||
			 (client->task == READ_QUEUED && ready_ballot && !read_under_way);
		link = &client->next;
	}
	return again || (window_moved && entries_wait());
}
