// SPDX-License-Identifier: LGPL-2.1-or-later
/* What the sections and keys of klease.conf mean. */
#include <inttypes.h>
#include <strings.h>
#include <sys/random.h>

#include "config.h"

#define KL_CONFIG_VERSION 1
#define KL_CONFIG_MAX 262144
#define KL_VALUE_MAX 255

struct kl_parser {
	struct klease_config *config;
	struct kl_ini ini;
	unsigned int seen; /* set of indices into kl_settings */
};

#define kl_reject(parser, ...) kl_ini_fail(&(parser)->ini, __VA_ARGS__)

static int kl_copy_name(struct kl_parser *parser, char *to, const char *name)
{
	if (!*name || name[strspn(name, KL_NAME_CHARS)] || strlen(name) > KLEASE_NODE_NAME_MAX)
		return kl_reject(parser, "'%s' is not a name; use 1 to %d of a-z 0-9 . _ -", name,
				 KLEASE_NODE_NAME_MAX);
	memcpy(to, name, strlen(name) + 1);
	return 0;
}

static int kl_set_number(struct kl_parser *parser, const char *value, uint32_t min, uint32_t max,
			 uint32_t *to)
{
	uint64_t number;

	if (kl_parse_uint(value, max, &number) || number < min)
		return kl_reject(parser, "'%s' is not a whole number from %u to %u", value, min,
				 max);
	*to = number;
	return 0;
}

static int kl_set_version(struct kl_parser *parser, const char *value)
{
	uint64_t version;

	if (kl_parse_uint(value, KL_CONFIG_VERSION, &version) || !version)
		return kl_reject(parser, "format version '%s' is not known; upgrade klease", value);
	return 0;
}

static int kl_set_name(struct kl_parser *parser, const char *value)
{
	return kl_copy_name(parser, parser->config->cluster, value);
}

/* A relative path starts at the configuration file, not wherever the caller is. */
static int kl_set_key_file(struct kl_parser *parser, const char *value)
{
	struct klease_config *config = parser->config;
	const char *slash = strrchr(config->path, '/');
	int dir_len = slash && *value != '/' ? slash + 1 - config->path : 0;

	if (asprintf(&config->key_file, "%.*s%s", dir_len, config->path, value) >= 0)
		return 0;
	config->key_file = NULL;
	return kl_reject(parser, "out of memory");
}

static int kl_set_max_ttl(struct kl_parser *parser, const char *value)
{
	uint64_t *max_ttl = &parser->config->max_ttl;

	if (klease_parse_duration(value, max_ttl))
		return kl_reject(parser, "%s", klease_error());
	if (*max_ttl < KLEASE_TTL_MIN || *max_ttl > KLEASE_TTL_MAX)
		return kl_reject(parser, "max-ttl '%s' is not from 10ms to 1h", value);
	return 0;
}

static int kl_set_drift(struct kl_parser *parser, const char *value)
{
	return kl_set_number(parser, value, KLEASE_DRIFT_PPM_MIN, KLEASE_DRIFT_PPM_MAX,
			     &parser->config->drift_ppm);
}

static int kl_set_generation(struct kl_parser *parser, const char *value)
{
	return kl_set_number(parser, value, 0, UINT32_MAX, &parser->config->generation);
}

static int kl_set_fast_path(struct kl_parser *parser, const char *value)
{
	static const char *const words[] = { "no", "yes", "false", "true", "off", "on", "0", "1" };
	size_t i;

	for (i = 0; i < ARRAY_SIZE(words); i++) {
		if (!strcasecmp(value, words[i])) {
			parser->config->fast_path = i % 2;
			return 0;
		}
	}
	return kl_reject(parser, "fast-path is yes or no, not '%s'", value);
}

static const struct {
	const char *key;
	int (*set)(struct kl_parser *parser, const char *value);
} kl_settings[] = {
	{ "version", kl_set_version },	     { "name", kl_set_name },
	{ "key-file", kl_set_key_file },     { "max-ttl", kl_set_max_ttl },
	{ "drift-ppm", kl_set_drift },	     { "fast-path", kl_set_fast_path },
	{ "generation", kl_set_generation },
};

static int kl_parse_setting(struct kl_parser *parser, const char *key, const char *value)
{
	size_t i;

	for (i = 0; i < ARRAY_SIZE(kl_settings); i++) {
		if (strcasecmp(key, kl_settings[i].key))
			continue;
		if (parser->seen & (1U << i))
			return kl_reject(parser, "'%s' is set twice", key);
		parser->seen |= 1U << i;
		return kl_settings[i].set(parser, value);
	}
	return kl_reject(parser, "unknown key '%s'; [cluster] takes %s", key,
			 "name, key-file, max-ttl, drift-ppm, fast-path, generation and version");
}

static int kl_parse_node(struct kl_parser *parser, const char *key, const char *value, bool voter)
{
	struct klease_config *config = parser->config;
	struct kl_entry *grown, entry = { .line = parser->ini.line, .voter = voter };
	const char *problem;
	unsigned int i;

	if (kl_copy_name(parser, entry.name, key))
		return -EINVAL;
	kl_lower(entry.name);
	for (i = 0; i < config->count; i++)
		if (!strcmp(config->nodes[i].name, entry.name))
			return kl_reject(parser, "duplicate node '%s', first on line %d",
					 entry.name, config->nodes[i].line);
	if (voter && config->voters == KLEASE_VOTERS_MAX)
		return kl_reject(parser,
				 "too many nodes; the limit is %d, and others go in [non-voters]",
				 KLEASE_VOTERS_MAX);
	if (!voter && config->count - config->voters == KLEASE_NON_VOTERS_MAX)
		return kl_reject(parser, "too many non-voters; the limit is %d",
				 KLEASE_NON_VOTERS_MAX);
	problem = kl_address_parse(&entry, value);
	if (problem)
		return kl_reject(parser, "bad address '%s': %s", value, problem);

	grown = reallocarray(config->nodes, config->count + 1, sizeof(entry));
	if (!grown)
		return kl_reject(parser, "out of memory");
	config->nodes = grown;
	config->nodes[config->count++] = entry;
	config->voters += voter;
	return 0;
}

static int kl_parse_entry(struct kl_parser *parser)
{
	struct kl_ini *ini = &parser->ini;
	int err;

	if (!ini->section)
		return kl_reject(parser, "'%s' comes before [cluster] or [nodes]", ini->key);
	err = kl_ini_value(ini, KL_INI_PLAIN);
	if (err)
		return err;
	if (strlen(ini->value) > KL_VALUE_MAX)
		return kl_reject(parser, "this value is longer than %d bytes", KL_VALUE_MAX);
	if (!strcmp(ini->section, "cluster"))
		return kl_parse_setting(parser, ini->key, ini->value);
	return kl_parse_node(parser, ini->key, ini->value, !strcmp(ini->section, "nodes"));
}

static int kl_check_section(struct kl_parser *parser)
{
	const char *name = parser->ini.section;

	if (strcmp(name, "cluster") && strcmp(name, "nodes") && strcmp(name, "non-voters"))
		return kl_reject(parser,
				 "unknown section [%s]; use [cluster], [nodes] and [non-voters]",
				 name);
	return 0;
}

static int kl_compare_nodes(const void *a, const void *b)
{
	const struct kl_entry *x = a, *y = b;

	return y->voter - x->voter ?: strcmp(x->name, y->name);
}

static int kl_parse_lines(struct kl_parser *parser)
{
	int item, err = 0;

	while (!err && (item = kl_ini_next(&parser->ini)) != KL_INI_END) {
		if (item < 0)
			return item;
		err = item == KL_INI_SECTION ? kl_check_section(parser) : kl_parse_entry(parser);
	}
	return err;
}

/* Fills in a zeroed @config from the file at its path. Resolves nothing. */
int kl_config_parse(struct klease_config *config)
{
	struct kl_parser parser = { .config = config };
	const char *missing = NULL;
	int err;

	config->max_ttl = 5 * NSEC_PER_SEC;
	config->drift_ppm = 110000;
	config->fast_path = true;

	err = kl_ini_open(&parser.ini, config->path, KL_CONFIG_MAX);
	if (!err) {
		err = kl_parse_lines(&parser);
		free(parser.ini.text);
	}
	if (err)
		return kl_fail(-err, "%s", *parser.ini.error ? parser.ini.error : klease_error());

	if (!*config->cluster)
		missing = "[cluster] has no name";
	else if (!config->key_file)
		missing = "[cluster] has no key-file; make one with 'klease keygen'";
	else if (!config->voters)
		missing = "[nodes] lists no node";
	if (missing)
		return kl_fail(EINVAL, "%s: %s", config->path, missing);

	qsort(config->nodes, config->count, sizeof(*config->nodes), kl_compare_nodes);
	return 0;
}

static int kl_config_read(struct klease_config *config, const char *path, bool partial)
{
	int err;

	config->path = strdup(path);
	if (!config->path)
		return kl_fail(ENOMEM, "out of memory");
	if (TEMP_FAILURE_RETRY(getrandom(&config->id, sizeof(config->id), 0)) < 0)
		return kl_fail_errno("cannot get random bytes");
	config->id |= 1;
	err = kl_config_parse(config);
	if (err)
		return err;
	err = klease_config_resolve(config);
	if (err < 0)
		return err;
	return kl_addresses_check(config, partial);
}

static struct klease_config *kl_config_load(const char *path, bool partial)
{
	struct klease_config *config = calloc(1, sizeof(*config));
	int err = config ? kl_config_read(config, path, partial) : kl_fail(ENOMEM, "out of memory");

	if (!err)
		return config;
	klease_config_free(config);
	errno = -err;
	return NULL;
}

struct klease_config *klease_config_load(const char *path)
{
	return kl_config_load(path, false);
}

struct klease_config *klease_config_load_partial(const char *path)
{
	return kl_config_load(path, true);
}

static bool kl_unshare(char **text)
{
	char *shared = *text;

	*text = shared ? strdup(shared) : NULL;
	return *text || !shared;
}

struct klease_config *klease_config_copy(const struct klease_config *config)
{
	struct klease_config *copy = malloc(sizeof(*copy));
	size_t size = config->count * sizeof(*config->nodes);

	if (copy) {
		*copy = *config;
		copy->nodes = malloc(size);
		if (kl_unshare(&copy->path) + kl_unshare(&copy->key_file) +
				    kl_unshare(&copy->state_dir) + kl_unshare(&copy->lost) ==
			    4 &&
		    copy->nodes) {
			memcpy(copy->nodes, config->nodes, size);
			return copy;
		}
	}
	klease_config_free(copy);
	kl_fail(ENOMEM, "out of memory");
	return NULL;
}

void klease_config_free(struct klease_config *config)
{
	if (!config)
		return;
	free(config->path);
	free(config->key_file);
	free(config->state_dir);
	free(config->lost);
	free(config->nodes);
	explicit_bzero(config->keys, sizeof(config->keys));
	free(config);
}

int klease_config_print(const struct klease_config *config, FILE *out)
{
	const char *quote = kl_ini_quote(config->key_file);
	bool whole_ms = config->max_ttl % 1000000 < 1000;
	unsigned int i;

	fprintf(out, "[cluster]\nversion = %d\nname = %s\nkey-file = %s%s%s\n", KL_CONFIG_VERSION,
		config->cluster, quote, config->key_file, quote);
	fprintf(out, "max-ttl = %" PRIu64 "%s\n", config->max_ttl / (whole_ms ? 1000000 : 1000),
		whole_ms ? "ms" : "us");
	fprintf(out, "drift-ppm = %u\nfast-path = %s\ngeneration = %u\n\n[nodes]\n",
		config->drift_ppm, config->fast_path ? "yes" : "no", config->generation);
	for (i = 0; i < config->count; i++) {
		if (i == config->voters)
			fputs("\n[non-voters]\n", out);
		kl_entry_print(out, config->family, &config->nodes[i]);
	}
	return fflush(out) ? kl_fail_errno("cannot write the configuration") : 0;
}
