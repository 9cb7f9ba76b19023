# SPDX-License-Identifier: GPL-2.0
"""The manual's recipe for PostgreSQL on DRBD, on servers whose second disk is empty."""

import json
import os
from pathlib import Path

from .servers import Booted, blocks

DISK, BACKING = "/dev/vdb", "/dev/vg0/r0"
BACKING_UNIT = """[Unit]
Before=klease.service corosync.service
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/bin/bash /etc/backing
[Install]
WantedBy=multi-user.target"""


def data_image(directory: Path, name: str, size: int = 256 << 20) -> Path:
    image = directory / f"{name}.data"
    image.touch()
    os.truncate(image, size)
    return image


def map_backing(verb: str = "create") -> str:
    """A device that can be made to fail stands in for the logical volume."""
    return (f'dmsetup --noudevsync {verb} vg0-r0 --table "0 $(blockdev --getsz {DISK}) '
            f'linear {DISK} 0"; mkdir -p /dev/vg0; '
            f"ln -sf /dev/$(dmsetup info -c --noheadings -o blkdevname vg0-r0) {BACKING}")


def create_resource(servers: Booted) -> str:
    """As the one step of the service db. Returns the server that runs the service."""
    describe, equalise = blocks("drbd.md", "PostgreSQL")[:2]
    servers.on_both(f"""echo '{map_backing()}' >/etc/backing
        echo '{BACKING_UNIT}' >/etc/systemd/system/backing.service
        systemctl enable --now backing\n{describe}""")
    servers["n1"].run(f"set -e\n{equalise}", 600)
    holder: str = json.loads(servers["n1"].run("klease services db --json"))[0]["node"]
    return holder


def create_database(servers: Booted) -> str:
    """Returns the server that runs it."""
    holder = create_resource(servers)
    create, complete = blocks("drbd.md", "PostgreSQL")[2:]
    servers[holder].run(f"set -e\n{create}", 1200)
    servers.copy_postgresql_settings(holder)
    servers.on_both(f"{complete}\nsync")
    servers.create_table(holder)
    return holder
