// SPDX-License-Identifier: GPL-2.0
/* The rounds of the server. All that arrives during one commit shares the next. */
#include <signal.h>

#include "common/signals.h"
#include "server.h"

#define TICK (100 * NSEC_PER_MSEC)
/* A store that has failed is left alone for this long. */
#define STORE_REST (2 * NSEC_PER_SEC)
#define COLLECT_BATCH 1024
/* A retry finds its entry, trimmed or not, unless this many others have come after it. */
#define ID_WINDOW 65536

static const struct paxos_host host = {
	.get = store_get,
	.put = store_put,
	.erase = store_erase,
	.get_id = store_get_id,
	.put_id = store_put_id,
	.send = peers_send,
	.applied = clients_applied,
	.read_at = clients_read_at,
};

static struct serve_options options;
static int signal_fd;
static bool stopping;
static uint64_t tick_at, saved_at, failed_at;

static struct klease_config *load_config(void)
{
	struct klease_config *loaded = klease_config_load(options.config ?: KLEASE_CONFIG_FILE);
	unsigned char keys[KLEASE_KEYS_MAX][KLEASE_KEY_LEN];
	int cause;

	if (loaded && (!options.node || !klease_config_set_node(loaded, options.node)) &&
	    klease_config_self(loaded) >= 0 && klease_config_read_keys(loaded, keys) > 0) {
		explicit_bzero(keys, sizeof(keys));
		return loaded;
	}
	cause = errno;
	klease_config_free(loaded);
	errno = cause;
	return NULL;
}

static void signal_ready(struct source *source, uint32_t events)
{
	enum daemon_order order = signals_read(signal_fd);
	struct klease_config *fresh;

	stopping |= order == DAEMON_STOP;
	if (order != DAEMON_RELOAD)
		return;
	fresh = load_config();
	if (!fresh) {
		say("not reloaded: %s", klease_error());
		return;
	}
	klease_config_free(config);
	config = fresh;
}

static void take_signals(void)
{
	static struct source signals = { .ready = signal_ready };

	signal(SIGXFSZ, SIG_IGN);
	signal_fd = signals_open();
	loop_set(&signals, signal_fd, EPOLLIN);
}

/* From what is on disk, and with no connections. */
static void start_core(void)
{
	paxos = (struct paxos){ .host = &host, .id_window = ID_WINDOW };
	for (; paxos.nodes < PAXOS_NODES_MAX && *members.names[paxos.nodes]; paxos.nodes++)
		if (!strcmp(members.names[paxos.nodes], members.self))
			paxos.self = paxos.nodes;
	store_load(&paxos.state);
	paxos_start(&paxos);
}

static void save(void)
{
	store_save(&paxos.state);
	saved_at = now;
}

static void tick(void)
{
	tick_at = now + TICK;
	if (*store_problem && now < failed_at + STORE_REST)
		return;
	/* It takes part again, and finds out whether there is room now. */
	*store_problem = '\0';
	peers_tick();
	lease_tick();
	paxos_heartbeat(&paxos);
	paxos.dirty |= store_unsaved() && now > saved_at + NSEC_PER_SEC;
}

static void report_role(void)
{
	static uint64_t last;
	uint64_t ballot = paxos_ready_ballot(&paxos);

	if (ballot && ballot != last)
		say("%s leads, with ballot %" PRIu64, members.names[paxos_owner(ballot)], ballot);
	last = ballot ?: last;
}

/* Returns true if the next should not wait for input. */
static bool run_round(bool hurry)
{
	loop_wait(hurry ? now : tick_at);
	if (now >= tick_at)
		tick();

	/* After the input is read: whatever is answered below was asked while this held. */
	paxos_lead(&paxos, lease_tenure());
	if (*store_problem)
		peers_drop_all();
	peers_process(clients_ask_again);
	clients_process();
	paxos_send_early(&paxos);
	peers_flush();

	if (paxos.dirty) {
		clients_flush();
		save();
	}
	paxos_send_durable(&paxos);
	peers_flush();
	report_role();
	hurry = clients_flush();
	/* A little can wait for the next commit. */
	if (!*store_problem && paxos_collect(&paxos, COLLECT_BATCH) == COLLECT_BATCH)
		paxos.dirty = true;
	return peers_have_room() || paxos.dirty || hurry;
}

/* As if it had crashed, but that clients are told why. */
static void recover_from_failure(void)
{
	if (!paxos.host)
		die(EX_IOERR, "%s", store_problem);
	if (now > failed_at + 10 * STORE_REST || !failed_at)
		say("%s", store_problem);
	failed_at = now;
	lease_give_up();
	peers_drop_all();
	clients_fail_all();
	clients_ask_again();
	paxos.host = NULL;
	start_core();
}

int serve(const struct serve_options *given)
{
	static bool hurry;

	options = *given;
	lease_find_node(&options);
	config = load_config();
	if (!config)
		die(errno == EACCES ? EX_NOPERM : EX_CONFIG, "%s", klease_error());
	replica_find_members(options.dir);
	lease_start(options.ttl);
	loop_open();
	take_signals();
	clients_listen();

	if (setjmp(store_failure)) {
		recover_from_failure();
	} else {
		store_open(options.dir, &members);
		start_core();
		peers_listen();
		say("%s has started, with %" PRIu64 " entries", members.self,
		    paxos.state.chosen.index - paxos.state.chosen.trimmed);
	}
	for (hurry = true; !stopping;)
		hurry = run_round(hurry);
	lease_give_up();
	if (store_unsaved())
		save();
	return 0;
}
