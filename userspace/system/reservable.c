// SPDX-License-Identifier: GPL-2.0
/*
 * Uses sysfs to predict whether a disk can be reserved, so that a node can report a problem before
 * it has the lease. The kernel asks the disk itself, and makes the final decision.
 */
#include "block.h"

static bool has(dev_t device, const char *attribute)
{
	char text[8];

	return block_read(device, attribute, text, sizeof(text));
}

static bool is_multipath(dev_t device)
{
	char uuid[sizeof(MULTIPATH_UUID)];

	block_read(device, "dm/uuid", uuid, sizeof(uuid));
	return !strcmp(uuid, MULTIPATH_UUID);
}

struct verdict {
	dev_t upper;
	const char *why;
};

static int judge_lower(dev_t lower, void *data)
{
	struct verdict *verdict = data;

	if (block_sectors(lower) != block_sectors(verdict->upper))
		verdict->why = "it is a volume, and a reservation covers a whole disk";
	else
		verdict->why = block_unreservable(lower);
	return !!verdict->why;
}

/* Why the disk cannot be reserved; NULL if sysfs shows no obstacle. */
const char *block_unreservable(dev_t device)
{
	struct verdict verdict = { .upper = device };

	if (has(device, "partition"))
		return "it is a partition, and a reservation covers a whole disk";
	if (is_multipath(device) || has(device, "device/scsi_level") || has(device, "nsid"))
		return NULL;
	if (!has(device, "dm/name"))
		return "it is neither a SCSI nor an NVMe disk";
	block_each_slave(device, judge_lower, &verdict);
	return verdict.why;
}
