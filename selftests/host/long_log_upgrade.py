# SPDX-License-Identifier: GPL-2.0
"""Upgrades from the klease-log of earlier releases, which are built from their commits."""

import signal

import ktap
from log_lab import PROGRAM, Cluster, Writers, must, scope
from releases import source_of
from waiting import wait_for


def cluster_of(release):
    source = source_of(release, "log")
    must("env", "-u", "MAKEFLAGS", "make", "-s", "-C", source, "build/bin/klease-log")
    cluster = Cluster()
    for node in cluster:
        node.program = source / "build/bin/klease-log"
    cluster.start()
    return cluster


def upgrade(node):
    node.stop(signal.SIGTERM)
    node.program = PROGRAM
    node.serve()


def test_from_0_3_0_in_either_order_under_appends():
    for order in (1, -1):
        with scope():
            cluster = cluster_of("0.3.0")
            writers = Writers(cluster)
            for node in cluster[::order]:
                upgrade(node)
                writers.wait_for_more(*cluster)
                # Each pair has to do without the third, so each release leads the other.
                for away in cluster:
                    away.stop()
                    writers.wait_for_more(*(other for other in cluster if other is not away))
                    away.serve()
            writers.check(*cluster)


def test_no_put_reaches_0_3_0():
    n1, n2, n3 = cluster = cluster_of("0.3.0")
    for node in (n1, n2):
        upgrade(node)
        node.log("append", "before")
        wait_for("the peer", lambda: node.peer(n3).get("state") == "up")
        assert "upgrade it" in node.log("put", "k", "v", status=69)
    upgrade(n3)
    n3.log("append", "after")
    n3.log("put", "k", "v")
    assert all(node.log("get", "k") == "v\n" for node in cluster)


def test_0_2_1_is_refused_as_a_peer_and_its_stores_open():
    n1, n2, n3 = cluster = cluster_of("0.2.1")
    assert n1.log("append", "one") == "1\n"
    upgrade(n3)
    wait_for("the refusal", lambda: "must be upgraded" in n3.peer(n1).get("problem", ""))
    assert n2.log("append", "two") == "2\n"
    for node in (n1, n2):
        upgrade(node)
    assert n3.log("append", "three") == "3\n"
    for node in cluster:
        assert node.log("read", "--quorum") == "1\tone\n2\ttwo\n3\tthree\n"


ktap.main(globals(), scope)
