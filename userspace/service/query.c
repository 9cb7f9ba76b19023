// SPDX-License-Identifier: GPL-2.0
/* Asks the supervisors of this node, all at once, through the sockets that control.c serves. */
#include <dirent.h>
#include <sys/queue.h>

#include "common/socket.h"
#include "service.h"

#define ANSWER_TIMEOUT (5 * NSEC_PER_SEC)
/* A connection waits only if the supervisor has left thousands of others unanswered. */
#define CONNECT_TIMEOUT_MS 100
#define RESCAN_INTERVAL NSEC_PER_SEC
#define READ_SIZE 16384

struct supervisor {
	SLIST_ENTRY(supervisor) link;
	char *name;
	sd_event_source *source; /* NULL unless connected */
	sd_event_source *timer;
	bool pending; /* neither an answer nor the timeout has come */
	bool answered;
	char *text; /* the start of an incomplete line */
	size_t len;
};

static SLIST_HEAD(, supervisor) supervisors;
static unsigned int nr_pending;
static json_t *states;

static struct {
	const char *name, *request;
	state_fn *fn;
	void *data;
} following;

static void set_state(struct supervisor *s, json_t *state)
{
	nr_pending -= s->pending;
	s->pending = false;
	loop_set_timer(s->timer, NEVER);
	json_object_set_new_nocheck(states, s->name, state);
	if (following.fn)
		following.fn(state, following.data);
}

/* Sets the state of a supervisor that does not answer or does not exist. */
static void presume_state(struct supervisor *s, const char *name, const char *why)
{
	json_t *known = json_object_get(states, s->name);

	set_state(s, state_is_named(known, name) ?
			     json_incref(known) :
			     json_pack("{s:o, s:s, s:s*, s:I}", "name", json_text(s->name), "state",
				       name, "why", why, "changed_us",
				       (json_int_t)(kl_clock(CLOCK_REALTIME) / NSEC_PER_USEC)));
}

static int take_silence(sd_event_source *source, uint64_t usec, void *s)
{
	presume_state(s, STATE_UNKNOWN, "its supervisor does not answer");
	return 0;
}

static void send_request(struct supervisor *s, const char *request);

static int take_answer(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct supervisor *s = data;
	char *end;
	ssize_t got;

	s->text = realloc(s->text, s->len + READ_SIZE);
	if (!s->text)
		die(EX_OSERR, "out of memory");
	got = recv(fd, s->text + s->len, READ_SIZE, MSG_DONTWAIT);
	s->len += got > 0 ? got : 0;
	while ((end = memchr(s->text, '\n', s->len))) {
		s->answered = true;
		set_state(s, json_loadb(s->text, end - s->text, 0, NULL) ?: json_object());
		s->len -= ++end - s->text;
		memmove(s->text, end, s->len);
	}
	if (got > 0)
		return 0;

	loop_remove(&s->source);
	if (s->answered)
		send_request(s, REQUEST_STATE);
	else
		take_silence(NULL, 0, s);
	return 0;
}

static void send_request(struct supervisor *s, const char *request)
{
	char *path = control_path(s->name);
	int fd = socket_connect_path(path, CONNECT_TIMEOUT_MS);

	free(path);
	if (fd >= 0) {
		send(fd, request, strlen(request), MSG_NOSIGNAL);
		s->source = loop_add_input(fd, take_answer, s);
		s->len = 0;
		s->answered = false;
		nr_pending += !s->pending;
		s->pending = true;
		loop_set_timer(s->timer, time_after(ANSWER_TIMEOUT));
	} else if (errno == ENOENT) {
		presume_state(s, state_name(SERVICE_STOPPED), NULL);
	} else if (errno == ECONNREFUSED) {
		presume_state(s, STATE_DEAD, "its supervisor was killed");
	} else {
		take_silence(NULL, 0, s);
	}
}

/* Takes ownership of @name. */
static void add_supervisor(char *name)
{
	struct supervisor *s;

	if (!name || json_object_get(states, name)) {
		free(name);
		return;
	}
	s = allocate(sizeof(*s));
	s->name = name;
	s->timer = loop_add_timer(take_silence, s);
	/* If this process was the slow one, the answer is there too, and goes first. */
	sd_event_source_set_priority(s->timer, SD_EVENT_PRIORITY_IDLE);
	SLIST_INSERT_HEAD(&supervisors, s, link);
	json_object_set_new_nocheck(states, name, json_object());
}

static void connect_all(const char *name, const char *request, bool again)
{
	struct dirent **entries = NULL;
	int count = name ? 0 : scandir(RUN_DIR, &entries, NULL, alphasort), i;
	struct supervisor *s;

	states = states ?: json_object();
	if (name)
		add_supervisor(compose("%s", name));
	for (i = 0; i < count; i++) {
		add_supervisor(control_service(entries[i]->d_name));
		free(entries[i]);
	}
	free(entries);
	SLIST_FOREACH(s, &supervisors, link) {
		if (name && strcmp(s->name, name))
			continue;
		/* A connection takes one request. */
		if (again)
			loop_remove(&s->source);
		if (!s->source)
			send_request(s, request);
	}
}

/*
 * Sends @request to the supervisor of the service @name, or to all if @name is NULL. Returns their
 * states by name, in an object that stays up to date while the event loop runs.
 */
json_t *supervisors_ask(const char *name, const char *request)
{
	connect_all(name, request, true);
	while (nr_pending)
		loop_once(NEVER);
	return states;
}

static int rescan(sd_event_source *timer, uint64_t usec, void *unused)
{
	connect_all(following.name, following.request, false);
	loop_set_timer(timer, time_after(RESCAN_INTERVAL));
	return 0;
}

/*
 * As supervisors_ask(), but does not wait, and also asks supervisors that start later. @fn, if not
 * NULL, gets each state that may have changed.
 */
json_t *supervisors_follow(const char *name, const char *request, state_fn *fn, void *data)
{
	following = (typeof(following)){ name, request, fn, data };
	rescan(loop_add_timer(rescan, NULL), 0, NULL);
	return states;
}
