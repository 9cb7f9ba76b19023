# SPDX-License-Identifier: GPL-2.0
"""
A rolling upgrade from the modules and tools of an earlier commit. That is
KLEASE_FORMER, or else the last one before VERSION changed.
"""

import itertools
import os
import tempfile
from pathlib import Path

import ktap
from vm.cluster import Cluster
from vm.image import BUILD, TOP, Image, output
from vm.observer import Observer

REVISION = os.environ.get("KLEASE_FORMER") or output(
    "git", "-C", TOP, "log", "-1", "--format=%h^", "-G^VERSION :=", "--", "Makefile")
directory = tempfile.TemporaryDirectory(dir=BUILD)
FORMER = Path(directory.name)

cluster = Cluster(Image("6.1"), settings="max-ttl = 3s", watched=False)
observer, NAMES = Observer(), cluster.names


def each_takes_over_from_each():
    """The holder is cut off, so its heir needs the vote of the third node."""
    last = 0
    for old, new in itertools.permutations(NAMES, 2):
        observer.tell(old, "want x 2000")
        last = observer.wait_tenure(last, old).token
        observer.tell(new, "want x 2000")
        cluster.switch.isolate(old)
        last = observer.wait_tenure(last, new).token
        observer.tell(old, "release")
        observer.tell(new, "release")
        cluster.switch.heal()
        cluster.wait_ready(*NAMES)
    assert not observer.violations(), observer.violations()


def upgrade(name):
    """A lease of another node outlasts it."""
    keeper = cluster[next(other for other in NAMES if other != name)]
    keeper.run("klease acquire kept --ttl 3s")
    cluster[name].run(f"""set -e; kill $(pidof holder); pidwait holder || true
        {FORMER}/build/bin/klease down; rmmod klease; load-module klease; klease up""")
    observer.attach(cluster[name])
    cluster.wait_ready(*NAMES)
    keeper.run("klease check kept && klease release kept")


def test_the_former_release_starts():
    output("sh", "-c", 'git -C "$0" archive "$1" | tar -xC "$2"', TOP, REVISION, FORMER)
    output("make", "-s", "-j2", "-C", FORMER, f"KDIR={cluster.image.dir}/build")
    module, = FORMER.glob("build/modules/*/kmod/klease.ko")
    cluster.boot(*NAMES)
    for name in NAMES:
        cluster[name].run(f"rmmod klease && insmod {module} && {FORMER}/build/bin/klease up")
        observer.attach(cluster[name])
    cluster.wait_ready(*NAMES)


def test_one_node_is_upgraded():
    upgrade("n3")
    each_takes_over_from_each()


def test_two_are():
    upgrade("n2")
    each_takes_over_from_each()


def test_all_are_and_the_former_tools_still_work():
    upgrade("n1")
    for command in ("run y true", "status", "list"):
        cluster["n1"].run(f"{FORMER}/build/bin/klease {command}")
    assert not any(cluster[name].splats() for name in NAMES)


with cluster:
    ktap.main(globals())
