// SPDX-License-Identifier: GPL-2.0
/*
 * container = NAME [engine=docker|podman]
 *
 * The container must have been created with klease's OCI runtime, which is a script around runc or
 * crun. Before each command that starts a process, the script has the supervisor bind the script's
 * own process. The container's processes descend from that one, so they are bound from their fork.
 * The engine stores the runtime with the container, so every start goes through the script, whoever
 * requests the start, and even if klease is not running.
 */
#include <strings.h>
#include <unistd.h>

#include "service/guest.h"

#define NAME_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-"
#define NAME_MAX_LEN 255

/* What the engine says of a container. */
struct facts {
	char id[65];
	int pid; /* 0 unless the container is running */
	int has_health_check;
};

struct container {
	struct guest guest;
	bool podman;
	bool cleared; /* once; from then on, only this supervisor can start the container */
	struct facts facts;
};

static struct container *container_of_step(struct step *step)
{
	return (struct container *)step;
}

static const char *engine(struct step *step)
{
	return container_of_step(step)->podman ? "podman" : "docker";
}

static const char *container_parse(struct service *service, char *text)
{
	const char *name = kl_ini_next_word(&text) ?: "", *option = kl_ini_next_word(&text);
	bool podman = option && !strcasecmp(option, "engine=podman");
	struct container *container;
	struct step *other;

	if (!*name || strchr("_.-", *name) || name[strspn(name, NAME_CHARS)] ||
	    strlen(name) > NAME_MAX_LEN)
		return step_reject("'%s' is not the name of a container", name);
	if (option && !strchr(option, '='))
		return "name one container; use one 'container =' line for each";
	if (kl_ini_next_word(&text) || (option && !podman && strcasecmp(option, "engine=docker")))
		return "a container takes one option, engine=docker or engine=podman";
	for_each_step(other, service)
		if (other->kind == &container_kind && !strcmp(other->subject, name) &&
		    container_of_step(other)->podman == podman)
			return step_reject("%s is a step of this service already", name);
	container = step_add(service, &container_kind, sizeof(*container), name);
	container->podman = podman;
	return NULL;
}

static char *container_resource(struct step *step)
{
	return compose("%s:%s", engine(step), step->subject);
}

/* For a child. Returns the engine's description, which the caller drops; NULL after a failure. */
static json_t *describe(struct step *step)
{
	json_t *list, *description;
	char *text;

	if (guest_call(step, ARGV(engine(step), "container", "inspect", step->subject), &text))
		return NULL;
	list = json_loads(text, JSON_DECODE_INT_AS_REAL, NULL);
	description = json_incref(json_array_get(list, 0));
	json_decref(list);
	free(text);
	if (!description)
		step_fail(step, 0, "the output of '%s container inspect' is not understood",
			  engine(step));
	return description;
}

static const char *health_of(json_t *description)
{
	return state_text(json_object_get(json_object_get(description, "State"), "Health"),
			  "Status");
}

static int check_runtime(struct step *step, json_t *description)
{
	const char *path = state_text(description, "OCIRuntime");
	const char *name = state_text(json_object_get(description, "HostConfig"), "Runtime");
	bool podman = container_of_step(step)->podman;

	if (podman ? has_suffix(path, "/klease/crun") || has_suffix(path, "/klease/runc") :
		     !strcmp(name, "klease"))
		return 0;
	return step_fail(
		step, EX_CONFIG,
		"klease cannot bind a container with the runtime %s; create it again with %s",
		podman ? path : name,
		podman ? "'podman --runtime /usr/libexec/klease/crun create'" :
			 "'docker create --runtime klease'");
}

static int test_engine(struct step *step)
{
	json_t *description = describe(step);
	int status = description ? check_runtime(step, description) : EX_UNAVAILABLE;

	json_decref(description);
	return status;
}

static int test_unused(struct step *step)
{
	return guest_test_seldom(step, test_engine);
}

static enum fitness container_fit(struct step *step)
{
	static const struct monitor_ops ops = { .test = test_unused };

	return guest_fitness(step, &ops);
}

/* A container that is to start must have the runtime. One that is to stop need not. */
static int print_facts(struct step *step)
{
	json_t *description = describe(step), *state = json_object_get(description, "State");

	if (!description)
		return guest_report(step, EX_UNAVAILABLE);
	if (step->state == STEP_STARTING && check_runtime(step, description))
		return guest_report(step, EX_CONFIG);
	dprintf(STDOUT_FILENO, "%s %.0f %d", state_text(description, "Id"),
		json_number_value(json_object_get(state, "Pid")), !!*health_of(description));
	return 0;
}

static int learn_facts(struct step *step, uint64_t timeout)
{
	struct facts *facts = &container_of_step(step)->facts;
	char *text;
	int status = job_capture(step, print_facts, timeout, &text);

	if (status)
		return status;
	if (sscanf(text, "%64[0-9a-f] %d %d", facts->id, &facts->pid, &facts->has_health_check) !=
	    3)
		status = step_fail(step, EX_OSERR, "%s gave no ID for the container", engine(step));
	free(text);
	return status;
}

static bool allows(struct guest *guest, const struct guest_request *request)
{
	struct step *step = &guest->step;

	if (!strcmp(request->operation, "exec"))
		return guest->bound && guest_bind(guest, request->argument);
	return !strcmp(request->operation, "create") && step->state == STEP_STARTING &&
	       !service_must_end(step->service) && guest_bind(guest, request->argument);
}

static enum admission container_admit(struct step *step, const char *text)
{
	return guest_admit(&container_of_step(step)->guest, text, allows);
}

static int call_start(struct step *step)
{
	const char *id = container_of_step(step)->facts.id;

	return guest_report(step, guest_call(step, ARGV(engine(step), "start", id), NULL));
}

static int call_stop(struct step *step)
{
	char *seconds = compose("%llu", step->service->stop_timeout / NSEC_PER_SEC + 1);
	const char *id = container_of_step(step)->facts.id;

	return guest_report(step,
			    guest_call(step, ARGV(engine(step), "stop", "-t", seconds, id), NULL));
}

/* Only the engine can stop a container that is not bound, because it may be on another machine. */
static int stop_unbound(struct step *step)
{
	return job_run(step, call_stop, step->service->stop_timeout + CLEAR_TIMEOUT);
}

/* An engine that does not answer is not a failure of the container. */
static void test_health(struct step *step)
{
	if (strcmp(health_of(describe(step)), "unhealthy"))
		_exit(0);
	say("%s reports the container as unhealthy", engine(step));
	_exit(1);
}

static int container_start(struct step *step)
{
	struct container *container = container_of_step(step);
	uint64_t timeout = step->service->start_timeout;
	struct guest *guest = &container->guest;
	int status;

	monitor_stop(step);
	status = learn_facts(step, timeout);
	if (status)
		return status;
	guest->id = container->facts.id;
	/* podman leaves its monitor, conmon, which must outlive the container. */
	status = guest_open_admission(guest) ?: job_run(step, call_start, timeout);
	if (status)
		return status;
	if (!guest->bound) {
		container->cleared = false;
		stop_unbound(step);
		return step_fail(step, EX_CONFIG,
				 "the container started without asking klease; check its runtime");
	}

	status = learn_facts(step, timeout);
	if (status)
		return status;
	if (!container->facts.pid || guest_follow(guest, container->facts.pid))
		return step_fail(step, EX_OSERR, "the container exited at once; see '%s logs %s'",
				 engine(step), step->subject);
	if (container->facts.has_health_check)
		probe_begin(step, test_health, NEVER);
	return 0;
}

static const char *container_watch(struct step *step)
{
	if (!guest_is_running(&container_of_step(step)->guest))
		return "the container has exited";
	return step->probe ? probe_problem(step) : NULL;
}

static void ask_to_stop(struct step *step)
{
	_exit(call_stop(step));
}

static int container_stop(struct step *step)
{
	struct guest *guest = &container_of_step(step)->guest;
	int status = guest_stop(guest, ask_to_stop);

	guest_shut_admission(guest);
	guest->id = NULL;
	return status;
}

/* A container with another runtime may have been running since before it became a service. */
static int container_clear(struct step *step)
{
	struct container *container = container_of_step(step);
	int status;

	if (guest_is_running(&container->guest))
		return step_fail(step, EX_OSERR, "the killed process %d has not exited yet",
				 container->guest.pid);
	if (container->cleared)
		return 0;
	/* The name may be wrong, and a reload must be able to remove such a step. */
	if (learn_facts(step, CLEAR_TIMEOUT))
		return EX_CONFIG;
	status = container->facts.pid ? stop_unbound(step) : 0;
	container->cleared = !status;
	return status;
}

const struct step_kind container_kind = {
	.name = "container",
	.fence = FENCE_KILL,
	.has_processes = true,
	.parse = container_parse,
	.resource = container_resource,
	.fit = container_fit,
	.start = container_start,
	.watch = container_watch,
	.stop = container_stop,
	.clear = container_clear,
	.admit = container_admit,
};
