# SPDX-License-Identifier: GPL-2.0
"""What fencing.md says of bridges and flowtables, which take packets around the hooks."""

import socket

import ktap
from lab import Cluster, Lease, Namespace, defer, scope, wait_for

VIP = "198.51.100.100"
node, = Cluster(1, start=False)
node.up("--wait")


def machine(port, address):
    other = Namespace()
    node.ip(f"link add {port} up type veth peer name eth0 netns {other.path}")
    defer(node.ip, f"link del {port}")
    other.ip("link set eth0 up", f"address add {address}/24 dev eth0")
    with other.entered():
        sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    defer(sock.close)
    sock.bind((address, 80))
    sock.settimeout(1)
    return other, sock


def echoes(client, server):
    try:
        client.sendto(b"x", (VIP, 80))
        server.sendto(*server.recvfrom(9))
        return client.recv(9)
    except TimeoutError:
        return False


def gate(interface):
    node.klease("fence", "ip", "vip", f"{VIP}/32", "--dev", interface)
    defer(node.klease, "fence", "remove", "vip")


def test_bridged_frames_meet_the_gate_only_with_br_netfilter():
    node.run("modprobe", "br_netfilter")
    _, client = machine("front", "198.51.100.50")
    _, server = machine("rear", VIP)
    node.ip("link add br0 up type bridge", "link set front master br0", "link set rear master br0")
    gate("eth0")
    node.run("sysctl", "-q", "net.bridge.bridge-nf-call-iptables=0")
    wait_for("an echo", lambda: echoes(client, server))
    node.run("sysctl", "-q", "net.bridge.bridge-nf-call-iptables=1")
    assert not echoes(client, server) and node.gates()[f"{VIP}/32"]["refused"]


def test_a_flow_in_a_flowtable_outlasts_the_gate():
    _, client = machine("front", "198.51.100.50")
    behind, server = machine("rear", "203.0.113.2")
    node.ip("address add 198.51.100.1/24 dev front", "address add 203.0.113.1/24 dev rear")
    behind.ip("route add default via 203.0.113.1")
    node.run("sysctl", "-q", "net.ipv4.ip_forward=1")
    gate("front")
    node.run("nft", "-f", "-", stdin=f"""table ip t {{
        flowtable f {{ hook ingress priority 0; devices = {{ front, rear }}; }}
        chain n {{ type nat hook prerouting priority dstnat; ip daddr {VIP} dnat to 203.0.113.2; }}
        chain c {{ type filter hook forward priority 0; }}
    }}""")
    for offloaded in (False, True):
        if offloaded:
            node.run("nft", "add rule ip t c flow add @f")
        with scope():
            Lease(node, "vip").wait()
            for _ in range(3):
                wait_for("an echo", lambda: echoes(client, server))
        assert bool(echoes(client, server)) == offloaded


ktap.main(globals(), scope)
