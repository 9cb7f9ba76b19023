// SPDX-License-Identifier: GPL-2.0
/* Reading the configuration again. A thread does it, as a name server can take its time. */
#include <pthread.h>

#include "server.h"

#define RETRY (5 * NSEC_PER_SEC)

static pthread_t loader;
static bool loading, asked;
static uint64_t retry_at;
static char problem[REPORT_MAX];

static void *load(void *options)
{
	struct klease_config *loaded = replica_load_config(options);

	if (!loaded)
		snprintf(problem, sizeof(problem), "%s", klease_error());
	return loaded;
}

void reload_ask(void)
{
	asked = true;
}

static bool lacks_address(void)
{
	struct sockaddr_storage address;
	unsigned int node, which;
	const char *name;

	for (node = 0; (name = klease_config_node_name(config, node)); node++)
		for (which = 0; which < 2 && contact_is_needed(name); which++)
			if (klease_config_node_address(config, node, which, &address) == -EAGAIN)
				return true;
	return false;
}

/* True if there is a new configuration. A name that does not resolve is tried until it does. */
bool reload_tick(struct serve_options *options)
{
	void *loaded = NULL;

	if (loading && !pthread_tryjoin_np(loader, &loaded)) {
		loading = false;
		if (loaded)
			replica_use_config(loaded);
		else
			say("not reloaded: %s", problem);
	}
	if (!loading && now >= retry_at) {
		retry_at = now + RETRY;
		asked |= lacks_address();
	}
	if (!loading && asked) {
		loading = !pthread_create(&loader, NULL, load, options);
		asked = !loading;
	}
	return loaded;
}
