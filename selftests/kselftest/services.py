# SPDX-License-Identifier: GPL-2.0
"""Services of commands and checks: where they run, and what moves them."""

import ctypes
import json
import os
import signal
import socket
import threading
import time
from pathlib import Path
from unittest import mock

import ktap
from lab import (LOST, NOBODY, TTL, Cluster, Lease, can_act, defer, group_member, lib, running,
                 scope, scratch, wait_for)
from serving import Service, gone, read_pid

cluster = n1, n2, n3 = Cluster()
IDLE = "command = exec sleep 600"
QUICK = ["interval = 300ms", "failures = 2"]


def pair(name, *steps, settings=()):
    """It runs on n1, and n2 waits. In a step, NODE stands for the name of the node."""
    def on(node):
        return Service(node, name, *(step.replace("NODE", node.name) for step in steps),
                       settings=[line.replace("NODE", node.name) for line in settings])
    first = on(n1)
    first.wait("running")
    second = on(n2)
    second.wait("waiting")
    return first, second


def test_steps_start_from_the_top_and_stop_from_the_bottom():
    place = scratch()
    place.chmod(0o777)

    def command(name):
        return (f"command = trap 'echo -{name} >>{place}/log; exit' TERM; "
                f"echo +{name} $USER $KLEASE_NAME $KLEASE_TOKEN >>{place}/log; "
                "while :; do sleep 1 & wait; done")
    service = Service(n1, "order", command("a"), f"check = test -e {place}/go", command("b"),
                      settings=["user = nobody", *QUICK])
    service.wait_step(1, "starting")
    assert service.shown()["steps"][2] == {
        "kind": "command", "subject": command("b")[10:], "state": "stopped", "fence": "kill"}
    wait_for("a", (place / "log").exists)
    (place / "go").touch()
    token = service.wait("running")["token"]
    wait_for("b", lambda: "+b" in (place / "log").read_text())
    assert "already" in n1.klease("serve", "order", "-c", service.file, status=1)

    shown = json.loads(n1.run(*NOBODY, "klease", "services", "--json"))[0]
    assert shown["node"] == "n1" and 0 < time.time() - shown["since_us"] / 1e6 < 300
    text = n1.klease("services", "order")
    assert text.splitlines()[1].split()[:3] == ["order", "running", "n1"] and "fence: kill" in text
    service.stop()
    assert (place / "log").read_text().splitlines() == [
        f"+a nobody order {token}", f"+b nobody order {token}", "-b", "-a"]
    n1.klease("check", "order", status=1)


def test_the_main_process_dies_and_a_helper_lives_on():
    """Its state goes to watch, and to the metrics."""
    place = scratch()
    deaf = f"""setsid sh -c 'trap "" TERM; echo $$ >{place}/h.NODE; exec sleep 600'"""
    first, second = pair("helped", f"command = {deaf} & echo $$ >{place}/NODE; exec sleep 600")
    helper, next_event = read_pid(place / "h.n1"), n1.watch()
    os.kill(read_pid(place / "n1"), signal.SIGKILL)
    second.wait("running")
    assert not running(helper)
    while not (event := next_event("service"))["failures"]:
        pass
    assert event["name"] == "helped" and "status 137" in event["last_failure"]
    first.wait("waiting")
    for node, lines in ((n1, ['failures_total{service="helped"} 1', 'running{service="helped"} 0']),
                        (n2, ['running{service="helped"} 1', 'fit{service="helped"} 1'])):
        text = node.klease("metrics")
        assert all(f"\nklease_service_{line}\n" in text for line in lines), text
    n2.run(Path(os.environ["TOOLS"], "usr/bin/promtool"), "check", "metrics", stdin=text)


def test_checks_and_requirements():
    place = scratch()
    first, second = pair("checked", IDLE, f"check = [ ! -e {place}/hang.NODE ] || sleep 600",
                         settings=[f"require = ! ls {place}/cut.NODE", "check-timeout = 8s",
                                   *QUICK])
    (place / "hang.n1").touch()
    first.fails("hangs")
    second.wait("running")
    (place / "hang.n1").unlink()

    (place / "cut.n1").touch()
    first.wait("unfit", "cut.n1")
    # With no hint of the other's tenure, a lease that is not awaited is not listed at all.
    assert not n1.leases().get("checked", {}).get("waiters")
    before = second.wait("running")["failures"]
    (place / "cut.n2").touch()
    second.fails("require", after=before)
    second.wait("unfit", "require")
    (place / "cut.n1").unlink()
    first.wait("running")


def test_the_last_fit_node_keeps_trying_ever_more_slowly():
    place = scratch()
    service = Service(n1, "broken", f"command = date +%s.%N >>{place}/starts; ! ls {place}/bad",
                      f"check = test -e {place}/good")
    service.until("four tries", lambda s: s["failures"] >= 4)
    starts = list(map(float, (place / "starts").read_text().split()))
    assert all(b - a >= 2**i for i, (a, b) in enumerate(zip(starts, starts[1:4])))


def test_a_stop_that_hangs():
    place = scratch()
    first, second = pair("deaf", f"command = trap '' TERM; echo $$ >{place}/NODE; exec sleep 600",
                         settings=["stop-timeout = 1s"])
    pid = read_pid(place / "n1")
    n3.klease("handover", "deaf", "--to", "n2")
    assert not running(pid)
    first.fails("was killed")
    first.wait("waiting")
    n1.klease("handover", "deaf", "--to", "n1")
    first.wait("running")


def test_preference_and_failback():
    place = scratch()

    def on(node, *more):
        return Service(node, "picky", IDLE, settings=[
            "prefer = n1 N2", f"require = test ! -e {place}/{node.name}", *QUICK, *more])
    third = on(n3)
    third.wait("running")
    second = on(n2)
    second.wait("waiting")
    first = on(n1)
    first.wait("waiting")
    # Without failback it stays; when it is free, the order counts and not the age.
    time.sleep(TTL * 1.5)
    assert third.state()["state"] == "running" and not third.state()["failures"]
    (place / "n3").touch()
    first.wait("running")
    assert "starting" not in second.log.read_text()

    first.stop()
    held = second.wait("running")
    n2.klease("pause", "picky")
    first = on(n1, "failback = 1s")
    first.wait("waiting")
    time.sleep(4)
    assert second.state()["token"] == held["token"]
    n2.klease("resume", "picky")
    first.wait("running")
    assert not second.wait("waiting")["failures"]


def test_a_node_that_failed_lets_the_others_go_first():
    place = scratch()
    services = [Service(node, "third", f"command = sleep 3; test {node.name} = n3 && sleep 600",
                        f"check = touch {place}/{node.name}", settings=["prefer = n1 n2 n3"])
                for node in cluster]
    services[2].wait("running")
    assert all(service.state()["failures"] <= 1 for service in services)


def test_standby_lasts_and_pause_ignores_failures():
    place = scratch()
    first, second = pair("kept", IDLE, f"check = test ! -e {place}/NODE", settings=QUICK)
    assert "on n1" in n2.klease("pause", "kept", status=1)
    n1.klease("pause", "kept")
    (place / "n1").touch()
    time.sleep(3)
    (place / "n1").unlink()
    n1.klease("resume", "kept")
    time.sleep(1)
    assert (first.state()["state"], first.state()["failures"]) == ("running", 0)

    defer(n1.klease, "standby", "off")
    n1.klease("standby")
    assert first.state()["state"] == "standby"
    second.wait("running")
    second.stop()
    first.stop()
    n1.klease("down")
    first.start()
    first.wait("unfit", "not running")
    n1.up()
    cluster.wait_ready()
    first.wait("standby")
    n1.klease("check", "kept", status=1)
    n1.klease("standby", "off")
    first.wait("running")

    n1.klease("pause", "kept")
    (place / "n1").touch()
    n1.klease("resume", "kept")
    first.fails("check")


def test_commands_and_their_output_are_for_root_alone():
    place = scratch()
    notify = place / "notify"
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    listener.bind(str(notify))
    told = []

    def listen():
        while True:
            told.append(listener.recv(999))
    threading.Thread(target=listen, daemon=True).start()
    watcher = n1.spawn(*NOBODY, "klease", "watch", "--json")
    watcher.stdout.readline()
    with mock.patch.dict(os.environ, NOTIFY_SOCKET=str(notify)):
        service = Service(n1, "private", "command = PASSWORD=SECRET sleep 600; exit",
                          f"check = echo SECRET; test ! -e {place}/sick",
                          settings=[f"require = echo SECRET; test ! -e {place}/unfit", *QUICK])
    service.file.chmod(0o600)

    def seen_by_others():
        return n1.run(*NOBODY, "sh", "-c", "klease services private; klease services --json; "
                      "klease list; klease metrics; "
                      "cat /run/klease-services/* /proc/[0-9]*/cmdline; true")
    service.wait("running")
    assert "running  command (hidden)" in (text := seen_by_others()) and "SECRET" not in text
    (place / "sick").touch()
    service.fails("status 1: SECRET")
    (place / "unfit").touch()
    service.wait("unfit", "SECRET")
    assert "check (hidden)" in (text := seen_by_others()) and "SECRET" not in text
    assert "status 1: SECRET" in n1.klease("services", "private")
    for event in watcher.stdout:
        assert "SECRET" not in event
        if '"unfit"' in event:
            break
    wait_for("its status", lambda: any(b"STATUS=unfit: require" in line for line in told))
    assert not any(b"SECRET" in line for line in told)


def test_a_user_cannot_pass_for_klease_itself():
    user = group_member()
    for name, value in (("node:n1", "guard"), ("fence_klease", ""), ("klease-log", ""),
                        ("ip:192.0.2.9", ""), ("squat", "klease-service squat")):
        assert "reserved" in n1.run(*user, "klease", "acquire", name, "--value", value, status=77)

    n1.run(*user, "klease", "acquire", "squat", "--ttl", f"{TTL}s", "--value", "service squat")
    service = Service(n2, "squat", IDLE)
    service.wait("waiting")
    shown = wait_for("the hint", lambda: (now := service.shown()).get("lease_node") and now)
    assert "node" not in shown
    assert "another program holds its lease, on n1" in n2.klease("services")
    n1.klease("release", "squat")
    service.wait("running")
    assert service.shown()["node"] == "n2"


def test_a_planned_move_gives_a_slow_stop_its_time():
    """Longer than the 30 s that other holders get. The two stops run side by side."""
    place = scratch()
    slow = (f"command = done={place}/$KLEASE_NAME; "
            "trap '[ -e $done ] || sleep 33; touch $done; exit' TERM; "
            "touch $done.up; while :; do sleep 1 & wait; done")
    alone, = Cluster(1)
    services = [Service(n1, "moved", slow), Service(alone, "downed", slow)]
    for service in services:
        service.wait("running")
        wait_for("its trap", (place / f"{service.name}.up").exists)
    heir = Lease(n2, "moved")
    down = alone.spawn("klease", "down", "--release")
    n3.klease("handover", "moved", "--to", "n2")
    assert heir.token() and down.wait(120) == 0 and not down.stderr.read()
    for service in services:
        assert (place / service.name).exists() and not service.state()["failures"]


def test_a_limit_that_the_operator_gives_still_kills():
    place = scratch()
    service = Service(n1, "hurried",
                      f"command = trap '' TERM; echo $$ >{place}/pid; exec sleep 600")
    pid, heir = read_pid(place / "pid"), Lease(n2, "hurried")
    service.wait("running")
    n1.klease("handover", "hurried", "--to", "n2", "-w", "5s")
    assert heir.token() and not running(pid) and "longer than" not in service.log.read_text()


def test_the_kernel_needs_no_supervisor():
    place = scratch()
    first, second = pair("alone", f"command = echo $$ >{place}/NODE; exec sleep 600")
    orphan, before = read_pid(place / "n1"), first.state()
    second.stop()
    first.kill()
    assert first.shown()["state"] == "dead" and running(orphan)
    (place / "n1").unlink()
    first.start()
    first.runs_again(before)
    gone(orphan)

    pid, rival = read_pid(place / "n1"), Lease(n2, "alone")
    first.process.send_signal(signal.SIGSTOP)
    n1.isolate()
    rival.wait()
    assert not can_act(pid)
    first.process.send_signal(signal.SIGCONT)
    n1.heal()
    first.fails("lost")
    first.wait("waiting")


def test_a_cgroup_is_bound_before_its_programs_run():
    """What the step `unit` rests on; cluster/services has it under systemd."""
    root, starting = scratch(), 1
    n1.run("mount", "-t", "cgroup2", "none", root)
    defer(n1.run, "umount", root)

    def start(group, script="echo; exec sleep 600"):
        (root / group).mkdir(parents=True, exist_ok=True)
        return n1.spawn("sh", "-c", f"echo $$ >{root}/{group}/cgroup.procs; exec sh -c '{script}'")

    def rule(lease, path, flags=0):
        return lib.klease_bind_cgroup(lease.handle, b"rule", path, ctypes.c_uint(flags))

    for flags, late in ((starting, -signal.SIGKILL), (0, 0)):
        lease = Lease(n1, "group", keepalive=60).wait()
        assert not rule(lease, b"/unit", flags) and rule(lease, b"unit") < 0
        inside, below, beside = start("unit"), start("unit/below"), start("unit2")
        assert all(child.stdout.readline() for child in (inside, below, beside))
        n1.isolate()
        lease.wait(LOST)
        n1.heal()
        assert inside.wait(30) < 0 and below.wait(30) < 0 and beside.poll() is None
        cleanup = start("unit", "echo ran")
        assert (cleanup.wait(30), cleanup.stdout.read()) == (late, "" if late else "ran\n")
        assert rule(lease, b"/unit") < 0 and not rule(lease, None)
        assert start("unit", "true").wait(30) == 0


ktap.main(globals(), scope)
