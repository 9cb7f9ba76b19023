# SPDX-License-Identifier: GPL-2.0
"""
Real servers of klease-log on this machine, each in a network namespace, with log-stand-in.c
for the module. Importing this moves the process into namespaces of its own.
"""

import contextlib
import ctypes
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from waiting import wait_for

HERE = Path(__file__).resolve().parent
TOP = HERE.parent.parent
# KLEASE_SOURCE picks another checkout, which has been built.
PROGRAM = Path(os.environ.get("KLEASE_SOURCE", TOP)) / "build/bin/klease-log"
STAND_IN = Path("/run/stand-in.so")
CLONE_NEWNET = 0x40000000

if not os.environ.get("LOG_LAB"):
    os.execvpe("unshare", ["unshare", "--net", "--mount", *["--map-root-user"] * bool(os.geteuid()),
                           *sys.orig_argv],
               {**os.environ, "LOG_LAB": "1", "PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"})


def must(*command: str | Path) -> None:
    subprocess.run(command, check=True)


must("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", "/run")
must("gcc", "-D_GNU_SOURCE", "-Wall", "-Werror", "-shared", "-fPIC", f"-I{TOP}/uapi",
     f"-I{TOP}/userspace/lib", "-o", STAND_IN, HERE / "log-stand-in.c")
must("ip", "link", "add", "br0", "up", "type", "bridge")
libc = ctypes.CDLL(None)
home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
serial = itertools.count()
cleanup = contextlib.ExitStack()
namespaces: dict[int, int] = {}


@contextlib.contextmanager
def scope() -> Iterator[None]:
    with cleanup:
        yield


def scratch(size: str = "") -> Path:
    """With a size, it is a disk of its own."""
    path = Path(f"/run/lab/{next(serial)}")
    path.mkdir(parents=True)
    cleanup.callback(shutil.rmtree, path)
    if size:
        must("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", path)
        cleanup.callback(must, "umount", "-l", path)
    return path


def new_key() -> str:
    return f"klease-key-1:{os.urandom(32).hex()}\n"


class Node:
    def __init__(self, cluster: "Cluster", number: int) -> None:
        self.cluster, self.number, self.name = cluster, number, f"n{number}"
        self.address, self.program = f"192.0.2.{number}", PROGRAM
        self.dir = scratch()
        self.data, self.key = self.dir / "data", self.dir / "key"
        self.env = {**os.environ, "LD_PRELOAD": str(STAND_IN), "STAND_IN": str(cluster.shared)}
        self.options = ["-c", str(self.dir / "conf"), "--node", self.name]
        self.key.touch(0o600)
        self.key.write_text(cluster.key)
        if number not in namespaces:
            self._plug_in()
        cleanup.callback(self._explain)

    def _plug_in(self) -> None:
        assert not libc.unshare(CLONE_NEWNET)
        fd = namespaces[self.number] = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        libc.setns(home, CLONE_NEWNET)
        must("ip", "link", "add", self.name, "up", "master", "br0", "type", "veth", "peer", "eth0",
             "netns", f"/proc/{os.getpid()}/fd/{fd}")
        self.run("sh", "-ec", f"ip link set eth0 up; ip address add {self.address}/24 dev eth0")

    def _explain(self) -> None:
        if sys.exc_info()[0]:
            print("".join(f"# {self.name}: {line}\n" for line in self.said().splitlines()[-15:]),
                  end="")

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        assert not libc.setns(namespaces[self.number], CLONE_NEWNET)
        try:
            yield
        finally:
            libc.setns(home, CLONE_NEWNET)

    def spawn(self, *command: str | Path, **options: Any) -> subprocess.Popen[str]:
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
        with self.entered():
            child = subprocess.Popen(command, stdin=subprocess.PIPE, env=self.env, text=True,
                                     errors="surrogateescape", **options)
        cleanup.callback(child.wait)
        cleanup.callback(child.kill)
        return child

    def run(self, *command: str | Path, status: int = 0, stdin: str | None = None) -> str:
        """Returns the output, or the error if the status is not to be 0."""
        child = self.spawn(*command)
        out, err = child.communicate(stdin, timeout=90)
        assert child.returncode == status, f"{command}: {child.returncode}: {out[-300:]}{err}"
        return err if status else out

    def log(self, *args: str | Path, status: int = 0, stdin: str | None = None) -> str:
        return self.run(self.program, *args, status=status, stdin=stdin)

    def attempt(self, *args: str, stdin: str | None = None) -> int:
        child = self.spawn(self.program, *args)
        child.communicate(stdin, timeout=90)
        return child.returncode

    def status(self) -> Any:
        return json.loads(self.spawn(self.program, "status", "--json").communicate()[0] or "{}")

    def peer(self, other: "Node") -> Any:
        return next((peer for peer in self.status()["peers"] if peer["node"] == other.name), {})

    def command(self) -> list[str | Path]:
        return [self.program, "serve", "--data-dir", self.data, *self.options]

    def serve(self, *prefix: str) -> None:
        with (self.dir / "said").open("a") as said:
            self.server = self.spawn(*prefix, *self.command(), stderr=said)
        wait_for("the server", lambda: self.server.poll() is not None or bool(self.status()))
        assert self.server.poll() is None, self.said()

    def said(self) -> str:
        return (self.dir / "said").read_text() if (self.dir / "said").exists() else ""

    def stop(self, how: int = signal.SIGKILL) -> None:
        self.server.send_signal(how)
        self.server.wait()

    def lose_disk(self) -> None:
        self.stop()
        shutil.rmtree(self.data)

    def wait_to_vote(self) -> None:
        wait_for(f"the vote of {self.name}", lambda: str(self.status()["role"]) != "blank")


class Cluster(list[Node]):
    """The first `voters` of its nodes vote. None has been started."""

    def __init__(self, voters: int = 3, spares: int = 0, name: str = "lab") -> None:
        self.shared, self.key, self.name, self.membership = scratch(), new_key(), name, 0
        (self.shared / "lease").touch()
        self.extend(Node(self, number) for number in range(1, voters + spares + 1))
        self.agree(self[:voters])

    def write_files(self, voters: Sequence[Node], on: Sequence[Node] = ()) -> None:
        for node in on or voters:
            (node.dir / "conf").write_text(
                f"[cluster]\nname = {self.name}\nkey-file = key\n[nodes]\n"
                + "".join(f"{voter.name} = {voter.address}\n" for voter in voters))

    def agree(self, voters: Sequence[Node]) -> None:
        """These get the new file, and the cluster has agreed on them."""
        self.voters = list(voters)
        self.membership += 1
        self.write_files(voters)
        fresh = self.shared / "next"
        fresh.write_text(f"{self.membership} {' '.join(node.name for node in voters)}\n")
        fresh.replace(self.shared / "voters")

    def start(self) -> list[Node]:
        for node in self.voters:
            node.serve()
        for node in self.voters:
            node.wait_to_vote()
        return self.by_role()

    def by_role(self) -> list[Node]:
        """The voters, with the leader first."""
        leader = wait_for("a leader", lambda: next(
            (node for node in self.voters if node.status().get("role") == "leader"), None))
        return sorted(self.voters, key=lambda node: node is not leader)

    def wait_for_members(self) -> None:
        names = sorted(node.name for node in self.voters)
        for node in self.voters:
            wait_for(f"{node.name} to have the members {names}", lambda: (
                status := node.status()).get("members") == names and "change" not in status)


class Writers:
    """Clients that append through these nodes, and remember what was acknowledged."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.acknowledged: dict[str, int] = {}
        self._stopped = False
        self._threads: list[threading.Thread] = []
        cleanup.callback(self.stop)
        for node in nodes:
            self.add(node)

    def add(self, node: Node) -> None:
        self._threads.append(threading.Thread(target=self._write, args=[node]))
        self._threads[-1].start()

    def _write(self, node: Node) -> None:
        pause = threading.Event()
        for _ in range(100000):
            if self._stopped:
                return
            text = f"{node.name}-{next(serial)}"
            with node.entered():
                child = subprocess.run([node.program, "append", "-w", "2s", text], env=node.env,
                                       capture_output=True)
            if not child.returncode:
                self.acknowledged[text] = int(child.stdout)
            pause.wait(0.1 if child.returncode else 0.01)

    def wait_for_more(self, *nodes: Node) -> None:
        since = len(self.acknowledged)
        for node in nodes:
            wait_for(f"appends through {node.name}", lambda: any(
                text.startswith(node.name) for text in list(self.acknowledged)[since:]))

    def stop(self) -> None:
        self._stopped = True
        for thread in self._threads:
            thread.join()

    def check(self, *nodes: Node) -> None:
        """Each has every entry that was acknowledged, once, under its number."""
        self.stop()
        for node in nodes:
            lines = [line.split("\t") for line in node.log("read", "--quorum").splitlines()]
            found = {text: int(index) for index, text in lines}
            assert list(found.values()) == list(range(1, len(lines) + 1)), "a gap, or one twice"
            assert self.acknowledged.items() <= found.items(), f"{node.name} lacks an entry"
