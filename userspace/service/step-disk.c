// SPDX-License-Identifier: GPL-2.0
/* disk = DEVICE [reserve=auto|yes|no] [guard=T] [on-stuck=P] */
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/netlink.h>
#include <poll.h>
#include <strings.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "service.h"

#define SECTOR_MAX 65536
/* The groups of the kernel's events and of udev's. */
#define UEVENT_GROUPS 3
#define DRAIN_TRIES 20
#define DRAIN_PAUSE_US 50000

struct disk {
	struct step step;
	struct gate_options options;
	char *gate;
	char *node; /* where the subject led at the start */
	/* The sentry's memory. */
	struct gate_counts seen;
	uint64_t moved_at;
};

static struct disk *disk_of(const struct step *step)
{
	return (struct disk *)step;
}

struct step *disk_add(struct service *service, const char *device,
		      const struct gate_options *options)
{
	struct disk *disk = step_add(service, &disk_kind, sizeof(*disk), device);
	unsigned int number = disk->step.number;
	char *plain = plain_name(service->name);

	disk->options = *options;
	disk->gate = number > 1 ? compose(MAPPER_PREFIX "%s.%u", plain, number) :
				  compose(MAPPER_PREFIX "%s", plain);
	free(plain);
	return &disk->step;
}

const char *disk_gate(const struct step *step)
{
	return disk_of(step)->gate;
}

/* Of the disks before @step: the gate that is on @device, is that or lies under it; else 0. */
dev_t disk_gate_under(const struct step *step, dev_t device)
{
	for (; step; step = step->before) {
		dev_t gate = step->kind == &disk_kind ? block_mapped(disk_gate(step)) : 0;

		if (gate && (device == block_number(step->subject) || block_lies_on(device, gate)))
			return gate;
	}
	return 0;
}

/* Does @device lie on a disk before @step, with or without its gate in between? */
bool disk_lies_under(const struct step *step, dev_t device)
{
	for (; step; step = step->before)
		if (step->kind == &disk_kind && block_lies_on(device, block_number(step->subject)))
			return true;
	return false;
}

static const char *parse_option(struct gate_options *options, char *word)
{
	static const char *const reserve[] = {
		[RESERVE_NO] = "no", [RESERVE_YES] = "yes", [RESERVE_AUTO] = "auto"
	};
	const char *key = strsep(&word, "="), *value = word ?: "";

	if (!strcasecmp(key, "reserve")) {
		for (options->reserve = 0; options->reserve <= RESERVE_AUTO; options->reserve++)
			if (!strcasecmp(value, reserve[options->reserve]))
				return NULL;
		return step_reject("reserve is auto, yes or no, not '%s'", value);
	}
	if (!strcasecmp(key, "guard")) {
		if (klease_parse_duration(value, &options->guard))
			return klease_error();
		return options->guard < 1000 ? "a guard is from 1us to half the TTL" : NULL;
	}
	if (!strcasecmp(key, "on-stuck")) {
		options->on_stuck = compose("%s", value);
		return gate_takes_policy(value) ? NULL : "on-stuck is log, reboot or panic";
	}
	return step_reject("unknown option '%s'; a disk takes reserve=, guard= and on-stuck=", key);
}

static const char *disk_parse(struct service *service, char *text)
{
	struct gate_options options = { .reserve = RESERVE_AUTO, .hidden = true };
	const char *device = step_next_word(&text), *problem;
	const struct step *other;
	char *word;

	if (!device || *device != '/')
		return "name the device by its whole path, as in /dev/disk/by-id/wwn-0x6001405e2d1c";
	while ((word = step_next_word(&text))) {
		problem = parse_option(&options, word);
		if (problem)
			return problem;
	}
	if (options.guard > (service->ttl ?: KLEASE_TTL_DEFAULT) / 2)
		return "the guard is more than half the TTL; lower it, or raise ttl";
	for_each_step(other, service)
		if (other->kind == &disk_kind && !strcmp(other->subject, device))
			return step_reject("%s is a disk of this service already", device);
	disk_add(service, device, &options);
	return NULL;
}

/* From the disk itself, past all caches. Returns an errno. */
static int read_sector(const char *device)
{
	static char sector[SECTOR_MAX] __aligned(4096);
	int fd = open(device, O_RDONLY | O_DIRECT | O_CLOEXEC), size = 0, err = 0;

	if (fd < 0)
		return errno;
	errno = ENOMEDIUM;
	if (ioctl(fd, BLKSSZGET, &size) || size > SECTOR_MAX || pread(fd, sector, size, 0) != size)
		err = errno;
	close(fd);
	return err;
}

static int look_at_device(struct step *step, const char *device)
{
	int err;

	if (!block_number(device))
		return step_fail(step, EX_UNAVAILABLE, "there is no such block device");
	err = read_sector(device);
	if (err)
		err = read_sector(device);
	return err ? step_fail(step, EX_IOERR, "it cannot be read: %s", strerror(err)) : 0;
}

static int look_unused(struct step *step)
{
	return look_at_device(step, step->subject);
}

/* A disk that can be read may yet refuse writes, or sit on them. */
static int look_in_use(struct step *step)
{
	struct disk *disk = disk_of(step);
	struct gate_counts now;

	if (!gate_count(disk->gate, &now))
		return step_fail(step, EX_UNAVAILABLE, "its gate is gone");
	if (!disk->moved_at)
		disk->seen.failed = step->state == STEP_RUNNING ? now.failed : 0;
	if (!disk->moved_at || !now.in_flight || now.completed != disk->seen.completed)
		disk->moved_at = monotonic();
	disk->seen.completed = now.completed;

	if (now.failed != disk->seen.failed)
		return step_fail(step, EX_IOERR, "a write has failed; see dmesg");
	if (monotonic() - disk->moved_at > sentry_patience(step->service))
		return step_fail(step, EX_IOERR, "writes have hung for %s",
				 format_duration(sentry_patience(step->service)).s);
	return look_at_device(step, disk->node);
}

static int open_uevents(void)
{
	const struct sockaddr_nl groups = { .nl_family = AF_NETLINK, .nl_groups = UEVENT_GROUPS };
	int fd = socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_KOBJECT_UEVENT);

	return bind(fd, (const void *)&groups, sizeof(groups)) ? -1 : fd;
}

/* An event is only a cause to look, so it does not matter who has sent it. */
static bool uevent_matters(int fd, bool well)
{
	static const char block[] = "SUBSYSTEM=block", removal[] = "ACTION=remove";
	char event[4096];
	ssize_t len = recv(fd, event, sizeof(event), MSG_DONTWAIT);

	return len > 0 && memmem(event, len, block, sizeof(block)) &&
	       (!well || memmem(event, len, removal, sizeof(removal)));
}

static const struct sentry_ops unused_sentry = { look_unused, open_uevents, uevent_matters,
						 POLLIN };
static const struct sentry_ops in_use_sentry = { look_in_use, open_uevents, uevent_matters,
						 POLLIN };

static const char *disk_fit(struct step *step)
{
	if (!step->sentry)
		sentry_post(step, &unused_sentry);
	return sentry_verdict(step);
}

static int make_gate(struct step *step)
{
	return gate_create(step->service->name, step->subject, disk_gate(step),
			   &disk_of(step)->options);
}

static int disk_start(struct step *step)
{
	char *path = compose(MAPPER_DIR "%s", disk_gate(step));
	char *variable = step->number > 1 ? compose("KLEASE_DISK_%u", step->number) :
					    compose("KLEASE_DISK");
	struct disk *disk = disk_of(step);
	int status;

	setenv(variable, path, 1);
	free(variable);
	free(path);
	free(disk->node);
	disk->node = realpath(step->subject, NULL) ?: compose("%s", step->subject);

	status = job_run(step, make_gate, step->service->start_timeout);
	if (!status)
		sentry_post(step, &in_use_sentry);
	return status;
}

static int take_down(struct step *step)
{
	dev_t gate = block_mapped(disk_gate(step));
	int status = gate ? stack_flush(gate) : 0;

	if (status || !gate)
		return status;
	return stack_remove(gate);
}

static int disk_stop(struct step *step)
{
	return job_run(step, take_down, step->service->stop_timeout);
}

static int retire(struct step *step)
{
	gate_retire(disk_gate(step));
	return 0;
}

/* The step's own job may hang, so this takes another. */
static void disk_cut_off(struct step *step)
{
	struct disk spare = *disk_of(step);

	spare.step.job = (struct child){};
	spare.step.state = STEP_STOPPED;
	job_run(&spare.step, retire, CLEAR_TIMEOUT);
	child_forget(&spare.step.job);
}

/* A gate of an earlier run of this service is no obstacle: it will be cleared away. */
int disk_check_users(struct step *step)
{
	dev_t device = block_number(step->subject);
	char why[WHY_MAX];

	if (!device || !block_explain_user(device, block_mapped(disk_gate(step)), why, sizeof(why)))
		return 0;
	return step_fail(step, EXIT_NOT_HELD, "%s", why);
}

static bool drains(const char *gate)
{
	struct gate_counts counts;
	int tries = DRAIN_TRIES;

	while (gate_count(gate, &counts) && counts.in_flight)
		if (!tries-- || usleep(DRAIN_PAUSE_US))
			return false;
	return true;
}

/* While a write of the old gate may still come, it keeps the disk from any new one. */
static int clear_away(struct step *step)
{
	const char *name = disk_gate(step);
	dev_t gate = block_mapped(name);
	int status;

	gate_retire(name);
	if (!drains(name)) {
		say("writes of an earlier tenure are still stuck on it");
		return EX_IOERR;
	}
	status = gate ? stack_clear(gate) : mapper_remove(name);
	if (status)
		return status;
	status = disk_check_users(step);
	if (status)
		say("%s", step->why);
	return status;
}

static int disk_clear(struct step *step)
{
	return job_run(step, clear_away, CLEAR_TIMEOUT);
}

const struct step_kind disk_kind = {
	.name = "disk",
	.parse = disk_parse,
	.fit = disk_fit,
	.start = disk_start,
	.watch = sentry_verdict,
	.stop = disk_stop,
	.cut_off = disk_cut_off,
	.clear = disk_clear,
};
