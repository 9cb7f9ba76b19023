// SPDX-License-Identifier: GPL-2.0
/*
 * klease-witness(8). A witness only ever keeps others out, so a clock that stops
 * or a process that stalls is harmless. A fast clock is not, and is checked for.
 */
#include <getopt.h>
#include <poll.h>
#include <signal.h>
#include <sys/signalfd.h>

#include "witness.h"

#define USAGE "usage: klease-witness [-c FILE] [--node N] [--state-dir D] [--former-max-ttl T]"

static const char *dir = "/var/lib/klease-witness";
static struct kl_clock_sample last_clock;

static void check(bool failed)
{
	if (failed)
		die(errno == EACCES || errno == EPERM ? EX_NOPERM : EX_CONFIG, "%s",
		    klease_error());
}

static void read_clock(void)
{
	last_clock.raw_before = kl_clock(CLOCK_MONOTONIC_RAW);
	last_clock.mono = monotonic();
	last_clock.raw_after = kl_clock(CLOCK_MONOTONIC_RAW);
}

/* The file stays open and locked, so that no second witness uses the state. */
static void recall(const struct klease_config *config, const char *node)
{
	int fd = kl_membership_open(dir, node);
	struct klease_config *legacy;
	const u8 *stored;

	check(fd < 0);
	stored = store_open(fd);
	check(!stored && kl_fail_errno("cannot read the stored membership"));
	check(kl_legacy_voters_load(dir, node, fd, config, &legacy));
	check(kl_membership_explain(transport_recall(&witness_host, stored, legacy), dir, node));
	klease_config_free(legacy);
}

static struct klease_config *start(const char *node, uint64_t former_max_ttl)
{
	struct klease_config *config = config_load();
	uint32_t restart;
	uint64_t owed;
	int self;

	check(!config || (node && klease_config_set_node(config, node)) ||
	      (former_max_ttl && klease_config_set_former_max_ttl(config, former_max_ttl)));
	self = klease_config_self(config);
	check(self < 0);
	node = config->nodes[self].name;
	if (!config->nodes[self].voter)
		check(kl_fail(EINVAL, "%s: a witness votes, so '%s' belongs in [nodes]",
			      config_path, node));

	/* Before the state is touched: this fails if the node runs already. */
	transport = transport_make(&witness_host, config, node);
	check(!transport);

	check(kl_state_make(dir));
	recall(config, node);
	check(kl_state_advance(dir, node, config, &restart, &owed));

	transport->config.restart = restart;
	transport->config.least_quarantine = owed;
	transport->config.counter = kl_min(kl_clock(CLOCK_REALTIME) / KL_US, KL_SEED_MAX);
	read_clock();
	kl_roster_start(&roster, &witness_host, &transport->config, &transport->peers,
			last_clock.mono);
	say("%s of cluster %s has started, in quarantine", node, config->cluster);
	return config;
}

static void report_faults(u64 now)
{
	static u64 quiet_until;
	const struct kl_peer *peer;
	enum klease_fault fault;

	if (now < quiet_until)
		return;
	kl_for_each_peer(peer, &roster.peers) {
		fault = kl_peer_fault(&roster, peer, now);
		if (fault) {
			say("%s is ignored; fault: %s", peer->member.name,
			    klease_fault_name(fault));
			quiet_until = now + 60 * NSEC_PER_SEC;
		}
	}
}

/* A witness has no status command, so it logs each change. */
static void report_voters(void)
{
	static u32 number;
	static u8 awaits;

	if (!roster.voting ||
	    (number == kl_membership(&roster)->number && awaits == kl_voters_awaits(&roster)))
		return;
	number = kl_membership(&roster)->number;
	awaits = kl_voters_awaits(&roster);
	say("membership %u; awaits: %s", number, klease_awaits_name(awaits));
}

static void take_up_addresses(void)
{
	int had[] = { transport->sock[0], transport->sock[1] };
	static int told;
	int err = transport_bind(transport);

	if (err && err != told)
		say("%s", klease_error());
	told = err;
	if (memcmp(had, transport->sock, sizeof(had)))
		say("now listening on an address that was missing");
}

static void heartbeat(u64 now)
{
	struct kl_clock_sample before = last_clock;

	read_clock();
	if (!kl_clock_within_bound(&before, &last_clock, roster.core.drift_ppm)) {
		if (roster.voting)
			say("the clock is slewed by more than drift-ppm");
		kl_core_quarantine(&roster.core, now + 2 * KL_HEARTBEAT);
	}
	kl_roster_heartbeat(&roster, now);
	votes_forget(now);
	take_up_addresses();
	report_faults(now);
	report_voters();
}

static int open_signals(void)
{
	sigset_t set;

	sigemptyset(&set);
	sigaddset(&set, SIGHUP);
	sigaddset(&set, SIGINT);
	sigaddset(&set, SIGTERM);
	sigprocmask(SIG_BLOCK, &set, NULL);
	return signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK);
}

/* The witness uses poll() in place of the common event loop, so that it needs no libsystemd. */
static void serve(int signals, int loaded)
{
	struct signalfd_siginfo signal = {};
	u64 now, heartbeat_at = 0;
	int i;

	while (signal.ssi_signo != SIGINT && signal.ssi_signo != SIGTERM) {
		struct pollfd fds[] = {
			{ transport->sock[0], POLLIN, 0 },
			{ transport->sock[1], POLLIN, 0 },
			{ signals, POLLIN, 0 },
			{ store_fd(), POLLIN, 0 },
			{ loaded, POLLIN, 0 },
		};

		now = monotonic();
		if (now >= heartbeat_at) {
			heartbeat(now);
			heartbeat_at = now + KL_HEARTBEAT;
		}
		reload_advance();
		net_flush();
		poll(fds, ARRAY_SIZE(fds), (heartbeat_at - now) / KL_MS + 1);
		for (i = 0; i < KL_PATHS; i++)
			if (fds[i].revents)
				net_receive(i);
		if (fds[KL_PATHS + 1].revents && store_finish(&roster))
			kl_legacy_voters_remove(dir, roster.config.node);
		if (fds[KL_PATHS + 2].revents)
			loader_finish();
		if (fds[KL_PATHS].revents && read(signals, &signal, sizeof(signal)) > 0 &&
		    signal.ssi_signo == SIGHUP)
			loader_request_reload();
	}
	kl_roster_greet_all(&roster, monotonic(), KL_HELLO_LEAVING);
	net_flush();
}

int main(int argc, char **argv)
{
	static const struct option options[] = {
		{ "config", required_argument, NULL, 'c' },
		{ "node", required_argument, NULL, 'N' },
		{ "state-dir", required_argument, NULL, 'd' },
		{ "former-max-ttl", required_argument, NULL, 'f' },
		{ "help", no_argument, NULL, 'h' },
		{},
	};
	const char *node = NULL;
	uint64_t former_max_ttl = 0;
	int c, signals;

	report_as("klease-witness", print_masked);
	while ((c = getopt_long(argc, argv, ":c:h", options, NULL)) != -1) {
		if (c == 'h')
			return puts(USAGE
				    "\n\nVote in a klease cluster, without the module. SIGHUP reloads.") <
			       0;
		if (c == 'c')
			config_path = optarg;
		else if (c == 'N')
			node = optarg;
		else if (c == 'd')
			dir = optarg;
		else if (c != 'f' || klease_parse_duration(optarg, &former_max_ttl))
			break;
	}
	if (c != -1 || optind < argc)
		die(EX_USAGE, "%s", c == 'f' ? klease_error() : USAGE);

	report_without_blocking();
	signals = open_signals();
	check(signals < 0 && kl_fail_errno("signalfd"));
	serve(signals, reload_open(start(node, former_max_ttl)));
	return 0;
}
