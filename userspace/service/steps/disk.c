// SPDX-License-Identifier: GPL-2.0
/* disk = DEVICE [reserve=yes|no] [guard=T] [on-stuck=P] */
#include <blkid/blkid.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/netlink.h>
#include <poll.h>
#include <strings.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "service/service.h"
#include "system/drbd.h"

#define SECTOR_MAX 65536
/* The netlink groups for uevents from the kernel and from udev. */
#define UEVENT_GROUPS 3
#define DRAIN_TRIES 20
#define DRAIN_PAUSE_US 50000

struct disk {
	struct step step;
	struct gate_options options;
	char *gate;
	const char *device; /* the subject, unless this is a volume of a drbd step */
	bool replicated; /* it is such a volume */
	char *node; /* the device node that the subject resolved to at the start */
	/* What the monitor remembers between tests. */
	struct gate_counts seen;
	uint64_t moved_at;
};

static struct disk *disk_of(const struct step *step)
{
	return (struct disk *)step;
}

static void name_gate(struct disk *disk)
{
	char *plain = plain_name(disk->step.service->name);

	free(disk->gate);
	disk->gate = disk->step.number > 1 ?
			     compose(MAPPER_PREFIX "%s.%u", plain, disk->step.number) :
			     compose(MAPPER_PREFIX "%s", plain);
	free(plain);
}

struct step *disk_add(struct service *service, const char *device,
		      const struct gate_options *options)
{
	struct disk *disk = step_add(service, &disk_kind, sizeof(*disk), device);

	disk->device = disk->step.subject;
	disk->options = *options;
	if (!options->waiver)
		disk->options.waiver = compose("'disk = %s reserve=no'", device);
	if (!options->no_reserve)
		disk->step.fence = FENCE_DISK " and reservation";
	name_gate(disk);
	return &disk->step;
}

/* Inserts the step for a volume of a DRBD resource. @before is the drbd step or the last volume. */
struct step *disk_add_volume(struct step *before, unsigned int volume)
{
	static const struct gate_options options = { .no_reserve = true, .hidden = true };
	char *name =
		compose("%.*s/%u", (int)strcspn(before->subject, "/"), before->subject, volume);
	struct step *step, *added = disk_add(before->service, name, &options);
	unsigned int number = 0;

	free(name);
	disk_of(added)->replicated = true;
	added->line = before->line;
	step_move_after(added, before);
	for_each_step(step, before->service) {
		if (step->kind != &disk_kind)
			continue;
		step->number = ++number;
		name_gate(disk_of(step));
	}
	return added;
}

void disk_set_device(struct step *step, char *device)
{
	disk_of(step)->device = device;
}

const char *disk_gate(const struct step *step)
{
	return disk_of(step)->gate;
}

static int take_path(dev_t device, void *path)
{
	*(char **)path = blkid_devno_to_devname(device);
	return 1;
}

/*
 * Returns the disk's path, which the caller frees. A gate has the same tags as its disk, and must
 * not be returned instead. With a tag and no gate, this function may read any disk.
 */
static char *disk_path(const struct step *step)
{
	const char *device = disk_of(step)->device;
	dev_t gate = *device == '/' ? 0 : block_mapped(disk_gate(step));
	char *path = NULL;

	if (gate)
		block_each_slave(gate, take_path, &path);
	return path ?: block_find(device);
}

static dev_t disk_number(const struct step *step)
{
	char *path = disk_path(step);
	dev_t number = block_number(path);

	free(path);
	return number;
}

/* The gate of a disk before @step that is on @device, is @device or is below it; else 0. */
dev_t disk_gate_under(const struct step *step, dev_t device)
{
	for (; step; step = step->before) {
		dev_t gate = step->kind == &disk_kind ? block_mapped(disk_gate(step)) : 0;

		if (gate && (device == disk_number(step) || block_lies_on(device, gate)))
			return gate;
	}
	return 0;
}

/* Does @device lie on a disk before @step, with or without its gate in between? */
bool disk_lies_under(const struct step *step, dev_t device)
{
	for (; step; step = step->before)
		if (step->kind == &disk_kind && block_lies_on(device, disk_number(step)))
			return true;
	return false;
}

static char *disk_resource(struct step *step)
{
	dev_t number = *step->subject == '/' ? block_number(step->subject) : 0;

	return number ? compose("disk:%u:%u", major(number), minor(number)) :
			compose("disk:%s", step->subject);
}

static const char *parse_option(struct gate_options *options, char *word)
{
	const char *key, *value;

	if (block_is_spec(word))
		return "name one device; use one 'disk =' line for each";
	key = strsep(&word, "=");
	value = word ?: "";
	if (!strcasecmp(key, "reserve")) {
		/* Version 1 of the format has auto too. */
		options->no_reserve = !strcasecmp(value, "no");
		if (options->no_reserve || !strcasecmp(value, "yes") || !strcasecmp(value, "auto"))
			return NULL;
		return step_reject("reserve is yes or no, not '%s'", value);
	}
	if (!strcasecmp(key, "guard")) {
		if (klease_parse_duration(value, &options->margin))
			return klease_error();
		return options->margin < 1000 ? "guard= must be from 1us to half the TTL" : NULL;
	}
	if (!strcasecmp(key, "on-stuck")) {
		options->on_stuck = compose("%s", value);
		return gate_takes_policy(value) ? NULL : "on-stuck is log, reboot or panic";
	}
	return step_reject("unknown option '%s'; a disk takes reserve=, guard= and on-stuck=", key);
}

static const char *disk_parse(struct service *service, char *text)
{
	struct gate_options options = { .hidden = true };
	const char *device = kl_ini_next_word(&text), *problem;
	const struct step *other;
	char *word;

	if (!device || !block_is_spec(device))
		return "name the device by its whole path, as in /dev/disk/by-id/wwn-0x6001405e2d1c";
	while ((word = kl_ini_next_word(&text))) {
		problem = parse_option(&options, word);
		if (problem)
			return problem;
	}
	if (options.margin > (service->ttl ?: KLEASE_TTL_DEFAULT) / 2)
		return "the safety margin is more than half the TTL; lower guard=, or raise ttl";
	for_each_step(other, service)
		if (other->kind == &disk_kind && !strcmp(other->subject, device))
			return step_reject("%s is a disk of this service already", device);
	disk_add(service, device, &options);
	return NULL;
}

/* Reads from the disk itself, bypassing all caches. Returns an errno. */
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

static int test_device(struct step *step, const char *device)
{
	int err;

	if (!block_number(device))
		return step_fail(step, EX_UNAVAILABLE, "there is no such block device");
	err = read_sector(device);
	if (err)
		err = read_sector(device);
	return err ? step_fail(step, EX_IOERR, "the disk cannot be read: %s", strerror(err)) : 0;
}

static int check_usable(struct step *step, dev_t device)
{
	const struct gate_options *options = &disk_of(step)->options;
	const char *cause = device && !options->no_reserve ? block_unreservable(device) : NULL;

	if (step->service->path && (drbd_lies_under(device) || strstr(step->subject, "/dev/drbd")))
		return step_fail(step, EX_CONFIG, "it is on a DRBD device; " USE_DRBD_STEP);
	return cause ? step_fail(step, EX_CONFIG, "%s", gate_refusal(cause, options)) : 0;
}

/* Looking for a tag could hang, so such a disk is left to the monitor. */
int disk_inspect(struct step *step)
{
	return disk_of(step)->replicated ? 0 : check_usable(step, block_number(step->subject));
}

static int test_unused(struct step *step)
{
	char *path = disk_path(step);
	int status = check_usable(step, block_number(path)) ?: test_device(step, path);

	free(path);
	return status;
}

/* A readable disk may still fail writes, or never complete them. */
static int test_in_use(struct step *step)
{
	struct disk *disk = disk_of(step);
	struct gate_counts now;

	if (!gate_count(disk->gate, &now))
		return step_fail(step, EX_UNAVAILABLE, "the disk's gate has been removed");
	if (!disk->moved_at)
		disk->seen.failed = step->state == STEP_RUNNING ? now.failed : 0;
	if (!disk->moved_at || !now.in_flight || now.completed != disk->seen.completed)
		disk->moved_at = monotonic();
	disk->seen.completed = now.completed;

	if (now.failed != disk->seen.failed)
		return step_fail(step, EX_IOERR, "a write has failed; see dmesg");
	if (monotonic() - disk->moved_at > monitor_hang_timeout(step->service))
		return step_fail(step, EX_IOERR, "writes have hung for %s",
				 format_duration(monitor_hang_timeout(step->service)).s);
	return test_device(step, disk->node);
}

static int open_uevents(void)
{
	const struct sockaddr_nl groups = { .nl_family = AF_NETLINK, .nl_groups = UEVENT_GROUPS };
	int fd = socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_KOBJECT_UEVENT);

	return bind(fd, (const void *)&groups, sizeof(groups)) ? -1 : fd;
}

/* An event only triggers a test, so its sender does not matter. */
static bool uevent_matters(int fd, bool well)
{
	static const char block[] = "SUBSYSTEM=block", removal[] = "ACTION=remove";
	char event[4096];
	ssize_t len = recv(fd, event, sizeof(event), MSG_DONTWAIT);

	return len > 0 && memmem(event, len, block, sizeof(block)) &&
	       (!well || memmem(event, len, removal, sizeof(removal)));
}

static const struct monitor_ops unused_monitor = { test_unused, open_uevents, uevent_matters,
						   POLLIN };
static const struct monitor_ops in_use_monitor = { test_in_use, open_uevents, uevent_matters,
						   POLLIN };

static enum fitness disk_fit(struct step *step)
{
	/* A secondary cannot be opened. The drbd step knows its state. */
	if (disk_of(step)->replicated)
		return FIT;
	if (!step->monitor)
		monitor_start(step, &unused_monitor);
	return monitor_fitness(step);
}

static int make_gate(struct step *step)
{
	return gate_create(step->service->name, disk_path(step), disk_gate(step),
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

	status = job_run(step, make_gate, step->service->start_timeout);
	if (status)
		return status;
	path = disk_path(step);
	free(disk->node);
	disk->node = realpath(path, NULL) ?: compose("%s", path);
	free(path);
	monitor_start(step, &in_use_monitor);
	return 0;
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

/* The step's own job may be hanging, so a copy of the step runs a second job. */
static void disk_cut_off(struct step *step)
{
	struct disk spare = *disk_of(step);

	spare.step.job = (struct child){};
	spare.step.state = STEP_STOPPED;
	job_run(&spare.step, retire, CLEAR_TIMEOUT);
	child_forget(&spare.step.job);
}

/* A gate from an earlier run of this service does not count, because it will be removed. */
int disk_check_users(struct step *step)
{
	dev_t device = disk_number(step);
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

/* The old gate stays while it has writes in flight, so that no new gate can get the disk. */
static int clear_away(struct step *step)
{
	const char *name = disk_gate(step);
	dev_t gate = block_mapped(name);
	int status;

	gate_retire(name);
	if (!drains(name)) {
		say("writes of an earlier tenure are still stuck on the disk");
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
	.fence = FENCE_DISK,
	.parse = disk_parse,
	.resource = disk_resource,
	.inspect = disk_inspect,
	.fit = disk_fit,
	.start = disk_start,
	.watch = monitor_problem,
	.stop = disk_stop,
	.cut_off = disk_cut_off,
	.clear = disk_clear,
};
