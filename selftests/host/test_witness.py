# SPDX-License-Identifier: GPL-2.0
"""Clusters of witnesses, which need no module, on the loopback of a namespace of their own."""

import contextlib
import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import ktap
from vm.image import BUILD, TOP, output
from waiting import wait_for

if sys.argv[1:] != ["inside"]:
    os.execvp("unshare", ["unshare", "--map-root-user", "--net", "--mount",
                          sys.executable, "-B", __file__, "inside"])
output("ip", "link", "set", "lo", "up")
undo = contextlib.ExitStack()


class Witness:
    def __init__(self, name, nodes):
        self.name, self.dir = name, Path(undo.enter_context(tempfile.TemporaryDirectory()))
        self.dir.chmod(0o755)
        self.log = self.dir / "log"
        (self.dir / "key").write_text(f"klease-key-1:{'5a' * 32}\n")
        (self.dir / "key").chmod(0o600)
        self.configure(nodes)

    def configure(self, nodes):
        (self.dir / "conf").write_text(
            f"[cluster]\nname = lab\nkey-file = key\nmax-ttl = 100ms\n[nodes]\n{nodes}\n")

    def command(self):
        return [BUILD / "bin/klease-witness", "-c", self.dir / "conf", "--node", self.name,
                "--state-dir", self.dir]

    def start(self):
        with self.log.open("w") as log:
            self.child = subprocess.Popen(self.command(), stderr=log)
        undo.callback(self.child.wait)
        undo.callback(self.child.kill)
        return self.says("has started")

    def stop(self):
        self.child.terminate()
        assert not self.child.wait(30)

    def says(self, words, times=1):
        def said():
            assert self.child.poll() is None, self.log.read_text()
            return self.log.read_text().count(words) >= times
        wait_for(f"{self.name} to say '{words}'", said, 30)
        return self


def test_no_lock_that_any_user_can_take_holds_up_a_start():
    witness = Witness("n1", "n1 = 127.0.0.1").start().says("membership 1")
    witness.stop()
    # As a careless copy would leave it.
    (witness.dir / "n1.membership").chmod(0o644)
    witness.start().stop()
    for path in (witness.dir, *witness.dir.iterdir()):
        if path.stat().st_mode & 0o066:
            fd = os.open(path, os.O_RDONLY)
            undo.callback(os.close, fd)
            fcntl.flock(fd, fcntl.LOCK_EX)
    witness.start().says("membership 1")


def test_a_second_witness_is_refused_the_state():
    witness = Witness("n1", "n1 = 127.0.0.1").start()
    state = (witness.dir / "n1.state").read_bytes()
    witness.configure("n1 = 127.0.0.2")
    second = subprocess.run(witness.command(), text=True, capture_output=True, timeout=30)
    assert second.returncode == 78 and "a running node has this file" in second.stderr, second
    assert (witness.dir / "n1.state").read_bytes() == state


def test_voters_of_version_1_count_only_until_a_membership_is_stored():
    witness = Witness("n1", "n1 = 192.0.2.1\nn2 = 192.0.2.2\nold = 192.0.2.9")
    output("ip", "address", "add", "192.0.2.1", "dev", "lo")
    undo.callback(output, "ip", "address", "delete", "192.0.2.1/32", "dev", "lo")
    shutil.copy(TOP / "selftests/formats/v1/n1.voters", witness.dir)
    # The first write goes to the second copy, and was torn.
    (witness.dir / "n1.membership").write_bytes(bytes(4096) + b"KLSM")
    witness.start().says("membership 1; awaits: nothing")
    wait_for("the migration", lambda: not (witness.dir / "n1.voters").exists())
    witness.stop()
    (witness.dir / "n1.voters").write_text("damaged")
    witness.start().says("membership 1; awaits: nothing")


ktap.main(globals(), lambda: undo)
