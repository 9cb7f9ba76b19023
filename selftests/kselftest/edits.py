# SPDX-License-Identifier: GPL-2.0
"""Reloading a service file; and notify, successes, start and stop."""

import json

import ktap
from lab import Cluster, Lease, scope, scratch, wait_for
from serving import Service, gone, read_pid

TTL = 6
QUICK = ["interval = 300ms", "check-timeout = 60s"]
IDLE = "command = exec sleep 3000"
cluster = n1, n2 = Cluster(2, max_ttl="8s")


def serve(name, *steps, settings=()):
    return Service(n1, name, *steps, settings=[*QUICK, *settings], ttl=TTL)


def edit(service, *steps, settings=(), ttl=TTL, status=0):
    service.write(*steps, settings=[*QUICK, *settings], ttl=ttl)
    return n1.klease("reload", service.name, status=status)


def lines(file, count):
    return wait_for(f"{count} lines", lambda: file.exists() and len(
        found := file.read_text().splitlines()) >= count and found, 120)


def test_a_reload_restarts_only_what_it_must():
    log = scratch() / "log"

    def command(name):
        return (f"command = trap 'echo -{name} >>{log}; exit' TERM; echo +{name} >>{log}; "
                "while :; do sleep 1 & wait; done")

    def up(name):
        return f"check = grep -q +{name} {log} && ! grep -q -- -{name} {log}"
    a, b, c = command("a"), command("b"), command("c")
    service = serve("edited", "ip = 192.0.2.71", a, up("a"), b, up("b"), "ip = 192.0.2.72")
    before = service.wait("running")

    edit(service, a, up("a"), "ip = 192.0.2.73", "check = true", b, up("b"), "ip = 192.0.2.72",
         settings=["prefer = n1", "failures = 1", "require = true", "on-loss = none"], ttl=8)
    assert set(n1.gates()) == {"192.0.2.72/24", "192.0.2.73/24"}
    assert lines(log, 2) == ["+a", "+b"]
    wait_for("the new TTL", lambda: n1.leases()["edited"]["ttl_ns"] == 8 * 10**9)

    edit(service, a, up("a"), "ip = 192.0.2.73", c, up("c"), "ip = 192.0.2.72", ttl=8)
    assert lines(log, 4) == ["+a", "+b", "-b", "+c"]
    now = service.state()
    assert (now["state"], now["token"], now["failures"]) == ("running", before["token"], 0), now
    assert {step["state"] for step in now["steps"]} == {"running"}

    # An address that a reload has added is watched like any other.
    n1.ip("address del 192.0.2.73/24 dev eth0")
    wait_for("its return", lambda: "192.0.2.73" in n1.run("ip", "address"))
    service.stop()
    assert lines(log, 6)[4:] == ["-c", "-a"] and not n1.gates()


def test_a_bad_edit_changes_nothing():
    pid = scratch() / "pid"
    main = f"command = echo $$ >{pid}; exec sleep 3000"
    service = serve("kept", main)
    before, first = service.wait("running"), read_pid(pid)
    for steps, settings, cause in (
            (["comand = true"], [], "unknown step"),
            (["start = true"], [], "no fence"),
            (["start = true"], ["on-loss = reboot"], "takes effect at the next start"),
            (["ip = 203.0.113.9/24 absent"], [], "there is no interface"),
            ([], ["require = false"], "status 1")):
        error = edit(service, IDLE, *steps, settings=settings, status=78)
        assert "kept.conf:" in error and cause in error, error
    assert "max-ttl" in edit(service, main, ttl=9, status=78)
    assert "kept.conf:2" in n1.klease("reload", status=78)
    now = service.state()
    assert (now["token"], now["digest"]) == (before["token"], before["digest"])
    assert read_pid(pid) == first

    service.write(IDLE, settings=QUICK, ttl=TTL)
    n1.klease("reload")
    gone(first)
    assert not json.loads(n1.klease("services", "kept", "--json"))[0]["edit_pending"]


def test_notify_runs_for_each_change_and_delays_nothing():
    place = scratch()
    hook = f"notify = echo $KLEASE_STATE >>{place}/log; until [ -e {place}/go ]; do sleep 1; done"
    rival = Lease(n2, "told", ttl=TTL).wait()
    service = serve("told", IDLE, settings=[hook])
    service.wait("waiting")
    rival.release()
    service.wait("running")
    assert lines(place / "log", 1) == ["resting"]
    (place / "go").touch()
    service.stop()
    assert (place / "log").read_text().split() == [
        "resting", "waiting", "starting", "running", "stopping", "stopped"]


def test_successes_keep_a_flapping_node_unfit():
    place = scratch()
    flap = (f"require = echo >>{place}/runs; n=$(wc -l <{place}/runs); "
            "[ $n -gt 7 -o $((n % 3)) != 1 ]")
    service = serve("shaky", f"command = wc -l <{place}/runs >{place}/seen; exec sleep 3000",
                    settings=[flap, "successes = 3"])
    service.wait("running")
    assert int(lines(place / "seen", 1)[0]) >= 10


def test_start_and_stop_run_once_and_a_stop_is_owed_until_it_succeeds():
    place = scratch()
    log, stubborn, broken = place / "log", place / "stubborn", place / "broken"
    service = serve("paired", f"start = echo up >>{log}; sleep 3000 & echo $! >{place}/pid; "
                    f"test ! -e {broken}", f"stop = test ! -e {stubborn} && echo down >>{log}",
                    settings=["on-loss = none"])
    before = service.wait("running")
    left = read_pid(place / "pid")
    stubborn.touch()
    service.kill()
    service.start()
    service.wait("unfit", "stop test")
    gone(left)
    stubborn.unlink()
    service.runs_again(before)
    service.stop()
    assert lines(log, 4) == ["up", "down", "up", "down"]

    broken.touch()
    service.start()
    service.fails("did not start")
    assert lines(log, 6)[4:6] == ["up", "down"]


ktap.main(globals(), scope)
