# SPDX-License-Identifier: GPL-2.0
"""klease serve on the nodes of lab.py."""

import contextlib
import itertools
import json
import os
import socket
import subprocess
import time
from pathlib import Path

from lab import TTL, defer, running, scratch, serial, wait_for

os.environ["OCF_ROOT"] = str(scratch())


class Service:
    """A supervisor. `steps` and `settings` are lines of its file; `under` is a command prefix."""

    def __init__(self, node, name, *steps, settings=(), ttl=TTL, under=()):
        self.node, self.name, self.under = node, name, under
        self.file = scratch() / f"{name}.conf"
        self.log = self.file.with_suffix(".log")
        self.write(*steps, settings=settings, ttl=ttl)
        self.socket = f"/run/klease-services/{os.fstat(node.fd).st_ino}.{name}.socket"
        self.start()
        defer(self.stop)

    def write(self, *steps, settings=(), ttl=TTL):
        self.file.write_text(
            "\n".join(["[service]", f"ttl = {ttl}s", *settings, "[steps]", *steps]))

    def start(self):
        with self.node.entered(), self.log.open("a") as log:
            self.process = subprocess.Popen(
                [*self.under, "klease", "serve", self.name, "-c", self.file],
                stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(120) == 0, self.log.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def states(self):
        """The present one, and then each change. Listening does not wake the supervisor."""
        with socket.socket(socket.AF_UNIX) as client, contextlib.suppress(
                FileNotFoundError, ProcessLookupError, ConnectionError):
            client.settimeout(120)
            client.connect(f"/proc/{self.process.pid}/root{self.socket}")
            client.sendall(b"state")
            yield from map(json.loads, client.makefile())

    def state(self):
        return next(self.states(), {})

    def shown(self):
        return next(service for service in json.loads(self.node.klease("services", "--json"))
                    if service["name"] == self.name)

    def until(self, what, test):
        end = time.monotonic() + 120
        try:
            return wait_for(what, lambda: next(filter(test, itertools.takewhile(
                lambda _: time.monotonic() < end, self.states())), None), 120)
        except Exception as error:
            raise AssertionError(f"{self.node.name}: {self.state()}\n{self.log.read_text()}") \
                from error

    def wait(self, wanted, why=""):
        return self.until(wanted, lambda s: s["state"] == wanted and why in s.get("why", ""))

    def wait_step(self, step, *states):
        """The change of a step is not announced. A supervisor that has exited has stopped all."""
        def reached():
            steps = self.state().get("steps")
            return steps[step]["state"] in states if steps else self.process.poll() is not None
        wait_for(f"step {step} to be {states}", reached, 120)

    def fails(self, cause, after=0):
        """Waits for the failure that follows `after` others."""
        state = self.until("a failure", lambda s: s["failures"] > after)
        assert cause in state["last_failure"], state
        return state

    def runs_again(self, before):
        return self.until("a new tenure",
                          lambda s: s["state"] == "running" and s["token"] > before["token"])


def install_agent(script):
    """Returns PROVIDER:AGENT."""
    provider = f"test{os.getpid()}-{next(serial)}"
    agent = Path(os.environ["OCF_ROOT"], "resource.d", provider, "thing")
    agent.parent.mkdir(parents=True)
    agent.write_text(script)
    agent.chmod(0o755)
    return f"{provider}:thing"


def read_pid(path):
    return int(wait_for("a process", lambda: path.exists() and path.read_text().strip()))


def gone(pid):
    return wait_for(f"process {pid} to go", lambda: not running(pid))
