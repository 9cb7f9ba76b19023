// SPDX-License-Identifier: GPL-2.0
/* Reloading the configuration, and adding addresses that were missing. */
#include "witness.h"

const char *config_path = KLEASE_CONFIG_FILE;
static struct klease_config *config; /* the one in force */

/* With its keys, so that a later edit of their file takes effect only with a reload. */
struct klease_config *config_load(void)
{
	struct klease_config *loaded = klease_config_load_partial(config_path);
	int err = loaded ? klease_config_keep_keys(loaded) : 0;

	if (!err)
		return loaded;
	klease_config_free(loaded);
	errno = -err;
	return NULL;
}

static void warn_of(const char *text, void *unused)
{
	say("warning: %s; trying again", text);
}

static void report_config(void)
{
	const struct kl_entry *self = kl_config_entry(config, roster.config.node);
	unsigned int path;

	klease_config_missing(config, warn_of, NULL);
	for (path = 0; self && path < self->addresses; path++) {
		if (!self->at[path].known || transport->sock[path] >= 0)
			continue;
		kl_address_absent(config, self, &self->at[path]);
		warn_of(klease_error(), NULL);
	}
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

static void use(struct klease_config *next, bool reloaded)
{
	static int reported;
	int err = apply(next);

	if (err && (reloaded || err != reported))
		say("%s: %s", reloaded ? "not reloaded" : "cannot use an address yet",
		    klease_error());
	reported = err;
	klease_config_free(err ? next : config);
	if (err)
		return;
	config = next;
	if (reloaded)
		report_config();
}

/* Takes over the configuration that the witness has started with. Returns as loader_open(). */
int reload_open(struct klease_config *started)
{
	static const struct loader_ops ops = { config_load, use };

	config = started;
	report_config();
	return loader_open(&ops);
}

void reload_advance(void)
{
	loader_advance(config);
}
