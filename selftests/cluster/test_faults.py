# SPDX-License-Identifier: GPL-2.0
"""Three guests contend for a lease through faults, under the observer."""

import contextlib
import os
import shutil
import struct
import tempfile
import time

import ktap
from vm.cluster import Cluster
from vm.guest import wait_for
from vm.image import TOP, Image, output
from vm.observer import Observer
from vm.switch import Faults

TTL = 2
D_A = TTL * 1.11 / 0.89

cluster = Cluster(Image("newest"), settings=f"max-ttl = {TTL}s")
switch, observer, NAMES = cluster.switch, Observer(), cluster.names


def others(name):
    return [other for other in NAMES if other != name]


def want(*names):
    for name in names:
        observer.tell(name, f"want x {TTL * 1000}")


def contend(first="n1"):
    want(first)
    tenure = observer.wait_tenure(guest=first)
    want(*others(first))
    return tenure


def keeps(tenure, seconds):
    time.sleep(seconds)
    assert observer.holding[tenure.guest] == tenure.token, cluster.events[-10:]


def cut_power(name):
    assert not cluster[name].splats()
    cluster[name].power_off()


def power_on(*names):
    cluster.boot(*names)
    for name in names:
        observer.attach(cluster[name])
        cluster[name].run("klease up")


@contextlib.contextmanager
def judged():
    if dead := [n for n in NAMES if n not in cluster.guests or not cluster[n].alive]:
        power_on(*dead)
    cluster.wait_ready(*NAMES)
    observer.tenures.clear()
    try:
        yield
        assert not observer.violations(), observer.violations()
    finally:
        switch.heal()
        switch.tap = None
        alive = [name for name in NAMES if cluster[name].alive]
        for name in alive:
            observer.tell(name, "release")
    for name in alive:
        assert not (splats := cluster[name].splats()), splats


def test_wireshark_reads_our_datagrams():
    frames = []
    switch.tap = lambda source, frame: frames.append(frame)
    cluster["n1"].run("klease run seen --value here sleep 1")
    good = next(frame for frame in frames if b"seenhere" in frame)
    with tempfile.NamedTemporaryFile() as capture:
        capture.write(struct.pack("=IHHIIII", 0xa1b2c3d4, 2, 4, 0, 0, 65535, 1))
        for frame in [*frames, good.replace(b"\4\4seen", b"\xff\4seen")]:
            capture.write(struct.pack("=IIII", 0, 0, len(frame), len(frame)) + frame)
        capture.flush()
        # Wireshark runs no scripts for root.
        os.chmod(capture.name, 0o644)
        script = shutil.copy(TOP / "userspace/dist/klease.lua", f"{capture.name}.lua")
        user = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "env", "HOME=/"]
        lines = output(*user * (not os.geteuid()), "tshark", "-n", "-r", capture.name, "-X",
                       f"lua_script:{script}", "-Y", "udp", "-Tfields", "-e_ws.col.Info",
                       "-eklease.value", "-eklease.drift", "-eklease.malformed").split("\n")
        os.unlink(script)
    *rows, broken = (line.split("\t") + [""] for line in lines)
    assert {"Hello", "Accept seen", "Accepted seen", "Learn seen", "Release seen"} <= {
        record for row in rows for record in row[0].split(", ")}
    assert all(row[2:4] == ["110000", ""] for row in rows) and broken[3]
    assert b"here".hex() in [row[1] for row in rows]


def test_partition_and_heal():
    tenure = contend()
    for _ in range(3):
        since, old = time.monotonic(), tenure
        switch.isolate(old.guest)
        tenure = observer.wait_tenure(old.token)
        assert tenure.guest != old.guest
        warned = cluster.wait_event("overdue", since, token=old.token)
        lost = cluster.wait_event("lost", since, token=old.token, reason="no-quorum")
        assert warned["seq"] < lost["seq"]
        switch.heal()
        cluster.wait_ready(*NAMES)
        keeps(tenure, 0.5)


def test_one_broken_link_loses_nothing():
    tenure = contend()
    switch.isolate("n1", ["n2"])
    keeps(tenure, 2 * D_A)


def test_loss_duplication_and_reordering():
    tenure, before = contend(), cluster.status("n2")["dropped"]["replay"]
    switch.faults = Faults(loss=0.25, duplicate=0.3, jitter=0.06)
    for _ in range(12):
        observer.tell(tenure.guest, "release")
        want(tenure.guest)
        tenure = observer.wait_tenure(tenure.token)
    assert {tenure.guest for tenure in observer.tenures.values()} == set(NAMES)
    assert cluster.status("n2")["dropped"]["replay"] > before


def test_heal_with_delayed_and_duplicated_datagrams():
    """All that was sent, delivered or not, arrives again, backwards."""
    frames = []
    switch.tap = lambda source, frame: frames.append((source, frame))
    old = contend()
    observer.tell("n1", "release")
    want("n1")
    old = observer.wait_tenure(old.token)
    switch.isolate(old.guest)
    new = observer.wait_tenure(old.token)
    switch.tap = None
    switch.heal()
    assert len(frames) > 50
    for source, frame in frames[::-1] + frames:
        for name in switch.destinations(source, frame):
            switch.inject(name, frame)
        time.sleep(0.001)
    keeps(new, D_A)


def test_wall_clock_steps():
    tenure = contend()
    for name, step in (("n1", "-1 year"), ("n2", "+1 hour"), ("n3", "+2 hours")):
        cluster[name].run(f"date -s '{step}'")
    keeps(tenure, D_A)
    switch.isolate("n1")
    cluster["n1"].run("date -s '-1 hour'")
    cluster["n2"].run("date -s '+1 hour'")
    observer.wait_tenure(tenure.token)
    for name in NAMES:
        cluster[name].run(f"date -s @{time.time()}")


def clock_rate(name):
    def sample():
        text = cluster[name].run("read -r up _ </proc/uptime; echo $up")
        return float(text), time.monotonic()
    (guest0, host0), _, (guest1, host1) = sample(), time.sleep(2), sample()
    return (guest1 - guest0) / (host1 - host0)


def test_slow_holder_and_fast_voters():
    observer.rates = {"n1": 0.9, "n2": 1.1, "n3": 1.1}
    try:
        for name, percent in (("n1", -10), ("n2", 10), ("n3", 10)):
            cluster[name].run(f"slew {percent}")
        wait_for("the slew", lambda: clock_rate("n1") < 0.95 and clock_rate("n2") > 1.05)
        for _ in range(2):
            old = contend()
            switch.isolate("n1")
            observer.wait_tenure(old.token)
            for name in NAMES:
                observer.tell(name, "release")
            switch.heal()
    finally:
        for name in NAMES:
            observer.tell(name, "release")
            cluster[name].run("slew 0")
        observer.rates = {}


def test_voter_restart_serves_quarantine():
    """n2 forgets the only vote that stands between n1 and n3."""
    switch.isolate("n1", ["n3"])
    wait_for("n3 to miss n1", lambda: cluster.status("n3")["voters_up"] == 2)
    old = contend()
    switch.isolate("n1")
    cluster["n2"].run("klease down && klease up")
    observer.tell("n3", "release")
    want("n3")
    observer.wait_tenure(old.token)


def test_disks_stall():
    """The one disk of the holder, with the state file on it."""
    cluster["n1"].run("""set -e; modprobe -a loop dm-mod ext4
        truncate -s 16M /run/disk; mkdir -p /run/mnt
        dmsetup create disk --table "0 32768 linear $(losetup -f --show /run/disk) 0"
        mkfs.ext4 -q /dev/mapper/disk; mount /dev/mapper/disk /run/mnt
        cp -a /var/lib/klease/. /run/mnt; mount --bind /run/mnt /var/lib/klease""")
    tenure = contend()
    cluster["n1"].run("dmsetup suspend --nolockfs disk")
    writer = cluster["n1"].spawn("exec dd if=/dev/zero of=/run/mnt/f count=9 conv=fsync")
    keeps(tenure, 2 * TTL)
    wait_for("the stall", lambda: cluster["n1"].run(f"cut -d' ' -f3 /proc/{writer}/stat") == "D")
    cluster["n1"].run("dmsetup resume disk && umount /var/lib/klease")


def test_memory_and_io_pressure():
    """It renews or fails closed; the observer decides which."""
    contend()
    cluster["n1"].run("cd /run && stress-ng --vm 2 --vm-bytes 90% --hdd 1 --hdd-bytes 16M "
                      "--cpu 2 --timeout 6s")
    observer.wait_tenure()


def test_paused_guest_whose_clock_runs_on():
    old = contend()
    cluster["n1"].pause(True)
    try:
        observer.wait_tenure(old.token)
    finally:
        cluster["n1"].pause(False)
    wait_for("n1 to answer", lambda: not observer.holding["n1"])


def test_control_the_observer_sees_a_frozen_clock():
    """The documented limit of any local check, and proof that the observer can object."""
    old = contend()
    cluster["n1"].monitor("stop")
    observer.wait_tenure(old.token)
    cluster["n1"].monitor("cont")
    wait_for("the overlap", observer.violations)
    wait_for("n1 to give up", lambda: not observer.holding["n1"])
    observer.tenures.clear()


def sleep_and_wake(guest):
    old, since = contend(), time.monotonic()
    guest.begin("echo mem >/sys/power/state")
    wait_for("sleep", lambda: guest.monitor("query-status")["status"] == "suspended")
    new = observer.wait_tenure(old.token)
    guest.monitor("system_wakeup")
    assert guest.result("echo mem") == (0, "")
    cluster.wait_event("lost", since, token=old.token, reason="suspend")
    cluster.wait_event("node-state", since, guest="n1", reason="none")
    keeps(new, 0.5)
    observer.tell(*others(new.guest)[1:], "release")
    observer.tell(new.guest, "release")
    observer.wait_tenure(new.token, "n1")


def test_suspend():
    try:
        sleep_and_wake(cluster["n1"])
    finally:
        # 9p does not survive the sleep.
        cut_power("n1")


def test_power_cut_and_restart_while_partitioned():
    old = contend("n2")
    cut_power("n2")
    new = observer.wait_tenure(old.token)
    switch.isolate("n2")
    since = time.monotonic()
    power_on("n2")
    want("n2")
    started = cluster.wait_event("node-up", since, guest="n2")
    voting = cluster.wait_event("node-state", since, guest="n2", reason="none")
    assert voting["time_us"] - started["time_us"] >= int(D_A * 1e6), (started, voting)
    assert cluster["n2"].attempt("klease check x")[0] == 1
    assert not cluster.status("n2")["quorum"]

    switch.heal()
    cluster.wait_ready(*NAMES)
    keeps(new, 0.5)
    observer.tell(next(n for n in others("n2") if n != new.guest), "release")
    observer.tell(new.guest, "release")
    observer.wait_tenure(new.token, "n2")


def test_tokens_rise_when_every_node_forgets():
    old = contend()
    for name in NAMES:
        cluster[name].run("klease down && rm /var/lib/klease/*.state")
    for name in NAMES:
        cluster[name].run("klease up")
    observer.wait_tenure(old.token)


with cluster:
    ktap.main(globals(), judged)
