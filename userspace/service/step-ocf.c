// SPDX-License-Identifier: GPL-2.0
/*
 * ocf = PROVIDER:AGENT [KEY=VALUE]...
 *
 * Its start is bound to the lease, and with that any daemon that it leaves. Its monitor
 * and its stop are not, so that it can clean up after a loss.
 */
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "service.h"

#define OCF_ROOT "/usr/lib/ocf"
#define OCF_STATE_DIR "/run/resource-agents"
#define KEY_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"

enum ocf_status {
	OCF_SUCCESS,
	OCF_ERR_GENERIC,
	OCF_NOT_RUNNING = 7,
};

struct ocf {
	struct step step;
	const char *provider, *agent;
	char **parameters; /* ends with NULL */
	char *path;
	bool stopped; /* by this supervisor, and not started since */
};

static struct ocf *ocf_of(struct step *step)
{
	return (struct ocf *)step;
}

static bool is_file_name(const char *name)
{
	return name && *name && *name != '.' && !strpbrk(name, "/:");
}

static const char *ocf_parse(struct service *service, char *text)
{
	char **parameters = allocate((strlen(text) + 1) * sizeof(*parameters));
	char *agent = step_next_word(&text), *provider, *subject, *word;
	struct ocf *ocf;
	size_t count;

	if (agent && !strncasecmp(agent, "ocf:", 4) && strchr(agent + 4, ':'))
		agent += 4;
	subject = strdupa(agent ?: "");
	provider = strsep(&agent, ":");
	for (count = 0; (word = step_next_word(&text)); count++) {
		if (*word == '=' || word[strspn(word, KEY_CHARS)] != '=')
			break;
		parameters[count] = word;
	}
	if (!is_file_name(provider) || !is_file_name(agent) || word) {
		free(parameters);
		return "write PROVIDER:AGENT [KEY=VALUE]..., as in heartbeat:Dummy state=/run/dummy";
	}

	ocf = step_add(service, &ocf_kind, sizeof(*ocf), subject);
	ocf->provider = provider;
	ocf->agent = agent;
	ocf->parameters = parameters;
	ocf->path = compose("%s/resource.d/%s/%s", getenv("OCF_ROOT") ?: OCF_ROOT, provider, agent);
	return NULL;
}

/* An @interval of 0 makes a monitor a probe, which expects nothing to be set up. */
static __noreturn void call_agent(struct step *step, const char *action, uint64_t limit,
				  uint64_t interval)
{
	struct ocf *ocf = ocf_of(step);
	char **parameter;

	setenv("OCF_ROOT", OCF_ROOT, 0);
	setenv("OCF_RA_VERSION_MAJOR", "1", 1);
	setenv("OCF_RA_VERSION_MINOR", "0", 1);
	setenv("OCF_RESOURCE_PROVIDER", ocf->provider, 1);
	setenv("OCF_RESOURCE_TYPE", ocf->agent, 1);
	putenv(compose("OCF_RESOURCE_INSTANCE=%s-%u", step->service->name, step->number));
	putenv(compose("OCF_RESKEY_CRM_meta_timeout=%llu", limit / NSEC_PER_MSEC));
	putenv(compose("OCF_RESKEY_CRM_meta_interval=%llu", interval / NSEC_PER_MSEC));
	for (parameter = ocf->parameters; *parameter; parameter++)
		putenv(compose("OCF_RESKEY_%s", *parameter));
	mkdir(OCF_STATE_DIR, 0755);
	child_exec(ARGV(ocf->path, action));
}

static int agent_start(struct step *step)
{
	step_bind_child(step);
	call_agent(step, "start", step->service->start_timeout, 0);
}

static void agent_monitor(struct step *step)
{
	call_agent(step, "monitor", step->service->check_timeout, step->service->interval);
}

static int agent_probe(struct step *step)
{
	call_agent(step, "monitor", CLEAR_TIMEOUT, 0);
}

static int agent_stop(struct step *step)
{
	call_agent(step, "stop", step->service->stop_timeout, 0);
}

static int ocf_start(struct step *step)
{
	int status;

	ocf_of(step)->stopped = false;
	status = job_run_aloud(step, agent_start, step->service->start_timeout);
	if (!status)
		probe_begin(step, agent_monitor);
	return status;
}

static int ocf_stop(struct step *step)
{
	ocf_of(step)->stopped = true;
	return job_run(step, agent_stop, step->service->stop_timeout);
}

/* A stop that fails keeps no node from the service: what the agent started has been killed. */
static int ocf_clear(struct step *step)
{
	struct ocf *ocf = ocf_of(step);
	int status;

	if (access(ocf->path, X_OK))
		return step_fail(step, EX_CONFIG, "%s: %m", ocf->path);
	if (ocf->stopped)
		return 0;
	ocf->stopped = true;
	status = job_run(step, agent_probe, CLEAR_TIMEOUT);
	if ((status == OCF_SUCCESS || status == OCF_ERR_GENERIC) && ocf_stop(step))
		say("%s: %s: cannot stop what was left: %s", step->service->name, step->subject,
		    step->why);
	return 0;
}

const struct step_kind ocf_kind = {
	.name = "ocf",
	.has_processes = true,
	.parse = ocf_parse,
	.start = ocf_start,
	.watch = probe_verdict,
	.stop = ocf_stop,
	.clear = ocf_clear,
};
