# SPDX-License-Identifier: GPL-2.0
"""Floating addresses on a link of their own, svc: under a service, under run, and standing."""

import contextlib
import select
import socket
import time

import ktap
from lab import TTL, Cluster, Lease, Namespace, defer, scope, serial, wait_for
from serving import Service

cluster = n1, n2 = Cluster(2)
client = Namespace()
client.ip("link set lo up", "link add br0 type bridge", "link set br0 up",
          "address add 198.51.100.50/24 dev br0", "address add 2001:db8:1::50/64 dev br0 nodad")
VIP = "198.51.100.100"
LONG = ["--ttl", f"{TTL}s"]


def plug(node, *addresses):
    """Returns the client's end."""
    port = f"s{next(serial)}"
    client.ip(f"link add {port} type veth peer svc netns {node.path}",
              f"link set {port} master br0 up")
    defer(client.ip, f"link del {port}", "neighbour flush all")
    node.ip("link set svc up", *(f"address add {address} dev svc" for address in addresses))
    return port


def has(node, address):
    return f" {address}" in node.run("ip", "-brief", "address", "show", "svc")


def run(node, name, *addresses):
    options = [word for address in addresses for word in ("--ip", address)]
    return node.spawn("klease", "run", name, *LONG, *options, "--dev", "svc", "--",
                      "sh", "-c", "echo up; exec sleep 600")


def open_socket(machine, *kind):
    with machine.entered():
        sock = socket.socket(*kind)
    defer(sock.close)
    sock.settimeout(30)
    return sock


def announcements():
    """A function that waits for the next, and returns when that came."""
    sock = open_socket(client, socket.AF_PACKET, socket.SOCK_RAW)
    sock.bind(("br0", 0x806))

    def listen():
        while (frame := sock.recv(99))[28:32] + frame[38:42] != 2 * socket.inet_aton(VIP):
            pass
        return time.monotonic()
    return listen


def source(node, destination):
    return node.run("ip", "route", "get", destination).split(" src ")[1].split()[0]


def test_a_service_waits_for_its_link_and_leaves_with_it():
    steps = f"ip = {VIP}", "ip = 2001:db8:1::100/64 svc"
    first = Service(n1, "vip", *steps)
    first.wait("unfit", "no interface is on its subnet")
    port = plug(n1, "198.51.100.1/24")
    first.wait("running")
    assert has(n1, f"{VIP}/24") and has(n1, "2001:db8:1::100/64")
    plug(n2, "198.51.100.2/24")
    second = Service(n2, "vip", *steps)
    second.wait("waiting")

    client.ip(f"link set {port} down")
    first.wait("unfit", "svc has no carrier")
    second.wait("running")
    assert not has(n1, VIP)
    client.ip(f"link set {port} up")
    first.wait("waiting")
    n2.ip("link set svc down")
    first.wait("running")
    second.fails("svc is down")
    n1.ip("link set svc down", "link set svc name other")
    first.wait("unfit")
    assert not n1.gates() and VIP not in n1.run("ip", "address")


def owners(address):
    """The hardware addresses of those who answer one ARP request."""
    sock = open_socket(client, socket.AF_PACKET, socket.SOCK_RAW)
    sock.bind(("br0", 0x806))
    ours, found = sock.getsockname()[4], set()
    sock.send(b"\xff" * 6 + ours + bytes.fromhex("0806 0001 0800 0604 0001") + ours
              + socket.inet_aton("198.51.100.50") + bytes(6) + socket.inet_aton(address))
    while select.select([sock], [], [], 1 if found else 10)[0]:
        if (frame := sock.recv(99))[21] == 2 and frame[28:32] == socket.inet_aton(address):
            found.add(frame[22:28].hex(":"))
    return found


def mac(node):
    return node.run("ip", "-brief", "link", "show", "svc").split()[2]


def test_a_waiting_node_gives_up_a_copy_of_the_address():
    plug(n1, "198.51.100.1/24")
    plug(n2, "198.51.100.2/24", "2001:db8:1::2/64", f"{VIP}/24", "2001:db8:1::100/64")
    steps = f"ip = {VIP}/24 dev svc", "ip = 2001:db8:1::100/64 svc"
    Service(n1, "vip", *steps).wait("running")
    assert owners(VIP) == {mac(n1), mac(n2)}
    second = Service(n2, "vip", *steps)
    second.wait("waiting")
    assert owners(VIP) == {mac(n1)} and not has(n2, "2001:db8:1::100")
    for later in (f"{VIP}/24 dev svc", f"{VIP}/32 dev svc", f"{VIP}/32 dev lo"):
        n2.ip(f"address add {later}")
        wait_for("its removal", lambda: VIP not in n2.run("ip", "address"))
    assert owners(VIP) == {mac(n1)} and has(n2, "198.51.100.2/24") and has(n2, "2001:db8:1::2/64")
    wait_for("its gate to go", lambda: not n2.gates())


def test_the_nodes_own_address_is_refused():
    plug(n1, "198.51.100.1/24", "198.51.100.11/24", "203.0.113.1/24", "2001:db8:1::1/64 nodad")
    plug(n2, "198.51.100.2/24")
    n1.ip("route add 10.0.0.0/8 via 198.51.100.50")
    for own in ("198.51.100.1/24", "203.0.113.1/32", "2001:db8:1::1/64", "192.0.2.1/24"):
        for command in (["run", "x", "--ip", own, "--dev", "svc", "true"],
                        ["fence", "ip", "x", own, "--dev", "svc"]):
            assert "own address" in n1.klease(*command, status=64)

    first = Service(n1, "slip", "ip = 198.51.100.1/24 svc")
    first.wait("unfit", "own address on svc")
    error = n1.klease("config", "-c", first.file, status=78)
    assert "slip.conf:4: " in error and "own address" in error
    wait_for("its lease", lambda: "token" in n1.leases().get("ip:198.51.100.1", {}))
    second = Service(n2, "slip", "ip = 198.51.100.1/24 svc")
    second.fails("in use on n1")
    assert owners("198.51.100.1") == {mac(n1)}
    second.stop()
    first.stop()
    assert has(n1, "198.51.100.1/24") and "10.0.0.0/8" in n1.run("ip", "route")


def test_two_services_cannot_have_one_address():
    """No node has both files."""
    plug(n1, "198.51.100.1/24"), plug(n2, "198.51.100.2/24")
    first = Service(n1, "a", f"ip = {VIP}/24 svc")
    first.wait("running")
    second = Service(n2, "ab", f"ip = {VIP}/25 svc")
    second.fails("in use on n1, by klease-service a")
    assert owners(VIP) == {mac(n1)} and not first.state()["failures"]
    first.stop()
    second.wait("running")
    assert owners(VIP) == {mac(n2)}


def test_a_link_local_address_on_two_links():
    plug(n1)
    n1.ip("link add svc2 type veth peer other", "link set svc2 up", "link set other up")
    defer(n1.ip, "link del svc2")
    service = Service(n1, "router", "ip = fe80::1/64 svc", "ip = fe80::1/64 svc2")
    service.wait("running")
    assert set(n1.gates()) == {"fe80::1%svc/64", "fe80::1%svc2/64"}
    assert n1.run("ip", "address").count("fe80::1/64") == 2
    service.stop()
    assert not n1.gates() and "fe80::1/64" not in n1.run("ip", "address")

    # A gate that is shut on one link stops nothing on the other.
    for lease, link in (("open", "svc"), ("shut", "svc2")):
        n1.klease("fence", "ip", lease, "fe80::1/64", "--dev", link)
    Lease(n1, "open").wait()
    sock = open_socket(n1, socket.AF_INET6, socket.SOCK_DGRAM)
    theirs = open_socket(client, socket.AF_INET6, socket.SOCK_DGRAM)
    theirs.bind(("::", 9))
    with n1.entered():
        svc, svc2 = map(socket.if_nametoindex, ("svc", "svc2"))
    sock.bind(("fe80::1", 0, 0, svc))
    sock.sendto(b"x", ("ff02::1", 9, 0, svc))
    assert theirs.recvfrom(9)[1][0] == "fe80::1"
    sock = open_socket(n1, socket.AF_INET6, socket.SOCK_DGRAM)
    sock.bind(("fe80::1", 0, 0, svc2))
    with contextlib.suppress(PermissionError):
        sock.sendto(b"x", ("ff02::1", 9, 0, svc2))
        raise AssertionError("it has passed a gate that is shut")
    n1.klease("fence", "remove", "shut")
    assert set(n1.gates()) == {"fe80::1%svc/64"} and has(n1, "fe80::1/64")
    n1.klease("fence", "remove", "fe80::1/64")
    assert not n1.gates()


def test_run_ends_with_its_link():
    plug(n1), plug(n2)
    holder = run(n1, "vip", f"{VIP}/24")
    holder.stdout.readline()
    n2.ip("link set svc down")
    assert "down" in n2.klease("run", "y", "-n", "--ip", f"{VIP}/24", "--dev", "svc", "true",
                               status=1)
    waiter = run(n2, "vip", f"{VIP}/24")
    assert "waiting for ip" in waiter.stderr.readline()
    n1.ip("link set svc down")
    assert holder.wait(30) == 75 and "svc is down" in holder.stderr.read() and not n1.gates()
    n2.ip("link set svc up")
    assert waiter.stdout.readline() == "up\n"
    waiter.terminate()
    waiter.wait(30)


def test_a_flushed_address_is_put_back_behind_the_nodes_own():
    plug(n1, "198.51.100.1/24")
    holder = run(n1, "vip", f"{VIP}/24")
    holder.stdout.readline()
    for own in ("198.51.100.1/24", "198.51.100.1/16"):
        n1.ip("address flush dev svc")
        listen = announcements()
        wait_for("the address", lambda: has(n1, VIP))
        listen()
        n1.ip(f"address add {own} dev svc")
        wait_for("its own source", lambda: source(n1, "198.51.100.50") == "198.51.100.1")
        wait_for("the address", lambda: has(n1, VIP))
    holder.terminate()
    holder.wait(30)
    assert has(n1, "198.51.100.1/16") and not has(n1, VIP)


def test_addresses_of_one_subnet_outlast_each_other():
    """With nothing to put the second back; and more than 16 at once."""
    plug(n1)
    n1.run("sysctl", "-q", *(f"net.ipv4.conf.{link}.promote_secondaries=0"
                             for link in ("all", "svc")))
    many = [f"198.51.100.{100 + i}/24" for i in range(20)]
    first = run(n1, "a", *many)
    first.stdout.readline()
    assert len(n1.gates()) == 20
    n1.klease("fence", "ip", "b", "198.51.100.200/24", "--dev", "svc")
    defer(n1.klease, "fence", "remove", "b")
    first.terminate()
    first.wait(120)
    assert has(n1, "198.51.100.200/24") and not has(n1, VIP)
    assert source(n1, "198.51.100.50") == "198.51.100.200"


def test_the_nodes_own_traffic_is_unharmed():
    plug(n1, "198.51.100.1/16")
    for address in (f"{VIP}/24", "198.51.100.101/24", "198.51.100.102/25", "198.51.100.103/16"):
        n1.klease("fence", "ip", "vip", address, "--dev", "svc")
    defer(n1.klease, "fence", "remove", "vip")
    ours, theirs = (open_socket(end, socket.AF_INET, socket.SOCK_DGRAM) for end in (n1, client))
    theirs.bind(("198.51.100.50", 9))
    ours.sendto(b"x", theirs.getsockname())
    assert theirs.recvfrom(9)[1][0] == "198.51.100.1"


def test_announcements_thin_out_and_begin_again_with_the_link():
    port = plug(n1, "198.51.100.1/24")
    n1.klease("fence", "ip", "vip", f"{VIP}/24", "--dev", "svc")
    defer(n1.klease, "fence", "remove", "vip")
    listen = announcements()
    Lease(n1, "vip").wait()
    times = [listen() for _ in range(8)]
    assert times[-1] - times[0] > 8
    client.ip(f"link set {port} down")
    wait_for("no carrier", lambda: "NO-CARRIER" in n1.run("ip", "link", "show", "svc"))
    client.ip(f"link set {port} up")
    # Left alone, the next three would take two minutes.
    for _ in range(3):
        listen()


def test_idle_connections_are_reset_on_a_planned_move():
    """With a server that is no step."""
    plug(n1, "198.51.100.1/24")
    service = Service(n1, "vip", f"ip = {VIP}", "ip = 2001:db8:1::100/64 svc")
    service.wait("running")
    server = open_socket(n1, socket.AF_INET6)
    server.bind(("::", 80))
    server.listen()
    idle = {address: open_socket(client, socket.AF_INET6 if ":" in address else socket.AF_INET)
            for address in (VIP, "2001:db8:1::100", "198.51.100.1")}
    for address, sock in idle.items():
        sock.connect((address, 80))
        defer(server.accept()[0].close)
    service.stop()
    spared = idle.pop("198.51.100.1")
    for sock in idle.values():
        try:
            assert not sock.recv(1), "no reset"
        except ConnectionResetError:
            pass
    assert not select.select([spared], [], [], 0)[0]


ktap.main(globals(), scope)
