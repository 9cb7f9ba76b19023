// SPDX-License-Identifier: GPL-2.0
/* A service file; see klease-service.conf(5). Its syntax is that of klease.conf. */
#include <strings.h>

#include "service.h"
#include "system/systemd.h"

#define FILE_MAX 262144
#define NAME_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"
#define NAME_MAX_LEN 63
#define COUNT_MAX 1000
#define DEFAULT_FAILBACK (10 * NSEC_PER_SEC)
#define LEAST_TIME (10 * NSEC_PER_MSEC)
#define MOST_TIME (24 * 3600 * NSEC_PER_SEC)

struct reader {
	struct service *service;
	const struct klease_config *cluster; /* NULL if klease.conf is not available */
	struct kl_ini ini;
	unsigned int seen; /* set of indices into settings */
	unsigned int steps;
	int failback_line;
	int notice_line;
};

static const struct step_kind *const kinds[] = {
	&disk_kind, &drbd_kind, &volume_group_kind, &mount_kind, &ip_kind,
	&unit_kind, &ocf_kind,	&command_kind,	    &check_kind, &start_kind,
	&stop_kind, &vm_kind,	&container_kind,
};

const char *service_name_problem(const char *name)
{
	if (*name && *name != '.' && !name[strspn(name, NAME_CHARS)] &&
	    strlen(name) <= NAME_MAX_LEN)
		return NULL;
	return step_reject("'%s' is not a name; use 1 to %d of a-z 0-9 . _ -", name, NAME_MAX_LEN);
}

static const char *set_time(const char *value, uint64_t *ns)
{
	if (klease_parse_duration(value, ns))
		return klease_error();
	if (*ns < LEAST_TIME || *ns > MOST_TIME)
		return step_reject("'%s' is not from 10ms to 24h", value);
	return NULL;
}

static const char *set_version(struct reader *reader, char *value)
{
	if (strcmp(value, FILE_VERSION))
		return step_reject("format version '%s' is not known; upgrade klease", value);
	return NULL;
}

static const char *set_ttl(struct reader *reader, char *value)
{
	uint64_t most = reader->cluster ? klease_config_max_ttl(reader->cluster) : KLEASE_TTL_MAX;
	const char *problem = set_time(value, &reader->service->ttl);

	if (!problem && reader->service->ttl > most)
		return step_reject("the TTL is above max-ttl, %s; lower it",
				   format_duration(most).s);
	return problem;
}

static const char *set_notice(struct reader *reader, char *value)
{
	reader->notice_line = reader->ini.line;
	return set_time(value, &reader->service->notice);
}

/* The limits of the notice depend on the TTL, so the file must set both. */
static const char *notice_problem(const struct service *service)
{
	if (!service->ttl)
		return "the notice is a fraction of the TTL; set 'ttl' too";
	if (service->notice < service->ttl / 10 || service->notice > service->ttl / 2)
		return step_reject("the notice must be from a tenth to half of the TTL: %s to %s",
				   format_duration(service->ttl / 10).s,
				   format_duration(service->ttl / 2).s);
	return NULL;
}

static const char *set_on_loss(struct reader *reader, char *value)
{
	enum klease_policy policy;

	for (policy = 0; policy <= KLEASE_POLICY_WATCHDOG; policy++) {
		if (strcasecmp(value, klease_policy_name(policy)))
			continue;
		service_set_on_loss(reader->service, policy);
		return NULL;
	}
	return step_reject("on-loss is none, kill, reboot, panic or watchdog, not '%s'", value);
}

static bool cluster_has(const struct klease_config *cluster, const char *name)
{
	const char *node;
	unsigned int i;

	for (i = 0; (node = klease_config_node_name(cluster, i)); i++)
		if (!strcasecmp(node, name))
			return true;
	return false;
}

static const char *set_prefer(struct reader *reader, char *value)
{
	char **nodes = allocate((KLEASE_RANK_MAX + 1) * sizeof(*nodes)), *name;
	size_t count = 0, i;

	reader->service->prefer = nodes;
	while ((name = strsep(&value, " \t,"))) {
		if (!*name)
			continue;
		if (service_name_problem(name))
			return service_name_problem(name);
		if (reader->cluster && !cluster_has(reader->cluster, name))
			return step_reject("the cluster has no node '%s'; see klease.conf", name);
		for (i = 0; i < count; i++)
			if (!strcasecmp(nodes[i], name))
				return step_reject("'%s' is listed twice", name);
		/* The last rank is for the nodes that are not listed. */
		if (count == KLEASE_RANK_MAX - 1)
			return step_reject("list %zu nodes at most", count);
		nodes[count++] = name;
	}
	return count ? NULL : "list the nodes, as in 'prefer = n1 n2'";
}

static const char *set_failback(struct reader *reader, char *value)
{
	static const char *const words[] = { "no", "yes", "false", "true", "off", "on", "0", "1" };
	size_t i;

	reader->failback_line = reader->ini.line;
	for (i = 0; i < ARRAY_SIZE(words); i++) {
		if (!strcasecmp(value, words[i])) {
			reader->service->failback = i % 2 ? DEFAULT_FAILBACK : NEVER;
			return NULL;
		}
	}
	if (set_time(value, &reader->service->failback))
		return step_reject("failback is yes, no or a time such as 5min, not '%s'", value);
	return NULL;
}

static const char *set_interval(struct reader *reader, char *value)
{
	return set_time(value, &reader->service->interval);
}

static const char *set_check_timeout(struct reader *reader, char *value)
{
	reader->service->check_timeout_set = true;
	return set_time(value, &reader->service->check_timeout);
}

static const char *set_start_timeout(struct reader *reader, char *value)
{
	reader->service->start_timeout_set = true;
	return set_time(value, &reader->service->start_timeout);
}

static const char *set_stop_timeout(struct reader *reader, char *value)
{
	reader->service->stop_timeout_set = true;
	return set_time(value, &reader->service->stop_timeout);
}

static const char *set_count(const char *value, unsigned int *to)
{
	unsigned long count = value[strspn(value, "0123456789")] ? 0 : strtoul(value, NULL, 10);

	*to = count;
	if (!count || count > COUNT_MAX)
		return step_reject("'%s' is not a whole number from 1 to %d", value, COUNT_MAX);
	return NULL;
}

static const char *set_failures(struct reader *reader, char *value)
{
	return set_count(value, &reader->service->failures);
}

static const char *set_successes(struct reader *reader, char *value)
{
	return set_count(value, &reader->service->successes);
}

static const char *set_notify(struct reader *reader, char *value)
{
	reader->service->notify = value;
	return NULL;
}

static const char *set_user(struct reader *reader, char *value)
{
	reader->service->user = value;
	if (strpbrk(value, " \t:/"))
		return step_reject("'%s' is not the name of a user", value);
	return NULL;
}

static const struct {
	const char *key;
	const char *(*set)(struct reader *reader, char *value);
} settings[] = {
	{ "version", set_version },
	{ "ttl", set_ttl },
	{ "notice", set_notice },
	{ "on-loss", set_on_loss },
	{ "prefer", set_prefer },
	{ "failback", set_failback },
	{ "interval", set_interval },
	{ "failures", set_failures },
	{ "successes", set_successes },
	{ "notify", set_notify },
	{ "check-timeout", set_check_timeout },
	{ "start-timeout", set_start_timeout },
	{ "stop-timeout", set_stop_timeout },
	{ "user", set_user },
};

static const struct step_kind *find_kind(const char *key)
{
	size_t i;

	for (i = 0; i < ARRAY_SIZE(kinds); i++)
		if (!strcasecmp(key, kinds[i]->name))
			return kinds[i];
	return NULL;
}

static int find_setting(const char *key)
{
	size_t i;

	for (i = 0; i < ARRAY_SIZE(settings); i++)
		if (!strcasecmp(key, settings[i].key))
			return i;
	return -1;
}

static int reject(struct reader *reader, const char *problem)
{
	return problem ? kl_ini_fail(&reader->ini, "%s", problem) : 0;
}

static int read_step(struct reader *reader, const struct step_kind *kind)
{
	struct kl_ini *ini = &reader->ini;
	const char *problem;
	struct step *step;
	char *text;
	int err;

	if (++reader->steps > STEPS_MAX)
		return kl_ini_fail(ini, "a service has %d steps at most; split it", STEPS_MAX);
	err = kl_ini_value(ini, kind->takes_shell ? KL_INI_SHELL : KL_INI_WORDS);
	if (err)
		return err;

	text = compose("%s", ini->value);
	problem = kind->parse(reader->service, ini->value);
	for (step = reader->service->last; step && !step->line; step = step->before) {
		step->line = ini->line;
		if (step->kind == kind)
			step->text = text;
	}
	return reject(reader, problem);
}

static int read_setting(struct reader *reader)
{
	struct kl_ini *ini = &reader->ini;
	int index = find_setting(ini->key), err;

	if (!strcasecmp(ini->key, require_kind.name))
		return read_step(reader, &require_kind);
	if (find_kind(ini->key))
		return kl_ini_fail(ini, "'%s' is a step; move it under [steps]", ini->key);
	if (index < 0)
		return kl_ini_fail(
			ini, "unknown key '%s'; [service] takes %s %s", ini->key,
			"ttl, notice, on-loss, prefer, failback, require, interval, failures,",
			"successes, check-timeout, start-timeout, stop-timeout, user, notify and version");
	if (reader->seen & (1U << index))
		return kl_ini_fail(ini, "'%s' is set twice", ini->key);
	reader->seen |= 1U << index;
	err = kl_ini_value(ini, settings[index].set == set_notify ? KL_INI_SHELL : KL_INI_PLAIN);
	if (err)
		return err;
	return reject(reader, settings[index].set(reader, ini->value));
}

static int read_listed_step(struct reader *reader)
{
	struct kl_ini *ini = &reader->ini;
	const struct step_kind *kind = find_kind(ini->key);

	if (kind)
		return read_step(reader, kind);
	if (find_setting(ini->key) >= 0 || !strcasecmp(ini->key, require_kind.name))
		return kl_ini_fail(ini, "'%s' is a setting; move it under [service]", ini->key);
	return kl_ini_fail(
		ini, "unknown step '%s'; [steps] takes %s", ini->key,
		"disk, drbd, volume-group, mount, ip, unit, vm, container, ocf, command, start, stop and check");
}

/* The service keeps pointers into a copy of @text. */
static int read_section(struct reader *reader, const char *text, const char *section,
			int (*read_entry)(struct reader *reader))
{
	struct kl_ini *ini = &reader->ini;
	int item, err = 0;

	*ini = (struct kl_ini){ .path = ini->path, .rest = compose("%s", text) };
	while (!err && (item = kl_ini_next(ini)) != KL_INI_END) {
		if (item < 0)
			err = item;
		else if (!ini->section)
			err = kl_ini_fail(ini, "'%s' comes before [service] or [steps]", ini->key);
		else if (strcmp(ini->section, "service") && strcmp(ini->section, "steps"))
			err = kl_ini_fail(ini, "unknown section [%s]; use [service] and [steps]",
					  ini->section);
		else if (item == KL_INI_ENTRY && !strcmp(ini->section, section))
			err = read_entry(reader);
	}
	return err;
}

/* Reads the settings first, wherever they are, because steps are checked against them. */
static int read_text(struct reader *reader, const char *text)
{
	struct service *service = reader->service;
	const char *problem;
	int err;

	err = read_section(reader, text, "service", read_setting);
	if (err)
		return err;
	if (service->failback != NEVER && !service->prefer) {
		reader->ini.line = reader->failback_line;
		return reject(reader, "there is no node to fail back to; set 'prefer' too");
	}
	problem = service->notice ? notice_problem(service) : NULL;
	if (problem) {
		reader->ini.line = reader->notice_line;
		return reject(reader, problem);
	}
	err = read_section(reader, text, "steps", read_listed_step);
	if (err)
		return err;
	if (service->last && service->last->kind != &require_kind)
		return 0;
	reader->ini.line += !reader->ini.line;
	return reject(reader, "there is no step; list at least one under [steps]");
}

/* Returns a negative errno on failure, with the message in reader->ini.error. */
static int read_file(struct reader *reader, const char *path)
{
	char *text;
	int err;

	reader->service->path = compose("%s", path);
	err = kl_ini_open(&reader->ini, reader->service->path, FILE_MAX);
	if (err)
		return err;
	text = reader->ini.text;
	err = read_text(reader, reader->ini.rest);
	free(text);
	return err;
}

/* Returns false if the file has an error. The service keeps the steps before the error. */
bool service_read(struct service *service, const char *path)
{
	return !read_file(&(struct reader){ .service = service }, path);
}

/* Ends the program if the file cannot be read, or is wrong. */
void service_load(struct service *service, const char *path, const struct klease_config *cluster)
{
	struct reader reader = { .service = service, .cluster = cluster };
	int err = read_file(&reader, path);

	if (err)
		die_config(err, reader.ini.error);
}

/* Passes on each word of each line that has @key, in any section and despite any error. */
void file_each_word(const char *path, const char *key, void (*fn)(const char *word, void *data),
		    void *data)
{
	struct kl_ini ini;
	char *word;
	int item;

	if (kl_ini_open(&ini, path, FILE_MAX))
		return;
	while ((item = kl_ini_next(&ini)) != KL_INI_END) {
		if (item != KL_INI_ENTRY || strcasecmp(ini.key, key))
			continue;
		ini.value[strcspn(ini.value, "#;")] = '\0';
		while ((word = strsep(&ini.value, " \t,\"'")))
			fn(word, data);
	}
	free(ini.text);
}

static void print_unit(const char *word, void *scratch)
{
	const struct step *step = unit_add(scratch, word, false);

	if (step && !has_suffix(step->subject, TARGET_SUFFIX))
		puts(step->subject);
}

/* Prints each word of each 'unit' line, in any section and despite any other error. */
void file_print_units(const char *path)
{
	struct service scratch;

	service_init(&scratch, "");
	file_each_word(path, unit_kind.name, print_unit, &scratch);
}

/* Is the file's first section @one or @other? */
bool file_starts_with(const char *path, const char *one, const char *other)
{
	struct kl_ini ini;
	bool found;

	if (kl_ini_open(&ini, path, FILE_MAX))
		return false;
	found = kl_ini_next(&ini) == KL_INI_SECTION &&
		(!strcmp(ini.section, one) || !strcmp(ini.section, other));
	free(ini.text);
	return found;
}
