// SPDX-License-Identifier: GPL-2.0
#include <fcntl.h>
#include <grp.h>
#include <pwd.h>
#include <stdarg.h>
#include <unistd.h>

#include "service.h"

/* The exit of a process that is not a child is no event. */
#define POLL_INTERVAL (20 * NSEC_PER_MSEC)

void service_init(struct service *service, const char *name)
{
	*service = (struct service){
		.name = name,
		.failback = NEVER,
		.interval = NSEC_PER_SEC,
		.check_timeout = 5 * NSEC_PER_SEC,
		.failures = 3,
		.start_timeout = 90 * NSEC_PER_SEC,
		.stop_timeout = 90 * NSEC_PER_SEC,
		.cwd = getcwd(NULL, 0),
		.lock = -1,
	};
	setenv("KLEASE_NAME", name, 1);
}

static int take_news(sd_event_source *source, int fd, uint32_t events, void *lease)
{
	klease_update(lease);
	return 0;
}

/* Until the source is removed, each change of the lease's state ends a loop_once(). */
sd_event_source *service_follow_lease(struct service *service)
{
	return loop_add_input(fcntl(klease_fd(service->lease), F_DUPFD_CLOEXEC, 0), take_news,
			      service->lease);
}

/* It leaves the news for the loop: a caller that took it could then sleep through it. */
int service_lease_state(struct service *service)
{
	return service->lease ? klease_peek(service->lease) : KLEASE_STATE_IDLE;
}

bool service_held(struct service *service)
{
	int state = service_lease_state(service);

	return state == KLEASE_STATE_HELD || state == KLEASE_STATE_OVERDUE;
}

bool service_any_bound(struct service *service)
{
	return service_lease_state(service) >= 0 &&
	       (klease_last_flags(service->lease) & KLEASE_STATUS_BOUND);
}

/* The first, with its why filled in. With @to_cut_off, only of those that cannot be stopped. */
struct step *service_failed_step(struct service *service, bool to_cut_off)
{
	struct step *step;
	const char *why;

	if (service->paused && !to_cut_off)
		return NULL;
	for_each_step(step, service) {
		if (step->state != STEP_RUNNING || !step->kind->watch ||
		    (to_cut_off && !step->kind->cut_off))
			continue;
		why = step->kind->watch(step);
		if (why) {
			step_fail(step, 0, "%s", why);
			return step;
		}
	}
	return NULL;
}

/* Why the tenure is to end though no step has failed, or NULL. */
const char *service_must_end(struct service *service)
{
	if (!service_held(service))
		return "the lease is lost";
	if (service->foreground)
		return service->done ? "the command has ended" : NULL;
	if (service->quitting)
		return "its supervisor is stopping";
	if (service->standby)
		return "this node is in standby";
	if (klease_last_flags(service->lease) & KLEASE_STATUS_HANDOVER)
		return "it is being handed over";
	if (klease_last_flags(service->lease) & KLEASE_STATUS_SIGNALLED)
		return "the lease is about to be lost";
	return NULL;
}

static bool await_no_processes(struct service *service, uint64_t patience, int sig)
{
	uint64_t end = time_after(patience);

	while (service_any_bound(service)) {
		if (monotonic() >= end)
			return false;
		if (sig)
			klease_kill(service->lease, sig);
		loop_once(time_after(POLL_INTERVAL));
	}
	return true;
}

/* All that are bound. False if some are still there @patience after they were killed. */
bool service_end_processes(struct service *service, uint64_t grace, uint64_t patience)
{
	if (!service_any_bound(service))
		return true;
	klease_kill(service->lease, SIGTERM);
	klease_kill(service->lease, SIGCONT);
	return await_no_processes(service, grace, 0) ||
	       await_no_processes(service, patience, SIGKILL);
}

/* Returns @size bytes that start with the step, and are 0 after it. */
void *step_add(struct service *service, const struct step_kind *kind, size_t size,
	       const char *subject)
{
	struct step *step = allocate(size), *other;

	*step = (struct step){ .kind = kind, .service = service, .before = service->last };
	step->subject = compose("%s", subject);
	*(service->last ? &service->last->after : &service->first) = step;
	service->last = step;
	for_each_step(other, service)
		step->number += other->kind == kind;
	return step;
}

/* Returns @status. The arguments may include the former why. */
int step_fail(struct step *step, int status, const char *format, ...)
{
	char why[WHY_MAX];
	va_list args;

	va_start(args, format);
	vsnprintf(why, sizeof(why), format, args);
	va_end(args);
	memcpy(step->why, why, sizeof(why));
	return status;
}

/* For a parser to return; it lasts until the next call, whose arguments may include it. */
const char *step_reject(const char *format, ...)
{
	static char why[REPORT_MAX];
	char next[REPORT_MAX];
	va_list args;

	va_start(args, format);
	vsnprintf(next, sizeof(next), format, args);
	va_end(args);
	return memcpy(why, next, sizeof(why));
}

/*
 * Cuts the next word off *@text, and takes its quotes away; NULL at the end. An open
 * quote leaves *@text NULL.
 */
char *step_next_word(char **text)
{
	char *word, *from, *to, quote = 0;

	if (!*text)
		return NULL;
	word = *text + strspn(*text, " \t");
	if (!*word)
		return NULL;
	for (from = word, to = word; *from && (quote || !strchr(" \t", *from)); from++) {
		if (quote ? *from == quote : *from == '"' || *from == '\'')
			quote ^= *from;
		else
			*to++ = *from;
	}
	*text = quote ? NULL : from + !!*from;
	*to = '\0';
	return word;
}

/*
 * Waits for an event, or with @poll for a moment at most. It fails once @limit has passed
 * since @began, and when the start or the stop that it is part of has lost its point.
 */
int step_wait(struct step *step, uint64_t limit, uint64_t began, bool poll)
{
	uint64_t end = limit == NEVER ? NEVER : began + limit, now = monotonic();
	struct service *service = step->service;

	if (step->state == STEP_STARTING &&
	    (service_must_end(service) || service_failed_step(service, false)))
		return step_fail(step, EXIT_LOST, "its start was called off");
	if (step->state == STEP_STOPPING && service_held(service) &&
	    service_failed_step(service, true))
		return step_fail(step, EX_OSERR, "a disk has failed under it");
	if (now >= end)
		return step_fail(step, EX_OSERR, "it took longer than %s",
				 format_duration(limit).s);
	loop_once(poll && now + POLL_INTERVAL < end ? now + POLL_INTERVAL : end);
	return 0;
}

/* The rest is for a child to call. This ties it, and all that it forks, to the tenure. */
void step_bind_child(struct step *step)
{
	struct service *service = step->service;
	int err = service->foreground ? klease_bind(service->lease) :
					klease_bind_process(service->lease, getpid());

	if (err && err != -ENOLCK)
		say("%s: %s", service->name, klease_error());
	if (err)
		_exit(err == -ENOLCK ? EXIT_LOST : EX_OSERR);
}

/* A working directory stays under what is mounted on it, until it is entered again. */
void step_enter_directory(struct step *step)
{
	const char *cwd = step->service->cwd;

	if (cwd && step->service->mounts && chdir(cwd) && errno != EACCES) {
		say("the working directory, %s, is not on what was mounted: %m", cwd);
		_exit(EX_OSERR);
	}
}

static void switch_user(const char *name)
{
	const struct passwd *user = getpwnam(name);

	if (!user || initgroups(name, user->pw_gid) || setgid(user->pw_gid) ||
	    setuid(user->pw_uid)) {
		say("cannot become the user '%s'", name);
		_exit(EXIT_CANNOT_RUN);
	}
	setenv("HOME", user->pw_dir, 1);
	setenv("USER", name, 1);
	setenv("LOGNAME", name, 1);
}

void step_exec_shell(struct step *step, const char *script, const char *user)
{
	if (user)
		switch_user(user);
	child_exec(ARGV("/bin/sh", "-c", script));
}
