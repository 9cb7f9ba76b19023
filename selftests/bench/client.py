# SPDX-License-Identifier: GPL-2.0
"""A floating address under klease and under keepalived, as its client sees it."""

import itertools
import json
import random
import select
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from vm.guest import wait_for

from .report import duration, heading, row, target, times
from .rig import Rig, exclusion

CUT = "Floating address: outage after a power cut"
MOVE = "Floating address: outage in a planned move"
SERVERS = ("n1", "n2")
TTL = 1
TRIALS = 12
PING_INTERVAL = 0.01
OURS, THEIRS = "192.0.2.200", "192.0.2.201"
# Both systems are set to ride out a stall of 0.9 s. keepalived takes over when three adverts in a
# row are lost, which a stall of more than two intervals can cause. Its priority is the default.
ADVERT = 0.44
KEEPALIVED = f"""vrrp_instance v {{
    version 3
    state BACKUP
    nopreempt
    interface eth0
    virtual_router_id 1
    advert_int {ADVERT}
    virtual_ipaddress {{
%s    }}
}}"""
SERVICE = f"[service]\nttl = {TTL}s\n[steps]\n%s"


class System(NamedTuple):
    label: str
    address: str
    command: str  # takes the file
    file: str
    line: str  # of the file, for one address
    sign: bytes  # in the first frame that a new holder sends


KLEASE = System(f"klease, TTL {TTL} s", OURS, "klease serve vip -c", SERVICE, "ip = %s/24 eth0\n",
                b"klease-service vip")
VRRP = System(f"keepalived, adverts {ADVERT} s", THEIRS, "keepalived --vrrp -nl -f", KEEPALIVED,
              "%s/24\n", socket.inet_aton("224.0.0.18"))


@contextmanager
def pinging(address: str) -> Iterator[list[float]]:
    """From this machine. The list gets the time of each answer."""
    def ping() -> None:
        due = time.monotonic()
        while not done.is_set():
            if select.select([sock], [], [], max(due - time.monotonic(), 0))[0]:
                packet, (sender, _) = sock.recvfrom(99)
                if sender == address and packet[20] == 0:
                    answers.append(time.monotonic())
            else:
                sock.sendto(struct.pack("!BBHI", 8, 0, 0xf7ff, 0), (address, 0))
                due = time.monotonic() + PING_INTERVAL

    answers: list[float] = []
    done, thread = threading.Event(), threading.Thread(target=ping)
    with socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP) as sock:
        thread.start()
        try:
            yield answers
        finally:
            done.set()
            thread.join()


def has(rig: Rig, name: str, address: str) -> bool:
    return f" {address}/" in rig[name].run("ip -brief address show eth0")


class Pair:
    """One system on both servers; n1 has the address first."""

    def __init__(self, rig: Rig, system: System, steps: str = "", more: Sequence[str] = ()) -> None:
        self.rig, self.system = rig, system
        self.pids: dict[str, int] = {}
        lines = steps + "".join(system.line % address for address in (*more, system.address))
        for name in SERVERS:
            rig[name].run(f"echo '{system.file % lines}' >/run/{system.address}.conf")
            self.start(name)
            self.holder()

    def start(self, name: str) -> None:
        path = f"/run/{self.system.address}"
        self.pids[name] = self.rig[name].spawn(
            f"exec {self.system.command} {path}.conf &>{path}.log")

    def log(self, name: str) -> str:
        return self.rig[name].run(f"cat /run/{self.system.address}.log")

    def stop(self, *names: str) -> None:
        for name in names:
            self.rig[name].end(self.pids.pop(name))

    def holder(self) -> str:
        def only() -> str:
            holders = [name for name in SERVERS if has(self.rig, name, self.system.address)]
            return holders[0] if len(holders) == 1 else ""
        return wait_for(f"one holder under {self.system.label}", only)

    def outage(self, cut: bool) -> float:
        """The longest time without an answer."""
        time.sleep(3)
        holder = self.holder()
        with pinging(self.system.address) as answers:
            wait_for("answers", lambda: len(answers) > 20)
            time.sleep(random.random() / 2)
            since = time.monotonic()
            if cut:
                with self.rig.stopped(holder, cut=False):
                    wait_for("the takeover", lambda: answers[-1] > since + TTL / 2)
            else:
                self.stop(holder)
                stopped = time.monotonic()
                wait_for("the move", lambda: answers[-1] > stopped)
                self.start(holder)
        return max(b - a for a, b in itertools.pairwise(answers) if b > since)


def outages(rig: Rig) -> None:
    samples = {}
    for system in (KLEASE, VRRP):
        pair = Pair(rig, system)
        samples[system] = [[pair.outage(cut) for _ in range(TRIALS)] for cut in (True, False)]
        pair.stop(*SERVERS)
    heading(CUT)
    ours, theirs = (times(CUT, system.label, samples[system][0]) for system in samples)
    row("D_A", duration(exclusion(TTL)))
    target("p50 - D_A, in ms", (ours - exclusion(TTL)) * 1e3, most=50)
    target("klease / keepalived", ours / theirs, most=1)
    heading(MOVE)
    for system in samples:
        times(MOVE, system.label, samples[system][1])


def tokens(rig: Rig) -> dict[str, int]:
    return {lease["name"]: lease.get("token", 0)
            for lease in json.loads(rig["n1"].run("klease list --json"))}


def longest_stalls(rig: Rig, unharmed: Callable[[], set[str]]) -> dict[str, float]:
    """The stalls grow by a twentieth of the TTL; whatever one of them harms is out."""
    left = unharmed()
    longest = dict.fromkeys(left, 0.0)
    for twentieths in itertools.count(10):
        for _ in range(TRIALS):
            # Two stalls with no advert between them would be one to keepalived.
            time.sleep(ADVERT + random.uniform(0.1, 0.5))
            rig.stall("n1", TTL * twentieths / 20)
        time.sleep(TTL)
        left &= unharmed()
        if not left:
            break
        longest |= dict.fromkeys(left, twentieths / 20)
    return longest


def stalls(rig: Rig) -> None:
    def unharmed() -> set[str]:
        now = tokens(rig)
        return ({name for name in first if now.get(name) == first[name]}
                | ({"vrrp"} if "MASTER" not in vrrp.log("n2") else set()))

    heading(f"Longest stall of the holder's network that {TRIALS} of {TRIALS} rode out, in TTLs")
    for name in SERVERS:
        rig[name].run("modprobe brd rd_nr=1 rd_size=1024")
    service, vrrp = Pair(rig, KLEASE, "disk = /dev/ram0 reserve=no\n"), Pair(rig, VRRP)
    for name in SERVERS:
        rig.start(name, f"klease run run --ttl {TTL}s sleep infinity")
        rig[name].spawn(f"echo $BASHPID >>/run/started; exec bench-locks {TTL}000 hold klease bare")
        wait_for("the leases", lambda: all(map(tokens(rig).get, ("run", "bare"))))
    first = {name: tokens(rig)[name] for name in ("run", "vip", "bare")}
    longest = longest_stalls(rig, unharmed)
    for name in reversed(SERVERS):
        rig.stop_started(name, signal="TERM")
        service.stop(name)
        vrrp.stop(name)

    row(VRRP.label, f"{longest['vrrp']}")
    target("klease run", longest["run"], least=0.55)
    target("a service of a disk and an address", longest["vip"], least=longest["vrrp"])
    target("a bare lease", longest["bare"], least=0.85)
