// SPDX-License-Identifier: GPL-2.0
/* The rounds of the server. All that arrives during one commit shares the next. */
#include "server.h"

#define TICK (100 * NSEC_PER_MSEC)
#define EVENTS_PER_ROUND 256
/* A store that has failed is left alone for this long. */
#define STORE_BACKOFF (2 * NSEC_PER_SEC)
#define COLLECT_BATCH 1024
/* A commit copies each page that it changes, and the room for a trim must do for that. */
#define COLLECT_BATCH_WHEN_FULL 64
/* A retry finds its entry, trimmed or not, unless this many others have come after it. */
#define ID_WINDOW 65536
/* The same for a put that has been replaced. Its value is kept that long too. */
#define PUT_WINDOW 4096

static const struct paxos_host host = {
	.get = store_get,
	.put = store_put,
	.erase = store_erase,
	.next = store_next,
	.get_name = store_get_name,
	.put_name = store_put_name,
	.get_id = store_get_id,
	.put_id = store_put_id,
	.has_room = store_has_room,
	.digest = store_digest,
	.send = peers_send,
	.applied = clients_applied,
	.read_at = clients_read_at,
	.no_room = clients_no_room,
};

static struct serve_options options;
static bool stopping;
static uint64_t tick_at, saved_at, failed_at;

static int take_hangup(sd_event_source *source, const struct signalfd_siginfo *info, void *unused)
{
	loader_request_reload();
	return 0;
}

static struct klease_config *load_config(void)
{
	return replica_load_config(&options);
}

static void use_config(struct klease_config *loaded, bool reloaded)
{
	replica_use_config(loaded);
	peers_reload();
}

static int take_loaded(sd_event_source *source, int fd, uint32_t events, void *unused)
{
	loader_finish();
	return 0;
}

static void set_up_loop(void)
{
	static const struct loader_ops ops = { load_config, use_config };

	loop_quit_on(SIGINT, &stopping);
	loop_quit_on(SIGTERM, &stopping);
	loop_add_signal(SIGHUP, take_hangup, NULL);
	loop_watch(loader_open(&ops), take_loaded, NULL);
}

/* Waits until @deadline at most, and then takes in all that has come. */
static void take_input(uint64_t deadline)
{
	int left = EVENTS_PER_ROUND;

	while (left-- && loop_once(deadline))
		deadline = 0;
	now = monotonic();
}

/* From what is on disk, and with no connections. */
static void start_core(void)
{
	peers_drop_all();
	clients_ask_again();
	replica_renewed = false;
	paxos = (struct paxos){
		.host = &host, .id_window = ID_WINDOW, .put_window = PUT_WINDOW, .lag_max = LAG_MAX
	};
	store_load(&paxos.state);
	paxos_start(&paxos, identity.self);
}

static void save(void)
{
	if (paxos.dirty)
		history_count_commit();
	store_save(&paxos.state);
	saved_at = now;
}

static void tick(void)
{
	tick_at = now + TICK;
	if (*db_problem && now < failed_at + STORE_BACKOFF)
		return;
	/* The node rejoins, and finds out whether the store works now. */
	*db_problem = '\0';
	lease_tick();
	loader_advance(config);
	listen_tick();
	peers_tick();
	replica_found_if_due();
	paxos.wanted = agreed;
	paxos_heartbeat(&paxos);
}

static void report_changes(void)
{
	static uint64_t last_ballot, last_number;
	const struct members *members = &paxos.state.members;
	uint64_t ballot = paxos_ready_ballot(&paxos);
	char names[sizeof(members->names) + 1] = "";
	unsigned int seat, len = 0;

	if (ballot && ballot != last_ballot)
		say("%s leads, with ballot %" PRIu64, paxos_leader(&paxos), ballot);
	last_ballot = ballot ?: last_ballot;
	if (members->number == last_number)
		return;
	last_number = members->number;
	for (seat = 0; seat < PAXOS_SEATS; seat++)
		if (*members->names[seat])
			len += sprintf(names + len, " %s", members->names[seat]);
	say("the members are%s", names);
}

/* A little can wait for the next commit. */
static void collect(void)
{
	unsigned int batch = paxos.full ? COLLECT_BATCH_WHEN_FULL : COLLECT_BATCH;
	unsigned int done = paxos_collect(&paxos, batch);

	paxos.dirty |= done == batch || (done && paxos.full);
}

/* Returns true if the next should not wait for input. */
static bool run_round(bool hurry)
{
	take_input(hurry ? 0 : tick_at);
	paxos.full = store_is_full(&paxos);
	if (now >= tick_at)
		tick();

	/* After the input is read: whatever is answered below was asked while this held. */
	paxos_lead(&paxos, lease_tenure());
	if (*db_problem)
		peers_drop_all();
	peers_process(clients_ask_again);
	if (replica_renewed) {
		save();
		start_core();
		return true;
	}
	clients_process();
	paxos_send_early(&paxos);
	peers_flush();

	if (paxos.dirty || (db_unsaved() && now > saved_at + NSEC_PER_SEC)) {
		clients_flush();
		save();
	}
	paxos_send_durable(&paxos);
	peers_flush();
	report_changes();
	hurry = clients_flush();
	if (!*db_problem)
		collect();
	hurry |= batch_nap();
	return peers_have_room() || paxos.dirty || hurry;
}

/* The node behaves as if it had crashed, except that clients are told why. */
static void recover_from_failure(void)
{
	if (now > failed_at + 10 * STORE_BACKOFF || !failed_at)
		say("%s", db_problem);
	failed_at = now;
	lease_give_up();
	clients_fail_all();
	db_reopen();
	store_get_log(&identity);
	start_core();
}

static void open_store(void)
{
	db_lock(options.dir, true);
	history_begin_run(store_open(DB_FILE, &identity, &paxos.state), 0);
	save();
}

int serve(const struct serve_options *given)
{
	static bool hurry;

	options = *given;
	lease_find_node(&options);
	replica_configure(&options);
	lease_start(options.ttl);
	report_without_blocking();
	set_up_loop();
	socket_serve(clients_accept);
	questions_start(clients_take_answer);
	open_store();
	start_core();
	listen_start(peers_accept);
	say("%s has started, with %" PRIu64 " entries", identity.self,
	    paxos.state.chosen.index - paxos.state.chosen.trimmed);

	if (setjmp(db_failure)) {
		db_recovers = false;
		recover_from_failure();
	}
	db_recovers = true;
	for (hurry = true; !stopping;)
		hurry = run_round(hurry);
	lease_give_up();
	db_recovers = false;
	if (db_unsaved())
		save();
	return 0;
}
