// SPDX-License-Identifier: GPL-2.0
/*
 * klease-witness(8). A witness only ever keeps others out, so a clock that stops
 * or a process that stalls is harmless. A fast clock is not, and is checked for.
 */
#include <getopt.h>
#include <poll.h>
#include <sysexits.h>

#include "common/signals.h"
#include "witness.h"

#define USAGE "usage: klease-witness [-c FILE] [--node N] [--state-dir D] [--former-max-ttl T]"

static const char *path = KLEASE_CONFIG_FILE, *dir = "/var/lib/klease-witness";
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
static void recall(const struct klease_config *config, int dir_fd, const char *node)
{
	int fd = kl_membership_open(dir_fd, dir, node);
	struct klease_config *former;
	const u8 *stored;

	check(fd < 0);
	stored = store_open(fd);
	check(!stored && kl_fail_errno("cannot read the stored membership"));
	check(kl_former_voters_load(dir, node, fd, config, &former));
	check(kl_membership_explain(transport_recall(&witness_host, stored, former), dir, node));
	klease_config_free(former);
}

static void start(const char *node, uint64_t former_max_ttl)
{
	struct klease_config *config = config_load(path);
	uint32_t restart;
	uint64_t owed;
	int self, dir_fd;

	check(!config || (node && klease_config_set_node(config, node)) ||
	      (former_max_ttl && klease_config_set_former_max_ttl(config, former_max_ttl)));
	self = klease_config_self(config);
	check(self < 0);
	node = config->members[self].name;
	if (!config->members[self].voter)
		check(kl_fail(EINVAL, "%s: a witness votes, so '%s' belongs in [nodes]", path,
			      node));

	/* Before the state is touched: this fails if the node runs already. */
	transport = transport_make(&witness_host, config, node);
	check(!transport);

	dir_fd = kl_state_open(dir);
	check(dir_fd < 0);
	recall(config, dir_fd, node);
	check(kl_state_advance(dir_fd, dir, node, config, &restart, &owed));
	close(dir_fd);

	transport->config.restart = restart;
	transport->config.least_quarantine = owed;
	transport->config.counter = kl_min(kl_clock(CLOCK_REALTIME) / KL_US, KL_SEED_MAX);
	read_clock();
	kl_roster_start(&roster, &witness_host, &transport->config, &transport->peers,
			last_clock.mono);
	say("%s of cluster %s has started, in quarantine", node, config->cluster);
	check(!reload_init(config) && kl_fail_errno("eventfd"));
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

/* A witness has no status command, so it says what that would. */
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
		say("has taken up an address of its own");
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

static void serve(int signals)
{
	enum daemon_order order = DAEMON_CARRY_ON;
	u64 now, heartbeat_at = 0;
	int i;

	while (order != DAEMON_STOP) {
		struct pollfd fds[] = {
			{ transport->sock[0], POLLIN, 0 },
			{ transport->sock[1], POLLIN, 0 },
			{ signals, POLLIN, 0 },
			{ store_fd(), POLLIN, 0 },
			{ reload_fd(), POLLIN, 0 },
		};

		now = monotonic();
		if (now >= heartbeat_at) {
			heartbeat(now);
			heartbeat_at = now + KL_HEARTBEAT;
		}
		reload_advance(now);
		net_flush();
		poll(fds, ARRAY_SIZE(fds), (heartbeat_at - now) / KL_MS + 1);
		for (i = 0; i < KL_PATHS; i++)
			if (fds[i].revents)
				net_receive(i);
		if (fds[KL_PATHS + 1].revents && store_finish(&roster))
			kl_former_voters_remove(dir, roster.config.node);
		if (fds[KL_PATHS + 2].revents)
			reload_finish();
		order = fds[KL_PATHS].revents ? signals_read(signals) : DAEMON_CARRY_ON;
		if (order == DAEMON_RELOAD)
			reload_ask();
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
	uint64_t former = 0;
	int c, signals;

	report_as("klease-witness", print_masked);
	while ((c = getopt_long(argc, argv, ":c:h", options, NULL)) != -1) {
		if (c == 'h')
			return puts(USAGE
				    "\n\nVote in a klease cluster, without the module. SIGHUP reloads.") <
			       0;
		if (c == 'c')
			path = optarg;
		else if (c == 'N')
			node = optarg;
		else if (c == 'd')
			dir = optarg;
		else if (c != 'f' || klease_parse_duration(optarg, &former))
			break;
	}
	if (c != -1 || optind < argc)
		die(EX_USAGE, "%s", c == 'f' ? klease_error() : USAGE);

	signals = signals_open();
	check(signals < 0 && kl_fail_errno("signalfd"));
	start(node, former);
	serve(signals);
	return 0;
}
