# SPDX-License-Identifier: GPL-2.0
"""klease-log on three guests with disks of their own, through power cuts, judged by the host."""

import json
import os
import tempfile
import threading
from pathlib import Path

import ktap
from vm.cluster import Cluster, mac
from vm.guest import Guest, wait_for
from vm.image import BUILD, TOP, Image, make_disk

directory = tempfile.TemporaryDirectory(dir=BUILD)


class Servers(Cluster):
    def make_guest(self, name):
        return Guest(name, self.image, cable=self.switch.plug(name), mac=mac(name),
                     disks=[Path(directory.name, name)])


cluster = Servers(Image("6.12", Path(os.environ.get("KLEASE_SOURCE", TOP)),
                        early=["crc32c_generic", "ext4"]), settings="max-ttl = 2s", watched=False)
NAMES = cluster.names
# (index, text), as the host hears of each.
acknowledged = []


def listen(guest):
    try:
        for line in guest.ports["probe"].makefile("r"):
            if line.endswith("\n"):
                acknowledged.append((int(line.split()[0]), line.split()[1]))
    except OSError:
        pass  # its power was cut


def power_on(*names):
    cluster.boot(*names)
    for name in names:
        guest = cluster[name]
        guest.run("mount -t ext4 /dev/vda /mnt && klease up")
        guest.spawn("klease-log serve --data-dir /mnt/log --ttl 2s")
        wait_for("the server", lambda: not guest.attempt("klease-log status")[0])
        guest.spawn(f"log-load 3 900 100000 {name}.{guest.qemu.pid} >/dev/port-probe")
        threading.Thread(target=listen, args=[guest], daemon=True).start()


def alive():
    return [name for name in NAMES if cluster[name].alive]


def leader():
    return wait_for("a leader", lambda: next((name for name in alive() if json.loads(
        cluster[name].run("klease-log status --json"))["role"] == "leader"), None))


def read(name, *options):
    """It must have all that was acknowledged, on any node, before it began."""
    known = list(acknowledged)
    lines = cluster[name].run(f"klease-log read -w 80s {' '.join(options)}").splitlines()
    entries = [(int(index), text) for index, text in map(str.split, lines)]
    assert [index for index, _ in entries] == list(range(1, len(entries) + 1))
    assert len({text for _, text in entries}) == len(entries), "an entry appears twice"
    assert not (missing := set(known) - set(entries)), f"{name} lacks {sorted(missing)[:5]}"
    return entries


def check():
    for name in alive():
        since = len(acknowledged)
        wait_for(f"appends from {name}", lambda: sum(
            text.startswith(name) for _, text in acknowledged[since:]) > 10, limit=120)
    logs = [read(name, "--quorum" * (name == "n2")) for name in alive()]
    assert all(later[:len(earlier)] == earlier for earlier, later in zip(logs, logs[1:]))


def test_concurrent_clients():
    for name in NAMES:
        make_disk(Path(directory.name, name), 256 << 20)
    power_on(*NAMES)
    check()


def test_a_frozen_leader_serves_no_stale_quorum_read():
    """Its clock stops too, so it wakes believing that it has the lease."""
    frozen = cluster[leader()]
    frozen.monitor("stop")
    since = len(acknowledged)
    wait_for("the next leader", lambda: len(acknowledged) > since + 100)
    cluster.switch.isolate(frozen.name)
    frozen.begin("klease-log read --quorum -w 3s")
    frozen.monitor("cont")
    assert frozen.result("the read")[0] == 69
    cluster.switch.heal()
    check()


def test_power_cut_of_the_leader():
    cluster[leader()].power_off()
    check()


def test_power_cut_of_all():
    """The node that was down the longest comes back with the rest, far behind."""
    for name in alive():
        cluster[name].power_off()
    power_on(*NAMES)
    check()
    assert not any(cluster[name].splats() for name in NAMES)


with cluster:
    ktap.main(globals())
