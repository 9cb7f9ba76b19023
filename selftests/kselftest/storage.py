# SPDX-License-Identifier: GPL-2.0
"""Services with disks, volume groups and mounts."""

import os
import signal
import subprocess
import time
from pathlib import Path
from unittest import mock

import ktap
from lab import TTL, WAITING, Lease, defer, scope, scratch, wait_for
from serving import Service
from volumes import LONG, QUICK, SECTORS, WITH_LVM, Disk, ask, lvm, mapped, node, other, sit_in


def moves(service, cause, fault, before=None):
    """Returns the rival, which has the lease now."""
    before = before or service.wait("running")
    rival = Lease(other, service.name)
    fault()
    service.fails(cause, after=before["failures"])
    return rival.wait()


def comes_back_past_a_shell(service, disk, directory):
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
    service = Service(node, "shell", disk.step, f"mount = {directory} noatime")
    comes_back_past_a_shell(service, disk, directory)
    node.run("e2fsck", "-p", disk.image)


def test_a_volume_group():
    disk, directory, group = Disk(ext4=False), scratch(), "v-g"
    lvm(disk.path, "vgcreate", "-s", "1m", group, disk.path)
    lvm(disk.path, "lvcreate", "-L", "8m", "-n", "data", group)
    lvm(disk.path, "lvcreate", "-L", "1m", "-n", "spare", group)
    node.run("mkfs.ext4", "-q", f"/dev/{group}/data")

    # Once they are idle, volumes on the bare disk are just taken down.
    node.run("mount", f"/dev/{group}/data", bare := scratch())
    service = Service(node, "lvm", disk.step, f"volume-group = {group}",
                      f"mount = /dev/{group}/data {directory}", settings=WITH_LVM)
    service.wait("unfit", "in use by /dev/mapper/v--g-data")
    node.run("umount", bare)
    before = service.wait("running")

    lvm("/dev/mapper/klease-lvm", "lvextend", "-L", "12m", f"{group}/data")
    size = Path("/sys/dev/block/{}:{}/size".format(*divmod(directory.stat().st_dev, 256)))
    wait_for("the growth", lambda: int(size.read_text()) == 12 * 2048)
    source = node.run("findmnt", "-no", "SOURCE", directory).strip()
    volume = Path(f"/dev/{group}/data").stat().st_rdev
    assert source == f"/dev/mapper/klease-lvm+{os.major(volume)}.{os.minor(volume)}"
    blocks = os.statvfs(directory).f_blocks
    node.run("resize2fs", source)
    assert os.statvfs(directory).f_blocks > blocks

    moves(service, "v--g-spare is gone",
          lambda: node.run("dmsetup", "remove", "v--g-spare")).close()
    service.runs_again(before)
    comes_back_past_a_shell(service, disk, directory)
    assert not any(name.startswith(("v--g", "klease-lvm")) for name in mapped())


def test_mounts_as_fstab_has_them():
    first, second, one, two = Disk(), Disk(), scratch(), scratch()
    uuid = node.run("blkid", "-p", "-o", "value", "-s", "UUID", first.path).strip()
    service = Service(node, "fstab", f"disk = UUID={uuid.upper()} reserve=no", second.step,
                      f"mount = UUID={uuid} {one} ext4 noatime 0 2",
                      f"mount = {second.path} {two} ext4")
    before = service.wait("running")
    for _ in range(2):
        table = Path("/proc/mounts").read_text()
        assert f"/klease-fstab {one} ext4 rw,noatime" in table
        assert f"/klease-fstab.2 {two} ext4" in table
        node.klease("revoke", "fstab")
        before = service.runs_again(before)


def test_a_long_fsck_is_not_cut_short():
    disk, place = Disk(), scratch()
    (place / "fsck.ext4").write_text(f"#!/bin/sh\nsleep 12; touch {place}/checked\n")
    (place / "fsck.ext4").chmod(0o755)
    with mock.patch.dict(os.environ, PATH=f"{place}:{os.environ['PATH']}"):
        service = Service(node, "fsck", disk.step, f"mount = {place}/mnt",
                          settings=["start-timeout = 10s"])
    state = service.until("its start", lambda s: s["state"] == "running" or s["failures"])
    assert not state["failures"] and (place / "checked").exists()


def test_a_mount_that_is_no_longer_of_use():
    disk, directory = Disk(), scratch()
    service = Service(node, "mount", disk.step, f"mount = {directory}", settings=QUICK)
    shut_down = ("import fcntl, os, sys; "
                 "fcntl.ioctl(os.open(sys.argv[1], 0), 0x8004587d, (2).to_bytes(4, 'little'))")
    before = service.wait("running")
    for cause, command in (("no longer mounted", ["umount", "-l"]),
                           ("read-only", ["mount", "-o", "remount,ro"]),
                           ("shut down", ["python3", "-S", "-c", shut_down])):
        moves(service, cause, lambda: node.run(*command, directory), before).close()
        before = service.runs_again(before)


def test_a_disk_that_fails_or_is_not_there():
    """Writes that fail while reads work."""
    disk, directory, link = Disk(), scratch(), scratch() / "disk"
    service = Service(node, "failing", f"disk = {link} reserve=no", f"mount = {directory}",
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

    raw = Service(node, "raw", disk.step, settings=QUICK)
    moves(raw, "a write has failed", lambda: (
        disk.load(f"0 8 linear {disk.loop} 0\n8 {SECTORS - 8} error"),
        node.run("dd", "if=/dev/zero", "of=/dev/mapper/klease-raw", "seek=64", "count=1",
                 "oflag=direct", status=1)))


def test_a_disk_that_hangs():
    """With no reservation, it moves unless a write is stuck: that could land later."""
    disk = Disk(ext4=False)
    service = Service(node, "hung", disk.step, "command = while dd if=$KLEASE_DISK "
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
    disk, directory = Disk(), scratch()
    run = node.spawn("klease", "run", "job28", *LONG, "--disk", disk.path, "--no-reserve",
                     "--mount", ".", "--",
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
    service = Service(node, "killed", disk.step, f"mount = {directory}",
                      "ip = 192.0.2.100", f"command = echo $KLEASE_TOKEN >>{directory}/tokens; "
                      "trap 'sleep 1; exit' TERM; while :; do sleep 1 & wait; done")
    for step, phase in ((0, "starting"), (1, "starting"), (3, "running"), (3, "stopping"),
                        (1, "stopping")):
        if phase == "stopping":
            service.wait("running")
            service.process.terminate()
        # Any later stage will do, if this guest is too slow to catch that one.
        later = {"starting": "running", "stopping": "stopped"}.get(phase, phase)
        service.wait_step(step, phase, later)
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
