// SPDX-License-Identifier: GPL-2.0
/*
 * A client connects to the socket of a supervisor, and sends one request. The supervisor answers
 * with its state as a line of JSON, and sends another line at each change until the client hangs
 * up. Any user may ask for the state. Only root sees commands and their output, and only root's
 * other requests have an effect.
 *
 * The exception is REQUEST_ADMIT, with the name of a unit: the answer is one byte if the unit may
 * start, and then the end of the connection.
 */
#include <fcntl.h>
#include <sys/queue.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "common/socket.h"
#include "service.h"

/* For users other than root, who must not use up the supervisor's descriptors. */
#define CLIENTS_PER_USER 32
#define CLIENTS_OF_USERS 256
/* Room for the state of the largest service. A client that falls further behind is dropped. */
#define SEND_BUFFER (1 << 20)

struct client {
	LIST_ENTRY(client) link;
	struct service *service;
	sd_event_source *source;
	uid_t uid;
	bool subscribed;
	char *unit; /* the unit that waits for control_admit() */
};

struct control {
	LIST_HEAD(, client) clients;
};

static void drop(struct client *client)
{
	LIST_REMOVE(client, link);
	loop_remove(&client->source);
	free(client->unit);
	free(client);
}

static bool send_text(const struct client *client, const char *text)
{
	return send(sd_event_source_get_io_fd(client->source), text, strlen(text), MSG_NOSIGNAL) ==
	       (ssize_t)strlen(text);
}

static void send_state(struct client *client)
{
	json_t *state = state_to_json(client->service, !client->uid);
	char *text = json_dumps(state, JSON_COMPACT), *line = text ? compose("%s\n", text) : NULL;

	if (!line || !send_text(client, line))
		drop(client);
	free(line);
	free(text);
	json_decref(state);
}

void control_announce(struct service *service)
{
	struct client *client, *next;

	for (client = LIST_FIRST(&service->control->clients); client; client = next) {
		next = LIST_NEXT(client, link);
		if (client->subscribed)
			send_state(client);
	}
}

static void set_paused(struct service *service, bool paused)
{
	if (service->state != SERVICE_RUNNING && service->state != SERVICE_PAUSED)
		return;
	service->paused = paused;
	/* No preferred node takes a lease from a holder that has no rank. */
	klease_set_rank(service->lease, paused ? 0 : service->rank);
}

static void handle_request(struct client *client, const char *request)
{
	struct service *service = client->service;

	if (!strcmp(request, REQUEST_PAUSE))
		set_paused(service, true);
	else if (!strcmp(request, REQUEST_RESUME))
		set_paused(service, false);
	else if (!strcmp(request, REQUEST_STANDBY))
		service->standby = service->standby_file && !access(service->standby_file, F_OK);
	else if (!strcmp(request, REQUEST_START))
		order_overrule(service);
	else if (!strcmp(request, REQUEST_PROMOTE))
		service->forced_until = time_after(FORCED_FOR);
	else if (!strncmp(request, REQUEST_RELOAD, strlen(REQUEST_RELOAD)) && service->path)
		service->reload_digest = strtoull(request + strlen(REQUEST_RELOAD), NULL, 16);
	else if (!strncmp(request, REQUEST_ADMIT, strlen(REQUEST_ADMIT)))
		client->unit = compose("%s", request + strlen(REQUEST_ADMIT));
}

static int take_request(sd_event_source *source, int fd, uint32_t events, void *data)
{
	struct client *client = data;
	char request[512] = "";

	if (client->subscribed || recv(fd, request, sizeof(request) - 1, 0) <= 0) {
		drop(client);
		return 0;
	}
	if (!client->uid)
		handle_request(client, request);
	if (client->unit)
		return sd_event_source_set_enabled(source, SD_EVENT_OFF);
	client->subscribed = true;
	send_state(client);
	return 0;
}

static enum admission ask_steps(struct service *service, const char *unit)
{
	enum admission admission = ADMISSION_REFUSED;
	struct step *step;

	for (step = service->first; step && admission == ADMISSION_REFUSED; step = step->after)
		if (step->kind->admit)
			admission = step->kind->admit(step, unit);
	return admission;
}

/* Admission calls systemd, which a handler must not do. Returns false if nobody got an answer. */
bool control_admit(struct service *service)
{
	struct client *client = service->control ? LIST_FIRST(&service->control->clients) : NULL;
	enum admission admission;

	for (; client; client = LIST_NEXT(client, link)) {
		admission = client->unit ? ask_steps(service, client->unit) : ADMISSION_PENDING;
		if (admission == ADMISSION_PENDING)
			continue;
		if (admission == ADMISSION_GRANTED)
			send_text(client, "y");
		drop(client);
		return true;
	}
	return false;
}

static bool has_room(const struct control *control, uid_t uid)
{
	unsigned int of_user = 0, of_users = 0;
	const struct client *client;

	LIST_FOREACH(client, &control->clients, link) {
		of_user += client->uid == uid;
		of_users += !!client->uid;
	}
	return !uid || (of_user < CLIENTS_PER_USER && of_users < CLIENTS_OF_USERS);
}

static int take_client(sd_event_source *source, int listener, uint32_t events, void *data)
{
	struct service *service = data;
	int fd = socket_accept(listener);
	uid_t uid = socket_peer(fd).uid;
	struct client *client;

	if (fd < 0 || !has_room(service->control, uid)) {
		close(fd);
		return 0;
	}
	socket_set(fd, SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER);
	client = allocate(sizeof(*client));
	client->service = service;
	client->uid = uid;
	client->source = loop_add_input(fd, take_request, client);
	LIST_INSERT_HEAD(&service->control->clients, client, link);
	return 0;
}

/* Makes this process the one supervisor of its service on this node. */
void control_open(struct service *service)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	char *path = control_path(service->name);
	int fd, err = run_lock(node_number(), service->name);

	if (err == -EBUSY)
		die(EXIT_NOT_HELD, "%s: the service already has a supervisor on this node",
		    service->name);
	if (err < 0)
		die(err == -ENOENT ? EX_NOPERM : exit_status(err),
		    RUN_DIR ": %s; run the supervisor as root", strerror(-err));

	/* The path may be too long for bind(), and may still have the socket of a killed process. */
	snprintf(address.sun_path, sizeof(address.sun_path), RUN_DIR "/new.%d", getpid());
	unlink(address.sun_path);
	fd = socket_listen((void *)&address, sizeof(address), SOMAXCONN);
	if (fd < 0 || chmod(address.sun_path, 0666) || rename(address.sun_path, path))
		die(EX_OSERR, "cannot listen on %s: %m", path);
	free(path);
	service->control = allocate(sizeof(*service->control));
	loop_add_input(fd, take_client, service);
}

/* A socket that is left behind shows that its supervisor was killed. */
void control_close(struct service *service)
{
	char *path = control_path(service->name);

	unlink(path);
	free(path);
}
