# SPDX-License-Identifier: GPL-2.0
"""klease-log on three guests with disks of their own, through power cuts, judged by the host."""

import json
import shlex
import tempfile
import threading
from pathlib import Path

import ktap
from vm.cluster import Cluster, mac
from vm.guest import Guest, wait_for
from vm.image import BUILD, Image, make_disk

directory = tempfile.TemporaryDirectory(dir=BUILD)


class Servers(Cluster):
    def make_guest(self, name):
        return Guest(name, self.image, cable=self.switch.plug(name), mac=mac(name),
                     disks=[Path(directory.name, name)])


cluster = Servers(Image("newest", early=["crc32c_generic", "ext4"]),
                  settings="max-ttl = 2s", watched=False)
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
    for name in names:
        if not Path(directory.name, name).exists():
            make_disk(Path(directory.name, name), 256 << 20)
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


def status(name):
    return json.loads(cluster[name].run("klease-log status --json"))


def leader():
    return wait_for("a leader", lambda: next(
        (name for name in alive() if status(name)["role"] == "leader"), None))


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


def replace(old, new):
    """As the manual says, up to where the cluster has agreed."""
    NAMES[:] = sorted({*NAMES, new} - {old})
    power_on(new)
    for name in NAMES:
        cluster[name].run(f"echo {shlex.quote(cluster.config())} >/etc/klease/klease.conf; "
                          "klease reload")
    cluster[NAMES[0]].run("klease reload --wait=150s", limit=180)


def wait_for_members():
    for name in NAMES:
        wait_for(f"the members on {name}",
                 lambda: (now := status(name))["members"] == NAMES and "change" not in now, 120)


def long_every_machine_is_replaced():
    """The leader while it runs, one that is dead, and one whose power is cut within the change."""
    first = leader()
    second, third = (name for name in NAMES if name != first)
    marks = [len(acknowledged)]
    replace(first, "n4")
    wait_for_members()
    cluster[first].power_off()
    marks.append(len(acknowledged))

    cluster[second].power_off()
    replace(second, "n5")
    wait_for_members()
    marks.append(len(acknowledged))

    replace(third, "n6")
    cluster[third].power_off()
    wait_for_members()
    assert NAMES == ["n4", "n5", "n6"] and marks[0] < marks[1] < marks[2] < len(acknowledged)
    cluster["n4"].power_off()
    check()
    print(f"#: {len(acknowledged)} acknowledged, {len(acknowledged) - marks[0]} of them meanwhile")
    assert not any(cluster[name].splats() for name in alive())


with cluster:
    ktap.main(globals())
