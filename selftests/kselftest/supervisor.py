# SPDX-License-Identifier: GPL-2.0
"""A supervisor's socket, its output and its children, when those misbehave."""

import contextlib
import json
import os
import signal
import socket
from pathlib import Path

import ktap
from lab import NOBODY, Cluster, Lease, defer, running, scope, scratch, wait_for
from serving import Service, gone, install_agent

cluster = n1, n2 = Cluster(2, max_ttl="6s")
IDLE = "command = exec sleep 600"
QUICK = ["interval = 300ms", "failures = 2", "check-timeout = 60s"]


def serve(name, *steps, settings=(), under=()):
    return Service(n1, name, *steps, settings=[*QUICK, *settings], ttl=6, under=under)


def test_output_that_nobody_reads_delays_no_move():
    place = scratch()
    os.mkfifo(place / "log")
    pipe = os.open(place / "log", os.O_RDWR | os.O_NONBLOCK)
    notify, sender = (socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) for _ in range(2))
    notify.bind(str(place / "notify"))
    service = serve("mute", IDLE, f"check = test ! -e {place}/sick", under=[
        "sh", "-c", f'NOTIFY_SOCKET={place}/notify exec "$@" >{place}/log 2>&1', "-"])
    service.wait("running")
    for fill in (lambda: os.write(pipe, b"\n" * 4096), lambda: os.write(pipe, b"\n"),
                 lambda: sender.sendto(b"", socket.MSG_DONTWAIT, str(place / "notify"))):
        with contextlib.suppress(BlockingIOError):
            while True:
                fill()
    rival = Lease(n2, "mute", ttl=6)
    (place / "sick").touch()
    rival.wait()
    service.fails("check")
    service.stop()
    os.close(pipe)


def test_a_check_may_print_any_amount_and_its_failure_is_shown():
    place = scratch()
    service = serve("loud", f"check = head -c 2000000 /dev/zero && echo && ls {place}/ready")
    assert "ready" in service.wait("starting", "has not passed yet")["why"]
    (place / "ready").touch()
    assert not service.wait("running")["failures"]


def strays(file, count):
    """Waits until that many have been started."""
    return wait_for("the runs", lambda: file.exists() and len(
        pids := list(map(int, file.read_text().split()))) >= count and pids, 120)


def test_no_process_outlives_its_check_or_agent_call():
    place = scratch()

    def leave(name):
        return f"(setsid sleep 600 & echo $! >>{place}/{name})"
    agent = install_agent(f"#!/bin/sh\n[ $1 = start ] || {leave('agent')}\n")
    service = serve("tidy", f"ocf = {agent}", f"check = {leave('check')}",
                    settings=["on-loss = none", f"require = {leave('require')}"])
    service.wait("running")
    for name in ("agent", "check", "require"):
        assert not any(map(running, strays(place / name, 4)[:-1])), name
    service.stop()
    for name in ("agent", "check", "require"):
        for pid in strays(place / name, 1):
            gone(pid)


def test_no_process_outlives_a_check_that_hangs():
    place = scratch()
    hang = f"require = (setsid sleep 600 & echo $! >>{place}/pids); sleep 600"
    service = Service(n1, "hung", IDLE, settings=[hang, "check-timeout = 5s"])
    service.wait("unfit", "hangs")
    pids = strays(place / "pids", 2)
    assert not running(pids[0])
    service.kill()
    for pid in pids:
        gone(pid)
    service.start()
    service.wait("unfit")


def test_standby_works_when_the_run_folder_is_full():
    service = serve("full", IDLE, under=[
        "unshare", "--mount", "sh", "-c", "mkdir -p /run/klease-services && "
        'mount -t tmpfs -o size=4k none /run/klease-services && exec "$@"', "-"])
    service.wait("running")
    beside = ["nsenter", "--mount", "--target", str(service.process.pid)]
    assert "No space" in n1.run(*beside, "cp", "/dev/zero", "/run/klease-services/x", status=1)
    defer(n1.klease, "standby", "off")
    n1.run(*beside, "klease", "standby")
    n1.klease("check", "full", status=1)
    shown, = json.loads(n1.run(*beside, "klease", "services", "--json"))
    assert shown["state"] == "standby"


def test_a_state_is_true_or_unknown():
    service = serve("silent", IDLE)
    (n1.dir / "services").mkdir()
    defer((n1.dir / "services/silent.conf").unlink)
    (n1.dir / "services/silent.conf").symlink_to(service.file)
    service.wait("running")

    def shown():
        now = service.shown()
        return now["state"], now["steps"][0]["state"]
    defer(n1.klease, "standby", "off")
    service.process.send_signal(signal.SIGSTOP)
    try:
        assert shown() == ("unknown", "unknown")
        text = n1.klease("metrics")
        assert 'fit{service="silent"} 0' in text and 'running{service="silent"}' not in text
        assert "still unknown" in n1.klease("standby", "-w", "1s", status=1)
    finally:
        service.process.send_signal(signal.SIGCONT)
    service.wait("standby")
    n1.klease("standby", "off")
    service.wait("running")

    os.rename(service.socket, f"{service.socket}.gone")
    assert shown() == ("unknown", "unknown")
    assert "still held here" in n1.klease("standby", status=1)
    n1.klease("standby", "off")
    os.rename(f"{service.socket}.gone", service.socket)

    next_event = n1.watch()
    assert next_event("service")["state"] == "running"
    service.kill()
    assert shown() == ("dead", "unknown")
    while next_event("service")["state"] != "dead":
        pass
    service.start()
    while next_event("service")["state"] != "running":
        pass
    service.stop()
    assert shown() == ("stopped", "stopped") and not Path(service.socket).exists()


def test_other_users_can_only_look():
    service = serve("guarded", IDLE)
    service.wait("running")
    user = n1.spawn(*NOBODY, "python3", "-c", f"""if True:
        import socket
        clients = [socket.socket(socket.AF_UNIX) for _ in range(300)]
        for client in clients:
            client.connect("{service.socket}")
        clients[0].send(b"pause")
        print(clients[0].makefile().readline(), clients[-1].recv(1), flush=True)
        input()""")
    assert "(hidden)" in user.stdout.readline() and "b''" in user.stdout.readline()
    assert len(os.listdir(f"/proc/{service.process.pid}/fd")) < 100
    assert service.state()["state"] == "running"
    n1.run(*NOBODY, "klease", "pause", "guarded", status=77)
    n1.klease("pause", "guarded")
    assert service.state()["state"] == "paused"


ktap.main(globals(), scope)
