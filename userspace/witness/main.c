// SPDX-License-Identifier: GPL-2.0
/*
 * klease-witness(8). A witness only ever keeps others out, so a clock that stops
 * or a process that stalls is harmless. A fast clock is not, and is watched for.
 */
#include <getopt.h>
#include <poll.h>
#include <signal.h>
#include <stdarg.h>
#include <sys/signalfd.h>
#include <sysexits.h>

#include "witness.h"

#define USAGE "usage: klease-witness [-c FILE] [--node N] [--state-dir D] [--former-max-ttl T]"

struct kl_roster roster;
struct setup *setup;

static const char *path = KLEASE_CONFIG_FILE, *dir = "/var/lib/klease-witness";
static struct klease_config *config;
static struct kl_clock_sample last_clock;
static bool changing;
/* Held for good, so that no second witness uses the state. */
static int dir_fd;

void say(const char *format, ...)
{
	char line[1024], *c;
	va_list args;

	va_start(args, format);
	vsnprintf(line, sizeof(line), format, args);
	va_end(args);
	for (c = line; *c; c++)
		*c = (unsigned char)*c < ' ' || *c == 0x7f ? '?' : *c;
	fprintf(stderr, "klease-witness: %s\n", line);
}

static void check(bool failed)
{
	int status = errno == EACCES || errno == EPERM ? EX_NOPERM : EX_CONFIG;

	if (!failed)
		return;
	say("%s", klease_error());
	exit(status);
}

static void read_clock(void)
{
	last_clock.raw_before = kl_clock(CLOCK_MONOTONIC_RAW);
	last_clock.mono = kl_clock(CLOCK_MONOTONIC);
	last_clock.raw_after = kl_clock(CLOCK_MONOTONIC_RAW);
}

static void start(const char *node, uint64_t former_max_ttl)
{
	struct klease_config *former;
	struct setup *trial;
	uint32_t restart;
	uint64_t owed;
	int self;

	config = klease_config_load(path);
	check(!config || (node && klease_config_set_node(config, node)) ||
	      (former_max_ttl && klease_config_set_former_max_ttl(config, former_max_ttl)));
	self = klease_config_self(config);
	check(self < 0);
	node = config->members[self].name;
	if (!config->members[self].voter)
		check(kl_fail(EINVAL, "%s: a witness votes, so '%s' belongs in [nodes]", path,
			      node));

	/* Before the state is touched: this fails if the node runs already. */
	trial = setup_make(config, NULL, node);
	check(!trial);
	setup_free(trial, NULL);

	dir_fd = kl_state_lock(dir);
	check(dir_fd < 0 || kl_state_advance(dir_fd, dir, node, config, &restart, &owed) ||
	      kl_voters_recall(dir_fd, dir, node, config, &former));
	setup = setup_make(config, former, node);
	check(!setup);
	changing = former;
	klease_config_free(former);

	setup->config.restart = restart;
	setup->config.least_quarantine = owed;
	setup->config.counter = kl_min(kl_clock(CLOCK_REALTIME) / KL_US, KL_SEED_MAX);
	read_clock();
	kl_roster_start(&roster, &host, &setup->config, &setup->peers, last_clock.mono);
	say("%s of cluster %s has started, in quarantine", node, config->cluster);
}

static void record_voters(void)
{
	changing = roster.core.view.stage;
	if (kl_voters_record(dir_fd, dir, roster.config.node, config, changing))
		say("%s", klease_error());
}

static void reload(void)
{
	struct klease_config *fresh = klease_config_load(path);
	struct setup *made = fresh ? setup_make(fresh, NULL, roster.config.node) : NULL;
	u64 now = kl_clock(CLOCK_MONOTONIC);
	struct kl_refusal refusal;
	int err;

	net_flush();
	err = made ? kl_roster_reload(&roster, &made->config, &made->peers, now, &refusal) : -1;
	if (err) {
		if (made) {
			setup_refuse(err, &refusal);
			setup_free(made, setup);
		}
		say("not reloaded: %s", klease_error());
		klease_config_free(fresh);
		return;
	}
	setup_free(setup, made);
	setup = made;
	klease_config_free(config);
	config = fresh;
	kl_roster_greet_all(&roster, now, KL_HELLO_PING);
	record_voters();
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
	report_faults(now);
	if (changing && !roster.core.view.stage)
		record_voters();
}

static void serve(int signals)
{
	struct signalfd_siginfo info = {};
	u64 now, heartbeat_at = 0;
	int i;

	while (!info.ssi_signo || info.ssi_signo == SIGHUP) {
		struct pollfd fds[] = {
			{ setup->sock[0], POLLIN, 0 },
			{ setup->sock[1], POLLIN, 0 },
			{ signals, POLLIN, 0 },
		};

		now = kl_clock(CLOCK_MONOTONIC);
		if (now >= heartbeat_at) {
			heartbeat(now);
			heartbeat_at = now + KL_HEARTBEAT;
		}
		net_flush();
		poll(fds, ARRAY_SIZE(fds), (heartbeat_at - now) / KL_MS + 1);
		for (i = 0; i < KL_PATHS; i++)
			if (fds[i].revents)
				net_receive(i);
		if (fds[KL_PATHS].revents && read(signals, &info, sizeof(info)) > 0 &&
		    info.ssi_signo == SIGHUP)
			reload();
	}
	kl_roster_greet_all(&roster, kl_clock(CLOCK_MONOTONIC), KL_HELLO_LEAVING);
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
	sigset_t set;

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
	if (c != -1 || optind < argc) {
		say("%s", c == 'f' ? klease_error() : USAGE);
		return EX_USAGE;
	}

	sigemptyset(&set);
	sigaddset(&set, SIGHUP);
	sigaddset(&set, SIGINT);
	sigaddset(&set, SIGTERM);
	sigprocmask(SIG_BLOCK, &set, NULL);
	signals = signalfd(-1, &set, SFD_CLOEXEC);
	check(signals < 0 && kl_fail_errno("signalfd"));
	start(node, former);
	serve(signals);
	return 0;
}
