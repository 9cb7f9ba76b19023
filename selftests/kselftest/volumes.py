# SPDX-License-Identifier: GPL-2.0
"""
Disks for services. Mapped devices belong to the whole guest, so one node runs the services,
and a plain request on another shows that the lease moves.
"""

import os
from pathlib import Path

from lab import TTL, Cluster, defer, scratch, serial

os.environ["PATH"] += f":{os.environ['STORAGE']}/usr/sbin"
os.environ["LD_LIBRARY_PATH"] = f"{os.environ['STORAGE']}/usr/lib/x86_64-linux-gnu"
cluster = node, other = Cluster(2, start=False)
for member in cluster:
    member.up()
node.run("modprobe", "-a", "loop", "ext4")
cluster.wait_ready()

SECTORS = 65536
LONG = ["--ttl", f"{TTL}s"]
QUICK = ["interval = 300ms", "failures = 2", "check-timeout = 2s"]
# When a volume has gone, LVM is asked about it, which takes seconds in a busy guest.
WITH_LVM = ["interval = 300ms", "check-timeout = 20s"]
LVM = ["--config", "backup { archive=0 backup=0 } activation { monitoring=0 }"]


class Disk:
    """A device whose table the test changes."""

    def __init__(self, ext4=True, sectors=SECTORS):
        self.image, self.name = scratch() / "image", f"disk{os.getpid()}-{next(serial)}"
        self.image.write_bytes(b"")
        os.truncate(self.image, sectors * 512)
        if ext4:
            node.run("mkfs.ext4", "-q", self.image)
        self.loop = node.run("losetup", "--find", "--show", self.image).strip()
        defer(node.run, "losetup", "--detach", self.loop)
        self.path = f"/dev/mapper/{self.name}"
        self.step = f"disk = {self.path} reserve=no"
        node.run("dmsetup", "create", self.name, "--table", f"0 {sectors} linear {self.loop} 0")
        defer(node.run, "dmsetup", "remove", "--retry", self.name)

    def load(self, table):
        node.run("sh", "-c", f'echo "{table}" | dmsetup reload {self.name} && '
                 f"dmsetup resume --nolockfs --noflush {self.name}")

    def mend(self):
        self.load(f"0 {SECTORS} linear {self.loop} 0")

    def fail(self):
        self.load(f"0 {SECTORS} error")

    def hang(self):
        node.run("dmsetup", "suspend", "--nolockfs", self.name)


def mapped():
    return {path.read_text().strip() for path in Path("/sys/block").glob("dm-*/dm/name")}


def sit_in(directory):
    """A shell that has nothing to do with the service, with a file open for writing."""
    shell = node.spawn("sh", cwd=directory)
    ask(shell, "exec 3>>open; echo early >&3")
    return shell


def ask(shell, command):
    shell.stdin.write(f"{{ {command}; }} 2>/dev/null; echo $?\n")
    shell.stdin.flush()
    return int(shell.stdout.readline())


def lvm(device, command, *args):
    return node.run("lvm", command, "--devices", device, *LVM, *args)
