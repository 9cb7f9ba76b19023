# SPDX-License-Identifier: GPL-2.0
"""Clusters of namespaces: sizes, contention, misconfiguration and faults."""

import collections
import errno
import select
import shutil
import time

import ktap
from lab import (HELD, LONG_TTL, LOST, PATIENCE, REFUSED, WAITING, Cluster, Lease, Node, churn,
                 defer, new_key_file, scope, survives, take_over, trace, wait_for)


def test_one_and_two_voters():
    alone, = Cluster(1)
    n1, n2 = Cluster(2)
    own = Lease(alone, "x").wait()
    lease = Lease(n1, "x").wait()
    n2.klease("down")
    assert lease.wait(LOST).reason() == "no-quorum"
    survives(own, 0)


def test_nine_voters_over_ipv6_bear_four_failures():
    cluster = Cluster(9, ipv6=True)
    old, new = Lease(cluster[0], "x").wait(), Lease(cluster[8], "x")
    first = old.token()
    for node in cluster[:4]:
        node.isolate()
    take_over(old, new, first)
    cluster[4].isolate()
    new.wait(LOST)


def test_rounds_as_the_tracepoints_show_them():
    read = trace("klease_send")
    trace("klease_state")
    for fast in ("yes", "no"):
        with scope():
            survives(Lease(Cluster(fast_path=fast)[0], f"fast\033{fast}").wait())
        sent = [line.split("type=")[1].split()[0] for line in read().splitlines()
                if f"name=fast?{fast} peer=n2" in line]
        assert sent.count("accept") >= 3, sent
        assert sent[0] == ("accept" if fast == "yes" else "prepare")
        assert ("prepare" in sent) == (fast == "no")
        assert f"name=fast?{fast} state=held" in read()


def test_contention_is_exclusive_and_fair():
    cluster = Cluster()
    leases = {Lease(node, "x"): node.name for node in cluster}
    wins, last = collections.Counter(), 0
    while wins.total() < 150:
        assert select.select(leases, [], [], PATIENCE)[0]
        for lease in leases:
            if lease.state() == HELD:
                assert [other for other in leases if other.token()] == [lease]
                assert lease.token() > last
                last = lease.token()
                wins[leases[lease]] += 1
                assert not lease.release() and not lease.request()
    assert len(wins) == 3 and min(wins.values()) >= 15, wins


def test_renewals_share_datagrams_and_entries_are_forgotten():
    n1, n2, _ = Cluster(max_ttl=f"{LONG_TTL}s")
    with scope():
        leases = [Lease(n1, f"many-{i}", LONG_TTL) for i in range(200)]
        tokens = [lease.wait().token() for lease in leases]
        before = n1.status()
        time.sleep(LONG_TTL * 1.2)
        after = n1.status()
        assert [lease.token() for lease in leases] == tokens
        records, datagrams = (after[key] - before[key] for key in ("tx_records", "tx_datagrams"))
        assert records > 3 * datagrams, (records, datagrams)
    wait_for("the entries to go", lambda: not n1.status()["leases"] + n2.status()["leases"])
    assert Lease(n2, "many-199").wait().token() > max(tokens)


def test_voters_refuse_a_long_ttl():
    cluster = n1, n2, n3 = Cluster(start=False, max_ttl="1s")
    n1.up(max_ttl="2s")
    n2.up()
    n3.up()
    cluster.wait_ready()
    assert Lease(n1, "long").wait(REFUSED).reason() == "ttl"


def test_late_grants_never_succeed():
    n1, n2, n3 = Cluster()
    read = trace("klease_receive")
    for node in (n2, n3):
        node.netem("delay", "400ms")
    lease = Lease(n1, "late", ttl=0.2)
    wait_for("late votes", lambda: read().count("name=late peer=n2 type=promise verdict=ok") > 3)
    assert "name=late peer=n2 type=accepted verdict=ok" in read()
    assert lease.state() == WAITING
    # Nor does it keep the lease from a node that can win it.
    n2.netem("delay", "0ms")
    n3.netem("delay", "0ms")
    n1.netem("delay", "400ms")
    Lease(n2, "late").wait()


def test_slow_node_joins():
    cluster = n1, n2, n3 = Cluster()
    n3.klease("down")
    lease = Lease(n1, "x").wait()
    token = lease.token()
    n3.netem("delay", "500ms", "200ms")
    n3.up("--wait")
    rival = Lease(n3, "x")
    cluster.wait_ready()
    survives(lease)
    assert lease.token() == token and rival.state() == WAITING
    assert n1.peer("n3")["rtt_ns"] > 250e6 > n1.peer("n2")["rtt_ns"]


def test_deaf_holder_gives_way():
    cluster = n1, n2, n3 = Cluster()
    old, again, new = Lease(n1, "x").wait(), Lease(n1, "x"), Lease(n2, "x")
    first = old.token()
    cluster.switch.run("tc", "qdisc", "add", "dev", n1.port, "root", "netem", "loss", "100%")
    take_over(old, new, first)
    assert again.state() == WAITING


def test_disagreement_is_counted_and_named():
    cluster = n1, n2 = Cluster(2, start=False, max_ttl="10ms")
    key = new_key_file()
    n1.up()
    lease = Lease(n1, "x", ttl=0.01)
    for fault, words, change in [("key", "wrong key", {"key_file": key}),
                                 ("voters", "different voter list", {"nodes": {"n3": "192.0.2.3"}}),
                                 ("cluster", "different cluster", {"name": "other"}),
                                 ("drift", "different drift", {"drift_ppm": 5000}),
                                 ("generation", "different generation", {"generation": 1})]:
        n2.up(**change)
        wait_for(fault, lambda: n1.peer("n2")["fault"] == n2.peer("n1")["fault"] == fault)
        assert words in n1.klease("status")
        assert not n1.status()["quorum"] and lease.state() == WAITING
        n2.klease("down")
    drops = n1.status()["dropped"]
    assert drops["auth"] and drops["foreign"]
    del cluster.settings["key_file"]
    assert "unknown key 'keyfile'" in n2.up(keyfile=key, status=78)


def test_name_clash_at_another_address():
    cluster = n1, n2, n3 = Cluster()
    lease = Lease(n1, "x").wait()
    twin = Node(cluster, "n1", "192.0.2.9")
    assert "clash" in twin.up(status=78)
    error = twin.up("--wait", nodes={"n1": twin.address}, status=78)
    assert "n1: name clash" in error
    assert n2.status()["dropped"]["clash"]
    survives(lease, 0)


def test_name_clash_of_a_clone():
    """The same name and address, each with a voter to itself."""
    cluster = n1, n2, n3 = Cluster()
    for node in cluster:
        node.klease("down")
    twin = Node(cluster, "n1", n1.address)
    shutil.copy(n1.dir / "n1.membership", twin.dir)
    for index, (machine, voter) in enumerate(((n1, n2), (twin, n3))):
        machine.ip(f"link set eth0 address 02:00:00:00:00:0{index}")
        voter.ip(f"neighbour replace {n1.address} lladdr 02:00:00:00:00:0{index} dev eth0")
    for machine, voter in ((n1, n3), (twin, n2)):
        machine.ip(f"route add blackhole {voter.address}")
    for node in cluster:
        node.up()
    lease = Lease(n1, "x").wait()
    # n1 has n2's vote, and n3, which knows nothing of the lease, would give the twin its own.
    twin.up()
    rival = Lease(twin, "x")
    wait_for("the clash", lambda: rival.token() or twin.status()["fault"] == "clash")
    assert lease.token() and not rival.token()
    assert "name clash" in twin.klease("status") and n3.peer("n1")["fault"] == "clash"


def test_namespace_deleted_under_load():
    n1, n2, n3 = Cluster()
    held = [Lease(n1, f"x{i}").wait() for i in range(50)]
    waiting = [Lease(n1, f"x{i}") for i in range(50)]
    n1.klease("acquire", "detached")
    heirs = [Lease(n2, name) for name in ("x0", "detached")]
    defer(churn(n2))
    n1.delete()
    for lease in held:
        assert lease.wait(LOST).reason() == "node-down" and not lease.token()
    for lease in waiting:
        lease.wait(REFUSED)
    assert held[0].request() == errno.ENETDOWN
    for lease in heirs:
        lease.wait()


ktap.main(globals(), scope)
