# SPDX-License-Identifier: GPL-2.0
"""klease serve on the nodes of lab.py."""

import json
import os
import subprocess
from pathlib import Path

from lab import TTL, defer, running, scratch, wait_for


class Service:
    """A supervisor. `steps` and `settings` are lines of its file."""

    def __init__(self, node, name, *steps, settings=(), ttl=TTL):
        self.node, self.name = node, name
        self.file = scratch() / f"{name}.conf"
        self.log = self.file.with_suffix(".log")
        self.file.write_text(
            "\n".join(["[service]", f"ttl = {ttl}s", *settings, "[steps]", *steps]))
        self.states = Path(f"/run/klease-services/{os.fstat(node.fd).st_ino}.{name}.json")
        self.start()
        defer(self.stop)

    def start(self):
        with self.node.entered(), self.log.open("a") as log:
            self.process = subprocess.Popen(["klease", "serve", self.name, "-c", self.file],
                                            stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(120) == 0, self.log.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def state(self):
        """Straight from its file, which costs an emulated CPU much less than the command."""
        found = json.loads(self.states.read_text()) if self.states.exists() else {}
        return found if found.get("pid") == self.process.pid else {}

    def shown(self):
        return next(service for service in json.loads(self.node.klease("services", "--json"))
                    if service["name"] == self.name)

    def until(self, what, test):
        try:
            return wait_for(what, lambda: (state := self.state()) and test(state) and state, 120)
        except Exception as error:
            raise AssertionError(f"{self.node.name}: {self.state()}\n{self.log.read_text()}") \
                from error

    def wait(self, wanted, why=""):
        return self.until(wanted, lambda s: s["state"] == wanted and why in s.get("why", ""))

    def fails(self, cause, after=0):
        """Waits for the failure that follows `after` others."""
        state = self.until("a failure", lambda s: s["failures"] > after)
        assert cause in state["last_failure"], state
        return state

    def runs_again(self, before):
        return self.until("a new tenure",
                          lambda s: s["state"] == "running" and s["token"] > before["token"])


def read_pid(path):
    return int(wait_for("a process", lambda: path.exists() and path.read_text().strip()))


def gone(pid):
    return wait_for(f"process {pid} to go", lambda: not running(pid))
