# SPDX-License-Identifier: GPL-2.0
"""
Three guests share disks and addresses. Verdicts come from the disks and the
wire. Each control runs the same steps without the gate, and must see the damage.
"""

import contextlib
import functools
import subprocess
import tempfile
import time
from pathlib import Path

import ktap
from vm.cluster import Cluster, address
from vm.guest import wait_for
from vm.image import TOP, Image, output
from vm.ledger import Ledger
from vm.neighbour import Neighbour

TTL = "--ttl 2s"
VIPS = {"192.0.2.100": 24, "2001:db8::100": 64}
STORAGE = output(TOP / "scripts/get-programs", "storage")
disk, second, lun = Ledger(), Ledger(), Ledger()
cluster = Cluster(Image("stock"), settings="max-ttl = 2s",
                  disks=[disk.path, second.path, lun.path])
switch, NAMES = cluster.switch, cluster.names
started = []

CLEAN_UP = """for lease in x y; do klease release $lease; done
    for pid in %s; do kill -KILL -- -$pid; while [ -e /proc/$pid ]; do sleep 0.05; done; done
    umount /run/mnt; klease fence remove x; klease fence remove y; dmsetup remove_all
    ip address del 192.0.2.100/24 dev eth0; ip address del 2001:db8::100/64 dev eth0; true"""


def spawn(name, script):
    quoted = script.replace("'", "'\\''")
    pid = cluster[name].spawn(f"exec setsid bash -ec '{quoted}'")
    started.append((cluster[name], pid))
    return pid


def power_on(*names):
    cluster.boot(*names)
    for name in names:
        cluster[name].run("klease up; mkdir /run/mnt")


@contextlib.contextmanager
def fresh():
    if dead := [n for n in NAMES if n not in cluster.guests or not cluster[n].alive]:
        power_on(*dead)
    cluster.wait_ready(*NAMES)
    for ledger in (disk, second, lun):
        ledger.wipe()
    try:
        yield
    finally:
        switch.heal()
        alive = [guest for guest in cluster.guests.values() if guest.alive]
        for guest in alive:
            pids = " ".join(str(pid) for owner, pid in started if owner is guest)
            guest.run(f"{{ {CLEAN_UP % pids}; }} 2>/dev/null")
        started.clear()
    for guest in alive:
        assert not (splats := guest.splats()), splats


def write(name, device="/dev/vda", gate=True, options="--no-reserve", lease="x"):
    """Get the lease, then write for ever."""
    fence = f"klease fence disk {lease} {device} --name {lease} {options}; " * gate
    target = f"/dev/mapper/{lease}" if gate else device
    return spawn(name, f"token=$(klease acquire {lease} {TTL}); {fence}exec scribe {target} $token")


def wait_writes(ledger, name, count=10):
    def written():
        return sum(record.guest == name for record in ledger.records())
    target = written() + count
    wait_for(f"writes of {name}", lambda: written() >= target)


def isolated_writer(gate):
    since = time.monotonic()
    write("n1", gate=gate)
    wait_writes(disk, "n1")
    write("n2", gate=gate)
    switch.isolate("n1")
    wait_writes(disk, "n2", 25)
    cluster.wait_event("lost", since, guest="n1")


def test_isolated_writer():
    isolated_writer(gate=True)
    assert not disk.violations() and [run[0].guest for run in disk.runs()] == ["n1", "n2"]
    assert cluster.gates("n1")["x"]["refused"] > 10


def test_control_isolated_writer():
    isolated_writer(gate=False)
    assert disk.violations()


def float_over(fence):
    with Neighbour(cluster, *VIPS) as neighbour:
        for name in ("n1", "n2"):
            for vip, length in VIPS.items():
                cluster[name].run(fence.format(f"{vip}/{length}"))
        cluster["n1"].run(f"klease acquire x {TTL}")
        wait_for("n1 to answer", lambda: neighbour.hears("n1"))
        switch.isolate("n1")
        cluster["n2"].run(f"klease acquire x {TTL}")
        wait_for("n2 to answer", lambda: neighbour.hears("n2"))
        switch.heal()
        cluster.wait_ready(*NAMES)
        wait_for("n2 to go on", lambda: neighbour.hears("n2", 60))
    return [[name for name, _ in neighbour.turns(vip)] for vip in VIPS]


def test_one_node_answers_for_the_address():
    """n3 has a stale entry, and sends nothing to the address."""
    cluster["n3"].run("; ".join(f"ip neighbour replace {vip} lladdr 02:00:00:00:00:01 dev eth0 "
                                "nud stale" for vip in VIPS))
    assert float_over("klease fence ip x {} --dev eth0") == [["n1", "n2"]] * 2
    for vip in VIPS:
        assert "02:00:00:00:00:02" in cluster["n3"].run(f"ip neighbour show {vip}")


def test_control_both_answer_for_the_address():
    assert all(len(turns) > 4 for turns in float_over("ip address add {} dev eth0 nodad"))


def test_user_space_is_killed():
    run = f"klease run x {TTL} --ip 192.0.2.100/24 --dev eth0 -- sleep 600"
    with Neighbour(cluster, "192.0.2.100") as neighbour:
        pid = spawn("n1", f"exec {run}")
        wait_for("n1 to answer", lambda: neighbour.hears("n1"))
        spawn("n2", run)
        cluster["n1"].run(f"kill -KILL {pid}")
        since = time.monotonic()
        switch.isolate("n1")
        wait_for("n2 to answer", lambda: neighbour.hears("n2", 25))
    assert [name for name, _ in neighbour.turns("192.0.2.100")] == ["n1", "n2"]
    assert "192.0.2.100" in cluster["n1"].run("ip address")
    last = max(at for at, name in neighbour.claims["192.0.2.100"] if name == "n1")
    assert last < cluster.wait_event("acquired", since, guest="n2")["at"]


def stall(name, options=""):
    cluster[name].run("dmsetup create lower --table '0 2048 linear /dev/vda 0'")
    write(name, "/dev/mapper/lower", options=f"--no-reserve {options}")
    wait_writes(disk, name)
    cluster[name].run("dmsetup suspend lower")
    # The scribe may have stopped in a read, which nothing waits for.
    spawn(name, "exec dd if=/dev/zero of=/dev/mapper/x oflag=direct seek=2047 count=1")
    wait_for("stuck I/O", lambda: cluster.gates(name)["x"]["in_flight"])


def test_release_waits_for_the_drain():
    stall("n1")
    since = time.monotonic()
    write("n2")
    spawn("n1", "klease release x")
    cluster.wait_event("gate-closed", since, guest="n1", reason="released")
    time.sleep(3)
    passed_on = cluster.find_events("acquired", since)
    cluster["n1"].run("dmsetup resume lower")
    assert not passed_on
    wait_writes(disk, "n2")
    assert not disk.violations() and cluster.find_events("released", since, guest="n1")


def test_one_lease_of_many_is_lost():
    """The short lease cannot bear the delay, and the long one can."""
    cluster["n1"].run("klease acquire y --ttl 200ms; klease fence ip y 192.0.2.100/24 --dev eth0")
    since = time.monotonic()
    write("n1")
    wait_writes(disk, "n1")
    switch.faults.delay = 0.15
    cluster.wait_event("lost", 0, guest="n1", name="y")
    wait_writes(disk, "n1", 50)
    gates = cluster.gates("n1")
    assert gates["x"]["open"] and not gates["x"]["refused"] and not gates["192.0.2.100/24"]["open"]
    assert not cluster.find_events("lost", since, name="x")


def regain(gate):
    """n1 has a dirty page from before n2's tenure; returns what is on the disk in the end."""
    device = "/dev/mapper/x" if gate else "/dev/vda"
    arm = f"klease acquire x {TTL}"
    arm += " && klease fence disk x /dev/vda --name x --no-reserve" * gate
    cluster["n1"].run(arm)
    spawn("n1", f"exec >{device}; printf old; touch /run/dirty; exec sleep 600")
    wait_for("the page", lambda: not cluster["n1"].attempt("rm /run/dirty")[0])
    switch.isolate("n1")
    cluster["n2"].run(f"{arm} && printf new | dd of={device} conv=fsync && klease release x")
    switch.heal()
    cluster["n1"].run(f"klease acquire x {TTL}")
    assert not gate or "in use" in cluster["n1"].attempt("klease fence rearm x")[1]
    assert bool(cluster["n1"].attempt(f"sync {device}")[0]) == gate
    return disk.path.read_bytes()[:3]


def test_old_writes_after_regaining_the_lease():
    assert regain(gate=True) == b"new"


def test_control_old_writes_after_regaining_the_lease():
    assert regain(gate=False) == b"old"


def test_group_of_disks():
    """With the disks named in opposite orders."""
    job = ("bash -c 'scribe $KLEASE_DISK $KLEASE_TOKEN & scribe $KLEASE_DISK_2 $KLEASE_TOKEN & "
           "sleep 1; kill $(jobs -p)'")
    for name, (a, b) in (("n1", "ab"), ("n2", "ba")):
        spawn(name, f"for i in 1 2; do klease run x {TTL} --disk /dev/vd{a} --disk /dev/vd{b} "
              f"--no-reserve -- {job}; done")
    wait_for("four tenures", lambda: len(disk.runs()) == len(second.runs()) == 4)
    assert not disk.violations() + second.violations()
    assert [run[0] for run in disk.runs()] == [run[0] for run in second.runs()]
    assert {run[0].guest for run in disk.runs()} == {"n1", "n2"}


def ext4_failovers(rounds, gate):
    """Returns what is wrong with the file system afterwards."""
    output("mkfs.ext4", "-qF", "-b", "1024", "-N", "20000", disk.path)
    acked, pids = set(), {}

    def start(name):
        pids[name] = spawn(name, f"modprobe ext4; exec klease run x {TTL} >/run/acked " + (
            "--disk /dev/vda --no-reserve --mount /run/mnt -- filer /run/mnt" if gate else
            "-- sh -c 'mount /dev/vda /run/mnt && exec filer /run/mnt'"))

    def collect(name):
        names = cluster[name].run("cat /run/acked 2>/dev/null; true").split()
        acked.update(names)
        return len(names)

    def finish(name):
        collect(name)
        cluster[name].run(f"kill -CONT {pids[name]}; while [ -e /proc/{pids[name]} ]; "
                          "do sleep 0.05; done; umount /run/mnt; rm /run/acked")

    start("n1")
    for step in range(rounds):
        old, new = NAMES[step % 3], NAMES[(step + 1) % 3]
        wait_for(f"files of {old}", lambda: collect(old) > 5)
        start(new)
        if step == 4:
            cluster[old].power_off()
        else:
            # Stopped, it keeps the file system and its dirty pages until after the takeover.
            if step % 2 == 0:
                cluster[old].run(f"kill -STOP {pids[old]}")
            switch.isolate(old)
        wait_for(f"files of {new}", lambda: collect(new) > 5)
        switch.heal()
        if step == 4:
            power_on(old)
        else:
            finish(old)
        cluster.wait_ready(*NAMES)
    cluster[new].run(f"kill -HUP {pids[new]}")
    finish(new)

    with tempfile.TemporaryDirectory() as copy:
        fsck = subprocess.run(["/sbin/e2fsck", "-fn", disk.path], capture_output=True, text=True)
        subprocess.run(["/sbin/debugfs", "-R", f"rdump / {copy}", disk.path], capture_output=True)
        files = {path.name: path.read_bytes() for path in Path(copy).iterdir() if path.is_file()}
    assert len({name.split("-")[0] for name in acked}) == rounds + 1
    return ([name for name in acked if files.get(name) != f"{name}\n".encode() * 200]
            + [fsck.stdout] * bool(fsck.returncode))


def test_ext4_through_ten_failovers():
    assert not (damage := ext4_failovers(10, gate=True)), damage


def test_control_ext4():
    assert ext4_failovers(1, gate=False)
    # Whatever ext4 had to say of that, the next test starts clean.
    for name in NAMES:
        cluster[name].run("dmesg -c")


IQN = "iqn.2026-01.test.klease"


def log_in(target, port):
    """Returns the path of the disk on n1 and n2."""
    for name in ("n1", "n2"):
        cluster[name].run(f"""set -e; modprobe -a iscsi_tcp sd_mod crc32c
            {STORAGE}/usr/sbin/iscsistart -i {IQN}:{name} -t {IQN}:{target} -g 1 \\
                -a {address('n3')} -p {port} -P node.conn[0].timeo.noop_out_interval=0""")
        link = f"""session=$(grep -l :{target} /sys/class/iscsi_session/*/targetname) &&
            disk=/dev/$(ls $(dirname $session)/device/target*/*/block 2>/dev/null) &&
            test -b $disk && ln -s $disk /dev/{target}"""
        wait_for("the disk", lambda: not cluster[name].attempt(link)[0])
    return f"/dev/{target}"


@functools.cache
def tgt():
    """n3 serves a disk with tgtd, which has PREEMPT but not PREEMPT AND ABORT."""
    cluster["n3"].spawn(f"exec {STORAGE}/usr/sbin/tgtd -f --iscsi portal={address('n3')}")
    admin = f"{STORAGE}/usr/sbin/tgtadm --lld iscsi --tid 1 --op"
    wait_for("tgtd", lambda: not cluster["n3"].attempt(f"{admin} new -m target -T {IQN}:tgt")[0])
    cluster["n3"].run(f"{admin} new -m logicalunit -l 1 -b /dev/vdc --bsoflags direct && "
                      f"{admin} bind -m target -I ALL")
    return lun, log_in("tgt", 3260)


@functools.cache
def lio():
    """n3 serves a disk with the kernel's own target, which has both."""
    cluster["n3"].run(f"""set -e; modprobe -a target_core_iblock iscsi_target_mod crc32c
        mount -t configfs none /sys/kernel/config; cd /sys/kernel/config/target
        store=$PWD/core/iblock_0/lun; mkdir -p $store /var/target/pr
        echo udev_path=/dev/vdb >$store/control; echo 1 >$store/enable
        mkdir -p iscsi/{IQN}:lio/tpgt_1; cd iscsi/{IQN}:lio/tpgt_1
        mkdir lun/lun_0 np/{address('n3')}:3261; ln -s $store lun/lun_0/link
        echo 0 | tee attrib/authentication attrib/demo_mode_write_protect
        echo 1 | tee attrib/generate_node_acls attrib/cache_dynamic_acls enable""")
    return second, log_in("lio", 3261)


def paused_writer(ledger, device, options, freeze):
    """Returns why the gate of the paused guest shut, and what is wrong on the disk."""
    guest = cluster["n1"]
    write("n1", device, options=options)
    wait_writes(ledger, "n1")
    write("n2", device, options=options)
    since = time.monotonic()
    guest.monitor("stop") if freeze else guest.pause(True)
    try:
        wait_writes(ledger, "n2")
    finally:
        guest.monitor("cont") if freeze else guest.pause(False)
    closed = cluster.wait_event("gate-closed", since, guest="n1")
    wait_writes(ledger, "n2", 25)
    return closed["reason"], ledger.violations()


def test_control_frozen_guest_without_reservations():
    assert paused_writer(*tgt(), "--no-reserve", freeze=True)[1]


def test_frozen_guest_with_reservations():
    assert paused_writer(*tgt(), "", freeze=True) == ("conflict", [])
    # Nor can it take the disk back by outbidding its successor.
    cluster["n1"].attempt("klease fence remove x")
    cluster["n1"].attempt(f"klease fence disk x {tgt()[1]} --name again --reserve")
    assert not any(gate["open"] for gate in cluster.gates("n1").values())
    wait_writes(tgt()[0], "n2", 25)
    assert not tgt()[0].violations()


def test_paused_guest_with_reservations():
    assert not paused_writer(*tgt(), "", freeze=False)[1]


def late_write_of_run(options):
    """The initiator of n1 keeps a write through a cut. Returns what the sector has in the end."""
    n1, device = cluster["n1"], lio()[1]
    run, sector = f"klease run x {TTL} --disk {device} {options} --", "bs=512 count=1 status=none"
    put = f"dd of=/dev/mapper/klease-x seek=4000 oflag=direct conv=sync {sector}"

    def writes_in_flight():
        return int(n1.run(f"cat /sys/block/$(basename $(readlink {device}))/inflight").split()[1])

    n1.run("rm -f /run/running /run/go")
    spawn("n1", f"exec {run} sh -c 'touch /run/running; until [ -e /run/go ]; do sleep 0.1; done; "
          f"echo old | {put}'")
    n1.run("until [ -e /run/running ]; do sleep 0.1; done")
    switch.isolate("n1", ["n3"])
    n1.run("touch /run/go")
    wait_for("the write", writes_in_flight)
    switch.isolate("n1")
    cluster["n2"].run(f"{run} sh -c 'echo new | {put}'")
    switch.heal()
    wait_for("the write to end", lambda: not writes_in_flight(), 120)
    return cluster["n2"].run(f"dd if={device} skip=4000 iflag=direct {sector} | head -c 3")


def test_control_run_without_a_reservation():
    assert late_write_of_run("--no-reserve") == "old"


def test_frozen_guest_with_preempt_and_abort():
    assert not cluster["n2"].splats()
    refused = "PR command failed" in cluster["n2"].run("dmesg -c")
    assert refused or not tgt.cache_info().currsize
    assert paused_writer(*lio(), "", freeze=True) == ("conflict", [])
    assert "PR command failed" not in cluster["n2"].run("dmesg")


def test_run_reserves_by_default():
    assert late_write_of_run("") == "new"


def test_self_fencing():
    """The guests run with -no-reboot and panic=-1, so either policy ends QEMU."""
    cluster["n1"].run(f"klease acquire x {TTL} --on-loss reboot")
    switch.isolate("n1")
    cluster["n2"].run(f"klease acquire x {TTL} && klease release x")
    assert "x: the lease is being lost; rebooting" in cluster["n1"].log.read_text()

    stall("n2", "--on-stuck panic")
    cluster["n3"].run(f"klease acquire y {TTL} --on-loss panic")
    switch.isolate("n2")
    wait_for("the end", lambda: not any(guest.alive for guest in cluster.guests.values()))
    for name, words in (("n2", "x: I/O is still in flight"), ("n3", "y: the lease is being lost")):
        assert f"Kernel panic - not syncing: klease: {words}" in cluster[name].log.read_text()


with cluster:
    ktap.main(globals(), fresh)
