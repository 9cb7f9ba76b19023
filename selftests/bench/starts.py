# SPDX-License-Identifier: GPL-2.0
"""What a standby does after a takeover: for many addresses, and for many services."""

import random
import socket
import statistics
import struct
import time
from collections.abc import Iterator, Sequence

from vm.servers import other

from .client import KLEASE, SERVERS, VRRP, Pair
from .report import duration, heading, row, target, times
from .rig import Rig, exclusion

ETH_P_ALL, SO_TIMESTAMPNS = 3, 35
TRIALS = 7
SERVICES, SERVICE_TTL = 50, 3


def frames_from(tap: socket.socket) -> Iterator[tuple[float, bytes]]:
    """What a guest sends, each with the time at which this machine's kernel got it."""
    while True:
        frame, ((_, _, stamp),), _, (_, _, direction, *_) = tap.recvmsg(2048, 64)
        seconds, nanoseconds = struct.unpack("ll", stamp)
        if direction != socket.PACKET_OUTGOING:
            yield seconds + nanoseconds / 1e9, frame


def until_announced(pair: Pair, wanted: Sequence[str]) -> float:
    """From the standby's first word as the holder, until it has sent ARP for every address."""
    time.sleep(3)
    holder = pair.holder()
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
        tap.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        tap.settimeout(60)
        tap.bind((other(holder), ETH_P_ALL))
        frames, missing = frames_from(tap), set(map(socket.inet_aton, wanted))
        with pair.rig.stopped(holder, cut=False):
            began = next(at for at, frame in frames if pair.system.sign in frame)
            while missing:
                at, frame = next(frames)
                if frame[12:14] == b"\x08\x06":
                    missing.discard(frame[28:32])
    return at - began


def addresses(rig: Rig) -> None:
    for count in (10, 100):
        more = [f"192.0.2.{20 + i}" for i in range(count - 1)]
        what, medians = f"{count} addresses, from the takeover until all are announced", []
        heading(what)
        for system in (KLEASE, VRRP):
            pair = Pair(rig, system, more=more)
            medians.append(times(what, system.label, [
                until_announced(pair, [*more, system.address]) for _ in range(TRIALS)]))
            pair.stop(*SERVERS)
    target("klease / keepalived", medians[0] / medians[1], most=2)


class Supervisors:
    """Those of one server. The host times what they print."""

    def __init__(self, rig: Rig, name: str) -> None:
        self.guest = rig[name]
        rig.drain(name)
        self._lines = self.guest.ports["probe"].makefile("r")
        self.guest.run(f"""mkdir -p /etc/klease/services; cd /etc/klease/services; mkfifo /run/said
            for s in $(seq {SERVICES}); do
                printf '%s\\n' [service] 'ttl = {SERVICE_TTL}s' [steps] \\
                    "ip = 192.0.2.$((s + 19))/24 eth0" 'command = exec sleep infinity' >s$s.conf
            done""")
        rig.start(name, "cat <>/run/said")

    def start(self, state: str) -> None:
        self.pids = self.guest.run(f"""for s in $(seq {SERVICES}); do
            klease serve s$s </dev/null &>/run/said & echo $!; done""").split()
        self.reach(state, SERVICES)

    def reach(self, state: str, count: int = 1) -> float:
        """The time at which so many more services have had that state."""
        seen: set[str] = set()
        self.guest.ports["probe"].settimeout(120)
        while len(seen) < count:
            _, service, now, *_ = self._lines.readline().strip().split(": ")
            if now == state:
                seen.add(service)
        return time.monotonic()


def one_after_the_other(holder: Supervisors, standby: Supervisors) -> float:
    """Moves each service alone, and adds up the times from "starting" to "running"."""
    total = 0.0
    for pid in holder.pids:
        holder.guest.run(f"kill {pid}")
        total += -standby.reach("starting") + standby.reach("running")
    holder.reach("stopped", SERVICES)
    holder.start("waiting")
    return total


def services(rig: Rig) -> None:
    what = f"{SERVICES} services, from their node's power cut until all run elsewhere"
    heading(what)
    logs = {name: rig[name].spawn("exec klease-log serve") for name in rig.names}
    nodes = {name: Supervisors(rig, name) for name in SERVERS}
    nodes["n1"].start("running")
    nodes["n2"].start("waiting")
    starts = statistics.mean(one_after_the_other(nodes[name], nodes[other(name)])
                             for name in SERVERS)
    samples = []
    for name in SERVERS * 2:
        time.sleep(5 + random.random())
        with rig.stopped(name, cut=False) as since:
            samples.append(nodes[other(name)].reach("running", SERVICES) - since)
        nodes[name].reach("waiting", SERVICES)
    took = times(what, f"klease, TTL {SERVICE_TTL} s", samples)
    row("D_A; the starts, one after the other",
        f"{duration(exclusion(SERVICE_TTL))}; {duration(starts)}")
    target("(p50 - D_A) / the starts", (took - exclusion(SERVICE_TTL)) / starts, most=1.5)

    for name in reversed(SERVERS):
        rig[name].end(" ".join(nodes[name].pids))
        rig[name].run("rm -r /etc/klease/services /run/said")
        rig.stop_started(name)
    for name, pid in logs.items():
        rig[name].end(pid)
