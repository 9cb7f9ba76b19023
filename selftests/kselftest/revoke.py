# SPDX-License-Identifier: GPL-2.0
"""klease revoke."""

import ctypes
import time
from concurrent.futures import ThreadPoolExecutor

import ktap
from lab import LOST, NOBODY, TTL, Cluster, Lease, lib, scope, survives, take_over, wait_for

cluster = n1, n2, n3, n4 = Cluster(4, start=False)
for node in cluster:
    node.up(non_voters=["n4"])
cluster.wait_ready(cluster[:3])
wait_for("the non-voter", lambda: (status := n4.status())["quorum"] and not status["quarantine_ns"])


def revoke(node, lease):
    """When the command has returned, every deadline that the holder was shown has passed."""
    child, deadline = node.spawn("klease", "revoke", lease.name, "-w", "60s"), 0
    while child.poll() is None:
        deadline = max(deadline, lease.deadline())
        time.sleep(0.01)
    assert not child.returncode, child.stderr.read()
    assert time.monotonic() > deadline > 0 and lease.state() == LOST


def test_from_any_node():
    for holder, revoker in ((n1, n2), (n1, n1), (n1, n4), (n4, n3)):
        lease, bystander = Lease(holder, "x").wait(), Lease(holder, "bystander").wait()
        revoke(revoker, lease)
        assert lease.reason() == "revoked" and bystander.token()
        bystander.close()


def test_the_next_tenure_is_spared():
    old = Lease(n1, "y").wait()
    heir, token = Lease(n2, "y"), old.token()
    child = n3.spawn("klease", "revoke", "y", "-w", "60s")
    take_over(old, heir, token)
    assert not child.wait()
    survives(heir, 2 * TTL)


def test_a_holder_that_the_revoker_cannot_reach():
    n1.ip(f"route add blackhole {n2.address}")
    revoke(n2, Lease(n1, "far").wait())
    n1.ip(f"route del blackhole {n2.address}")


def test_two_at_once():
    lease = Lease(n1, "twice").wait()
    heir = Lease(n2, "twice")
    with n2.entered():
        handles = [ctypes.c_void_p(lib.klease_open()) for _ in range(2)]
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda handle: lib.klease_revoke(
            handle, b"twice", ctypes.c_uint64(60 * 10**9)), handles)) == [0, 0]
    for handle in handles:
        lib.klease_close(handle)
    assert lease.state() == LOST
    survives(heir.wait())


def test_a_command_hears_why():
    child = n1.spawn("klease", "run", "told", "--ttl", f"{TTL}s", "--", "sh", "-c",
                     "trap 'echo term; exit' TERM; echo up; sleep 600 & wait")
    assert child.stdout.readline() == "up\n"
    n2.klease("revoke", "told", "-w", "60s")
    assert child.wait() == 75 and "revoked" in child.stderr.read()


def test_a_free_lease_and_a_user():
    assert "nobody" in n1.spawn("klease", "revoke", "free").communicate()[1]
    Lease(n2, "free").wait()
    lease = Lease(n1, "mine").wait()
    assert "CAP_SYS_ADMIN" in n2.run("setpriv", "--bounding-set=-sys_admin", "klease", "revoke",
                                     "mine", status=77)
    n2.run(*NOBODY, "klease", "revoke", "mine", status=77)
    survives(lease)


def test_without_a_quorum_it_fails():
    lease = Lease(n1, "kept").wait()
    n3.isolate()
    wait_for("the news", lambda: not n3.status()["quorum"])
    assert "no quorum" in n3.klease("revoke", "kept", "-w", "1s", status=69)
    waiting = n3.spawn("klease", "revoke", "other", "-w", "60s")
    n3.klease("down")
    assert waiting.wait() == 69
    n3.heal()
    survives(lease)


ktap.main(globals(), scope)
