// SPDX-License-Identifier: GPL-2.0
/*
 * volume-group = VG
 *
 * LVM starts the volumes. They are stopped through device-mapper alone, since LVM would have to
 * read the disks to stop them.
 */
#include <sys/mman.h>
#include <unistd.h>

#include "service/service.h"

#define NAME_CHARS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789+_.-"
#define LVM_UUID "LVM-"
#define ACTIVATE(...) \
	ARGV("lvm", "vgchange", "--activate", "y", "--activationmode", "complete", __VA_ARGS__)

struct group {
	struct step step;
	char *prefix; /* of the volumes' device-mapper names */
	json_t *seen; /* the names that the monitor has seen */
};

struct visit {
	struct step *step;
	int (*fn)(struct step *step, dev_t volume, const char *name);
};

static struct group *group_of(struct step *step)
{
	return (struct group *)step;
}

static const char *group_parse(struct service *service, char *text)
{
	const struct step *disk = service->last;
	struct group *group;
	char *to;

	if (strpbrk(text, " \t,"))
		return "name one group, as 'vgs' does; use one 'volume-group =' line for each";
	if (text[strspn(text, NAME_CHARS)] || *text == '-')
		return step_reject("'%s' is not the name of a volume group; see 'vgs'", text);
	while (disk && disk->kind != &disk_kind)
		disk = disk->before;
	if (!disk)
		return "a volume group comes after its disks; add 'disk = DEVICE' above";

	group = step_add(service, &volume_group_kind, sizeof(*group), text);
	group->prefix = allocate(2 * strlen(text) + 2);
	for (to = group->prefix; *text; text++) {
		*to++ = *text;
		if (*text == '-')
			*to++ = '-';
	}
	*to = '-';
	return NULL;
}

static int visit_volume(dev_t device, void *data)
{
	char name[DM_NAME_MAX + 2], uuid[sizeof(LVM_UUID)];
	const struct visit *visit = data;

	block_read(device, "dm/name", name, sizeof(name));
	block_read(device, "dm/uuid", uuid, sizeof(uuid));
	/* The volumes of the group a-b start with a--b-, and so with a-. */
	if (strcmp(uuid, LVM_UUID) || !*name || name[strlen(group_of(visit->step)->prefix)] == '-')
		return 0;
	return visit->fn ? visit->fn(visit->step, device, name) : 1;
}

static int each_volume(struct step *step, int (*fn)(struct step *, dev_t, const char *))
{
	struct visit visit = { step, fn };

	return block_each_mapped(group_of(step)->prefix, visit_volume, &visit);
}

/* LVM sees the gates and nothing else, whatever lvm.conf and the devices file say. */
static char *lvm_config(struct step *step)
{
	const char *gates = "", *devices;
	const struct step *disk;

	for (disk = step; disk; disk = disk->before)
		if (disk->kind == &disk_kind)
			gates = compose("%s\"a|^/dev/dm-%u$|\",", gates,
					minor(block_mapped(disk_gate(disk))));
	devices = compose(
		"devices { filter=[%1$s\"r|.*|\"] global_filter=[%1$s\"r|.*|\"] %2$s %3$s }", gates,
		"use_devicesfile=0 hints=\"none\" scan=[\"/dev\"]",
		"obtain_device_list_from_udev=0 external_device_info_source=\"none\"");
	if (access("/run/udev/control", F_OK))
		setenv("DM_DISABLE_UDEV", "1", 1);
	return compose("%s activation { volume_list=[\"%s\"] monitoring=0 } %s", devices,
		       step->subject, "backup { backup=0 archive=0 }");
}

/*
 * Autoactivation must be off. Otherwise each node activates the group as soon as the ungated disks
 * appear, even in the initramfs, and RAID, cache and thin volumes then write to them. The setting
 * is stored on the disks, so it reaches every node. It is off from the first start on, and LVM is
 * slow to start, so the first call is for that case.
 */
static int activate(struct step *step)
{
	const char *config = lvm_config(step);
	char *manual = compose("vg_name=%s && vg_autoactivation=0", step->subject);
	char *automatic = compose("vg_name=%s && vg_autoactivation=1", step->subject);
	int status = child_call(ACTIVATE("--config", config, "--select", manual));

	if (!status && each_volume(step, NULL))
		return 0;
	status = child_call(ARGV("lvm", "vgchange", "--setautoactivation", "n", "--select",
				 automatic, "--config", config));
	if (status) {
		say("cannot turn off the group's autoactivation, which needs LVM 2.03.12 or later");
		return status;
	}
	return child_call(ACTIVATE("--config", config, step->subject));
}

static int check_gated(struct step *step, dev_t volume, const char *name)
{
	if (disk_gate_under(step, volume))
		return 0;
	return step_fail(step, EX_OSERR, "%s is active, but not on the disks of this service",
			 name);
}

static int remember(struct step *step, dev_t volume, const char *name)
{
	return json_array_append_new(group_of(step)->seen, json_string(name));
}

/* False for a snapshot, a layer that LVM has made for one, and a volume that LVM has removed. */
static bool is_expected(struct step *step, const char *name)
{
	char *selection = compose("origin=\"\" && lv_dm_path=\"" MAPPER_DIR "%s\"", name);
	char *config = lvm_config(step);
	int output = memfd_create("lvs", MFD_CLOEXEC), status;
	bool listed;

	dup2(output, STDOUT_FILENO);
	status = child_call(ARGV("lvm", "lvs", "--all", "--noheadings", "--options", "lv_name",
				 "--select", selection, "--config", config, step->subject));
	listed = lseek(output, 0, SEEK_CUR);
	close(output);
	free(config);
	free(selection);
	return status || listed;
}

static int test(struct step *step)
{
	struct group *group = group_of(step);
	const char *name;
	size_t i;

	if (!group->seen) {
		group->seen = json_array();
		each_volume(step, remember);
	}
	for (i = json_array_size(group->seen); i--;) {
		name = json_string_value(json_array_get(group->seen, i));
		if (block_mapped(name))
			continue;
		if (is_expected(step, name))
			return step_fail(step, EX_UNAVAILABLE, "%s is gone", name);
		json_array_remove(group->seen, i);
	}
	return 0;
}

static const struct monitor_ops group_monitor = { .test = test };

static int group_start(struct step *step)
{
	int status = job_run(step, activate, step->service->start_timeout);

	if (status)
		return status;
	/* LVM also succeeds if a volume was already active, perhaps with no gate below. */
	status = each_volume(step, check_gated);
	if (!status)
		monitor_start(step, &group_monitor);
	return status;
}

static int remove_gated(struct step *step, dev_t volume, const char *name)
{
	int status;

	if (!disk_gate_under(step, volume))
		return 0;
	status = stack_flush(volume);
	if (status)
		return status;
	return stack_remove(volume);
}

static int deactivate(struct step *step)
{
	return each_volume(step, remove_gated);
}

static int group_stop(struct step *step)
{
	return job_run(step, deactivate, step->service->stop_timeout);
}

static int clear_gated(struct step *step, dev_t volume, const char *name)
{
	return disk_gate_under(step, volume) ? stack_clear(volume) : 0;
}

/*
 * When a disk appears, udev activates its volumes on the ungated disk. If such a volume is in use,
 * the disk step reports it. Returns 1 if the volume was removed.
 */
static int remove_bare(struct step *step, dev_t volume, const char *name)
{
	return disk_lies_under(step, volume) && !block_each_holder(volume, NULL, NULL) &&
	       !block_each_mount(volume, NULL, NULL) && !mapper_remove(name);
}

/* LVM identifies a volume by its UUID, which the old device keeps until its last close. */
static int check_gone(struct step *step, dev_t volume, const char *name)
{
	if (block_each_slave(volume, NULL, NULL))
		return 0;
	say("a process still has %s%s open from an earlier tenure; stop that process", MAPPER_DIR,
	    name);
	return EXIT_NOT_HELD;
}

static int clear_away(struct step *step)
{
	int status = each_volume(step, clear_gated);

	if (status)
		return status;
	while (each_volume(step, remove_bare))
		;
	return each_volume(step, check_gone);
}

static int group_clear(struct step *step)
{
	return job_run(step, clear_away, CLEAR_TIMEOUT);
}

const struct step_kind volume_group_kind = {
	.name = "volume-group",
	.fence = FENCE_DISK,
	.parse = group_parse,
	.start = group_start,
	.watch = monitor_problem,
	.stop = group_stop,
	.clear = group_clear,
};
