// SPDX-License-Identifier: GPL-2.0
/* One tenure of a service whose steps are options: disks and mounts, addresses, the command. */
#include <net/if.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/prefix.h"
#include "fence.h"

struct disk_option {
	const char *device, *dir, *mount_options;
};

struct ip_option {
	const char *address, *interface;
};

struct options {
	struct request request;
	struct gate_options gate;
	struct disk_option *disks;
	struct ip_option *ips;
	size_t nr_disks, nr_ips;
	const char *interface;
	bool for_disks; /* an option was given that needs a disk */
};

static void take_option(struct options *o, int option)
{
	size_t i;

	if ((option == 'm' || option == 'o') && !o->nr_disks)
		die_usage("--mount and --mount-options go after their --disk");

	switch (option) {
	case 'D':
		o->disks[o->nr_disks++].device = optarg;
		break;
	case 'm':
		if (o->disks[o->nr_disks - 1].dir)
			die_usage("one --mount for each --disk");
		o->disks[o->nr_disks - 1].dir = optarg;
		break;
	case 'o':
		o->disks[o->nr_disks - 1].mount_options = optarg;
		break;
	case 'i':
		o->ips[o->nr_ips++].address = optarg;
		break;
	case 'd':
		o->interface = optarg;
		for (i = 0; i < o->nr_ips; i++)
			o->ips[i].interface = o->ips[i].interface ?: optarg;
		break;
	default:
		o->for_disks |= strchr("rRs", option) != NULL;
		request_option(&o->request, option);
		gate_option(&o->gate, option);
	}
}

/* Options go before or after the name, and end at the command. */
static void parse(struct options *o, int argc, char **argv)
{
	static const struct option options[] = {
		REQUEST_OPTIONS,
		GATE_OPTIONS,
		WITH_VALUE("disk", 'D'),
		WITH_VALUE("mount", 'm'),
		WITH_VALUE("mount-options", 'o'),
		WITH_VALUE("ip", 'i'),
		WITH_VALUE("dev", 'd'),
		{},
	};

	for (;;) {
		int first = optind, c = next_option(argc, argv, "+" REQUEST_LETTERS, options);
		bool dashes;

		if (c != -1) {
			take_option(o, c);
			continue;
		}
		if (o->request.name)
			break;
		dashes = optind > first;
		o->request.name = operand(argc, argv, "the lease name");
		/* "-- NAME [--] CMD", for a name that looks like an option */
		if (dashes) {
			optind += optind < argc && !strcmp(argv[optind], "--");
			break;
		}
	}
	if (optind >= argc)
		die_usage("the command is missing");
	if (!o->nr_disks && o->for_disks)
		die_usage("--reserve, --no-reserve and --on-stuck need --disk");
	if (!o->nr_ips && (o->interface || (o->gate.margin && !o->nr_disks)))
		die_usage("--dev needs --ip, and --guard needs --disk or --ip");
}

/* These two check all that can be known before the wait for the lease. */
static void add_disk(struct service *service, const struct disk_option *disk,
		     const struct gate_options *gate)
{
	bool first = !service->first;
	struct step *step;
	struct stat st;
	dev_t number;
	int status;

	status = gate_check_device(disk->device, &number);
	if (status)
		exit(status);
	if (!disk->dir && disk->mount_options)
		die_usage("--mount-options needs --mount");
	/* A later mount point may be on the file system of an earlier mount. */
	if (disk->dir && first && (stat(disk->dir, &st) ? errno != EIO : !S_ISDIR(st.st_mode)))
		die(EX_USAGE, "%s: not a directory to mount on; make it first", disk->dir);

	step = disk_add(service, disk->device, gate);
	status = disk_check_users(step);
	if (status)
		die(status, "%s: %s", disk->device, step->why);
	if (disk_inspect(step))
		die(EX_USAGE, "%s: %s", disk->device, step->why);
	if (disk->dir)
		mount_add(service, NULL, disk->dir, disk->mount_options);
}

static void add_ip(struct service *service, const char *address, const char *interface,
		   uint64_t margin)
{
	struct kl_prefix prefix;

	if (!kl_prefix_parse(&prefix, address) || prefix.length < 0)
		die_usage(KL_NOT_A_PREFIX, address);
	if (!interface)
		die_usage("--ip needs --dev");
	if (!if_nametoindex(interface))
		die(EX_USAGE, "there is no interface '%s'", interface);
	if (klease_check_ip(address, interface) == -EADDRINUSE)
		die(EX_USAGE, "%s: %s", address, klease_error());
	ip_add(service, address, interface, margin);
}

/* Even with -n, this waits for the first test of each disk. */
static void await_fitness(struct service *service, uint64_t end)
{
	struct step *step, *told = NULL;
	enum fitness fitness;

	while ((fitness = service_fitness(service, &step)) != FIT) {
		bool known = fitness == UNFIT;

		if (known && monotonic() >= end)
			die(EXIT_NOT_HELD, "%s: %s %s: %s", service->name, step->kind->name,
			    step->subject, step->why);
		if (known && step != told) {
			say("%s: waiting for %s %s: %s", service->name, step->kind->name,
			    step->subject, step->why);
			told = step;
		}
		loop_once(known ? end : NEVER);
	}
}

/* A node that has become unfit while it waited passes the lease on, and waits again. */
static void acquire_when_fit(struct service *service, struct request *request)
{
	uint64_t end = time_after(request->timeout), now;
	struct step *step;

	for (;;) {
		await_fitness(service, end);
		now = monotonic();
		if (request->timeout && end != NEVER)
			request->timeout = end > now ? end - now : 1;
		service->lease = request_acquire(request);
		while (service->first != service->last && loop_once(0))
			;
		if (service_fitness(service, &step) == FIT)
			return;
		klease_release(service->lease);
		klease_close(service->lease);
	}
}

static int conclude(struct service *service, const struct outcome *outcome)
{
	const char *name = service->name;

	if (outcome->state == KLEASE_STATE_LOST)
		say("%s: the lease was lost, as %s; see 'klease status'", name,
		    explain_reason(outcome->reason));
	else if (outcome->reason == KLEASE_REASON_REVOKED)
		say("%s: the lease was revoked, so the command was told to stop", name);
	else if (outcome->flags & KLEASE_STATUS_HANDOVER)
		say("%s: the command was told to stop, to hand the lease over", name);
	else if (outcome->flags & KLEASE_STATUS_SIGNALLED)
		say("%s: the lease was about to be lost, so the command was told to stop; %s", name,
		    "see 'klease status'");
	else if (outcome->failed || !foreground_status(service))
		return outcome->status;
	else
		return foreground_status(service);
	return EXIT_LOST;
}

static int run_command(int argc, char **argv)
{
	struct options o = {
		.request = REQUEST_INIT,
		.gate = GATE_DEFAULTS,
		.disks = allocate(argc * sizeof(*o.disks)),
		.ips = allocate(argc * sizeof(*o.ips)),
	};
	struct service service;
	struct outcome outcome;
	size_t i;
	int err;

	parse(&o, argc, argv);
	check_lease_name(o.request.name);
	service_init(&service, o.request.name);
	setenv("KLEASE_NAME", service.name, 1);
	service.start_timeout = NEVER;
	service.stop_timeout = NEVER;
	for (i = 0; i < o.nr_disks; i++)
		add_disk(&service, &o.disks[i], &o.gate);
	for (i = 0; i < o.nr_ips; i++)
		add_ip(&service, o.ips[i].address, o.ips[i].interface ?: o.interface,
		       o.gate.margin);
	foreground_add(&service, argv + optind);
	/* The command is always killed; this process must survive to clean up. */
	if (o.request.on_loss == KLEASE_POLICY_KILL)
		o.request.on_loss = KLEASE_POLICY_NONE;
	service.on_loss = o.request.on_loss;
	service.held_on_loss = service.on_loss;

	report_without_blocking();
	acquire_when_fit(&service, &o.request);
	foreground_hold_signals(&service);
	service_follow_lease(&service);
	err = service_lock(&service, LOCK_TIMEOUT);
	if (err)
		klease_release(service.lease);
	if (err == -EBUSY)
		die(EXIT_NOT_HELD,
		    "%s: an earlier 'klease run' has not finished cleaning up; stop that process",
		    service.name);
	if (err)
		die(exit_status(err), "%s: %s; gates need root", service.name, strerror(-err));
	outcome = service_run(&service);
	return conclude(&service, &outcome);
}

const struct command cmd_run = {
	.name = "run",
	.arguments = "NAME [OPTIONS] -- CMD...",
	.summary = "Run a command while holding a lease",
	.details = REQUEST_HELP
	"  --disk DEVICE   gate a disk; CMD finds the gated device in KLEASE_DISK\n"
	"  --mount DIR     mount the disk named last, with any --mount-options O\n"
	"  --ip ADDR/LEN   gate an address and add it to the interface of --dev IF\n" GATE_HELP
	"\nCMD gets KLEASE_NAME and KLEASE_TOKEN. It and all its descendants get SIGTERM\n"
	"when a renewal is overdue, and SIGKILL before the lease can pass on. The lease\n"
	"is released when the last of them has exited. The exit status is that of CMD,\n"
	"or 75 if the lease was lost or they were told to stop, as when a disk or link fails.\n",
	.run = run_command,
};
