// SPDX-License-Identifier: GPL-2.0
/*
 * The links to the other nodes. Either side calls, since only one may know of the other.
 * A link is open once it is secured and the two have greeted each other.
 *
 * A problem is text for the operator, or empty if the link ends for no fault.
 */
#include <netinet/in.h>
#include <netinet/tcp.h>

#include "channel.h"

#define LINKS_MAX 64
#define HANDSHAKE_TIMEOUT (2 * NSEC_PER_SEC)
#define SILENCE_TIMEOUT (5 * NSEC_PER_SEC)
#define BACKOFF NSEC_PER_SEC
/* Beyond this much unsent, the core holds entries back. */
#define BACKLOG (256 << 10)
/* And beyond this, the peer has stopped reading. */
#define BACKLOG_MAX (32 << 20)

struct link {
	sd_event_source *source;
	struct channel channel;
	struct contact *contact; /* NULL until it has said who it is */
	uint64_t heard_at, opened_at;
	struct msg position; /* the last that was sent */
	bool used, connecting, greeted, open, broken;
};

static struct link links[LINKS_MAX], *open_link[PAXOS_PEERS_MAX];
static unsigned int links_used; /* none beyond this many is */

#define for_each_link(link) for (link = links; link < links + links_used; link++)

/* Decides how and when to call again. Returns the problem, unless a retry may avoid it. */
static const char *plan_next_call(const struct link *link, const char *problem)
{
	struct contact *contact = link->contact;

	contact->older_key = problem == channel_key_refused;
	if (contact->older_key)
		return "";
	contact->calls++;
	if (*problem || link->channel.answered)
		contact->call_at = now + (*problem ? BACKOFF : BACKOFF / 4);
	return problem;
}

static void link_close(struct link *link, const char *problem)
{
	struct contact *contact = link->contact;

	if (contact) {
		unsigned int peer = contact - contacts;

		if (link->open) {
			open_link[peer] = NULL;
			paxos_disconnect(&paxos, peer);
		} else if (link->channel.caller) {
			problem = plan_next_call(link, problem);
		}
		if (*problem && !open_link[peer]) {
			if (!contact->problem || strcmp(problem, contact->problem))
				say("%s: %s", contact->name, problem);
			contact->problem = problem;
		}
		contact->links--;
	}
	loop_remove(&link->source);
	channel_close(&link->channel);
	*link = (struct link){};
}

static int link_ready(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct link *link = data;

	if (events == EPOLLOUT || (events & EPOLLIN && !(events & EPOLLERR)))
		link->connecting = false;
	if (events == EPOLLOUT)
		return 0;
	link->broken |= !stream_read(&link->channel.stream);
	if (link->open)
		link->heard_at = monotonic();
	return 0;
}

/* If all are taken, the oldest link that is not open is dropped. */
static struct link *link_start(int fd)
{
	struct link *link, *spare = NULL;

	for (link = links; link < links + LINKS_MAX && link->used; link++)
		if (!link->open && (!spare || link->heard_at < spare->heard_at))
			spare = link;
	if (link == links + LINKS_MAX) {
		link = spare;
		link_close(link, "");
	}
	links_used = paxos_max(links_used, link - links + 1);

	socket_set(fd, IPPROTO_TCP, TCP_NODELAY, 1);
	*link = (struct link){ .channel.stream.fd = fd, .heard_at = monotonic(), .used = true };
	link->source = loop_watch(fd, link_ready, link);
	await_stream(link->source, false);
	return link;
}

void peers_accept(int fd)
{
	link_start(fd);
}

static void call(struct contact *contact)
{
	int fd = contact_call(contact);
	struct link *link;

	if (fd < 0)
		return;
	link = link_start(fd);
	link->connecting = true;
	link->channel.caller = true;
	link->channel.older_key = contact->older_key;
	link->contact = contact;
	contact->links++;
}

void peers_tick(void)
{
	struct contact *contact;
	struct link *link;

	for_each_link(link) {
		if (link->used &&
		    now > link->heard_at + (link->open ? SILENCE_TIMEOUT : HANDSHAKE_TIMEOUT))
			link_close(link, "");
	}
	contacts_review();
	for (contact = contacts; contact < contacts + PAXOS_PEERS_MAX; contact++)
		if (!contact->links && now >= contact->call_at && contact_is_needed(contact->name))
			call(contact);
}

/* A key that has been taken out of the file secures nothing from now on. */
void peers_reload(void)
{
	struct link *link;
	struct keys keys;

	contacts_reload();
	keys_read(&keys);
	for_each_link(link)
		if (link->channel.secured && keys.count > 0 &&
		    keys_find(&keys, link->channel.key_id) < 0)
			link_close(link, "");
	explicit_bzero(&keys, sizeof(keys));
}

void peers_drop_all(void)
{
	struct link *link;

	for_each_link(link)
		if (link->used)
			link_close(link, "");
}

/* The other side has given its @name. */
static const char *link_identify(struct link *link, const char *name)
{
	int peer;

	if (!name || (link->contact && strcmp(name, link->contact->name)))
		return "a different node answered at the peer's address";
	if (link->contact)
		return NULL;
	peer = contact_find(name);
	if (peer < 0)
		return "";
	link->contact = &contacts[peer];
	link->contact->links++;
	return NULL;
}

/* If both have called at once, both keep the call of the lower name. */
static bool link_prevails(const struct link *link)
{
	return link->channel.caller == (strcmp(identity.self, link->contact->name) < 0);
}

static const char *link_open(struct link *link, void (*connected)(void))
{
	struct contact *contact = link->contact;
	struct link *existing = open_link[contact - contacts];

	if (existing && now < existing->opened_at + HANDSHAKE_TIMEOUT && link_prevails(existing) &&
	    !link_prevails(link))
		return "";
	if (existing)
		link_close(existing, "");
	link->open = true;
	link->opened_at = now;
	link->heard_at = now;
	open_link[contact - contacts] = link;
	contact->problem = NULL;
	contact->older_key = false;
	contact->unlists = false;
	paxos_connect(&paxos, contact - contacts, contact->name);
	connected();
	return NULL;
}

/* The caller is first, as only it knows whom it greets. */
static void link_greet(struct link *link)
{
	if (!link->greeted)
		greeting_add(&link->channel.sending, link->contact->name);
	link->greeted = true;
}

static const char *link_take_greeting(struct link *link, const struct msg *msg,
				      void (*connected)(void))
{
	const char *problem = link_identify(link, greeting_sender(msg));

	if (problem)
		return problem;
	link_greet(link);
	link->contact->last_kind = greeting_last_kind(msg);
	problem = greeting_take(msg);
	if (problem || replica_renewed)
		return problem ?: "";
	return link_open(link, connected);
}

static const char *link_take(struct link *link, struct msg *msg, void (*connected)(void))
{
	if (!link->open)
		return link_take_greeting(link, msg, connected);
	if (msg->type == PEER_POSITION) {
		link->contact->unlists = msg->flags & PEER_UNLISTED;
		return greeting_take_position(link->contact->name, msg);
	}
	if (msg->type >= QUESTION && msg->type <= ANSWER)
		questions_take(link->contact - contacts, msg);
	else
		paxos_receive(&paxos, link->contact - contacts, msg);
	return NULL;
}

static const char *link_receive(struct link *link, void (*connected)(void))
{
	struct channel *channel = &link->channel;
	const char *problem = channel_receive(channel);
	struct buffer *in = &channel->received;
	struct msg msg;
	long len;

	if (!problem && channel->secured && channel->caller)
		link_greet(link);

	while (!problem && (len = msg_decode(buffer_data(in), buffer_len(in), &msg))) {
		if (len < 0)
			return "the peer sent a malformed message";
		problem = link_take(link, &msg, connected);
		buffer_take(in, len);
	}
	return problem;
}

/* Gives the core what has arrived, and calls @connected for each link that opens. */
void peers_process(void (*connected)(void))
{
	struct link *link;

	for_each_link(link) {
		const char *problem = NULL;

		if (link->used && !link->connecting && !replica_renewed)
			problem = link_receive(link, connected);
		/* Its own greeting or alert lets the other side see what is wrong too. */
		if (problem && channel_seal(&link->channel))
			stream_write(&link->channel.stream);
		if (problem || link->broken)
			link_close(link, problem ?: "");
	}
}

static size_t link_backlog(const struct link *link)
{
	return buffer_len(&link->channel.sending) + buffer_len(&link->channel.stream.out);
}

bool peers_send(struct paxos *p, unsigned int to, const struct msg *msg)
{
	struct link *link = open_link[to];

	/* A peer that counts a vote also learns which commit has it. */
	if (msg->type == MSG_STATUS || msg->type == MSG_ACCEPTED || msg->type == MSG_PROMISE ||
	    msg->type == MSG_BEAT)
		greeting_add_position(&link->channel.sending, link->contact->name, &link->position);
	buffer_add_msg(&link->channel.sending, msg);
	if (buffer_len(&link->channel.sending) >= BACKLOG)
		link->broken |= !channel_seal(&link->channel);
	return link_backlog(link) < BACKLOG;
}

void peers_flush(void)
{
	struct link *link;

	for_each_link(link) {
		struct stream *stream = &link->channel.stream;

		if (!link->used)
			continue;
		link->broken |= !channel_seal(&link->channel) || !stream_write(stream) ||
				link_backlog(link) > BACKLOG_MAX;
		await_stream(link->source, link->connecting || buffer_len(&stream->out));
	}
}

/* Tells the core of connections that have drained. True if there was one. */
bool peers_have_room(void)
{
	bool any = false;
	unsigned int peer;

	for (peer = 0; peer < paxos.nodes; peer++) {
		if (paxos.peer[peer].congested && open_link[peer] &&
		    link_backlog(open_link[peer]) < BACKLOG) {
			paxos.peer[peer].congested = false;
			any = true;
		}
	}
	return any;
}
