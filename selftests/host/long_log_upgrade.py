# SPDX-License-Identifier: GPL-2.0
"""A rolling upgrade from the klease-log of an earlier commit: KLEASE_FORMER, or release 0.2.1."""

import os
import shutil
import signal
from pathlib import Path

import ktap
from log_lab import PROGRAM, TOP, Cluster, Writers, must, new_key, scope, scratch
from waiting import wait_for

REVISION = os.environ.get("KLEASE_FORMER", "7a556dc")
SOURCE = Path(TOP, "build/former", REVISION)
FORMER = SOURCE / "build/bin/klease-log"

if not FORMER.exists():
    SOURCE.mkdir(parents=True, exist_ok=True)
    must("sh", "-c", 'git -C "$0" archive "$1" | tar -xC "$2"', TOP, REVISION, SOURCE)
    must("env", "-u", "MAKEFLAGS", "make", "-s", "-C", SOURCE, "build/bin/klease-log")


def former_cluster(voters=3, spares=0):
    cluster = Cluster(voters, spares)
    for node in cluster.voters:
        node.program = FORMER
    cluster.start()
    return cluster


def upgrade(node):
    node.stop(signal.SIGTERM)
    node.program = PROGRAM
    node.serve()


def test_in_either_order_under_appends():
    for order in (1, -1):
        with scope():
            cluster = former_cluster()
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
            assert all(peer["encrypted"] for node in cluster for peer in node.status()["peers"])


def test_each_release_refills_the_other():
    """The entries are long gone, so it is sent a base."""
    n1, n2, n3 = cluster = former_cluster()
    upgrade(n2)
    n1.run(TOP / "build/bin/log-load", "256", "300", "70000")
    last = int(n1.log("append", "last"))
    n1.log("trim", str(last))
    for lost, leader in ((n2, n1), (n3, n2)):
        while (other := cluster.by_role()[0]) is not leader:
            other.stop()
            cluster.by_role()
            other.serve()
        lost.lose_disk()
        lost.serve()
        lost.wait_to_vote()
        assert lost.log("read") == f"{last}\tlast\n"
    assert "n1, up, not encrypted" in n2.log("status")


def test_a_leader_that_is_far_behind_recovers_from_the_other_release():
    """The entries are long gone, so it gets a base among the reports."""
    for upgraded in (1, 2):
        with scope():
            n1, late, witness = cluster = former_cluster()
            witness.stop()
            witness.env["NO_MODULE"] = "1"
            witness.serve()
            upgrade(cluster[upgraded])
            late.stop()
            n1.run(TOP / "build/bin/log-load", "256", "300", "70000")
            last = int(n1.log("append", "last"))
            witness.log("trim", str(last))
            # Each round frees some more.
            for _ in range(80):
                witness.log("read", "--quorum")
            n1.stop()
            late.serve()
            assert late.log("read") == f"{last}\tlast\n"


def test_the_clients_of_each_release_work_with_the_other_server():
    node, = former_cluster(1)
    assert node.run(PROGRAM, "append", "--id", "k", "one") == "1\n"
    node.run(PROGRAM, "save", scratch() / "copy")
    assert "leader:  n1" in node.run(PROGRAM, "status")
    assert "already running" in node.run(PROGRAM, *node.command()[1:], status=78)
    upgrade(node)
    assert node.run(FORMER, "append", "--id", "k", "one") == "1\n"
    assert "other content" in node.run(FORMER, "append", "--id", "k", "two", status=65)
    assert node.run(FORMER, "read") == "1\tone\n" and "leader:  n1" in node.run(FORMER, "status")
    node.run(FORMER, "trim", "2")
    node.stop()
    assert "later klease-log" in node.run(FORMER, *node.command()[1:], status=78)


def test_members_that_fell_behind_the_voters_follow_after_the_upgrade():
    """n3 is long gone, and n4 has never been let in."""
    n1, n2, n3, n4 = cluster = former_cluster(spares=1)
    n1.log("append", "one")
    n3.stop()
    cluster.agree([n1, n2, n4])
    n4.program = FORMER
    n4.serve()
    upgrade(n4)
    upgrade(n1)
    wait_for("the reason", lambda: "until n2 is upgraded" in n1.status().get("change", ""))
    assert n2.log("append", "two") == "2\n"
    upgrade(n2)
    cluster.wait_for_members()
    n1.stop()
    assert n4.log("append", "three") == "3\n"


def test_the_former_channel_needs_the_key_and_ends_with_the_upgrade():
    n1, n2 = cluster = former_cluster(2)
    n1.log("append", "one")
    n1.stop(signal.SIGTERM)
    backup = shutil.copytree(n1.data, scratch() / "backup")
    n1.serve()
    n2.key.write_text(new_key())
    upgrade(n2)
    wait_for("the fault", lambda: "wrong key" in n2.peer(n1).get("problem", ""))
    n2.key.write_text(cluster.key + new_key())
    n1.log("append", "two")
    upgrade(n1)
    n1.log("append", "three")

    n1.lose_disk()
    shutil.copytree(backup, n1.data)
    n1.program = FORMER
    n1.serve()
    wait_for("the refusal", lambda: "no longer talks" in n2.peer(n1).get("problem", ""))
    upgrade(n1)
    assert n1.log("append", "four") == "4\n" and "from the past" in n1.said()


ktap.main(globals(), scope)
