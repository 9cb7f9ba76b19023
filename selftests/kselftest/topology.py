# SPDX-License-Identifier: GPL-2.0
"""A witness, non-voters, two networks, and planned moves."""

import os
import signal
import time

import ktap
from lab import (HELD, LOST, NOBODY, TTL, WAITING, Cluster, Lease, Node, group_member, lib,
                 running, scope, survives, take_over, wait_for)


def start_witness(node, **changes):
    for path in (node.dir, node.cluster.key):
        os.chown(path, 65534, 65534)
    return node.spawn(*NOBODY, "klease-witness", *node.options(**changes))


def test_two_servers_and_a_witness():
    cluster = n1, n2, n3 = Cluster(start=False)
    n1.up()
    n2.up()
    witness = start_witness(n3)
    wait_for("its vote", lambda: n1.status()["voters_up"] == n2.status()["voters_up"] == 3)
    assert "cannot bind" in n3.run(*NOBODY, "klease-witness", *n3.options(), status=78)

    # Each server reaches only the witness, which alone keeps them apart.
    n1.ip(f"route add blackhole {n2.address}")
    old, new = Lease(n1, "x").wait(), Lease(n2, "x")
    survives(old, 2 * TTL)
    token = old.token()

    # Its restart forgets the grant, so it must sit its quarantine out.
    witness.terminate()
    assert not witness.wait()
    n1.isolate()
    witness = start_witness(n3)
    take_over(old, new, token)

    with cluster.key.open("a") as keys:
        keys.write(n1.klease("keygen"))
    witness.send_signal(signal.SIGHUP)
    wait_for("its second key", lambda: n2.peer("n3").get("keys") == 2)
    survives(new)
    witness.kill()
    new.wait(LOST)


def test_a_witness_takes_part_in_a_change():
    cluster = n1, n2 = Cluster(2, start=False)
    n1.up()
    witness = start_witness(n2)
    lease, grown = Lease(n1, "x").wait(), {"n3": "192.0.2.3"}
    Node(cluster, "n3", grown["n3"]).up(nodes=grown)
    n2.options(nodes=grown)
    witness.send_signal(signal.SIGHUP)
    n1.reload("--wait", nodes=grown)
    wait_for("three votes", lambda: n1.status()["voters_up"] == 3)
    witness.kill()
    survives(lease)

    # It has stored the membership itself, and a start with the former file does not undo that.
    witness.wait()
    witness = start_witness(n2)
    assert any("membership 2; awaits: agreement" in line for line in witness.stderr)


def test_the_most_non_voters_and_a_promotion():
    cluster = n1, n2 = Cluster(2, start=False)
    crowd = {f"{i:063}": f"198.51.100.1:{i + 1}" for i in range(1023)}
    for node in cluster:
        node.up(nodes=crowd, non_voters=[*crowd, "n2"])
    lease = Lease(n2, "x").wait()
    n1.klease("down")
    n1.up(nodes=crowd, non_voters=[*crowd, "n2"])
    lease.wait(LOST).request()
    lease.wait()
    for node in cluster:
        node.reload()
    wait_for("two voters", lambda: n1.status()["voters"] == n2.status()["voters"] == 2)
    survives(lease)


def test_either_network_may_go():
    cluster = Cluster(start=False)
    both = {node.name: f"{node.address}, 198.51.100.{node.name[1:]}" for node in cluster}
    cluster.switch.ip("link add br1 up type bridge", *(command for node in cluster for command in (
        f"link add {node.port}b type veth peer eth1 netns {node.path}",
        f"link set {node.port}b master br1 up")))
    for node in cluster:
        node.ip("link set eth1 up", f"address add 198.51.100.{node.name[1:]}/24 dev eth1")
        node.up(nodes=both)
    lease = Lease(cluster[0], "x").wait()
    for lost, paths in (("br0", 2), ("br1", 1)):
        wait_for("both paths", lambda: cluster[0].peer("n2").get("paths_up") == 3)
        cluster.switch.ip(f"link set {lost} down")
        survives(lease)
        wait_for("one path", lambda: cluster[0].peer("n2")["paths_up"] == paths)
        assert "silent on its" in cluster[0].klease("status")
        cluster.switch.ip(f"link set {lost} up")
    cluster.switch.ip("link set br0 down", "link set br1 down")
    lease.wait(LOST)


def into_vrf(node, name, table):
    """Its interface loses an IPv6 address on the way."""
    node.ip(f"link add {name} up type vrf table {table}", "address flush dev eth0",
            f"link set eth0 master {name}")
    node.configure()


def test_addresses_in_a_vrf():
    for ipv6 in (False, True):
        cluster = n1, n2, n3 = Cluster(ipv6=ipv6, start=False)
        for node in (n1, n2):
            into_vrf(node, "mgmt", 10)
        for node in cluster:
            node.up()
        cluster.wait_ready()
        old, new = Lease(n1, "x").wait(), Lease(n2, "x")
        token = old.token()
        n1.isolate()
        take_over(old, new, token)

        # A reload follows an address that has moved.
        into_vrf(n3, "other", 11)
        new.wait(LOST)
        n3.reload()
        Lease(n3, "y").wait()


def test_an_address_in_two_vrfs_is_refused_unless_it_is_outside_them_too():
    node, = Cluster(1, start=False)
    into_vrf(node, "red", 10)
    node.ip("link add blue up type vrf table 11", f"address add {node.address}/24 dev blue")
    assert "more than one VRF" in node.up(status=78)
    node.ip(f"address add {node.address}/32 dev lo")
    node.up()
    assert "%" not in node.run("ss", "-Hlun")


def start_work(node, script):
    child = node.spawn("klease", "run", "x", "--ttl", f"{TTL}s", "sh", "-c", f"{script}")
    return child, int(child.stdout.readline())


def start_later(node):
    child = node.spawn("klease", "run", "x", "--ttl", f"{TTL}s", "sh", "-c", "echo; exec sleep 600")
    return child, wait_for("a waiter", lambda: node.leases().get("x", {}).get("waiters"))


def test_handover_stops_the_work_and_jumps_the_queue():
    n1, n2, n3 = Cluster()
    child, pid = start_work(n1, "trap 'sleep 1; exit' TERM; echo $$; while :; do sleep 1; done")
    older = Lease(n2, "x")
    time.sleep(0.5)
    heir = Lease(n3, "x")
    assert "no node" in n1.klease("handover", "x", "--to", "n9", status=64)
    assert "no node" in n2.klease("handover", "x", "--to", "n9", status=64)
    n1.klease("handover", "x", "--to", "n1")
    assert running(pid)

    moving = n1.spawn("klease", "handover", "x", "--to", "N3")
    heir.wait()
    assert not running(pid) and older.state() == WAITING
    assert (child.wait(), moving.wait()) == (75, 0)

    # A program is asked, and keeps the lease if it does not listen.
    assert "did not let go" in n3.klease("handover", "x", "--to", "n1", "-w", "200ms", status=1)
    assert heir.state() == HELD and not lib.klease_last_flags(heir.handle)
    n1.isolate()
    wait_for("n1 to be down", lambda: not n3.peer("n1")["up"])
    assert "not up" in n3.klease("handover", "x", "--to", "n1", status=1)


def test_handover_from_any_node():
    n1, n2, n3 = cluster = Cluster(start=False)
    outsiders = {"non_voters": ["n2", "n3"]}
    for node in cluster:
        node.up(**outsiders)
    wait_for("the voter", lambda: all(node.status()["quorum"] and not node.status()["quarantine_ns"]
                                      for node in cluster))
    assert "not held" in n1.klease("handover", "x", "--to", "n2", status=1)

    # From a voter, which knows the owner, and kills when the time is up.
    child, pid = start_work(n2, "trap '' TERM; echo $$; exec sleep 600")
    heir, _ = start_later(n3)
    n1.klease("handover", "x", "--to", "n3", "-w", "2s")
    assert child.wait() == 75 and not running(pid)

    # From one non-voter to another, which only the voter can reach.
    heir.stdout.readline()
    back = Lease(n2, "x")
    n2.klease("handover", "x", "--to", "n2")
    assert back.wait() and heir.wait() == 75

    # A program is asked, and keeps the lease; a user cannot ask at all.
    assert "did not let go" in n1.klease("handover", "x", "--to", "n1", "-w", "1s", status=1)
    wait_for("it to be called off", lambda: back.state() and not lib.klease_last_flags(back.handle))
    said = n1.run(*group_member(), "klease", "handover", "x", "--to", "n1", status=77)
    assert "/dev/klease" not in said, said


def test_rank_goes_before_age():
    n1, n2, n3 = Cluster()
    first = Lease(n1, "x").wait()
    older = Lease(n2, "x")
    time.sleep(0.5)
    ranked = Lease(n3, "x", rank=1)
    time.sleep(0.5)
    first.close()
    assert ranked.wait() and older.state() == WAITING


def test_handover_kills_and_does_not_wait_for_ever():
    n1, n2, _ = Cluster()
    child, pid = start_work(n1, "trap '' TERM; echo $$; exec sleep 600")
    waiter = Lease(n2, "x")
    assert "n2 took it" in n1.klease("handover", "x", "--to", "n3", "-w", "2s", status=1)
    assert waiter.token() and not running(pid) and child.wait() == 75


def test_down_can_release():
    n1, n2, _ = Cluster()
    child, _ = start_work(n1, "echo $$; exec sleep 600")
    n1.klease("acquire", "y", "--ttl", f"{TTL}s")
    events = n1.watch()
    n1.klease("down", "--release")
    assert {events("released")["name"], events("released")["name"]} == {"x", "y"}
    assert child.wait() == 75
    n2.klease("acquire", "y", "-n")


ktap.main(globals(), scope)
