// SPDX-License-Identifier: GPL-2.0
/* drbdadm prints its XML in a fixed layout, with one element on each line. */
#include <sys/utsname.h>
#include <unistd.h>

#include "drbd.h"

/* With -d, an address that this host does not have at the moment is no error. */
#define DUMP "drbdadm -d dump-xml all 2>&1"

static const struct rule {
	const char *section, *option;
	const char *value; /* the only safe one; NULL if the option must be absent */
	bool is_default;
} rules[] = {
	{ "net", "protocol", "C", true },
	{ "disk", "fencing", "resource-and-stonith", false },
	{ "handlers", "fence-peer", DRBD_HANDLER, false },
	{ "disk", "on-io-error", "detach", true },
	{ "net", "allow-two-primaries", "no", true },
	{ "net", "on-congestion", "block", true },
	{ "net", "after-sb-0pri", "disconnect", true },
	{ "net", "after-sb-1pri", "disconnect", true },
	{ "net", "after-sb-2pri", "disconnect", true },
	{ "net", "always-asbp", "no", true },
	{ "startup", "become-primary-on", NULL, true },
};

static char problem[REPORT_MAX / 4];

#define explain(...) (snprintf(problem, sizeof(problem), __VA_ARGS__), problem)

/* A copy of the text from @start up to @end; empty if there is no @start. */
static char *between(const char *text, const char *start, const char *end)
{
	const char *from = strstr(text, start) ?: "", *to = strstr(from, end);

	return compose("%.*s", (int)(to ? (size_t)(to - from) : strlen(from)), from);
}

/* 1 if @text sets the option only to the safe value, -1 if to any other, and 0 if not at all. */
static int judge(const char *text, const struct rule *rule)
{
	char name[64], safe[128];
	int result = 0;

	snprintf(name, sizeof(name), "<option name=\"%s\"", rule->option);
	snprintf(safe, sizeof(safe), "%s value=\"%s\"", name, rule->value ?: "\n");
	for (; result >= 0 && (text = strstr(text, name)); text++)
		result = strncmp(text, safe, strlen(safe)) ? -1 : 1;
	return result;
}

/* A volume may set an option for itself. What follows the hosts is for the whole resource. */
static bool is_safe(const char *common, const char *resource, const struct rule *rule)
{
	const char *whole = resource, *next;
	int inherited;

	while ((next = strstr(whole, "</host>")))
		whole = next + 1;
	inherited = judge(whole, rule) ?: judge(common, rule);
	return judge(resource, rule) >= 0 && (inherited > 0 || (!inherited && rule->is_default));
}

static const char *check_options(const char *common, const char *resource)
{
	const struct rule *rule;
	char *lines;
	size_t len;
	FILE *out = text_open(&lines, &len);

	for (rule = rules; rule < rules + ARRAY_SIZE(rules); rule++) {
		if (is_safe(common, resource, rule))
			continue;
		if (rule->value)
			fprintf(out, " %s { %s %s; }", rule->section, rule->option, rule->value);
		else
			fprintf(out, " no %s;", rule->option);
	}
	fclose(out);
	explain("the DRBD resource could lose writes; on both servers, give it these settings:%s",
		lines);
	free(lines);
	return len ? problem : NULL;
}

static const char *read_minors(const char *host, struct drbd_resource *resource)
{
	static const char tag[] = "<device minor=\"";

	for (resource->volumes = 0; (host = strstr(host, tag)); host++) {
		if (resource->volumes == DRBD_VOLUMES_MAX)
			return explain("the resource has more than %d volumes", DRBD_VOLUMES_MAX);
		resource->minors[resource->volumes++] = strtoul(host + strlen(tag), NULL, 10);
	}
	return NULL;
}

static const char *read_hosts(const char *text, struct drbd_resource *resource)
{
	const char *wrong = NULL;
	char name[DRBD_HOST_MAX + 1], *host;
	unsigned int hosts = 0;
	struct utsname self;

	uname(&self);
	*resource = (struct drbd_resource){};
	for (; !wrong && (text = strstr(text, "<host name=")); text++, hosts++) {
		if (sscanf(text, "<host name=\"%64[^\"]", name) != 1)
			break;
		host = between(text, "<host", "</host>");
		if (strcmp(name, self.nodename))
			memcpy(resource->peer, name, sizeof(name));
		else
			wrong = read_minors(host, resource);
		free(host);
	}
	if (wrong || (hosts == 2 && resource->volumes && *resource->peer))
		return wrong;
	return explain("the resource must have two 'on' sections, one of them for %s",
		       self.nodename);
}

static const char *read_dump(const char *dump, const char *name, struct drbd_resource *resource)
{
	char *start = compose("<resource name=\"%s\"", name);
	char *text = between(dump, start, "</resource>");
	char *common = between(dump, "<common>", "</common>");
	const char *wrong;

	if (!strstr(dump, "<config"))
		wrong = explain("drbdadm: %.*s", (int)strcspn(dump, "\n"), dump);
	else if (!*text)
		wrong = "DRBD has no such resource on this host; see 'drbdadm dump'";
	else
		wrong = read_hosts(text, resource) ?: check_options(common, text);
	free(common);
	free(text);
	free(start);
	return wrong;
}

const char *drbd_read_config(const char *name, struct drbd_resource *resource)
{
	const char *wrong = drbd_version_problem();
	FILE *drbdadm = wrong ? NULL : popen(DUMP, "re");
	char *dump = NULL;
	size_t size;

	if (!drbdadm)
		return wrong ?: "cannot run drbdadm";
	if (getdelim(&dump, &size, '\0', drbdadm) < 0)
		wrong = "drbdadm has printed nothing";
	pclose(drbdadm);
	wrong = wrong ?: read_dump(dump, name, resource);
	free(dump);
	if (!wrong && access(DRBD_HANDLER, X_OK))
		return DRBD_HANDLER " is not installed";
	return wrong;
}
