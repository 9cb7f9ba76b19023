// SPDX-License-Identifier: GPL-2.0
/* Reloading the configuration, and taking up addresses that were missing from it. */
#include "common/key-file.h"
#include "witness.h"

#define RETRY (2 * NSEC_PER_SEC)

static struct task loader;
static bool asked;
static u64 retry_at;

/* These are the loader's while it is busy. */
static struct klease_config *config; /* the one in force */
static struct klease_config *fresh;
static bool from_file;
static char problem[REPORT_MAX];

/* With its keys, so that a later edit of their file takes effect only with a reload. */
struct klease_config *config_load(const char *path)
{
	struct klease_config *loaded = klease_config_load_partial(path);
	int err = loaded ? klease_config_keep_keys(loaded) : 0;

	if (!err)
		return loaded;
	klease_config_free(loaded);
	errno = -err;
	return NULL;
}

static void load(void)
{
	if (from_file)
		fresh = config_load(config->path);
	else
		config->found_more |= klease_config_resolve(config) > 0;
	snprintf(problem, sizeof(problem), "%s", klease_error());
}

static void warn_of(const char *text, void *unused)
{
	say("warning: %s; trying again", text);
}

static void report_config(void)
{
	const struct kl_entry *self = kl_config_entry(config, roster.config.node);
	unsigned int path;

	warn_of_open_key(config->key_file);
	klease_config_missing(config, warn_of, NULL);
	for (path = 0; self && path < self->addresses; path++) {
		if (!self->at[path].known || transport->sock[path] >= 0)
			continue;
		kl_address_absent(config, self, &self->at[path]);
		warn_of(klease_error(), NULL);
	}
}

/* Takes over the configuration that the witness has started with. False with errno. */
bool reload_init(struct klease_config *started)
{
	config = started;
	report_config();
	return task_init(&loader, load);
}

/* Readable when reload_finish() is due. */
int reload_fd(void)
{
	return loader.done;
}

/* If the loader is busy, the file is read anew after that. */
void reload_ask(void)
{
	asked = true;
}

/* Begins whatever is due. */
void reload_advance(u64 now)
{
	if (loader.busy || (!asked && now < retry_at))
		return;
	retry_at = now + RETRY;
	from_file = asked;
	if ((asked || config->found_more || klease_config_missing(config, NULL, NULL)) &&
	    task_begin(&loader))
		asked = false;
}

static int apply(const struct klease_config *next)
{
	struct transport *made = transport_make(&witness_host, next, roster.config.node);
	u64 now = monotonic();
	struct kl_refusal refusal;
	int err;

	if (!made)
		return -errno;
	net_flush();
	err = kl_roster_reload(&roster, &made->config, &made->peers, now, &refusal);
	if (err) {
		transport_refuse(err, &refusal);
		transport_free(made, transport);
		return err;
	}
	transport_free(transport, made);
	transport = made;
	kl_roster_review(&roster, now);
	kl_roster_greet_all(&roster, now, KL_HELLO_PING);
	return 0;
}

static void finish_file(void)
{
	if (!fresh || apply(fresh)) {
		say("not reloaded: %s", fresh ? klease_error() : problem);
		klease_config_free(fresh);
		return;
	}
	klease_config_free(config);
	config = fresh;
	report_config();
}

static void finish_retry(void)
{
	static int told;
	int err;

	if (!config->found_more)
		return;
	err = apply(config);
	if (err && err != told)
		say("cannot take up an address yet: %s", klease_error());
	told = err;
	config->found_more = err;
}

void reload_finish(void)
{
	task_finish(&loader);
	if (from_file)
		finish_file();
	else
		finish_retry();
}
