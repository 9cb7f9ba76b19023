/* SPDX-License-Identifier: GPL-2.0 */
/* DRBD 8.4: the configuration of a resource, and its state. */
#ifndef SYSTEM_DRBD_H
#define SYSTEM_DRBD_H

#include <sys/types.h>

#include "common/report.h"

#define DRBD_HANDLER "/usr/libexec/klease/drbd-fence-peer"
#define DRBD_VOLUMES_MAX 16
#define DRBD_HOST_MAX 64

struct drbd_resource {
	char peer[DRBD_HOST_MAX + 1]; /* the other host */
	unsigned int volumes;
	unsigned int minors[DRBD_VOLUMES_MAX];
};

/* From worst to best. */
enum drbd_disk {
	DRBD_NO_DISK, /* also for a peer's that is not known */
	DRBD_INCONSISTENT,
	DRBD_OUTDATED,
	DRBD_CONSISTENT,
	DRBD_UP_TO_DATE,
};

/* Of all volumes together. */
struct drbd_state {
	bool configured, standalone, connected;
	bool primary, peer_primary; /* on any volume */
	bool frozen;
	bool waits_for_peer; /* a request to the peer is unanswered */
	enum drbd_disk disk, peer_disk;
	int resynced; /* in per cent; -1 without a resync */
};

/* drbd-config.c. It runs drbdadm, and so may hang. Returns what is wrong or unsafe, or NULL. */
const char *drbd_read_config(const char *name, struct drbd_resource *resource);

/* drbd.c; nothing here waits for a disk. */
const char *drbd_version_problem(void);
void drbd_read_state(const struct drbd_resource *resource, struct drbd_state *state);
bool drbd_lies_under(dev_t device);

#endif /* SYSTEM_DRBD_H */
