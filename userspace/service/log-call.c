// SPDX-License-Identifier: GPL-2.0
#include "log-call.h"
#include "log/io/io.h"

#define RETRY NSEC_PER_SEC

struct call {
	struct log_call public;
	struct buffer request;
	struct stream stream;
	sd_event_source *input, *retry;
	json_t *gathered; /* the values since the last TELL_DONE */
	bool follows, all_asked;
};

static void hang_up(struct call *call)
{
	loop_remove(&call->input);
	stream_close(&call->stream);
	json_object_clear(call->gathered);
}

static void fail(struct call *call, int status, const char *text, int len)
{
	call->public.status = status;
	call->public.done = status == EXIT_LOST;
	snprintf(call->public.error, sizeof(call->public.error), "%.*s", len, text);
	hang_up(call);
	if (!call->public.done)
		loop_set_timer(call->retry, time_after(RETRY));
}

/* The last line is the one for root, if the server has sent that. */
static void take_value(struct call *call, const struct entry *entry)
{
	const uint8_t *line;
	struct put put;

	if (!put_parse(entry, &put))
		return;
	line = memrchr(put.value, '\n', put.len);
	line = line ? line + 1 : put.value;
	json_object_set_new_nocheck(
		call->gathered, put.key,
		json_loadb((const char *)line, put.value + put.len - line, 0, NULL) ?: json_null());
}

static bool all_answered(struct call *call)
{
	const char *node;
	json_t *answer;

	json_object_foreach(call->public.results, node, answer)
		if (json_is_null(answer))
			return false;
	return call->all_asked;
}

static void take_answer(struct call *call, const struct msg *msg)
{
	const char *node = (const char *)msg->entry.data;
	size_t skipped = strlen(node) + 1;
	json_t *answer = json_null();

	if (msg->type == ANSWER)
		answer = json_pack("[io]", (int)msg->slot,
				   json_stringn_nocheck(node + skipped, msg->entry.len - skipped));
	if (*node)
		json_object_set_new_nocheck(call->public.results, node, answer);
	call->all_asked |= !*node;
}

/* Returns true if this completes the call. */
static bool take(struct call *call, const struct msg *msg)
{
	switch (msg->type) {
	case TELL_ENTRY:
		take_value(call, &msg->entry);
		return false;
	case QUESTION_SENT:
	case ANSWER:
		take_answer(call, msg);
		return all_answered(call);
	case TELL_DONE:
		json_decref(call->public.results);
		call->public.results = call->gathered;
		call->gathered = json_object();
		call->public.number = msg->slot;
		return true;
	default:
		return false;
	}
}

static int take_input(sd_event_source *source, int fd, uint32_t events, void *data)
{
	static const char gone[] = "klease-log has stopped";
	struct call *call = data;
	struct buffer *in = &call->stream.in;
	bool open = stream_read(&call->stream), done = false;
	struct msg msg;
	long len;

	while ((len = msg_decode(buffer_data(in), buffer_len(in), &msg)) > 0 &&
	       msg.type != TELL_ERROR) {
		done |= take(call, &msg);
		buffer_take(in, len);
	}
	if (done) {
		call->public.done = true;
		call->public.status = 0;
	}
	if (done && !call->follows)
		hang_up(call);
	else if (len > 0)
		fail(call, msg.slot, (const char *)msg.entry.data, msg.entry.len);
	else if (len < 0 || !open)
		fail(call, EX_UNAVAILABLE, gone, sizeof(gone));
	if ((done || call->public.status == EXIT_LOST) && call->public.on_done)
		call->public.on_done(call->public.data);
	return 0;
}

/* The request is small, so the socket takes all of it. */
static int attempt(sd_event_source *source, uint64_t usec, void *data)
{
	static const char absent[] = "klease-log is not running on this node";
	struct call *call = data;

	if (!request_connect(&call->stream)) {
		fail(call, EX_UNAVAILABLE, absent, sizeof(absent));
		return 0;
	}
	call->public.status = 0;
	send(call->stream.fd, buffer_data(&call->request), buffer_len(&call->request),
	     MSG_NOSIGNAL);
	call->input = loop_watch(call->stream.fd, take_input, call);
	return 0;
}

static struct log_call *begin(const struct msg *msg)
{
	struct call *call = allocate(sizeof(*call));

	call->public.results = json_object();
	call->gathered = json_object();
	call->follows = msg->flags & ASK_FOLLOW;
	call->retry = loop_add_timer(attempt, call);
	buffer_add_msg(&call->request, msg);
	attempt(NULL, 0, call);
	return &call->public;
}

static struct entry data_entry(const char *data, size_t len)
{
	return (struct entry){ .kind = ENTRY_DATA, .data = (const uint8_t *)data, .len = len };
}

struct log_call *log_get(const char *key, unsigned int flags)
{
	return begin(&(struct msg){
		.type = ASK_GET,
		.flags = (flags & LOG_PREFIX ? ASK_PREFIX : 0) |
			 (flags & LOG_FOLLOW ? ASK_FOLLOW : 0),
		.entry = data_entry(key, strlen(key)),
	});
}

struct log_call *log_put(const char *key, json_t *for_all, json_t *for_root, const char *lease,
			 uint64_t token)
{
	struct msg msg = { .type = ASK_SUBMIT };
	struct log_call *call;
	char *value;
	size_t len;
	FILE *out = text_open(&value, &len);

	json_dumpf(for_all, out, JSON_COMPACT);
	if (for_root && !json_equal(for_all, for_root)) {
		fputc('\n', out);
		json_dumpf(for_root, out, JSON_COMPACT);
	}
	fclose(out);
	msg.entry = put_encode(key, lease ?: "", value, len);
	msg.entry.token = token;
	request_new_id(msg.entry.id);
	call = begin(&msg);
	free((void *)msg.entry.data);
	free(value);
	return call;
}

struct log_call *log_ask(const char *node, const char *const *arguments)
{
	struct log_call *call;
	char *words;
	size_t len;
	FILE *out = text_open(&words, &len);

	for (fprintf(out, "%s%c", node ?: "", '\0'); *arguments; arguments++)
		fprintf(out, "%s%c", *arguments, '\0');
	fclose(out);
	call = begin(&(struct msg){ .type = QUESTION, .entry = data_entry(words, len) });
	free(words);
	return call;
}

bool log_wait(struct log_call *call, uint64_t until)
{
	while (!call->done && !call->status && monotonic() < until)
		loop_once(until);
	if (!call->done && !call->status)
		snprintf(call->error, sizeof(call->error),
			 "klease-log has not answered; see 'klease-log status'");
	return call->done;
}

void log_end(struct log_call **public)
{
	struct call *call = (struct call *)*public;

	if (!call)
		return;
	hang_up(call);
	loop_remove(&call->retry);
	buffer_free(&call->request);
	json_decref(call->gathered);
	json_decref(call->public.results);
	free(call);
	*public = NULL;
}
