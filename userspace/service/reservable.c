// SPDX-License-Identifier: GPL-2.0
/* Whether a disk needs a persistent reservation, and whether it could have one. */
#include <fcntl.h>
#include <linux/nvme_ioctl.h>
#include <scsi/scsi.h>
#include <scsi/sg.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "block.h"

#define COMMAND_TIMEOUT_MS 5000
/* A pending unit attention fails one command, and there can be several. */
#define SCSI_TRIES 5
#define NVME_IDENTIFY 0x06
#define NVME_RESCAP_OFFSET 31

static int is_remote(dev_t device, void *unused)
{
	/* iSCSI, Fibre Channel, SRP, NVMe over fabrics, and the network block devices. */
	static const char *const marks[] = { "/session",	 "/rport-",	"/infiniband",
					     "/nvme-fabrics/",	 "/block/nbd",	"/block/rbd",
					     "/nvme-subsystem/", "/block/drbd", "/block/etherd" };
	char *link = compose("/sys/dev/block/%u:%u", major(device), minor(device));
	char *path = realpath(link, NULL);
	bool remote = false;
	size_t i;

	for (i = 0; path && i < ARRAY_SIZE(marks); i++)
		remote |= !!strstr(path, marks[i]);
	free(link);
	free(path);
	return remote || block_each_slave(device, is_remote, NULL);
}

/* Such a disk's driver sends a write again when the connection comes back, however late. */
bool block_is_remote(dev_t device)
{
	return is_remote(device, NULL);
}

static bool scsi_is_reservable(int fd)
{
	unsigned char keys[8], cdb[10] = { PERSISTENT_RESERVE_IN, [8] = sizeof(keys) };
	int tries;

	for (tries = 0; tries < SCSI_TRIES; tries++) {
		struct sg_io_hdr io = {
			.interface_id = 'S',
			.dxfer_direction = SG_DXFER_FROM_DEV,
			.cmd_len = sizeof(cdb),
			.cmdp = cdb,
			.dxfer_len = sizeof(keys),
			.dxferp = keys,
			.timeout = COMMAND_TIMEOUT_MS,
		};

		if (ioctl(fd, SG_IO, &io))
			return false;
		if ((io.info & SG_INFO_OK_MASK) == SG_INFO_OK)
			return true;
	}
	return false;
}

static bool nvme_is_reservable(int fd)
{
	unsigned char namespace[4096] = {};
	int id = ioctl(fd, NVME_IOCTL_ID);
	struct nvme_admin_cmd command = {
		.opcode = NVME_IDENTIFY,
		.nsid = id,
		.addr = (uintptr_t) namespace,
		.data_len = sizeof(namespace),
		.timeout_ms = COMMAND_TIMEOUT_MS,
	};

	return id > 0 && !ioctl(fd, NVME_IOCTL_ADMIN_CMD, &command) &&
	       namespace[NVME_RESCAP_OFFSET];
}

/* It asks the disk, so it can wait. */
bool block_is_reservable(const char *path)
{
	int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	bool reservable = fd >= 0 && (scsi_is_reservable(fd) || nvme_is_reservable(fd));

	if (fd >= 0)
		close(fd);
	return reservable;
}
