# SPDX-License-Identifier: GPL-2.0
"""Clusters of network namespaces inside one guest."""

import contextlib
import ctypes
import itertools
import json
import os
import select
import signal
import subprocess
import time
from pathlib import Path

from waiting import wait_for

CLONE_NEWNET = 0x40000000
PATIENCE = 150
TTL = 2
LONG_TTL = 6  # for many leases at once, whose renewals would otherwise use up an emulated CPU
IDLE, WAITING, HELD, OVERDUE, LOST, REFUSED = range(6)
NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
DEVICE_GROUP = 7411

assert os.path.exists("/run/klease/agent"), "this runs in a test guest only"
libc = ctypes.CDLL(None, use_errno=True)
lib = ctypes.CDLL("/run/klease/lib/libklease.so")
lib.klease_open.restype = ctypes.c_void_p
lib.klease_held.restype = ctypes.c_uint64
home = os.open("/proc/self/ns/net", os.O_RDONLY)
serial = itertools.count()
scopes = [contextlib.ExitStack()]


@contextlib.contextmanager
def scope():
    """What is made inside is undone on leaving."""
    with contextlib.ExitStack() as stack:
        scopes.append(stack)
        stack.callback(scopes.pop)
        yield


def defer(function, *args):
    scopes[-1].callback(function, *args)


def scratch():
    path = Path(f"/run/lab/{os.getpid()}-{next(serial)}")
    path.mkdir(parents=True)
    return path


def new_key_file():
    path = scratch() / "key"
    path.touch(0o600)
    path.write_text(f"klease-key-1:{os.urandom(32).hex()}\n")
    return path


def group_member():
    """Like NOBODY, but it may open the device. Suites share that, so this is never undone."""
    os.chown("/dev/klease", 0, DEVICE_GROUP)
    os.chmod("/dev/klease", os.stat("/dev/klease").st_mode | 0o060)
    return [*NOBODY[:-1], f"--groups={DEVICE_GROUP}"]


def set_parameter(name, value):
    path = Path("/sys/module/klease/parameters", name)
    defer(path.write_text, path.read_text())
    path.write_text(str(value))


def trace(event):
    tracing = Path("/sys/kernel/debug/tracing")
    (tracing / "trace").write_text("")
    defer((tracing / f"events/klease/{event}/enable").write_text, "0")
    (tracing / f"events/klease/{event}/enable").write_text("1")
    return lambda: (tracing / "trace").read_text()


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def can_act(pid):
    """One with SIGKILL pending may be slow to exit, but runs no more code of its own."""
    try:
        pending = Path(f"/proc/{pid}/status").read_text().split("ShdPnd:")[1].split()[0]
    except OSError:
        return False
    return not int(pending, 16) & 1 << signal.SIGKILL - 1 and running(pid)


def churn(node):
    """Requests, descriptors and bound processes, coming and going."""
    script = "for i in $(seq 200); do klease run churn -w 1s -- sh -c 'true &'; done"
    child = node.spawn("sh", "-c", script, start_new_session=True)
    return lambda: (os.killpg(child.pid, 9), child.wait())


def take_over(old, new, token):
    """Waits for `new`, and checks on the one clock of this guest that `old` ended first."""
    deadline = 0

    def moved():
        nonlocal deadline
        found, now = new.token(), time.monotonic()
        deadline = max(deadline, old.deadline())
        assert not found or now >= deadline, "two owners"
        return found

    assert wait_for("the takeover", moved) > token > 0


def survives(lease, seconds=TTL * 1.2):
    token = lease.token()
    time.sleep(seconds)
    assert token and lease.token() == token, (lease.state(), lease.reason())


class Lease:
    """A request through libklease, made at once and not waited for."""

    def __init__(self, namespace, name, ttl=TTL, keepalive=0, rank=0, notice=0):
        with namespace.entered():
            self.handle = ctypes.c_void_p(lib.klease_open())
        assert self.handle
        defer(self.close)
        self.name = name.encode()
        assert not lib.klease_set_ttl(self.handle, ctypes.c_uint64(int(ttl * 1e9)))
        assert not lib.klease_set_keepalive(self.handle, ctypes.c_uint64(int(keepalive * 1e9)))
        assert not lib.klease_set_rank(self.handle, rank)
        if notice:
            assert not lib.klease_set_notice(self.handle, ctypes.c_uint64(int(notice * 1e9)))
        self.error = self.request()

    def request(self):
        return -lib.klease_request(self.handle, self.name, 0)

    def fileno(self):
        return lib.klease_fd(self.handle)

    def state(self):
        return lib.klease_update(self.handle)

    def reason(self):
        lib.klease_reason_name.restype = ctypes.c_char_p
        return lib.klease_reason_name(lib.klease_last_reason(self.handle)).decode()

    def token(self):
        return lib.klease_held(self.handle, None)

    def deadline(self):
        deadline = ctypes.c_uint64()
        lib.klease_held(self.handle, ctypes.byref(deadline))
        return deadline.value / 1e9

    def wait(self, state=HELD):
        while (now := self.state()) != state:
            assert select.select([self], [], [], PATIENCE)[0], f"stuck in state {now}"
        return self

    def release(self):
        return lib.klease_release(self.handle)

    def close(self):
        lib.klease_close(self.handle)
        self.handle = None

    def keepalive(self):
        return lib.klease_keepalive(self.handle)


class Namespace:
    def __init__(self):
        assert not libc.unshare(CLONE_NEWNET)
        self.fd = os.open("/proc/self/ns/net", os.O_RDONLY)
        libc.setns(home, CLONE_NEWNET)
        self.path = f"/proc/{os.getpid()}/fd/{self.fd}"
        defer(self.delete)

    def delete(self):
        if self.fd:
            os.close(self.fd)
        self.fd = None

    @contextlib.contextmanager
    def entered(self):
        assert not libc.setns(self.fd, CLONE_NEWNET)
        try:
            yield
        finally:
            libc.setns(home, CLONE_NEWNET)

    def spawn(self, *command, **options):
        with self.entered():
            child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                     stderr=subprocess.PIPE, encoding="utf-8",
                                     errors="surrogateescape", **options)
        defer(child.wait)
        defer(child.kill)
        return child

    def run(self, *command, status=0, stdin=None, limit=2 * PATIENCE):
        """Returns the output, or the error if the status is not to be 0."""
        child = self.spawn(*command)
        out, err = child.communicate(stdin, timeout=limit)
        assert child.returncode == status, f"{command}: {child.returncode}: {out}{err}"
        return err if status else out

    def klease(self, *args, status=0):
        return self.run("klease", *args, status=status)

    def ip(self, *commands):
        self.run("ip", "-batch", "-", stdin="\n".join(commands) + "\n")


class Node(Namespace):
    def __init__(self, cluster, name, address, plug=True):
        super().__init__()
        self.cluster, self.name, self.address = cluster, name, address
        self.dir, self.port = scratch(), f"p{next(serial)}"
        self.plug = [f"link add {self.port} type veth peer eth0 netns {self.path}",
                     f"link set {self.port} master br0 up"]
        if plug:
            cluster.switch.ip(*self.plug)
            self.configure()

    def configure(self):
        suffix = "/64 nodad" if ":" in self.address else "/24"
        self.ip("link set lo up", "link set eth0 up",
                f"address add {self.address}{suffix} dev eth0")

    def up(self, *args, status=0, **changes):
        return self.klease("up", *self.options(**changes), *args, status=status)

    def options(self, **changes):
        """Writes its configuration."""
        config = self.dir / "klease.conf"
        config.write_text(self.cluster.config(**changes))
        return "-c", config, "--node", self.name, "--state-dir", self.dir

    def reload(self, *args, status=0, **changes):
        self.options(**changes)
        return self.klease("reload", *args, status=status)

    def status(self):
        return json.loads(self.klease("status", "--json"))

    def peer(self, name):
        return next(peer for peer in self.status()["peers"] if peer["node"] == name)

    def leases(self):
        return {lease["name"]: lease for lease in json.loads(self.klease("list", "--json"))}

    def gates(self):
        return {gate["gate"]: gate for gate in json.loads(self.klease("fence", "list", "--json"))}

    def watch(self):
        """Returns a function that reads on to the next event of a kind."""
        child = self.spawn("timeout", "300", "klease", "watch", "--json")
        defer(child.terminate)
        child.stdout.readline()
        return lambda kind: next(event for event in map(json.loads, child.stdout)
                                 if event["event"] == kind)

    def isolate(self):
        self.cluster.switch.ip(f"link set {self.port} nomaster")

    def heal(self):
        self.cluster.switch.ip(f"link set {self.port} master br0")

    def netem(self, *args):
        self.run("tc", "qdisc", "replace", "dev", "eth0", "root", "netem", *args)


class Cluster(list):
    """Nodes n1, n2 and so on; they start unless `start` is false."""

    def __init__(self, size=3, ipv6=False, start=True, **settings):
        self.switch = Namespace()
        self.key = new_key_file()
        self.settings = {"name": "lab", "key_file": self.key, "max_ttl": f"{TTL}s", **settings}
        prefix = "2001:db8::" if ipv6 else "192.0.2."
        self.extend(Node(self, f"n{i}", f"{prefix}{i}", plug=False) for i in range(1, size + 1))
        self.switch.ip("link add br0 type bridge mcast_snooping 0", "link set br0 up",
                       *(command for node in self for command in node.plug))
        for node in self:
            node.configure()
        if start:
            for node in self:
                node.up()
            self.wait_ready()

    def config(self, nodes=None, non_voters=(), **changes):
        """An address of None leaves a node out."""
        settings = {**self.settings, **changes}
        members = {**{node.name: node.address for node in self}, **(nodes or {})}
        return "\n".join(["[cluster]",
                          *(f"{key.replace('_', '-')} = {settings[key]}" for key in settings),
                          "[nodes]", *(f"{name} = {members[name]}" for name in members
                                       if members[name] and name not in non_voters),
                          "[non-voters]", *(f"{name} = {members[name]}" for name in non_voters),
                          ""])

    def wait_ready(self, nodes=None):
        """Until each of these sees all of these voting."""
        nodes = nodes or self

        def ready(node):
            status = node.status()
            time.sleep(status["quarantine_ns"] / 1e9)
            return status["voters_up"] >= len(nodes) and not status["quarantine_ns"]

        for node in reversed(nodes):
            wait_for(f"{node.name} to see its peers", lambda: ready(node))
