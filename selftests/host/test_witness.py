# SPDX-License-Identifier: GPL-2.0
"""Clusters of witnesses, which need no module, on the loopback of a namespace of their own."""

import contextlib
import fcntl
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import ktap
from vm.image import BUILD, TOP, output
from waiting import wait_for

if sys.argv[1:] != ["inside"]:
    os.execvp("unshare", ["unshare", "--map-root-user", "--net", "--mount",
                          sys.executable, "-B", __file__, "inside"])
output("ip", "link", "set", "lo", "up")
undo = contextlib.ExitStack()


class Resolver:
    """The only name server of this namespace. It holds its answers back while it is not `awake`."""

    def __init__(self):
        self.names, self.asked, self.awake = {}, set(), threading.Event()
        self.awake.set()
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.53", 53))
        for name, text in (("nsswitch.conf", "hosts: dns"),
                           ("resolv.conf", "nameserver 127.0.0.53\noptions timeout:30 attempts:5")):
            with tempfile.NamedTemporaryFile("w") as file:
                print(text, file=file, flush=True)
                output("mount", "--bind", file.name, f"/etc/{name}")
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self):
        while True:
            asked = self.socket.recvfrom(512)
            threading.Thread(target=self.answer, args=asked, daemon=True).start()

    def answer(self, query, client):
        question = query[12:query.index(0, 12) + 5]
        name = question[1:1 + question[0]].decode()
        self.asked.add(name)
        self.awake.wait()
        addresses = self.names.get(name, "").split() * question.endswith(b"\0\1\0\1")
        header = query[:2] + bytes([0x81, 0x80 if name in self.names else 0x83, 0, 1, 0,
                                    len(addresses), 0, 0, 0, 0])
        self.socket.sendto(header + question + b"".join(
            b"\xc0\x0c\0\1\0\1\0\0\0\0\0\4" + socket.inet_aton(a) for a in addresses), client)

    def reset(self, **names):
        self.names = names
        self.asked.clear()
        self.awake.set()


resolver = Resolver()


def add_address(address):
    output("ip", "address", "add", address, "dev", "lo")
    undo.callback(output, "ip", "address", "delete", f"{address}/32", "dev", "lo")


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

    def reload(self, nodes):
        self.configure(nodes)
        self.child.send_signal(signal.SIGHUP)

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
    add_address("192.0.2.1")
    shutil.copy(TOP / "selftests/formats/v1/n1.voters", witness.dir)
    # The first write goes to the second copy, and was torn.
    (witness.dir / "n1.membership").write_bytes(bytes(4096) + b"KLSM")
    witness.start().says("membership 1; awaits: nothing")
    wait_for("the migration", lambda: not (witness.dir / "n1.voters").exists())
    witness.stop()
    (witness.dir / "n1.voters").write_text("damaged")
    witness.start().says("membership 1; awaits: nothing")


def pair(nodes):
    n1, n2 = (Witness(name, nodes).start() for name in ("n1", "n2"))
    return n1.says("peer-up n2").says("membership 1"), n2.says("peer-up n1").says("membership 1")


def stay_up(*witnesses):
    """For longer than it takes to give a silent peer up."""
    time.sleep(3)
    for witness in witnesses:
        assert "peer-down" not in witness.log.read_text(), witness.log.read_text()


def test_a_name_is_taken_up_when_it_resolves():
    """For a non-voter and a voter."""
    resolver.reset(twice="127.0.0.8 127.0.0.9", same="127.0.0.1")
    nodes = "n1 = 127.0.0.1\nn2 = {}\n[non-voters]\na = gone.test\nb = twice.test\nc = same.test"
    n1 = Witness("n1", nodes.format("two.test")).start()
    for words in (":7: cannot resolve 'two.test'", ":9: cannot resolve 'gone.test'",
                  ":10: 'twice.test' has several", ":11: duplicate address: 'n1'"):
        n1.says(words)
    n2 = Witness("n2", nodes.format("127.0.0.2")).start().says("voting")

    # Neither edit was meant to be in force yet.
    n1.configure("n1 = 127.0.0.1")
    (n1.dir / "key").write_text(f"klease-key-1:{'77' * 32}\n")
    resolver.names["two"] = "127.0.0.2"
    for witness, peer in ((n1, "n2"), (n2, "n1")):
        assert "clash" not in witness.says(f"peer-up {peer}").log.read_text()


def test_a_slow_resolver_does_not_freeze_a_reload():
    resolver.reset(one="127.0.0.1", two="127.0.0.2")
    n1, n2 = pair("n1 = one.test\nn2 = two.test")
    resolver.reset(one="127.0.0.1", two="127.0.0.2")
    resolver.awake.clear()
    n1.reload("n1 = one.test\nn2 = two.test")
    wait_for("both questions at once", lambda: resolver.asked == {"one", "two"}, 10)
    stay_up(n1, n2)
    assert "reloaded" not in n1.log.read_text()

    # One that comes meanwhile is not lost.
    n1.reload("n1 = one.test\nn2 = two.test\n[non-voters]\na = later.test")
    resolver.awake.set()
    n1.says("cannot resolve 'later.test'")
    resolver.reset()
    resolver.awake.clear()
    wait_for("the next question", lambda: "later" in resolver.asked)
    n1.stop()


def test_voters_keep_their_addresses_while_no_name_resolves():
    nodes = "n1 = one.test\nn2 = two.test"
    resolver.reset(one="127.0.0.1", two="127.0.0.2")
    n1, n2 = pair(nodes)
    resolver.reset()
    n1.reload(nodes)
    stay_up(n1.says("cannot resolve 'two.test'"), n2)
    for witness in (n1, n2):
        witness.stop()
    n1.start()
    n2.start().says("peer-up n1").says("cannot resolve 'two.test'")


def test_its_own_address_is_taken_up_when_it_appears():
    nodes = "n1 = 192.0.2.1\nn2 = 192.0.2.2"
    add_address("192.0.2.2")
    n1, n2 = (Witness(name, nodes).start() for name in ("n1", "n2"))
    n1.says(":6: node 'n1' is 192.0.2.1, which this machine does not have")
    add_address("192.0.2.1")
    n2.says("peer-up n1")
    n1.reload(nodes.replace("2.1", "2.9"))
    stay_up(n1.says("not reloaded: cannot bind"), n2)


ktap.main(globals(), lambda: undo)
