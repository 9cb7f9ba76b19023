# SPDX-License-Identifier: GPL-2.0
"""Tests that change the whole guest, and so run alone."""

import errno
import os
import subprocess
import time
from pathlib import Path

import ktap
from lab import (LOST, PATIENCE, REFUSED, TTL, WAITING, Cluster, Lease, churn, defer, scope,
                 set_parameter, wait_for)


def test_full_table():
    n1, n2 = Cluster(2)
    # A request that is over keeps its entry on n2 until it is closed, and on n1 not.
    Lease(n2, "kept", keepalive=0.01).wait(LOST)
    wait_for("n1 to forget it", lambda: not n1.status()["leases"])
    set_parameter("max_leases", 1)
    assert Lease(n2, "more").error == errno.ENOSPC
    assert Lease(n1, "other").wait(REFUSED).reason() == "full"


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
    """Field case 8, with every other atomic allocation failing."""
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
    for name in "abcd":
        n1.klease("acquire", name, "--ttl", "100ms" if name == "a" else "2s")
    stop = churn(n2)
    with scope():
        lease = Lease(n3, "pins").wait()
        assert "in use" in n1.run("rmmod", "klease", status=1)
        assert lease.token()
    stop()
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
