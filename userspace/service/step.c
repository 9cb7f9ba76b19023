// SPDX-License-Identifier: GPL-2.0
#include <grp.h>
#include <pwd.h>
#include <stdarg.h>
#include <strings.h>
#include <unistd.h>

#include "service.h"

/* Time for the other work of a stop, such as killing the remaining processes. */
#define STOP_OVERHEAD (30 * NSEC_PER_SEC)
#define SCRIPT_VARIABLE "KLEASE_SCRIPT"

void service_init(struct service *service, const char *name)
{
	*service = (struct service){
		.name = name,
		.failback = NEVER,
		.interval = NSEC_PER_SEC,
		.check_timeout = 5 * NSEC_PER_SEC,
		.failures = 3,
		.successes = 1,
		.start_timeout = DEFAULT_STEP_TIMEOUT,
		.stop_timeout = DEFAULT_STEP_TIMEOUT,
		.cwd = getcwd(NULL, 0),
		.lock = -1,
	};
}

/* For a policy that the operator has set. */
void service_set_on_loss(struct service *service, enum klease_policy policy)
{
	service->on_loss = policy;
	service->accepts_unfenced = policy != KLEASE_POLICY_KILL;
}

/* The longest that an orderly stop of all steps can take. */
static uint64_t service_stop_time(const struct service *service)
{
	const struct step *step;
	uint64_t total = STOP_OVERHEAD;

	if (service->stop_timeout == NEVER)
		return NEVER;
	for_each_step(step, service)
		if (step->kind->stop)
			total += step->stop_timeout ?: service->stop_timeout;
	return total;
}

/*
 * Tells the other nodes that a supervisor has the lease, and how long a handover may have to wait.
 * The caller frees the result.
 */
char *service_lease_value(const struct service *service)
{
	uint64_t time = service_stop_time(service);

	if (time == NEVER)
		return compose(KLEASE_SERVICE_VALUE "%.63s", service->name);
	return compose(KLEASE_SERVICE_VALUE "%.63s, stops within %llus", service->name,
		       time / NSEC_PER_SEC);
}

/*
 * Parses such a value. Returns NEVER for no limit, and 0 if the holder is not a supervisor. @own,
 * if not NULL, is the value that the supervisor was given with 'klease unit --value'.
 */
uint64_t stop_time_in_value(const void *value, size_t len, const char *own)
{
	char text[KLEASE_VALUE_MAX + 1];
	unsigned int seconds;

	snprintf(text, sizeof(text), "%.*s", (int)len, value ? (const char *)value : "");
	if (own && len && len == strlen(own) && !memcmp(value, own, len))
		return NEVER;
	if (strncmp(text, KLEASE_SERVICE_VALUE, strlen(KLEASE_SERVICE_VALUE)))
		return 0;
	if (sscanf(text, "%*[^,], stops within %us", &seconds) == 1)
		return seconds * NSEC_PER_SEC;
	return NEVER;
}

static int take_news(sd_event_source *source, int fd, uint32_t events, void *lease)
{
	klease_update(lease);
	return 0;
}

/* Until the source is removed, each change of the lease's state ends a loop_once(). */
sd_event_source *service_follow_lease(struct service *service)
{
	return loop_watch(klease_fd(service->lease), take_news, service->lease);
}

/* Leaves the event for the loop, or the caller could sleep through a change of state. */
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

/* The first failed step, with step->why set. @to_cut_off selects steps that have cut_off. */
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
	if (service->stopped)
		return STOPPED_BY_ORDER;
	if (service->standby)
		return "this node is in standby";
	if (klease_last_flags(service->lease) & KLEASE_STATUS_HANDOVER)
		return "the service is being handed over";
	/* The kernel warns only processes, but a step with no fence also needs time to stop. */
	if (service_lease_state(service) == KLEASE_STATE_OVERDUE && service_has_unfenced(service))
		service->overdue = true;
	if (service->overdue || (klease_last_flags(service->lease) & KLEASE_STATUS_SIGNALLED))
		return "the lease is about to be lost";
	return NULL;
}

/* The rank of this node; 0 if the service has no preference. */
unsigned int service_preference(const struct service *service)
{
	char *const *prefer = service->prefer;
	unsigned int i;

	for (i = 0; prefer && prefer[i] && strcasecmp(prefer[i], service->node);)
		i++;
	return prefer ? i + 1 : 0;
}

void step_append(struct service *service, struct step *step)
{
	step->before = service->last;
	step->after = NULL;
	*(service->last ? &service->last->after : &service->first) = step;
	service->last = step;
}

/* Moves the @last step of a service up. */
void step_move_after(struct step *last, struct step *before)
{
	if (last->before == before)
		return;
	last->service->last = last->before;
	last->before->after = NULL;
	last->before = before;
	last->after = before->after;
	before->after->before = last;
	before->after = last;
}

/* Allocates @size bytes, which start with the step and are otherwise zero. */
void *step_add(struct service *service, const struct step_kind *kind, size_t size,
	       const char *subject)
{
	struct step *step = allocate(size), *other;

	*step = (struct step){ .kind = kind, .service = service };
	step->subject = compose("%s", subject);
	step->fence = kind->fence;
	step_append(service, step);
	for (other = step->before; other && other->kind != kind;)
		other = other->before;
	step->number = other ? other->number + 1 : 1;
	return step;
}

/* Returns @status. The arguments may include step->why itself. */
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

enum fitness step_fitness(struct step *step, const char *problem)
{
	return problem ? step_fail(step, UNFIT, "%s", problem) : FIT;
}

const char *step_subject(const struct step *step, bool for_root)
{
	return step->kind->takes_shell && !for_root ? "(hidden)" : step->subject;
}

/* KIND SUBJECT[ WHAT]: WHY */
struct note step_note(const struct step *step, const char *what)
{
	const char *kind = step->kind->name, *space = *what ? " " : "";
	struct note note;

	snprintf(note.for_root, sizeof(note.for_root), "%s %s%s%s: %s", kind, step->subject, space,
		 what, step->why);
	snprintf(note.for_all, sizeof(note.for_all), "%s %s%s%s: %s", kind,
		 step_subject(step, false), space, what,
		 step->kind->quotes_output ? "only root can see why" : step->why);
	return note;
}

/* A note that every user may read in full. */
struct note plain_note(const char *text)
{
	struct note note;

	snprintf(note.for_root, sizeof(note.for_root), "%s", text);
	snprintf(note.for_all, sizeof(note.for_all), "%s", text);
	return note;
}

/* Formats an error, which lasts until the next call and may be an argument of that call. */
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

/* Only children call the functions below. This binds one, and all it forks, to the tenure. */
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

/* A process does not see a mount over its working directory until it changes to it again. */
void step_enter_directory(struct step *step)
{
	const char *cwd = step->service->cwd;

	if (cwd && step->service->mounts && chdir(cwd) && errno != EACCES) {
		say("the working directory, %s, does not exist on the mounted file system: %m",
		    cwd);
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

/* Every user can read the arguments of a process, so the script goes in the environment. */
void exec_shell(const char *script, const char *user)
{
	if (user)
		switch_user(user);
	setenv(SCRIPT_VARIABLE, compose("unset " SCRIPT_VARIABLE "; %s", script), 1);
	child_exec(ARGV("/bin/sh", "-c", "eval \"$" SCRIPT_VARIABLE "\""));
}
