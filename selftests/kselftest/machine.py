# SPDX-License-Identifier: GPL-2.0
"""Tests that change the whole guest, and so run alone."""

import errno
import os
import subprocess
import time
from pathlib import Path

import ktap
from lab import (LOST, PATIENCE, REFUSED, TTL, WAITING, Cluster, Lease, churn, defer, scope,
                 serial, set_parameter, wait_for)


def test_full_table():
    n1, n2 = Cluster(2)
    # A request that is over keeps its entry on n2 until it is closed, and on n1 not.
    Lease(n2, "kept", keepalive=0.01).wait(LOST)
    wait_for("n1 to forget it", lambda: not n1.status()["leases"])
    set_parameter("max_leases", 1)
    assert Lease(n2, "more").error == errno.ENOSPC
    assert Lease(n1, "other").wait(REFUSED).reason() == "full"


def request_as(user, lease):
    """A new name on an old descriptor. Returns the error."""
    lease.release()
    lease.name = f"name{next(serial)}".encode()
    os.seteuid(user)
    try:
        return lease.request()
    finally:
        os.seteuid(0)


def test_a_user_cannot_fill_the_table_with_leases_that_are_over():
    n1, n2 = Cluster(2)
    lease, other = Lease(n1, "a").wait(), Lease(n1, "b").wait()
    set_parameter("max_leases", 32)
    set_parameter("max_per_user", 4)
    errors = {request_as(65534, lease) for _ in range(200)}
    assert errors == {0, errno.EDQUOT}, errors
    assert not request_as(65533, other)
    for node in (n1, n2):
        Lease(node, node.name).wait()
    wait_for("its share to come back", lambda: not request_as(65534, lease))


def test_users_together_leave_room_for_root():
    n1, n2 = Cluster(2)
    leases = [Lease(n1, "first") for _ in range(32)]
    set_parameter("max_leases", 32)
    set_parameter("max_per_user", 4)
    errors = [request_as(60000 + i, lease) for i, lease in enumerate(leases)]
    assert errors.count(0) <= 24 and set(errors) == {0, errno.ENOSPC}, errors
    for node in (n1, n2):
        Lease(node, node.name).wait()


def suspend():
    """As far as freezing the processes. cluster/faults lets a guest really sleep."""
    for path, value, usual in (("/sys/power/pm_test", "freezer", "none"),
                               ("/sys/module/suspend/parameters/pm_test_delay", "0", "5"),
                               ("/sys/power/sync_on_suspend", "0", "1")):
        defer(Path(path).write_text, usual)
        Path(path).write_text(value)
    Path("/sys/power/state").write_text("freeze")


def test_the_clock_does_not_stop_before_a_deadline_that_was_shown():
    node, = Cluster(1, max_ttl="4s")
    for stop_first in (False, True):
        lease = Lease(node, f"x{stop_first}", ttl=4).wait()
        deadline = lease.deadline()
        if stop_first:
            node.klease("down")
        suspend()
        assert time.monotonic() >= deadline
        assert lease.wait(LOST).reason() == ("node-down" if stop_first else "suspend")


def long_a_distant_deadline_refuses_the_suspend():
    node, = Cluster(1, max_ttl="25s", drift_ppm=1000)
    lease = Lease(node, "x", ttl=25).wait()
    try:
        suspend()
        raise AssertionError("it slept")
    except OSError as error:
        assert error.errno == errno.EBUSY and "cannot suspend" in node.run("dmesg")
    assert lease.wait(LOST).reason() == "suspend"
    node.cluster.wait_ready()
    Lease(node, "y").wait()
    suspend()


def test_clock_beyond_the_bound():
    node, = Cluster(1, drift_ppm=50000)
    lease, waiter = Lease(node, "x").wait(), Lease(node, "x")
    defer(node.run, "slew", "0")
    node.run("slew", "-10")
    assert lease.wait(LOST).reason() == "clock"
    time.sleep(TTL * 1.5)
    assert waiter.state() == WAITING and "drift-ppm" in node.klease("status")
    assert "drift-ppm = 50000" in node.run("dmesg")
    node.run("slew", "0")
    waiter.wait()


def test_allocation_failures():
    """With every other atomic allocation failing."""
    n1, n2, n3 = Cluster()
    knobs = Path("/sys/kernel/debug/failslab")
    leases = [Lease(node, "x") for node in (n1, n2, n3)]
    defer((knobs / "probability").write_text, "0")
    for name, value in (("verbose", 0), ("times", -1), ("probability", 50)):
        (knobs / name).write_text(str(value))
    end = time.monotonic() + 2 * TTL
    while time.monotonic() < end:
        assert sum(bool(lease.token()) for lease in leases) <= 1
    (knobs / "probability").write_text("0")
    assert n1.status()["tx_errors"]
    Lease(n1, "after").wait()


if not os.path.exists("/sys/kernel/debug/failslab"):
    del test_allocation_failures  # only the debug kernel can inject them


def test_gates_pin_their_module_and_go_with_their_namespace():
    node, = Cluster(1, start=False)
    node.klease("fence", "mark", "x", "1")
    node.klease("fence", "ip", "x", "192.0.2.100/24", "--dev", "eth0")
    assert "in use" in node.run("rmmod", "klease-nf", status=1)
    node.delete()
    wait_for("the gates to go", lambda: Path("/sys/module/klease_nf/refcnt").read_text() == "0\n")


def test_module_unloaded_under_load():
    n1, n2, n3 = Cluster()
    n1.run("rmmod", "dm-klease", "klease-nf")
    defer(subprocess.run, ["sh", "-c", "load-module dm-klease; load-module klease-nf"])
    watch = n1.spawn("klease", "watch")
    for name in "bcd":
        n1.klease("acquire", name, "--ttl", "2s")
    stop = churn(n2)
    with scope():
        lease = Lease(n3, "pins").wait()
        assert "in use" in n1.run("rmmod", "klease", status=1)
        assert lease.token()
    stop()
    # Its renewals keep datagrams in flight. A slow guest may lose it at once, which is 75.
    assert n1.spawn("klease", "acquire", "a", "--ttl", "100ms").wait(2 * PATIENCE) in (0, 75)
    wait_for("rmmod", lambda: not subprocess.run(["rmmod", "klease"],
                                                 capture_output=True).returncode)
    assert watch.wait(PATIENCE) == 69 and "lost d" in watch.stdout.read()
    assert "not loaded" in n1.klease("check", "d", status=69)
    assert "not loaded" in n1.klease("acquire", "d", status=69)


def test_tokens_survive_wall_clocks():
    """All nodes stop, and wake in another year: one far ahead, and then a dead battery's."""
    running = cluster = Cluster()
    defer(lambda offset: time.clock_settime(time.CLOCK_REALTIME, time.monotonic() + offset),
          time.time() - time.monotonic())
    token = Lease(cluster[0], "x").wait().token()
    for year, (first, second) in ((2060, cluster[:2]), (2001, cluster[1:])):
        for node in running:
            node.klease("down")
        running = first, second
        time.clock_settime(time.CLOCK_REALTIME, (year - 1970) * 365.25 * 86400)
        first.up()
        second.up()
        token, before = Lease(second, "x").wait().token(), token
        assert token > before


ktap.main(globals(), scope)
