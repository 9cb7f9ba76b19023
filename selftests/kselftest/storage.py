# SPDX-License-Identifier: GPL-2.0
"""
Services with disks, volume groups and mounts. Mapped devices belong to the whole guest, so
one node runs them, and a plain request on another shows that the lease moves.
"""

import os
import signal
import subprocess
import time
from pathlib import Path

import ktap
from lab import TTL, WAITING, Cluster, Lease, defer, scope, scratch, serial, wait_for
from serving import Service

os.environ["PATH"] += f":{os.environ['STORAGE']}/sbin"
cluster = node, other = Cluster(2, start=False)
for member in cluster:
    member.up()
node.run("modprobe", "-a", "loop", "ext4")
cluster.wait_ready()

SECTORS = 65536
LONG = ["--ttl", f"{TTL}s"]
QUICK = ["interval = 300ms", "failures = 2", "check-timeout = 2s"]
LVM = ["--config", "backup { archive=0 backup=0 } activation { monitoring=0 }"]


class Disk:
    """A device whose table the test changes."""

    def __init__(self, ext4=True):
        self.image, self.name = scratch() / "image", f"disk{next(serial)}"
        self.image.write_bytes(b"")
        os.truncate(self.image, SECTORS * 512)
        if ext4:
            node.run("mkfs.ext4", "-q", self.image)
        self.loop = node.run("losetup", "--find", "--show", self.image).strip()
        defer(node.run, "losetup", "--detach", self.loop)
        self.path = f"/dev/mapper/{self.name}"
        node.run("dmsetup", "create", self.name, "--table", f"0 {SECTORS} linear {self.loop} 0")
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


def moves(service, cause, fault, before=None):
    """Returns the rival, which has the lease now."""
    before = before or service.wait("running")
    rival = Lease(other, service.name)
    fault()
    service.fails(cause, after=before["failures"])
    return rival.wait()


def sit_in(directory):
    """A shell that has nothing to do with the service, with a file open for writing."""
    shell = node.spawn("sh", cwd=directory)
    ask(shell, "exec 3>>open; echo early >&3")
    return shell


def ask(shell, command):
    shell.stdin.write(f"{{ {command}; }} 2>/dev/null; echo $?\n")
    shell.stdin.flush()
    return int(shell.stdout.readline())


def comes_back_past_a_shell(service, disk, directory):
    """Field case 27."""
    before = service.wait("running")
    shell, heir = sit_in(directory), Lease(other, service.name)
    other.klease("handover", service.name, "--to", "n2")
    assert heir.token()
    service.wait("waiting")
    heir.close()
    service.runs_again(before)
    assert (directory / "open").read_text() == "early\n"

    assert ask(shell, "echo stale-data >&3 && sync -f . && sync open")
    node.run("klease", "fence", "rearm", service.name)
    shell.kill()
    shell.wait()
    service.stop()
    assert b"stale-data" not in disk.image.read_bytes()
    wait_for("the stack to go", lambda: not any("aside" in name for name in mapped()))


def test_a_shell_in_the_mount_point():
    disk, directory = Disk(), scratch() / "made"
    service = Service(node, "shell", f"disk = {disk.path}", f"mount = {directory} noatime")
    comes_back_past_a_shell(service, disk, directory)
    node.run("e2fsck", "-p", disk.image)


def test_a_volume_group():
    disk, directory, group = Disk(ext4=False), scratch(), "v-g"

    def lvm(command, *args, on=disk.path):
        node.run("lvm", command, "--devices", on, *LVM, *args)
    lvm("vgcreate", "-s", "1m", group, disk.path)
    lvm("lvcreate", "-L", "8m", "-n", "data", group)
    lvm("lvcreate", "-L", "1m", "-n", "spare", group)
    node.run("mkfs.ext4", "-q", f"/dev/{group}/data")

    # Field case 30. Once they are idle, volumes on the bare disk are just taken down.
    node.run("mount", f"/dev/{group}/data", bare := scratch())
    service = Service(node, "lvm", f"disk = {disk.path}", f"volume-group = {group}",
                      f"mount = /dev/{group}/data {directory}", settings=QUICK)
    service.wait("unfit", "in use by /dev/mapper/v--g-data")
    node.run("umount", bare)
    before = service.wait("running")

    lvm("lvextend", "-L", "12m", f"{group}/data", on="/dev/mapper/klease-lvm")
    size = Path("/sys/dev/block/{}:{}/size".format(*divmod(directory.stat().st_dev, 256)))
    wait_for("the growth", lambda: int(size.read_text()) == 12 * 2048)

    moves(service, "v--g-spare is gone",
          lambda: node.run("dmsetup", "remove", "v--g-spare")).close()
    service.runs_again(before)
    comes_back_past_a_shell(service, disk, directory)
    assert not any(name.startswith(("v--g", "klease-lvm")) for name in mapped())


def test_a_mount_that_is_no_longer_of_use():
    disk, directory = Disk(), scratch()
    service = Service(node, "mount", f"mount = {disk.path} {directory}", settings=QUICK)
    shut_down = ("import fcntl, os, sys; "
                 "fcntl.ioctl(os.open(sys.argv[1], 0), 0x8004587d, (2).to_bytes(4, 'little'))")
    before = service.wait("running")
    for cause, command in (("no longer mounted", ["umount", "-l"]),
                           ("read-only", ["mount", "-o", "remount,ro"]),
                           ("shut down", ["python3", "-S", "-c", shut_down])):
        moves(service, cause, lambda: node.run(*command, directory), before).close()
        before = service.runs_again(before)


def test_a_disk_that_fails_or_is_not_there():
    """Field case 28, and writes that fail while reads work."""
    disk, directory, link = Disk(), scratch(), scratch() / "disk"
    service = Service(node, "failing", f"disk = {link}", f"mount = {directory}",
                      "command = trap '' TERM; exec sleep 600", settings=QUICK)
    service.wait("unfit", "no such block device")
    link.symlink_to(disk.path)
    before = service.wait("running")
    rival = moves(service, "disk", disk.fail)
    service.wait("unfit", "cannot be read")
    disk.mend()
    rival.close()
    before = service.runs_again(before)
    service.stop()

    raw = Service(node, "raw", f"disk = {disk.path}", settings=QUICK)
    moves(raw, "a write has failed", lambda: (
        disk.load(f"0 8 linear {disk.loop} 0\n8 {SECTORS - 8} error"),
        node.run("dd", "if=/dev/zero", "of=/dev/mapper/klease-raw", "seek=64", "count=1",
                 "oflag=direct", status=1)))


def test_a_disk_that_hangs():
    """With no reservation, it moves unless a write is stuck: that could land later."""
    disk = Disk(ext4=False)
    service = Service(node, "hung", f"disk = {disk.path}", "command = while dd if=$KLEASE_DISK "
                      "of=/dev/null iflag=direct count=1 status=none; do sleep 0.1; done",
                      settings=QUICK)
    defer(disk.mend)
    before = service.wait("running")
    next_event = node.watch()
    rival = moves(service, "hung", disk.hang)
    assert next_event("lost")["reason"] == "abandoned"
    disk.mend()
    rival.close()
    before = service.runs_again(before)

    rival = Lease(other, "hung")
    gate = os.open("/dev/mapper/klease-hung", os.O_WRONLY | os.O_DIRECT)
    disk.hang()
    writer = subprocess.Popen(["dd", "if=/dev/zero", "count=1", "status=none"], stdout=gate)
    os.close(gate)
    service.wait("stopping", "writes are stuck")
    time.sleep(TTL * 1.3)
    assert rival.state() == WAITING
    disk.mend()
    rival.wait()
    writer.wait()


def test_run_watches_its_disk_and_works_on_it():
    """Field cases 29 and 28."""
    disk, directory = Disk(), scratch()
    run = node.spawn("klease", "run", "job28", *LONG, "--disk", disk.path, "--mount", ".", "--",
                     "sh", "-c", "trap '' TERM; echo shared >data; sync data; echo; exec sleep 600",
                     cwd=directory)
    run.stdout.readline()
    rival = Lease(other, "job28")
    disk.fail()
    rival.wait()
    assert run.wait(60) == 75 and "has failed" in run.stderr.read()
    assert b"shared" in disk.image.read_bytes() and not list(directory.iterdir())
    assert "klease-job28" not in mapped()


def test_a_supervisor_is_killed_at_each_step():
    disk, directory = Disk(), scratch()
    service = Service(node, "killed", f"disk = {disk.path}", f"mount = {directory}",
                      "ip = 192.0.2.100", f"command = echo $KLEASE_TOKEN >>{directory}/tokens; "
                      "trap 'sleep 1; exit' TERM; while :; do sleep 1 & wait; done")
    for step, phase in ((0, "starting"), (1, "starting"), (3, "running"), (3, "stopping"),
                        (1, "stopping")):
        if phase == "stopping":
            service.wait("running")
            service.process.terminate()
        # Any later stage will do, if this guest is too slow to catch that one.
        order = ["starting", "running"] if phase == "starting" else [phase]
        service.until(phase, lambda s: s["steps"][step]["state"] in order or (
            phase == "stopping" and s["steps"][step]["state"] == "stopped"))
        service.process.send_signal(signal.SIGKILL)
        service.process.wait()
        service.start()
    token = service.wait("running")["token"]
    tokens = directory / "tokens"
    wait_for("its token", lambda: tokens.exists() and str(token) in tokens.read_text())
    service.stop()
    assert not node.gates() and not os.path.ismount(directory)
    assert "2.100" not in node.run("ip", "address")


ktap.main(globals(), scope)
