# SPDX-License-Identifier: GPL-2.0
"""Changing keys, addresses and voters under leases that must not be lost."""

import contextlib
import time

import ktap
from lab import (NOBODY, TTL, WAITING, Cluster, Lease, Namespace, Node, new_key_file, scope,
                 survives, wait_for)


@contextlib.contextmanager
def holding(*nodes):
    """Each holds a lease that the next is waiting for. Yields a check to call after each step."""
    with scope():
        held = [Lease(node, f"of-{node.name}").wait() for node in nodes]
        tokens = [lease.token() for lease in held]
        rivals = [Lease(node, f"of-{other.name}") for node, other in zip(nodes[1:], nodes)]

        def check(seconds=0):
            time.sleep(seconds)
            assert [lease.token() for lease in held] == tokens
            assert all(rival.state() == WAITING for rival in rivals)
        yield check
        check(TTL * 1.1)


def settled(*nodes, voters):
    for node in nodes:
        wait_for(f"{node.name} to settle", lambda: (s := node.status())["change"] == "none"
                 and s["voters"] == s["voters_up"] == voters)


def test_key_rotation():
    cluster = n1, n2, n3 = Cluster()
    both, last = new_key_file(), new_key_file()
    both.write_text(cluster.key.read_text() + last.read_text())
    with holding(*cluster) as check:
        assert "keep the old key" in n1.reload(key_file=last, status=78)
        n1.reload(key_file=both)
        n2.reload(key_file=both)
        check(TTL)
        assert "keep the old key" in n1.reload(key_file=last, status=78)
        n3.reload(key_file=both)
        for node in cluster:
            wait_for("news of both keys", lambda: node is n3 or node.peer("n3")["keys"] > 1)
            node.reload(key_file=last)
    n3.klease("down")
    n3.up()
    wait_for("the old key to be refused", lambda: n1.peer("n3")["fault"] == "key")


def test_new_addresses_one_at_a_time():
    """The node that moves is reloaded first, last, and in between."""
    cluster = n1, n2, n3 = Cluster()
    with holding(*cluster) as check:
        for mover, order in ((n1, (n1, n2, n3)), (n2, (n1, n3, n2)), (n3, (n1, n3, n2))):
            old, mover.address = mover.address, f"{mover.address}0"
            assert "does not have" in mover.reload(status=78)
            mover.ip(f"address add {mover.address}/32 dev eth0")
            for node in order:
                node.reload()
                if node is mover:
                    mover.ip(f"address delete {old}/24 dev eth0", "route add default dev eth0")
                check(TTL * 1.1 * (node is order[1]))
    assert n1.peer("n2")["address"] == "192.0.2.20:7411"


def test_add_remove_and_replace():
    cluster = n1, n2, n3, n4, n5 = Cluster(5, start=False)
    three, four = {"n4": None, "n5": None}, {"n5": None}
    for node in (n1, n2, n3):
        node.up(nodes=three)
    cluster.wait_ready([n1, n2, n3])
    with holding(n1, n2) as check:
        n4.up(nodes=four)
        for node in (n1, n2):
            assert "waits" in node.reload(nodes=four)
        check(TTL)
        assert "n3 is not yet" in n1.reload("--wait=1s", nodes=four, status=69)
        n3.reload("--wait", nodes=four)
        settled(n1, n2, n3, n4, voters=4)

        # Remove n3, which is not told.
        for node in (n1, n2, n4):
            node.reload(nodes={"n3": None, **four})
        settled(n1, n2, n4, voters=3)
        wait_for("n3 to be left out", lambda: not n3.status()["quorum"])

        # Replace n4, which is dead, with n5.
        n4.isolate()
        n5.up(nodes={"n3": None, "n4": None})
        for node in (n2, n1):
            node.reload(nodes={"n3": None, "n4": None})
        settled(n1, n2, n5, voters=3)
    assert n1.status()["membership"] == 5
    n2.isolate()
    survives(Lease(n5, "new").wait())


def test_the_leases_of_a_voter_hold_its_removal_up():
    n1, n2, n3 = Cluster()
    lease = Lease(n3, "x").wait()
    for node in (n1, n2):
        node.reload(nodes={"n3": None})
    survives(lease, 2 * TTL)
    assert n1.status()["voters"] == 3
    lease.release()
    settled(n1, n2, voters=2)

    # Two to one takes the consent of both.
    with holding(n1):
        for node in (n1, n2):
            node.reload(nodes={"n2": None, "n3": None})
        settled(n1, voters=1)
        n2.klease("down")


def test_three_voters_become_five_in_one_edit_and_three_again():
    cluster = Cluster(5, start=False)
    three = {"n4": None, "n5": None}
    for node in cluster[:3]:
        node.up(nodes=three)
    cluster.wait_ready(cluster[:3])
    for node in cluster[:3]:
        node.klease("down")
    for node in cluster:
        node.up()
    settled(*cluster, voters=5)
    with holding(*cluster[:2]):
        for node in cluster[:3]:
            node.reload(nodes=three)
        settled(*cluster[:3], voters=3)
    assert cluster[0].status()["membership"] == 5


def test_a_change_can_be_called_off():
    cluster = n1, n2 = Cluster(2)
    with holding(*cluster):
        n1.reload(nodes={"typo": "192.0.2.9"})
        assert n1.status()["change"] != "none"
        n1.reload()
        settled(n1, n2, voters=2)


def test_a_restart_in_a_replacement_makes_no_second_majority():
    """n1 and n4 are most of the new list, while n2 and n3 are most of the old."""
    cluster = n1, n2, n3 = Cluster()
    n4, changed = Node(cluster, "n4", "192.0.2.4"), {"n3": None, "n4": "192.0.2.4"}
    lease = Lease(n2, "x").wait()
    n1.klease("down")
    for node in (n4, n1):
        node.up(nodes=changed)
    rivals = [Lease(node, "x") for node in (n1, n4)]
    wait_for("the quarantine", lambda: not n1.status()["quarantine_ns"])
    survives(lease, 2 * TTL)
    assert not any(rival.token() for rival in rivals)
    # The way back stays open, by a reload or by a start.
    n1.reload()
    settled(n1, voters=3)
    n1.reload(nodes=changed)
    n1.klease("down")
    n1.up()
    settled(n1, voters=3)
    n1.klease("down")
    n1.up(nodes=changed)
    cluster.wait_ready([n2, n3])
    wait_for("the quarantine", lambda: not n1.status()["quarantine_ns"])
    n2.reload("--wait", nodes=changed)
    settled(n1, n2, n4, voters=3)
    survives(lease)


def test_refusals_change_nothing():
    n1, = Cluster(1)
    with holding(n1):
        for change, words in [({"max_ttl": "3s"}, "restart"), ({"name": "other"}, "stopped"),
                              ({"drift_ppm": 5000}, "stopped"), ({"max_tll": 1}, "unknown key"),
                              ({"key_file": "/absent"}, "no such key")]:
            assert words in n1.reload(status=78, **change)
        n1.reload(fast_path="no")
        assert not n1.status()["fast_path"]
        n1.run(*NOBODY, "klease", "reload", status=77)
    Namespace().klease("reload", status=69)


ktap.main(globals(), scope)
