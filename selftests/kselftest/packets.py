# SPDX-License-Identifier: GPL-2.0
"""klease-nf: floating addresses and firewall marks."""

import socket

import ktap
from lab import LOST, NOBODY, TTL, Cluster, Lease, Node, defer, scope, serial, wait_for

cluster = n1, n2 = Cluster(2)
client = Node(cluster, "client", "192.0.2.50")
for machine, host in ((n1, 1), (n2, 2), (client, 50)):
    machine.ip(f"address add 2001:db8::{host}/64 dev eth0 nodad")


def udp(machine, address, port=0):
    with machine.entered():
        sock = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET,
                             socket.SOCK_DGRAM)
    defer(sock.close)
    sock.bind((address, port))
    return sock


def arrives(sender, receiver, patience):
    """An earlier datagram may still turn up, having waited for an ARP answer."""
    data = str(next(serial)).encode()
    receiver.settimeout(patience)
    try:
        sender.sendto(data, receiver.getsockname())
        while receiver.recv(99) != data:
            pass
        return True
    except (PermissionError, TimeoutError):
        return False


def passes(sender, receiver):
    return arrives(sender, receiver, 20)


def blocked(sender, receiver):
    return not arrives(sender, receiver, 0.3)


def mac(machine):
    return machine.run("ip", "-brief", "link", "show", "eth0").split()[2]


def neighbour(address):
    return client.run("ip", "neighbour", "show", address)


def floats(address, length, clients):
    for node in cluster:
        node.klease("fence", "ip", "vip", f"{address}/{length}", "--dev", "eth0")
        defer(node.klease, "fence", "remove", address)
    one, two, user = udp(n1, address, 80), udp(n2, address, 80), udp(client, clients)
    assert blocked(one, user) and blocked(user, one)
    assert "lladdr" not in neighbour(address)

    for holder, ours, theirs in ((n1, one, two), (n2, two, one), (n1, one, two)):
        with scope():
            Lease(holder, "vip").wait()
            # The client sends nothing: its cache changes by the announcement alone.
            wait_for("the announcement", lambda: mac(holder) in neighbour(address))
            assert passes(user, ours) and passes(ours, user) and blocked(theirs, user)
    assert blocked(user, one) and blocked(one, user)
    gate = n1.gates()[f"{address}/{length}"]
    assert not gate["open"] and gate["refused"] >= 4


def test_ipv4_address():
    with scope():
        floats("192.0.2.100", 24, client.address)
    assert not n1.gates() and "2.100" not in n1.run("ip", "address")


def test_ipv6_address():
    floats("2001:db8::100", 64, "2001:db8::50")


def test_a_gate_stays_while_a_vrf_has_its_address():
    node, = Cluster(1, start=False)
    node.ip("link add mgmt up type vrf table 10")
    for address, length in (("192.0.2.100", 24), ("2001:db8::100", 64)):
        node.klease("fence", "ip", "x", f"{address}/{length}", "--dev", "eth0")
        node.ip(f"address add {address}/{length} dev mgmt")
        assert "still has the address" in node.klease("fence", "remove", address, status=1)


def test_refusals():
    def fence(*args, lease="x", status=64):
        return n1.klease("fence", "ip", lease, *args, status=status)
    assert "own address" in fence(f"{n1.address}/24", "--dev", "eth0")
    for node in cluster[1:]:
        assert "address of a node" in fence(f"{node.address}/24", "--dev", "eth0")
    assert "prefix" in fence("192.0.2.100", "--dev", "eth0")
    assert "nope" in fence("192.0.2.100/24", "--dev", "nope")
    assert "floating" in fence("224.0.0.1/4", "--dev", "eth0")
    assert "guard" in fence("192.0.2.100/24", "--dev", "eth0", "--guard", f"{TTL}s")
    n1.run(*NOBODY, "klease", "fence", "mark", "x", "1", status=77)
    assert "no such gate" in n1.klease("fence", "remove", "x", status=64)

    for _ in range(2):
        fence("192.0.2.100/24", "--dev", "eth0", status=0)
    assert "another lease" in fence("192.0.2.100/24", "--dev", "eth0", lease="y", status=1)
    assert "another length" in fence("192.0.2.100/32", "--dev", "eth0", status=1)
    n1.klease("fence", "remove", "x")

    node, = Cluster(1, start=False)
    node.klease("fence", "ip", "x", "192.0.2.101/24", "--dev", "eth0")
    assert "floating" in node.up(nodes={"n1": "192.0.2.101"}, status=78)


def mark_everything(node, chain):
    node.run("nft", "add table inet t;"
             f"add chain inet t c {{ type filter hook {chain} priority 0; }};"
             "add rule inet t c meta mark set 0x1234")
    return lambda: node.run("nft", "delete table inet t")


def test_marks_and_the_nodes_own_datagrams():
    """Even a rule that marks all traffic leaves the node able to get the lease."""
    for ipv6 in (False, True):
        a, b = Cluster(2, ipv6=True) if ipv6 else cluster
        ours, theirs = udp(a, a.address), udp(b, b.address)
        a.klease("fence", "mark", "m", "0x200/0xf00")
        for chain, direction in (("output", (ours, theirs)), ("input", (theirs, ours))):
            assert passes(*direction)
            unmark = mark_everything(a, chain)
            a.ip("neighbour flush all")
            assert blocked(*direction)
            with scope():
                Lease(a, "m").wait()
                assert passes(*direction)
            assert blocked(*direction)
            unmark()
        assert a.gates()["0x200/0xf00"]["refused"] >= 4
        a.klease("fence", "remove", "512/3840")


def test_loss_and_stop_leave_gates_shut():
    next_event = n1.watch()
    n1.klease("fence", "ip", "x", "192.0.2.101/24", "--dev", "eth0")
    ours, user = udp(n1, "192.0.2.101"), udp(client, client.address)
    Lease(n1, "x", keepalive=0.01).wait(LOST)
    closed = next_event("gate-closed")
    assert closed["reason"] == "keepalive" and closed["seq"] < next_event("lost")["seq"]
    assert blocked(ours, user)

    n1.klease("acquire", "x", "--ttl", f"{TTL}s")
    assert passes(ours, user)
    n1.klease("down")
    assert blocked(ours, user) and n1.gates()["192.0.2.101/24"]["reason"] == "node-down"
    n1.up()
    assert blocked(ours, user)
    Lease(n1, "x").wait()
    assert passes(ours, user)


ktap.main(globals(), scope)
