# SPDX-License-Identifier: GPL-2.0
"""What a node stores of the voters, and what it does when that is stale, lost or damaged."""

import errno
import shutil
import time
from pathlib import Path

import ktap
from lab import NOBODY, TTL, Cluster, Lease, defer, scope, scratch, survives, wait_for

FORMATS = Path(__file__).parent.parent / "formats"
OLD, NEW = {"n4": None}, {"n3": None}


def agreed(node):
    return sorted(node.status()["agreed"].split())


def awaits(node, what):
    wait_for(f"{node.name} to await {what}", lambda: (s := node.status())["awaits"] == what
             and not s["quarantine_ns"])


def old_cluster():
    cluster = Cluster(4, start=False)
    for node in cluster[:3]:
        node.up(nodes=OLD)
    cluster.wait_ready(cluster[:3])
    return cluster


def replace_n3(cluster):
    """Returns a function that takes n2 back to just after its reload, as a lying disk would."""
    n1, n2, _, n4 = cluster
    n4.up(nodes=NEW)
    n2.reload(nodes=NEW)
    before = {path: path.read_bytes() for path in n2.dir.glob("n2.*")}
    n1.reload("--wait", nodes=NEW)
    for node in (n2, n4):
        wait_for("the change", lambda: (s := node.status())["change"] == "none" and s["quorum"])

    def lose_power():
        n2.klease("down")
        for path in n2.dir.glob("n2.*"):
            path.unlink()
        for path, data in before.items():
            path.write_bytes(data)
    return lose_power


def one_owner(*nodes):
    leases = [Lease(node, "x") for node in nodes]
    wait_for("an owner", lambda: any(lease.token() for lease in leases))
    for _ in range(30):
        assert sum(bool(lease.token()) for lease in leases) == 1, "two owners"
        time.sleep(TTL / 10)


def test_going_back_gives_one_owner():
    """n1 and n2 restart in opposite changes, and n2 has lost its last writes."""
    cluster = n1, n2, n3, n4 = old_cluster()
    lose_power = replace_n3(cluster)
    n3.klease("down")
    lose_power()
    n4.isolate()
    n3.up(nodes=OLD)
    n1.reload(nodes=OLD)
    n1.klease("down")
    for node in (n1, n2):
        node.netem("delay", "300ms")
    n1.up(nodes=OLD)
    n2.up(nodes=NEW)
    for node in (n1, n2):
        wait_for("the quarantine", lambda: not node.status()["quarantine_ns"])
    time.sleep(TTL)
    n4.heal()
    for node in (n1, n2):
        node.netem("delay", "0ms")
    one_owner(n1, n2)

    assert agreed(n1) == agreed(n2) == ["n1", "n2", "n4"]
    assert "reload the other nodes with that file, or this one" in n1.klease("status")
    n2.reload(nodes=OLD)
    n4.klease("down")
    for node in (n1, n2, n3):
        wait_for("the way back", lambda: agreed(node) == ["n1", "n2", "n3"])
    assert n1.status()["membership"] == 5


def test_a_stale_voter_and_a_forgetful_one_are_no_majority():
    cluster = n1, n2, n3, n4 = old_cluster()
    n3.klease("down")
    lose_power = replace_n3(cluster)
    lease = Lease(n1, "x").wait()
    for other in (n1, n4):
        other.ip(f"route add blackhole {n2.address}")
    n3.ip(f"route add blackhole {n1.address}")
    lose_power()
    for node in (n2, n3):
        node.up(nodes=OLD)
    rival = Lease(n3, "x")
    awaits(n2, "outcome")
    survives(lease, TTL)

    n2.klease("down")
    (n2.dir / "n2.membership").unlink()
    n2.up(nodes=OLD)
    awaits(n2, "voters")
    survives(lease, TTL)
    assert not rival.token()

    for other in (n1, n4):
        other.ip(f"route delete blackhole {n2.address}")
    n2.reload(nodes=NEW)
    cluster.wait_ready([n1, n2, n4])
    wait_for("n3 to be told", lambda: agreed(n3) == ["?", "n1", "n2"])


def recover(node, lost):
    """Returns when the attempt that succeeded began."""
    def attempt():
        asked, child = time.monotonic(), node.spawn("klease", "recover", "--lost", lost)
        error = child.communicate()[1]
        assert not child.returncode or "silent for 10 s" in error or "quarantine" in error, error
        return not child.returncode and asked
    return wait_for("the recovery", attempt)


def test_a_voter_that_is_reinstalled_with_its_first_file_learns_of_the_cluster():
    cluster = n1, n2, n3 = Cluster()
    lease = Lease(n2, "x").wait()
    n1.klease("down")
    shutil.rmtree(n1.dir)
    n1.dir.mkdir()
    n1.up(nodes={"n2": None, "n3": None})
    rival = Lease(n1, "x")
    awaits(n1, "agreement")
    survives(lease, TTL)
    assert not rival.token() and agreed(n1) == ["?", "?", "n1"]
    assert "list it under [non-voters]" in n1.klease("status")
    n1.reload()
    cluster.wait_ready()


def test_a_new_cluster_waits_for_every_voter_unless_it_is_named_as_lost():
    cluster = n1, n2, n3 = Cluster(start=False)
    n3.up(nodes={"n1": None, "n2": None})
    n3.isolate()
    lease = Lease(n3, "x").wait()
    for node in (n1, n2):
        node.up()
    rival = Lease(n1, "x")
    awaits(n1, "voters")
    survives(lease, TTL)
    assert not rival.token() and "awaited:  n3\n" in n1.klease("status")
    assert n2.status()["awaited"] == "n3"

    n3.klease("down")
    for node in (n1, n2):
        recover(node, "n3")
    rival.wait()
    n3.heal()
    n3.up()
    cluster.wait_ready()


def test_tokens_rise_across_a_recovery():
    n1, n2, n3 = Cluster()
    n1.isolate()
    Lease(n2, "x").wait().release()
    token = Lease(n3, "x").wait().token()
    for node in (n2, n3):
        node.klease("down")
    n1.options(nodes={"n2": None, "n3": None})
    wait_for("the loss of the quorum", lambda: n1.status()["voters_up"] == 1)
    recover(n1, "n2,n3")
    assert Lease(n1, "x").wait().token() > token


def test_going_on_with_the_survivors():
    cluster = n1, n2, n3, n4, n5 = Cluster(5)
    survivors = dict.fromkeys(("n3", "n4", "n5"))
    n1.options(nodes=survivors)
    assert "a majority of the voters is there" in n1.klease("recover", status=78)
    n1.run(*NOBODY, "klease", "recover", status=77)
    token = Lease(n5, "x").wait().token()
    for node in (n3, n4, n5):
        node.klease("down")
    wait_for("the loss of the quorum", lambda: n1.status()["voters_up"] == 2)
    assert "name it with --lost" in n1.klease("recover", status=78)
    assert "not been silent" in n1.klease("recover", "--lost", "n2,n3,n4,n5", status=78)
    assert "only other voters" in n1.klease("recover", "--lost", "n3,n4,n5,n6", status=78)

    next_event = n1.watch()
    asked = recover(n1, "n3,n4,n5")
    assert n1.status()["membership"] == 1000000
    assert n1.status()["quarantine_ns"] / 1e9 + time.monotonic() > asked + TTL
    # Slow commands alone would pass that. Only a quarantine that begins sends this event.
    next_event("node-state")
    wait_for("n2 to follow", lambda: agreed(n2) == ["n1", "n2"])
    n2.reload(nodes=survivors)
    lease = Lease(n2, "x").wait()
    assert lease.token() > token

    # They were not destroyed after all, but can reach the survivors.
    for node in (n3, n4, n5):
        node.up()
    rival = Lease(n5, "x")
    wait_for("them to be told", lambda: all(agreed(node) == ["n1", "n2"] for node in cluster))
    survives(lease, 2 * TTL)
    assert not rival.token()


def test_a_damaged_file_is_refused_with_the_remedy():
    cluster = n1, n2 = Cluster(2)
    path = n1.dir / "n1.membership"
    twin = Cluster(1, start=False)[0]
    assert "a running node has this file" in twin.up("--state-dir", n1.dir, status=78)
    n1.klease("down")
    good = path.read_bytes()

    for offset in (20, 4096 + 20):
        path.write_bytes(good[:offset] + b"?" + good[offset + 1:])
        n1.up()
        assert (n1.status()["membership"], n1.status()["awaits"]) == (1, "nothing")
        n1.klease("down")
    path.write_bytes(bad := good.replace(b"n1\0", b"n9\0"))
    error = n1.up(status=78)
    assert str(path) in error and "corrupt" in error and "move it away" in error
    assert path.read_bytes() == bad
    path.unlink()
    n1.up()
    cluster.wait_ready()


def test_a_full_disk_holds_up_a_change_and_no_lease():
    """A hole in the file takes the blocks away that it has."""
    cluster = n1, n2 = Cluster(2, start=False)
    small = scratch()
    n1.run("mount", "-t", "tmpfs", "-o", "size=64k", "small", small)
    defer(n1.run, "umount", "--lazy", small)
    n1.up("--state-dir", small, nodes={"n2": None})
    lease = Lease(n1, "x").wait()
    n1.run("fallocate", "--punch-hole", "--length=8k", small / "n1.membership")
    n1.run("sh", "-c", f"! cat /dev/zero >{small}/filler")

    n2.up()
    assert "cannot change until the node can write" in n1.reload(status=78)
    assert n1.status()["store_error"] == errno.ENOSPC
    assert "cannot store the membership: No space" in n1.klease("status")
    survives(lease)
    assert Lease(n1, "y").wait() and agreed(n1) == ["n1"]
    (small / "filler").unlink()
    cluster.wait_ready()
    assert agreed(n1) == ["n1", "n2"] and not n1.status()["store_error"]


def test_settled_voters_of_version_1_are_the_first_membership():
    n1, _ = Cluster(2, start=False)
    shutil.copy(FORMATS / "v1/n1.voters", n1.dir)
    for _ in range(2):
        n1.up(nodes={"old": "192.0.2.9"})
        assert (n1.status()["membership"], n1.status()["awaits"]) == (1, "nothing")
        assert agreed(n1) == ["n1", "n2", "old"] and not (n1.dir / "n1.voters").exists()
        n1.klease("down")


def test_a_change_of_version_1_waits_for_every_voter():
    """n1 and n3 are most of the next list, while n2 and the old node may run as before."""
    cluster = n1, n2, n3 = Cluster(start=False)
    shutil.copy(FORMATS / "v1/n1.voters", n1.dir)
    shutil.copy(FORMATS / "v1/n1.next", n1.dir)
    n1.up()
    n3.up()
    for node in (n1, n3):
        awaits(node, "voters")
    time.sleep(TTL)
    assert not n1.status()["quorum"] and (n1.dir / "n1.voters").exists()
    n2.up()
    cluster.wait_ready()
    n1.klease("down")
    n1.up()
    assert sorted(path.suffix for path in n1.dir.glob("n1.*")) == [".membership", ".state"]


def test_a_membership_of_version_2_opens():
    n1, _ = Cluster(2, start=False)
    shutil.copy(FORMATS / "v2/n1.membership", n1.dir)
    n1.up()
    assert n1.status()["membership"] == 2 and agreed(n1) == ["n1", "n2", "n3"]
    assert n1.peer("n3")["address"] == "192.0.2.3:7411" and n1.peer("n3")["role"] == "leaving"


ktap.main(globals(), scope)
