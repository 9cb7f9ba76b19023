/* SPDX-License-Identifier: GPL-2.0 */
/* Block devices: what is known of them, making gates, and taking stacks down. */
#ifndef SERVICE_BLOCK_H
#define SERVICE_BLOCK_H

#include <sys/sysmacros.h>
#include <sys/types.h>

#include "explain.h"

#define DM_NAME_MAX 127
#define MOUNT_TABLE "/proc/self/mountinfo"
#define MAPPER_DIR "/dev/mapper/"
#define MAPPER_PREFIX "klease-"
#define ASIDE_PREFIX "klease+aside-"

/* Any result but 0 ends the walk, and becomes its result. */
typedef int block_fn(dev_t device, void *data);

/* block.c: from sysfs and the mount table, so none of it waits for a disk. */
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

/* reservable.c */
bool block_is_remote(dev_t device);
bool block_is_reservable(const char *path);

/* From here on, an int is an exit status, and its error has been printed. */

/* mapper.c */
enum reserve {
	RESERVE_NO,
	RESERVE_YES,
	RESERVE_AUTO,
	RESERVE_WARN, /* no, with a warning if the disk needs it */
};

struct gate_options {
	uint64_t guard;
	const char *on_stuck;
	enum reserve reserve;
	bool hidden; /* from the rules of udev, so that nothing is activated on it unasked */
};

struct gate_counts {
	uint64_t in_flight;
	uint64_t completed;
	uint64_t failed;
};

bool gate_takes_policy(const char *on_stuck);
int gate_check_device(const char *device, dev_t *number);
int gate_create(const char *lease, const char *device, const char *name,
		const struct gate_options *options);
int gate_rearm(const char *name);
void gate_retire(const char *name);
bool gate_count(const char *name, struct gate_counts *counts);
int mapper_mirror(const char *name, dev_t lower);
int mapper_remove(const char *name);
int mapper_set_aside(const char *name, dev_t number);

/* stack.c: a device, and all that lies on it. */
int stack_flush(dev_t device);
bool stack_make_read_only(dev_t device);
int stack_remove(dev_t device);
int stack_clear(dev_t device);
bool stack_any_set_aside(void);

#endif /* SERVICE_BLOCK_H */
