// SPDX-License-Identifier: GPL-2.0
/*
 * A supervisor keeps its state in a file of JSON, which it replaces at each change, and
 * takes orders as queued signals. The files of a node start with the number of its
 * network namespace.
 */
#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <sys/file.h>
#include <sys/inotify.h>
#include <sys/stat.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "service.h"

#define STATE_SUFFIX ".json"
#define NSEC_PER_USEC 1000

struct published {
	char *path;
	json_t *last;
	uint64_t since;
	uint64_t born;
};

static const char *const state_names[] = {
	[SERVICE_STOPPED] = "stopped",	 [SERVICE_STANDBY] = "standby",
	[SERVICE_UNFIT] = "unfit",	 [SERVICE_RESTING] = "resting",
	[SERVICE_WAITING] = "waiting",	 [SERVICE_STARTING] = "starting",
	[SERVICE_RUNNING] = "running",	 [SERVICE_PAUSED] = "paused",
	[SERVICE_STOPPING] = "stopping",
};

static const char *const step_state_names[] = {
	[STEP_STOPPED] = "stopped",
	[STEP_STARTING] = "starting",
	[STEP_RUNNING] = "running",
	[STEP_STOPPING] = "stopping",
};

/* The file that keeps a node in standby, by the answer of klease_get_node(). */
char *standby_path(const struct klease_msg *node)
{
	return compose("%s/%s.standby",
		       klease_msg_string(node, KLEASE_A_STATE_DIR) ?: KLEASE_STATE_DIR,
		       klease_msg_string(node, KLEASE_A_NODE));
}

/* In clock ticks since the boot; 0 if it has exited, and NEVER if that is not for us to see. */
static uint64_t process_birth(pid_t pid)
{
	char *path = compose("/proc/%d/stat", pid), text[1024] = "", *field;
	FILE *file = fopen(path, "re");
	int i;

	free(path);
	if (!file)
		return kill(pid, 0) && errno == ESRCH ? 0 : NEVER;
	field = fgets(text, sizeof(text), file) ? strrchr(text, ')') : NULL;
	fclose(file);
	if (!field || field[2] == 'Z')
		return 0;
	/* From the second field to the twenty-second. */
	for (i = 0; field && i < 20; i++)
		field = strchr(field + 1, ' ');
	return field ? strtoull(field, NULL, 10) : 0;
}

/* Makes this process the one supervisor of its service on this node. */
void state_open(struct service *service)
{
	char *path = run_path(node_number(), service->name, ".lock");
	int fd;

	run_dir_make();
	fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
	if (fd < 0)
		die(errno == ENOENT ? EX_NOPERM : exit_status(-errno),
		    "%s: %m; a service needs root", path);
	/* Unlike flock(), it does not pass to children. */
	if (lockf(fd, F_TLOCK, 0))
		die(EXIT_NOT_HELD, "%s: it has a supervisor on this node already", service->name);
	free(path);

	service->published = allocate(sizeof(*service->published));
	service->published->path = run_path(node_number(), service->name, STATE_SUFFIX);
	service->published->born = process_birth(getpid());
}

/* Names and the output of programs need not be UTF-8. */
static json_t *json_text(const char *text)
{
	json_t *json = json_string(text);
	char *copy, *c;

	if (json)
		return json;
	copy = compose("%s", text);
	for (c = copy; *c; c++)
		if (*c & 0x80)
			*c = '?';
	json = json_string(copy);
	free(copy);
	return json;
}

static json_t *state_to_json(const struct service *service)
{
	bool active = service->state >= SERVICE_STARTING;
	json_t *steps = json_array();
	const struct step *step;

	for_each_step(step, service)
		json_array_append_new(steps, json_pack("{s:s, s:o, s:s}", "kind", step->kind->name,
						       "subject", json_text(step->subject), "state",
						       step_state_names[step->state]));
	return json_pack(
		"{s:o, s:s, s:I, s:o*, s:o*, s:I, s:o*, s:o*, s:o, s:i, s:I}", "name",
		json_text(service->name), "state", state_names[service->state], "changed_us",
		(json_int_t)service->published->since, "why",
		*service->reason ? json_text(service->reason) : NULL, "token",
		active ? json_integer(service->token) : NULL, "failures",
		(json_int_t)service->failure_count, "last_failure",
		service->failure_count ? json_text(service->failure) : NULL, "last_failure_us",
		service->failure_count ? json_integer(service->failed_at / NSEC_PER_USEC) : NULL,
		"steps", steps, "pid", getpid(), "pid_start", (json_int_t)service->published->born);
}

/* A full /run must not stop a service, so a failure is only told. */
void state_publish(struct service *service)
{
	struct published *published = service->published;
	char *temporary;
	json_t *state;
	int fd;

	if (!published)
		return;
	state = state_to_json(service);
	if (json_equal(state, published->last)) {
		json_decref(state);
		return;
	}
	json_decref(published->last);
	published->last = state;

	temporary = compose("%s.new", published->path);
	fd = open(temporary, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0644);
	if (fd < 0 || fchmod(fd, 0644) || json_dumpfd(state, fd, JSON_COMPACT) ||
	    rename(temporary, published->path))
		say("%s: cannot write its state: %m", published->path);
	if (fd >= 0)
		close(fd);
	free(temporary);
}

/* Also tells the journal and systemd, if it is news. */
void state_set(struct service *service, enum service_state state, const char *format, ...)
{
	char reason[sizeof(service->reason)];
	const char *colon;
	va_list args;

	va_start(args, format);
	vsnprintf(reason, sizeof(reason), format, args);
	va_end(args);
	if (service->published && (state != service->state || strcmp(reason, service->reason))) {
		if (state != service->state || !service->published->since)
			service->published->since = kl_clock(CLOCK_REALTIME) / NSEC_PER_USEC;
		colon = *reason ? ": " : "";
		say("%s: %s%s%s", service->name, state_names[state], colon, reason);
		sd_notifyf(false, "STATUS=%s%s%.*s", state_names[state], colon,
			   (int)strcspn(reason, "\n"), reason);
	}
	service->state = state;
	memcpy(service->reason, reason, sizeof(reason));
	state_publish(service);
}

/* Never NULL. */
const char *state_text(json_t *state, const char *key)
{
	return json_string_value(json_object_get(state, key)) ?: "";
}

static bool state_is_alive(json_t *state)
{
	pid_t pid = json_integer_value(json_object_get(state, "pid"));
	uint64_t born = pid > 0 ? process_birth(pid) : 0;

	return born == NEVER ||
	       (born && born == (uint64_t)json_integer_value(json_object_get(state, "pid_start")));
}

static json_t *state_load(const char *path)
{
	json_t *state = json_load_file(path, 0, NULL);

	if (state && strcmp(state_text(state, "state"), "stopped") && !state_is_alive(state))
		json_object_update_new(state, json_pack("{s:s, s:s}", "state", "dead", "why",
							"its supervisor was killed"));
	return state;
}

/* NULL if it has had no supervisor here since the boot. */
json_t *state_read(const char *name)
{
	char *path = run_path(node_number(), name, STATE_SUFFIX);
	json_t *state = state_load(path);

	free(path);
	return state;
}

static void state_visit(const char *file, state_fn *fn, void *data)
{
	const char *suffix = strrchr(file, '.');
	json_t *state;
	char *path;

	if (!suffix || strcmp(suffix, STATE_SUFFIX) || strtoumax(file, NULL, 10) != node_number())
		return;
	path = compose(RUN_DIR "/%s", file);
	state = state_load(path);
	if (state)
		fn(state, data);
	json_decref(state);
	free(path);
}

/* In order of name. */
void state_each(state_fn *fn, void *data)
{
	struct dirent **entries = NULL;
	int count = scandir(RUN_DIR, &entries, NULL, alphasort), i;

	for (i = 0; i < count; i++) {
		state_visit(entries[i]->d_name, fn, data);
		free(entries[i]);
	}
	free(entries);
}

bool state_is(json_t *state, enum service_state wanted)
{
	return !strcmp(state_text(state, "state"), state_names[wanted]);
}

bool state_is_supervised(json_t *state)
{
	return state && !state_is(state, SERVICE_STOPPED) && state_is_alive(state);
}

/* Returns a negative errno. */
int state_order(json_t *state, enum order order)
{
	pid_t pid = json_integer_value(json_object_get(state, "pid"));

	if (!state_is_supervised(state))
		return -ESRCH;
	return sigqueue(pid, ORDER_SIGNAL, (union sigval){ .sival_int = order }) ? -errno : 0;
}

/* A descriptor for state_changes(), or -1. */
int state_watch(void)
{
	int fd = inotify_init1(IN_CLOEXEC | IN_NONBLOCK);
	int parent = inotify_add_watch(fd, RUN_PARENT, IN_CREATE);

	if (inotify_add_watch(fd, RUN_DIR, IN_MOVED_TO) >= 0)
		inotify_rm_watch(fd, parent);
	return fd;
}

/* Passes on states that may have changed. Those in quick succession show as the last. */
void state_changes(int fd, state_fn *fn, void *data)
{
	char buffer[16 * (sizeof(struct inotify_event) + NAME_MAX + 1)] __aligned(8);
	const struct inotify_event *event;
	ssize_t len = read(fd, buffer, sizeof(buffer)), at;

	for (at = 0; at < len; at += sizeof(*event) + event->len) {
		event = (const void *)(buffer + at);
		if (event->mask & IN_MOVED_TO) {
			state_visit(event->name, fn, data);
		} else if (inotify_add_watch(fd, RUN_DIR, IN_MOVED_TO) >= 0) {
			if (event->mask & IN_CREATE)
				inotify_rm_watch(fd, event->wd);
			state_each(fn, data);
		}
	}
}
