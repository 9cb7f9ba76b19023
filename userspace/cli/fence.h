/* SPDX-License-Identifier: GPL-2.0 */
/* Gates, for fence and run. An int is an exit status; its error has been printed. */
#ifndef KLEASE_CLI_FENCE_H
#define KLEASE_CLI_FENCE_H

#include "cli.h"

#define DM_NAME_MAX 127

/* disk.c */
struct gate_options {
	uint64_t guard;
	const char *on_stuck;
	bool reserve;
};

#define GATE_OPTIONS \
	WITH_VALUE("guard", 'g'), WITH_VALUE("on-stuck", 's'), WITHOUT_VALUE("reserve", 'r')
#define GATE_HELP                                                                       \
	"  --guard T       gates shut this long before the deadline (default TTL/5)\n"  \
	"  --on-stuck P    if I/O is in flight at the deadline: log, reboot or panic\n" \
	"  --reserve       also fence at the disk, with a persistent reservation\n"

void gate_option(struct gate_options *options, int option);
void disk_check(const char *device);
int disk_create(const char *lease, const char *device, const char *name,
		const struct gate_options *options);
int disk_rearm(const char *name);
int disk_remove(const char *name, bool defer);
bool disk_exists(const char *name, dev_t *number);

/* resources.c: what run sets up around its command. */
#define RESOURCES_MAX 16

struct resources {
	struct gate_options options;
	struct {
		const char *device, *dir, *mount_options;
		char name[DM_NAME_MAX + 1];
		bool created, mounted;
	} disks[RESOURCES_MAX];
	struct {
		const char *address, *interface;
		bool added;
	} ips[RESOURCES_MAX];
	size_t nr_disks, nr_ips;
	const char *interface;
	struct klease_conn *conn;
	int lock;
};

#define RESOURCE_OPTIONS                                                 \
	GATE_OPTIONS, WITH_VALUE("disk", 'D'), WITH_VALUE("mount", 'm'), \
		WITH_VALUE("mount-options", 'o'), WITH_VALUE("ip", 'i'), WITH_VALUE("dev", 'd')
#define RESOURCE_HELP                                                                \
	"  --disk DEVICE   gate a disk; CMD finds the gated device in KLEASE_DISK\n" \
	"  --mount DIR     mount the disk named last, with any --mount-options O\n"  \
	"  --ip ADDR/LEN   gate an address and add it to the interface of --dev IF\n" GATE_HELP

void resources_option(struct resources *resources, int option);
void resources_check(struct resources *resources, const char *lease);
int resources_set_up(struct resources *resources, const char *lease);
int resources_tear_down(struct resources *resources);

#endif /* KLEASE_CLI_FENCE_H */
