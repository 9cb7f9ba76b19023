// SPDX-License-Identifier: GPL-2.0
/* TCP to the other nodes, at the addresses and ports of their leases. The lower number calls. */
#include <netinet/in.h>
#include <netinet/tcp.h>

#include "server.h"

#define LINKS_MAX 48
#define HANDSHAKE_TIMEOUT (2 * NSEC_PER_SEC)
#define SILENCE_TIMEOUT (5 * NSEC_PER_SEC)
/* Beyond this much unsent, the core holds entries back. */
#define BACKLOG (256 << 10)

struct link {
	struct source source;
	struct channel channel;
	uint64_t heard_at;
	bool used;
	bool broken;
};

struct listener {
	struct source source;
	int fd;
};

static struct link links[LINKS_MAX], *open_link[PAXOS_NODES_MAX];
static struct listener listeners[2];
static const char *problems[PAXOS_NODES_MAX];
static unsigned int calls[PAXOS_NODES_MAX];
static unsigned int links_used; /* none beyond this many is */

#define for_each_link(link) for (link = links; link < links + links_used; link++)

const char *peers_problem(unsigned int peer)
{
	return problems[peer];
}

static void link_close(struct link *link, const char *problem)
{
	int peer = link->channel.peer;

	if (peer >= 0 && problem && problem != problems[peer] && !open_link[peer])
		say("%s: %s", members.names[peer], problem);
	if (peer >= 0 && open_link[peer] == link) {
		open_link[peer] = NULL;
		paxos_connection(&paxos, peer, false);
	}
	if (peer >= 0 && problem && !open_link[peer])
		problems[peer] = problem;
	stream_close(&link->channel.stream);
	buffer_free(&link->channel.messages);
	explicit_bzero(link, sizeof(*link));
}

static void link_ready(struct source *source, uint32_t events)
{
	struct link *link = (struct link *)source;

	if (events == EPOLLOUT)
		return;
	link->broken |= !stream_read(&link->channel.stream);
	if (link->channel.stage == OPEN)
		link->heard_at = now;
}

/* If all are taken, the oldest that is not open makes way. */
static void link_start(int fd, int peer)
{
	struct link *link, *spare = NULL;

	for (link = links; link < links + LINKS_MAX && link->used; link++)
		if (link->channel.stage != OPEN && (!spare || link->heard_at < spare->heard_at))
			spare = link;
	if (link == links + LINKS_MAX) {
		link = spare;
		link_close(link, NULL);
	}
	links_used = paxos_max(links_used, link - links + 1);

	socket_set(fd, IPPROTO_TCP, TCP_NODELAY, 1);
	*link = (struct link){
		.source.ready = link_ready,
		.channel = { .stream.fd = fd, .peer = peer },
		.heard_at = now,
		.used = true,
	};
	channel_start(&link->channel);
	loop_set(&link->source, fd, EPOLLIN);
}

static void listener_ready(struct source *source, uint32_t events)
{
	int fd = socket_accept(((struct listener *)source)->fd);

	if (fd >= 0)
		link_start(fd, -1);
}

/* The configuration may have changed since the members were fixed. */
static int address_of(const char *name, unsigned int which, struct sockaddr_storage *address)
{
	const char *listed;
	unsigned int node;

	for (node = 0; (listed = klease_config_node_name(config, node)); node++)
		if (!strcmp(listed, name))
			return klease_config_node_address(config, node, which, address);
	return -ENOENT;
}

void peers_listen(void)
{
	struct sockaddr_storage address;
	int which, len, fd;

	for (which = 0; (len = address_of(members.self, which, &address)) > 0; which++) {
		fd = socket_listen((void *)&address, len, LINKS_MAX);
		if (fd < 0)
			die(EX_CONFIG, "cannot listen on TCP at the address of %s: %m",
			    members.self);
		listeners[which] = (struct listener){ { .ready = listener_ready }, fd };
		loop_set(&listeners[which].source, fd, EPOLLIN);
	}
}

/* Its two addresses take turns. */
static void call(unsigned int peer)
{
	struct sockaddr_storage address;
	int fd, len = address_of(members.names[peer], calls[peer]++ % 2, &address);

	if (len < 0)
		len = address_of(members.names[peer], 0, &address);
	if (len < 0) {
		problems[peer] = "the configuration no longer lists it";
		return;
	}
	fd = socket_open(address.ss_family, SOCK_STREAM);
	if (fd < 0)
		return;
	if (connect(fd, (void *)&address, len) && errno != EINPROGRESS)
		close(fd);
	else
		link_start(fd, peer);
}

void peers_tick(void)
{
	unsigned int peer, linked = 0;
	struct link *link;

	for_each_link(link) {
		bool open = link->channel.stage == OPEN;

		if (link->used &&
		    now > link->heard_at + (open ? SILENCE_TIMEOUT : HANDSHAKE_TIMEOUT))
			link_close(link, NULL);
		if (link->used && link->channel.peer >= 0)
			linked |= 1U << link->channel.peer;
	}
	for (peer = paxos.self + 1; peer < paxos.nodes; peer++)
		if (!(linked & (1U << peer)))
			call(peer);
}

void peers_drop_all(void)
{
	struct link *link;

	for_each_link(link)
		if (link->used)
			link_close(link, NULL);
}

static const char *link_open(struct link *link, void (*connected)(void))
{
	const char *problem = channel_shake_hands(&link->channel);
	int peer = link->channel.peer;

	if (problem || link->channel.stage != OPEN)
		return problem;
	if (open_link[peer])
		link_close(open_link[peer], NULL);
	open_link[peer] = link;
	problems[peer] = NULL;
	paxos_connection(&paxos, peer, true);
	connected();
	return NULL;
}

static const char *link_receive(struct link *link)
{
	const uint8_t *messages;
	long frame, len;
	struct msg msg;
	size_t left;

	while ((frame = channel_next_frame(&link->channel, &messages, &left)) > 0) {
		for (; left; messages += len, left -= len) {
			len = msg_decode(messages, left, &msg);
			if (len <= 0)
				return "it sent a malformed message";
			paxos_receive(&paxos, link->channel.peer, &msg);
		}
		buffer_take(&link->channel.stream.in, frame);
	}
	return frame ? "a frame failed authentication" : NULL;
}

/* Gives the core what has arrived, and calls @connected for each connection that opens. */
void peers_process(void (*connected)(void))
{
	struct link *link;

	for_each_link(link) {
		const char *problem = NULL;

		if (link->used && link->channel.stage != OPEN)
			problem = link_open(link, connected);
		if (link->used && link->channel.stage == OPEN)
			problem = link_receive(link);
		/* Its own hello or proof lets the other side see what is wrong too. */
		if (problem)
			stream_write(&link->channel.stream);
		if (problem || link->broken)
			link_close(link, problem);
	}
}

static bool link_has_room(const struct link *link)
{
	return buffer_len(&link->channel.messages) + buffer_len(&link->channel.stream.out) <
	       BACKLOG;
}

bool peers_send(struct paxos *p, unsigned int to, const struct msg *msg)
{
	struct channel *channel = &open_link[to]->channel;

	buffer_add_msg(&channel->messages, msg);
	if (buffer_len(&channel->messages) >= BACKLOG)
		channel_seal(channel);
	return link_has_room(open_link[to]);
}

void peers_flush(void)
{
	struct link *link;

	for_each_link(link) {
		struct stream *stream = &link->channel.stream;

		if (!link->used)
			continue;
		channel_seal(&link->channel);
		/* The error will be reported as an event too. */
		link->broken |= !stream_write(stream);
		loop_set(&link->source, stream->fd,
			 EPOLLIN | (buffer_len(&stream->out) ? EPOLLOUT : 0));
	}
}

/* Tells the core of connections that have drained. True if there was one. */
bool peers_have_room(void)
{
	bool any = false;
	unsigned int peer;

	for (peer = 0; peer < paxos.nodes; peer++) {
		if (paxos.peer[peer].congested && open_link[peer] &&
		    link_has_room(open_link[peer])) {
			paxos.peer[peer].congested = false;
			any = true;
		}
	}
	return any;
}
