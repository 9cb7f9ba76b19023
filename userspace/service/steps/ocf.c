// SPDX-License-Identifier: GPL-2.0
/*
 * ocf = PROVIDER:AGENT [KEY=VALUE]...
 *
 * The agent's start action is bound to the lease, and so is any daemon that the action leaves. The
 * monitor and stop actions are not bound, so that the agent can clean up after a loss. The step has
 * no fence, because an agent can set up anything, anywhere.
 */
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "system/ocf-metadata.h"
#include "service/service.h"

#define OCF_ROOT "/usr/lib/ocf"
#define OCF_STATE_DIR "/run/resource-agents"
#define KEY_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"

enum ocf_status {
	OCF_ERR_ARGS = 2,
	OCF_ERR_INSTALLED = 5,
	OCF_NOT_RUNNING = 7,
};

/* What this supervisor knows of the resource. */
enum resource {
	RESOURCE_UNKNOWN,
	RESOURCE_STOPPED,
	RESOURCE_STARTED, /* and no stop has succeeded since */
};

struct ocf {
	struct step step;
	const char *provider, *agent;
	char **parameters; /* ends with NULL */
	char *path;
	enum resource resource;
	bool described; /* the timeouts have been compared with the agent's meta-data */
	uint64_t start_timeout, monitor_timeout;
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
	char *agent = kl_ini_next_word(&text), *provider, *subject, *word;
	struct ocf *ocf;
	size_t count;

	if (agent && !strncasecmp(agent, "ocf:", 4) && strchr(agent + 4, ':'))
		agent += 4;
	subject = strdupa(agent ?: "");
	provider = strsep(&agent, ":");
	for (count = 0; (word = kl_ini_next_word(&text)); count++) {
		if (*word == '=' || word[strspn(word, KEY_CHARS)] != '=')
			break;
		parameters[count] = word;
	}
	if (!is_file_name(provider) || !is_file_name(agent) || word) {
		free(parameters);
		return "write PROVIDER:AGENT [KEY=VALUE]..., as in heartbeat:Dummy state=/run/dummy";
	}

	ocf = step_add(service, &ocf_kind, sizeof(*ocf), subject);
	ocf->step.unfenced = "an agent can start things that klease cannot kill";
	ocf->step.stop_timeout = service->stop_timeout;
	ocf->start_timeout = service->start_timeout;
	ocf->monitor_timeout = service->check_timeout;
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

static uint64_t probe_timeout(struct step *step)
{
	uint64_t timeout = ocf_of(step)->monitor_timeout;

	return timeout > CLEAR_TIMEOUT ? timeout : CLEAR_TIMEOUT;
}

static int agent_start(struct step *step)
{
	step_bind_child(step);
	call_agent(step, "start", ocf_of(step)->start_timeout, 0);
}

static void agent_monitor(struct step *step)
{
	call_agent(step, "monitor", ocf_of(step)->monitor_timeout, step->service->interval);
}

static int agent_probe(struct step *step)
{
	call_agent(step, "monitor", probe_timeout(step), 0);
}

static int agent_stop(struct step *step)
{
	call_agent(step, "stop", step->stop_timeout, 0);
}

static int agent_metadata(struct step *step)
{
	call_agent(step, "meta-data", CLEAR_TIMEOUT, 0);
}

static int ocf_start(struct step *step)
{
	struct ocf *ocf = ocf_of(step);
	int status;

	ocf->resource = RESOURCE_STARTED;
	status = job_run_aloud(step, agent_start, ocf->start_timeout);
	if (!status)
		probe_begin(step, agent_monitor, ocf->monitor_timeout);
	return status;
}

static int ocf_stop(struct step *step)
{
	int status = job_run_agent(step, agent_stop, step->stop_timeout);

	if (!status)
		ocf_of(step)->resource = RESOURCE_STOPPED;
	return status;
}

/* An agent advises a minimum timeout, so a longer default stays. */
static void extend(uint64_t *timeout, bool set, const char *xml, const char *action)
{
	uint64_t advised = ocf_metadata_timeout(xml, action);

	if (!set && advised > *timeout)
		*timeout = advised;
}

static void read_timeouts(struct step *step)
{
	const struct service *service = step->service;
	struct ocf *ocf = ocf_of(step);
	char *xml;

	if (ocf->described || job_capture(step, agent_metadata, CLEAR_TIMEOUT, &xml))
		return;
	ocf->described = true;
	extend(&ocf->start_timeout, service->start_timeout_set, xml, "start");
	extend(&ocf->monitor_timeout, service->check_timeout_set, xml, "monitor");
	extend(&step->stop_timeout, service->stop_timeout_set, xml, "stop");
	free(xml);
}

/* An agent returns the first two statuses when its files are on a disk that is not mounted. */
static bool probe_finds_nothing(struct step *step)
{
	int status = job_run_agent(step, agent_probe, probe_timeout(step));

	return status == OCF_ERR_ARGS || status == OCF_ERR_INSTALLED || status == OCF_NOT_RUNNING;
}

/* Fails, and is therefore called again, until the resource has stopped. */
static int ocf_clear(struct step *step)
{
	struct ocf *ocf = ocf_of(step);
	int status;

	if (access(ocf->path, X_OK))
		return step_fail(step, EX_CONFIG, "%s: %m", ocf->path);
	read_timeouts(step);
	if (ocf->resource == RESOURCE_UNKNOWN)
		ocf->resource = probe_finds_nothing(step) ? RESOURCE_STOPPED : RESOURCE_STARTED;
	status = ocf->resource == RESOURCE_STOPPED ? 0 : ocf_stop(step);
	return status ? step_fail(step, status, "its stop fails: %s", step->why) : 0;
}

const struct step_kind ocf_kind = {
	.name = "ocf",
	.has_processes = true,
	.quotes_output = true,
	.parse = ocf_parse,
	.start = ocf_start,
	.watch = probe_problem,
	.stop = ocf_stop,
	.clear = ocf_clear,
};
