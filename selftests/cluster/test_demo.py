# SPDX-License-Identifier: GPL-2.0
"""The demo tells its story, and leaves no guest behind however it ends."""

import os
import re
import signal
import subprocess
import sys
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


def ended_by(sig):
    with subprocess.Popen(DEMO, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                          start_new_session=True,
                          preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as demo:
        guests = wait_for("three guests", lambda: len(found := guests_of(demo.pid)) == 3 and found,
                          limit=600)
        if sig:
            os.killpg(demo.pid, sig)
        out = demo.communicate(timeout=600)[0]
    wait_for("the guests to go", lambda: not any(map(command_line, guests)))
    return demo.returncode, out


def test_takeover():
    status, out = ended_by(None)
    assert status == 0, out
    story = re.search(r"n1 +ACQUIRED 'db', token (\d+).*n[23] +ACQUIRED 'db', token (\d+)"
                      r".*took over.*PASSED.*svc is down.*ran the service", out, re.S)
    assert story and int(story[1]) < int(story[2]), out


def test_interrupt():
    status, out = ended_by(signal.SIGINT)
    assert status == 130 and "Traceback" not in out, out


def test_kill():
    assert ended_by(signal.SIGKILL)[0] == -signal.SIGKILL


ktap.main(globals())
