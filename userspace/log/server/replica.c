// SPDX-License-Identifier: GPL-2.0
/* Who this node is, which log it has, and its Paxos. */
#include "server.h"

/* The members of a log that exists have this long to call, before the voters start a new log. */
#define FOUNDING_DELAY (3 * NSEC_PER_SEC)

uint64_t now;
struct paxos paxos;
struct identity identity;
struct klease_config *config;
int own_node;
struct members listed, agreed;
bool replica_renewed, replica_was_old;

/* NULL, with errno and klease_error(), unless its keys can be read too. */
struct klease_config *replica_load_config(const struct serve_options *options)
{
	struct klease_config *loaded =
		klease_config_load_partial(options->config ?: KLEASE_CONFIG_FILE);
	unsigned char keys[KLEASE_KEYS_MAX][KLEASE_KEY_LEN];
	int count = loaded ? klease_config_read_keys(loaded, keys) : -errno;

	explicit_bzero(keys, sizeof(keys));
	if (count > 0)
		return loaded;
	klease_config_free(loaded);
	errno = -count;
	return NULL;
}

/* The file need not list this node: a leaving node must still find its successors. */
void replica_use_config(struct klease_config *loaded)
{
	const char *name;
	unsigned int i;

	klease_config_free(config);
	config = loaded;
	own_node = -1;
	listed = (struct members){};
	for (i = 0; (name = klease_config_node_name(config, i)); i++) {
		if (!strcmp(name, identity.self))
			own_node = i;
		if (i < klease_config_voters(config))
			snprintf(listed.names[i], NAME_SIZE, "%s", name);
	}
}

static void warn_of(const char *text, void *unused)
{
	say("warning: %s", text);
}

/* At the start. */
void replica_configure(const struct serve_options *options)
{
	struct klease_config *loaded = replica_load_config(options);

	if (!loaded)
		die(errno == EACCES ? EX_NOPERM : EX_CONFIG, "%s", klease_error());
	if ((options->node && klease_config_set_node(loaded, options->node)) ||
	    klease_config_self(loaded) < 0)
		die(EX_CONFIG, "%s", klease_error());
	snprintf(identity.cluster, NAME_SIZE, "%s", klease_config_cluster(loaded));
	snprintf(identity.self, NAME_SIZE, "%s",
		 klease_config_node_name(loaded, klease_config_self(loaded)));
	klease_config_missing(loaded, warn_of, NULL);
	replica_use_config(loaded);
}

/* A witness, for one, has only its file to go by. */
const struct members *replica_voters(void)
{
	return agreed.number ? &agreed : &listed;
}

/* Such a node has no entries, and can still join any log. */
bool replica_is_untouched(void)
{
	return !paxos.state.voter && !paxos.state.promised;
}

/* A restored log starts with one member, and one disk must not be all that an entry is on. */
bool replica_awaits_members(void)
{
	bool only_grown = paxos.seats == paxos.state.members.number + 1;

	return identity.log.restored && only_grown &&
	       paxos.seats <= members_count(replica_voters()) / 2;
}

/* With the peer's promise, this node cannot mistake a log in use for a new one. */
void replica_take_log(const struct log_name *log, uint64_t promised)
{
	identity.log = *log;
	paxos.state.base_members = log->founders;
	paxos.state.members = log->founders;
	paxos.state.promised = promised;
	store_put_identity(&identity);
	replica_renewed = true;
}

/* The store's entries are valid, and stay. Missing ones are recovered as for a lost store. */
void replica_go_blank(uint64_t after)
{
	replica_was_old |= paxos.state.voter;
	paxos.state.voter = false;
	history_begin_run(true, after);
	replica_renewed = true;
}

uint64_t replica_new_id(void)
{
	uint64_t id;

	fill_random(&id, sizeof(id));
	return id | 1;
}

/* The first voter founds a log when all the others are connected, and so have none either. */
void replica_found_if_due(void)
{
	struct log_name log = { .founders = listed };
	unsigned int i, present = 0;
	static uint64_t first_at;

	first_at = first_at ?: now;
	if (identity.log.id || strcmp(listed.names[0], identity.self) ||
	    members_seat(replica_voters(), identity.self) < 0 ||
	    (agreed.number > 1 && now < first_at + FOUNDING_DELAY))
		return;
	for (i = 0; i < paxos.nodes; i++)
		present += paxos.peer[i].connected && members_seat(&listed, paxos.names[i]) >= 0;
	if (present < members_count(&listed))
		return;
	log.id = replica_new_id();
	say("no voter has a log, so this node starts a new log");
	replica_take_log(&log, 0);
}
