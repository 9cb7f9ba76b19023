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
/* Of users outside the group, who can only look at the services. */
#define STRANGERS_MAX 64
#define ID_BUCKETS 1024
/* A client with this much unread gets no more entries, and its requests wait. */
#define BACKLOG (64 << 10)
/* No entry is submitted while this much is under way; the stores' reserve is sized for it. */
#define WINDOW (256 << 10)

enum task {
	IDLE,
	SUBMITTING, /* the request stays in the input buffer */
	READ_QUEUED,
	READ_ASKED,
	READING,
	QUESTIONING,
	CLOSING,
};

struct client {
	sd_event_source *source;
	struct client *next;
	struct stream stream;
	enum task task;
	enum trust trust;
	bool has_new_input; /* since the client was last processed */
	bool broken;
	uint8_t id[PAXOS_ID_LEN];
	size_t len; /* of the request */
	uint64_t asked; /* the value of attempt when it was submitted */
	uint8_t flags;
	bool caught_up; /* and told so */
	uint64_t index; /* the next to read */
	uint64_t slot; /* where to look for that; 0 if not known */
	uint64_t end; /* the slot that the read must reach */
	char *key; /* if the read is a get */
	uint64_t epoch, skips; /* when the read was asked of the leader */
	uint64_t question;

	/* While it is SUBMITTING. */
	LIST_ENTRY(client) by_id;
	TAILQ_ENTRY(client) by_age;
};

static struct client *clients;
static LIST_HEAD(bucket, client) submitting[ID_BUCKETS];
static unsigned int nr_clients, nr_strangers;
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

static int client_ready(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct client *client = data;

	if (events == EPOLLOUT)
		return 0;
	client->broken |= !stream_read(&client->stream) ||
			  buffer_len(&client->stream.in) > 2 * MSG_LEN_MAX;
	client->has_new_input = true;
	return 0;
}

void clients_accept(int fd)
{
	struct client *client = calloc(1, sizeof(*client));

	if (!client) {
		close(fd);
		return;
	}
	*client = (struct client){ .next = clients, .stream.fd = fd };
	clients = client;
	client->source = loop_watch(fd, client_ready, client);
	await_stream(client->source, false);
	client->trust = local_client_trust(fd);
	nr_strangers += !client->trust;
	if (++nr_clients > CLIENTS_MAX)
		refuse(client, EX_UNAVAILABLE, "the server has %d clients already", CLIENTS_MAX);
	else if (!client->trust && nr_strangers > STRANGERS_MAX)
		refuse(client, EX_NOPERM, "too many clients are not in the group klease");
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
	if (request->kind == ENTRY_PUT)
		return entry->kind >= ENTRY_PUT;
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
	else if (entry->kind == ENTRY_REFUSED)
		refuse(client, EXIT_LOST,
		       "the token %" PRIu64 " has written under this lease; nothing was stored",
		       entry->token);
	else
		tell(client, TELL_DONE,
		     entry->kind == ENTRY_PUT ? paxos.state.chosen.slot : entry->index, NULL);
	batch_note_answer();
	buffer_take(&client->stream.in, client->len);
	stop_submitting(client);
	client->has_new_input = buffer_len(&client->stream.in);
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
	struct client *client;

	if (entry->kind != ENTRY_VOID && entry->kind != ENTRY_MEMBERS)
		answer_all(entry->id, entry);
	if (entry->kind != ENTRY_PUT)
		return;
	for_each_client(client)
		if (client->key && values_match(client->key, client->flags, entry))
			client->caught_up = false;
}

void clients_take_answer(const struct msg *msg)
{
	struct client *client;

	for_each_client(client)
		if (client->task == QUESTIONING && client->question == msg->round)
			buffer_add_msg(&client->stream.out, msg);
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

static void start_reading(struct client *client, const struct msg *ask)
{
	bool get = ask->type == ASK_GET;

	free(client->key);
	client->key = get ? compose("%.*s", (int)ask->entry.len, ask->entry.data) : NULL;
	client->task = READ_QUEUED;
	client->flags = ask->flags | (get ? MSG_QUORUM : 0);
	client->index = ask->slot;
	client->slot = 0;
	client->caught_up = false;
}

static void start_questioning(struct client *client, struct msg *question)
{
	client->task = QUESTIONING;
	client->question = replica_new_id();
	question->round = client->question;
	question->flags = PASS_ON | (client->trust == TRUST_ROOT ? FROM_ROOT : 0);
	questions_take(PAXOS_SELF, question);
}

static void take_request(struct client *client)
{
	struct msg msg;
	long len = peek(client, &msg);
	char *status;
	bool reads;

	client->has_new_input = false;
	if (len < 0)
		refuse(client, EX_USAGE, "a malformed request, or an entry of more than 1 MiB");
	if (len <= 0)
		return;

	reads = msg.type == ASK_READ || msg.type == ASK_GET;
	if (values_refusal(&msg, client->trust)) {
		refuse(client, EX_NOPERM, "%s", values_refusal(&msg, client->trust));
	} else if (msg.type == ASK_STATUS) {
		status = status_json();
		tell(client, TELL_DONE, 0, status);
		free(status);
	} else if (msg.type == QUESTION) {
		start_questioning(client, &msg);
	} else if (*db_problem) {
		refuse(client, EX_IOERR, "%s", db_problem);
	} else if (msg.type == ASK_SUBMIT && entry_is_request(&msg.entry)) {
		start_submitting(client, msg.entry.id, len);
		return;
	} else if (reads && paxos.starved) {
		refuse(client, EX_IOERR, "this node has fallen behind, as %s", NO_ROOM);
	} else if (reads && (msg.type == ASK_READ || msg.entry.len <= PUT_NAME_MAX)) {
		start_reading(client, &msg);
	} else {
		refuse(client, EX_USAGE, "the server does not know this request; upgrade it");
	}
	buffer_take(&client->stream.in, len);
	client->has_new_input = buffer_len(&client->stream.in);
}

static void submit(struct client *client)
{
	struct entry found;
	struct msg msg;

	client->asked = attempt;
	peek(client, &msg);
	if (paxos_find(&paxos, client->id, &found))
		submitted(client, &found);
	else if (paxos.full && entry_needs_room(&msg.entry))
		refuse(client, EX_IOERR, "cannot write the entry: %s", NO_ROOM);
	else if (msg.entry.kind == ENTRY_PUT && values_obstacle())
		refuse(client, EX_UNAVAILABLE, "klease-log on %s has no keys; upgrade it",
		       values_obstacle());
	else if (msg.entry.kind == ENTRY_PUT && !paxos_sees_quorum(&paxos))
		refuse(client, EX_UNAVAILABLE,
		       "too few members are connected; a put that was under way may still take effect");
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
			client->epoch = lease_epoch();
			client->skips = paxos.skips;
			flags |= client->flags;
			read_under_way = true;
		}
	}
	if (read_under_way)
		paxos_read(&paxos, ++read_round, flags & MSG_QUORUM);
}

/* A leader may not know yet that its lease has moved, but the hint shows it. */
static uint64_t usable_ballot(void)
{
	uint64_t ballot = paxos_ready_ballot(&paxos);
	const char *hint = lease_hint();

	return !paxos.role && ballot && hint && strcmp(hint, paxos_leader(&paxos)) ? 0 : ballot;
}

static bool has_request(const struct client *client)
{
	return client->task == IDLE && client->has_new_input &&
	       buffer_len(&client->stream.out) < BACKLOG;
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

/* A follower gets all of its values again after each change, and after each rise of the epoch. */
static void feed_values(struct client *client)
{
	if (client->skips != paxos.skips || (client->caught_up && client->epoch < lease_epoch())) {
		client->task = READ_QUEUED;
		client->caught_up = false;
	} else if (!client->caught_up && paxos.state.chosen.slot >= client->end &&
		   buffer_len(&client->stream.out) < BACKLOG) {
		values_list(&client->stream.out, client->key, client->flags, client->trust);
		tell(client, TELL_DONE, client->epoch, NULL);
		client->caught_up = true;
		client->task = client->flags & ASK_FOLLOW ? READING : IDLE;
	}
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
		client->slot = paxos_next(&paxos, client->slot);
		if (client->slot > end)
			break;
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
		bool more = client->task == READING && !client->key && feed(client);

		if (client->task == READING && client->key)
			feed_values(client);
		if (client->broken || !stream_write(stream) ||
		    (client->task == CLOSING && !buffer_len(&stream->out))) {
			*link = client->next;
			stop_submitting(client);
			loop_remove(&client->source);
			stream_close(stream);
			nr_clients--;
			nr_strangers -= !client->trust;
			free(client->key);
			free(client);
			continue;
		}
		await_stream(client->source, more || buffer_len(&stream->out));
		again |= has_request(client) ||
			 (client->task == READ_QUEUED && ready_ballot && !read_under_way);
		link = &client->next;
	}
	return again || (window_moved && entries_wait());
}
