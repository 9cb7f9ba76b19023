# SPDX-License-Identifier: GPL-2.0
"""dm-klease, and klease run with disks."""

import ctypes
import errno
import fcntl
import functools
import mmap
import os
import signal
import struct
import subprocess
import threading
import time
from pathlib import Path

import ktap
from lab import (HELD, LOST, NOBODY, TTL, WAITING, Cluster, Lease, defer, lib, scope, scratch,
                 serial, wait_for)
from serving import Service

BLKDISCARD, BLKZEROOUT = 0x1277, 0x127f
SG_IO, BLKPG, BLKPG_ADD_PARTITION, BLKPG_DEL_PARTITION = 0x2285, 0x1269, 1, 2
SECTORS = 32768
DIST = Path(__file__).parent.parent.parent / "userspace/dist"
LONG = ["--ttl", f"{TTL}s"]
os.environ["PATH"] += f":{os.environ['STORAGE']}/usr/sbin"

node, = Cluster(1, start=False)
node.up()
node.run("modprobe", "-a", "loop", "sd_mod", "ext4", "tcm_loop", "target_core_file")
node.cluster.wait_ready()


def loop():
    image = scratch() / "image"
    image.write_bytes(b"")
    os.truncate(image, SECTORS * 512)
    device = node.run("losetup", "--find", "--show", image).strip()
    defer(node.run, "losetup", "--detach", device)
    return device, image


def remove_later(name):
    defer(lambda: subprocess.run(["dmsetup", "remove", "--retry", name], capture_output=True))
    return f"/dev/mapper/{name}"


def fence(lease, device, *options, status=0, reserve=False):
    name, options = f"gate{next(serial)}", [*options, *["--no-reserve"] * (not reserve)]
    path = remove_later(name)
    error = node.klease("fence", "disk", lease, device, "--name", name, *options, status=status)
    return error if status else (name, path)


def opened(path, flags=os.O_DIRECT):
    file = open(os.open(path, os.O_RDWR | flags), "r+b", buffering=0)
    defer(file.close)
    return file


def fails(function, *args):
    try:
        function(*args)
    except OSError as error:
        return error.errno
    return 0


def block(text=b""):
    buffer = mmap.mmap(-1, 4096)
    buffer.write(text)
    return buffer


def writes(path, text=b"x"):
    with scope():
        return not fails(os.pwrite, opened(path).fileno(), block(text), 0)


def scsi_disks(pattern):
    return [f"/dev/{path.name}" for path in sorted(Path("/sys").glob(pattern))]


def test_every_kind_of_request():
    node.run("modprobe", "scsi_debug", "dev_size_mb=16", "lbpu=1", "lbpws=1", "delay=0")
    device, = wait_for("the disk", lambda: scsi_disks(
        "bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/*"))
    wait_for("its node", lambda: os.path.exists(device))
    lease = Lease(node, "kinds").wait()
    name, path = fence("kinds", device)
    fd, span = opened(path).fileno(), struct.pack("QQ", 1 << 20, 1 << 20)
    test_unit_ready = ctypes.create_string_buffer(6)
    request = struct.pack("iiBBHIPP56x", ord("S"), -1, 6, 0, 0, 0, 0,
                          ctypes.addressof(test_unit_ready))

    def errors():
        return [fails(os.pwrite, fd, block(), 0), fails(os.preadv, fd, [block()], 0),
                fails(os.fsync, fd), fails(fcntl.ioctl, fd, BLKDISCARD, span),
                fails(fcntl.ioctl, fd, BLKZEROOUT, span), fails(fcntl.ioctl, fd, SG_IO, request)]

    assert errors() == [0] * 6 and node.gates()[name]["refused"] == 0
    lease.release()
    assert (found := errors()) == [errno.EIO] * 6, found
    gate = node.gates()[name]
    assert (gate["open"], gate["reason"]) == (False, "released") and gate["refused"] >= 6


def test_belongs_to_one_tenure():
    (device, image), next_event = loop(), node.watch()
    name, path = fence("one", device)
    assert "does not hold" in node.klease("fence", "rearm", name, status=1)
    lease = Lease(node, "one").wait()
    assert not writes(path) and "shut" in node.klease("fence", "list")
    node.klease("fence", "rearm", name)
    assert next_event("gate-opened")["token"] == lease.token() and writes(path, b"first")

    stale = opened(path, 0)
    stale.write(b"stale")
    lease.release()
    assert next_event("gate-closed")["gate"] == name
    image.open("r+b").write(b"other")
    lease.request()
    lease.wait()
    assert "in use" in node.klease("fence", "rearm", "one", status=1)
    node.run("dmsetup", "reload", name, "--table", f"0 {SECTORS} klease {device} 0 one")
    node.run("dmsetup", "resume", "--nolockfs", name)
    assert fails(os.fsync, stale.fileno()) == errno.EIO
    stale.close()
    node.klease("fence", "rearm", "one")
    assert opened(path, 0).read(5) == b"other" == image.read_bytes()[:5]


def test_plain_dmsetup():
    device, image = loop()
    lease = Lease(node, "a b%\n").wait()
    path = remove_later("plain")
    tail = "8 a%20b%25%0a 4 guard_us 500000 on_stuck panic"
    node.run("dmsetup", "create", "plain", "--table", f"0 64 klease {device} {tail}")
    table = node.run("dmsetup", "table", "plain").strip()
    assert table.endswith(tail) and writes(path, b"here")
    assert image.read_bytes()[4096:4100] == b"here"
    assert node.run("dmsetup", "status", "plain").split()[3:5] == ["open", str(lease.token())]

    # A new table within the tenure carries on, under those who have the device open.
    with scope():
        opened(path)
        node.run("dmsetup", "reload", "plain", "--table", table)
        node.run("dmsetup", "resume", "plain")
        assert writes(path)
    lease.release()
    lease.request()
    lease.wait()
    assert not writes(path)
    node.run("dmsetup", "message", "plain", "0", "rearm")
    assert writes(path)
    node.run("dmsetup", "message", "plain", "0", "open", status=1)


def test_bad_tables():
    device, _ = loop()
    cases = {"0": "Expected", "x a": "Invalid device sector", "0 a%0": "Invalid lease name",
             "0 " + "a" * 256: "Invalid lease name", "0 a 1 fast": "Unknown feature",
             "0 a 1 guard_us": "Invalid guard_us", "0 a 0 reserve": "Too many",
             "0 a 2 on_stuck kill": "on_stuck takes"}
    for tail, why in cases.items():
        # Other suites write to the kernel's log too.
        mark = f"bad table {next(serial)}\n"
        Path("/dev/kmsg").write_text(mark)
        node.run("dmsetup", "create", "bad", "--table", f"0 8 klease {device} {tail}", status=1)
        logged = node.run("dmesg").rpartition(mark)[2]
        assert f": klease: {why}" in logged, logged
    error = node.run("setpriv", "--bounding-set=-sys_boot", "klease", "fence", "disk", "a", device,
                     "--name", "bad", "--no-reserve", "--on-stuck", "reboot", status=77)
    assert "CAP_SYS_BOOT" in error
    node.run(*NOBODY, "klease", "fence", "disk", "a", device, "--name", "bad", status=77)


def test_guard():
    device, _ = loop()
    assert "guard" in fence("guarded", device, "--guard", "1001ms", status=64)
    lease = Lease(node, "guarded", ttl=1.5).wait()
    assert "guard" in fence("guarded", device, "--guard", "800ms", status=64)
    lease.close()

    lease = Lease(node, "guarded", keepalive=6).wait()
    name, path = fence("guarded", device, "--guard", "800ms")
    assert lib.klease_set_ttl(lease.handle, ctypes.c_uint64(10**9)) == -errno.ERANGE
    assert not lease.keepalive()
    fd, last, deadline = opened(path).fileno(), 0, 0
    while (began := time.monotonic()) and not fails(os.pwrite, fd, block(), 0):
        last, deadline = began, max(deadline, lease.deadline())
        time.sleep(0.005)
    assert 0 < last <= deadline - 0.8
    lease.wait(LOST)


def write_in_the_guard_interval(device, saved):
    """The errno of that write, or None if this guest was too slow to make it in time."""
    lease = Lease(node, f"parked{next(serial)}", keepalive=3).wait()
    name, path = fence(lease.name.decode(), device, "--guard", "1s")
    fd, errors = opened(path).fileno(), []
    while lease.token() and lease.deadline() - time.monotonic() > 0.9:
        time.sleep(0.01)
    writer = threading.Thread(target=lambda: errors.append(
        fails(os.pwrite, fd, block(b"saved" if saved else b"lost!"), 0)))
    writer.start()
    writer.join(0.2)
    waited, in_time = not errors, lease.token() and not (saved and lease.keepalive())
    writer.join()
    if not in_time or (saved and not lease.token()):
        return None
    assert waited and node.gates()[name]["refused"] == (not saved)
    return errors


def test_io_in_the_guard_interval_waits_for_the_outcome():
    device, image = loop()

    def attempt(saved):
        with scope():
            return write_in_the_guard_interval(device, saved)
    assert wait_for("a tenure that is saved", lambda: attempt(True)) == [0]
    assert wait_for("one that is lost", lambda: attempt(False)) == [errno.EIO]
    assert image.read_bytes()[:5] == b"saved"


def test_a_gate_has_its_disk_to_itself():
    """From both sides, and with one path of a multipath disk."""
    device, _ = loop()
    Lease(node, "sole").wait()
    linear = ["--table", f"0 64 linear {device} 0"]
    for uuid, words in (("other", "in use by /dev/mapper/bare"), ("mpath-1", "one path")):
        with scope():
            remove_later("bare")
            node.run("dmsetup", "create", "bare", "--uuid", uuid, *linear)
            assert words in fence("sole", device, status=1)
            assert words in node.klease("run", "other", "--disk", device, "--no-reserve", "true",
                                        status=1)
            node.run("dmsetup", "create", "raw", "--table", f"0 64 klease {device} 0 sole",
                     status=1)

    name, path = fence("sole", device)
    assert f"/dev/mapper/{name}" in fence("another", device, status=1)
    node.run("dmsetup", "create", "bare", *linear, status=1)
    assert fails(os.open, device, os.O_RDWR | os.O_EXCL) == errno.EBUSY

    node.run("dmsetup", "message", name, "0", "retire")
    assert "for good" in node.klease("fence", "rearm", name, status=1)
    table = node.run("dmsetup", "table", name)
    node.run("dmsetup", "reload", name, "--table", table.strip(), status=1)
    assert not writes(path)


def test_a_detached_lease_is_flushed_before_its_release():
    (device, image), directory = loop(), scratch()
    node.run("mkfs.ext4", "-q", device)
    for command in (["release", "kept"], ["down", "--release"]):
        with scope():
            node.klease("acquire", "kept", *LONG)
            node.run("mount", fence("kept", device)[1], directory)
            defer(node.run, "umount", directory)
            (directory / command[0]).write_text(f"cached at the {command[0]}")
            node.klease(*command)
            assert f"cached at the {command[0]}".encode() in image.read_bytes()
    node.up("--wait")


def stall(lease, *options):
    """A gate with one write stuck below it. The function frees that, and returns its status."""
    device, _ = loop()
    lower = f"lower{next(serial)}"
    node.run("dmsetup", "create", lower, "--table", f"0 {SECTORS} linear {device} 0")
    name, path = fence(lease, remove_later(lower), *options)
    node.run("dmsetup", "suspend", lower)
    writer = node.spawn("dd", "if=/dev/zero", f"of={path}", "oflag=direct", "count=1")

    def free():
        node.run("dmsetup", "resume", lower)
        return writer.wait(30)
    defer(free)
    wait_for("the write", lambda: node.gates()[name]["in_flight"])
    return name, free


def test_release_waits_for_the_drain():
    lease, heir = Lease(node, "drain").wait(), Lease(node, "drain")
    name, free = stall("drain")
    lease.close()
    time.sleep(TTL * 1.2)
    assert node.leases()["drain"]["state"] == "releasing" and heir.state() == WAITING
    assert not node.gates()[name]["open"]
    assert free() == 0
    heir.wait()


def test_a_write_that_outlasts_its_tenure_is_no_success():
    """Even if this node has the lease again by then."""
    lease = Lease(node, "late").wait()
    _, free = stall("late")
    node.klease("revoke", "late")
    Lease(node, "late").wait()
    assert lease.state() == LOST and free() == 1


def test_stuck_io_is_reported():
    next_event = node.watch()
    node.klease("acquire", "stuck", *LONG)
    name, free = stall("stuck")
    node.klease("down")
    defer(node.up, "--wait")
    assert next_event("gate-closed")["reason"] == "node-down"
    stuck = next_event("gate-stuck")
    assert (stuck["gate"], stuck["in_flight"]) == (name, 1)
    assert f"{name}: I/O is still in flight" in node.run("dmesg")


def test_stacks_with_lvm_and_ext4():
    (device, _), directory = loop(), scratch()
    lease = Lease(node, "stack").wait()
    name, path = fence("stack", device)
    lvm = ["--devices", path, "--config",
           "activation { udev_sync=0 udev_rules=0 monitoring=0 } backup { archive=0 backup=0 }"]
    node.run("lvm", "vgcreate", *lvm, "-s", "1m", "vg", path)
    node.run("lvm", "lvcreate", *lvm, "-L", "8m", "-n", "lv", "vg")
    volume = remove_later("vg-lv")
    node.run("mkfs.ext4", "-q", volume)
    node.run("mount", volume, directory)
    node.run("sh", "-c", f"echo kept >{directory}/file; sync -f {directory}")
    lease.release()
    node.run("sh", "-c", f"echo lost >{directory}/file; ! sync {directory}/file")
    node.run("umount", directory)

    lease.request()
    lease.wait()
    node.klease("fence", "rearm", name, status=1)
    node.run("dmsetup", "remove", "vg-lv")
    node.klease("fence", "rearm", name)
    node.run("lvm", "vgchange", *lvm, "-ay", "vg")
    node.run("mount", volume, directory)
    defer(node.run, "umount", directory)
    assert (directory / "file").read_text() == "kept\n"


@functools.cache
def two_paths():
    """One LUN of the kernel's own SCSI target, seen as by two machines."""
    root = Path("/sys/kernel/config/target")
    if not root.exists():
        node.run("mount", "-t", "configfs", "none", root.parent)
    os.makedirs("/var/target/pr", exist_ok=True)
    store = root / "core/fileio_0/lun"
    store.mkdir(parents=True)
    (store / "control").write_text(f"fd_dev_name={scratch()}/lun,fd_dev_size={SECTORS * 512}")
    (store / "enable").write_text("1")
    for i in (1, 2):
        group = root / f"loopback/naa.600140500000000{i}/tpgt_1"
        group.mkdir(parents=True)
        (group / "nexus").write_text(f"naa.600140500000010{i}")
        (group / "lun/lun_0").mkdir()
        (group / "lun/lun_0/link").symlink_to(store)
    return wait_for("both paths", lambda: len(disks := scsi_disks(
        "devices/tcm_loop_0/tcm_loop_adapter_*/host*/target*/*/block/*")) == 2
        and all(map(os.path.exists, disks)) and disks)


def test_reservations():
    ours, theirs = two_paths()
    lease = Lease(node, "pr").wait()
    name, path = fence("pr", ours, reserve=True)
    assert writes(path) and not writes(theirs)
    lease.release()
    lease.request()
    lease.wait()
    node.klease("fence", "rearm", name)
    key = (0x6b6 << 52) + lease.token()
    assert f"{key:#x}" in node.run("sg_persist", "-r", ours)

    # By hand, as PREEMPT AND ABORT deadlocks tcm_loop; cluster/fences has klease do it.
    node.run("sg_persist", "--out", "--register-ignore", f"--param-sark={key + 1:x}", theirs)
    node.run("sg_persist", "--out", "--preempt", "--prout-type=5", f"--param-rk={key + 1:x}",
             f"--param-sark={key:x}", theirs)
    assert not writes(path) and lease.state() == HELD
    assert node.gates()[name]["reason"] == "conflict"
    node.klease("fence", "remove", name)
    assert "later tenure" in fence("pr", ours, reserve=True, status=1)
    node.run("sg_persist", "--out", "--register-ignore", "--param-sark=1", theirs)
    assert "other software" in fence("pr", ours, reserve=True, status=1)
    assert writes(theirs) and not writes(ours)


def test_a_key_from_a_forgotten_past_is_outbid():
    """The disk has a key of ours that is far above the tokens, and its owner is gone."""
    ours, _ = two_paths()
    tag, lease = 0x6b6 << 52, Lease(node, "past").wait()
    high = lease.token() + 10**12

    def leave(key):
        node.run("sg_persist", "--out", "--register-ignore", f"--param-sark={key:x}", ours)

    def holder():
        return int(node.run("sg_persist", "-r", ours).split("Key=")[1].split()[0], 16)

    leave(1)
    node.run("sg_persist", "--out", "--clear", "--param-rk=1", ours)
    leave(tag + high)
    node.run("sg_persist", "--out", "--reserve", "--prout-type=5", f"--param-rk={tag + high:x}",
             ours)
    name, path = fence("past", ours, reserve=True)
    assert writes(path) and (key := holder()) > tag + high
    node.klease("fence", "rearm", name)
    assert holder() == key

    # One that appears after this tenure has had the disk is a successor's.
    leave(key + 10**6)
    assert "later tenure" in node.klease("fence", "rearm", name, status=1)
    lease.release()
    lease.request()
    assert lease.wait().token() > key - tag
    node.klease("fence", "rearm", name)
    assert writes(path) and holder() > key + 10**6


def clear_reservation(device):
    node.run("sg_persist", "--out", "--register-ignore", "--param-sark=1", device)
    node.run("sg_persist", "--out", "--clear", "--param-rk=1", device)


def ways_to_gate(lease, device):
    """Each with its words for no reservation, and the lease as it needs that."""
    agent = ["env", f"OCF_RESKEY_lease={lease}", f"OCF_RESKEY_device={device}"]
    yield ["klease", "run", lease, *LONG, "--disk", device], ["--no-reserve"], ["true"]
    with scope():
        Lease(node, lease).wait()
        remove_later(f"klease-{lease}")
        yield ["klease", "fence", "disk", lease, device], ["--no-reserve"], [
            "--name", f"klease-{lease}"]
        node.klease("fence", "remove", lease)
        yield agent, ["OCF_RESKEY_reserve=false"], [DIST / "ocf-gate", "start"]


def test_every_way_to_gate_a_disk_reserves_it():
    ours, theirs = two_paths()
    for before, _, after in ways_to_gate("default", ours):
        clear_reservation(ours)
        node.run(*before, *after)
        assert "Key=0x6b6" in node.run("sg_persist", "-r", ours) and not writes(theirs), before


def test_what_a_killed_command_has_left_is_used():
    node.run("dmsetup", "create", "klease-left", "--notable")
    device = two_paths()[0]
    clear_reservation(device)
    node.klease("run", "left", *LONG, "--disk", device, "true")
    assert "klease-left" not in node.run("dmsetup", "ls")


def test_a_disk_that_cannot_be_reserved_is_refused():
    device, _ = loop()
    for before, waiver, after in ways_to_gate("waived", device):
        child = node.spawn(*before, *after)
        error = child.communicate(timeout=120)[1]
        assert child.returncode and waiver[0].removeprefix("OCF_RESKEY_") in error, (before, error)
        assert not node.gates()
        node.run(*before, *waiver, *after)


def change_partition(disk, operation):
    """The first, of 4 MiB. Only the kernel knows of it; the disk gets no table."""
    partition = ctypes.create_string_buffer(struct.pack("qqi", 1 << 20, 4 << 20, 1), 152)
    request = struct.pack("iiiP", operation, 0, len(partition), ctypes.addressof(partition))
    with open(disk) as file:
        fcntl.ioctl(file, BLKPG, request)


def test_a_service_on_a_partition_does_not_start():
    whole = two_paths()[0]
    clear_reservation(whole)
    change_partition(whole, BLKPG_ADD_PARTITION)
    defer(change_partition, whole, BLKPG_DEL_PARTITION)
    for step in (f"disk = {whole}1", f"disk = {whole}1 reserve=auto", f"mount = {whole}1 /run/m"):
        with scope():
            service = Service(node, "part", step)
            assert "reserve=no" in service.wait("unfit", "it is a partition")["why"]
            assert "part.conf:4: " in node.klease("config", "-c", service.file, status=78)
            assert "starting" not in service.log.read_text()
    for step, fence_shown in ((f"disk = {whole}1 reserve=no", "disk gate"),
                              (f"disk = {whole}", "disk gate and reservation")):
        with scope():
            assert Service(node, "part", step).wait("running")["steps"][0]["fence"] == fence_shown


def test_a_mount_by_uuid_is_gated_as_a_path_would_be():
    device, directory = two_paths()[0], scratch()
    clear_reservation(device)
    # The LUN is there twice, and it must be found by one path.
    node.run("mkfs.ext4", "-qF", "-U", uuid := "0123abcd-0000-4000-8000-00000000abcd", device)
    service = Service(node, "tagged", f"mount = UUID={uuid.upper()} {directory} ext4 noatime 0 2")
    before = service.wait("running")
    for _ in range(2):
        assert f"/klease-tagged {directory} ext4 rw,noatime" in Path("/proc/mounts").read_text()
        assert "Key=0x6b6" in node.run("sg_persist", "-r", device)
        node.klease("revoke", "tagged")
        before = service.runs_again(before)


def test_two_nodes_behind_one_initiator_are_refused():
    """As two guests of one hypervisor are. The disk would take the writes of both."""
    device = two_paths()[0]
    clear_reservation(device)
    first, second = Cluster(2)
    run = ["klease", "run", "twins", *LONG, "--disk", device, "true"]
    second.klease("fence", "mark", "twins", "0x1")  # so that it remembers who had the lease
    first.run(*run)
    for _ in range(2):
        assert "same initiator" in second.run(*run, status=71)
    second.run(*run[:-1], "--no-reserve", "true")


def test_run_sets_up_and_tears_down():
    (device, _), (second, image), directory = loop(), loop(), scratch()
    node.run("mkfs.ext4", "-q", device)
    run = ["run", "job", *LONG, "--disk", device, "--mount", directory, "--disk", second,
           "--no-reserve", "--ip", "192.0.2.100/24", "--dev", "eth0", "--", "sh", "-c"]
    next_event = node.watch()

    def clean():
        return (not node.gates() and not os.path.ismount(directory)
                and "2.100" not in node.run("ip", "address"))

    out = node.klease(*run, f"echo data >{directory}/file; echo raw >$KLEASE_DISK_2; ip address")
    assert "192.0.2.100/24" in out and clean() and image.read_bytes()[:3] == b"raw"
    assert [next_event("gate-closed")["gate"] for _ in range(3)] == [
        "192.0.2.100/24", "klease-job.2", "klease-job"]
    assert next_event("released")

    killed = node.spawn("klease", *run, "echo $$; exec sleep 100")
    pid = int(killed.stdout.readline())
    killed.kill()
    os.kill(pid, signal.SIGKILL)
    wait_for("the gates to shut", lambda: not any(g["open"] for g in node.gates().values()))
    assert node.klease(*run, f"cat {directory}/file") == "data\n" and clean()

    assert "cannot mount" in node.klease("run", "job", *LONG, "--disk", second, "--mount",
                                         directory, "--no-reserve", "true", status=71)
    assert clean()


ktap.main(globals(), scope)
