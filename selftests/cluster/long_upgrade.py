# SPDX-License-Identifier: GPL-2.0
"""
Upgrades from the modules and tools of earlier releases, which are built from their commits:
a rolling one from 0.3.0, and one with every node stopped from 0.2.1.
"""

import shlex

import ktap
from releases import source_of
from vm.cluster import Cluster
from vm.guest import wait_for
from vm.image import Image, output
from vm.observer import Observer

cluster = Cluster(Image("stock"), settings="max-ttl = 3s", watched=False)
observer, NAMES = Observer(), cluster.names


def start(release):
    """A new cluster of that release. Returns its command."""
    source = source_of(release, "modules")
    output("make", "-s", "-j2", "-C", source, f"KDIR={cluster.image.dir}/build")
    module, = source.glob("build/modules/*/kmod/klease.ko")
    for guest in cluster.guests.values():
        guest.power_off()
    cluster.boot(*NAMES)
    for name in NAMES:
        cluster[name].run(f"rmmod klease && insmod {module} && {source}/build/bin/klease up")
    cluster.wait_ready(*NAMES)
    return f"{source}/build/bin/klease"


def upgrade(name):
    cluster[name].run("set -e; klease down; rmmod klease; load-module klease; klease up")


def test_0_2_1_is_refused_as_a_peer_and_what_it_stored_opens():
    former = start("0.2.1")
    token = int(cluster["n1"].run(f"{former} acquire x --ttl 3s && {former} release x"))
    upgrade("n3")
    wait_for("the refusal", lambda: cluster["n3"].run("klease status").count("too old") == 2)
    assert not cluster.status("n3")["quorum"]
    # Two are a majority only because each has kept its voters.
    cluster["n1"].run(f"{former} down")
    upgrade("n2")
    assert int(cluster["n2"].run("klease acquire x --ttl 3s")) > token
    assert cluster.status("n2")["membership"] == 1


def test_a_rolling_upgrade_from_0_3_0():
    former = start("0.3.0")
    for name in NAMES:
        observer.attach(cluster[name])
    for name, keeper in (("n3", "n1"), ("n2", "n3"), ("n1", "n2")):
        cluster[keeper].run("klease acquire kept --ttl 3s")
        observer.detach(cluster[name])
        upgrade(name)
        observer.attach(cluster[name])
        cluster.wait_ready(*NAMES)
        cluster[keeper].run("klease check kept && klease release kept")
        observer.each_takes_over_from_each(cluster)
    for command in ("run y true", "status", "list"):
        cluster["n1"].run(f"{former} {command}")
    assert not any(cluster[name].splats() for name in NAMES)


def test_the_voters_then_change():
    cluster["n3"].run("klease acquire kept --ttl 3s")
    config = shlex.quote(cluster.config(["n2", "n3"]))
    for name in ("n2", "n3"):
        cluster[name].run(f"echo {config} >/etc/klease/klease.conf && klease reload")
    cluster["n3"].run("klease reload --wait=60s && klease check kept")
    assert cluster.status("n3")["membership"] == 2


with cluster:
    ktap.main(globals())
