# SPDX-License-Identifier: GPL-2.0
"""The demo tells its story, and leaves no guest behind however it ends."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import ktap
from vm.guest import wait_for

DEMO = [sys.executable, "-B", Path(__file__).with_name("demo.py")]


def guests_of(pid):
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [child for child in children if b"qemu-system" in command_line(child)]


def command_line(pid):
    try:
        return Path(f"/proc/{pid}/cmdline").read_bytes()
    except OSError:
        return b""


def ended_by(sig, meddle=lambda demo, guests: None):
    with subprocess.Popen(DEMO, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                          start_new_session=True,
                          preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as demo:
        guests = wait_for("three guests", lambda: len(found := guests_of(demo.pid)) == 3 and found,
                          limit=600)
        if sig:
            os.killpg(demo.pid, sig)
        meddle(demo, guests)
        out = demo.stdout.read()
    wait_for("the guests to go", lambda: not any(map(command_line, guests)))
    return demo.returncode, out


def tells_its_story(status, out):
    assert status == 0, out
    story = re.search(r"n1 +ACQUIRED 'db', token (\d+).*n[23] +ACQUIRED 'db', token (\d+)"
                      r".*took over.*PASSED.*svc is down.*ran the service"
                      r".*web +running .* unfit .*moved from", out, re.S)
    assert story and int(story[1]) < int(story[2]), out


def test_takeover():
    tells_its_story(*ended_by(None))


def long_a_busy_host_only_slows_it():
    def starve(demo, guests):
        """The first set of guests stands still for longer than its TTL, until it is gone."""
        pidfds = [os.pidfd_open(int(guest)) for guest in guests]
        next(line for line in demo.stdout if "n1 takes the lease" in line)
        with contextlib.suppress(ProcessLookupError):
            for sig, pause in 100 * [(signal.SIGSTOP, 3), (signal.SIGCONT, 1)]:
                for pidfd in pidfds:
                    signal.pidfd_send_signal(pidfd, sig)
                time.sleep(pause)

    status, out = ended_by(None, starve)
    assert "too busy for a TTL of 2 s" in out, out
    tells_its_story(status, out)


def test_interrupt():
    status, out = ended_by(signal.SIGINT)
    assert status == 130 and "Traceback" not in out, out


def test_kill():
    assert ended_by(signal.SIGKILL)[0] == -signal.SIGKILL


ktap.main(globals())
