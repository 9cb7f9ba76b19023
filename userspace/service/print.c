// SPDX-License-Identifier: GPL-2.0
/* A service as a file, with every default spelt out and the fence of each step. */
#include <endian.h>

#include "service.h"

static void print_time(FILE *out, const char *indent, const char *key, uint64_t ns)
{
	bool whole_ms = ns % NSEC_PER_MSEC < 1000;

	fprintf(out, "%s%s = %" PRIu64 "%s\n", indent, key, ns / (whole_ms ? 1000000 : 1000),
		whole_ms ? "ms" : "us");
}

/* A default is printed as a comment, because as a setting it would override the agents. */
static void print_timeout(const struct service *service, FILE *out, const char *indent,
			  const char *key, uint64_t ns, bool set)
{
	const struct step *step;

	for_each_step(step, service) {
		if (!set && step->kind == &ocf_kind) {
			fprintf(out, "%s# %s: %s, or more for an agent that asks for it\n", indent,
				key, format_duration(ns).s);
			return;
		}
	}
	print_time(out, indent, key, ns);
}

static void print_steps(const struct service *service, FILE *out, const char *indent,
			bool requirements)
{
	const struct step *step;

	for_each_step(step, service) {
		if (!step->text || (step->kind == &require_kind) != requirements)
			continue;
		fprintf(out, "%s%s = %s\n", indent, step->kind->name, step->text);
		if (!requirements)
			fprintf(out, "%s    # fence: %s\n", indent, step_fence(step));
	}
}

static uint64_t hash_text(uint64_t hash, const char *text)
{
	return hash_bytes(hash, text ?: "", strlen(text ?: "") + 1);
}

/* Comments and layout do not count. Other users' digest would let them test a guess at a secret. */
static uint64_t digest(const struct service *service, bool for_root)
{
	const uint64_t numbers[] = {
		service->ttl,	       service->notice,		  service->on_loss,
		service->failback,     service->interval,	  service->failures,
		service->successes,    service->check_timeout,	  service->start_timeout,
		service->stop_timeout, service->accepts_unfenced,
	};
	uint64_t hash = hash_text(HASH_START, service->user), number;
	const struct step *step;
	char *const *node;
	size_t i;

	for (i = 0; i < ARRAY_SIZE(numbers); i++) {
		number = htobe64(numbers[i]);
		hash = hash_bytes(hash, &number, sizeof(number));
	}
	for (node = service->prefer; node && *node; node++)
		hash = hash_text(hash, *node);
	for_each_step(step, service)
		hash = hash_text(hash_text(hash, step->kind->name),
				 for_root ? step->text : step_subject(step, false));
	return hash_text(hash, for_root ? service->notify : NULL);
}

/* Call this just after the file has been read. */
void service_digest(struct service *service)
{
	service->digest[false] = digest(service, false);
	service->digest[true] = digest(service, true);
}

/* Prints the service as a service file, with @indent before each line. */
void service_print(const struct service *service, FILE *out, const char *indent)
{
	char *const *node;

	fprintf(out, "%1$s[service]\n%1$sversion = " FILE_VERSION "\n", indent);
	if (service->ttl)
		print_time(out, indent, "ttl", service->ttl);
	if (service->notice)
		print_time(out, indent, "notice", service->notice);
	if (service->accepts_unfenced || service->on_loss)
		fprintf(out, "%son-loss = %s\n", indent, klease_policy_name(service->on_loss));
	for (node = service->prefer; node && *node; node++)
		fprintf(out, "%s%s %s%s", node == service->prefer ? indent : "",
			node == service->prefer ? "prefer =" : "", *node, node[1] ? "" : "\n");
	if (service->failback != NEVER)
		print_time(out, indent, "failback", service->failback);
	print_steps(service, out, indent, true);
	print_time(out, indent, "interval", service->interval);
	fprintf(out, "%1$sfailures = %2$u\n%1$ssuccesses = %3$u\n", indent, service->failures,
		service->successes);
	print_timeout(service, out, indent, "check-timeout", service->check_timeout,
		      service->check_timeout_set);
	print_timeout(service, out, indent, "start-timeout", service->start_timeout,
		      service->start_timeout_set);
	print_timeout(service, out, indent, "stop-timeout", service->stop_timeout,
		      service->stop_timeout_set);
	if (service->notify)
		fprintf(out, "%snotify = %s\n", indent, service->notify);
	fprintf(out, "%1$suser = %2$s\n%1$s[steps]\n", indent, service->user ?: "root");
	print_steps(service, out, indent, false);
}
