# SPDX-License-Identifier: GPL-2.0
"""Real servers of klease-log through random faults and changes of voters; SEED picks them."""

import os
import random
import shutil
import signal

import ktap
from log_lab import Cluster, Writers, scope, scratch

ROUNDS = 40


def crash_some(cluster):
    nodes = random.sample(cluster.voters, random.randint(1, len(cluster.voters)))
    for node in nodes:
        node.stop()
    for node in nodes:
        node.serve()


def lose_a_disk(cluster):
    node = random.choice(cluster.voters)
    node.lose_disk()
    node.serve()


def copy_a_store_back(cluster):
    node = random.choice(cluster.voters)
    node.stop()
    backup = shutil.copytree(node.data, scratch() / "backup")
    node.serve()
    node.log("append", f"after {backup}")
    # The peers store what they have seen when they stop.
    for peer in cluster.voters:
        if peer is not node:
            peer.stop(signal.SIGTERM)
            peer.serve()
    node.lose_disk()
    backup.rename(node.data)
    node.serve()


def change_voters(cluster):
    """Those that leave are emptied in the end, and so come back as new machines."""
    before, voters = cluster.voters, random.sample(cluster, random.randint(2, 5))
    cluster.write_files([*{*before, *voters}], on=before)
    cluster.agree(voters)
    for node in voters:
        if node not in before:
            node.serve()
    crash_some(cluster)
    cluster.wait_for_members()
    for node in before:
        if node not in voters:
            node.lose_disk()


def test_a_peer_that_was_long_away_accuses_no_one():
    """What it knows is of a run that the other store no longer remembers."""
    n1, n2, n3 = Cluster().start()
    n2.log("append", "one")
    n3.stop(signal.SIGTERM)
    for _ in range(70):
        n2.stop()
        n2.serve()
    n1.stop()
    n3.serve()
    assert n2.log("append", "two") == "2\n" and "from the past" not in n2.said()


def test_no_acknowledged_entry_is_lost():
    random.seed(int(os.environ.get("SEED", 1)))
    cluster = Cluster(3, spares=3)
    cluster.start()
    writers = Writers(cluster)
    for _ in range(ROUNDS):
        random.choice((crash_some, lose_a_disk, copy_a_store_back, change_voters,
                       change_voters))(cluster)
        writers.wait_for_more(*cluster.voters)
        for node in cluster.voters:
            node.wait_to_vote()
    writers.check(*cluster.voters)
    print(f"#: {len(writers.acknowledged)} acknowledged")


ktap.main(globals(), scope)
