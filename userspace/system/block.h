/* SPDX-License-Identifier: GPL-2.0 */
/* Block devices: querying them, making gates, and removing stacks of devices. */
#ifndef SYSTEM_BLOCK_H
#define SYSTEM_BLOCK_H

#include <sys/sysmacros.h>
#include <sys/types.h>

#include "common/report.h"

#define DM_NAME_MAX 127
#define MOUNT_TABLE "/proc/self/mountinfo"
#define MAPPER_DIR "/dev/mapper/"
#define MAPPER_PREFIX "klease-"
#define MULTIPATH_UUID "mpath-"
#define ASIDE_PREFIX "klease+aside-"

/* Any result but 0 ends the walk, and becomes its result. With no function, any visit gives 1. */
typedef int block_fn(dev_t device, void *data);

/* block.c: from sysfs and the mount table, so nothing here waits for a disk. */
dev_t block_number(const char *path);
bool block_read(dev_t device, const char *attribute, char *text, size_t size);
uint64_t block_sectors(dev_t device);
int block_each_holder(dev_t device, block_fn *fn, void *data);
int block_each_slave(dev_t device, block_fn *fn, void *data);
int block_each_mapped(const char *prefix, block_fn *fn, void *data);
dev_t block_mapped(const char *name);
bool block_lies_on(dev_t upper, dev_t lower);
dev_t block_mounted_on(const char *dir);
int block_each_mount(dev_t device, int (*fn)(const char *dir, void *data), void *data);
bool block_explain_user(dev_t device, dev_t except, char *why, size_t size);

/* tag.c */
bool block_is_spec(const char *spec);
char *block_find(const char *spec);

/* reservable.c */
const char *block_unreservable(dev_t device);

/* From here on, an int is an exit status, and its error has been printed. */

/* mapper.c */
struct gate_options {
	uint64_t margin;
	const char *on_stuck;
	bool no_reserve;
	const char *waiver; /* the option with which the operator sets no_reserve, for messages */
	bool hidden; /* from udev's rules, so that nothing is activated automatically */
};

struct gate_counts {
	uint64_t in_flight;
	uint64_t completed;
	uint64_t failed;
};

bool gate_takes_policy(const char *on_stuck);
int gate_check_device(const char *device, dev_t *number);
const char *gate_refusal(const char *cause, const struct gate_options *options);
int gate_create(const char *lease, const char *device, const char *name,
		const struct gate_options *options);
int gate_rearm(const char *name);
void gate_retire(const char *name);
bool gate_count(const char *name, struct gate_counts *counts);
int mapper_make_linear(const char *name, dev_t lower);
int mapper_remove(const char *name);
int mapper_set_aside(const char *name, dev_t number);

/* stack.c: a device, and everything stacked on it. */
int stack_flush(dev_t device);
bool stack_make_read_only(dev_t device);
int stack_remove(dev_t device);
int stack_clear(dev_t device);
bool stack_any_set_aside(void);

/* btrfs.c */
int btrfs_end_old_mount(const char *uuid);

#endif /* SYSTEM_BLOCK_H */
