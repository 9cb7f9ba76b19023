# SPDX-License-Identifier: GPL-2.0
"""When a lease is renewed, when a renewal is sent again, and when the holder is warned."""

import itertools
import re
import time

import ktap
from lab import (HELD, LOST, OVERDUE, TTL, Cluster, Lease, defer, group_member, scope,
                 set_parameter, trace, wait_for)
from serving import Service

LONG = 8
n1, n2, n3 = Cluster(max_ttl=f"{LONG}s")


def gaps(times):
    return [later - earlier for earlier, later in itertools.pairwise(times)]


def is_eager(name):
    """A lease that is not never begins a term within a quarter of the TTL after the last."""
    def terms():
        found = re.findall(rf"name={name} state=held .* deadline=(\d+)", read())
        return sorted({int(deadline) / 1e9 for deadline in found})

    with scope():
        read = trace("klease_state")
        wait_for("renewals", lambda: time.sleep(0.1) or len(terms()) > 3)
        return min(gaps(terms())) < TTL / 4


def test_so_many_leases_renew_early():
    set_parameter("max_eager", 1)
    first = Lease(n1, "first").wait()
    Lease(n1, "second").wait()
    assert is_eager("first") and not is_eager("second")
    assert not first.release()
    assert is_eager("second")


def test_only_root_needs_no_place_for_its_processes():
    set_parameter("max_eager", 0)
    for name, user in (("roots", []), ("users", group_member())):
        child = n1.spawn(*user, "klease", "run", name, "--ttl", f"{TTL}s", "--",
                         "sh", "-c", "echo; exec cat")
        defer(child.communicate)
        child.stdout.readline()
        assert is_eager(name) == (not user)


def test_a_service_leaves_its_place_to_others():
    set_parameter("max_eager", 1)
    Service(n1, "busy", "command = exec sleep 600").wait("running")
    assert is_eager("busy")
    Lease(n1, "bare").wait()
    assert is_eager("bare")


def test_a_renewal_is_sent_again_when_a_voter_is_heard():
    """The timer is never early, so a shorter gap than its own has another cause."""
    def sends():
        found = re.findall(r"(\d+\.\d+): klease_send: name=back peer=n2 type=accept \S+ "
                           r"counter=(\d+)", read())
        return [float(at) for at, counter in found if counter == found[0][1]]

    set_parameter("max_eager", 0)
    for _ in range(5):
        with scope():
            lease = Lease(n1, "back", ttl=LONG).wait()
            n1.isolate()
            deadline, read = lease.deadline(), trace("klease_send")
            wait_for("the longest interval", lambda: len(sends()) >= 3 or not lease.token())
            n1.heal()
            wait_for("the renewal", lambda: lease.deadline() != deadline)
            if lease.token() and min(gaps(sends())[2:]) < 0.95 * LONG / 16:
                return
    raise AssertionError("it always waited for its timer")


def test_a_holder_chooses_its_notice():
    for notice, meant in ((0, TTL / 3), (TTL / 100, TTL / 10), (TTL / 5, TTL / 5), (TTL, TTL / 2)):
        lease = Lease(n1, f"notice-{notice}", keepalive=0.01, notice=notice).wait()
        deadline = lease.deadline()
        while (before := time.monotonic()) and (state := lease.state()) == HELD:
            deadline = max(deadline, lease.deadline())
            assert before < deadline - meant + 1e-3
            time.sleep(0.01)
        assert state in (OVERDUE, LOST) and time.monotonic() > deadline - meant - 1e-3


def test_a_service_chooses_its_notice():
    service = Service(n1, "late", "command = exec sleep 600", settings=[f"notice = {TTL / 8}s"])
    service.wait("running")
    next_event = n1.watch()
    n1.isolate()
    defer(n1.heal)
    assert next_event("overdue")["remaining_ns"] <= TTL / 8 * 1e9
    service.fails("lost")


ktap.main(globals(), scope)
