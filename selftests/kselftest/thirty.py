# SPDX-License-Identifier: GPL-2.0
"""Thirty non-voters, whose heartbeats take much of an emulated CPU."""

import ktap
from lab import LONG_TTL, LOST, Cluster, Lease, scope, take_over


def records_for(node, voter):
    """What 20 acquisitions and releases make a voter send and receive."""
    def count():
        status = voter.status()
        return status["tx_records"] + status["rx_records"]
    before = count()
    for i in range(20):
        assert not Lease(node, f"{node.name}-{i}").wait().release()
    return count() - before


def test_thirty_non_voters():
    cluster = Cluster(33, start=False, max_ttl=f"{LONG_TTL}s")
    voters, others = cluster[:3], cluster[3:]
    names = [node.name for node in others]
    for node in cluster[:4]:
        node.up(non_voters=names)
    cluster.wait_ready(voters)
    Lease(others[0], "ready").wait().release()
    alone = records_for(others[0], voters[0])

    for node in others[1:]:
        node.up(non_voters=names)
    with scope():
        leases = [Lease(node, f"of-{node.name}", LONG_TTL) for node in others]
        assert all(lease.wait().token() for lease in leases)
        assert voters[0].leases()["of-n33"]["hint"]["node"] == "n33"
    assert records_for(others[-1], voters[0]) < 1.5 * alone
    status = others[0].status()
    assert (status["role"], status["voters"], len(status["peers"])) == ("non-voter", 3, 3)
    assert sum(peer["up"] for peer in voters[0].status()["peers"]) == 32

    old, new = Lease(others[0], "x").wait(), Lease(others[1], "x")
    token = old.token()
    others[0].isolate()
    take_over(old, new, token)
    # They make no quorum, however many they are.
    voters[0].isolate()
    voters[1].isolate()
    new.wait(LOST)


ktap.main(globals(), scope)
