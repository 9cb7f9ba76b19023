# SPDX-License-Identifier: GPL-2.0
"""Services on LVM snapshots, LUKS and Btrfs, which only Debian's kernels have."""

import ktap
from lab import Lease, defer, scope, scratch
from serving import Service, install_agent
from volumes import QUICK, SECTORS, WITH_LVM, Disk, lvm, mapped, node, other, sit_in


def serve_a_group(name):
    """It is made with LVM's defaults."""
    disk, directory = Disk(ext4=False), scratch()
    lvm(disk.path, "vgcreate", "-s", "1m", name, disk.path)
    lvm(disk.path, "lvcreate", "-L", "8m", "-n", "data", name)
    node.run("mkfs.ext4", "-q", f"/dev/{name}/data")
    service = Service(node, name, disk.step, f"volume-group = {name}",
                      f"mount = /dev/{name}/data {directory}", settings=WITH_LVM)
    service.wait("running")
    return disk, directory, service


def test_a_standby_does_not_activate_the_group_by_itself():
    """The command is the one that udev runs when a disk appears."""
    disk, _, service = serve_a_group("auto")
    service.stop()
    defer(lvm, disk.path, "vgchange", "-an", "auto")
    lvm(disk.path, "vgchange", "-aay", "auto")
    assert "auto-data" not in mapped()
    service.start()
    service.wait("running")
    service.stop()


def test_a_snapshot_comes_and_goes():
    node.run("modprobe", "dm-snapshot")
    _, directory, service = serve_a_group("snap")
    gate, before = "/dev/mapper/klease-snap", service.state()
    node.klease("pause", "snap")
    node.run("fsfreeze", "-f", directory)
    lvm(gate, "lvcreate", "-s", "-L", "2m", "-n", "backup", "snap/data")
    node.run("fsfreeze", "-u", directory)
    lvm(gate, "lvcreate", "-L", "1m", "-n", "scratch", "snap")
    lvm(gate, "lvcreate", "-L", "1m", "-n", "needed", "snap")
    node.klease("resume", "snap")
    lvm(gate, "lvremove", "-y", "snap/backup", "snap/scratch")

    # The first failure is the one that follows.
    node.run("dmsetup", "remove", "snap-needed")
    service.fails("snap-needed is gone", after=before["failures"])


LUKS_AGENT = """#!/bin/sh
case $1 in
start) cryptsetup open --key-file "$OCF_RESKEY_key" "$KLEASE_DISK" opened ;;
stop) [ ! -e /dev/mapper/opened ] || cryptsetup close opened ;;
monitor) [ -e /dev/mapper/opened ] || exit 7 ;;
esac
"""


def test_an_agent_closes_luks_under_a_mount():
    node.run("modprobe", "-a", "dm-crypt", "xts")
    disk, directory, key = Disk(ext4=False), scratch(), scratch() / "key"
    key.write_text("key")
    node.run("sh", "-ec", f"""cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 \
        {disk.path} {key}; cryptsetup open --key-file {key} {disk.path} opened
        mkfs.ext4 -q /dev/mapper/opened; cryptsetup close opened""")
    service = Service(node, "luks", disk.step,
                      f"ocf = {install_agent(LUKS_AGENT)} key={key}",
                      f"mount = /dev/mapper/opened {directory}", settings=["on-loss = none"])
    before = service.wait("running")
    (directory / "file").write_text("kept")
    heir = Lease(other, "luks")
    node.klease("handover", "luks", "--to", "n2")
    assert not service.wait("waiting")["failures"] and "opened" not in mapped()
    heir.close()
    before = service.runs_again(before)
    assert (directory / "file").read_text() == "kept"

    node.klease("revoke", "luks")
    service.runs_again(before)


def test_a_btrfs_that_was_set_aside_is_mounted_again():
    """Linux 6.1 would join the old mount, and lose the writes."""
    node.run("modprobe", "btrfs")
    disk, directory = Disk(ext4=False, sectors=4 * SECTORS), scratch()
    node.run("mkfs.btrfs", "-q", disk.path)
    service = Service(node, "btrfs", disk.step, f"mount = {directory}", settings=QUICK)
    before = service.wait("running")
    for count in (1, 2):
        sit_in(directory)
        heir = Lease(other, "btrfs")
        node.klease("handover", "btrfs", "--to", "n2")
        failures = service.wait("waiting")["failures"]
        heir.close()
        before = service.runs_again(before)
        assert before["failures"] == failures, service.log.read_text()
        assert (directory / "open").read_text() == "early\n" * count
        node.run("sh", "-c", f"echo fresh-{count} >{directory}/new && sync {directory}/new")
        assert f"fresh-{count}".encode() in disk.image.read_bytes()


ktap.main(globals(), scope)
