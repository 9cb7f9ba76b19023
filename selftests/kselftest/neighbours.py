# SPDX-License-Identifier: GPL-2.0
"""ARP and neighbour discovery between a node and a witness, which needs both for a quorum."""

import ktap
from lab import Cluster, Lease, scope, survives, wait_for

REACHABLE_MS, DELAY_MS, RETRANS_MS = 3000, 2000, 200
# Without a confirmation, an entry has been probed by then. Its life is spread by half.
UNCONFIRMED_MS = 1.5 * REACHABLE_MS + DELAY_MS + RETRANS_MS
WRONG = "02:00:00:00:00:99"


def tune(node, settings):
    table = "ndisc_cache" if ":" in node.address else "arp_cache"
    node.ip(f"ntable change name {table} dev eth0 {settings}")


def entry(node, peer):
    return node.run("ip", "neigh", "show", peer.address).split()


def pair(ipv6):
    cluster = server, witness = Cluster(2, ipv6, start=False)
    for node in cluster:
        tune(node, f"base_reachable {REACHABLE_MS} delay_probe {DELAY_MS} retrans {RETRANS_MS}")
    server.up()
    witness.spawn("klease-witness", *witness.options())
    wait_for("two votes", lambda: server.status()["voters_up"] == 2)
    return cluster


def test_a_lease_needs_no_probe_to_be_answered():
    """Stalls that recur each second can swallow them all."""
    for ipv6 in (False, True):
        with scope():
            server, witness = pair(ipv6)
            lease = Lease(server, "x").wait()
            for node, peer in ((server, witness), (witness, server)):
                wait_for("its neighbour", lambda: "REACHABLE" in entry(node, peer))
                tune(node, "ucast_probes 0 mcast_probes 0")
            survives(lease, UNCONFIRMED_MS / 1000 + 3)


def test_hearing_a_peer_does_not_keep_a_wrong_address_of_it():
    server, witness = pair(ipv6=False)
    for node, peer in ((server, witness), (witness, server)):
        # So that no probe of the peer's puts it right.
        known = wait_for("the peer's entry", lambda: entry(peer, node)[4:-1])[0]
        peer.ip(f"neigh replace {node.address} dev eth0 lladdr {known} nud permanent")
        node.ip(f"neigh replace {peer.address} dev eth0 lladdr {WRONG} nud reachable")
        wait_for("the right one", lambda: entry(node, peer)[4:-1] not in ([], [WRONG]))
        peer.ip(f"neigh replace {node.address} dev eth0 lladdr {known} nud stale")


ktap.main(globals(), scope)
